"""Keeps the device's pool supplied: all the data if it fits, and otherwise a part at a time."""

import math
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Int

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.units import Units
from lrnr_jax.runtime.devices import by_host
from lrnr_jax.training.config import Config
from lrnr_jax.training.pools import PoolReader
from lrnr_jax.training.sampling import Pool, batch_shape

# A part stays until one cell has been drawn for this many that were read. Reading is then a
# small share of the work.
_READS_A_DRAW = 20
_FEWEST_STEPS_A_TURN = 100


class _Request(NamedTuple):
    """What a pool is a function of: the turn, which counts parts, and the mollifier's radius."""

    turn: int
    radius: float


class _Delivery(NamedTuple):
    """A pool that is being read or has been, and the switch that abandons it."""

    request: _Request
    pool: Future[Pool]
    abandoned: threading.Event


class Feed:
    """The pool for each step. While one part trains, a thread reads the next.

    If that is late, a fit with `steps` waits, so that it repeats exactly. One with only `seconds`
    goes on with the part that it has.
    """

    def __init__(
        self,
        data: Snapshots,
        units: Units,
        counts: Int[np.ndarray, " T"],
        config: Config,
        mesh: Mesh,
    ) -> None:
        self._reader = PoolReader(data, units, counts, config)
        self._mesh = mesh
        capacity = self._reader.capacity
        draws_a_step = math.prod(batch_shape(config)) / jax.process_count()
        steps = math.ceil(capacity.host_cells / capacity.parts / draws_a_step / _READS_A_DRAW)
        self._steps_a_turn = max(steps, _FEWEST_STEPS_A_TURN)
        self._streams = capacity.streams
        self._waits = config.steps is not None or not capacity.streams
        self._worker = ThreadPoolExecutor(1)
        self._current: _Delivery | None = None
        self._next: _Delivery | None = None

    def pool(self, step: int, radius: float) -> Pool:
        """The pool for this step, with a first axis over hosts."""
        wanted = _Request(step // self._steps_a_turn if self._streams else 0, radius)
        if self._current is None or (self._waits and self._current.request != wanted):
            # The old pool goes first, so that no more than two are ever in memory.
            self._current = None
            self._current = self._take(wanted)
        elif self._next and self._next.pool.done() and _is_stale(self._current.request, wanted):
            self._current = self._take(self._next.request)

        if self._streams and self._next is None:
            turn = max(wanted.turn, self._current.request.turn + 1)
            self._next = self._start(_Request(turn, radius))
        return self._current.pool.result()

    def close(self) -> None:
        """Stop the reading thread."""
        self._abandon_next()
        self._worker.shutdown()

    def _take(self, request: _Request) -> _Delivery:
        """The delivery under way if it is that of `request`, and otherwise a new one."""
        if self._next and self._next.request != request:
            self._abandon_next()
        delivery = self._next or self._start(request)
        self._next = None
        return delivery

    def _start(self, request: _Request) -> _Delivery:
        abandoned = threading.Event()

        def read() -> Pool:
            return by_host(self._reader.read(request.turn, request.radius, abandoned), self._mesh)

        return _Delivery(request, self._worker.submit(read), abandoned)

    def _abandon_next(self) -> None:
        if self._next:
            self._next.abandoned.set()
        self._next = None


def _is_stale(held: _Request, wanted: _Request) -> bool:
    return held.turn < wanted.turn or held.radius != wanted.radius
