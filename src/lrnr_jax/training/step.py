"""One training step, as a pure function of one state pytree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from lrnr_jax.training.config import Config
from lrnr_jax.training.losses import Batch, Terms, loss
from lrnr_jax.training.soap import scale_by_soap

Objective = Callable[[Any, Batch, Config, Array], tuple[Array, Terms]]

_WARM_UP_STEPS = 200


class TrainState(NamedTuple):
    """Everything that a step changes.

    Attributes:
        network: A `Network`, or any pytree with its `params` and `with_params`.
        optimiser: The state of SOAP or Adam.
        peak_rate: The learning rate before its schedule.
        plateau: The state of reduce-on-plateau.
        alpha: α of (4.13): 0 until the misfit switches, and then 1.
        epoch_misfit: The sum of the misfits in the current epoch.
        step: Steps taken.
    """

    network: Any
    optimiser: Any
    peak_rate: Float[Array, ""]
    plateau: Any
    alpha: Float[Array, ""]
    epoch_misfit: Float[Array, ""]
    step: Array


class StepReport(NamedTuple):
    """The loss before a step, its parts, and the rate that the step used."""

    loss: Float[Array, ""]
    terms: Terms
    rate: Float[Array, ""]


def train_state(network: Any, config: Config) -> TrainState:
    """The state before the first step. `config` must set `learning_rate`."""
    if config.learning_rate is None:
        raise ValueError("config.learning_rate is not set; 5e-3 suits SOAP at width 128")
    return TrainState(
        network,
        _optimiser(config).init(network.params),
        jnp.float32(config.learning_rate),
        _plateau(1).init(network.params),
        jnp.float32(config.misfit in (None, "l1")),
        jnp.float32(0),
        jnp.int32(0),
    )


def train_step(
    state: TrainState,
    batch: Batch,
    config: Config,
    *,
    progress: Array | None = None,
    epoch: int = 1,
    objective: Objective = loss,
) -> tuple[TrainState, StepReport]:
    """One update of U, V, B and Θ. Jit it with `config` static or closed over.

    Args:
        state: From `train_state`, or the step before.
        batch: The cells to fit.
        config: As for `train_state`; for the linear schedule it must set `steps`.
        progress: The share of the fit that is done, in place of `state.step / config.steps`.
        epoch: Steps in an epoch. The plateau rule and the misfit switch act once in each.
        objective: A loss with the signature of `loss`.
    """
    network, count = state.network, state.step + 1
    (value, terms), gradient = jax.value_and_grad(
        lambda params: objective(network.with_params(params), batch, config, state.alpha),
        has_aux=True,
    )(network.params)
    updates, optimiser = _optimiser(config).update(gradient, state.optimiser)

    plateau = state.plateau
    if config.schedule == "plateau":
        _, plateau = _plateau(epoch).update({}, plateau, value=value)
        rate = state.peak_rate * plateau.scale
    else:
        if progress is None:
            if config.steps is None:
                raise ValueError("the linear schedule needs config.steps, or progress=")
            progress = state.step / config.steps
        # A short fit warms up over its first tenth.
        warm = jnp.minimum(jnp.maximum(count / _WARM_UP_STEPS, 10 * progress), 1)
        rate = state.peak_rate * warm * jnp.maximum(1 - progress, 0)

    def descend(path: Any, old: Array, update: Array) -> Array:
        return old - (_relative_rate(path, network, config) * rate).astype(old.dtype) * update

    network = network.with_params(jax.tree.map_with_path(descend, network.params, updates))

    alpha, total = state.alpha, state.epoch_misfit
    if config.misfit == "switch":
        total, ended = total + terms.misfit.astype(total.dtype), count % epoch == 0
        switch = ended & (alpha == 0) & (total / epoch < config.switch_threshold)
        plateau = optax.tree.where(switch, _plateau(epoch).init(network.params), plateau)
        alpha, total = jnp.where(switch, 1, alpha), jnp.where(ended, 0, total)
    new = TrainState(network, optimiser, state.peak_rate, plateau, alpha, total, count)
    return new, StepReport(value, terms, rate)


def _relative_rate(path: Any, network: Any, config: Config) -> float:
    """The rate of the weights at `path` in `network.params`, as a multiple of the common one."""
    part = getattr(path[0], "name", "")
    if part == "factors" and path[1].idx in (0, len(network.params.factors) - 1):
        return config.outer_rate
    return config.hyper_rate if part == "theta" else 1.0


def _optimiser(config: Config) -> optax.GradientTransformation:
    if config.optimizer == "soap":
        return scale_by_soap(0.98, nesterov=0.03, refresh=40, observe=4)
    return optax.scale_by_adam() if config.optimizer == "adam" else scale_by_soap()


def _plateau(epoch: int) -> optax.GradientTransformationExtraArgs:
    """The paper's rule (§4.3.3). Optax counts updates, so it averages an epoch of them."""
    return optax.contrib.reduce_on_plateau(
        factor=0.98, patience=10, rtol=1e-3, accumulation_size=epoch
    )
