"""Warping: interpolation, in time or between runs, that moves fronts where polynomials fade them.

It needs no training. Frames go onto one uniform grid, those that linear interpolation would blend
are aligned there, and the result goes back to the cells that are asked for.
"""

import numpy as np
from jaxtyping import Bool, Float

from benchmarks.contenders.alignment import between_images, between_lines
from benchmarks.contenders.raster import Raster
from lrnr_jax import Snapshots
from lrnr_jax.evaluation.baselines import between_runs, in_time, polynomial_weights
from lrnr_jax.model.errors import Predictor

# Training frames that are predicted from their neighbours, to choose whether to take out a
# static background.
_TRIALS = 4


def warping(train: Snapshots, withheld: Snapshots, *, careful: bool = True) -> Predictor:
    """`predict(i)`, the warped values on frame i of `withheld`, for `errors_of`.

    In 1d it aligns all fields at once by dynamic time warping. In 2d it follows each field's own
    optical flow; `between_images` explains `careful`. A field loses its median over time first,
    if that predicts training frames better, as it does for the depth over a sea bed. Frames of a
    family are merged in pairs, which on a grid of runs warps along one parameter after another.
    """
    if train.dimension > 2 or len(train) < 2:
        raise ValueError(f"warping takes two or more frames in 1d or 2d, not {train}")
    raster = Raster(train)
    median = np.median(raster.images, axis=0)
    linear = (between_runs if train.parameter_names else in_time)(train, withheld)
    weights_at = polynomial_weights(train, 1)

    def merged(images: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, "*grid C"]:
        if len(images) == 1:
            return images[0]
        half = len(images) // 2
        before, after = merged(images[:half], weights[:half]), merged(images[half:], weights[half:])
        fraction = weights[half:].sum() / weights.sum()
        if train.dimension == 1:
            return between_lines(raster.axes[0], before, after, fraction)
        pairs = zip(np.moveaxis(before, -1, 0), np.moveaxis(after, -1, 0), strict=True)
        return np.dstack([between_images(*pair, fraction, careful=careful) for pair in pairs])

    def gain(
        weights: Float[np.ndarray, " T"], static: Bool[np.ndarray, " C"]
    ) -> Float[np.ndarray, "*grid C"]:
        """What warping adds to linear interpolation with these weights; 0 if it extrapolates."""
        used = np.flatnonzero(weights)
        if (weights < 0).any():
            return np.zeros_like(median)
        images = raster.images[used] - static * median
        return merged(images, weights[used]) - np.tensordot(weights[used], images, 1)

    def trial_error(static: bool) -> Float[np.ndarray, " C"]:
        error = np.zeros(len(train.fields))
        inner = train.runs()[0][1:-1]
        for i in inner[:: max(1, len(inner) // _TRIALS)]:
            gaps = np.diff(train.times[i - 1 : i + 2])
            weights = np.zeros(len(train))
            weights[[i + 1, i - 1]] = gaps / gaps.sum()
            guess = np.tensordot(weights[i - 1 : i + 2], raster.images[i - 1 : i + 2], 1)
            guess += gain(weights, np.full(len(error), static))
            error += abs(guess - raster.images[i]).reshape(-1, len(error)).sum(axis=0)
        return error

    static = trial_error(True) < trial_error(False)

    def predict(i: int) -> Float[np.ndarray, "N C"]:
        image = gain(weights_at(withheld.times[i], withheld.parameters[i]), static)
        # Only the gain passes through the grid, so the grid blurs nothing that stands still.
        return linear(i) + raster.onto(image, withheld.frame(i), withheld.patches(i))

    return predict
