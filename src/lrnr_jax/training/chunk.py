"""Many training steps inside one jitted loop, with nothing crossing to the host."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from lrnr_jax.common.arrays import HostOrDevice
from lrnr_jax.runtime.devices import everywhere, repeat, shard_batch
from lrnr_jax.training.config import Config
from lrnr_jax.training.losses import KEY_KIND, Batch
from lrnr_jax.training.sampling import Origin, Pool, batch_shape, draw, relative, rescore
from lrnr_jax.training.step import Objective, TrainState, train_step

MEASURES = ("loss", "misfit", "orthogonality", "sparsity", "rate", "alpha")

# Batches take their keys from the numbers below 2³¹, so this one is free for the penalties.
_PENALTY_STREAM = 2**31


class Carry(NamedTuple):
    """The training state, the sampler's scores, and the raw data of the fit's random key."""

    state: TrainState
    scores: Float[HostOrDevice, "frames K"]
    key: UInt32[Array, " 2"]


class Span(NamedTuple):
    """The numbers of one chunk. They are traced, so that they cost no new compilation.

    Attributes:
        steps: How many steps to take.
        progress: The fraction of the fit that is done before them.
        pace: The fraction that each step adds.
        epoch: The steps in an epoch.
    """

    steps: Int[Array, ""]
    progress: Float[Array, ""]
    pace: Float[Array, ""]
    epoch: Int[Array, ""]


@dataclass(frozen=True)
class Plan:
    """What is fixed at compilation. `length` is the most steps that one call takes."""

    config: Config
    objective: Objective
    optimizer: optax.GradientTransformation | None
    mesh: Mesh
    dimension: int
    length: int

    def __post_init__(self) -> None:
        # The compiled steps read none of these, so fits that differ only in them share a program.
        shared = replace(
            self.config,
            steps=None,
            seconds=None,
            tol=None,
            stop_early=None,
            seed=0,
            learning_rate=1.0,
            mollifier=0.0,
            volume_power=0.0,
            time_scale=None,
            periodic=None,
            background=None,
            log=None,
            positive=None,
        )
        object.__setattr__(self, "config", shared)


@partial(jax.jit, static_argnums=0)
def run_chunk(plan: Plan, carry: Carry, pool: Pool, span: Span) -> tuple[Carry, Float[Array, " 6"]]:
    """Take `span.steps` steps, and return the means of `MEASURES`, or NaN if any weight is."""

    def step(i: Array, so_far: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, sums = so_far
        progress = span.progress + i.astype(span.pace.dtype) * span.pace
        carry, measures = _step(plan, carry, pool, progress, span.epoch)
        return carry, sums + measures

    start = carry, jnp.zeros(len(MEASURES), jnp.float32)
    carry, sums = repeat(span.steps, plan.length, step, start)
    means = sums / span.steps.astype(sums.dtype)
    weights = jnp.concatenate([a.ravel() for a in jax.tree.leaves(carry.state.network.params)])
    return everywhere((carry, jnp.where(jnp.isfinite(weights).all(), means, jnp.nan)), plan.mesh)


def _step(
    plan: Plan, carry: Carry, pool: Pool, progress: Float[Array, ""], epoch: Int[Array, ""]
) -> tuple[Carry, Float[Array, " 6"]]:
    """Draw a batch, train on it, and note its errors in the scores."""
    key = jax.random.wrap_key_data(carry.key, impl=KEY_KIND)
    batch, origin = _draw_on_hosts(plan, carry, pool, key)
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
        scores = rescore(scores, *_gathered(origin, errors, plan.mesh))
    measures = {"loss": report.loss, "rate": report.rate, "alpha": carry.state.alpha}
    measures |= terms._asdict()
    row = jnp.stack([measures[name].astype(jnp.float32) for name in MEASURES])
    return Carry(state, scores, carry.key), row


def _draw_on_hosts(plan: Plan, carry: Carry, pool: Pool, key: PRNGKeyArray) -> tuple[Batch, Origin]:
    """One batch, of which each host draws its part of the frames from its own pool."""
    hosts = len(pool.used)
    frames, points = batch_shape(plan.config)
    shape = (frames // hosts, points)
    scores = jnp.asarray(carry.scores)

    def draw_part(host: Array, own: Pool) -> tuple[Batch, Origin]:
        own_key = jax.random.fold_in(key, carry.state.step * hosts + host)
        return draw(own_key, own, scores, shape, plan.dimension, plan.config.importance or 0)

    parts = jax.vmap(draw_part)(jnp.arange(hosts, dtype=jnp.int32), pool)
    return jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2), parts)


def _gathered(
    origin: Origin, residuals: Float[Array, "T P"], mesh: Mesh
) -> tuple[Origin, Float[Array, "T P"]]:
    """Copy the arguments of `rescore` to every device, packed so that one exchange is enough."""
    if mesh.size == 1:
        return origin, residuals
    errors = residuals.astype(jnp.float32) * origin.weights
    columns = [origin.frames[:, None], origin.bins, errors.view(jnp.int32)]
    packed = everywhere(shard_batch(jnp.concatenate(columns, axis=1), mesh), mesh)
    bins, error_bits = jnp.split(packed[:, 1:], 2, axis=1)
    return Origin(packed[:, 0], bins, jnp.ones_like(errors)), error_bits.view(jnp.float32)
