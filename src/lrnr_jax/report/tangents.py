"""Figures of what each hypermode does to a field, after the paper's Figs. 9 to 16."""

import math
from pathlib import Path

import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lrnr_jax.data.frame import grid_points
from lrnr_jax.reduction.modes import Hypermodes
from lrnr_jax.report.canvas import COLOURS, GREY, Sharing, literal, new_figure, save_figure
from lrnr_jax.report.comparison import shade_outside
from lrnr_jax.report.labels import as_shown, at_parameters, axis_label, field_label, moment
from lrnr_jax.report.reductions import RunParameters

# The step along a tangent changes the field by this fraction of its mean absolute deviation.
_VISIBLE = 0.2
# Extrapolation steps η of (5.8), as fractions of the time range.
_REACHES = (-0.2, -0.1, 0.1, 0.2)
_LINE_POINTS = 1000
_PLANE_SIDE = 160
_CONTOURS = 5
# A zoom leaves out this fraction of the field's total variation at each end.
_TAILS = 0.03

Picture = Float[np.ndarray, "*grid"]


class View:
    """One field on a line or a plane; further axes are cut through their middle."""

    def __init__(self, modes: Hypermodes, field: int, parameters: RunParameters) -> None:
        self.modes = modes
        self.model = modes.model
        self.field = field
        self.parameters = parameters
        lower, upper = self.model.units.points.bounds
        self.line = len(lower) == 1
        count = _LINE_POINTS if self.line else _PLANE_SIDE
        self.grid = list(np.linspace(lower[:2], upper[:2], count).T)
        points = grid_points([*self.grid, *((lower + upper)[2:, None] / 2)])
        self.covered = np.asarray(self.model.covers(points))
        if not self.covered.any():  # The middle plane misses the domain.
            self.covered = ~self.covered
        self.points = points[self.covered]
        self.name = field_label(self.model, field)
        self.suffix = at_parameters(self.model, parameters)

    def moved(self, mode: int, step: float, time: float) -> Picture:
        """The field after a step along a mode (5.7)."""
        fields = self.modes.perturb(mode, step, [time], self.points, parameters=self.parameters)
        return self._picture(fields)

    def extrapolated(self, mode: int, step: float, time: float) -> Picture:
        """The field after one mode has advanced by the time `step` (5.8)."""
        fields = self.modes.extrapolate(mode, step, [time], self.points, parameters=self.parameters)
        return self._picture(fields)

    def visible_step(self, mode: int, time: float) -> float:
        """A step that changes the field by the fraction `_VISIBLE`, so that modes compare."""
        base = self.moved(mode, 0.0, time)
        trial = float(np.asarray(self.modes.spectrum)[mode]) / 100 or 1.0
        slope = np.nanmean(abs(self.moved(mode, trial, time) - base)) / trial
        deviation = np.nanmean(abs(base - np.nanmean(base)))
        return float(_VISIBLE * deviation / slope) if slope > 0 else 0.0

    def when(self, time: float) -> str:
        """A time, for a title."""
        return literal(moment(self.model.metadata, time))

    def compare(self, ax: Axes, base: Picture, other: Picture) -> None:
        """Solid lines for `base` and dashed ones for `other`."""
        styles = ((base, "0.15", "solid"), (other, COLOURS[1], "dashed"))
        if self.line:
            for values, colour, style in styles:
                ax.plot(self.grid[0], values, color=colour, ls=style, lw=1.1)
            shade_outside(ax, self.grid[0], base)
        elif self._varies(base):
            self.paint(ax, base, base, colours="YlGnBu_r")
            levels = np.linspace(np.nanmin(base), np.nanmax(base), _CONTOURS + 2)[1:-1]
            for values, colour, style in styles:
                ax.contour(
                    *self.grid, values.T, levels, colors=colour, linestyles=style, linewidths=0.8
                )

    def paint(self, ax: Axes, values: Picture, base: Picture, colours: str = "viridis") -> QuadMesh:
        """A plane in colour, on the scale of `base`."""
        aspect = np.ptp(self.grid[0]) / (np.ptp(self.grid[1]) or 1)
        ax.set(aspect="equal" if 1 / 3 < aspect < 3 else "auto", facecolor=GREY)
        return ax.pcolormesh(
            *self.grid, values.T, cmap=colours, vmin=np.nanmin(base), vmax=np.nanmax(base)
        )

    def zoom(self, ax: Axes, base: Picture) -> None:
        """On a line, show the part that holds nearly all of the variation."""
        if self.line and self._varies(base):
            x = self.grid[0]
            variation = np.nancumsum(abs(np.diff(base)))
            first, last = x[np.searchsorted(variation / variation[-1], [_TAILS, 1 - _TAILS])]
            margin = (last - first) / 5 + _TAILS * np.ptp(x)
            ax.set_xlim(max(first - margin, x[0]), min(last + margin, x[-1]))

    def label(self, axes: np.ndarray) -> None:
        """Name the outer axes."""
        for ax in axes[-1]:
            ax.set_xlabel(axis_label(self.model, 0))
        for ax in axes[:, 0]:
            ax.set_ylabel(self.name if self.line else axis_label(self.model, 1))

    def _varies(self, values: Picture) -> bool:
        flat = any(np.ptp(axis) == 0 for axis in self.grid)
        span = np.nanmax(values) - np.nanmin(values)
        return not flat and bool(span > 1e-6 * np.nanmax(abs(values)))

    def _picture(self, fields: Float[Array, "1 N C"]) -> Picture:
        picture = np.full(len(self.covered), np.nan)
        shown = as_shown(self.model, np.asarray(fields, float)[0], self.points)
        picture[self.covered] = shown[:, self.field]
        return picture.reshape([len(axis) for axis in self.grid])


def draw_effects(view: View, folder: Path, time: float | None = None, count: int = 6) -> list[Path]:
    """Draw what the first `count` modes do to a field at `time`, and return the files.

    By default that is three quarters of the way through, when most waves have developed.
    """
    first, last = view.model.time_range
    time = first + 0.75 * (last - first) if time is None else time
    count = min(count, len(view.modes))
    paths = [folder / f"{name}.png" for name in ("tangents_in_time", "tangents", "extrapolation")]
    save_figure(tangents_in_time_figure(view), paths[0])
    save_figure(tangents_figure(view, time, count), paths[1])
    save_figure(extrapolation_figure(view, time, min(count, 5)), paths[2])
    return paths


def tangents_in_time_figure(view: View) -> Figure:
    """The first two modes at four times (Figs. 9, 10, 12 and 14)."""
    first, last = view.model.time_range
    times = [first + (last - first) * fraction for fraction in (0.15, 0.4, 0.65, 0.9)]
    shared: Sharing = "col" if view.line else True
    panel = (2.7, 2.2 if view.line else 2.7)
    rows = min(2, len(view.modes))
    figure, axes = new_figure(rows, len(times), panel=panel, sharex=shared, sharey=shared)
    for (mode, column), ax in np.ndenumerate(axes):
        _tangent_panel(view, ax, mode, times[column])
        view.zoom(ax, view.moved(0, 0.0, times[column]))
        ax.set_title(f"mode {mode}, {view.when(times[column])}", fontsize=10)
    return _finished(view, figure, axes, "over time")


def tangents_figure(view: View, time: float, count: int) -> Figure:
    """The first `count` modes at one time (Figs. 9, 11, 13 and 15)."""
    columns = min(count, 3)
    panel = (3.2, 2.3 if view.line else 3.1)
    rows = math.ceil(count / columns)
    figure, axes = new_figure(rows, columns, panel=panel, sharex=True, sharey=True)
    for mode, ax in enumerate(axes.flat[:count]):
        step = _tangent_panel(view, ax, mode, time)
        ax.set_title(f"mode {mode}, step {step:.2g}", fontsize=10)
    for ax in axes.flat[count:]:
        ax.set_visible(False)
    view.zoom(axes[0, 0], view.moved(0, 0.0, time))
    return _finished(view, figure, axes, f"at {view.when(time)}")


def extrapolation_figure(view: View, time: float, count: int) -> Figure:
    """Long steps along each of the first modes, with one column per mode (Fig. 16)."""
    span = np.ptp(view.model.time_range)
    base = view.moved(0, 0.0, time)
    reaches = _REACHES if view.line else (_REACHES[0], _REACHES[-1])
    panel = (2.3, 1.6 if view.line else 2.3)
    figure, axes = new_figure(len(reaches), count, panel=panel, sharex=True, sharey=True)
    for (row, mode), ax in np.ndenumerate(axes):
        values = view.extrapolated(mode, reaches[row] * span, time)
        if view.line:
            ax.plot(view.grid[0], base, color="0.65", lw=0.9)
            ax.plot(view.grid[0], values, color=COLOURS[int(reaches[row] > 0)], lw=1.2)
        else:
            mesh = view.paint(ax, values, base)
        ax.set_title(f"mode {mode}, time {reaches[row] * span:+.2g}", fontsize=9)
    if not view.line:
        figure.colorbar(mesh, ax=axes, label=view.name, shrink=0.8)
    view.zoom(axes[0, 0], base)
    view.label(axes)
    start = " (grey)" if view.line else ""
    figure.suptitle(f"Hypermode extrapolation from {view.when(time)}{start}{view.suffix}")
    return figure


def _tangent_panel(view: View, ax: Axes, mode: int, time: float) -> float:
    step = view.visible_step(mode, time)
    view.compare(ax, view.moved(mode, 0.0, time), view.moved(mode, step, time))
    return step


def _finished(view: View, figure: Figure, axes: np.ndarray, when: str) -> Figure:
    view.label(axes)
    name = view.name.replace("\n", " ")
    figure.suptitle(f"Hypermode tangents of {name} {when}{view.suffix}")
    keys = [Line2D([], [], color="0.15"), Line2D([], [], color=COLOURS[1], ls="dashed")]
    labels = ["the network", "after a step along the mode"]
    figure.legend(keys, labels, loc="outside lower center", ncols=2, frameon=False)
    return figure
