"""Empirical interpolation: recover a layer's output from a few of its neurons (§6.1)."""

import bisect
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.arrays import or_one
from lrnr_jax.core.factors import Layer
from lrnr_jax.reduction.sensitivity import Sensitivity

# Noise of this relative variance, about float32's, is assumed in every neuron. It keeps the
# interpolation from amplifying rounding, and gives rank-deficient states distinct neurons.
_NOISE = 1e-13
# The relative variance of rounding in a term. This ridge keeps the refit from amplifying it.
_RIDGE = 1e-11


class Interpolation(NamedTuple):
    """Nested interpolants z ≈ Ξ(PᵀΞ)⁻¹Pᵀz (6.5). Rank k uses the first k neurons and vectors.

    Attributes:
        neurons: The rows that P picks.
        sampled: (PᵀΞ)ᵀ.
        projected: ΞᵀV, with V of the next layer.
        residuals: The expected square of the output's error at ranks 1, 2, ...
    """

    neurons: Int[np.ndarray, " K"]
    sampled: Float[np.ndarray, "K K"]
    projected: Float[np.ndarray, "K r"]
    residuals: Float[np.ndarray, " K"]

    def reduced_v(self, rank: int) -> Float[np.ndarray, "rank r"]:
        """V̂ = (PᵀΞ)⁻ᵀ ΞᵀV of (6.8)."""
        return np.linalg.solve(self.sampled[:rank, :rank], self.projected[:rank])


def eim_points(basis: Float[np.ndarray, "M K"]) -> Int[np.ndarray, " K"]:
    """The DEIM rows of a basis: each is where the next vector is interpolated worst.

    >>> eim_points(np.array([[0.6, 0.8], [0.0, 0.0], [0.8, -0.6]])).tolist()
    [2, 0]
    """
    rest = np.array(basis.T, float)
    rows = []
    for k, vector in enumerate(rest):
        rows.append(int(abs(vector).argmax()))
        rest[k + 1 :] -= np.outer(rest[k + 1 :, rows[-1]], vector / vector[rows[-1]])
    return np.array(rows)


def by_eim(
    gram: Float[np.ndarray, "M M"],
    v: Float[np.ndarray, "M r"],
    effect: Float[np.ndarray, "r r"],
    most: int,
    enough: float,
) -> Interpolation:
    """The paper's method: the singular vectors of the states (6.11), and their DEIM rows.

    Args:
        gram: The mean of zzᵀ over the snapshots. Its eigenvectors are those singular vectors.
        v: The next layer's V.
        effect: R such that an error e in Vᵀz changes the output by about ‖Rᵀe‖.
        most: The largest rank wanted.
        enough: Stop raising the rank when the residual falls to this value.
    """
    energies, vectors = np.linalg.eigh(_with_noise(gram))
    energies = abs(energies[::-1])
    vectors = vectors[:, ::-1]
    # The squared error in the output that leaving out each vector would add.
    losses = energies * ((vectors.T @ v @ effect) ** 2).sum(axis=1)
    residuals = np.append(np.cumsum(losses[::-1])[::-1][1:], 0)
    basis = vectors[:, : min(most, int((residuals > enough).sum()) + 1)]
    neurons = eim_points(basis)
    return Interpolation(neurons, basis[neurons].T, basis.T @ v, residuals[: len(neurons)])


def by_output(
    gram: Float[np.ndarray, "M M"],
    v: Float[np.ndarray, "M r"],
    effect: Float[np.ndarray, "r r"],
    most: int,
    enough: float,
) -> Interpolation:
    """Add, one at a time, the neuron that most lowers the least-squares error in RᵀVᵀz.

    This is a Cholesky factorisation of `gram` with those pivots. Interpolating in its columns
    is the least-squares fit from the chosen neurons. The arguments are those of `by_eim`.
    """
    gram = _with_noise(gram)
    target = v @ effect
    # Each neuron's variance and covariance with the target, conditional on the chosen neurons.
    variance = gram.diagonal().copy()
    covariance = gram @ target
    # Rounding could take a variance below the noise that was added, or below zero.
    least = _NOISE * variance.mean() / 2
    columns = np.zeros((min(most, len(gram)), len(gram)))
    neurons: list[int] = []
    residuals = []
    for k, column in enumerate(columns):
        gain = np.einsum("ij,ij->i", covariance, covariance) / variance
        gain[neurons] = -1
        best = int(gain.argmax())
        column[:] = (gram[best] - columns[:k, best] @ columns[:k]) / np.sqrt(variance[best])
        column[neurons] = 0
        column[best] = np.sqrt(variance[best])
        covariance -= np.outer(column, covariance[best] / column[best])
        variance = np.maximum(variance - column**2, least)
        neurons.append(best)
        residuals.append(abs(np.vdot(target, covariance)))
        if residuals[-1] <= enough:
            break
    columns = columns[: len(neurons)]
    falling = np.minimum.accumulate(residuals)
    return Interpolation(np.array(neurons), columns[:, neurons], columns @ v, falling)


def lowest_ranks(
    by_site: Sequence[Sequence[Interpolation]], is_enough: Callable[[tuple[int, ...]], bool]
) -> tuple[int, ...] | None:
    """The lowest ranks, one per layer, that satisfy `is_enough`, or None. All sites share them.

    The ranks start at 1. Each step raises the rank of the layer with the largest residual.
    """
    steps = []
    for i, layer in enumerate(zip(*by_site, strict=True)):
        by_rank = zip_longest(*(own.residuals for own in layer), fillvalue=0)
        steps += [(-sum(residuals), i) for residuals in by_rank][:-1]
    ranks = [1] * len(by_site[0])
    candidates = [tuple(ranks)]
    for _, i in sorted(steps):
        ranks[i] += 1
        candidates.append(tuple(ranks))
    first = bisect.bisect_left(candidates, True, key=is_enough)
    return candidates[first] if first < len(candidates) else None


def term_order(terms: Sensitivity) -> Interpolation:
    """Order a layer's rank-1 terms by importance, and interpolate all from the leading ones."""
    # Scaled to unit size, all terms have similar rounding errors.
    sizes = or_one(np.sqrt(terms.gram.diagonal()))
    gram = terms.gram / np.outer(sizes, sizes) + _RIDGE * np.eye(len(sizes))
    order = by_output(gram, np.diag(sizes), terms.effect, len(sizes), 0)
    return order._replace(sampled=order.sampled * sizes[order.neurons])


def refitted(layer: Layer, order: Interpolation, count: int) -> Layer:
    """Refit the first `count` terms of `order` to replace all. The others get zero columns."""
    bases = np.hstack([layer.U, layer.B])
    columns = np.zeros_like(bases)
    columns[:, order.neurons[:count]] = bases @ order.reduced_v(count).T
    u, b = np.hsplit(columns, [layer.U.shape[1]])
    return replace(layer, U=u, B=b)  # type: ignore[arg-type]


def _with_noise(gram: Float[np.ndarray, "M M"]) -> Float[np.ndarray, "M M"]:
    """Add `_NOISE` to the diagonal. A zero matrix becomes the identity: any V̂ is then exact."""
    return gram + (_NOISE * gram.diagonal().mean() or 1.0) * np.eye(len(gram))
