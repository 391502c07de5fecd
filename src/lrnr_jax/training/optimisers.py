"""The optimiser of a fit: the direction of a step, its rate, and each part's share of that rate."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from lrnr_jax.network.meta import Params
from lrnr_jax.training.config import Config
from lrnr_jax.training.soap import scale_by_soap

# The rate rises over this many steps, while SOAP finds its first bases, or over this share of
# a fit that is too short for them.
_WARM_UP_STEPS = 200
_WARM_UP_SHARE = 0.1


def direction(config: Config) -> optax.GradientTransformation:
    """From the gradient to the direction of a step: SOAP or Adam, with no rate."""
    if config.optimizer == "soap":
        # Small batches call for a long memory. The bases then change slowly, and can be renewed
        # half as often.
        return scale_by_soap(b1=0.98, nesterov=0.03, refresh=40, observe=4)
    return _lenient(optax.scale_by_adam()) if config.optimizer == "adam" else scale_by_soap()


def linear_rate(
    peak: Float[Array, ""], count: Int[Array, ""], progress: Float[Array, ""]
) -> Float[Array, ""]:
    """The rate of step number `count`, from 1, when the share `progress` of the fit is done.

    Optax's schedules take the step alone, so they cannot end a fit that is limited in seconds.
    """
    warm = jnp.maximum(count.astype(peak.dtype) / _WARM_UP_STEPS, progress * (1 / _WARM_UP_SHARE))
    return peak * jnp.minimum(warm, 1) * jnp.maximum(1 - progress, 0)


def plateau_rule(epoch: int) -> optax.GradientTransformationExtraArgs:
    """The paper's rule (§4.3.3). Optax counts updates, so it averages an `epoch` of them."""
    return _lenient(
        optax.contrib.reduce_on_plateau(
            factor=0.98, patience=10, rtol=1e-3, accumulation_size=epoch
        )
    )


def _lenient(given: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Let Optax mix integers with floats, as it does, even under JAX's strict promotion."""
    given = optax.with_extra_args_support(given)

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra: object,
    ) -> tuple[optax.Updates, optax.OptState]:
        with jax.numpy_dtype_promotion("standard"):
            return given.update(updates, state, params, **extra)

    return optax.GradientTransformationExtraArgs(given.init, update)


def descent(directions: optax.Updates, rate: Float[Array, ""], config: Config) -> optax.Updates:
    """What a step adds to the weights. Those that are not an LRNR's all have the common rate."""
    last_layer = len(directions.factors) - 1 if isinstance(directions, Params) else None

    def multiple(path: jax.tree_util.KeyPath) -> float:
        if last_layer is None:
            return 1.0
        part, entry = path[:2]
        if part.name == "theta":
            return config.hyper_rate
        return config.outer_rate if entry.idx in (0, last_layer) else 1.0

    return jax.tree.map_with_path(
        lambda path, leaf: -(multiple(path) * rate).astype(leaf.dtype) * leaf, directions
    )
