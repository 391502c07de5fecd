"""The pool of cells on the device, from which batches are drawn.

It holds all the data if that fits. Larger data is split into parts, each with frames from the
whole time range. If too few whole frames would fit, a part holds evenly subsampled frames.
"""

import math
import threading
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from lrnr_jax.data.frame import cell_edges
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.units import Units
from lrnr_jax.runtime.devices import by_host, own_frames
from lrnr_jax.training.config import Config
from lrnr_jax.training.sampling import Pool, batch_shape

_FLOAT_BYTES = 4
# A pool holds at least one batch of cells, and no more than int32 can index.
_FEWEST_CELLS = 1024
_MOST_CELLS = 2**31 - 1
# Pools are padded to these sizes times a power of 4, so that different data sets share one
# compiled program. The padding is never read.
_LEAST_PADDED_CELLS = 4**10
_LEAST_PADDED_FRAMES = 4**4
# With fewer frames per part, the coefficients drift at the missing times. A family needs more.
_FEWEST_FRAMES = 256
_MORE_FRAMES_PER_PARAMETER = 4
# The Z-curve resolves 1024 places along an axis, and its key must fit in an int64.
_CURVE_BITS = 10
_KEY_BITS = 62
# On a CPU, JAX uses an array without copying it if its address is a multiple of this.
_ALIGNMENT_BYTES = 64

# A part is kept until one cell has been drawn per this many cells read, so that reading is a
# small fraction of the work.
_READS_PER_DRAW = 20
_FEWEST_STEPS_PER_TURN = 100

# Each new mollifier radius rewrites the data on the device, so it shrinks in only this many steps.
_RADIUS_STEPS = 16


class Capacity(NamedTuple):
    """The sizes of a pool, which are the same on all hosts.

    Attributes:
        cells: The cells that a pool has room for.
        frames: The frames that it has room for.
        parts: How many pools it takes to see every frame.
        host_cells: The number of cells in all frames of the host that has the most.
    """

    cells: int
    frames: int
    parts: int
    host_cells: int


def padded_frames(count: int) -> int:
    """The length of a table with a row for each of `count` frames."""
    return _padded(count, _LEAST_PADDED_FRAMES)


def _padded(count: int, least: int) -> int:
    return least if least >= count else _padded(count, 4 * least)


class PoolSource(Protocol):
    """What a fit draws its batches from.

    Attributes:
        counts: The number of cells in each frame.
        dimension: The number of coordinates of a cell.
        hosts: The number of processes that share the frames.
        capacity: The sizes of its pools.
    """

    counts: Int[np.ndarray, " T"]
    dimension: int
    hosts: int
    capacity: Capacity

    def read(self, turn: int, radius: float, abandoned: threading.Event) -> Pool:
        """This host's pool, in NumPy arrays. It is a pure function of `turn` and `radius`."""


class TableSource:
    """A `PoolSource` of one frame of scaled points and values, for this process alone."""

    def __init__(self, points: Float[np.ndarray, "N d"], values: Float[np.ndarray, "N C"]) -> None:
        count, self.dimension = points.shape
        self.counts = np.array([count])
        self.hosts = 1
        self.capacity = Capacity(cells=count, frames=1, parts=1, host_cells=count)
        self._cells = np.column_stack([points, values, np.ones(count)]).astype(np.float32)

    def read(self, turn: int, radius: float, abandoned: threading.Event) -> Pool:
        """All the rows, in the order given. Importance sampling groups neighbouring rows."""
        zero, one = np.zeros(1, np.int32), np.ones((), np.int32)
        counts = self.counts.astype(np.int32)
        return Pool(self._cells, zero, counts, zero, np.zeros((1, 0), np.float32), one, 0 * one)


class PoolReader:
    """A `PoolSource` that reads `Snapshots`. In a cluster each host reads its own frames."""

    def __init__(
        self, data: Snapshots, units: Units, counts: Int[np.ndarray, " T"], config: Config
    ) -> None:
        self._data = data
        self._units = units
        self.counts = counts
        self.dimension = data.dimension
        self.hosts = jax.process_count()
        self._config = config
        self._columns = data.dimension + len(data.fields) + 1
        self._inputs = units.frame_inputs(data).astype(np.float32)
        self._last_points = np.empty((0, data.dimension))
        self._last_order = np.empty(0, int)
        self.capacity = self._capacity()

    def read(self, turn: int, radius: float, abandoned: threading.Event) -> Pool:
        """This host's pool, in NumPy arrays. It raises `CancelledError` once `abandoned` is set."""
        frames = self._frames(turn)
        counts = self._thinned(self.counts[frames])
        starts = np.cumsum(counts) - counts
        cells = _aligned_zeros(self.capacity.cells, self._columns)
        rng = np.random.default_rng([self._config.seed, turn])
        for frame, start, count in zip(frames, starts, counts, strict=True):
            if abandoned.is_set():
                raise CancelledError
            cells[start : start + count] = self._cells(frame, count, radius, rng)

        def padded(by_frame: np.ndarray) -> np.ndarray:
            missing = padded_frames(self.capacity.frames) - len(frames)
            return np.pad(by_frame, (0, missing)).astype(np.int32)

        return Pool(
            cells=cells,
            starts=padded(starts),
            counts=padded(counts),
            frames=padded(frames),
            inputs=self._inputs[padded(frames)],
            used=np.array(len(frames), np.int32),
            last=np.array(len(self._data) - 1, np.int32),
        )

    def _capacity(self) -> Capacity:
        hosts = self.hosts
        host_cells = max(int(self.counts[host::hosts].sum()) for host in range(hosts))
        affordable = self._config.pool_megabytes * 1e6 / (_FLOAT_BYTES * self._columns)
        if host_cells > affordable:
            affordable /= 2  # The next pool is read while this one is in use.
        room = int(np.clip(affordable, _FEWEST_CELLS, _MOST_CELLS))

        fewest = _FEWEST_FRAMES * _MORE_FRAMES_PER_PARAMETER ** len(self._data.parameter_names)
        most_parts = max(len(self._data) // hosts // fewest, 1)
        parts = min(math.ceil(host_cells / room), most_parts)
        frames = math.ceil(math.ceil(len(self._data) / hosts) / parts)
        # Every frame keeps a cell, however small the pool.
        cells = min(_padded(host_cells, _LEAST_PADDED_CELLS), max(room, frames))
        return Capacity(cells, frames, parts, host_cells)

    def _frames(self, turn: int) -> Int[np.ndarray, " F"]:
        """One frame from each group of consecutive frames. A cycle of parts uses each once."""
        own = np.array(own_frames(len(self._data)))
        rounds, part = divmod(turn, self.capacity.parts)
        # The last entry makes this random stream differ from the one that thins the cells.
        rng = np.random.default_rng([self._config.seed, rounds, 1])
        groups = np.arange(self.capacity.frames * self.capacity.parts)
        chosen = rng.permuted(groups.reshape(self.capacity.frames, -1), axis=1)[:, part]
        return own[chosen[chosen < len(own)]]

    def _thinned(self, counts: Int[np.ndarray, " F"]) -> Int[np.ndarray, " F"]:
        """How many cells each frame keeps: all if they fit, else one plus a proportional share."""
        if counts.sum() <= self.capacity.cells:
            return counts
        return 1 + counts * (self.capacity.cells - len(counts)) // counts.sum()

    def _cells(
        self, index: int, count: int, radius: float, rng: np.random.Generator
    ) -> Float[np.ndarray, "kept columns"]:
        """Scaled coordinates, values and weights of `count` cells of a frame, in Z-curve order."""
        points, values, volumes = self._data.frame(index)
        order = self._order(points)
        places = _stratified(count, len(order), rng)
        kept = order[places]
        x = self._units.points.to_scaled(points.take(kept, axis=0), float)
        if radius:
            # The mollifier averages over every cell, kept or not. The scaled domain has length 2.
            line = self._units.points.to_scaled(points[order], float)[:, 0]
            y = mollify(line, self._units.values.to_scaled(values[order], float), 2 * radius)
            y = y[places]
        else:
            y = self._units.values.to_scaled(values.take(kept, axis=0), float)
        weights = (volumes[kept] / volumes.max()) ** self._config.volume_power
        return np.column_stack([x, y, weights / weights.mean()])

    def _order(self, points: Float[np.ndarray, "N d"]) -> Int[np.ndarray, " N"]:
        """`curve_order`, cached for consecutive frames on the same mesh."""
        if points is not self._last_points and not np.array_equal(points, self._last_points):
            self._last_points = points
            self._last_order = curve_order(self._units.points.to_scaled(points, float))
        return self._last_order


def curve_order(x: Float[np.ndarray, "N d"]) -> Int[np.ndarray, " N"]:
    """The order of scaled points along a Z-curve, which keeps neighbours together."""
    dimension = x.shape[1]
    if dimension == 1:
        return np.argsort(x[:, 0], kind="stable")
    bits = max(min(_CURVE_BITS, _KEY_BITS // dimension), 1)
    boxes = ((x + 1) * 2 ** (bits - 1)).astype(int).clip(0, 2**bits - 1)
    # The key interleaves the bits of a point's box numbers, so each has its bits spaced out first.
    numbers = np.arange(2**bits)
    spaced = np.sum([((numbers >> bit) & 1) << (bit * dimension) for bit in range(bits)], axis=0)
    keys = (spaced[boxes] << np.arange(dimension)).sum(axis=1)
    return np.argsort(keys, kind="stable")


def _stratified(count: int, total: int, rng: np.random.Generator) -> np.ndarray | slice:
    """A stratified sample: a random index from each of `count` equal parts of `range(total)`."""
    # Draw even if all cells are kept, so that one frame's size does not change the later draws.
    offsets = rng.random(count)
    if count == total:
        return slice(None)
    places = ((np.arange(count) + offsets) * (total / count)).astype(int)
    return np.minimum(places, total - 1)


def _aligned_zeros(rows: int, columns: int) -> Float[np.ndarray, "rows columns"]:
    size = rows * columns
    buffer = np.zeros(size + _ALIGNMENT_BYTES // _FLOAT_BYTES, np.float32)
    skip = -buffer.ctypes.data % _ALIGNMENT_BYTES // _FLOAT_BYTES
    return buffer[skip : skip + size].reshape(rows, columns)


class _PendingPool(NamedTuple):
    """A pool that is being read or is ready. Its `turn` counts the parts of the data."""

    turn: int
    radius: float
    pool: Future[Pool]
    abandoned: threading.Event


class Feed:
    """The pool for each step. While one part trains, a thread reads the next.

    If the next part is not ready, a fit with `steps` waits, so that it is reproducible. A fit with
    only `seconds` continues with the current part.
    """

    def __init__(self, source: PoolSource, config: Config, mesh: Mesh) -> None:
        self._source = source
        self._mesh = mesh
        capacity = source.capacity
        draws_per_step = math.prod(batch_shape(config)) / source.hosts
        steps = math.ceil(capacity.host_cells / capacity.parts / draws_per_step / _READS_PER_DRAW)
        self._steps_per_turn = max(steps, _FEWEST_STEPS_PER_TURN)
        self._streams = capacity.host_cells > capacity.cells
        self._waits = config.steps is not None or not self._streams
        self._worker = ThreadPoolExecutor(1)
        self._current: _PendingPool | None = None
        self._next: _PendingPool | None = None

    def pool(self, step: int, radius: float) -> Pool:
        """The pool for this step, with a first axis over hosts."""
        turn = step // self._steps_per_turn if self._streams else 0
        if self._current is None or (self._waits and self._current[:2] != (turn, radius)):
            # Release the old pool first, so that no more than two are ever in memory.
            self._current = None
            if self._next and self._next[:2] != (turn, radius):
                self._next.abandoned.set()
                self._next = None
            self._current, self._next = self._next or self._start(turn, radius), None
        stale = self._current.turn < turn or self._current.radius != radius
        if stale and self._next and self._next.pool.done():
            self._current, self._next = self._next, None

        if self._streams and self._next is None:
            self._next = self._start(max(turn, self._current.turn + 1), radius)
        return self._current.pool.result()

    def close(self) -> None:
        """Stop the reading thread."""
        if self._next:
            self._next.abandoned.set()
        self._worker.shutdown()

    def _start(self, turn: int, radius: float) -> _PendingPool:
        abandoned = threading.Event()

        def read() -> Pool:
            return by_host(self._source.read(turn, radius, abandoned), self._mesh)

        return _PendingPool(turn, radius, self._worker.submit(read), abandoned)


def radius_at(start: float, progress: float) -> float:
    """The mollifier's radius w₀ (1 - 2 progress)₊ of (4.12), rounded up to a discrete step."""
    return start * math.ceil(_RADIUS_STEPS * max(1 - 2 * progress, 0.0)) / _RADIUS_STEPS


def mollify(
    x: Float[np.ndarray, " N"], values: Float[np.ndarray, "N C"], radius: float
) -> Float[np.ndarray, "N C"]:
    """The mean of `values` over [x - radius, x + radius], for sorted cell centres `x`.

    The cells may be uneven. The interval is cut off at the ends of the domain.
    """
    if radius == 0 or x[0] == x[-1]:
        return values
    edges = cell_edges(x)
    integral = np.cumsum(np.pad(values * np.diff(edges)[:, None], ((1, 0), (0, 0))), axis=0)
    left = np.maximum(x - radius, edges[0])
    right = np.minimum(x + radius, edges[-1])
    sums = [np.interp(right, edges, field) - np.interp(left, edges, field) for field in integral.T]
    return np.stack(sums, axis=1) / (right - left)[:, None]
