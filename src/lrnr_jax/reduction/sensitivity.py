"""The sensitivity of a network's output to its inner quantities, summed over snapshots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lrnr_jax.core.factors import Layer, coefficient_slices, layer_outputs
from lrnr_jax.core.network import Network

# Snapshots are traced this many at a time, which bounds the memory and shares one compilation.
CHUNK = 1024
# The least weight of a snapshot, as a fraction of the mean, so that quiet times are fitted too.
_LEAST_WEIGHT = 0.01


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
