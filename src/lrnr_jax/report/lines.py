"""Figures of a model beside 1d data."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network.model import Model, predict_frame
from lrnr_jax.report.canvas import literal, new_figure, save_figure

MOST_FIELDS = 6


def spread(count: int, most: int) -> list[int]:
    """At most `most` of `count` indices, evenly spread, with the first and last."""
    return sorted(set(np.linspace(0, count - 1, most).round().astype(int).tolist()))


def draw_profiles(
    model: Model, data: Snapshots, baseline: Callable[[int], np.ndarray] | None, path: Path
) -> None:
    """The model over the data at three times, and a zoom where the first field is steepest."""
    steepest = max(spread(len(data), 200), key=lambda i: _sharpest(data, i)[0])
    shown = [*spread(len(data), 4)[-3:], steepest]
    fields = data.fields[:MOST_FIELDS]
    figure, axes = new_figure(len(fields), len(shown), panel=(3.0, 2.1), sharex="col")
    for column, i in enumerate(shown):
        points, values, _ = data.frame(i)
        order, zoom = np.argsort(points[:, 0]), column == len(shown) - 1
        if zoom:
            at, reach = _sharpest(data, i)[1], max(len(order) // 30, 4)
            order = order[max(at - reach, 0) : at + reach + 1]
        x = points[order, 0]
        fine = np.linspace(x[0], x[-1], 2000)
        predicted = predict_frame(model, data.times[i], fine[:, None], data.parameters[i])
        linear = baseline(i)[order] if zoom and baseline else None
        for c, ax in enumerate(axes[:, column]):
            style = {"ls": "", "marker": "o", "ms": 3.5} if zoom else {"lw": 3}
            ax.plot(x, values[order, c], color="0.7", label="data", **style)
            if linear is not None:
                ax.plot(x, linear[:, c], "C1--", lw=0.9, label="interpolation")
            ax.plot(fine, predicted[:, c], "C0", lw=1, label="LRNR")
        axes[0, column].set_title(f"{'zoom, ' * zoom}t = {data.times[i]:.10g}", fontsize=10)
        axes[-1, column].set_xlabel(literal(data.axes[0]))
    for ax, name in zip(axes[:, 0], fields, strict=True):
        ax.set_ylabel(literal(name))
    handles = axes[0, -1].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    save_figure(figure, path)


def draw_error_map(model: Model, data: Snapshots, path: Path) -> None:
    """The data and the model's error over x and t."""
    shown, fields = spread(len(data), 300), data.fields[:MOST_FIELDS]
    (lower,), (upper,) = model.units.points.bounds
    x = np.linspace(lower, upper, 1000)
    maps = np.empty((2, len(fields), len(shown), len(x)))
    for row, i in enumerate(shown):
        points, values, _ = data.frame(i)
        error = abs(predict_frame(model, data.times[i], points, data.parameters[i]) - values)
        order = np.argsort(points[:, 0])
        for kind, c in np.ndindex(2, len(fields)):
            maps[kind, c, row] = np.interp(x, points[order, 0], (values, error)[kind][order, c])
    figure, axes = new_figure(2, len(fields), sharex=True, sharey=True)
    times = data.times[shown]
    if len(shown) == 1:
        times, maps = times + np.array([-0.1, 0.1]) * model.units.time.scale, maps.repeat(2, axis=2)
    for c, name in enumerate(fields):
        relative = np.maximum(maps[1, c] / (abs(maps[0, c]).max() or 1), 1e-5)
        top = axes[0, c].pcolormesh(x, times, maps[0, c])
        bottom = axes[1, c].pcolormesh(x, times, relative, norm=LogNorm(1e-5, 1e-1), cmap="magma")
        figure.colorbar(top, ax=axes[0, c])
        figure.colorbar(bottom, ax=axes[1, c], extend="both")
        axes[0, c].set_title(literal(name), fontsize=10)
        axes[1, c].set_title("|error| / largest value", fontsize=10)
        axes[1, c].set_xlabel(literal(data.axes[0]))
    for ax in axes[:, 0]:
        ax.set_ylabel("t")
    save_figure(figure, path)


def _sharpest(data: Snapshots, index: int) -> tuple[float, int]:
    """The largest jump of the first field between neighbours, and its place in order of x."""
    points, values, _ = data.frame(index)
    first = values[np.argsort(points[:, 0]), 0]
    jumps = abs(np.diff(first, append=first[-1]))
    return jumps.max(), int(jumps.argmax())
