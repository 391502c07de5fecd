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
import optax
from jaxtyping import Float

from lrnr_jax.common.arrays import one_blas_thread
from lrnr_jax.runtime.devices import (
    check_alike_on_hosts,
    largest_on_hosts,
    make_mesh,
    replicate,
    small_step_device,
    to_host,
    watching_hosts,
)
from lrnr_jax.runtime.overrides import Interrupted, deferred_signals
from lrnr_jax.runtime.progress import Progress
from lrnr_jax.training.checkpoint import Checkpoints, Saved
from lrnr_jax.training.chunk import MEASURES, Carry, Plan, Span, run_chunk
from lrnr_jax.training.config import Config
from lrnr_jax.training.feed import Feed, Source, padded_frames, radius_at
from lrnr_jax.training.losses import loss, seeded_key
from lrnr_jax.training.sampling import batch_shape, first_scores
from lrnr_jax.training.step import Net, Objective, Trainable, train_state
from lrnr_jax.training.stopping import Budget, Row, Stage, decide, first_stage

COLUMNS = Row._fields

# A network that predicts the mean has a misfit of 1.
_DIVERGED_MISFIT = 1e3
# A chunk takes about 0.1 s. Its dispatch is then negligible, and Ctrl-C still acts at once.
_CPU_CHUNK_STEPS = 20
_ACCELERATOR_CHUNK_STEPS = 100

_train_state = jax.jit(train_state, static_argnames=("config", "optimizer"))


@dataclass(frozen=True)
class Outcome(Generic[Net]):
    """The last good network, a row of `COLUMNS` for each chunk, and how the loop ended."""

    network: Net
    history: Float[np.ndarray, "chunks columns"]
    stopped_by: str
    compile_seconds: float


class _Status(NamedTuple):
    """What the hosts exchange after a chunk, so that they all take the same decision.

    Attributes:
        chunk_seconds: The time that the chunk took.
        unsaved_seconds: The time since the last checkpoint.
        signal: The number of a signal that was received, or 0.
    """

    chunk_seconds: float = 0.0
    unsaved_seconds: float = 0.0
    signal: float = 0

    def shared(self, hosts: int) -> "_Status":
        """The slowest host's clocks, and any host's signal."""
        return self if hosts == 1 else _Status(*largest_on_hosts(*self))


def prepare(
    network: Trainable,
    source: Source,
    config: Config,
    objective: Objective = loss,
    optimizer: optax.GradientTransformation | None = None,
    chunk_steps: int | None = None,
) -> tuple[Plan, Carry]:
    """What `run_chunk` takes, on the host."""
    weights = sum(leaf.size for leaf in jax.tree.leaves(network.params))
    devices = config.devices or 1
    only = small_step_device(weights, math.prod(batch_shape(config)), devices)
    if only is None and source.hosts < jax.process_count():
        only = jax.local_devices()[0]
    usual = _CPU_CHUNK_STEPS if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_STEPS
    mesh = make_mesh(devices, only)
    plan = Plan(config, objective, optimizer, mesh, source.dimension, chunk_steps or usual)
    state = _train_state(network, plan.config, optimizer=optimizer)
    if optimizer is None:
        state = state._replace(peak_rate=np.float32(config.learning_rate))
    key = jax.random.key_data(seeded_key(config.seed))
    return plan, Carry(state, first_scores(source.counts), key)


@watching_hosts()
def train(
    network: Net,
    source: Source,
    config: Config,
    *,
    objective: Objective = loss,
    optimizer: optax.GradientTransformation | None = None,
    error: Callable[[Net], float] | None = None,
    checkpoints: Checkpoints | None = None,
    saved: Saved | None = None,
    progress: bool | None = False,
    chunk_steps: int | None = None,
) -> Outcome[Net]:
    """Train `network` on batches from `source` until it is done.

    Args:
        network: Any pytree with `params` and `with_params`.
        source: The data.
        config: The settings, with none left open that training needs.
        objective: The loss, with the signature of `loss`.
        optimizer: An Optax transformation, in place of the optimiser that `config` describes.
        error: Measures a network as `config.tol` means it. It is needed only if that is set.
        checkpoints: Where to save the state.
        saved: A checkpoint to go on from.
        progress: Whether to show a progress bar; with None, only on a terminal.
        chunk_steps: The steps between returns to the host. Raise it for very small networks.
    """
    if config.tol is not None and error is None:
        raise ValueError("config.tol is set, so pass error=, which measures a network")
    began = time.perf_counter()
    plan, carry = prepare(network, source, config, objective, optimizer, chunk_steps)
    rows: list[Row] = []
    budget = Budget(config, stage=first_stage(config))
    if saved:
        carry = saved.state(carry)
        rows = [Row(*row) for row in saved.history.tolist()]
        stage = Stage(**saved.stage) if saved.stage else None
        budget = Budget(config, int(rows[-1].step), rows[-1].seconds, stage)
    if source.hosts > 1:
        check_alike_on_hosts((config, len(rows)), "their settings, or the checkpoint that they see")

    with (
        closing(Feed(source, config, plan.mesh)) as feed,
        deferred_signals(checkpoints is not None) as signals,
    ):
        trainer = _Trainer[Net](plan, carry, rows, budget, feed, config)
        compile_seconds = time.perf_counter() - began
        with one_blas_thread(), closing(Progress(progress, budget.spent)) as bar:
            stopped_by = trainer.run(bar, signals, checkpoints, error)
        if checkpoints and trainer.rows:
            trainer.save(checkpoints)
        # This exchange also keeps every host here until the checkpoint is written.
        if number := _Status(signal=max(signals, default=0)).shared(source.hosts).signal:
            raise Interrupted(int(number), budget.step)

    return Outcome(trainer.network, trainer.history, stopped_by, compile_seconds)


class _Trainer(Generic[Net]):
    """A running fit: its last good state, its history and its budget."""

    def __init__(
        self, plan: Plan, carry: Carry, rows: list[Row], budget: Budget, feed: Feed, config: Config
    ) -> None:
        self._frames = len(carry.scores)
        self._epoch = math.ceil(self._frames / batch_shape(config)[0])
        padding = (0, padded_frames(self._frames) - self._frames), (0, 0)
        self.carry = replicate(carry._replace(scores=np.pad(carry.scores, padding)), plan.mesh)
        self.rows = rows
        self.budget = budget
        self._plan = plan
        self._feed = feed
        self._config = config
        pool = feed.pool(budget.step, self._radius)
        self._run_chunk = run_chunk.lower(plan, self.carry, pool, self._span(1)).compile()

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
            status = _Status(now - counted_until, now - saved_at, max(signals, default=0))
            status = status.shared(self._plan.mesh.shape["host"])
            counted_until = now
            budget.spend(steps, status.chunk_seconds)
            self.rows.append(Row(budget.step, budget.seconds, radius, **measures))
            bar.show(budget.spent, budget.step, measures["loss"])
            if status.signal:
                return "signal"
            if checkpoints and status.unsaved_seconds >= checkpoints.every:
                self.save(checkpoints)
                saved_at = time.perf_counter()

    def save(self, checkpoints: Checkpoints) -> None:
        stage = self.budget.stage
        carry = to_host(self.carry)
        carry = carry._replace(scores=carry.scores[: self._frames])
        checkpoints.save(carry, self.history, stage._asdict() if stage else None)

    def _advance(self, steps: int, radius: float) -> dict[str, float] | None:
        """Take one chunk and return its `MEASURES`. If it diverges, drop it and return None."""
        pool = self._feed.pool(self.budget.step, radius)
        carry, means = self._run_chunk(self.carry, pool, self._span(steps))
        measures = dict(zip(MEASURES, to_host(means).tolist(), strict=True))
        if not all(map(math.isfinite, measures.values())) or measures["misfit"] >= _DIVERGED_MISFIT:
            return None
        self.carry = carry
        return measures

    def _span(self, steps: int) -> Span:
        progress, pace = np.float32(self.budget.progress), np.float32(self.budget.pace)
        numbers = np.int32(steps), progress, pace, np.int32(self._epoch)
        return replicate(Span._make(numbers), self._plan.mesh)
