"""Evaluation on many times and points, a cache-sized block at a time."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lrnr_jax.network.meta import Network
from lrnr_jax.network.units import Affine


def block_size(network: Network) -> int:
    """How many values to evaluate at once."""
    width = max(max(layer.U.shape) for layer in network.factors)
    numbers = 2**18 if jax.default_backend() == "cpu" else 2**25
    return max(numbers // width, 256)


def checked_coefficients(network: Network, given: Any) -> Float[Array, "T n"]:
    """A user's coefficients as rows in the network's type, or an error that names the shape."""
    gains = network.gains
    s = jnp.atleast_2d(jnp.asarray(given, gains.dtype))
    if s.shape[1:] != gains.shape:
        raise ValueError(f"coefficients must have shape (T, {gains.size}), but has shape {s.shape}")
    return s


@jax.jit
def coefficients(network: Network, inputs: Float[Array, "T k"]) -> Float[Array, "T n"]:
    """`Network.coefficients`, jitted and at full precision."""
    with jax.default_matmul_precision("highest"):
        return network.coefficients(inputs)


@partial(jax.jit, static_argnames="values")
def evaluate(
    network: Network, s: Float[Array, "T n"], x: Float[Array, "N d"], values: Affine | None = None
) -> Float[Array, "T N C"]:
    """Every row of `s` at every scaled point, in the units of `values` if it is given.

    Beside the result it holds one block of hidden states, however large T and N are.
    """

    def block(s: Array, x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            y = network.evaluate(s, jnp.broadcast_to(x, (len(s), *x.shape)))
        return y if values is None else values.from_scaled(y)

    size = block_size(network)
    if len(s) * len(x) <= size:
        return block(s, x)
    across = -(-len(x) // size)
    points = -(-len(x) // across)
    times = min(len(s), max(size // points, 1))

    def fill(i: Array, result: Array) -> Array:
        # JAX moves a slice that would overrun back inside, so the last blocks overlap.
        t, p = i // across * times, i % across * points
        y = block(
            jax.lax.dynamic_slice_in_dim(s, t, times), jax.lax.dynamic_slice_in_dim(x, p, points)
        )
        return jax.lax.dynamic_update_slice(result, y, (t, p, 0 * p))

    shape = (len(s), len(x), network.factors[-1].U.shape[0])
    return jax.lax.fori_loop(0, -(-len(s) // times) * across, fill, jnp.zeros(shape, s.dtype))


def evaluate_ragged(
    network: Network, inputs: Float[np.ndarray, " k"], x: Float[np.ndarray, "N d"]
) -> Float[np.ndarray, "N C"]:
    """One scaled input at scaled points, on the host, with no compilation for each new N."""
    size = min(4096, 2 ** max(len(x) - 1, 1).bit_length())
    s, padded = coefficients(network, inputs[None]), np.pad(x, ((0, -len(x) % size), (0, 0)))
    parts = [evaluate(network, s, padded[i : i + size]) for i in range(0, len(padded), size)]
    return np.concatenate([np.asarray(part)[0] for part in parts])[: len(x)]
