"""The factors U, V, B of an LRNR, and its forward pass (2.1), (2.7), (2.8).

The coefficient vector s lists, layer by layer, the weight's coefficients and then the bias's.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from lrnr_jax.core.activations import ACTIVATIONS


@struct.dataclass
class Layer:
    """Bases of one layer: W = U diag(s₁) Vᵀ and b = B s₂. Either rank may be zero."""

    U: Float[Array, "n_out r1"]
    V: Float[Array, "n_in r1"]
    B: Float[Array, "n_out r2"]


Factors = tuple[Layer, ...]


def ranks(factors: Factors) -> tuple[tuple[int, int], ...]:
    """The ranks (r₁, r₂) of each layer's weight and bias."""
    return tuple((layer.U.shape[1], layer.B.shape[1]) for layer in factors)


def coefficient_slices(factors: Factors) -> list[tuple[slice, slice]]:
    """Where each layer's s₁ and s₂ lie in the coefficient vector."""
    slices, start = [], 0
    for r1, r2 in ranks(factors):
        slices.append((slice(start, start + r1), slice(start + r1, start + r1 + r2)))
        start += r1 + r2
    return slices


def apply_layer(
    layer: Layer,
    s1: Float[Array, "r1 T"],
    s2: Float[Array, "r2 T"],
    z: Float[Array, "n_in T P"],
) -> Float[Array, "n_out T P"]:
    """Return y = U diag(s₁) Vᵀ z + B s₂ for P inputs under each of T sets of coefficients.

    W is never formed. Neurons come first, so that the layer is two large products whose long
    axis is contiguous; on a CPU that beats a `vmap` of the one-point form by about a quarter.
    """
    (n_in, count, points), (n_out, rank) = z.shape, layer.U.shape
    inner = (layer.V.T @ z.reshape(n_in, count * points)).reshape(rank, count, points)
    outer = layer.U @ (inner * s1[:, :, None]).reshape(rank, count * points)
    return outer.reshape(n_out, count, points) + (layer.B @ s2)[:, :, None]


def layer_outputs(
    factors: Factors,
    activations: Sequence[str],
    s: Float[Array, "T n"],
    x: Float[Array, "T P d"],
) -> list[Float[Array, "_ T P"]]:
    """The states z¹, ..., zᴸ of (2.1); `activations` names one σ for each hidden layer."""
    states, z = [], jnp.moveaxis(x, -1, 0)
    # The gradient of one split is one concatenation, whereas each slice's gradient would be padded
    # to the size of s. That cost is negligible in a wide network, but dominates in a narrow one.
    parts = jax.lax.split(s, [rank for pair in ranks(factors) for rank in pair], axis=1)
    for layer, s1, s2, name in zip(
        factors, parts[::2], parts[1::2], (*activations, "linear"), strict=True
    ):
        z = ACTIVATIONS[name](apply_layer(layer, s1.T, s2.T, z))
        states.append(z)
    return states


def forward(
    factors: Factors,
    activations: Sequence[str],
    s: Float[Array, "T n"],
    x: Float[Array, "T P d"],
) -> Float[Array, "T P C"]:
    """The LRNR h(x; U, V, B, s) of (4.3): row i of `s` is evaluated at the points `x[i]`."""
    return jnp.moveaxis(layer_outputs(factors, activations, s, x)[-1], 0, -1)
