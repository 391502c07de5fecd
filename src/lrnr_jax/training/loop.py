"""The training loop. The host keeps the budget, the history and the checkpoints.

The device takes a chunk of many steps in one jitted loop, with nothing crossing to the host.
"""

import math
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32
from tqdm import tqdm

from lrnr_jax.common.arrays import HostOrDevice, one_blas_thread
from lrnr_jax.common.types import Json
from lrnr_jax.runtime.devices import (
    check_alike_on_hosts,
    everywhere,
    largest_on_hosts,
    make_mesh,
    repeat,
    replicate,
    shard_batch,
    small_step_device,
    to_host,
    watching_hosts,
)
from lrnr_jax.runtime.overrides import Interrupted, deferred_signals
from lrnr_jax.training.checkpoint import Checkpoints
from lrnr_jax.training.config import Config
from lrnr_jax.training.feed import Feed, PoolSource, padded_frames, radius_at
from lrnr_jax.training.losses import KEY_KIND, Batch, loss, seeded_key
from lrnr_jax.training.sampling import (
    DrawnBins,
    Pool,
    batch_shape,
    draw,
    first_scores,
    relative,
    rescore,
)
from lrnr_jax.training.step import Net, Objective, Trainable, TrainState, train_state, train_step
from lrnr_jax.training.stopping import Budget, HistoryRow, decide, first_stage

COLUMNS = HistoryRow._fields
# The columns that the device measures.
_MEASURES = COLUMNS[COLUMNS.index("loss") :]

# A misfit this large means divergence. A network that predicts the mean has a misfit of 1.
_DIVERGED_MISFIT = 1e3
# A chunk takes about 0.1 s. Its dispatch is then negligible, and Ctrl-C still acts at once.
_CPU_CHUNK_STEPS = 20
_ACCELERATOR_CHUNK_STEPS = 100
# Batches derive their keys from numbers below 2³¹, so this number is free for the penalties.
_PENALTY_STREAM = 2**31
# The compiled steps read none of these settings, so fits that differ only in them share a program.
_UNREAD: Json = {"seed": 0, "learning_rate": 1.0, "mollifier": 0.0, "volume_power": 0.0}
_UNREAD |= dict.fromkeys(("steps", "seconds", "tol", "stop_early", "time_scale"))
_UNREAD |= dict.fromkeys(("periodic", "background", "log", "positive"))
# The progress bar counts in whole numbers.
_TICKS = 1000

_train_state = jax.jit(train_state, static_argnames=("config", "optimizer"))


class Carry(NamedTuple):
    """The training state, the sampler's scores, and the raw data of the fit's random key."""

    state: TrainState
    scores: Float[HostOrDevice, "frames K"]
    key: UInt32[Array, " 2"]


class ChunkInputs(NamedTuple):
    """The scalar inputs of one chunk. They are traced, so new values need no compilation.

    Attributes:
        steps: How many steps to take.
        progress: The fraction of the fit that is done before these steps.
        pace: The progress that each step adds.
        epoch: The steps in an epoch.
    """

    steps: Int[Array, ""]
    progress: Float[Array, ""]
    pace: Float[Array, ""]
    epoch: Int[Array, ""]


class StepPlan(NamedTuple):
    """What is fixed at compilation. `length` is the most steps that one call takes."""

    config: Config
    objective: Objective
    optimizer: optax.GradientTransformation | None
    mesh: Mesh
    dimension: int
    length: int


class Outcome(NamedTuple, Generic[Net]):
    """The last good network, a row of `COLUMNS` for each chunk, and how the loop ended."""

    network: Net
    history: Float[np.ndarray, "chunks columns"]
    stopped_by: str
    compile_seconds: float


def prepare(
    network: Trainable,
    source: PoolSource,
    config: Config,
    objective: Objective = loss,
    optimizer: optax.GradientTransformation | None = None,
    chunk_steps: int | None = None,
) -> tuple[StepPlan, Carry]:
    """The plan and the initial carry for `run_chunk`, on the host."""
    weights = sum(leaf.size for leaf in jax.tree.leaves(network.params))
    devices = config.devices or 1
    only = small_step_device(weights, math.prod(batch_shape(config)), devices)
    if only is None and source.hosts < jax.process_count():
        only = jax.local_devices()[0]
    usual = _CPU_CHUNK_STEPS if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_STEPS
    mesh = make_mesh(devices, only)
    shared = replace(config, **_UNREAD)
    plan = StepPlan(shared, objective, optimizer, mesh, source.dimension, chunk_steps or usual)
    state = _train_state(network, plan.config, optimizer=optimizer)
    if optimizer is None:
        state = state._replace(peak_rate=np.float32(config.learning_rate))
    key = jax.random.key_data(seeded_key(config.seed))
    return plan, Carry(state, first_scores(source.counts), key)


@watching_hosts()
def train(
    network: Net,
    source: PoolSource,
    config: Config,
    *,
    objective: Objective = loss,
    optimizer: optax.GradientTransformation | None = None,
    error: Callable[[Net], float] | None = None,
    checkpoints: Checkpoints | None = None,
    progress: bool | None = False,
    chunk_steps: int | None = None,
) -> Outcome[Net]:
    """Train `network` on batches from `source` until it is done.

    Args:
        network: Any pytree with `params` and `with_params`.
        source: The data.
        config: The settings, with a value for each one that training needs.
        objective: The loss, with the signature of `loss`.
        optimizer: An Optax transformation, in place of the optimiser that `config` describes.
        error: Gives the error of a network to compare with `config.tol`. Needed only with `tol`.
        checkpoints: Where to save the state, and any saved state to resume from.
        progress: Whether to show a progress bar; with None, only on a terminal.
        chunk_steps: The steps between returns to the host. Raise it for very small networks.
    """
    if config.tol is not None and error is None:
        raise ValueError("config.tol is set, so pass error=, which measures a network")
    began = time.perf_counter()
    plan, carry = prepare(network, source, config, objective, optimizer, chunk_steps)
    rows: list[HistoryRow] = []
    budget = Budget(config, stage=first_stage(config))
    if checkpoints and (saved := checkpoints.saved):
        carry = saved.state(carry)
        rows = list(saved.history)
        budget = Budget(config, int(rows[-1].step), rows[-1].seconds, saved.stage)
    if source.hosts > 1:
        check_alike_on_hosts((config, len(rows)), "their settings, or the checkpoint that they see")

    frames = len(carry.scores)
    epoch = math.ceil(frames / batch_shape(config)[0])
    scores = np.pad(carry.scores, ((0, padded_frames(frames) - frames), (0, 0)))
    carry = replicate(carry._replace(scores=scores), plan.mesh)

    def span(steps: int) -> ChunkInputs:
        progress, pace = np.float32(budget.progress), np.float32(budget.pace)
        return replicate(
            ChunkInputs._make((np.int32(steps), progress, pace, np.int32(epoch))), plan.mesh
        )

    def radius() -> float:
        return radius_at(config.mollifier or 0.0, budget.progress)

    def current() -> Net:
        return jax.tree.map(jnp.asarray, to_host(carry.state.network))

    def current_error() -> float:
        return error(current()) if error else math.nan

    def save(checkpoints: Checkpoints) -> None:
        state = to_host(carry)
        checkpoints.save(state._replace(scores=state.scores[:frames]), rows, budget.stage)

    def agreed(*numbers: float) -> Sequence[float]:
        """The slowest host's clocks and any host's signal, so that all hosts decide alike."""
        return numbers if source.hosts == 1 else largest_on_hosts(*numbers)

    with ExitStack() as stack:
        feed = stack.enter_context(closing(Feed(source, config, plan.mesh)))
        signals = stack.enter_context(deferred_signals(checkpoints is not None))
        run = run_chunk.lower(plan, carry, feed.pool(budget.step, radius()), span(1)).compile()
        compile_seconds = time.perf_counter() - began
        stack.enter_context(one_blas_thread())
        bar = stack.enter_context(Progress(progress, budget.spent))

        counted_until = saved_at = time.perf_counter()
        while not isinstance(decision := decide(config, budget, rows, current_error), str):
            budget.stage = decision or budget.stage
            steps, used_radius = budget.next_steps(plan.length), radius()
            after, means = run(carry, feed.pool(budget.step, used_radius), span(steps))
            measures = dict(zip(_MEASURES, to_host(means).tolist(), strict=True))
            finite = all(map(math.isfinite, measures.values()))
            if not finite or measures["misfit"] >= _DIVERGED_MISFIT:
                decision = "divergence"  # That chunk is dropped.
                break
            carry = after

            now = time.perf_counter()
            clocks = now - counted_until, now - saved_at
            seconds, unsaved, signal = agreed(*clocks, max(signals, default=0))
            counted_until = now
            budget.spend(steps, seconds)
            rows.append(HistoryRow(budget.step, budget.seconds, used_radius, **measures))
            bar.show(budget.spent, budget.step, measures["loss"])
            if signal:
                break
            if checkpoints and unsaved >= checkpoints.every:
                save(checkpoints)
                saved_at = time.perf_counter()

        if checkpoints and rows:
            save(checkpoints)
        # This exchange also keeps every host here until the checkpoint is written.
        if number := agreed(max(signals, default=0))[0]:
            raise Interrupted(int(number), budget.step)

    history = np.array(rows, float).reshape(-1, len(COLUMNS))
    return Outcome(current(), history, str(decision), compile_seconds)


@partial(jax.jit, static_argnums=0)
def run_chunk(
    plan: StepPlan, carry: Carry, pool: Pool, span: ChunkInputs
) -> tuple[Carry, Float[Array, " 6"]]:
    """Take `span.steps` steps. Return the means of `_MEASURES`; NaN if a weight is not finite."""

    def step(i: Array, so_far: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, sums = so_far
        progress = span.progress + i.astype(span.pace.dtype) * span.pace
        carry, measures = _step(plan, carry, pool, progress, span.epoch)
        return carry, sums + measures

    start = carry, jnp.zeros(len(_MEASURES), jnp.float32)
    carry, sums = repeat(span.steps, plan.length, step, start)
    means = sums / span.steps.astype(sums.dtype)
    weights = jnp.concatenate([a.ravel() for a in jax.tree.leaves(carry.state.network.params)])
    return everywhere((carry, jnp.where(jnp.isfinite(weights).all(), means, jnp.nan)), plan.mesh)


def _step(
    plan: StepPlan, carry: Carry, pool: Pool, progress: Float[Array, ""], epoch: Int[Array, ""]
) -> tuple[Carry, Float[Array, " 6"]]:
    """Draw a batch, train on it, and note its errors in the scores."""
    key = jax.random.wrap_key_data(carry.key, impl=KEY_KIND)
    batch, drawn = _draw_on_hosts(plan, carry, pool, key)
    batch = shard_batch(batch, plan.mesh)
    penalty_key = jax.random.fold_in(key, jnp.uint32(_PENALTY_STREAM))
    state, report = train_step(
        carry.state,
        batch,
        plan.config,
        progress=progress,
        epoch=epoch,
        objective=plan.objective,
        optimizer=plan.optimizer,
        key=jax.random.fold_in(penalty_key, carry.state.step),
    )
    terms = report.terms
    scores = jnp.asarray(carry.scores)
    if plan.config.importance:
        errors = relative(terms.residuals, batch)
        scores = rescore(scores, *_gathered(drawn, errors, plan.mesh))
    measures = {"loss": report.loss, "rate": report.rate, "alpha": carry.state.alpha}
    measures |= terms._asdict()
    row = jnp.stack([measures[name].astype(jnp.float32) for name in _MEASURES])
    return Carry(state, scores, carry.key), row


def _draw_on_hosts(
    plan: StepPlan, carry: Carry, pool: Pool, key: PRNGKeyArray
) -> tuple[Batch, DrawnBins]:
    """One batch, of which each host draws its part of the frames from its own pool."""
    hosts = len(pool.used)
    frames, points = batch_shape(plan.config)
    shape = (frames // hosts, points)
    scores = jnp.asarray(carry.scores)

    def draw_part(host: Array, own: Pool) -> tuple[Batch, DrawnBins]:
        own_key = jax.random.fold_in(key, carry.state.step * hosts + host)
        return draw(own_key, own, scores, shape, plan.dimension, plan.config.importance or 0)

    parts = jax.vmap(draw_part)(jnp.arange(hosts, dtype=jnp.int32), pool)
    return jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2), parts)


def _gathered(
    drawn: DrawnBins, residuals: Float[Array, "T P"], mesh: Mesh
) -> tuple[DrawnBins, Float[Array, "T P"]]:
    """Copy the arguments of `rescore` to every device, packed so that one exchange is enough."""
    if mesh.size == 1:
        return drawn, residuals
    errors = residuals.astype(jnp.float32) * drawn.weights
    columns = [drawn.frames[:, None], drawn.bins, errors.view(jnp.int32)]
    packed = everywhere(shard_batch(jnp.concatenate(columns, axis=1), mesh), mesh)
    bins, error_bits = jnp.split(packed[:, 1:], 2, axis=1)
    return DrawnBins(packed[:, 0], bins, jnp.ones_like(errors)), error_bits.view(jnp.float32)


class Progress(tqdm):
    """A bar with the loss and the time left. With `shown` None, it appears on a terminal only."""

    def __init__(self, shown: bool | None, done: float) -> None:
        if shown is None:
            shown = sys.stderr is not None and sys.stderr.isatty()
        form = "fitting {percentage:3.0f}%|{bar}| {remaining} left{postfix}"
        start = {"total": _TICKS, "initial": int(_TICKS * done)}
        super().__init__(**start, disable=not shown, leave=False, smoothing=0, bar_format=form)

    def show(self, done: float, step: int, loss: float) -> None:
        """Report that the fraction `done` of the fit is over."""
        self.set_postfix_str(f"step {step}, loss {loss:.2e}", refresh=False)
        self.update(int(_TICKS * min(done, 1)) - self.n)
