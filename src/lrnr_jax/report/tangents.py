"""Figures of what each hypermode does to a field, after the paper's Figs. 9 to 16."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.lines import Line2D

from lrnr_jax.data.frame import grid_points
from lrnr_jax.reduction.modes import Hypermodes
from lrnr_jax.report.canvas import COLOURS, literal, new_figure, save_figure
from lrnr_jax.report.spectra import at_parameters

# A tangent's step changes the field by this share of its mean deviation.
_VISIBLE = 0.2
# Extrapolation steps η of (5.8), as shares of the time range.
_REACHES = (-0.2, -0.1, 0.1, 0.2)

Values = Float[np.ndarray, "*grid"]


class View:
    """One field on a line or a plane; further axes are cut through their middle."""

    def __init__(self, modes: Hypermodes, field: int, parameters: Any) -> None:
        self.modes, self.field, self.parameters = modes, field, parameters
        model = modes.model
        lower, upper = model.units.points.bounds
        self.line = len(lower) == 1
        self.grid = list(np.linspace(lower[:2], upper[:2], 1000 if self.line else 160).T)
        self.points = grid_points([*self.grid, *((lower + upper)[2:, None] / 2)])
        self.name = literal(model.fields[field])
        self.suffix = at_parameters(model, parameters)

    def moved(self, mode: int, step: float, time: float) -> Values:
        """The field after a step along a mode (5.7)."""
        return self._shaped(self.modes.perturb, mode, step, [time])

    def extrapolated(self, mode: int, step: float, time: float) -> Values:
        """The field after a mode has run on for the time `step` (5.8)."""
        return self._shaped(self.modes.extrapolate, mode, step, [time])

    def visible_step(self, mode: int, time: float) -> float:
        """A step whose effect is as easy to see as any other mode's."""
        base = self.moved(mode, 0.0, time)
        slope = abs(self._shaped(self.modes.tangent, mode, [time])).mean()
        return float(_VISIBLE * abs(base - base.mean()).mean() / slope) if slope > 0 else 0.0

    def compare(self, ax: Any, base: Values, other: Values) -> None:
        """Solid lines for `base` and dashed ones for `other`."""
        styles = ((base, "0.15", "solid"), (other, COLOURS[1], "dashed"))
        if self.line:
            for values, colour, style in styles:
                ax.plot(self.grid[0], values, color=colour, ls=style, lw=1.1)
        elif self._varies(base):
            self.paint(ax, base, base, alpha=0.35)
            levels = np.linspace(base.min(), base.max(), 7)[1:-1]
            for values, colour, style in styles:
                ax.contour(
                    *self.grid, values.T, levels, colors=colour, linestyles=style, linewidths=0.8
                )

    def paint(self, ax: Any, values: Values, base: Values, alpha: float = 1.0) -> Any:
        """A plane in colour, on the scale of `base`."""
        limits = {"vmin": base.min(), "vmax": base.max()}
        ax.set_aspect(
            "equal" if 0.3 < np.ptp(self.grid[0]) / (np.ptp(self.grid[1]) or 1) < 3 else "auto"
        )
        return ax.pcolormesh(*self.grid, values.T, cmap="viridis", alpha=alpha, **limits)

    def zoom(self, ax: Any, base: Values) -> None:
        """On a line, show the part that holds nearly all of the variation."""
        if self.line and self._varies(base):
            variation = np.cumsum(abs(np.diff(base)))
            first, last = self.grid[0][np.searchsorted(variation / variation[-1], [0.03, 0.97])]
            x = self.grid[0]
            margin = 0.2 * (last - first) + 0.03 * np.ptp(x)
            ax.set_xlim(max(first - margin, x[0]), min(last + margin, x[-1]))

    def label(self, axes: Any) -> None:
        """Name the outer axes."""
        names = [literal(name) for name in self.modes.model.axes]
        for ax in axes[-1]:
            ax.set_xlabel(names[0])
        for ax in axes[:, 0]:
            ax.set_ylabel(self.name if self.line else names[1])

    def _varies(self, values: Values) -> bool:
        flat = any(np.ptp(axis) == 0 for axis in self.grid)
        return not flat and np.ptp(values) > 1e-6 * abs(values).max()

    def _shaped(self, method: Any, *arguments: Any) -> Values:
        values = np.asarray(method(*arguments, self.points, parameters=self.parameters), float)
        return values[0, :, self.field].reshape([len(axis) for axis in self.grid])


def draw_tangents_in_time(view: View, path: Path) -> None:
    """The first two modes at four times (Figs. 9, 10, 12 and 14)."""
    first, last = view.modes.model.time_range
    times = [first + (last - first) * share for share in (0.15, 0.4, 0.65, 0.9)]
    rows = min(2, len(view.modes))
    shared = dict.fromkeys(("sharex", "sharey"), "col" if view.line else True)
    figure, axes = new_figure(rows, 4, panel=(2.7, 2.2 if view.line else 2.7), **shared)
    for (mode, column), ax in np.ndenumerate(axes):
        _tangent_panel(view, ax, mode, times[column])
        view.zoom(ax, view.moved(0, 0.0, times[column]))
        ax.set_title(f"mode {mode + 1}, $t$ = {times[column]:.6g}", fontsize=10)
    _finish_tangents(view, figure, axes, f"Hypermode tangents of {view.name} over time", path)


def draw_tangents(view: View, time: float, count: int, path: Path) -> None:
    """The first `count` modes at one time (Figs. 9, 11, 13 and 15)."""
    columns = min(count, 3)
    panel = (3.2, 2.3 if view.line else 3.1)
    figure, axes = new_figure(-(-count // columns), columns, panel=panel, sharex=True, sharey=True)
    for mode, ax in enumerate(axes.flat[:count]):
        step = _tangent_panel(view, ax, mode, time)
        ax.set_title(rf"mode {mode + 1}, $\eta$ = {step:.2g}", fontsize=10)
    for ax in axes.flat[count:]:
        ax.set_visible(False)
    view.zoom(axes[0, 0], view.moved(0, 0.0, time))
    title = f"Hypermode tangents of {view.name} at $t$ = {time:.6g}"
    _finish_tangents(view, figure, axes, title, path)


def draw_extrapolation(view: View, time: float, count: int, path: Path) -> None:
    """Long steps along each of the first modes, a column a mode (Fig. 16)."""
    span, base = np.ptp(view.modes.model.time_range), view.moved(0, 0.0, time)
    reaches = _REACHES if view.line else _REACHES[::3]
    panel = (2.3, 1.6 if view.line else 2.3)
    figure, axes = new_figure(len(reaches), count, panel=panel, sharex=True, sharey=True)
    for (row, mode), ax in np.ndenumerate(axes):
        values = view.extrapolated(mode, reaches[row] * span, time)
        if view.line:
            ax.plot(view.grid[0], base, color="0.65", lw=0.9)
            ax.plot(view.grid[0], values, color=COLOURS[int(reaches[row] > 0)], lw=1.2)
        else:
            mesh = view.paint(ax, values, base)
        ax.set_title(rf"mode {mode + 1}, $\eta$ = {reaches[row] * span:+.2g}", fontsize=9)
    if not view.line:
        figure.colorbar(mesh, ax=axes, label=view.name, shrink=0.8)
    view.zoom(axes[0, 0], base)
    view.label(axes)
    start = " (grey)" if view.line else ""
    figure.suptitle(f"Hypermode extrapolation from $t$ = {time:.6g}{start}{view.suffix}")
    save_figure(figure, path)


def _tangent_panel(view: View, ax: Any, mode: int, time: float) -> float:
    step = view.visible_step(mode, time)
    view.compare(ax, view.moved(mode, 0.0, time), view.moved(mode, step, time))
    return step


def _finish_tangents(view: View, figure: Any, axes: Any, title: str, path: Path) -> None:
    view.label(axes)
    figure.suptitle(title + view.suffix)
    keys = [Line2D([], [], color="0.15"), Line2D([], [], color=COLOURS[1], ls="dashed")]
    labels = [r"$\Phi c(t)$", r"$\Phi c(t) + \eta\,\phi_i$"]
    figure.legend(keys, labels, loc="outside lower center", ncols=2, frameon=False)
    save_figure(figure, path)
