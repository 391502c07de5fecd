"""The network in NumPy: its output, and the output's sensitivity to each layer.

Truncation and compression try networks of many shapes, and JAX would compile each one.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arrays import DIFFERENCE_STEP, slices
from lrnr_jax.core.factors import coefficient_slices, ranks
from lrnr_jax.core.network import Network, with_amplitudes

# Samples are evaluated this many at a time, so that their states stay in the cache.
_CHUNK = 1024
# Added to each sample's weight, as a fraction of the mean, so that quiet times are fitted too.
_LEAST_WEIGHT = 0.01

_ACTIVATIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "tanh": np.tanh,
    "relu": lambda y: np.maximum(y, 0),
    "gelu": lambda y: y / 2 * (1 + np.tanh(math.sqrt(2 / math.pi) * y * (1 + 0.044715 * y * y))),
    "sine": np.sin,
    "linear": lambda y: y,
}


class _LayerTrace(NamedTuple):
    """One layer y = [U B] a of (6.1) at N samples, where a is diag(s₁)Vᵀz and then s₂."""

    z: Float[np.ndarray, "N n_in"]
    s1: Float[np.ndarray, "N r1"]
    a: Float[np.ndarray, "N r"]
    y: Float[np.ndarray, "N n_out"]


class Sensitivity:
    """Running means of w ffᵀ and JᵀJ / w, for features f and output derivatives J.

    Their product approximates the mean of ‖Je‖² for an error e that is linear in f. The weight w is
    ‖J‖², so the product is exact if J changes only in size, as it does when a shock passes.
    """

    def __init__(self, features: int, directions: int, *, weighted: bool = True) -> None:
        self._gram = np.zeros((features, features))
        self._effect = np.zeros((directions, directions))
        self._weighted = weighted
        self._count = 0
        self._typical = 0.0

    def add(self, features: Float[np.ndarray, "N m"], slopes: Float[np.ndarray, "C N r"]) -> None:
        """Add N samples to the means. If `weighted` is False, w is 1."""
        f = np.array(features, float)
        sizes = np.einsum("cnr,cnr->n", slopes, slopes, dtype=float)
        if self._weighted and sizes.any():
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


def coefficients(network: Network, inputs: Float[np.ndarray, "N k"]) -> Float[np.ndarray, "N n"]:
    """`Network.coefficients` in NumPy."""
    h = inputs.astype(network.gains.dtype)
    if network.amplitudes is not None:
        h = np.asarray(jax.jit(with_amplitudes)(h, network.amplitudes))
    for matrix, name in network.dense():
        weights = np.asarray(matrix)
        h = _ACTIVATIONS[name](h @ weights[:-1] + weights[-1])
    return h * np.asarray(network.gains)


def outputs(
    network: Network, inputs: Float[np.ndarray, "N k"], x: Float[np.ndarray, "G #N d"]
) -> Float[np.ndarray, "G N C"]:
    """The output for `inputs[i]` at `x[g, i]`. A FastLRNR's factors differ from g to g."""
    by_site = []
    for g, points in enumerate(x):
        own = jax.tree.map(lambda a, g=g: np.asarray(a)[g] if a.ndim == 3 else a, network)
        by_site.append(np.concatenate([layers[-1].y for _, layers in _traces(own, inputs, points)]))
    return np.array(by_site)


def sensitivities(
    network: Network,
    inputs: Float[np.ndarray, "N k"],
    x: Float[np.ndarray, "#N d"],
    scale: Float[np.ndarray, "#N C"],
    *,
    of_states: bool = False,
    weighted: bool = True,
) -> list[Sensitivity]:
    """For each layer, the sensitivity of `scale` times the output to the layer's terms a.

    With `of_states` it is the sensitivity to Vᵀz instead, and the features are the states z.
    """
    factors = jax.tree.map(np.asarray, network.factors)
    sizes = [f.V.shape for f in factors] if of_states else [(sum(r),) * 2 for r in ranks(factors)]
    found = [Sensitivity(*size, weighted=weighted) for size in sizes]
    scale = np.broadcast_to(scale.astype(network.gains.dtype), (len(inputs), scale.shape[1]))
    for rows, layers in _traces(network, inputs, x):
        by_y = scale[rows] * np.eye(scale.shape[1], dtype=scale.dtype)[:, None]
        for i, (z, s1, a, _) in reversed(list(enumerate(layers))):
            by_a = by_y @ np.hstack([factors[i].U, factors[i].B])
            by_inner = by_a[..., : s1.shape[1]] * s1
            found[i].add(*((z, by_inner) if of_states else (a, by_a)))
            if i:
                by_y = (
                    by_inner @ factors[i].V.T * _slope(network.activations[i - 1], layers[i - 1].y)
                )
    return found


def _traces(
    network: Network, inputs: Float[np.ndarray, "N k"], x: Float[np.ndarray, "#N d"]
) -> Iterator[tuple[slice, list[_LayerTrace]]]:
    """Yield the rows of each chunk of samples, and the trace of every layer on that chunk."""
    factors = jax.tree.map(np.asarray, network.factors)
    bases = [np.hstack([layer.U, layer.B]).T for layer in factors]
    features = np.asarray(network.features(x) if network.periods else x, network.gains.dtype)
    features = np.broadcast_to(features, (len(inputs), features.shape[1]))
    for rows in slices(len(inputs), _CHUNK):
        s, z, layers = coefficients(network, inputs[rows]), features[rows], []
        for i, (weight, bias) in enumerate(coefficient_slices(factors)):
            a = np.hstack([s[:, weight] * (z @ factors[i].V), s[:, bias]])
            layers.append(_LayerTrace(z, s[:, weight], a, a @ bases[i]))
            z = _ACTIVATIONS[(*network.activations, "linear")[i]](layers[-1].y)
        yield rows, layers


def _slope(name: str, y: Float[np.ndarray, "N M"]) -> Float[np.ndarray, "N M"]:
    """The activation's derivative. It only weights the samples, so three digits are enough."""
    if name == "relu":  # Its input may have any size, so no fixed step would suit.
        return (y > 0).astype(y.dtype)
    activation, step = _ACTIVATIONS[name], DIFFERENCE_STEP
    return (activation(y + step) - activation(y - step)) / (2 * step)
