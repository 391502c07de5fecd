"""The search behind `estimate`: many starts, then damped Gauss-Newton steps, in scaled units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Residuals follow Student's t with this many degrees of freedom, since a shock that is slightly
# misplaced leaves a few that are far larger than the noise.
_FREEDOM = 4.0
_REFINED = 8
_ITERATIONS = 15

Residuals = Float[np.ndarray, "S N"]
Slopes = Float[np.ndarray, "S N k"]


class Minima(NamedTuple):
    """Local minima, best first. Residuals and slopes are the best one's, in units of the noise."""

    points: Float[np.ndarray, "S k"]
    costs: Float[np.ndarray, " S"]
    residuals: Float[np.ndarray, " N"]
    slopes: Float[np.ndarray, "N k"]
    noise: Float[np.ndarray, " N"]


def best_apart(points: Float[np.ndarray, "N k"], costs: Float[np.ndarray, " N"]) -> np.ndarray:
    """The cheapest points, passing over near neighbours so that other basins get a start too."""
    costs, chosen = np.nan_to_num(costs, nan=1e30).astype(float), []
    reach = 3 * len(points) ** (-1 / points.shape[1])
    for _ in range(_REFINED):
        chosen.append(points[costs.argmin()])
        costs[abs(points - chosen[-1]).max(axis=1) < reach] = np.inf
    return np.array(chosen)


def refine(
    linearise: Callable[[Float[np.ndarray, "S k"]], tuple[Residuals, Slopes]],
    points: Float[np.ndarray, "S k"],
    noise_of: Callable[[Float[np.ndarray, " N"]], Float[np.ndarray, " N"]],
) -> Minima:
    """Levenberg-Marquardt from all `points` at once, within [-1, 1]ᵏ.

    The noise level follows the best residuals so far, so the misfit sharpens as the fit improves.
    """
    r, slopes = linearise(points)
    damping, eye = np.full(len(points), 1e-3), np.eye(points.shape[1])
    best = int(abs(r).sum(axis=1).argmin())
    for _ in range(_ITERATIONS):
        noise = noise_of(r[best])
        z, j = r / noise, slopes / noise[:, None]
        weighted = j * _weights(z)[..., None]
        gradient = np.einsum("snk,sn->sk", weighted, z)
        free = (abs(points) < 1) | (gradient * points > 0)
        normal = weighted.mT @ j * free[:, None] * free[:, :, None]
        normal += eye * (1 + damping[:, None, None] * normal)
        step = np.linalg.solve(normal, (gradient * free)[..., None])[..., 0]
        trial = np.clip(points - step, -1, 1)
        trial_r, trial_slopes = linearise(trial)
        better = _costs(trial_r / noise) < _costs(z)
        points = np.where(better[:, None], trial, points)
        r[better], slopes[better] = trial_r[better], trial_slopes[better]
        damping = np.where(better, damping / 3, np.maximum(8 * damping, 0.1))
        best = int(_costs(r / noise).argmin())
    noise = noise_of(r[best])
    costs = _costs(r / noise)
    order = np.argsort(costs)
    j = slopes[order[0]] / noise[:, None]
    return Minima(points[order], costs[order], r[order[0]] / noise, j, noise)


def covariance(found: Minima, groups: np.ndarray) -> Float[np.ndarray, "k k"]:
    """The best point's covariance, were the parameters uniform over their range beforehand.

    In each direction it is the larger of two estimates. One takes the readings as independent.
    The other is a sandwich over `groups` of readings, and so sees errors that they share.
    """
    z, j = found.residuals, found.slopes
    bend = (_FREEDOM + 1) / (_FREEDOM + 3)
    sizes, axes = np.linalg.eigh(bend * j.T @ j + 3 * np.eye(j.shape[1]))
    root = axes / np.sqrt(sizes)
    scores = np.zeros((groups.max() + 1, j.shape[1]))
    np.add.at(scores, groups, (_weights(z) * z)[:, None] * j @ root)
    spreads, turn = np.linalg.eigh(scores.T @ scores)
    root = root @ turn * np.sqrt(np.maximum(spreads, 1))
    return root @ root.T


def _costs(z: Residuals) -> Float[np.ndarray, " S"]:
    """The negative log likelihood, up to a constant."""
    return (_FREEDOM + 1) / 2 * np.log1p(z**2 / _FREEDOM).sum(axis=-1)


def _weights(z: np.ndarray) -> np.ndarray:
    return (_FREEDOM + 1) / (_FREEDOM + z**2)
