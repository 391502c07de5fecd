"""The activations by name.

In float32, tanh and sine are computed with plain arithmetic, and match XLA's accuracy to a few
rounding errors. XLA's CPU versions vectorise badly with a fused bias: 2 and 10 times slower.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# P and Q of a minimax fit y P(y²) / Q(y²) to tanh on [-9, 9], with a relative error of 2e-8.
TANH_NUMERATOR = (0.9999999794, 0.1338102171, 3.49558361e-3, 2.060901355e-5, 1.335457603e-8)
TANH_DENOMINATOR = (1.0, 0.4671433729, 2.587696463e-2, 3.285627677e-4, 7.776521276e-7)
# P of a fit y P(y²) to the sine on [-π/2, π/2], with an error of 8e-9.
_SINE = (1.0, -0.1666666028, 8.333084376e-3, -1.981087012e-4, 2.608450445e-6)
# The leading bits of π, whose multiples float32 holds exactly.
_PI = 3.140625


@jax.custom_jvp
def tanh(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The hyperbolic tangent."""
    if y.dtype != jnp.float32:
        return jnp.tanh(y)
    y = jax.lax.clamp(jnp.float32(-9), y, jnp.float32(9))
    square = y * y
    return y * _horner(TANH_NUMERATOR, square) / _horner(TANH_DENOMINATOR, square)


tanh.defjvps(lambda change, z, _: change * (1 - z * z))


@jax.custom_jvp
def sine(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The sine."""
    return _shifted_sine(y, 0.0)


@jax.custom_jvp
def _cosine(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return _shifted_sine(y, 0.5)


sine.defjvps(lambda change, _, y: change * _cosine(y))
_cosine.defjvps(lambda change, _, y: -change * sine(y))


def _shifted_sine(y: Float[Array, "*shape"], phase: float) -> Float[Array, "*shape"]:
    """sin(y + π phase)."""
    if y.dtype != jnp.float32:
        return jnp.sin(y + math.pi * phase)
    turns = jnp.floor(y / math.pi + (phase + 0.5))
    rest = y - (turns - phase) * _PI - (turns - phase) * (math.pi - _PI)
    # The clamp matters only where y is too large for float32 to place it within a period.
    rest = jax.lax.clamp(jnp.float32(-2), rest, jnp.float32(2))
    sign = 1 - 2 * (turns - 2 * jnp.floor(turns / 2))
    return sign * rest * _horner(_SINE, rest * rest)


def _horner(coefficients: Sequence[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": tanh,
    "relu": jax.nn.relu,
    "gelu": lambda y: y / 2 * (1 + tanh(math.sqrt(2 / math.pi) * (y + 0.044715 * y**3))),
    "sine": sine,
    "linear": lambda y: y,
}
