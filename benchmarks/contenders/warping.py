"""Warping: interpolation in time that moves fronts, where linear and cubic fade them.

It needs no training. Frames go onto one uniform grid, the two on either side of the time are
aligned there, and the result goes back to the cells that are asked for.
"""

import math

import numpy as np
from jaxtyping import Bool, Float

from benchmarks.contenders.alignment import between_images, between_lines
from lrnr_jax import Snapshots
from lrnr_jax.data.frame import Frame, Patch, grid_points
from lrnr_jax.data.remap import Remap
from lrnr_jax.evaluation.baselines import common_mesh, in_time
from lrnr_jax.metrics import Predictor

# A grid that stands in for scattered points has this many pixels for each of them.
_PIXELS_A_POINT = 4
# Training frames that are predicted from their neighbours, to choose whether to take out a
# static background.
_TRIALS = 4


class Raster:
    """The training frames of a 1d or 2d run on one tensor grid."""

    def __init__(self, train: Snapshots) -> None:
        mesh, self._patches = common_mesh(train)
        self.axes = [np.unique(x) for x in mesh.points.T]
        if math.prod(map(len, self.axes)) > _PIXELS_A_POINT * len(mesh.points):
            self.axes = _even_axes(mesh.points)
        points = grid_points(self.axes)
        volumes = np.full(len(points), mesh.volumes.mean())
        self._mesh = Frame(points, np.empty((len(points), 0)), volumes)
        shape = (*map(len, self.axes), len(train.fields))
        remaps = (Remap(train.frame(i), train.patches(i)) for i in range(len(train)))
        self.images = np.stack([r.onto(self._mesh, self._patches).reshape(shape) for r in remaps])

    def onto(
        self, image: Float[np.ndarray, "*grid C"], frame: Frame, patches: tuple[Patch, ...]
    ) -> Float[np.ndarray, "N C"]:
        """An image's values on the cells of `frame`."""
        source = self._mesh._replace(values=image.reshape(-1, image.shape[-1]))
        return Remap(source, self._patches).onto(frame, patches)


def warping(train: Snapshots, withheld: Snapshots, *, careful: bool = True) -> Predictor:
    """`predict(i)`, the warped values on frame i of `withheld`, for `metrics.errors_of`.

    In 1d it aligns all fields at once by dynamic time warping. In 2d it follows each field's own
    optical flow; `between_images` explains `careful`. A field loses its median over time first,
    if that predicts training frames better, as it does for the depth over a sea bed.
    """
    if train.dimension > 2 or train.parameter_names or len(train) < 2:
        raise ValueError(f"warping takes two or more frames of one run in 1d or 2d, not {train}")
    raster = Raster(train)
    median = np.median(raster.images, axis=0)
    linear = in_time(train, withheld)

    def gain(
        first: int, last: int, time: float, static: Bool[np.ndarray, " C"]
    ) -> Float[np.ndarray, "*grid C"]:
        """What warping adds to linear interpolation between two training frames."""
        share = np.clip((time - train.times[first]) / np.ptp(train.times[[first, last]]), 0, 1)
        before, after = raster.images[[first, last]] - static * median
        if train.dimension == 1:
            warped = between_lines(raster.axes[0], before, after, share)
        else:
            pairs = zip(np.moveaxis(before, -1, 0), np.moveaxis(after, -1, 0), strict=True)
            warped = np.dstack([between_images(*pair, share, careful=careful) for pair in pairs])
        return warped - ((1 - share) * before + share * after)

    def trial_error(static: bool) -> Float[np.ndarray, " C"]:
        error = np.zeros(len(train.fields))
        inner = np.arange(1, len(train) - 1)
        for i in inner[:: max(1, len(inner) // _TRIALS)]:
            times = train.times[i - 1 : i + 2]
            share = (times[1] - times[0]) / (times[2] - times[0])
            guess = (1 - share) * raster.images[i - 1] + share * raster.images[i + 1]
            guess += gain(i - 1, i + 1, times[1], np.full(len(error), static))
            error += abs(guess - raster.images[i]).reshape(-1, len(error)).sum(axis=0)
        return error

    static = trial_error(True) < trial_error(False)

    def predict(i: int) -> Float[np.ndarray, "N C"]:
        last = int(np.clip(np.searchsorted(train.times, withheld.times[i]), 1, len(train) - 1))
        image = gain(last - 1, last, withheld.times[i], static)
        # Only the gain passes through the grid, so the grid blurs nothing that stands still.
        return linear(i) + raster.onto(image, withheld.frame(i), withheld.patches(i))

    return predict


def _even_axes(points: Float[np.ndarray, "N d"]) -> list[Float[np.ndarray, " _"]]:
    """Axes of square pixels over the bounding box of scattered points."""
    sides = np.ptp(points, axis=0)
    pixel = (sides.prod() / (_PIXELS_A_POINT * len(points))) ** (1 / len(sides))
    return [np.linspace(x.min(), x.max(), math.ceil(np.ptp(x) / pixel) + 1) for x in points.T]
