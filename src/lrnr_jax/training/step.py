"""One training step, as a pure function of one state pytree, and the optimiser that it uses."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, Protocol, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lrnr_jax.core.network import Params
from lrnr_jax.runtime.devices import full_precision
from lrnr_jax.training.config import Config
from lrnr_jax.training.losses import Batch, Terms, loss, seeded_key
from lrnr_jax.training.soap import scale_by_soap

# The rate rises over this many steps, while SOAP finds its first bases. In a short fit it rises
# over this fraction of the fit.
_WARM_UP_STEPS = 200
_WARM_UP_FRACTION = 0.1
# Above this misfit the rate is limited by stability, and below it by the noise that it adds.
_FULL_RATE_MISFIT = 0.012
# The fraction of the running misfit that is kept at each step.
_MISFIT_MEMORY = 0.95
# The default `hyper_rate`, except in the damped recipe of `defaults.py`.
HYPER_RATE = 2.0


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
    if optimizer is None:
        _check_rate(config)
    return _first_state(network, network.params, config, optimizer)


def _check_rate(config: Config) -> None:
    if config.learning_rate is None:
        raise ValueError("config.learning_rate is not set; 7e-3 suits SOAP up to width 128")


def _first_state(
    network: Trainable | None,
    params: optax.Params,
    config: Config,
    given: optax.GradientTransformation | None,
) -> TrainState:
    return TrainState(
        network=network,
        optimiser=(_direction(config) if given is None else _adapted(given)).init(params),
        peak_rate=jnp.float32(config.learning_rate if given is None else 0),
        plateau=_fresh_plateau(),
        alpha=jnp.float32(config.misfit in (None, "l1")),
        epoch_misfit=jnp.float32(0),
        step=jnp.int32(0),
        running_misfit=jnp.float32(1),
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
        state: The result of `train_state`, or of the previous step.
        batch: The cells to fit.
        config: As for `train_state`; for the linear schedule it must set `steps`.
        progress: The fraction of the fit that is done, in place of `state.step / config.steps`.
        epoch: Steps in an epoch. The plateau rule and the misfit switch act once per epoch.
        objective: A loss with the signature of `loss`, with or without its `key`.
        key: The objective's random key. By default it follows from `config.seed` and `state.step`.
        optimizer: The optimiser that was given to `train_state`. The report's rate is then 0.
    """
    if "key" in inspect.signature(objective).parameters:
        key = jax.random.fold_in(seeded_key(config.seed), state.step) if key is None else key
        objective = partial(objective, key=key)
    network = state.network

    def loss_of(params: optax.Params) -> tuple[Array, Terms]:
        return objective(network.with_params(params), batch, config, state.alpha)

    with full_precision():
        (value, terms), gradient = jax.value_and_grad(loss_of, has_aux=True)(network.params)

    if optimizer is None:
        misfit = terms.misfit
        change, state, rate = _advance(gradient, state, config, value, misfit, progress, epoch)
    else:
        # Line searches and other rules that watch the loss take it under these names.
        extra = {"value": value, "grad": gradient, "value_fn": lambda params: loss_of(params)[0]}
        with full_precision():
            update = _adapted(optimizer).update
            change, moments = update(gradient, state.optimiser, network.params, **extra)
        state, rate = state._replace(step=state.step + 1, optimiser=moments), jnp.float32(0)
    state = state._replace(network=network.with_params(optax.apply_updates(network.params, change)))
    if config.misfit == "switch":
        state = _after_switch(state, terms.misfit, config.switch_threshold, epoch)
    return state, StepReport(value, terms, rate)


def _after_switch(
    state: TrainState[Net], misfit: Float[Array, ""], threshold: float, epoch: Array | int
) -> TrainState[Net]:
    """(4.13): α becomes 1 permanently once an epoch's mean misfit is below the threshold."""
    total = state.epoch_misfit + misfit.astype(state.epoch_misfit.dtype)
    ended = state.step % epoch == 0
    switches = ended & (state.alpha == 0) & (total / jnp.asarray(epoch, total.dtype) < threshold)
    return state._replace(
        # The loss jumps at the switch, so its best value so far means nothing.
        plateau=optax.tree.where(switches, _fresh_plateau(), state.plateau),
        alpha=jnp.where(switches, 1, state.alpha),
        epoch_misfit=jnp.where(ended, 0, total),
    )


def optimiser(config: Config, *, epoch: int = 1) -> optax.GradientTransformationExtraArgs:
    """The optimiser that `fit` uses under `config`, for an Optax training loop of your own.

    It is SOAP or Adam, with the learning-rate schedule, `hyper_rate` and `outer_rate`. Its updates
    are ready for `optax.apply_updates`. Its `update` takes further keywords: `misfit=` is needed
    if `config.damping` is set, and `value=` (the loss) for the plateau schedule. `progress=`, the
    fraction of the fit that is done, replaces the step count in the linear schedule. If `config`
    has only a limit in seconds, the rate falls only if you pass `progress`.

    Args:
        config: It must set `learning_rate`, and for the linear schedule `steps` or `seconds`. The
            `config` of a `FitResult` has what that fit used.
        epoch: Steps in an epoch. The plateau rule acts once per epoch.

    >>> adam = optimiser(Config(learning_rate=0.5, steps=100, optimizer="adam"))
    >>> w = jnp.ones(3)
    >>> change, state = adam.update(w, adam.init(w))
    >>> round(float(change[0]), 4)  # The rate warms up over 200 steps.
    -0.0025
    """
    _check_rate(config)

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        *,
        value: Array | None = None,
        misfit: Array | None = None,
        progress: Array | float | None = None,
        **_: object,
    ) -> tuple[optax.Updates, TrainState]:
        if config.damping and misfit is None:
            raise ValueError("config.damping is set, so pass misfit= to update; `loss` gives it")
        if config.schedule == "plateau" and value is None:
            raise ValueError("the plateau schedule needs the loss; pass value= to update")
        before = cast(TrainState, state)
        return _advance(updates, before, config, value, misfit, progress, epoch)[:2]

    def init(params: optax.Params) -> TrainState:
        return _first_state(None, params, config, None)  # The caller keeps the network.

    return optax.GradientTransformationExtraArgs(init, update)


def _advance(
    gradient: optax.Updates,
    state: TrainState[Net],
    config: Config,
    value: Array | None,
    misfit: Array | None,
    progress: Array | float | None,
    epoch: Array | int,
) -> tuple[optax.Updates, TrainState[Net], Float[Array, ""]]:
    """What to add to the weights, the new state of the optimiser, and the rate that was used."""
    directions, moments = _direction(config).update(gradient, state.optimiser)

    plateau = state.plateau
    if config.schedule == "plateau":
        _, after = _plateau_rule(epoch).update({}, plateau, value=value)
        plateau = cast(optax.contrib.ReduceLROnPlateauState, after)
        rate = state.peak_rate * plateau.scale
    else:
        # Optax's schedules depend only on the step, so they cannot follow a limit in seconds.
        done = _progress(state.step, config, progress)
        count = (state.step + 1).astype(state.peak_rate.dtype)
        warm = jnp.maximum(count / _WARM_UP_STEPS, done * (1 / _WARM_UP_FRACTION))
        rate = state.peak_rate * jnp.minimum(warm, 1) * jnp.maximum(1 - done, 0)

    running = state.running_misfit
    if config.damping and misfit is not None:
        running = _MISFIT_MEMORY * running + (1 - _MISFIT_MEMORY) * misfit.astype(running.dtype)
        # Each step adds noise in proportion to the rate. This noise keeps a small error from
        # falling further, whereas a large error falls faster with a high rate.
        rate *= jnp.minimum(running / _FULL_RATE_MISFIT, 1) ** config.damping

    new = state._replace(
        optimiser=moments, plateau=plateau, step=state.step + 1, running_misfit=running
    )
    return _descent(directions, rate, config), new, rate


def _fresh_plateau() -> optax.contrib.ReduceLROnPlateauState:
    """The plateau rule's state when it has seen no loss."""
    return cast(optax.contrib.ReduceLROnPlateauState, _plateau_rule(1).init(jnp.float32(0)))


def _progress(step: Array, config: Config, given: Array | float | None) -> Array:
    if given is not None:
        return jnp.asarray(given, jnp.float32)
    if config.steps is None and config.seconds is not None:
        return jnp.float32(0)  # Only the caller has a clock.
    if config.steps is None:
        raise ValueError("the linear schedule needs config.steps, or progress= at each step")
    return step.astype(jnp.float32) / config.steps


def _direction(config: Config) -> optax.GradientTransformation:
    """From the gradient to the direction of a step: SOAP or Adam, with no rate."""
    if config.optimizer == "soap":
        # Small batches need a long momentum. The bases then change slowly, and can be renewed
        # half as often.
        return scale_by_soap(b1=0.98, nesterov=0.03, refresh=40, observe=4, warm_up=400)
    return _adapted(optax.scale_by_adam()) if config.optimizer == "adam" else scale_by_soap()


def _plateau_rule(epoch: Array | int) -> optax.GradientTransformationExtraArgs:
    """The paper's rule (§4.3.3). Optax counts updates, so it averages an `epoch` of them."""
    return _adapted(
        optax.contrib.reduce_on_plateau(
            factor=0.98, patience=10, rtol=1e-3, accumulation_size=cast(int, epoch)
        )
    )


def _adapted(given: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Make any Optax transformation work in the loop.

    It may mix integers with floats even under JAX's strict promotion. Random keys in its state are
    held as plain integers, which can be copied to the host and stored.
    """
    given = optax.with_extra_args_support(given)

    def is_key(leaf: Array) -> bool:
        return jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)

    def plain(state: optax.OptState) -> optax.OptState:
        return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, state)

    def restored(leaf: Array, like: Array) -> Array:
        if not is_key(like):
            return leaf
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra: object,
    ) -> tuple[optax.Updates, optax.OptState]:
        with jax.numpy_dtype_promotion("standard"):
            if params is not None:
                state = jax.tree.map(restored, state, given.init(params))
            updates, state = given.update(updates, state, params, **extra)
        return updates, plain(state)

    return optax.GradientTransformationExtraArgs(lambda params: plain(given.init(params)), update)


def _descent(directions: optax.Updates, rate: Float[Array, ""], config: Config) -> optax.Updates:
    """What a step adds to the weights. A network that is not an LRNR has one common rate."""
    last_layer = len(directions.factors) - 1 if isinstance(directions, Params) else None

    def multiple(path: jax.tree_util.KeyPath) -> float:
        if last_layer is None:
            return 1.0
        part, entry = path[:2]
        if part.name == "theta":
            return config.hyper_rate or HYPER_RATE
        return config.outer_rate if entry.idx in (0, last_layer) else 1.0

    return jax.tree.map_with_path(
        lambda path, leaf: -(multiple(path) * rate).astype(leaf.dtype) * leaf, directions
    )
