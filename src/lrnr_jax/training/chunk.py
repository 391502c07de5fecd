"""Many training steps inside one jitted scan, with nothing crossing to the host."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, UInt32

from lrnr_jax.runtime.devices import shard_batch
from lrnr_jax.training.config import Config
from lrnr_jax.training.sampling import Origin, Pool, draw, rescore
from lrnr_jax.training.step import Objective, TrainState, train_step

MEASURES = ("loss", "misfit", "orthogonality", "sparsity", "rate", "alpha")


class Carry(NamedTuple):
    """The training state, and the sampler's scores and key."""

    state: TrainState
    scores: Float[Array, "frames K"]
    key: UInt32[Array, " 2"]


class Span(NamedTuple):
    """How many steps to take, the share of the fit done before them, and that of each."""

    steps: Array
    progress: Array
    pace: Array


@dataclass(frozen=True)
class Plan:
    """What is fixed at compilation. `length` is the most steps that one call takes."""

    config: Config
    objective: Objective
    mesh: Mesh
    dimension: int
    epoch: int
    length: int

    def __post_init__(self) -> None:
        # Fits that differ only in these share one compilation.
        plain = replace(self.config, steps=None, seconds=None, seed=0, learning_rate=1.0)
        object.__setattr__(self, "config", replace(plain, mollifier=0.0, volume_power=0.0))


@partial(jax.jit, static_argnums=0)
def run_chunk(plan: Plan, carry: Carry, pool: Pool, span: Span) -> tuple[Carry, Float[Array, " 6"]]:
    """Take `span.steps` steps, and return the means of `MEASURES`, or NaN if any weight is."""
    config, hosts = plan.config, len(pool.used)
    shape = ((config.batch_times or 1) // hosts, config.batch_points or 1)

    def step(carry: Carry, i: Array) -> tuple[Carry, Array]:
        state, scores, key = carry
        keys = jax.vmap(partial(jax.random.fold_in, key))(state.step * hosts + jnp.arange(hosts))
        drawn = jax.vmap(
            lambda key, pool: draw(key, pool, scores, shape, plan.dimension, config.importance)
        )(keys, pool)
        batch, origin = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), drawn)
        state, report = train_step(
            state,
            shard_batch(batch, plan.mesh),
            config,
            progress=span.progress + i * span.pace,
            epoch=plan.epoch,
            objective=plan.objective,
        )
        if config.importance:
            scores = rescore(scores, *_gathered(origin, report.terms.residuals, plan.mesh))
        measures = (report.loss, *report.terms[:3], report.rate, carry.state.alpha)
        return Carry(state, scores, key), jnp.array(measures, jnp.float32)

    def rest(carry: Carry, i: Array) -> tuple[Carry, Array]:
        return carry, jnp.zeros(len(MEASURES), jnp.float32)

    carry, measures = jax.lax.scan(
        lambda carry, i: jax.lax.cond(i < span.steps, step, rest, carry, i),
        carry,
        jnp.arange(plan.length, dtype=jnp.int32),
    )
    weights = jnp.concatenate([a.ravel() for a in jax.tree.leaves(carry.state.network.params)])
    means = jnp.where(jnp.isfinite(weights).all(), measures.sum(axis=0) / span.steps, jnp.nan)
    return _everywhere((carry, means), plan.mesh)


def _gathered(
    origin: Origin, residuals: Float[Array, "T P"], mesh: Mesh
) -> tuple[Origin, Float[Array, "T P"]]:
    """What `rescore` takes, on every device. It travels as one array, to cost one exchange."""
    if mesh.size == 1:
        return origin, residuals
    errors = (residuals * origin.weights).astype(jnp.float32)
    columns = [origin.frames[:, None], origin.bins, errors.view(jnp.int32)]
    packed = _everywhere(shard_batch(jnp.concatenate(columns, axis=1), mesh), mesh)
    bins, bits = jnp.split(packed[:, 1:], 2, axis=1)
    return Origin(packed[:, 0], bins, jnp.ones_like(errors)), bits.view(jnp.float32)


def _everywhere(tree: Any, mesh: Mesh) -> Any:
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))
