"""Warping: interpolation in time that moves fronts, where linear and cubic fade them.

It needs no training. Frames go onto one uniform grid, the two on either side of the time are
aligned there, and the result goes back to the cells that are asked for.
"""

import numpy as np
from jaxtyping import Bool, Float

from benchmarks.contenders.alignment import between_images, between_lines
from benchmarks.contenders.raster import Raster
from lrnr_jax import Snapshots
from lrnr_jax.evaluation.baselines import in_time
from lrnr_jax.model.errors import Predictor

# Training frames that are predicted from their neighbours, to choose whether to take out a
# static background.
_TRIALS = 4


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
