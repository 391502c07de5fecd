"""`plot`: a model beside its data. Curves in 1d are drawn here, and planes in `clips`."""

import textwrap
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from lrnr_jax.common.arguments import evenly
from lrnr_jax.common.notices import listing
from lrnr_jax.data.snapshots import Snapshots, matched
from lrnr_jax.model.errors import Predictor
from lrnr_jax.model.model import Model, check_model, predict_frame
from lrnr_jax.report.canvas import GREY, literal, new_figure
from lrnr_jax.report.clips import planes_figure
from lrnr_jax.report.labels import (
    as_shown,
    at_parameters,
    axis_label,
    field_label,
    field_number,
    frame_name,
    is_steady,
    run_name,
    shown_fields,
)
from lrnr_jax.report.sampling import Sampler

_MOST_TIMES = 12


def plot(
    model: Model,
    data: Snapshots,
    *,
    field: str | int | None = None,
    times: ArrayLike | Iterable[object] | None = None,
) -> Figure:
    """Draw a model beside its data, as a Matplotlib figure that is not registered with pyplot.

    In 1d it has a row for each field, and a zoom on the steepest front. In 2d it has the data,
    the model and the error of one field, and in 3d the same on three planes through the middle. A
    field that has a static background is drawn without it. What lies outside the domain is grey.

    Args:
        model: A fitted model.
        data: Frames to compare it with. For a family the middle run is drawn; for another, pass
            `data[data.runs()[i]]`. For a steady family, three runs are drawn.
        field: The name or position of the field. By default it is the first six in 1d, and
            otherwise the water's surface or the first that varies.
        times: Up to 12 times or dates, for each of which the nearest frame is drawn; by default
            three frames, or one in 3d.

    >>> from lrnr_jax import Config, example, fit
    >>> data = example("euler1d")[::40]
    >>> model = fit(data, Config(width=8, rank=2, depth=2, steps=1)).model
    >>> plot(model, data, field="energy", times=[0.019]).axes[0].get_title()
    't = 0.019'
    """
    check_model(model)
    data = matched(model, data)
    if not is_steady(model):
        runs = data.runs()
        data = data[runs[len(runs) // 2]]
    if times is None:
        frames = default_frames(len(data), data.dimension)
    else:
        frames = _nearest(data, model.metadata.numbers(times))
    model.units.time.warn_outside(data.times[frames, None])
    chosen = field_number(model, field)
    if data.dimension == 1:
        fields = shown_fields(model) if field is None else [chosen]
        return profiles_figure(model, data, fields, frames)
    sampler = Sampler(model, data.frame(frames[0]).points)
    run = run_name(model, data.parameters[0])
    return planes_figure(sampler.compare([data[i] for i in frames], [chosen], run))


def default_frames(count: int, dimension: int) -> list[int]:
    """Up to three of `count` frames, or one in 3d. The first is well after the start."""
    frames = evenly(count, 4)[-3:]
    return frames if dimension < 3 else [frames[len(frames) // 2]]


def profiles_figure(
    model: Model,
    data: Snapshots,
    fields: Sequence[int],
    frames: Sequence[int],
    rival: tuple[str, Predictor] | None = None,
) -> Figure:
    """The model over some frames, and a zoom on the steepest front, with a named `rival` too."""
    fronts = [(*_front(model, data, i, fields[0]), i) for i in evenly(len(data), 100)]
    _, cell, steepest = max(fronts)
    figure, axes = new_figure(len(fields), len(frames) + 1, panel=(3.0, 2.1), sharex="col")
    for column, i in zip(axes.T, frames, strict=False):
        _draw_column(column, model, data, i, fields, slice(None), None)
    reach = max(len(data.frame(steepest).points) // 30, 4)
    near = slice(max(cell - reach, 0), cell + reach + 1)
    _draw_column(axes[:, -1], model, data, steepest, fields, near, rival)
    for ax, c in zip(axes[:, 0], fields, strict=True):
        ax.set_ylabel(field_label(model, c))
    handles = axes[0, -1].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    if data.parameter_names and not is_steady(model):
        figure.supxlabel(f"One run{at_parameters(model, data.parameters[0])}", fontsize=10)
    return figure


def shade_outside(ax: Axes, x: Float[np.ndarray, " N"], values: Float[np.ndarray, " N"]) -> None:
    """Shade in grey the intervals of `x` where `values` is NaN."""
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
    rival: tuple[str, Predictor] | None,
) -> None:
    """One frame's cells in `window`, counted in order of x, with a panel for each field."""
    points, values, volumes = data.frame(index)
    cells = np.argsort(points[:, 0])[window]
    zoomed = window != slice(None)
    x = points[cells, 0]
    shown = partial(as_shown, model, points=points[cells], volumes=volumes[cells])
    fine = np.linspace(x[:1], x[-1:], 2000)
    curve = predict_frame(model, data.times[index], fine, data.parameters[index])
    curve = np.where(np.asarray(model.covers(fine))[:, None], as_shown(model, curve, fine), np.nan)
    exact = shown(values[cells])
    rival_values = shown(rival[1](index)[cells]) if rival else exact
    for ax, c in zip(axes, fields, strict=True):
        style = {"ls": "", "marker": "o", "ms": 3.5} if zoomed else {"lw": 3}
        ax.plot(x, exact[:, c], color="0.65", label="data", **style)
        if rival:
            ax.plot(x, rival_values[:, c], "C1--", lw=0.9, label=rival[0])
        ax.plot(fine[:, 0], curve[:, c], "C0", lw=1, label="model")
        shade_outside(ax, fine[:, 0], curve[:, c])
    title = "zoom, " * zoomed + frame_name(model, data, index)
    axes[0].set_title(literal(textwrap.fill(title, 34)), fontsize=10)
    axes[-1].set_xlabel(axis_label(model, 0))


def _front(model: Model, data: Snapshots, index: int, field: int) -> tuple[float, int]:
    """A field's largest jump between neighbouring cells, and its index in order of x."""
    points, values, volumes = data.frame(index)
    moving = as_shown(model, values, points, volumes)[np.argsort(points[:, 0]), field]
    jumps = abs(np.diff(moving, append=moving[-1]))
    return float(jumps.max()), int(jumps.argmax())


def _nearest(data: Snapshots, times: Float[np.ndarray, "..."]) -> list[int]:
    wanted = times.ravel()
    if not 0 < len(wanted) <= _MOST_TIMES or not np.isfinite(wanted).all():
        raise ValueError(
            f"times must be 1 to {_MOST_TIMES} finite times, but is {listing(list(wanted))}"
        )
    return np.unique(abs(data.times - wanted[:, None]).argmin(axis=1)).tolist()
