"""The hypernetwork f(t; Θ) of (4.1), which gives the coefficients."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lrnr_jax.common.arrays import HostOrDevice
from lrnr_jax.core.activations import ACTIVATIONS

# Row j gives the weight of the j-th of four uniform cubic B-splines, by falling powers.
B_SPLINES = np.array([[-1, 3, -3, 1], [3, -6, 0, 4], [-3, 3, 3, 1], [1, 0, 0, 0]]) / 6


def with_amplitudes(
    inputs: Float[HostOrDevice, "T k"], amplitudes: Float[HostOrDevice, "knots K"] | None
) -> Float[Array, "T _"]:
    """Append the amplitudes a(t) to rows whose first entry is the scaled time t.

    `amplitudes` holds the coefficients of cubic B-splines on `knots - 3` equal intervals of
    [-1, 1]. Beyond that range a(t) is constant.
    """
    rows = jnp.asarray(inputs)
    if amplitudes is None:
        return rows
    table = jnp.asarray(amplitudes, rows.dtype)
    intervals = len(table) - 3
    t = rows[:, :1]
    # Unlike `clip`, this keeps the whole derivative at the first and last frame.
    place = (jnp.where(abs(t) > 1, jnp.sign(t), t) + 1) * (intervals / 2)
    start = jnp.minimum(jnp.floor(place), intervals - 1)
    f, first = place - start, start[:, 0].astype(jnp.int32)
    values = sum(
        (((a * f + b) * f + c) * f + d) * table[first + j]
        for j, (a, b, c, d) in enumerate(B_SPLINES.tolist())
    )
    return jnp.concatenate([rows, jnp.asarray(values)], axis=1)


def cubic_pieces(amplitudes: Float[HostOrDevice, "knots K"]) -> Float[np.ndarray, "intervals 4 K"]:
    """a(t) as a cubic in the fraction passed of each interval, by falling powers."""
    windows = np.lib.stride_tricks.sliding_window_view(np.asarray(amplitudes, float), 4, axis=0)
    return (windows @ B_SPLINES).mT


class Hypernetwork(nn.Module):
    """Dense layers over a vector: time first, then any physical parameters or amplitudes.

    Layer i is one matrix `layer{i}` whose last row is the bias, so that an optimiser that works
    on matrices treats the two together.

    Attributes:
        sizes: The width of each layer's output; the last is the number of coefficients.
        activations: One name per layer; the last is the head's, "linear" or "relu".
    """

    sizes: tuple[int, ...]
    activations: tuple[str, ...]

    @nn.compact
    def __call__(self, inputs: Float[HostOrDevice, "T k"]) -> Float[Array, "T n"]:
        h = jnp.asarray(inputs)
        for i, (size, name) in enumerate(zip(self.sizes, self.activations, strict=True)):
            matrix = self.param(
                f"layer{i}", nn.initializers.lecun_normal(), (h.shape[-1] + 1, size)
            )
            h = ACTIVATIONS[name](h @ matrix[:-1] + matrix[-1:])
        return h
