"""The search for the parameters that fit readings, and their posterior around the best fit.

Everything here is in scaled units, where each parameter spans [-1, 1].
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.arrays import memory_blocks, spread
from lrnr_jax.inversion.response import Observations, Response
from lrnr_jax.model.accuracy import DEVIATIONS, PRIOR_PRECISION, SPAN

# Residuals follow Student's t with this many degrees of freedom, since a shock that is slightly
# misplaced leaves a few that are far larger than the noise.
_T_DEGREES = 4.0
# The standard deviation of a normal variable is this many times its median absolute deviation.
DEVIATION_PER_MEDIAN = 1.48
# A thousand times the largest default. Scoring this many starts takes some minutes.
MOST_STARTS = 2**20

# A start only has to fall in the right basin, so starts are scored on at most this many times.
_SCANNED_TIMES = 64
_REFINED_STARTS = 8
# Refined starts lie at least this many scan spacings apart, to reach different local minima.
_SPACINGS_APART = 3
_ITERATIONS = 15
# The damping starts near Gauss-Newton, falls after a good step, and rises after a bad one.
_FIRST_DAMPING = 1e-3
_DAMPING_DOWN = 3
_DAMPING_UP = 8
_DAMPING_AFTER_FAILURE = 0.1

# Lower bounds on noise, as fractions of a field's deviation. Given noise is kept above rounding.
_LEAST_GIVEN_NOISE = 1e-6
_LEAST_ESTIMATED_NOISE = 1e-3
# With fewer readings per parameter than this, the fit absorbs the noise and the residuals hide it.
_READINGS_PER_PARAMETER = 5
_HIDDEN_NOISE = 5e-2  # The lower bound on estimated noise in that case.

# A local minimum is a rival if its log likelihood is within this of the best: odds of 1 to 20.
_RIVAL = 3.0
# Each gauge's record is cut into this many segments. Readings in one share the model's errors.
_SEGMENTS = 8


class Minima(NamedTuple):
    """Local minima, best first. Residuals and slopes are at the best one, divided by the noise."""

    points: Float[np.ndarray, "S k"]
    costs: Float[np.ndarray, " S"]
    residuals: Float[np.ndarray, " N"]
    slopes: Float[np.ndarray, "N k"]
    noise: Float[np.ndarray, " N"]


def search(response: Response, observed: Observations, starts: int) -> Minima:
    """Score `starts` evenly spread points, and refine the best ones that are well separated."""
    candidates = spread(starts, len(response.free)) * response.free
    rows = scanned_rows(observed)
    # The ℓ1 misfit needs no noise level.
    costs = [
        abs(values - observed.target[rows])[:, observed.seen[rows]].sum(axis=1)
        for values in scan(response, observed.t[rows], candidates)
    ]
    return _refine(response, observed, _best_apart(candidates, np.concatenate(costs)))


def scanned_rows(observed: Observations) -> Int[np.ndarray, " _"]:
    """Some of the rows that hold a reading, evenly spread."""
    rows = np.unique(observed.rows)
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _SCANNED_TIMES)).astype(int)]


def scan(
    response: Response, t: Float[np.ndarray, " T"], candidates: Float[np.ndarray, "S k"]
) -> Iterator[Float[np.ndarray, "_ T P C"]]:
    """The fields of the candidates, in batches so that many gauges do not fill the memory."""
    readings = len(t) * response.sites.count * len(response.units.values.names)
    # Callers make several working arrays from each batch.
    for batch in memory_blocks(len(candidates), 8 * readings):
        yield response.values(t, candidates[batch])


def default_starts(unknowns: int) -> int:
    """128 starts for one unknown, doubled for each further unknown, up to 1024."""
    return 64 * 2 ** min(unknowns, 4)


def _weights(z: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The weights that give least squares the same gradient as the Student's t misfit."""
    return (_T_DEGREES + 1) / (_T_DEGREES + z**2)


def _costs(z: Float[np.ndarray, "S N"]) -> Float[np.ndarray, " S"]:
    """The negative log likelihood, up to a constant."""
    return (_T_DEGREES + 1) / 2 * np.log1p(z**2 / _T_DEGREES).sum(axis=-1)


def _best_apart(
    points: Float[np.ndarray, "N k"], costs: Float[np.ndarray, " N"]
) -> Float[np.ndarray, "S k"]:
    """The points of lowest cost, skipping near neighbours so that other basins get a start too."""
    costs = np.nan_to_num(costs, nan=np.finfo(float).max)
    reach = _SPACINGS_APART * len(points) ** (-1 / points.shape[1])
    chosen = []
    for _ in range(_REFINED_STARTS):
        best = points[costs.argmin()]
        chosen.append(best)
        costs[abs(points - best).max(axis=1) < reach] = np.inf
    return np.array(chosen)


def _refine(response: Response, observed: Observations, points: Float[np.ndarray, "S k"]) -> Minima:
    """Levenberg-Marquardt from all `points` at once.

    The noise level follows the best residuals so far, so the misfit sharpens as the fit improves.
    """
    free = response.free

    def linearise(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = response.linearised(observed.t, points)
        seen = observed.seen
        return values[:, seen] - observed.target[seen], slopes[:, seen] * free

    residuals, slopes = linearise(points)
    damping = np.full(len(points), _FIRST_DAMPING)
    best = abs(residuals).sum(axis=1).argmin()
    for _ in range(_ITERATIONS):
        noise = _noise(observed, residuals[best], len(free))
        trial = _step(points, residuals / noise, slopes / noise[:, None], damping)
        trial_residuals, trial_slopes = linearise(trial)
        better = _costs(trial_residuals / noise) < _costs(residuals / noise)
        points = np.where(better[:, None], trial, points)
        residuals[better] = trial_residuals[better]
        slopes[better] = trial_slopes[better]
        raised = np.maximum(_DAMPING_UP * damping, _DAMPING_AFTER_FAILURE)
        damping = np.where(better, damping / _DAMPING_DOWN, raised)
        best = _costs(residuals / noise).argmin()

    noise = _noise(observed, residuals[best], len(free))
    costs = _costs(residuals / noise)
    order = np.argsort(costs)
    best = order[0]
    return Minima(
        points[order], costs[order], residuals[best] / noise, slopes[best] / noise[:, None], noise
    )


def _step(
    points: Float[np.ndarray, "S k"],
    z: Float[np.ndarray, "S N"],
    slopes: Float[np.ndarray, "S N k"],
    damping: Float[np.ndarray, " S"],
) -> Float[np.ndarray, "S k"]:
    """The points after one damped Gauss-Newton step, clipped to [-1, 1]ᵏ."""
    weighted = slopes * _weights(z)[..., None]
    gradient = np.einsum("snk,sn->sk", weighted, z)
    # A parameter at an end of its range stays there for as long as the descent points outwards.
    moves = (abs(points) < 1) | (gradient * points > 0)
    normal = weighted.mT @ slopes * moves[:, None] * moves[:, :, None]
    # The 1 keeps the matrix nonsingular if the readings do not constrain a parameter.
    normal += np.eye(points.shape[1]) * (1 + damping[:, None, None] * normal)
    step = np.linalg.solve(normal, (gradient * moves)[..., None])[..., 0]
    return np.clip(points - step, -1, 1)


def _noise(
    observed: Observations, residuals: Float[np.ndarray, " N"], unknowns: int
) -> Float[np.ndarray, " N"]:
    """Each reading's noise: as given, or else from the median residual of its field."""
    if observed.noise is not None:
        return np.maximum(observed.noise, _LEAST_GIVEN_NOISE)
    fields = observed.fields
    noise = np.empty(len(residuals))
    for field in np.unique(fields):
        sizes = abs(residuals[fields == field])
        shows = len(sizes) >= _READINGS_PER_PARAMETER * unknowns
        least = _LEAST_ESTIMATED_NOISE if shows else _HIDDEN_NOISE
        noise[fields == field] = max(DEVIATION_PER_MEDIAN * np.median(sizes), least)
    return noise


class Posterior(NamedTuple):
    """The posterior distribution of the parameters, given the readings.

    Attributes:
        rivals: The best fit, and then every other local minimum that is nearly as likely.
        covariance: The covariance at the best fit.
    """

    rivals: Float[np.ndarray, "R k"]
    covariance: Float[np.ndarray, "k k"]

    @property
    def best(self) -> Float[np.ndarray, " k"]:
        """The most likely parameters."""
        return self.rivals[0]

    @property
    def interval(self) -> Float[np.ndarray, "2 k"]:
        """The lower and upper ends of the 95% intervals. They span the rivals too."""
        reach = DEVIATIONS * self.covariance.diagonal() ** 0.5
        return np.clip([self.rivals.min(axis=0) - reach, self.rivals.max(axis=0) + reach], -1, 1)


def posterior(
    minima: Minima,
    observed: Observations,
    free: Float[np.ndarray, " k"],
    allowance: Float[np.ndarray, " k"],
) -> Posterior:
    """The posterior around `minima`. `allowance` adds a deviation, as a fraction of each range.

    A parameter that is not `free` is the same in all runs, and so is known exactly.
    """
    ranks = np.argsort(np.argsort(observed.t))
    stretches = ranks[observed.rows] * _SEGMENTS // len(ranks)
    covariance = _covariance(minima, _SEGMENTS * observed.gauges + stretches)
    rivals = minima.points[minima.costs < minima.costs[0] + _RIVAL]
    covariance += np.diag(SPAN * allowance) ** 2
    return Posterior(rivals, covariance * np.outer(free, free))


def overshoot(minima: Minima) -> Float[np.ndarray, " k"]:
    """How far each parameter would move from the best fit if its range had no ends."""
    weighted = minima.slopes.T * _weights(minima.residuals)
    precision = weighted @ minima.slopes + PRIOR_PRECISION * np.eye(len(weighted))
    return abs(np.linalg.solve(precision, weighted @ minima.residuals))


def _covariance(minima: Minima, groups: Int[np.ndarray, " N"]) -> Float[np.ndarray, "k k"]:
    """The best point's covariance, under a uniform prior.

    In each direction it is the larger of two estimates. One takes the readings as independent.
    The other is a sandwich estimate over `groups` of readings, which allows for shared errors.
    """
    z, slopes = minima.residuals, minima.slopes
    unknowns = slopes.shape[1]
    # The Fisher information of Student's t about its centre.
    information = (_T_DEGREES + 1) / (_T_DEGREES + 3)
    precision = information * slopes.T @ slopes + PRIOR_PRECISION * np.eye(unknowns)
    sizes, axes = np.linalg.eigh(precision)
    root = axes / np.sqrt(sizes)

    # In the coordinates of `root` the first estimate is the identity.
    scores = np.zeros((groups.max() + 1, unknowns))
    np.add.at(scores, groups, (_weights(z) * z)[:, None] * slopes @ root)
    sandwich, turn = np.linalg.eigh(scores.T @ scores)
    root = root @ turn * np.sqrt(np.maximum(sandwich, 1))
    return root @ root.T
