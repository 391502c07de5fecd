"""Warping: interpolation in time or between runs that moves fronts, which polynomials only fade.

It needs no training. Frames are mapped to one uniform grid. The frames that linear interpolation
would blend are aligned there, and the result is mapped back to the requested cells.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import map_coordinates

from benchmarks.contenders.raster import Raster
from lrnr_jax import Snapshots
from lrnr_jax.common.extras import need
from lrnr_jax.evaluation.baselines import between_runs, in_time, polynomial_weights
from lrnr_jax.model.errors import Predictor

# About this many training frames are predicted from their neighbours, to decide whether to
# subtract a static background.
_TRIALS = 4


# The cost of stretching one cell, relative to a misfit in units of the field's range. Without it,
# flat regions align at random.
STRETCH_COST = 1e-3
# OpenCV's DIS optical flow needs a few patches per side, so smaller images are padded to this.
_SMALLEST_SIDE = 32
# Fixed-point iterations that invert the flow. A smooth flow needs no more.
_INVERSION_PASSES = 3


def warping(train: Snapshots, withheld: Snapshots, *, careful: bool = True) -> Predictor:
    """`predict(i)`, the warped values on frame i of `withheld`, for `errors_of`.

    In 1d it aligns all fields at once by dynamic time warping. In 2d it follows each field's own
    optical flow; `between_images` explains `careful`. A field's median over time is subtracted if
    that predicts training frames better, as it does for the depth over a sea bed. Frames of a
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


def between_lines(
    x: Float[np.ndarray, " N"],
    before: Float[np.ndarray, "N C"],
    after: Float[np.ndarray, "N C"],
    fraction: float,
) -> Float[np.ndarray, "N C"]:
    """Align two frames by dynamic time warping, and move each point `fraction` of its way."""
    spans = np.ptp(np.concatenate([before, after]), axis=0)
    spans[spans == 0] = 1
    first, second = alignment(before / spans, after / spans)
    places = (1 - fraction) * x[first] + fraction * x[second]
    values = (1 - fraction) * before[first] + fraction * after[second]
    return np.stack([np.interp(x, places, field) for field in values.T], axis=1)


def alignment(
    before: Float[np.ndarray, "N C"], after: Float[np.ndarray, "N C"]
) -> Int[np.ndarray, "2 P"]:
    """The cheapest monotone path of pairs of cells, from the first pair to the last."""
    count = len(before)
    misfit = sum(abs(a[:, None] - b) for a, b in zip(before.T, after.T, strict=True))
    # total[i, j] is the cost of the best path to cells i - 1 and j - 1.
    total = np.full((count + 1, count + 1), np.inf)
    total[0, 0] = 0
    for i, row in enumerate(misfit):
        entering = row + np.minimum(total[i, :-1], total[i, 1:] + STRETCH_COST)
        # Steps along the row are a running minimum, once their summed cost is taken out.
        along = np.cumsum(row + STRETCH_COST)
        total[i + 1, 1:] = along + np.minimum.accumulate(entering - along)

    path = [(count, count)]
    while path[-1] != (1, 1):
        i, j = path[-1]
        costs = {
            (i - 1, j - 1): total[i - 1, j - 1],
            (i - 1, j): total[i - 1, j] + STRETCH_COST,
            (i, j - 1): total[i, j - 1] + STRETCH_COST,
        }
        path.append(min(costs, key=costs.__getitem__))
    return np.array(path[::-1]).T - 1


def between_images(
    before: Float[np.ndarray, "nx ny"],
    after: Float[np.ndarray, "nx ny"],
    fraction: float,
    *,
    careful: bool = True,
) -> Float[np.ndarray, "nx ny"]:
    """Find the optical flow both ways, move each image to the time between, and blend them.

    The usual method samples bilinearly, and uses the flow at a pixel's destination in place of the
    flow at its origin. The `careful` method samples by cubic splines, and inverts the flow.
    """
    forward = _moved(before, fraction * _flow(before, after), careful)
    backward = _moved(after, (1 - fraction) * _flow(after, before), careful)
    return (1 - fraction) * forward + fraction * backward


def _flow(
    start: Float[np.ndarray, "nx ny"], end: Float[np.ndarray, "nx ny"]
) -> Float[np.ndarray, "2 nx ny"]:
    """How far each pixel of `start` moves along each axis, by OpenCV's DIS at full resolution."""
    cv2 = need("cv2", "warping in 2d", "bench")
    pair = np.stack([start, end])
    grey = np.rint(255 * (pair - pair.min()) / (np.ptp(pair) or 1)).astype(np.uint8)
    padding = [(0, max(0, _SMALLEST_SIDE - side)) for side in start.shape]
    solver = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    solver.setFinestScale(0)
    images = [np.pad(image, padding, mode="edge") for image in grey]
    flow = solver.calc(*images, None)[: start.shape[0], : start.shape[1]]
    # OpenCV gives the move along the last axis first.
    return np.moveaxis(flow[..., ::-1], -1, 0).astype(float)


def _moved(
    image: Float[np.ndarray, "nx ny"], flow: Float[np.ndarray, "2 nx ny"], careful: bool
) -> Float[np.ndarray, "nx ny"]:
    """`image` after each pixel has moved by `flow`: at p, the value at q where q + flow(q) = p."""
    pixels = np.indices(image.shape, float)
    origins = pixels - flow
    for _ in range(_INVERSION_PASSES if careful else 0):
        moves = [map_coordinates(part, origins, order=1, mode="nearest") for part in flow]
        origins = pixels - np.array(moves)
    return map_coordinates(image, origins, order=3 if careful else 1, mode="nearest")
