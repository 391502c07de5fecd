"""What a pool holds: which frames, which of their cells, and in what order.

Data that exceeds the pool is dealt into parts, each with frames from all over the time range. If
too few whole frames would fit, a part holds evenly thinned ones instead.
"""

import math
import threading
from concurrent.futures import CancelledError
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.units import Units
from lrnr_jax.runtime.devices import own_frames
from lrnr_jax.training.config import Config
from lrnr_jax.training.mollifier import mollify
from lrnr_jax.training.sampling import Pool

_FLOAT_BYTES = 4
# A pool holds at least a batch's worth of cells, and no more than int32 can number.
_FEWEST_CELLS = 1024
_MOST_CELLS = 2**31 - 1
# With fewer frames in a part, the coefficients drift at the times that it lacks.
_FEWEST_FRAMES = 256
_MORE_FRAMES_A_PARAMETER = 4
# The Z-curve resolves 1024 places along an axis, and its key must fit in an int64.
_CURVE_BITS = 10
_KEY_BITS = 62
# JAX on a CPU takes over an array without a copy if it starts on such a boundary.
_ALIGNMENT_BYTES = 64


class Capacity(NamedTuple):
    """The sizes that the pools of all hosts share.

    Attributes:
        cells: The cells that a pool has room for.
        frames: The frames that it has room for.
        parts: The pools that it takes to see every frame.
        host_cells: The cells in all frames of the host that has most.
    """

    cells: int
    frames: int
    parts: int
    host_cells: int

    @property
    def streams(self) -> bool:
        """Whether the data exceeds one pool."""
        return self.host_cells > self.cells


class PoolReader:
    """Reads pools of one fixed shape, each a pure function of its turn and mollifier radius."""

    def __init__(
        self, data: Snapshots, units: Units, counts: Int[np.ndarray, " T"], config: Config
    ) -> None:
        self._data = data
        self._units = units
        self._counts = counts
        self._config = config
        self._columns = data.dimension + len(data.fields) + 1
        self._inputs = np.hstack(
            [units.time.to_scaled(data.times[:, None]), units.parameters.to_scaled(data.parameters)]
        )
        self._last_points = np.empty((0, data.dimension))
        self._last_order = np.empty(0, int)
        self.capacity = self._capacity()

    def read(self, turn: int, radius: float, abandoned: threading.Event) -> Pool:
        """This host's pool, in NumPy arrays. It raises `CancelledError` once `abandoned` is set."""
        frames = self._frames(turn)
        counts = self._thinned(self._counts[frames])
        starts = np.cumsum(counts) - counts
        cells = _aligned_zeros(self.capacity.cells, self._columns)
        rng = np.random.default_rng([self._config.seed, turn])
        for frame, start, count in zip(frames, starts, counts, strict=True):
            if abandoned.is_set():
                raise CancelledError
            cells[start : start + count] = self._cells(frame, count, radius, rng)

        def padded(by_frame: np.ndarray) -> np.ndarray:
            return np.pad(by_frame, (0, self.capacity.frames - len(frames))).astype(np.int32)

        return Pool(
            cells=cells,
            starts=padded(starts),
            counts=padded(counts),
            frames=padded(frames),
            inputs=self._inputs[padded(frames)],
            used=np.array(len(frames), np.int32),
        )

    def _capacity(self) -> Capacity:
        hosts = jax.process_count()
        affordable = self._config.pool_megabytes * 1e6 / (_FLOAT_BYTES * self._columns)
        room = int(np.clip(affordable, _FEWEST_CELLS, _MOST_CELLS))
        host_cells = max(int(self._counts[host::hosts].sum()) for host in range(hosts))

        fewest = _FEWEST_FRAMES * _MORE_FRAMES_A_PARAMETER ** len(self._data.parameter_names)
        most_parts = max(len(self._data) // hosts // fewest, 1)
        parts = min(math.ceil(host_cells / room), most_parts)
        frames = math.ceil(math.ceil(len(self._data) / hosts) / parts)
        # Every frame keeps a cell, however small the pool.
        return Capacity(min(host_cells, max(room, frames)), frames, parts, host_cells)

    def _frames(self, turn: int) -> Int[np.ndarray, " F"]:
        """One frame of each group of neighbours. A round of parts takes every frame once."""
        own = np.array(own_frames(len(self._data)))
        rounds, part = divmod(turn, self.capacity.parts)
        # The last entry keeps this stream apart from the one that thins the cells.
        rng = np.random.default_rng([self._config.seed, rounds, 1])
        groups = np.arange(self.capacity.frames * self.capacity.parts)
        chosen = rng.permuted(groups.reshape(self.capacity.frames, -1), axis=1)[:, part]
        return own[chosen[chosen < len(own)]]

    def _thinned(self, counts: Int[np.ndarray, " F"]) -> Int[np.ndarray, " F"]:
        """How many cells each frame keeps: all if they fit, else one and its share of the rest."""
        if counts.sum() <= self.capacity.cells:
            return counts
        return 1 + counts * (self.capacity.cells - len(counts)) // counts.sum()

    def _cells(
        self, index: int, count: int, radius: float, rng: np.random.Generator
    ) -> Float[np.ndarray, "kept columns"]:
        """Scaled coordinates, values and weights of `count` cells of a frame, along the curve."""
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
        """`curve_order`, which frames on the same mesh share."""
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
    """One random place in each of `count` equal stretches of `total` places."""
    # This is drawn even where all are kept, so that one frame's size leaves the others' draws.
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
