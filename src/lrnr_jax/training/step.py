"""One training step, as a pure function of one state pytree."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lrnr_jax.runtime.devices import full_precision
from lrnr_jax.training.config import Config
from lrnr_jax.training.losses import Batch, Terms, loss, seeded_key
from lrnr_jax.training.optimisers import (
    OptimiserState,
    Signals,
    adapted,
    advance,
    fresh_plateau,
    peak_rate,
    start,
)


class Trainable(Protocol):
    """A `Network`, or any other pytree whose weights can be read and replaced."""

    @property
    def params(self) -> optax.Params:
        """The weights."""

    def with_params(self, params: optax.Params) -> Self:
        """The same network with other weights."""


Net = TypeVar("Net", bound=Trainable)

# A function of the network, the batch, the config and α, as `loss` is. It may also take `key=`.
Objective = Callable[..., tuple[Array, Terms]]


class TrainState(NamedTuple, Generic[Net]):
    """Everything that a step changes.

    Attributes:
        network: A `Network`, or any pytree with its `params` and `with_params`.
        optimiser: The state of SOAP, Adam or a given transformation.
        peak_rate: The learning rate before its schedule.
        plateau: The state of reduce-on-plateau.
        alpha: α of (4.13): 0 until the misfit switches, and then 1.
        epoch_misfit: The sum of the misfits in the current epoch.
        step: Steps taken.
        running_misfit: The mean misfit of the last few steps, if the rate is damped by it.
    """

    network: Net
    optimiser: optax.OptState
    peak_rate: Float[Array, ""]
    plateau: optax.contrib.ReduceLROnPlateauState
    alpha: Float[Array, ""]
    epoch_misfit: Float[Array, ""]
    step: Int[Array, ""]
    running_misfit: Float[Array, ""]


class StepReport(NamedTuple):
    """The loss before a step, its parts, and the rate that the step used."""

    loss: Float[Array, ""]
    terms: Terms
    rate: Float[Array, ""]


def train_state(
    network: Net, config: Config, *, optimizer: optax.GradientTransformation | None = None
) -> TrainState[Net]:
    """The state before the first step. Without an Optax `optimizer`, set `config.learning_rate`."""
    first = start(network.params, config, optimizer)
    return TrainState(
        network=network,
        optimiser=first.moments,
        peak_rate=peak_rate(config) if optimizer is None else jnp.float32(0),
        plateau=first.plateau,
        alpha=jnp.float32(config.misfit in (None, "l1")),
        epoch_misfit=jnp.float32(0),
        step=first.step,
        running_misfit=first.running_misfit,
    )


def train_step(
    state: TrainState[Net],
    batch: Batch,
    config: Config,
    *,
    progress: Array | float | None = None,
    epoch: Array | int = 1,
    objective: Objective = loss,
    key: PRNGKeyArray | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> tuple[TrainState[Net], StepReport]:
    """One update of U, V, B and Θ. Jit it with `config` static or closed over.

    Args:
        state: From `train_state`, or the step before.
        batch: The cells to fit.
        config: As for `train_state`; for the linear schedule it must set `steps`.
        progress: The fraction of the fit that is done, in place of `state.step / config.steps`.
        epoch: Steps in an epoch. The plateau rule and the misfit switch act once in each.
        objective: A loss with the signature of `loss`, with or without its `key`.
        key: For the objective. By default it follows from `config.seed` and `state.step`.
        optimizer: The one given to `train_state`. The report's rate is then 0.
    """
    if "key" in inspect.signature(objective).parameters:
        key = jax.random.fold_in(seeded_key(config.seed), state.step) if key is None else key
        objective = partial(objective, key=key)
    network = state.network

    def loss_of(params: optax.Params) -> tuple[Array, Terms]:
        return objective(network.with_params(params), batch, config, state.alpha)

    with full_precision():
        (value, terms), gradient = jax.value_and_grad(loss_of, has_aux=True)(network.params)

    # These stay fields of the training state, under whose names checkpoints store them.
    before = OptimiserState(state.step, state.running_misfit, state.optimiser, state.plateau)
    if optimizer is None:
        signals = Signals(value, terms.misfit, progress)
        change, after, rate = advance(gradient, before, config, state.peak_rate, signals, epoch)
    else:
        # Line searches and other rules that watch the loss take it under these names.
        extra = {"value": value, "grad": gradient, "value_fn": lambda params: loss_of(params)[0]}
        with full_precision():
            update = adapted(optimizer).update
            change, moments = update(gradient, before.moments, network.params, **extra)
        after, rate = before._replace(step=before.step + 1, moments=moments), jnp.float32(0)
    state = state._replace(
        network=network.with_params(optax.apply_updates(network.params, change)),
        optimiser=after.moments,
        plateau=after.plateau,
        step=after.step,
        running_misfit=after.running_misfit,
    )
    if config.misfit == "switch":
        state = _after_switch(state, terms.misfit, config.switch_threshold, epoch)
    return state, StepReport(value, terms, rate)


def _after_switch(
    state: TrainState[Net], misfit: Float[Array, ""], threshold: float, epoch: Array | int
) -> TrainState[Net]:
    """(4.13): α becomes 1 for good once an epoch's mean misfit is under the threshold."""
    total = state.epoch_misfit + misfit.astype(state.epoch_misfit.dtype)
    ended = state.step % epoch == 0
    switches = ended & (state.alpha == 0) & (total / jnp.asarray(epoch, total.dtype) < threshold)
    return state._replace(
        # The loss jumps at the switch, so its best value so far means nothing.
        plateau=optax.tree.where(switches, fresh_plateau(), state.plateau),
        alpha=jnp.where(switches, 1, state.alpha),
        epoch_misfit=jnp.where(ended, 0, total),
    )
