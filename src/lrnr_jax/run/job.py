"""A whole run, for `lrnr fit` and the experiments: claim the folder, fit, correct, save, report."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from lrnr_jax.common.arguments import check_fraction
from lrnr_jax.common.arrays import one_blas_thread
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.common.extras import importing
from lrnr_jax.common.notices import command_line, warn
from lrnr_jax.common.types import Json
from lrnr_jax.correction.correct import Corrector, with_accuracy, with_all_frames
from lrnr_jax.data.snapshots import Snapshots, matched, merged
from lrnr_jax.evaluation.assessment import Assessment, assess, reworded
from lrnr_jax.evaluation.scoreboard import whole_model
from lrnr_jax.evaluation.summary import score_forecast, summarise
from lrnr_jax.evaluation.verdict import DIVERGED, Commands
from lrnr_jax.forecasting.forecast import REFIT, forecast
from lrnr_jax.model.model import Model
from lrnr_jax.prepare.calibration import was_fitted
from lrnr_jax.run.folder import SETTINGS, claimed, clear_report, has_checkpoint, write_metrics
from lrnr_jax.run.origin import Origin, Parts
from lrnr_jax.storage import save
from lrnr_jax.training.config import Config, as_toml
from lrnr_jax.training.fit import FitResult, check_fit, fit

if TYPE_CHECKING:
    from lrnr_jax.run.reporting import Extra


@dataclass(frozen=True, kw_only=True)
class Job:
    """The options of a run, apart from its frames and training settings.

    Attributes:
        folder: Where it writes.
        title: The heading of its page.
        origin: How its frames were read, if they can be read again.
        start: A model to train further, in place of a new one.
        overwrite: Replace the run that is in the folder.
        resume: Continue from that run's checkpoint.
        checkpoint_seconds: The time between checkpoints.
        correct: Add a correction, if the training frames show that it lowers the error.
        correct_tol: The `tol` of `correct`.
        use_withheld: Let the withheld frames choose the correction's method, and add them to it
            once they are scored. Otherwise they are a test set only.
        extras: More measurements and figures, by their key in metrics.json.
        command: The command line that starts it again, without its folder and budget. The commands
            in the advice are built from it.
        on_stage: Called with the name of each stage, as it begins.
        on_verdict: Called with the metrics once the model is saved, before the report is drawn.
    """

    folder: Path
    title: str
    origin: Origin | None = None
    start: Model | None = None
    overwrite: bool = False
    resume: bool = False
    checkpoint_seconds: float = 60.0
    correct: bool = True
    correct_tol: float | None = None
    use_withheld: bool = False
    extras: Mapping[str, "Extra"] = field(default_factory=dict)
    command: tuple[str, ...] = ()
    on_stage: Callable[[str], None] = lambda name: None
    on_verdict: Callable[[Json], None] = lambda metrics: None

    def __post_init__(self) -> None:
        if self.correct_tol is not None:
            check_fraction(self.correct_tol, "`correct_tol`")


def run_job(job: Job, parts: Parts, config: Config) -> Json:
    """Carry out a run, and return its metrics. Hosts other than the first return only a status."""
    check_fit(parts.train, config)
    if jax.process_index():
        return {"status": _fit(job, parts, config).status}
    if job.start and parts.withheld and parts.withheld.parameter_names:
        seen = was_fitted(job.start, matched(job.start, parts.withheld))
        if seen.any():
            warn(
                "`start` was trained on runs that are now withheld, so the scores flatter the "
                "model; for true scores, fit without `start`"
            )
    with claimed(job.folder, overwrite=job.overwrite, resume=job.resume):
        # With a checkpoint, keep the stored settings until `fit` has checked that they match.
        if not has_checkpoint(job.folder):
            _record(job, config)
        job.on_stage("preparing and training")
        # These take seconds to import, and a core is free while JAX compiles.
        with importing("orbax.checkpoint", "matplotlib.figure"):
            result = _fit(job, parts, config)
        _record(job, result.config)
        return _finish(job, parts, result)


@one_blas_thread()
def _finish(job: Job, parts: Parts, result: FitResult) -> Json:
    """Correct, score and save the model, give the verdict, and only then draw the report."""
    # Imported late, so that Matplotlib loads during the fit.
    from lrnr_jax.run.reporting import draw_report, usual_studies

    wanted = result.status != "diverged" and "reduction" not in job.extras
    with usual_studies(result.model, parts.train, wanted) as studies:
        scored, assessment, corrector = _score(job, parts, result)
        model, correction = _add_withheld(job, parts, scored, corrector)
        del corrector  # It holds every frame's residual.
        job.on_stage("saving")
        save(model, job.folder / "model", overwrite=True)
        metrics = summarise(replace(result, model=model), parts.train, assessment, job.title)
        metrics |= {"correction": correction} if correction else {}
        clear_report(job.folder)
        write_metrics(metrics, job.folder)
        job.on_verdict(metrics)

        job.on_stage("drawing the report")
        extras = {**studies, **job.extras}
        if parts.last:
            extras["forecast"] = lambda *_: _forecast(model, parts, result.steps)
        # Draw the scored model: the saved one may include the withheld frames, hiding their error.
        draw_report(replace(result, model=scored), parts, metrics, job.folder, extras)
    return metrics


def _score(job: Job, parts: Parts, result: FitResult) -> tuple[Model, Assessment, Corrector | None]:
    """Correct the model with the training frames, and judge it on the withheld ones."""
    model, corrector = result.model, None
    diverged = result.status == "diverged"
    if job.correct and not diverged:
        job.on_stage("correcting")
        validation = matched(model, parts.withheld) if job.use_withheld and parts.withheld else None
        corrector = Corrector(model, matched(model, parts.train))
        model = corrector.best(validation, job.correct_tol)
    job.on_stage("scoring")
    assessment = assess(model, parts.train, parts.withheld)
    if parts.withheld and (scores := assessment.withheld):
        errors = scores.errors[whole_model(scores.errors)]
        model = with_accuracy(model, parts.train, parts.withheld, errors)
    commands = _commands(job, result, parts.train) if job.command else None
    return model, reworded(assessment, commands, DIVERGED if diverged else None), corrector


def _add_withheld(
    job: Job, parts: Parts, scored: Model, corrector: Corrector | None
) -> tuple[Model, Json]:
    """The model to save, and the entry "correction" of metrics.json."""
    correction = scored.terms and scored.terms.correction
    if not (job.use_withheld and parts.withheld and correction):
        return scored, {}
    optimism = max(correction.optimism, default=1)
    effect = f"up to {optimism - 1:.0%}" if optimism >= 1.005 else "less than 1%"
    lines = [
        "The withheld data also chose the correction's method; by cross-validation, the error on "
        f"other data is {effect} larger."
    ]
    job.on_stage("adding the withheld frames")
    try:
        everything = merged(parts.train, parts.withheld)
        model = with_all_frames(scored, everything, tol=job.correct_tol, builder=corrector)
        lines.append("After the scoring, the withheld data was added to the saved model.")
    except ValueError as error:  # The model that was scored is still worth having.
        warn(f"the withheld frames could not be added to the correction: {error}")
        model = scored
    return model, {
        "optimism": list(correction.optimism),
        "has_withheld": model is not scored,
        "tol": job.correct_tol,
        "lines": lines,
    }


def _fit(job: Job, parts: Parts, config: Config) -> FitResult:
    return fit(
        parts.train,
        config,
        start=job.start,
        checkpoint=job.folder / "checkpoint",
        resume=job.resume,
        checkpoint_seconds=job.checkpoint_seconds,
    )


def _forecast(model: Model, parts: Parts, steps: int) -> Json:
    """Score a forecast. The refit for its backtest takes no more steps than the run did."""
    train, withheld, last = parts
    assert last is not None
    if withheld and not train.parameter_names:
        train = merged(train, withheld)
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


def _commands(job: Job, result: FitResult, train: Snapshots) -> Commands:
    """The shell commands for the next steps. Each writes to a new folder, to keep this run."""
    again = partial(_again, job)
    pairs = zip(train.parameter_names, train.parameters[len(train) // 2], strict=True)
    one_run = [f"{name}={value:.6g}" for name, value in pairs]
    parameters = ["--parameters", *one_run] if one_run else []
    # Errors fall about as time to the power -0.4, so a clear gain needs four times as long.
    seconds = max(10 * int(np.ceil(4 * result.seconds / 10)), 60)
    longer = again("longer", "--seconds", str(seconds))
    # After a divergence: a quarter of the rate, capped at a value well below the default.
    rate = min((result.config.learning_rate or 0) / 4, 2e-3)

    def on_other_data(suffix: str, *flags: str) -> str:
        # An experiment chooses its own frames and fields, and has no flags for them.
        return again(suffix, *flags) if job.origin else longer

    return Commands(
        use=command_line(["lrnr", "predict", str(job.folder), *parameters, "--out", "fields.npz"]),
        train_longer=longer,
        train_on_all=on_other_data("all", "--withhold", "0"),
        withhold=on_other_data("tested", "--withhold", "5"),
        lower_rate=again("slower", "--learning-rate", f"{rate:.2g}"),
        only_fields=lambda names: on_other_data("fewer", "--fields", ",".join(names)),
        settled=lambda start, end: on_other_data(
            "settled", "--time-range", f"{start:.12g}", f"{end:.12g}", "--background", "true"
        ),
    )


def _again(job: Job, suffix: str, *flags: str) -> str:
    name = job.folder.absolute().name
    parent = job.folder.parent if job.folder.name == name else job.folder / ".."
    return command_line([*job.command, *flags, "--out", str(parent / f"{name}-{suffix}")])
