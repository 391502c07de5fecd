"""From a fitted model to its report: score it, draw it, and write the page."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from lrnr_jax.common.arguments import as_real, check_whole
from lrnr_jax.common.notices import warn
from lrnr_jax.common.types import Json, PathLike
from lrnr_jax.data.compatibility import matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.assessment import assess, reworded
from lrnr_jax.evaluation.baselines import interpolators
from lrnr_jax.evaluation.summary import summarise
from lrnr_jax.evaluation.verdict import DIVERGED, Commands
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.model.quasirandom import middle_parameters
from lrnr_jax.reduction.modes import hypermodes
from lrnr_jax.report import figures
from lrnr_jax.report.canvas import save_figure
from lrnr_jax.report.comparison import middle_run
from lrnr_jax.report.labels import field_number
from lrnr_jax.report.page import write_page
from lrnr_jax.report.reductions import Parameters, polynomial_errors, study_reductions
from lrnr_jax.report.spectra import polynomials_figure
from lrnr_jax.report.tangents import View
from lrnr_jax.run.folder import METRICS, PAGE, clear_report, write_metrics
from lrnr_jax.run.origin import Parts, muted, remembered
from lrnr_jax.runtime.archive import archive_exists, read_archive
from lrnr_jax.training.fit import FitResult
from lrnr_jax.training.loop import COLUMNS

# It draws more figures into a folder, and returns more metrics: among them "lines" of text for
# the terminal, and perhaps "captions" by file name.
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
        train: The frames that it was given.
        withheld: Frames or runs that it never saw, or None.
        folder: It is made if need be. Your own files in it are left alone.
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
    report_fit(result, Parts(train, withheld), folder, title or folder.absolute().name)
    return folder / PAGE


def report_fit(
    result: FitResult,
    parts: Parts,
    folder: Path,
    title: str,
    *,
    commands: Commands | None = None,
    full: bool = False,
    extras: Mapping[str, Extra] | None = None,
) -> Json:
    """Write a fit's metrics, figures and page, and return the metrics."""
    model = result.model
    sound = result.status != "diverged"
    assessment = assess(model, parts.train, parts.withheld)
    assessment = reworded(assessment, commands, None if sound else DIVERGED)
    metrics = summarise(result, parts.train, assessment, title)
    clear_report(folder)
    # The scores are safe before the slower, and less important, figures are begun.
    write_metrics(metrics, folder)
    with _drawing(folder) as (drafts, drawn):
        figures.draw_history(result.history, drafts)
        _draw_beside_data(model, parts, drafts)
        if sound:
            study = study_reductions(model, parts.train, parts.withheld, full=full)
            figures.draw_study(study, drafts)
            metrics["reduction"] = study.as_dict()
            metrics |= {name: extra(model, drafts) for name, extra in (extras or {}).items()}
    metrics["figures"] = drawn
    write_metrics(metrics, folder)
    write_page(folder, metrics, model, hypermodes(model.uncorrected), parts.withheld or parts.train)
    return metrics


def rebuild_page(folder: Path, metrics: Json, model: Model, parts: Parts | None = None) -> None:
    """Draw the figures that a run's folder lacks, and write its page again.

    The frames are `parts`, or else read as the run remembers. Without any, it draws the figures
    of the model alone.
    """
    parts = parts or _parts_at_hand(folder, model)
    modes = hypermodes(model.uncorrected)
    listed = metrics.get("figures", [])
    if not listed or not all((folder / name).exists() for name in listed):
        with _drawing(folder, replacing=False) as (drafts, drawn):
            if archive_exists(folder / "checkpoint"):
                history = read_archive(folder / "checkpoint")[2]["history"]
                figures.draw_history(dict(zip(COLUMNS, history.T, strict=False)), drafts)
            if parts:
                _draw_beside_data(model, parts, drafts)
                full = "truncation" in metrics.get("reduction", {})
                study = study_reductions(model, parts.train, parts.withheld, full=full)
                figures.draw_study(study, drafts)
            else:
                draw_modes(model, drafts)
        # The list is what `overwrite` clears, and what tells next time that nothing is missing.
        kept = [name for name in listed if (folder / name).exists()]
        metrics["figures"] = sorted({*kept, *drawn})
        write_metrics(metrics, folder)
    write_page(folder, metrics, model, modes, parts and (parts.withheld or parts.train))


def draw_modes(
    model: Model,
    folder: Path,
    *,
    time: float | None = None,
    field: str | int | None = None,
    count: int = figures.SHOWN_MODES,
    parameters: Parameters = None,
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
    save_figure(polynomials_figure(polynomial_errors(modes, parameters)), polynomials)
    spectra = figures.draw_spectra(modes, parameters, folder)
    return [*spectra, polynomials, *figures.draw_effects(view, time, count, folder)]


def _draw_beside_data(model: Model, parts: Parts, folder: Path) -> None:
    shown = middle_run(parts.withheld or parts.train)
    cubic = None
    if parts.withheld:
        _, cubic = interpolators(parts.train, shown).values()
    figures.draw_fit(model, parts.train, shown, cubic, folder)


def _parts_at_hand(folder: Path, model: Model) -> Parts | None:
    """The run's frames, or None with a warning that says how to supply them."""
    reason = "the run does not record where its data came from"
    try:
        if origin := remembered(folder):
            with muted():
                train, withheld, _ = origin.parts()
            return Parts(matched(model, train), withheld and matched(model, withheld))
    except (ValueError, OSError) as error:
        reason = f"its data could not be read ({error})"
    warn(f"no figure or dot of the data can be drawn again, since {reason}")
    return None


@contextmanager
def _drawing(folder: Path, replacing: bool = True) -> Iterator[tuple[Path, list[str]]]:
    """A scratch folder whose files then move into `folder`, and a list that gets their names."""
    names: list[str] = []
    with tempfile.TemporaryDirectory(prefix=".figures-", dir=folder) as scratch:
        yield Path(scratch), names
        for draft in sorted(Path(scratch).iterdir()):
            if replacing or not (folder / draft.name).exists():
                names.append(draft.replace(folder / draft.name).name)
