"""Maps and exceedance curves of a `Study`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from lrnr_jax.common.arrays import or_one
from lrnr_jax.data.frame import grid_points
from lrnr_jax.report.canvas import GREY, literal, new_figure, save_figure

_COLUMNS = 4
_PIXELS = 300


def draw_hazard(
    path: Path,
    points: Float[np.ndarray, "N d"],
    axes: Sequence[str],
    maps: Mapping[str, Float[np.ndarray, " N"]],
    curves: Mapping[str, Float[np.ndarray, " levels"]],
    chances: Float[np.ndarray, " levels"],
    quantity: str,
) -> None:
    """Draw a panel per map, and a panel of the `chances` of exceeding the values in `curves`."""
    count = len(maps) + 1
    figure, panels = new_figure(-(-count // _COLUMNS), min(count, _COLUMNS), panel=(3.4, 2.7))
    for ax, (title, values) in zip(panels.flat, maps.items(), strict=False):
        _draw_map(ax, points, np.where(np.isfinite(values), values, np.nan), axes)
        ax.set_title(literal(title), fontsize=9)
    ax = panels.flat[count - 1]
    lines = [ax.semilogy(levels, chances, lw=1)[0] for levels in curves.values()]
    ax.set(xlabel=literal(quantity), ylabel="chance of exceeding it")
    ax.legend(lines, map(literal, curves), fontsize=7, frameon=False)
    for ax in panels.flat[count:]:
        ax.remove()
    save_figure(figure, path, dpi=110)


def _draw_map(
    ax: Axes, points: Float[np.ndarray, "N d"], values: Float[np.ndarray, " N"], axes: Sequence[str]
) -> None:
    """A line in 1d. Otherwise an image over the first two axes, through the middle."""
    ax.set_xlabel(literal(axes[0]))
    if points.shape[1] == 1:
        order = points[:, 0].argsort()
        ax.plot(points[order, 0], values[order], ".-", lw=1, ms=2)
        return
    lower, sides = points.min(axis=0), or_one(np.ptp(points, axis=0))
    tree = KDTree((points - lower) / sides)
    lines = [np.linspace(0, 1, _PIXELS)] * 2 + [np.array([0.5])] * (points.shape[1] - 2)
    distances, nearest = tree.query(grid_points(lines))
    # A pixel that is farther from every point than points are from each other is left blank.
    spacing = tree.query(tree.data, [min(2 * points.shape[1], len(points))])[0].max()
    image = np.where(distances <= spacing, values[nearest], np.nan).reshape(_PIXELS, _PIXELS).T
    extent = (lower[0], lower[0] + sides[0], lower[1], lower[1] + sides[1])
    shown = ax.imshow(image, origin="lower", extent=extent, aspect="auto")
    ax.figure.colorbar(shown, ax=ax).ax.tick_params(labelsize=8)
    ax.set(ylabel=literal(axes[1]), facecolor=GREY)
