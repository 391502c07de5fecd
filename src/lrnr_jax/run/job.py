"""A whole run, for `lrnr fit` and the experiments: claim the folder, fit, correct, save, report."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import jax
import numpy as np

from lrnr_jax.common.arguments import check_fraction
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.common.notices import command_line, warn
from lrnr_jax.common.types import Json
from lrnr_jax.correction.correct import correct
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.leads import score_forecast
from lrnr_jax.evaluation.verdict import Commands
from lrnr_jax.forecasting.forecast import forecast
from lrnr_jax.forecasting.rehearsal import REFIT
from lrnr_jax.model.model import Model
from lrnr_jax.prepare.calibration import calibrated
from lrnr_jax.run.folder import SETTINGS, claimed, has_checkpoint
from lrnr_jax.run.origin import Origin, Parts
from lrnr_jax.run.reporting import Extra, report_fit
from lrnr_jax.storage import save
from lrnr_jax.training.config import Config
from lrnr_jax.training.config_file import as_toml
from lrnr_jax.training.fit import FitResult, check_fit, fit

# Errors fall about as time to the power -0.4, so this much longer is the least that shows.
_LONGER = 4
_LEAST_SECONDS = 60
# After a divergence: a quarter of the rate, and no more than one well below the default.
_SLOWER = 4
_SAFE_RATE = 2e-3


@dataclass(frozen=True, kw_only=True)
class Job:
    """What a run is to do, beside its frames and settings.

    Attributes:
        folder: Where it writes.
        title: The heading of its page.
        origin: How its frames were read, if they can be read again.
        overwrite: Replace the run that is in the folder.
        resume: Go on from that run's checkpoint.
        checkpoint_seconds: The time between checkpoints.
        correct: Add a correction, if the training frames show that it gains.
        correct_tol: The `tol` of `correct`.
        full: Also truncate, and study the hypermodes.
        extras: More measurements and figures, by their key in metrics.json.
        command: The words that would start it again, without its folder and budget. The advice
            is made from these.
    """

    folder: Path
    title: str
    origin: Origin | None = None
    overwrite: bool = False
    resume: bool = False
    checkpoint_seconds: float = 60.0
    correct: bool = True
    correct_tol: float | None = None
    full: bool = False
    extras: Mapping[str, Extra] = field(default_factory=dict)
    command: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.correct_tol is not None:
            check_fraction(self.correct_tol, "`correct_tol`")


def run_job(job: Job, parts: Parts, config: Config) -> Json:
    """Carry out a run, and return its metrics. On other hosts than the first, only its status."""
    check_fit(parts.train, config)
    if jax.process_index():
        return {"status": _fit(job, parts, config).status}
    with claimed(job.folder, overwrite=job.overwrite, resume=job.resume):
        # With a checkpoint, the records stay as they are until `fit` has found that all matches.
        if not has_checkpoint(job.folder):
            _record(job, config)
        result = _fit(job, parts, config)
        _record(job, result.config)
        model = result.model
        if job.correct and result.status != "diverged":
            model = correct(model, parts.train, tol=job.correct_tol)
        model = calibrated(model, parts.withheld, training=parts.train)
        save(model, job.folder / "model", overwrite=True)
        extras = dict(job.extras)
        if parts.last:
            extras["forecast"] = partial(_forecast, parts.train, parts.last, result.steps)
        return report_fit(
            replace(result, model=model),
            parts,
            job.folder,
            job.title,
            commands=_commands(job, result) if job.command else None,
            full=job.full,
            extras=extras,
        )


def _fit(job: Job, parts: Parts, config: Config) -> FitResult:
    return fit(
        parts.train,
        config,
        checkpoint=job.folder / "checkpoint",
        resume=job.resume,
        checkpoint_seconds=job.checkpoint_seconds,
    )


def _forecast(train: Snapshots, last: Snapshots, steps: int, model: Model, _: Path) -> Json:
    """Score a forecast, whose own second fit is to take no more steps than the run did."""
    refit = replace(REFIT, steps=min(steps, REFIT.steps or steps))
    try:
        ahead = forecast(model, train, refit=refit)
    except ValueError as error:  # The rest of the report is still worth having.
        warn(f"no forecast could be scored: {error}")
        return {}
    return score_forecast(ahead, train, last)


def _record(job: Job, config: Config) -> None:
    replace_text(job.folder / SETTINGS, as_toml(config))
    if job.origin:
        job.origin.save(job.folder)


def _commands(job: Job, result: FitResult) -> Commands:
    """The next steps at a shell. Each writes to a new folder, so that this run is kept."""

    def again(suffix: str, *flags: str) -> str:
        name = job.folder.absolute().name
        parent = job.folder.parent if job.folder.name == name else job.folder / ".."
        return command_line([*job.command, *flags, "--out", str(parent / f"{name}-{suffix}")])

    model = result.model
    pairs = zip(model.parameter_names, model.units.parameters.centre, strict=True)
    middle = [f"{name}={value:.6g}" for name, value in pairs]
    parameters = ["--parameters", *middle] if middle else []
    seconds = max(10 * int(np.ceil(_LONGER * result.seconds / 10)), _LEAST_SECONDS)
    longer = again("longer", "--seconds", str(seconds))
    rate = (result.config.learning_rate or 0) / _SLOWER
    # An experiment splits its own frames, and has no flag for that.
    return Commands(
        use=command_line(["lrnr", "predict", str(job.folder), *parameters, "--out", "fields.npz"]),
        train_longer=longer,
        train_on_all=again("all", "--withhold", "0") if job.origin else longer,
        withhold=again("tested", "--withhold", "5") if job.origin else longer,
        lower_rate=again("slower", "--learning-rate", f"{min(rate, _SAFE_RATE):.2g}"),
    )
