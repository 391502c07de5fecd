"""Empirical interpolation: recover what a layer passes on from a few of its neurons (§6.1)."""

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
# The relative variance of the rounding in a term. It keeps the refitted columns from amplifying it.
_RIDGE = 1e-11


class Interpolation(NamedTuple):
    """Nested interpolants z ≈ Ξ(PᵀΞ)⁻¹Pᵀz (6.5): rank k takes the first k of everything.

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
        gram: The mean of zzᵀ over the snapshots, whose eigenvectors those singular vectors are.
        v: The next layer's V.
        effect: R such that an error e in Vᵀz changes the output by about ‖Rᵀe‖.
        most: The largest rank wanted.
        enough: A residual below which no higher rank is wanted.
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
    # What the chosen neurons leave unexplained: of each neuron, and of its product with the target.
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
    """The first ranks by layer that are enough, or None. All sites share the ranks.

    They rise from 1, each step raising the layer whose residual is the largest.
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
    """The interpolation of all of a layer's rank-1 terms from those that matter most."""
    # At unit size the terms are alike in their rounding.
    sizes = or_one(np.sqrt(terms.gram.diagonal()))
    gram = terms.gram / np.outer(sizes, sizes) + _RIDGE * np.eye(len(sizes))
    order = by_output(gram, np.diag(sizes), terms.effect, len(sizes), 0)
    return order._replace(sampled=order.sampled * sizes[order.neurons])


def refitted(layer: Layer, order: Interpolation, count: int) -> Layer:
    """`layer` with its first `count` terms standing in for all, and zero columns for the rest."""
    bases = np.hstack([layer.U, layer.B])
    columns = np.zeros_like(bases)
    columns[:, order.neurons[:count]] = bases @ order.reduced_v(count).T
    u, b = np.hsplit(columns, [layer.U.shape[1]])
    return replace(layer, U=u, B=b)  # type: ignore[arg-type]


def _with_noise(gram: Float[np.ndarray, "M M"]) -> Float[np.ndarray, "M M"]:
    """Add the noise; states that are all zero get the identity, for which any V̂ is exact."""
    return gram + (_NOISE * gram.diagonal().mean() or 1.0) * np.eye(len(gram))
