"""The training loop on the host: budgets, history, divergence and checkpoints."""

import math
import time
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network.units import Units
from lrnr_jax.runtime.checkpoint import Checkpoints, Interrupted, deferred_signals
from lrnr_jax.runtime.devices import (
    alike_on_hosts,
    make_mesh,
    replicate,
    sum_over_hosts,
    to_host,
    watching_hosts,
)
from lrnr_jax.runtime.progress import Progress
from lrnr_jax.runtime.threads import lone_device
from lrnr_jax.training.chunk import MEASURES, Carry, Plan, Span, run_chunk
from lrnr_jax.training.config import Config
from lrnr_jax.training.feed import Feed
from lrnr_jax.training.losses import loss
from lrnr_jax.training.mollifier import radius_at
from lrnr_jax.training.step import Objective, train_state

COLUMNS = ("step", "seconds", "radius", *MEASURES)

# A network that predicts the mean has a misfit of 1.
_DIVERGED_MISFIT = 1e3


@dataclass(frozen=True)
class Outcome:
    """The last good network, a row of `COLUMNS` for each chunk, and how the loop ended."""

    network: Any
    history: np.ndarray
    diverged: bool
    compile_seconds: float


def prepare(
    network: Any, data: Snapshots, counts: np.ndarray, config: Config, objective: Objective = loss
) -> tuple[Plan, Carry]:
    """What `run_chunk` takes, on the host, for data with `counts` cells in its frames."""
    plan = Plan(
        config,
        objective,
        make_mesh(config, lone_device(network, config)),
        data.dimension,
        epoch=math.ceil(len(data) / (config.batch_times or 1)),
        length=20 if jax.default_backend() == "cpu" else 100,
    )
    bins = int(np.clip(min(np.median(counts) / 4, 2**21 / len(data)), 1, 512))
    scores = np.full((len(data), bins), 0.1, np.float32)
    state = jax.jit(train_state, static_argnums=1)(network, plan.config)
    state = state._replace(peak_rate=np.float32(config.learning_rate))
    return plan, Carry._make([state, scores, np.array([0, config.seed], np.uint32)])


@watching_hosts()
def train(
    network: Any,
    data: Snapshots,
    units: Units,
    counts: np.ndarray,
    config: Config,
    *,
    objective: Objective = loss,
    checkpoints: Checkpoints | None = None,
    resume: bool = False,
    progress: bool | None = False,
) -> Outcome:
    """Train `network` under a resolved `config`, until its steps or seconds are spent."""
    began = time.perf_counter()
    plan, carry = prepare(network, data, counts, config, objective)
    rows: list[list[float]] = []
    if checkpoints and (saved := checkpoints.restore(carry, resume)):
        carry, rows = saved[0], saved[1].tolist()
    if not alike_on_hosts((config, len(rows))):
        raise ValueError(
            "the hosts differ in their settings or their checkpoint; give each the same ones, "
            "with the checkpoint in a folder that they all share"
        )
    carry = replicate(carry, plan.mesh)
    budget = _Budget(config, plan.length, rows)

    def span(steps: int) -> Span:
        numbers = np.int32(steps), np.float32(budget.done), np.float32(budget.pace)
        return replicate(Span._make(numbers), plan.mesh)

    def radius() -> float:
        return radius_at(config.mollifier or 0.0, budget.done)

    def history() -> np.ndarray:
        return np.array(rows).reshape(-1, len(COLUMNS))

    with (
        closing(Feed(data, units, counts, config, plan.mesh)) as feed,
        deferred_signals(checkpoints is not None) as signals,
    ):
        pool = feed.pool(budget.step, radius())
        run = run_chunk.lower(plan, carry, pool, span(1)).compile()
        del pool
        clock = saved_at = time.perf_counter()
        compile_seconds, diverged, stop = clock - began, False, 0
        # After each of SOAP's small QRs, the other threads of BLAS would spin and hold a core.
        with threadpool_limits(1, "blas"), closing(Progress(progress, budget.done)) as bar:
            while budget.done < 1 and not stop:
                steps, now = budget.next_steps(), radius()
                new, means = run(carry, feed.pool(budget.step, now), span(steps))
                measures = to_host(means)
                if diverged := not (np.isfinite(measures).all() and measures[1] < _DIVERGED_MISFIT):
                    break
                carry, before, clock = new, clock, time.perf_counter()
                # Hosts must act alike, so they share one clock and hear of each other's signals.
                news = [clock - before, clock - saved_at, max(signals, default=0)]
                spent, unsaved, stop = _shared(news)
                budget.spend(steps, spent)
                rows.append([budget.step, budget.seconds, now, *measures])
                bar.show(budget.done, budget.step, measures[0])
                if checkpoints and unsaved >= checkpoints.every:
                    checkpoints.save(to_host(carry), history())
                    saved_at = time.perf_counter()
        if checkpoints and rows:
            checkpoints.save(to_host(carry), history())
        # No host leaves before the checkpoint is written.
        *_, stop = _shared([0, 0, max([stop, *signals])])
        if stop:
            raise Interrupted(stop, budget.step)
    network = jax.tree.map(jax.numpy.asarray, to_host(carry.state.network))
    return Outcome(network, history(), diverged, compile_seconds)


def _shared(news: list[float]) -> tuple[float, float, int]:
    """The slowest host's two clocks, and a signal that any host received, or 0."""
    table = np.zeros((jax.process_count(), len(news)))
    table[jax.process_index()] = news
    spent, unsaved, number = sum_over_hosts(table).max(axis=0)
    return spent, unsaved, int(number)


class _Budget:
    """Steps and seconds spent. With `steps` alone, nothing that it decides depends on the clock."""

    def __init__(self, config: Config, length: int, rows: list[list[float]]) -> None:
        self._steps, self._seconds = config.steps or math.inf, config.seconds or math.inf
        self._length = length
        self.step, self.seconds = (int(rows[-1][0]), rows[-1][1]) if rows else (0, 0.0)

    @property
    def done(self) -> float:
        """The share of the fit that is over."""
        return max(self.step / self._steps, self.seconds / self._seconds)

    @property
    def pace(self) -> float:
        """The share that one more step is expected to take."""
        return max(1 / self._steps, self.seconds / max(self.step, 1) / self._seconds)

    def next_steps(self) -> int:
        """Steps for the next chunk. Under a time limit, a first one alone measures the pace."""
        steps = min(self._length, self._steps - self.step)
        if self._seconds < math.inf:
            steps = min(steps, min(1 - self.done, 0.05) / self.pace) if self.step else 1
        return math.ceil(steps)

    def spend(self, steps: int, seconds: float) -> None:
        """Count a finished chunk."""
        self.step += steps
        self.seconds += seconds
