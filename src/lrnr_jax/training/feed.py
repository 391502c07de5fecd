"""Keeps the device's pool supplied: all the data if it fits, and otherwise a part at a time."""

import math
import threading
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network.units import Units
from lrnr_jax.runtime.devices import by_host, own_frames
from lrnr_jax.training.config import Config
from lrnr_jax.training.mollifier import mollify
from lrnr_jax.training.sampling import Pool

_LEAST_FRAMES = 256  # in a part of a lone run; four times as many for each parameter of a family
_READS_A_DRAW = 20  # a part stays until one cell has been drawn for this many that were read


class _Job(NamedTuple):
    """The pool being read for a turn and a radius, and the switch that abandons it."""

    key: tuple[int, float]
    pool: Future[Pool]
    stop: threading.Event


class Feed:
    """Pools of one fixed shape, each a pure function of its turn and the mollifier's radius.

    Data that exceeds the pool is dealt into parts, each with frames from all over the time range.
    If too few whole frames would fit, a part holds evenly thinned ones instead. While one part
    trains, a thread reads the next. If that is late, a fit with `steps` waits, so that it repeats
    exactly; one with only `seconds` goes on with the part that it has.
    """

    def __init__(
        self, data: Snapshots, units: Units, counts: np.ndarray, config: Config, mesh: Mesh
    ) -> None:
        self._data, self._units, self._config, self._mesh = data, units, config, mesh
        self._inputs = np.hstack(
            [units.time.to_scaled(data.times[:, None]), units.parameters.to_scaled(data.parameters)]
        )
        self._columns = data.dimension + len(data.fields) + 1
        hosts = jax.process_count()
        room = int(min(max(config.pool_megabytes * 1e6 / (4 * self._columns), 1024), 2**31 - 1))
        most = max(int(counts[h::hosts].sum()) for h in range(hosts))
        least = _LEAST_FRAMES * 4 ** len(data.parameter_names)
        self._own = np.array(own_frames(len(data)))
        self._parts = max(min(math.ceil(most / room), len(data) // hosts // least), 1)
        self._slots = math.ceil(math.ceil(len(data) / hosts) / self._parts)
        self._streams, self._room = most > room, min(most, max(room, self._slots))
        self._counts = counts
        batch = (config.batch_times or 1) * (config.batch_points or 1) / hosts
        self._stay = max(100, math.ceil(most / self._parts / batch / _READS_A_DRAW))
        self._waits = config.steps is not None or not self._streams
        self._worker = ThreadPoolExecutor(1)
        self._now: _Job | None = None
        self._next: _Job | None = None
        self._order: tuple[np.ndarray, np.ndarray] | None = None

    def pool(self, step: int, radius: float) -> Pool:
        """The pool for this step, with a first axis over hosts."""
        key = step // self._stay if self._streams else 0, radius
        if self._now is None or (self._waits and self._now.key != key):
            if self._next and self._next.key != key:
                self._abandon()
            self._now = None
            self._now, self._next = self._next or self._start(key), None
        elif (
            self._next
            and self._next.pool.done()
            and (self._now.key[0] < key[0] or self._now.key[1] != radius)
        ):
            self._now, self._next = self._next, None
        if self._streams and self._next is None:
            self._next = self._start((max(key[0], self._now.key[0] + 1), radius))
        return self._now.pool.result()

    def close(self) -> None:
        """Stop the reading thread."""
        self._abandon()
        self._worker.shutdown()

    def _start(self, key: tuple[int, float]) -> _Job:
        stop = threading.Event()
        return _Job(key, self._worker.submit(self._build, *key, stop), stop)

    def _abandon(self) -> None:
        if self._next:
            self._next.stop.set()
        self._next = None

    def _build(self, turn: int, radius: float, stop: threading.Event) -> Pool:
        frames = self._frames(turn)
        kept = self._counts[frames]
        if kept.sum() > self._room:
            kept = 1 + kept * (self._room - len(kept)) // kept.sum()
        starts = np.cumsum(kept) - kept
        cells = _aligned((self._room, self._columns))
        rng = np.random.default_rng([self._config.seed, turn])
        for frame, start, count in zip(frames, starts, kept, strict=True):
            if stop.is_set():
                raise CancelledError
            cells[start : start + count] = self._cells(frame, count, radius, rng)
        spare = (0, self._slots - len(frames))
        index = [np.pad(a, spare).astype(np.int32) for a in (starts, kept, frames)]
        inputs = self._inputs[index[-1]]
        return by_host(Pool._make([cells, *index, inputs, np.int32(len(frames))]), self._mesh)

    def _frames(self, turn: int) -> Int[np.ndarray, " F"]:
        """One frame of each group of neighbours; a round of parts takes every frame once."""
        rng = np.random.default_rng([self._config.seed, turn // self._parts, 1])
        groups = np.arange(self._slots * self._parts).reshape(self._slots, self._parts)
        chosen = rng.permuted(groups, axis=1)[:, turn % self._parts]
        return self._own[chosen[chosen < len(self._own)]]

    def _cells(
        self, index: int, count: int, radius: float, rng: np.random.Generator
    ) -> Float[np.ndarray, "count columns"]:
        points, values, volumes = self._data.frame(index)
        known = self._order
        if known is None or not (known[0] is points or np.array_equal(known[0], points)):
            known = self._order = points, curve_order(self._units.points.to_scaled(points, float))
        order = known[1]
        thinned = ((np.arange(count) + rng.random(count)) * (len(order) / count)).astype(int)
        pick = np.minimum(thinned, len(order) - 1) if count < len(order) else slice(None)
        taken = order if radius else order[pick]
        x = self._units.points.to_scaled(points.take(taken, axis=0), float)
        y = self._units.values.to_scaled(values.take(taken, axis=0), float)
        if radius:
            x, y = x[pick], mollify(x[:, 0], y, 2 * radius)[pick]
        weights = (volumes[order[pick]] / volumes.max()) ** self._config.volume_power
        return np.column_stack([x, y, weights / weights.mean()])


def curve_order(x: Float[np.ndarray, "N d"]) -> Int[np.ndarray, " N"]:
    """The order of scaled points along a Z-curve, which keeps neighbours together."""
    d = x.shape[1]
    if d == 1:
        return np.argsort(x[:, 0], kind="stable")
    bits = max(min(10, 62 // d), 1)
    levels = np.arange(2**bits)
    spread = sum(((levels >> b) & 1) << (b * d) for b in range(bits))
    index = ((x + 1) * 2 ** (bits - 1)).astype(int).clip(0, 2**bits - 1)
    return np.argsort((np.asarray(spread)[index] << np.arange(d)).sum(axis=1), kind="stable")


def _aligned(shape: tuple[int, int]) -> np.ndarray:
    """Float32 zeros on a 64-byte boundary, which JAX on a CPU takes over without a copy."""
    size = math.prod(shape)
    buffer = np.zeros(size + 16, np.float32)
    skip = -buffer.ctypes.data % 64 // 4
    return buffer[skip : skip + size].reshape(shape)
