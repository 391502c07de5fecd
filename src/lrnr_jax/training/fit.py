"""`fit`: from snapshots to a model."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np
import optax
from jaxtyping import Float

from lrnr_jax.common.arguments import as_real
from lrnr_jax.common.notices import warn
from lrnr_jax.common.types import PathLike
from lrnr_jax.core.network import Network
from lrnr_jax.data.snapshots import Snapshots, check_snapshots, matched
from lrnr_jax.model.errors import Errors, model_errors, whole_over_moving
from lrnr_jax.model.model import Model
from lrnr_jax.prepare.calibration import calibrated
from lrnr_jax.runtime.devices import (
    check_alike_on_hosts,
    largest_on_hosts,
    make_mesh,
    own_frames,
    watching_hosts,
)
from lrnr_jax.training.checkpoint import Checkpoints, read_checkpoint
from lrnr_jax.training.config import Config
from lrnr_jax.training.defaults import check_memory, resolve
from lrnr_jax.training.feed import PoolReader
from lrnr_jax.training.loop import COLUMNS, train
from lrnr_jax.training.sampling import batch_shape
from lrnr_jax.training.setup import new_setup, setup_from

# The error is first measured on this many frames. If that misses `tol` by the factor below, the
# pass over all frames is skipped.
_SAMPLE_FRAMES = 8
_CLEAR_MISS = 1.5


@dataclass(frozen=True, eq=False)
class FitResult:
    """What `fit` returns.

    Attributes:
        model: The fitted model; after a divergence, the last good one.
        config: The settings, with every default filled in.
        errors: The errors on the validation frames, or None if there are none.
        history: By name, a value for each chunk of steps: step, seconds, radius, loss, misfit,
            orthogonality, sparsity, rate and alpha.
        status: "finished" or "diverged".
        steps: Steps taken.
        seconds: Training time.
        compile_seconds: Time to prepare and compile, which `seconds` leaves out.
        stopped_by: What ended the fit: its "steps" or "seconds", reaching "tol", a "stall" of the
            error, or "divergence".
    """

    model: Model
    config: Config
    errors: Errors | None
    history: dict[str, Float[np.ndarray, " chunks"]]
    status: str
    steps: int
    seconds: float
    compile_seconds: float
    stopped_by: str = "steps"


def fit(
    data: Snapshots,
    config: Config | None = None,
    *,
    validation: Snapshots | None = None,
    start: Model | None = None,
    optimizer: optax.GradientTransformation | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    checkpoint_seconds: float = 60.0,
    progress: bool | None = None,
) -> FitResult:
    """Fit an LRNR to `data` by minimising (4.10).

    Args:
        data: The frames to train on.
        config: The settings. Those left at None are chosen from the data.
        validation: Frames to measure the result on. They have no effect on training. The model
            keeps their errors as its `accuracy`.
        start: A model to train further. It keeps its shape and units, whatever `config` says.
        optimizer: Any Optax transformation, such as `optax.adamw(1e-3)`. Its updates are applied
            as they are, so it replaces the optimiser, rates, schedule and damping of `config`, and
            the history's rate is 0.
        checkpoint: A folder to save the state in, periodically and at Ctrl-C or SIGTERM.
        resume: Continue from that checkpoint, if it exists. Settings left at None take their
            values from it.
        checkpoint_seconds: The time between checkpoints.
        progress: Whether to show a progress bar; by default only on a terminal.

    >>> t, x = np.linspace(0, 1, 21), np.linspace(0, 1, 32)
    >>> data = Snapshots.from_grid(t, [x], np.tanh(8 * (x - t[:, None])))
    >>> config = Config(width=16, rank=4, depth=3, steps=1000)
    >>> bool(fit(data[::2], config, validation=data[1::2]).errors.l1[0] < 0.05)
    True
    """
    config = Config() if config is None else config
    check_fit(data, config)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be an Optax transformation, such as optax.adam(1e-3), but is "
            f"{optimizer!r:.80}; a name such as 'adam' goes to Config(optimizer=)"
        )
    if resume and checkpoint is None:
        raise ValueError("resume needs checkpoint=, the folder that the earlier fit saved in")
    if not as_real(checkpoint_seconds) >= 0:
        raise ValueError(f"`checkpoint_seconds` must be 0 or more, but is {checkpoint_seconds!r}")
    with watching_hosts():
        folder = None if checkpoint is None else Path(checkpoint).resolve()
        check_alike_on_hosts(folder, "the folder that they write to")
    saved = None if checkpoint is None else read_checkpoint(Path(checkpoint), resume)
    config = saved.fill(config) if saved else config
    data = data if start is None else matched(start, data)
    setup = new_setup(data, config) if start is None else setup_from(start, data, config)
    model, moving, config, survey = setup
    if validation is not None:
        validation = matched(model, validation, "validation")
    own_optimizer = optimizer is not None
    checkpoints = None
    if checkpoint is not None:
        checkpoints = Checkpoints(Path(checkpoint), checkpoint_seconds, setup, saved, own_optimizer)

    reached = np.full(len(data.fields), np.nan)

    def worst_error(network: Network) -> float:
        reached[:] = _training_errors(replace(model, network=network), data, config.tol or 0)
        return float(reached.max())

    outcome = train(
        model.network,
        PoolReader(moving, model.units, survey.counts, config),
        config,
        optimizer=optimizer,
        error=None if config.tol is None else worst_error,
        checkpoints=checkpoints,
        progress=progress,
    )
    model = replace(model, network=outcome.network)
    errors = None if validation is None else model_errors(model, validation)
    model = calibrated(model, validation, errors, training=data)
    history = dict(zip(COLUMNS, outcome.history.T, strict=True))
    result = FitResult(
        model=model,
        config=config,
        errors=errors,
        history=history,
        status="diverged" if outcome.stopped_by == "divergence" else "finished",
        steps=int(history["step"].max(initial=0)),
        seconds=float(history["seconds"].max(initial=0)),
        compile_seconds=outcome.compile_seconds,
        stopped_by=outcome.stopped_by,
    )
    _warn_of_failure(result, reached, own_optimizer)
    return result


def _training_errors(model: Model, data: Snapshots, tol: float) -> Float[np.ndarray, " C"]:
    """Each field's relative L1 error. A result under `tol` always comes from every cell.

    In a cluster each host measures its own frames, and the largest of their errors counts.
    """
    frames = np.array(own_frames(len(data)))
    stride = math.ceil(len(frames) / _SAMPLE_FRAMES)
    for chosen in (frames[stride // 2 :: stride], frames):
        errors = np.array(largest_on_hosts(*model_errors(model, data[chosen]).l1))
        if errors.max() > _CLEAR_MISS * tol:
            break
    return errors


def _warn_of_failure(result: FitResult, reached: Float[np.ndarray, " C"], own_rate: bool) -> None:
    tol = result.config.tol
    if result.status == "diverged":
        rate = f"learning_rate from {result.config.learning_rate:g}"
        warn(
            f"the fit diverged after step {result.steps} and keeps its state from then; lower "
            + ("the rate of your optimizer" if own_rate else rate),
            RuntimeWarning,
        )
    elif tol and result.stopped_by != "tol":
        if result.stopped_by == "stall":
            cause = "it has stopped falling; raise `tol`, or `width` and `rank`"
        else:
            cause = f"the budget is spent; raise `tol`, or `{result.stopped_by}`"
        warn(
            f"the fit did not reach tol={tol:g}: its error is about {reached.max():.2g}, "
            f"and {cause}",
            RuntimeWarning,
        )
    elif tol:
        ratios = whole_over_moving(result.model)
        of_motion = reached * ratios
        worst = int(of_motion.argmax())
        if of_motion[worst] > _CLEAR_MISS * tol:
            warn(
                f"tol={tol:g} is met, but it is relative to the whole of "
                f"{result.model.fields[worst]!r}, most of which does not move. The error is about "
                f"{100 * of_motion[worst]:.3g}% of what moves; to bound that, set `tol` to "
                f"{tol / ratios[worst]:.1g}",
                RuntimeWarning,
            )


def check_fit(data: Snapshots, config: Config) -> None:
    """Refuse what cannot be fitted, without reading a frame."""
    check_snapshots(data)
    if not isinstance(config, Config):
        raise ValueError(f"config must be a lrnr.Config, not {type(config).__name__}")
    if len(data) < 2:
        raise ValueError("data has one frame only, and a fit needs at least two; pass more times")
    if len(data) < jax.process_count():
        raise ValueError(f"data has {len(data)} frames for {jax.process_count()} hosts; use fewer")
    config = resolve(config, data, cells=0)
    devices = make_mesh(config.devices or 1).size
    if batch_shape(config)[0] % devices:
        raise ValueError(
            f"batch_times is {config.batch_times}; make it a multiple of {devices} devices"
        )
    check_memory(config, data)
