"""`fit`: from snapshots to a model."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

from lrnr_jax.data.compatibility import check_snapshots, matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.metrics import Errors, model_errors
from lrnr_jax.network.model import Model
from lrnr_jax.runtime.archive import archive_exists, read_archive
from lrnr_jax.runtime.checkpoint import Checkpoints
from lrnr_jax.runtime.devices import make_mesh
from lrnr_jax.training.calibration import calibrated
from lrnr_jax.training.config import Config
from lrnr_jax.training.defaults import resolve
from lrnr_jax.training.loop import COLUMNS, train
from lrnr_jax.training.outset import new_outset, outset_from


@dataclass(frozen=True, eq=False)
class FitResult:
    """What `fit` returns.

    Attributes:
        model: The fitted model; after a divergence, the last good one.
        config: The settings, with every default filled in.
        errors: On the validation frames, or None without any.
        history: By name, a value for each chunk of steps: step, seconds, radius, loss, misfit,
            orthogonality, sparsity, rate and alpha.
        status: "finished" or "diverged".
        steps: Steps taken.
        seconds: Training time.
        compile_seconds: Time to prepare and compile, which `seconds` leaves out.
    """

    model: Model
    config: Config
    errors: Errors | None
    history: dict[str, Float[np.ndarray, " chunks"]]
    status: str
    steps: int
    seconds: float
    compile_seconds: float


def fit(
    data: Snapshots,
    config: Config | None = None,
    *,
    validation: Snapshots | None = None,
    start: Model | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    checkpoint_seconds: float = 60.0,
    progress: bool | None = None,
) -> FitResult:
    """Fit an LRNR to `data` by minimising (4.10).

    Args:
        data: The frames to train on.
        config: Settings; those left open follow from the data.
        validation: Frames to measure the result on. They have no effect on training. The model
            keeps their errors as its `accuracy`.
        start: A model to train further. It keeps its shape and units, whatever `config` says.
        checkpoint: A folder to save the state in, periodically and at Ctrl-C or SIGTERM.
        resume: Continue from that checkpoint, if there is one yet.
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
    if resume and checkpoint is None:
        raise ValueError("resume needs checkpoint=, the folder that the earlier fit saved in")
    if resume and checkpoint is not None:
        config = _as_checkpointed(config, Path(checkpoint))
    if start is None:
        model, moving, config, found = new_outset(data, config)
    else:
        data = matched(start, data)
        model, moving, config, found = outset_from(start, data, config)
    if validation is not None:
        validation = matched(model, validation, "validation")
    checkpoints = None
    if checkpoint is not None:
        identity = {
            "the number of frames": len(data),
            "the number of cells": int(found.counts.sum()),
            "the list of fields": data.fields,
            "fingerprint": found.fingerprint,
        }
        checkpoints = Checkpoints(Path(checkpoint), config, identity, checkpoint_seconds)

    outcome = train(
        *(model.network, moving, model.units, found.counts, config),
        checkpoints=checkpoints,
        resume=resume,
        progress=progress,
    )
    model = replace(model, network=outcome.network)
    errors = None
    if validation is not None:
        errors = model_errors(model, validation)
        model = calibrated(model, validation, errors)
    steps, seconds = outcome.history[-1, :2] if len(outcome.history) else (0, 0)
    if outcome.diverged:
        warnings.warn(
            f"the fit diverged after step {steps:.0f} and keeps its state from then; lower "
            f"learning_rate from {config.learning_rate:g}",
            RuntimeWarning,
            stacklevel=2,
        )
    return FitResult(
        model,
        config,
        errors,
        dict(zip(COLUMNS, outcome.history.T, strict=True)),
        "diverged" if outcome.diverged else "finished",
        int(steps),
        float(seconds),
        outcome.compile_seconds,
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
    make_mesh(resolve(config, data, cells=0))


def _as_checkpointed(config: Config, path: Path) -> Config:
    """`config` without a background or periodic axes, if the checkpointed fit began without."""
    if not archive_exists(path):
        return config
    # Checkpoints of format 1 have neither setting.
    saved = read_archive(path)[1].get("config", {})
    if config.background is None and saved.get("background", False) is False:
        config = replace(config, background=False)
    if config.periodic is None and saved.get("periodic", []) == []:
        config = replace(config, periodic=())
    return config
