"""Figures of a model beside 1d data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.holdout import evenly
from lrnr_jax.model.errors import Predictor, background, predictor
from lrnr_jax.model.model import Model, predict_frame
from lrnr_jax.report.canvas import GREY, literal, new_figure
from lrnr_jax.report.labels import axis_label, field_label, moment, time_label

_CURVE_POINTS = 2000
_MAP_COLUMNS = 1000
_MAP_ROWS = 300
_SEARCHED_FRAMES = 200  # for the steepest front
_ZOOM = 30  # The zoom reaches this fraction of the cells to either side.
_ERROR_SCALE = LogNorm(1e-5, 1e-1)


class _Front(NamedTuple):
    """The largest jump of a field between neighbours, and its place in order of x."""

    jump: float
    cell: int


def profiles_figure(
    model: Model,
    data: Snapshots,
    fields: Sequence[int],
    frames: Sequence[int],
    rival: Predictor | None = None,
) -> Figure:
    """The model over some frames, and a zoom on the steepest front, where `rival` is drawn too."""
    fronts = {i: _front(model, data, i, fields[0]) for i in evenly(len(data), _SEARCHED_FRAMES)}
    steepest = max(fronts, key=lambda i: fronts[i].jump)
    figure, axes = new_figure(len(fields), len(frames) + 1, panel=(3.0, 2.1), sharex="col")
    for column, i in zip(axes.T, frames, strict=False):
        _draw_column(column, model, data, i, fields, slice(None), None)
    cell = fronts[steepest].cell
    reach = max(len(data.frame(steepest).points) // _ZOOM, 4)
    near = slice(max(cell - reach, 0), cell + reach + 1)
    _draw_column(axes[:, -1], model, data, steepest, fields, near, rival)
    for ax, c in zip(axes[:, 0], fields, strict=True):
        ax.set_ylabel(field_label(model, c))
    handles = axes[0, -1].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def error_map_figure(model: Model, data: Snapshots, fields: Sequence[int]) -> Figure:
    """The data and the model's error over x and t."""
    shown = evenly(len(data), _MAP_ROWS)
    (lower,), (upper,) = model.units.points.bounds
    x = np.linspace(lower, upper, _MAP_COLUMNS)
    predict = predictor(model, data)
    maps = np.empty((2, len(fields), len(shown), len(x)))
    for row, i in enumerate(shown):
        points, values, volumes = data.frame(i)
        layers = (values - background(model, points, volumes), abs(predict(i) - values))
        order = np.argsort(points[:, 0])
        for kind, k in np.ndindex(2, len(fields)):
            maps[kind, k, row] = np.interp(x, points[order, 0], layers[kind][order, fields[k]])
    largest = abs(maps[0]).max(axis=(1, 2))
    maps[..., ~np.asarray(model.covers(x[:, None]))] = np.nan
    times = data.times[shown]
    if len(shown) == 1:  # A lone frame is drawn as a band.
        times = times + np.array([-0.1, 0.1]) * model.units.time.scale
        maps = maps.repeat(2, axis=2)
    figure, axes = new_figure(2, len(fields), sharex=True, sharey=True)
    for k, (top, bottom) in enumerate(axes.T):
        relative = np.maximum(maps[1, k] / (largest[k] or 1), _ERROR_SCALE.vmin or 0)
        figure.colorbar(top.pcolormesh(x, times, maps[0, k]), ax=top)
        error = bottom.pcolormesh(x, times, relative, norm=_ERROR_SCALE, cmap="magma")
        figure.colorbar(error, ax=bottom, extend="both")
        top.set_title(field_label(model, fields[k]), fontsize=10)
        bottom.set_title("|error| / largest value", fontsize=10)
        bottom.set_xlabel(axis_label(model, 0))
    for ax in axes.flat:
        ax.set_facecolor(GREY)
    for ax in axes[:, 0]:
        ax.set_ylabel(time_label(model))
    return figure


def shade_outside(ax: Axes, x: Float[np.ndarray, " N"], values: Float[np.ndarray, " N"]) -> None:
    """Grey the stretches of `x` where `values` is NaN."""
    if (outside := np.isnan(values)).any():
        ax.fill_between(
            x, 0, 1, where=outside, color=GREY, lw=0, transform=ax.get_xaxis_transform()
        )


def _draw_column(
    axes: np.ndarray,
    model: Model,
    data: Snapshots,
    index: int,
    fields: Sequence[int],
    window: slice,
    rival: Predictor | None,
) -> None:
    """One frame's cells in `window`, counted in order of x, with a panel for each field."""
    points, values, volumes = data.frame(index)
    cells = np.argsort(points[:, 0])[window]
    zoomed = window != slice(None)
    x = points[cells, 0]
    still = background(model, points[cells], volumes[cells])
    fine = np.linspace(x[:1], x[-1:], _CURVE_POINTS)
    curve = predict_frame(model, data.times[index], fine, data.parameters[index])
    curve = np.where(
        np.asarray(model.covers(fine))[:, None], curve - background(model, fine), np.nan
    )
    interpolated = rival(index)[cells] - still if rival else None
    for ax, c in zip(axes, fields, strict=True):
        style = {"ls": "", "marker": "o", "ms": 3.5} if zoomed else {"lw": 3}
        ax.plot(x, values[cells, c] - still[:, c], color="0.65", label="data", **style)
        if interpolated is not None:
            ax.plot(x, interpolated[:, c], "C1--", lw=0.9, label="cubic interpolation")
        ax.plot(fine[:, 0], curve[:, c], "C0", lw=1, label="model")
        shade_outside(ax, fine[:, 0], curve[:, c])
    title = f"{'zoom, ' * zoomed}{moment(model.metadata, data.times[index])}"
    axes[0].set_title(literal(title), fontsize=10)
    axes[-1].set_xlabel(axis_label(model, 0))


def _front(model: Model, data: Snapshots, index: int, field: int) -> _Front:
    points, values, volumes = data.frame(index)
    moving = (values - background(model, points, volumes))[np.argsort(points[:, 0]), field]
    jumps = abs(np.diff(moving, append=moving[-1]))
    return _Front(float(jumps.max()), int(jumps.argmax()))
