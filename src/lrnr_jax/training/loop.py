"""The training loop on the host: budgets, history, divergence and checkpoints."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int
from threadpoolctl import threadpool_limits

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.units import Units
from lrnr_jax.runtime.devices import (
    check_alike_on_hosts,
    largest_on_hosts,
    lone_device,
    make_mesh,
    replicate,
    to_host,
    watching_hosts,
)
from lrnr_jax.runtime.overrides import Interrupted, deferred_signals
from lrnr_jax.runtime.progress import Progress
from lrnr_jax.training.checkpoint import Checkpoints, Saved
from lrnr_jax.training.chunk import MEASURES, Carry, Plan, Span, run_chunk
from lrnr_jax.training.config import Config
from lrnr_jax.training.feed import Feed, radius_at
from lrnr_jax.training.losses import loss, seeded_key
from lrnr_jax.training.sampling import batch_shape, first_scores
from lrnr_jax.training.step import Net, Objective, Trainable, train_state
from lrnr_jax.training.stopping import Budget, Row, Stage, decide, first_stage

COLUMNS = Row._fields

# A network that predicts the mean has a misfit of 1.
_DIVERGED_MISFIT = 1e3
# A chunk takes about a tenth of a second: long beside its dispatch, and short beside a Ctrl-C.
_CPU_CHUNK_STEPS = 20
_ACCELERATOR_CHUNK_STEPS = 100


@dataclass(frozen=True)
class Outcome(Generic[Net]):
    """The last good network, a row of `COLUMNS` for each chunk, and how the loop ended."""

    network: Net
    history: Float[np.ndarray, "chunks columns"]
    stopped_by: str
    compile_seconds: float


class _News(NamedTuple):
    """What hosts tell each other after a chunk, so that they all act alike.

    Attributes:
        chunk_seconds: The time that the chunk took.
        unsaved_seconds: The time since the last checkpoint.
        signal: The number of a signal that was received, or 0.
    """

    chunk_seconds: float = 0.0
    unsaved_seconds: float = 0.0
    signal: float = 0

    def shared(self) -> "_News":
        """The slowest host's clocks, and any host's signal."""
        return _News(*largest_on_hosts(*self))


def prepare(
    network: Trainable,
    data: Snapshots,
    counts: Int[np.ndarray, " T"],
    config: Config,
    objective: Objective = loss,
) -> tuple[Plan, Carry]:
    """What `run_chunk` takes, on the host, for data with `counts` cells in its frames."""
    frames, points = batch_shape(config)
    weights = sum(leaf.size for leaf in jax.tree.leaves(network.params))
    devices = config.devices or 1
    plan = Plan(
        config,
        objective,
        make_mesh(devices, lone_device(weights, frames * points, devices)),
        data.dimension,
        epoch=math.ceil(len(data) / frames),
        length=_CPU_CHUNK_STEPS if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_STEPS,
    )
    state = jax.jit(train_state, static_argnums=1)(network, plan.config)
    state = state._replace(peak_rate=np.float32(config.learning_rate))
    key = jax.random.key_data(seeded_key(config.seed))
    return plan, Carry(state, jnp.asarray(first_scores(counts)), key)


@watching_hosts()
def train(
    network: Net,
    data: Snapshots,
    units: Units,
    counts: Int[np.ndarray, " T"],
    config: Config,
    *,
    objective: Objective = loss,
    error: Callable[[Net], float] | None = None,
    checkpoints: Checkpoints | None = None,
    saved: Saved | None = None,
    progress: bool | None = False,
) -> Outcome[Net]:
    """Train `network` under a resolved `config`, or go on from `saved`, until it is done.

    `error` measures a network as `config.tol` means it, and is needed only if that is set.
    """
    if config.tol is not None and error is None:
        raise ValueError("config.tol is set, so pass error=, which measures a network")
    began = time.perf_counter()
    plan, carry = prepare(network, data, counts, config, objective)
    rows: list[Row] = []
    budget = Budget(config, stage=first_stage(config))
    if saved:
        carry = saved.state(carry)
        rows = [Row(*row) for row in saved.history.tolist()]
        stage = Stage(**saved.stage) if saved.stage else None
        budget = Budget(config, int(rows[-1].step), rows[-1].seconds, stage)
    check_alike_on_hosts((config, len(rows)), "their settings, or the checkpoint that they see")

    with (
        closing(Feed(data, units, counts, config, plan.mesh)) as feed,
        deferred_signals(checkpoints is not None) as signals,
    ):
        trainer = _Trainer[Net](plan, carry, rows, budget, feed, config)
        compile_seconds = time.perf_counter() - began
        # After each of SOAP's small QRs, the other threads of BLAS would spin and hold a core.
        with threadpool_limits(1, "blas"), closing(Progress(progress, budget.spent)) as bar:
            stopped_by = trainer.run(bar, signals, checkpoints, error)
        if checkpoints and trainer.rows:
            trainer.save(checkpoints)
        # This exchange also keeps every host here until the checkpoint is written.
        if number := _News(signal=max(signals, default=0)).shared().signal:
            raise Interrupted(int(number), budget.step)

    return Outcome(trainer.network, trainer.history, stopped_by, compile_seconds)


class _Trainer(Generic[Net]):
    """A fit under way: its last good state, its history, and what is left of its budget."""

    def __init__(
        self, plan: Plan, carry: Carry, rows: list[Row], budget: Budget, feed: Feed, config: Config
    ) -> None:
        self.carry = replicate(carry, plan.mesh)
        self.rows = rows
        self.budget = budget
        self._plan = plan
        self._feed = feed
        self._config = config
        pool = feed.pool(budget.step, self._radius)
        span = _span(1, budget, plan.mesh)
        self._run_chunk = run_chunk.lower(plan, self.carry, pool, span).compile()

    @property
    def network(self) -> Net:
        """The current network, on JAX's default device."""
        return jax.tree.map(jnp.asarray, to_host(self.carry.state.network))

    @property
    def history(self) -> Float[np.ndarray, "chunks columns"]:
        return np.array(self.rows, float).reshape(-1, len(COLUMNS))

    @property
    def _radius(self) -> float:
        return radius_at(self._config.mollifier or 0.0, self.budget.progress)

    def run(
        self,
        bar: Progress,
        signals: list[int],
        checkpoints: Checkpoints | None,
        error: Callable[[Net], float] | None,
    ) -> str:
        """Take chunks of steps until the fit ends, and say what ended it."""
        budget = self.budget
        counted_until = saved_at = time.perf_counter()

        def current_error() -> float:
            return error(self.network) if error else math.nan

        while True:
            decision = decide(self._config, budget, self.rows, current_error)
            if isinstance(decision, str):
                return decision
            budget.stage = decision or budget.stage

            steps = budget.next_steps(self._plan.length)
            radius = self._radius
            measures = self._advance(steps, radius)
            if measures is None:
                return "divergence"

            now = time.perf_counter()
            news = _News(now - counted_until, now - saved_at, max(signals, default=0)).shared()
            counted_until = now
            budget.spend(steps, news.chunk_seconds)
            self.rows.append(Row(budget.step, budget.seconds, radius, **measures))
            bar.show(budget.spent, budget.step, measures["loss"])
            if news.signal:
                return "signal"
            if checkpoints and news.unsaved_seconds >= checkpoints.every:
                self.save(checkpoints)
                saved_at = time.perf_counter()

    def save(self, checkpoints: Checkpoints) -> None:
        stage = self.budget.stage
        checkpoints.save(to_host(self.carry), self.history, stage._asdict() if stage else None)

    def _advance(self, steps: int, radius: float) -> dict[str, float] | None:
        """Take one chunk, and give its `MEASURES`. If it diverges, drop it and give None."""
        pool = self._feed.pool(self.budget.step, radius)
        carry, means = self._run_chunk(self.carry, pool, _span(steps, self.budget, self._plan.mesh))
        measures = dict(zip(MEASURES, to_host(means).tolist(), strict=True))
        if not all(map(math.isfinite, measures.values())) or measures["misfit"] >= _DIVERGED_MISFIT:
            return None
        self.carry = carry
        return measures


def _span(steps: int, budget: Budget, mesh: Mesh) -> Span:
    numbers = np.int32(steps), np.float32(budget.progress), np.float32(budget.pace)
    return replicate(Span._make(numbers), mesh)
