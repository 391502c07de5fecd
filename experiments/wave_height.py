"""The error of a wave's height, which the relative error of a depth of kilometres would hide."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.collections import PolyCollection

from experiments.problems.tsunami import KM
from lrnr_jax import Model, Snapshots
from lrnr_jax.common.arguments import evenly
from lrnr_jax.common.types import Json
from lrnr_jax.data.domain import DRY_DEPTH
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.snapshots import changed
from lrnr_jax.evaluation.baselines import in_time
from lrnr_jax.model.errors import Predictor, predictor
from lrnr_jax.report.canvas import GREY, new_figure, save_figure

# A method that takes the training and the withheld frames, and predicts the withheld ones.
Interpolator = Callable[[Snapshots, Snapshots], Predictor]

_SHOWN_FRAMES = 3
# The errors are drawn on a scale this many times finer than the wave's.
_ERROR_ZOOM = 10


class WaveError(NamedTuple):
    """The relative L1 error of the surface's height above sea level, over the wet cells.

    Attributes:
        from_surface: The error if the height is the predicted field eta.
        from_depth: The error if the height is the predicted depth h plus the known bed.
    """

    from_surface: float
    from_depth: float


def wave_error(predict: Predictor, data: Snapshots) -> WaveError:
    """The error of a method whose values on frame i of GeoClaw's `data` are `predict(i)`."""
    columns = [data.fields.index("eta"), data.fields.index("h")]
    errors = np.zeros(2)
    height = 0.0
    for i in range(len(data)):
        _, values, volumes = data.frame(i)
        weights = volumes * _wet(data, i)
        # Over a known bed, an error in the depth is the same error in the height.
        errors += weights @ abs(predict(i) - values)[:, columns]
        height += weights @ abs(values[:, columns[0]])
    return WaveError(*(errors / height).tolist())


def over_the_bed(method: Interpolator, train: Snapshots, withheld: Snapshots) -> Predictor:
    """`method` as a modeller would use it: interpolate the water's rise, then add the known bed.

    Each AMR level has its own bed. A depth that is interpolated between meshes is therefore wrong
    by far more than the wave, and so is a surface beside dry ground. The rise is zero at rest on
    every level.
    """
    eta = train.fields.index("eta")
    h = train.fields.index("h")

    def as_rise(frame: Frame) -> Frame:
        values = frame.values.copy()
        values[:, eta] -= np.maximum(values[:, eta] - values[:, h], 0)
        return frame._replace(values=values)

    predict_rise = method(changed(train, as_rise, train.fields), withheld)

    def predict(i: int) -> Float[np.ndarray, "N C"]:
        stored = withheld.frame(i).values
        bed = stored[:, eta] - stored[:, h]
        values = predict_rise(i).copy()
        values[:, eta] = np.maximum(values[:, eta] + np.maximum(bed, 0), bed)
        values[:, h] = values[:, eta] - bed
        return values

    return predict


def measure_wave(train: Snapshots, withheld: Snapshots, model: Model, folder: Path) -> Json:
    """Draw `wave.png`, and return each method's `WaveError` with lines of text."""
    methods = {"LRNR": predictor(model.uncorrected, withheld)}
    if model.is_corrected:
        methods["LRNR, corrected"] = predictor(model, withheld)
    methods["cubic in time"] = over_the_bed(partial(in_time, degree=3), train, withheld)
    errors = {name: wave_error(predict, withheld) for name, predict in methods.items()}
    _draw(methods, withheld, folder / "wave.png")
    lines = [
        f"Wave height, {name}: {error.from_surface:.2%} from eta, {error.from_depth:.2%} from h"
        for name, error in errors.items()
    ]
    caption = "The wave on withheld frames, and each method's error in it. Dry ground is grey."
    found = {name: error._asdict() for name, error in errors.items()}
    return {"l1": found, "lines": lines, "captions": {"wave.png": caption}}


def _wet(data: Snapshots, i: int) -> Bool[np.ndarray, " N"]:
    return data.frame(i).values[:, data.fields.index("h")] > DRY_DEPTH


def _draw(methods: dict[str, Predictor], data: Snapshots, path: Path) -> None:
    """A row for each of a few frames: the wave, and then each method's error."""
    eta = data.fields.index("eta")
    # The first and last frames show only the source and its wake.
    shown = evenly(len(data), _SHOWN_FRAMES + 2)[1:-1] if len(data) > _SHOWN_FRAMES + 1 else [0]
    figure, axes = new_figure(
        len(shown), 1 + len(methods), panel=(2.7, 2.4), sharex=True, sharey=True
    )
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
    for row, i in zip(axes, shown, strict=True):
        wet = _wet(data, i)
        points, values, volumes = (array[wet] for array in data.frame(i))
        cells = (points[:, None] + np.sqrt(volumes)[:, None, None] * square) / KM
        wave = values[:, eta]
        panels = {f"Wave at t = {data.times[i]:g} s": wave}
        panels |= {name: predict(i)[wet, eta] - wave for name, predict in methods.items()}
        for column, (ax, (title, heights)) in enumerate(zip(row, panels.items(), strict=True)):
            limit = abs(wave).max() / (_ERROR_ZOOM if column else 1)
            artist = PolyCollection(
                list(cells), array=heights, cmap="RdBu_r", clim=(-limit, limit), antialiased=False
            )
            ax.add_collection(artist)
            ax.autoscale(tight=True)
            ax.set(facecolor=GREY, aspect="equal")
            ax.set_title(f"Error of {title}" if column else title, fontsize=9)
            if column in (0, len(methods)):
                figure.colorbar(artist, ax=ax, label="m", shrink=0.8)
    figure.supxlabel("x, km", fontsize=9)
    figure.supylabel("y, km", fontsize=9)
    save_figure(figure, path, dpi=100)
