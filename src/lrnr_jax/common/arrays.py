"""Array helpers: code shared by NumPy and JAX, blocks, sampling and threads."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from lrnr_jax.common.machine import cores

SameKind = TypeVar("SameKind", np.ndarray, jax.Array)
HostOrDevice: TypeAlias = np.ndarray | jax.Array
Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 4  # Each thread may hold a frame in memory.
# The maximum size of one working array. In float64 this is 32 MB.
BLOCK_NUMBERS = 2**22
# How many numbers fit in a CPU's cache.
CACHE_NUMBERS = 2**18
# Added to a divisor that may be zero.
TINY = 1e-30
# The step of a central difference in scaled units: above float32's rounding, below a wave's width.
DIFFERENCE_STEP = 1e-3


def namespace(*arrays: object) -> ModuleType:
    """`numpy` if all the arrays are NumPy's, and otherwise `jax.numpy`."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def is_traced(value: object) -> bool:
    """Whether `value` is, or holds, a value that JAX is tracing."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def or_one(size: Float[np.ndarray, "*shape"] | float) -> Float[np.ndarray, "*shape"]:
    """A safe divisor: `size`, with 1 in place of 0."""
    return np.where(size > 0, size, 1)


def whole_periods(
    offsets: Float[HostOrDevice, "N d"], periods: ArrayLike
) -> Float[HostOrDevice, "N d"]:
    """The multiple of each axis's period that is nearest to the offsets; 0 if not periodic."""
    xp = namespace(offsets)
    row = xp.asarray(periods, offsets.dtype)[None]
    return row * xp.round(offsets / xp.where(row > 0, row, 1))


def slices(count: int, size: int) -> list[slice]:
    """Consecutive slices of `size` items that cover `count` items. The last may be shorter."""
    return [slice(start, start + size) for start in range(0, count, size)]


def memory_blocks(count: int, numbers_per_item: int) -> list[slice]:
    """`slices` with as many items as fit in a working array, and at least one item each."""
    return slices(count, max(BLOCK_NUMBERS // max(numbers_per_item, 1), 1))


def equal_blocks(rows: Shaped[HostOrDevice, "N k"], size: int) -> Shaped[np.ndarray, "B size k"]:
    """`rows` in blocks of one shape, so that JAX compiles once. The padding copies the last row."""
    padded = np.pad(rows, ((0, -len(rows) % size), (0, 0)), "edge")
    return padded.reshape(len(padded) // size, size, rows.shape[1])


def stratified(
    volumes: Float[np.ndarray, " N"], count: int, rng: np.random.Generator | None = None
) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """A stratified sample of `count` cells, and the volume that each of them represents.

    A cell's probability is the mean of a uniform one and one proportional to volume. So the sample
    misses neither the small cells at a refined front nor a few very large cells.
    """
    if len(volumes) <= count:
        return np.arange(len(volumes)), volumes
    rng = rng or np.random.default_rng(0)
    chances = (1 / len(volumes) + volumes / volumes.sum()) / 2
    draws = (np.arange(count) + rng.random(count)) / count
    chosen = np.searchsorted(np.cumsum(chances)[:-1], draws)
    return chosen, volumes[chosen] / (count * chances[chosen])


def on_all_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply `function` to each item, on up to `MOST_THREADS` threads."""
    # A caller's `with jax.enable_x64()` holds only in the caller's own thread.
    x64 = jax.enable_x64.value

    def in_thread(item: Item) -> Result:
        with jax.enable_x64(x64):
            return function(item)

    with ThreadPoolExecutor(min(cores(), MOST_THREADS)) as pool:
        return list(pool.map(in_thread, items))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Its other threads would busy-wait after each small product."""
    with threadpool_limits(1, "blas"):
        yield


def spread(count: int, dimension: int, *, skip: int = 0) -> Float[np.ndarray, "count dimension"]:
    """Quasi-random points in [-1, 1]ᵈ from an additive recurrence, without the first `skip`.

    The steps are powers of the generalised golden ratio, so any stretch of the sequence fills
    the cube evenly, never repeats a point, and shares no period with the frames of the data.
    """
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return 2 * ((0.5 + np.outer(np.arange(skip, skip + count), steps)) % 1) - 1


def covering(count: int, dimension: int) -> Float[np.ndarray, "count dimension"]:
    """`spread`, denser near the faces and corners, where a fit would otherwise extrapolate."""
    even = spread(count, dimension)
    return 0.3 * even + 0.7 * np.sin(np.pi / 2 * even)


def sample_count(dimension: int) -> int:
    """How many samples resolve a function of `dimension` inputs."""
    return 2048 * 2 ** min(dimension - 1, 3)
