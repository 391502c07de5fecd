"""Figures of a model beside 2d data, or beside the middle plane of data in more dimensions."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.animation import PillowWriter
from matplotlib.collections import PolyCollection
from scipy.spatial import KDTree

from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network.model import Model, predict_frame
from lrnr_jax.report.canvas import any_glyphs, literal, new_figure, save_figure
from lrnr_jax.report.lines import MOST_FIELDS, spread


def draw_planes(model: Model, data: Snapshots, folder: Path) -> None:
    """For each field: data with its patches, model and error, at three times."""
    shown = spread(len(data), 4)[-3:]
    images = [_images(model, data, i, 300) for i in shown]
    for c, name in enumerate(data.fields[:MOST_FIELDS]):
        figure, axes = new_figure(len(shown), 3, panel=(3.5, 2.8), sharex=True, sharey=True)
        for row, i, image in zip(axes, shown, images, strict=True):
            _draw_row(row, model, image[..., c], _limits(image[None, ..., c]))
            _label_row(row, data, i)
        where = ", middle plane" if data.dimension > 2 else ""
        figure.suptitle(literal(name) + where)
        save_figure(
            figure, folder / ("prediction.png" if c == 0 else f"prediction_{c}.png"), dpi=110
        )


def draw_animation(model: Model, data: Snapshots, path: Path) -> None:
    """The first field's data, model and error through time, as a GIF."""
    shown = spread(len(data), 27)
    images = np.stack([_images(model, data, i, 200)[..., 0] for i in shown])
    figure, (row,) = new_figure(1, 3, panel=(3.5, 2.7), sharex=True, sharey=True)
    artists = _draw_row(row, model, images[0], _limits(images))
    writer = PillowWriter(fps=6)
    with any_glyphs(), writer.saving(figure, path, dpi=80):
        for i, image in zip(shown, images, strict=True):
            for artist, layer in zip(artists, image, strict=True):
                artist.set_data(layer)
            _label_row(row, data, i)
            writer.grab_frame()
            figure.set_layout_engine("none")


def _images(model: Model, data: Snapshots, index: int, size: int) -> Float[np.ndarray, "3 Y X C"]:
    """Data, model and error on the cell nearest each pixel; NaN where no cell is near."""
    points, values, _ = data.frame(index)
    lower, upper = model.units.points.bounds
    lines = [np.linspace(a, b, size) for a, b in zip(lower[:2], upper[:2], strict=True)]
    pixels = grid_points([*lines, *(np.array([c]) for c in model.units.points.centre[2:])])
    nearest, covered = nearest_cells(data, index, pixels)
    cells, nearest = np.unique(nearest, return_inverse=True)
    predicted = predict_frame(model, data.times[index], points[cells], data.parameters[index])
    layers = np.stack([values[cells], predicted, predicted - values[cells]])[:, nearest]
    layers[:, ~covered] = np.nan
    return layers.reshape(3, size, size, -1).swapaxes(1, 2)


def nearest_cells(
    data: Snapshots, index: int, pixels: Float[np.ndarray, "P d"]
) -> tuple[Int[np.ndarray, " P"], Bool[np.ndarray, " P"]]:
    """A cell of the frame for each pixel, and whether it covers the pixel or was masked there."""
    (points, _, volumes), d = data.frame(index), data.dimension
    if patches := data.patches(index):
        nearest, covered = np.zeros(len(pixels), int), np.zeros(len(pixels), bool)
        for spacing in {patch.level: patch.spacing for patch in patches}.values():
            level = np.flatnonzero(np.isclose(volumes, np.prod(spacing), rtol=1e-3, atol=0))
            bare = np.flatnonzero(~covered)
            found = KDTree(points[level] / spacing).query(
                pixels[bare] / spacing, p=np.inf, distance_upper_bound=0.501
            )[1]
            hit = found < len(level)
            nearest[bare[hit]], covered[bare[hit]] = level[found[hit]], True
        return nearest, covered
    counts = [len(np.unique(axis)) for axis in points.T]
    unit = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0) / counts, 1.0)
    tree = KDTree(points / unit)
    distance, nearest = tree.query(pixels / unit)
    # Without a mesh, a cell reaches as far as its neighbours are; scattered points twice that.
    reach = tree.query(tree.data[nearest], k=[2 * d])[0][:, 0]
    return nearest, distance <= reach * (1 if counts[0] < len(points) else 2)


def _limits(images: Float[np.ndarray, "T 3 Y X"]) -> list[tuple[float, float]]:
    """Colour limits for data, model and error."""
    values, error = (a[np.isfinite(a)] for a in (images[:, 0], images[:, 2]))
    if not values.size:
        return [(0, 1), (0, 1), (-1, 1)]
    bound = float(np.quantile(abs(error), 0.999)) or 1.0
    return [(values.min(), values.max())] * 2 + [(-bound, bound)]


def _draw_row(row: Any, model: Model, image: np.ndarray, limits: list[tuple[float, float]]) -> Any:
    lower, upper = model.units.points.bounds
    sides = np.where(upper > lower, upper - lower, 1.0)[:2]
    extent = (lower[0], lower[0] + sides[0], lower[1], lower[1] + sides[1])
    aspect = "equal" if 0.4 < sides[0] / sides[1] < 2.5 else "auto"
    artists = []
    for ax, layer, clim, cmap in zip(row, image, limits, ["viridis"] * 2 + ["RdBu_r"], strict=True):
        artist = ax.imshow(
            layer, origin="lower", extent=extent, cmap=cmap, clim=clim, aspect=aspect
        )
        ax.figure.colorbar(artist, ax=ax, shrink=0.85).ax.tick_params(labelsize=8)
        ax.set(facecolor="0.85", xlabel=literal(model.axes[0]))
        artists.append(artist)
    row[0].set_ylabel(literal(model.axes[1]))
    return artists


def _label_row(row: Any, data: Snapshots, index: int) -> None:
    """Title a row, and outline the frame's finer patches on its data."""
    for ax, title in zip(
        row, (f"data, t = {data.times[index]:.10g}", "LRNR", "error"), strict=True
    ):
        ax.set_title(title, fontsize=10)
    for old in list(row[0].collections):
        old.remove()
    boxes = [
        [p.lower, (p.upper[0], p.lower[1]), p.upper, (p.lower[0], p.upper[1])]
        for p in data.patches(index)
        if p.level > 1 and data.dimension == 2
    ]
    outlines = PolyCollection(boxes, facecolors="none", edgecolors="w", linewidths=0.4, alpha=0.7)
    row[0].add_collection(outlines, autolim=False)
