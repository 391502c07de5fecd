"""Evaluation on many times and points, a cache-sized block at a time."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lrnr_jax.common.arrays import CACHE_NUMBERS, HostOrDevice, equal_blocks, on_all_cores
from lrnr_jax.core.network import Network

# The number of hidden states per block that keeps an accelerator busy.
_ACCELERATOR_NUMBERS = 2**25
_SMALLEST_BLOCK = 256  # In pairs of a time and a point.
# Frames of any size are cut into equal pieces of at most this many points, so JAX compiles once.
_PIECE = 4096
# A CPU core takes this many points of a large query at a time.
_POINTS_PER_CORE = 2**16


def states_per_block() -> int:
    """How many hidden states to hold at once."""
    return CACHE_NUMBERS if jax.default_backend() == "cpu" else _ACCELERATOR_NUMBERS


def block_size(network: Network) -> int:
    """How many pairs of a time and a point to evaluate at once."""
    width = max(max(layer.U.shape) for layer in network.factors)
    return max(states_per_block() // width, _SMALLEST_BLOCK)


def split_coefficients(
    network: Network, given: ArrayLike, extra: int
) -> tuple[Float[Array, "T n"], Float[Array, "T K"] | None]:
    """Split `given` into the network's coefficients and, if present, a correction's `extra`."""
    count = network.gains.size
    rows = jnp.atleast_2d(jnp.asarray(given, network.gains.dtype))
    if rows.shape[1:] == (count,):
        return rows, None
    if rows.shape[1:] != (count + extra,):
        raise ValueError(
            f"coefficients must have shape (T, {count + extra}), but has shape {rows.shape}"
        )
    return rows[:, :count], rows[:, count:]


@jax.jit
def coefficients(network: Network, inputs: Float[Array, "T k"]) -> Float[Array, "T n"]:
    """`Network.coefficients`, jitted and at full precision."""
    with jax.default_matmul_precision("highest"):
        return network.coefficients(inputs)


@jax.jit
def evaluate(
    network: Network, s: Float[Array, "T n"], x: Float[Array, "N d"]
) -> Float[Array, "T N C"]:
    """Evaluate the network for every row of `s` at every scaled point.

    Apart from the result, it holds only one block of hidden states, however large T and N are.
    """

    def block(s: Array, x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return network.evaluate(s, jnp.broadcast_to(x, (len(s), *x.shape)))

    size = block_size(network)
    if len(s) * len(x) <= size:
        return block(s, x)
    across = math.ceil(len(x) / size)
    points = math.ceil(len(x) / across)
    times = min(len(s), max(size // points, 1))

    def fill(i: Array, result: Array) -> Array:
        # JAX shifts a slice that would pass the end back inside, so the last blocks overlap.
        t = i // across * times
        p = i % across * points
        y = block(
            jax.lax.dynamic_slice_in_dim(s, t, times), jax.lax.dynamic_slice_in_dim(x, p, points)
        )
        return jax.lax.dynamic_update_slice(result, y, (t, p, 0 * p))

    shape = (len(s), len(x), network.factors[-1].U.shape[0])
    return jax.lax.fori_loop(0, math.ceil(len(s) / times) * across, fill, jnp.zeros(shape, s.dtype))


@jax.jit
def evaluate_pairs(
    network: Network, inputs: Float[Array, "N k"], x: Float[Array, "N d"]
) -> Float[Array, "N C"]:
    """Evaluate row i of `inputs` at the scaled point `x[i]`, a block of pairs at a time."""

    def pair(row: tuple[Array, Array]) -> Array:
        own, point = row
        return network.evaluate(network.coefficients(own[None]), point[None, None])[0, 0]

    with jax.default_matmul_precision("highest"):
        if len(x) <= block_size(network):
            return network.evaluate(network.coefficients(inputs), x[:, None])[:, 0]
        return jax.lax.map(pair, (inputs, x), batch_size=block_size(network))


def in_pieces(
    function: Callable[[HostOrDevice], Array], x: Float[HostOrDevice, "N d"]
) -> Float[Array, "T N C"]:
    """Apply `function` to concrete points. On a CPU, large sets are divided among the cores.

    XLA would split each small operation between its threads, which gains far less.
    """
    size = _POINTS_PER_CORE
    if len(x) < 4 * size or jax.default_backend() != "cpu":
        return function(x)
    pieces = equal_blocks(x, size)
    first = np.asarray(function(pieces[0]))  # This compiles once for all pieces.
    values = np.empty((len(first), len(x), first.shape[2]), first.dtype)

    def fill(i: int) -> None:
        own = values[:, i * size : (i + 1) * size]
        own[:] = (np.asarray(function(pieces[i])) if i else first)[:, : own.shape[1]]

    on_all_cores(fill, range(len(pieces)))
    return jax.device_put(values, may_alias=True)


def evaluate_ragged(
    network: Network, inputs: Float[np.ndarray, " k"], x: Float[np.ndarray, "N d"]
) -> Float[np.ndarray, "N C"]:
    """Evaluate one scaled input at scaled points. A new N needs no new compilation."""
    return evaluate_row(network, coefficients(network, inputs[None]), x)


def evaluate_row(
    network: Network, s: Float[HostOrDevice, "1 n"], x: Float[np.ndarray, "N d"]
) -> Float[np.ndarray, "N C"]:
    """`evaluate_ragged` for one row of coefficients."""
    pieces = equal_blocks(x, min(_PIECE, block_size(network) // 2))
    parts = [evaluate(network, s, piece) for piece in pieces]
    return np.concatenate([np.asarray(part)[0] for part in parts])[: len(x)]
