"""Interpolation and smoothing of a series of frames in time."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.interpolate import make_interp_spline

from lrnr_jax.common.arrays import TINY
from lrnr_jax.model.amplitudes import Spline

# A spline may magnify alternating values this many times between frames. Beyond that, as over very
# uneven steps, it is unstable, and a lower degree takes its place.
_MOST_MAGNIFICATION = 50.0


class Method(NamedTuple):
    """How to correct one field.

    Attributes:
        weight: The network's weight w. The data minus w times the network is interpolated.
        degree: The degree of the spline in time; 0 for no correction at all.
        smoothing: The width of a local linear fit in time, in frames; 0 for none.
        filtered: Whether to drop the part of the residual that is uncorrelated between frames.
            The weight is then 1.
        moving: Whether to interpolate along the flow, and not at a fixed place.
    """

    weight: float = 1.0
    degree: int = 0
    smoothing: float = 0.0
    filtered: bool = False
    moving: bool = False


def prepared(
    method: Method,
    times: Float[np.ndarray, " T"],
    data: Float[np.ndarray, "T N C"],
    missed: Float[np.ndarray, "T N C"],
) -> Float[np.ndarray, "T N C"]:
    """The values that `method` interpolates, given the data and the residual `missed`."""
    if method.filtered:
        return wiener_filter(times, data, missed)
    values = method.weight * missed + (1 - method.weight) * data
    return along_time(smoother(times, method.smoothing), values) if method.smoothing else values


def wiener_filter(
    times: Float[np.ndarray, " T"],
    data: Float[np.ndarray, "T N C"],
    missed: Float[np.ndarray, "T N C"],
) -> Float[np.ndarray, "T N C"]:
    """The residual `missed`, shrunk wherever both it and the data are rough in time.

    Behind a thin front the residual is uncorrelated between frames, and would only add error.
    """
    window = np.clip(np.arange(len(times))[:, None] + np.array([-1, 0, 1]), 0, len(times) - 1)
    mean = _banded(np.tile([0.25, 0.5, 0.25], (len(times), 1)), window)

    def power(values: np.ndarray) -> np.ndarray:
        return along_time(mean, values**2)

    noise = np.minimum(
        power(along_time(differences(times, 4), missed)),
        power(along_time(differences(times, 8), data)),
    )
    return missed * np.maximum(1 - noise / (power(missed) + TINY), 0)


def differences(times: Float[np.ndarray, " T"], order: int) -> sparse.csr_array:
    """The matrix of differences of this order around each frame, with rows of unit length.

    It maps a polynomial of lower degree to 0, and preserves the variance of white noise. So it
    measures what the neighbouring frames do not predict.
    """
    window = windows(len(times), order + 1)
    nodes = times[window] / np.ptp(times[window], axis=1, keepdims=True)
    gaps = nodes[:, :, None] - nodes[:, None, :] + np.eye(window.shape[1])
    weights = 1 / gaps.prod(axis=2)
    return _banded(weights / np.linalg.norm(weights, axis=1, keepdims=True), window)


def smoother(times: Float[np.ndarray, " T"], width: float) -> sparse.csr_array:
    """The matrix of local linear fits in time, with Gaussian weights of `width` frames."""
    window = windows(len(times), 2 * math.ceil(3 * width) + 1)
    near = np.exp(-(((window - np.arange(len(times))[:, None]) / width) ** 2) / 2)
    near /= near.sum(axis=1, keepdims=True)
    centre = (near * times[window]).sum(axis=1, keepdims=True)
    offsets = times[window] - centre
    slope = offsets / (near * offsets**2).sum(axis=1, keepdims=True)
    return _banded(near * (1 + (times[:, None] - centre) * slope), window)


def along_time(
    matrix: sparse.csr_array, table: Float[np.ndarray, "T *rest"]
) -> Float[np.ndarray, "T *rest"]:
    """`matrix` applied to the first axis of `table`, in the table's type."""
    return (matrix.astype(table.dtype) @ table.reshape(len(table), -1)).reshape(table.shape)


def midpoints(times: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T-1"]:
    """The times half-way between frames."""
    return (times[:-1] + times[1:]) / 2


def spline_weights(
    times: Float[np.ndarray, " T"], degree: int, at: Float[np.ndarray, " Q"]
) -> Float[np.ndarray, "Q T"]:
    """The weight of each frame in the not-a-knot spline, which is constant beyond its ends."""
    if len(times) == 1:
        return np.ones((len(at), 1))
    spline = make_interp_spline(times, np.eye(len(times)), min(degree, len(times) - 1))
    return spline(np.clip(at, times[0], times[-1]))


def stable_degree(times: Float[np.ndarray, " T"], degree: int) -> int:
    """The highest odd degree up to `degree` whose spline is stable on these times."""
    alternating = (-1.0) ** np.arange(len(times))
    while degree > 1 and len(times) > 2:
        spline = make_interp_spline(times, alternating, min(degree, len(times) - 1))
        if abs(spline(midpoints(times))).max() <= _MOST_MAGNIFICATION:
            break
        degree -= 2
    return degree


def spline_through(
    times: Float[np.ndarray, " T"], values: Float[np.ndarray, "T K"], degree: int
) -> Spline:
    """The not-a-knot spline, in the form that a model evaluates."""
    if len(times) == 1:
        return Spline(np.array([-1.0, 1.0]), values[None])
    degree = min(stable_degree(times, degree), len(times) - 1)
    spline = make_interp_spline(times, values, degree)
    steps = np.diff(times)[:, None]
    pieces = [
        spline(times[:-1], power) * steps**power / math.factorial(power)
        for power in range(degree, -1, -1)
    ]
    return Spline(times, np.stack(pieces, axis=1))


def windows(count: int, size: int) -> np.ndarray:
    """For each of `count` frames, the indices of the `size` frames around it."""
    size = min(size, count)
    first = np.clip(np.arange(count) - (size - 1) // 2, 0, count - size)
    return first[:, None] + np.arange(size)


def _banded(weights: Float[np.ndarray, "T W"], columns: np.ndarray) -> sparse.csr_array:
    count, width = weights.shape
    rows = np.repeat(np.arange(count), width)
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), shape=(count, count))
