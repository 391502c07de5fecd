"""What a series of frames says of its own smoothness in time, and its spline."""

import math

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.interpolate import make_interp_spline

from lrnr_jax.model.amplitudes import Spline

# A spline may swell alternating values this many times between frames. Beyond that, as over very
# uneven steps, a lower degree takes its place.
_MOST_SWELLING = 6.0


def unpredicted(times: Float[np.ndarray, " T"], order: int) -> sparse.csr_array:
    """The matrix of differences of this order around each frame, with rows of unit length.

    It takes a polynomial of lower degree to 0, and leaves the size of white noise as it is. So it
    measures what the neighbouring frames do not predict.
    """
    count = len(times)
    order = min(order, count - 1)
    first = np.clip(np.arange(count) - order // 2, 0, count - order - 1)
    window = first[:, None] + np.arange(order + 1)
    nodes = times[window] / np.ptp(times[window], axis=1, keepdims=True)
    gaps = nodes[:, :, None] - nodes[:, None, :] + np.eye(order + 1)
    weights = 1 / gaps.prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return _banded(weights, window)


def local_mean(count: int) -> sparse.csr_array:
    """The matrix that averages each of `count` frames with its two neighbours."""
    window = np.clip(np.arange(count)[:, None] + np.array([-1, 0, 1]), 0, count - 1)
    return _banded(np.tile([0.25, 0.5, 0.25], (count, 1)), window)


def along_time(
    matrix: sparse.csr_array, table: Float[np.ndarray, "T *rest"]
) -> Float[np.ndarray, "T *rest"]:
    """`matrix` applied to the first axis of `table`, in the table's type."""
    return (matrix.astype(table.dtype) @ table.reshape(len(table), -1)).reshape(table.shape)


def midpoints(times: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T-1"]:
    """The times half-way between frames."""
    return (times[:-1] + times[1:]) / 2


def between(
    times: Float[np.ndarray, " T"], table: Float[np.ndarray, "T *rest"], degree: int
) -> Float[np.ndarray, "T-1 *rest"]:
    """The spline through `table`, at the `midpoints`."""
    return make_interp_spline(times, table, min(degree, len(times) - 1))(midpoints(times))


def steady_degree(times: Float[np.ndarray, " T"], degree: int) -> int:
    """The highest odd degree up to `degree` whose spline does not ring on these times."""
    alternating = (-1.0) ** np.arange(len(times))
    while degree > 1 and abs(between(times, alternating, degree)).max() > _MOST_SWELLING:
        degree -= 2
    return degree


def spline_through(
    times: Float[np.ndarray, " T"], values: Float[np.ndarray, "T K"], degree: int
) -> Spline:
    """The not-a-knot spline, in the form that a model evaluates."""
    if not values.size:
        return Spline(np.array([-1, 1], np.float32), np.zeros((1, 1, 0), np.float32))
    degree = min(degree, len(times) - 1)
    spline = make_interp_spline(times, values, degree)
    steps = np.diff(times)[:, None]
    pieces = [
        spline(times[:-1], power) * steps**power / math.factorial(power)
        for power in range(degree, -1, -1)
    ]
    return Spline(times.astype(np.float32), np.stack(pieces, axis=1).astype(np.float32))


def _banded(weights: Float[np.ndarray, "T W"], columns: np.ndarray) -> sparse.csr_array:
    count, width = weights.shape
    rows = np.repeat(np.arange(count), width)
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), shape=(count, count))
