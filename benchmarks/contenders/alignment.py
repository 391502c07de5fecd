"""A frame between two others, made by moving what is in them: on a line, and on a plane."""

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import map_coordinates

from lrnr_jax.common.extras import need

# The cost of stretching one cell, against a misfit in units of the field's range. Without it,
# flat stretches align at random.
STRETCH_COST = 1e-3
# DIS needs a few patches along each side, so smaller images are padded to this.
_SMALLEST_SIDE = 32
# Each pass moves a pixel's guess of its origin closer; a smooth flow needs no more.
_INVERSION_PASSES = 3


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

    The usual recipe samples bilinearly, and takes the flow where a pixel arrives for the flow
    where it set out. The `careful` one samples by cubic splines, and inverts the flow.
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
