"""Empirical interpolation: recover what a layer passes on from a few of its neurons (§6.1)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lrnr_jax.core.factors import Layer, coefficient_slices, layer_outputs
from lrnr_jax.core.network import Network

# Noise of this relative variance, about float32's, is assumed in every neuron. It keeps the
# interpolation from amplifying rounding, and gives rank-deficient states distinct neurons.
_NOISE = 1e-13
# The relative variance of the rounding in a term. It keeps the refitted columns from amplifying it.
_RIDGE = 1e-11

# Snapshots are traced this many at a time, which bounds the memory and shares one compilation.
CHUNK = 1024
# The least weight of a snapshot, as a fraction of the mean, so that quiet times are fitted too.
_LEAST_WEIGHT = 0.01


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


def summed_residuals(interpolations: Sequence[Interpolation]) -> Float[np.ndarray, " K"]:
    """The residuals of several interpolations that are to share one rank."""
    highest = max(len(own.residuals) for own in interpolations)
    padded = [np.pad(own.residuals, (0, highest - len(own.residuals))) for own in interpolations]
    return np.sum(padded, axis=0)


def rising_ranks(residuals: Sequence[Float[np.ndarray, " _"]]) -> list[tuple[int, ...]]:
    """Ranks by layer from 1 up, each step raising the layer whose residual is the largest.

    >>> rising_ranks([np.array([5.0, 1.0, 0.0]), np.array([3.0, 0.0])])
    [(1, 1), (2, 1), (2, 2), (3, 2)]
    """
    ranks = [1] * len(residuals)
    sequence = [tuple(ranks)]
    largest_first = sorted((-value, i) for i, row in enumerate(residuals) for value in row[:-1])
    for _, layer in largest_first:
        ranks[layer] += 1
        sequence.append(tuple(ranks))
    return sequence


def _with_noise(gram: Float[np.ndarray, "M M"]) -> Float[np.ndarray, "M M"]:
    """Add the noise; states that are all zero get the identity, for which any V̂ is exact."""
    return gram + (_NOISE * gram.diagonal().mean() or 1.0) * np.eye(len(gram))


class LayerTrace(NamedTuple):
    """One layer y = [U B] a of (6.1) at N snapshots.

    Attributes:
        inputs: The state z that it receives.
        s1: Its weight's coefficients.
        terms: a, which is diag(s₁)Vᵀz and then s₂.
        slopes: The derivative of each output by a.
    """

    inputs: Float[Array, "N M"]
    s1: Float[Array, "N r1"]
    terms: Float[Array, "N r"]
    slopes: Float[Array, "C N r"]


@jax.jit
def trace(
    network: Network,
    inputs: Float[Array, "N k"],
    x: Float[Array, "N d"],
    scale: Float[Array, " C"],
) -> list[LayerTrace]:
    """Every layer at `inputs[i]` and `x[i]`, with the outputs multiplied by `scale`."""
    features = network.features(x)
    # With U put before B, a change of the longer s₂ is a change of a.
    factors = tuple(Layer(f.U, f.V, jnp.hstack([f.U, f.B])) for f in network.factors)

    def run(biases: list[Array]) -> tuple[Array, list[Array]]:
        s = jnp.hstack([part for (s1, _), b in zip(parts, biases, strict=True) for part in (s1, b)])
        *hidden, output = layer_outputs(factors, network.activations, s, features[:, None])
        return output.sum(axis=(1, 2)) * scale, [features, *(z[:, :, 0].T for z in hidden)]

    with jax.default_matmul_precision("highest"):
        s = network.coefficients(inputs)
        parts = [(s[:, weight], s[:, bias]) for weight, bias in coefficient_slices(network.factors)]
        start = [jnp.hstack([jnp.zeros_like(s1), s2]) for s1, s2 in parts]
        slopes, states = jax.jacrev(run, has_aux=True)(start)
        return [
            LayerTrace(z, s1, jnp.hstack([s1 * (z @ layer.V), s2]), slope)
            for layer, z, (s1, s2), slope in zip(factors, states, parts, slopes, strict=True)
        ]


class Sensitivity:
    """Running means of w ffᵀ and JᵀJ / w, for features f and output derivatives J.

    Their product stands in for the mean of ‖Je‖² when e is linear in f. The weight w is ‖J‖²,
    which makes that exact where J changes only in size, as it does when a shock passes.
    """

    def __init__(self, features: int, directions: int) -> None:
        self._gram = np.zeros((features, features))
        self._effect = np.zeros((directions, directions))
        self._count = 0
        self._typical = 0.0

    def add(
        self,
        features: Float[Array, "N m"],
        slopes: Float[Array | np.ndarray, "C N r"],
        *,
        weighted: bool = True,
    ) -> None:
        """Include N snapshots; unless they are `weighted`, w is 1."""
        f = np.array(features, float)
        slopes = np.asarray(slopes)
        sizes = np.einsum("cnr,cnr->n", slopes, slopes, dtype=float)
        if weighted and sizes.any():
            # Only the ratios of the weights matter, so the first chunk can set their unit.
            self._typical = self._typical or float(sizes.mean())
            roots = np.sqrt(sizes / self._typical + _LEAST_WEIGHT)[:, None]
            f *= roots
            slopes = slopes / roots.astype(slopes.dtype)
        rows = np.concatenate(list(slopes))
        self._gram += f.T @ f
        self._effect += rows.T @ rows
        self._count += len(f)

    @property
    def gram(self) -> Float[np.ndarray, "m m"]:
        """The mean of w ffᵀ."""
        return self._gram / self._count

    @property
    def effect(self) -> Float[np.ndarray, "r r"]:
        """R, where RRᵀ is the mean of JᵀJ / w."""
        sizes, vectors = np.linalg.eigh(self._effect / self._count)
        return vectors * np.sqrt(abs(sizes))


class TermOrder(NamedTuple):
    """A layer's terms in the order of their effect, found with each divided by its size."""

    interpolation: Interpolation
    sizes: Float[np.ndarray, " r"]


def refitted(layer: Layer, order: TermOrder, count: int) -> Layer:
    """`layer` with its first `count` terms standing in for all, and zero columns for the rest."""
    terms = order.interpolation.neurons[:count]
    bases = np.hstack([layer.U, layer.B])
    columns = np.zeros_like(bases)
    columns[:, terms] = bases @ order.interpolation.reduced_v(count).T / order.sizes[terms]
    u, b = np.hsplit(columns, [layer.U.shape[1]])
    return replace(layer, U=u, B=b)  # type: ignore[arg-type]


def term_order(terms: Sensitivity) -> TermOrder:
    """The order in which a layer's terms lower the error in the output."""
    # At unit size the terms are alike in their rounding.
    sizes = np.sqrt(terms.gram.diagonal())
    sizes = np.where(sizes > 0, sizes, 1)
    gram = terms.gram / np.outer(sizes, sizes) + _RIDGE * np.eye(len(sizes))
    return TermOrder(by_output(gram, np.diag(sizes), terms.effect, len(sizes), 0), sizes)
