"""From a fitted model to its report: score it, draw it, and write the page."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from lrnr_jax.common.arguments import as_real, check_whole
from lrnr_jax.common.machine import cores
from lrnr_jax.common.notices import gathered, warn
from lrnr_jax.common.types import Json, PathLike
from lrnr_jax.correction.correct import with_all_frames
from lrnr_jax.data.snapshots import Snapshots, matched
from lrnr_jax.evaluation.assessment import assess, reworded
from lrnr_jax.evaluation.summary import summarise
from lrnr_jax.evaluation.verdict import DIVERGED
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.model.units import middle_parameters
from lrnr_jax.reduction.modes import hypermodes
from lrnr_jax.report import figures, reductions
from lrnr_jax.report.canvas import drawing_in_parallel, save_figure
from lrnr_jax.report.labels import field_number, is_steady
from lrnr_jax.report.page import write_page
from lrnr_jax.report.sampling import Sampler
from lrnr_jax.report.tangents import View, draw_effects
from lrnr_jax.run.folder import METRICS, PAGE, clear_report, write_metrics
from lrnr_jax.run.origin import Parts, remembered
from lrnr_jax.runtime.archive import archive_exists, read_archive
from lrnr_jax.training.fit import FitResult
from lrnr_jax.training.loop import COLUMNS

# A function that draws more figures into a folder and returns more metrics. These include "lines"
# of text for the terminal, and optionally "captions" by file name.
Extra = Callable[[Model, Path], Json]


def write_report(
    result: FitResult,
    train: Snapshots,
    withheld: Snapshots | None,
    folder: PathLike,
    *,
    model: Model | None = None,
    title: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the report that `lrnr fit` leaves: report.html, metrics.json and the figures.

    Args:
        result: What `fit` returned.
        train: The frames that `fit` was given.
        withheld: Frames or runs that it never saw, or None.
        folder: It is created if needed. Your own files in it are left alone.
        model: What to report on in place of `result.model`, such as its corrected form.
        title: The page's heading; by default the folder's name.
        overwrite: Replace an earlier report in that folder.

    Returns:
        The path of the page.
    """
    if not isinstance(result, FitResult):
        raise ValueError(
            f"result must be what lrnr.fit returned, not a {type(result).__name__}; pass another "
            "model, such as a corrected one, as model="
        )
    if model is not None:
        result = replace(result, model=model)
    check_model(result.model)
    train = matched(result.model, train, "train")
    withheld = None if withheld is None else matched(result.model, withheld, "withheld")
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file; give a folder")
    if not overwrite and any((folder / name).exists() for name in (METRICS, PAGE)):
        raise FileExistsError(f"{folder} holds a report; choose another, or pass overwrite=True")
    assessment = assess(result.model, train, withheld)
    assessment = reworded(assessment, None, DIVERGED if result.status == "diverged" else None)
    metrics = summarise(result, train, assessment, title or folder.absolute().name)
    clear_report(folder)
    write_metrics(metrics, folder)
    with usual_studies(result.model, train, result.status != "diverged") as studies:
        draw_report(result, Parts(train, withheld), metrics, folder, studies)
    return folder / PAGE


@contextmanager
def usual_studies(
    model: Model, train: Snapshots, wanted: bool = True
) -> Iterator[dict[str, Extra]]:
    """Yield the study of the reductions. It compiles, so it starts at once on another thread.

    The study follows a network through time, so a steady family has none.
    """
    with ThreadPoolExecutor(1) as thread:
        if not wanted or is_steady(model):
            yield {}
            return
        work = thread.submit(reductions.compress_at_gauges, model, train)
        yield {
            "reduction": lambda _, folder: reductions.study_reductions(model, work.result(), folder)
        }


def draw_report(
    result: FitResult,
    parts: Parts,
    metrics: Json,
    folder: Path,
    studies: Mapping[str, Extra],
) -> None:
    """Write a scored fit's figures and page. What the studies find is added to `metrics`."""
    model = result.model
    with _drawing(folder) as (drafts, drawn):
        clips = figures.draw_fit(model, parts.train, parts.withheld, metrics, drafts)
        save_figure(figures.history_figure(result.history), drafts / "history.png")
        if result.status != "diverged":
            metrics |= {name: study(model, drafts) for name, study in studies.items()}
    metrics["figures"] = drawn
    write_metrics(metrics, folder)
    write_page(folder, metrics, model, clips)


def rebuild_page(folder: Path, metrics: Json, model: Model) -> None:
    """Draw the figures that a run's folder lacks, and write its page again.

    The frames are read as the run recorded. If that fails, the page shows the model alone.
    """
    parts = _remembered_parts(folder, model)
    listed = metrics.get("figures", [])
    complete = listed and all((folder / name).exists() for name in listed)
    with _drawing(folder, replacing=False) as (drafts, drawn):
        if parts:
            if (correction := metrics.get("correction", {})).get("has_withheld"):
                # Rebuilding the correction without the withheld frames gives the scored model.
                model = with_all_frames(model, parts.train, tol=correction["tol"])
            clips = figures.draw_fit(model, parts.train, parts.withheld, metrics, drafts)
        else:
            sampler = Sampler(model)
            time = model.units.time.centre[0]
            middle = model.units.parameters.from_scaled(np.zeros(len(model.parameter_names)))
            clips = [] if is_steady(model) else [sampler.sweep_inputs(time, middle, 0)]
            clips += figures.sweeps(sampler, model, time, middle)
        if not complete:
            if archive_exists(folder / "checkpoint"):
                rows = read_archive(folder / "checkpoint")[2]["history"]
                history = dict(zip(COLUMNS, rows.T, strict=False))
                save_figure(figures.history_figure(history), drafts / "history.png")
            if parts:
                with usual_studies(model, parts.train) as studies:
                    for study in studies.values():
                        study(model, drafts)
            elif not is_steady(model):
                draw_modes(model, drafts)
    if drawn or not complete:
        # `overwrite` removes the listed files, and the next call uses the list to find gaps.
        metrics["figures"] = sorted(
            {*(name for name in listed if (folder / name).exists()), *drawn}
        )
        write_metrics(metrics, folder)
    write_page(folder, metrics, model, clips)


def draw_modes(
    model: Model,
    folder: Path,
    *,
    time: float | None = None,
    field: str | int | None = None,
    count: int = 6,
    parameters: reductions.RunParameters = None,
) -> list[Path]:
    """Draw a network's coefficients, hypermodes, tangents and extrapolations; return the files.

    Args:
        model: A fitted model. Any correction is left out.
        folder: Where the PNGs go.
        time: When to show the modes; by default three quarters of the way through.
        field: The name or position of the field to show.
        count: How many modes to show.
        parameters: The run of a family to show; by default the middle of the range.
    """
    check_whole(count, "`count`")
    if time is not None and not np.isfinite(as_real(time)):
        raise ValueError(f"`time` must be one finite number, but is {time!r}")
    modes = hypermodes(model.uncorrected)
    parameters = middle_parameters(model.units) if parameters is None else parameters
    view = View(modes, field_number(model, field), parameters)
    polynomials = folder / "polynomials.png"
    errors = reductions.polynomial_errors(modes, parameters)
    save_figure(reductions.polynomials_figure(errors), polynomials)
    spectra = reductions.draw_spectra(modes, parameters, folder)
    return [*spectra, polynomials, *draw_effects(view, folder, time, count)]


def _remembered_parts(folder: Path, model: Model) -> Parts | None:
    """The run's frames, or None with a warning that says how to supply them."""
    reason = "the run does not record where its data came from"
    try:
        if origin := remembered(folder):
            with gathered():  # The user has had the notices already.
                train, withheld, _ = origin.parts()
            return Parts(matched(model, train), withheld and matched(model, withheld))
    except (ValueError, OSError) as error:
        reason = f"its data could not be read ({error})"
    warn(f"the page cannot show the data, since {reason}")
    return None


@contextmanager
def _drawing(folder: Path, replacing: bool = True) -> Iterator[tuple[Path, list[str]]]:
    """A scratch folder whose files then move into `folder`, and a list that gets their names."""
    names: list[str] = []
    with tempfile.TemporaryDirectory(prefix=".figures-", dir=folder) as scratch:
        # A report has too few figures to keep more than four helpers busy.
        with drawing_in_parallel(helpers=min(cores() - 1, 4)):
            yield Path(scratch), names
        for draft in sorted(Path(scratch).iterdir()):
            if replacing or not (folder / draft.name).exists():
                names.append(draft.replace(folder / draft.name).name)
