"""Figures of a model beside 2d data, or beside the middle plane of data in more dimensions."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.animation import PillowWriter
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from lrnr_jax.common.atomic import drafted
from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.holdout import evenly
from lrnr_jax.model.errors import background
from lrnr_jax.model.model import Model, predict_frame
from lrnr_jax.report.canvas import GREY, any_glyphs, literal, new_figure
from lrnr_jax.report.labels import axis_label, field_label, moment
from lrnr_jax.report.pixels import nearest_cells

_PIXELS = 300  # along a side of a square panel
_MOVIE_PIXELS = 200
_MOVIE_FRAMES = 27
_PANEL_INCHES = 2.5
# A domain is drawn to scale unless it is longer than this many times its width.
_TRUE_ASPECT = 6
# Colours leave out this share of the pixels at each end, where those would wash out the rest.
_OUTLIERS = 0.002
_WASHED_OUT = 2
# A field that reaches this share of its size to both sides of zero is drawn as a signed wave.
_BOTH_SIDES = 0.1

# Data, model and error.
Layers = Float[np.ndarray, "3 Y X C"]


class Palette(NamedTuple):
    """A colour map, the values at its ends, and whether any pixel lies beyond those."""

    name: str
    lower: float
    upper: float
    clipped: bool


def plane_layers(model: Model, data: Snapshots, index: int, side: int = _PIXELS) -> Layers:
    """Data, model and error on the cell under each pixel; NaN where there is none."""
    points, values, volumes = data.frame(index)
    lower, upper = model.units.points.bounds
    stretch = np.sqrt(_aspect(model))
    counts = round(side * stretch), round(side / stretch)
    lines = [np.linspace(lower[i], upper[i], count) for i, count in enumerate(counts)]
    middle = [np.array([centre]) for centre in model.units.points.centre[2:]]
    under, covered = nearest_cells(data, index, grid_points([*lines, *middle]))
    cells, under = np.unique(under, return_inverse=True)
    time, mu = data.times[index], data.parameters[index]
    predicted = predict_frame(model, time, points[cells], mu, volumes[cells])
    predicted = np.where(np.asarray(model.covers(points[cells]))[:, None], predicted, np.nan)
    still = background(model, points[cells], volumes[cells])
    layers = np.stack([values[cells] - still, predicted - still, predicted - values[cells]])
    layers = layers[:, under]
    layers[:, ~covered] = np.nan
    return layers.reshape(3, *counts, -1).swapaxes(1, 2)


def planes_figure(model: Model, data: Snapshots, field: int, layers: dict[int, Layers]) -> Figure:
    """One field's data with its patches, model and error; a row for each frame in `layers`."""
    figure, axes = _new_rows(model, len(layers))
    signed = _is_signed(np.stack([images[0, ..., field] for images in layers.values()]))
    for row, (i, images) in zip(axes, layers.items(), strict=True):
        _draw_row(row, model, images[..., field], _palettes(images[None, ..., field], signed))
        _label_row(row, model, data, i)
    figure.suptitle(_title(model, field))
    return figure


def write_animation(model: Model, data: Snapshots, field: int, path: Path) -> None:
    """One field's data, model and error through time, as a GIF."""
    shown = evenly(len(data), _MOVIE_FRAMES)
    movie = np.stack([plane_layers(model, data, i, _MOVIE_PIXELS)[..., field] for i in shown])
    figure, (row,) = _new_rows(model, 1)
    figure.suptitle(_title(model, field))
    artists = _draw_row(row, model, movie[0], _palettes(movie, _is_signed(movie[:, 0])))
    # Few frames are shown more slowly, so that each can be taken in.
    writer = PillowWriter(fps=int(np.clip(len(shown) // 4, 2, 6)))
    with any_glyphs(), drafted(path) as draft:
        # Pillow tells the format by the suffix.
        named = draft.with_suffix(".gif")
        with writer.saving(figure, named, dpi=80):
            for i, images in zip(shown, movie, strict=True):
                for artist, image in zip(artists, images, strict=True):
                    artist.set_data(image)
                _label_row(row, model, data, i)
                writer.grab_frame()
                figure.set_layout_engine("none")
        named.rename(draft)


def value_limits(values: Float[np.ndarray, "*any"]) -> tuple[float, float]:
    """The range of the finite values, less a few outliers if they stretch it, as a shore does."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 1.0
    low, high = np.quantile(finite, [_OUTLIERS, 1 - _OUTLIERS])
    if 0 < _WASHED_OUT * (high - low) < np.ptp(finite):
        return float(low), float(high)
    return float(finite.min()), float(finite.max())


def _is_signed(values: Float[np.ndarray, "*any"]) -> bool:
    lower, upper = value_limits(values)
    return min(-lower, upper) > _BOTH_SIDES * max(-lower, upper)


def _palettes(movie: Float[np.ndarray, "T 3 Y X"], signed: bool) -> list[Palette]:
    """For data, model and error."""
    lower, upper = value_limits(movie[:, 0])
    size = max(-lower, upper) or 1.0
    field = ("RdBu_r", -size, size) if signed else ("viridis", lower, upper)
    miss = max(map(abs, value_limits(movie[:, 2]))) or 1.0
    scales = [field, field, ("PuOr_r", -miss, miss)]
    return [
        Palette(name, low, high, bool(((images < low) | (images > high)).any()))
        for (name, low, high), images in zip(scales, movie.swapaxes(0, 1), strict=True)
    ]


def _aspect(model: Model) -> float:
    """Width over height of a panel."""
    width, height = model.units.points.scale[:2]
    to_scale = height / _TRUE_ASPECT < width < height * _TRUE_ASPECT
    return width / height if to_scale else 4 / 3


def _new_rows(model: Model, rows: int) -> tuple[Figure, np.ndarray]:
    aspect = _aspect(model)
    width = _PANEL_INCHES * np.clip(np.sqrt(aspect), 0.6, 1.3)
    # The additions are for the colour bar and the labels.
    panel = (width + 1.25, width / aspect + 0.65)
    return new_figure(rows, 3, panel=panel, sharex=True, sharey=True)


def _title(model: Model, field: int) -> str:
    plane = ", middle plane" * (len(model.axes) > 2)
    return field_label(model, field).replace("\n", " ") + plane


def _draw_row(
    row: np.ndarray, model: Model, images: Float[np.ndarray, "3 Y X"], palettes: Sequence[Palette]
) -> list[AxesImage]:
    lower, upper = model.units.points.bounds
    upper = np.where(upper > lower, upper, lower + 1)
    extent = (lower[0], upper[0], lower[1], upper[1])
    artists = []
    for ax, image, palette in zip(row, images, palettes, strict=True):
        artist = ax.imshow(
            image,
            origin="lower",
            extent=extent,
            cmap=palette.name,
            clim=(palette.lower, palette.upper),
            aspect="auto",
        )
        ax.set_box_aspect(1 / _aspect(model))
        bar = ax.inset_axes([1.04, 0, 0.04, 1])
        ax.figure.colorbar(artist, cax=bar, extend="both" if palette.clipped else "neither")
        bar.tick_params(labelsize=8)
        bar.yaxis.get_offset_text().set(size=8, ha="left")
        ax.set_facecolor(GREY)
        if ax.get_subplotspec().is_last_row():
            ax.set_xlabel(axis_label(model, 0))
        artists.append(artist)
    row[0].set_ylabel(axis_label(model, 1))
    return artists


def _label_row(row: np.ndarray, model: Model, data: Snapshots, index: int) -> None:
    """Title a row, and outline the frame's finer patches on its data."""
    when = literal(moment(model.metadata, data.times[index]))
    for ax, title in zip(row, (f"data, {when}", "model", "model − data"), strict=True):
        ax.set_title(title, fontsize=10)
    for old in list(row[0].collections):
        old.remove()
    boxes = [
        [p.lower, (p.upper[0], p.lower[1]), p.upper, (p.lower[0], p.upper[1])]
        for p in data.patches(index)
        if p.level > 1 and data.dimension == 2
    ]
    outlines = PolyCollection(boxes, facecolors="none", edgecolors="k", linewidths=0.3, alpha=0.5)
    row[0].add_collection(outlines, autolim=False)
