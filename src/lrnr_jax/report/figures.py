"""Which figures a run leaves, under which names."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.errors import Predictor
from lrnr_jax.model.model import Model
from lrnr_jax.reduction.modes import Hypermodes
from lrnr_jax.report import spectra, tangents
from lrnr_jax.report.canvas import save_figure
from lrnr_jax.report.comparison import default_frames, middle_run, naming_the_run
from lrnr_jax.report.gauge_series import fast_figure
from lrnr_jax.report.history import history_figure
from lrnr_jax.report.labels import leading_field, shown_fields
from lrnr_jax.report.lines import error_map_figure, profiles_figure
from lrnr_jax.report.planes import plane_layers, planes_figure, write_animation
from lrnr_jax.report.reductions import Parameters, Study

SHOWN_MODES = 6
_EXTRAPOLATED_MODES = 5  # They stand side by side.
# Modes are shown this far through the run, when most waves have developed.
_LATE = 0.75
# With fewer withheld frames than this, the animation shows the training frames.
FEWEST_MOVIE_FRAMES = 6
_PLANE_DPI = 110


def draw_history(history: Mapping[str, np.ndarray], folder: Path) -> None:
    """Write history.png."""
    save_figure(history_figure(history), folder / "history.png")


def draw_fit(
    model: Model, train: Snapshots, shown: Snapshots, rival: Predictor | None, folder: Path
) -> None:
    """Draw the model beside the frames `shown`, of one run. `rival` interpolates those."""
    fields = shown_fields(model)
    frames = default_frames(shown)

    def save(figure: Figure, name: str, dpi: int = 140) -> None:
        save_figure(naming_the_run(figure, model, shown), folder / name, dpi=dpi)

    if shown.dimension == 1:
        save(profiles_figure(model, shown, fields, frames, rival), "prediction.png")
        save(error_map_figure(model, shown, fields), "error_map.png")
        return
    layers = {i: plane_layers(model, shown, i) for i in frames}
    for place, field in enumerate(fields):
        name = f"prediction_{place}.png" if place else "prediction.png"
        save(planes_figure(model, shown, field, layers), name, _PLANE_DPI)
    movie = shown if len(shown) >= FEWEST_MOVIE_FRAMES else middle_run(train)
    if len(movie) > 1:
        write_animation(model, movie, fields[0], folder / "animation.gif")


def draw_study(study: Study, folder: Path) -> None:
    """Draw all that `study` holds."""
    field = leading_field(study.modes.model)
    draw_spectra(study.modes, study.parameters, folder)
    save_figure(fast_figure(study, field), folder / "fastlrnr.png")
    if study.error_ratios and study.polynomials:
        save_figure(
            spectra.error_ratios_figure(study.error_ratios), folder / "hypermode_errors.png"
        )
        save_figure(spectra.polynomials_figure(study.polynomials), folder / "polynomials.png")
        draw_effects(tangents.View(study.modes, field, study.parameters), None, SHOWN_MODES, folder)


def draw_spectra(modes: Hypermodes, parameters: Parameters, folder: Path) -> list[Path]:
    """Draw the coefficients and their hypermodes, and return the files."""
    figures = {
        "coefficients": spectra.coefficients_figure(modes.model, parameters),
        "hypermodes": spectra.spectrum_figure(modes, parameters),
    }
    return _saved(figures, folder)


def draw_effects(view: tangents.View, time: float | None, count: int, folder: Path) -> list[Path]:
    """Draw what the first `count` modes do to a field at `time`, and return the files."""
    if time is None:
        first, last = view.model.time_range
        time = first + _LATE * (last - first)
    count = min(count, len(view.modes))
    figures = {
        "tangents_in_time": tangents.tangents_in_time_figure(view),
        "tangents": tangents.tangents_figure(view, time, count),
        "extrapolation": tangents.extrapolation_figure(view, time, min(count, _EXTRAPOLATED_MODES)),
    }
    return _saved(figures, folder)


def _saved(figures: dict[str, Figure], folder: Path) -> list[Path]:
    paths = [folder / f"{name}.png" for name in figures]
    for figure, path in zip(figures.values(), paths, strict=True):
        save_figure(figure, path)
    return paths
