"""The POD amplitudes that the hypernetwork takes in addition to time, on records of many periods.

A small network of t cannot follow sixty oscillations. But a periodic flow returns to the same
states, and its leading POD amplitudes identify the state.
"""

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline
from scipy.linalg import eigh

from lrnr_jax.common.arrays import or_one
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.units import Units
from lrnr_jax.runtime.devices import own_frames, sum_over_hosts

# The record is long if this fraction of its variance goes through this many periods or more.
# With fewer periods, time alone serves as well (docs/method.md).
_LONG_VARIANCE = 0.01
_LONG_PERIODS = 10
# An amplitude is resolved if its interpolation error between frames is below this fraction of its
# size. That needs at least five frames per period.
_RESOLVED = 0.01
_FRAMES_PER_PERIOD = 5
_MOST_AMPLITUDES = 8  # The limit when the user gives no count.
# The POD uses box averages. These limit the averages per frame, and the cells sampled per frame.
_AVERAGES = 1024
_CELLS = 2**15


def find_amplitudes(
    data: Snapshots, units: Units, count: int | None = None
) -> Float[np.ndarray, "knots K"] | None:
    """The value for `Network.amplitudes`, or None if the record needs none.

    Args:
        data: The frames, minus any background. In a cluster, each host reads its own frames.
        units: The maps that scale the data.
        count: The number of amplitudes. By default, all resolved ones if the record is long.
    """
    too_short = len(data) < _FRAMES_PER_PERIOD * _LONG_PERIODS
    if count == 0 or (count is None and (data.parameter_names or too_short)):
        return None
    if data.parameter_names:
        raise ValueError("`amplitudes` is for a single run, and the data is a family; set it to 0")
    times = units.time.to_scaled(data.times[:, None], float)[:, 0]
    amplitudes, variance = _pod(_box_averages(data, units), count or _MOST_AMPLITUDES)
    if count is None:
        resolved = _error_between_frames(times, amplitudes) < _RESOLVED
        long = _periods(times, amplitudes) >= _LONG_PERIODS
        if variance[resolved & long].sum() < _LONG_VARIANCE:
            return None
        amplitudes = amplitudes[:, resolved]
    elif len(variance) < count:
        raise ValueError(
            f"`amplitudes` is {count}, but the data has {len(variance)} modes; lower it"
        )
    return _spline_coefficients(times, amplitudes)


def _box_averages(data: Snapshots, units: Units) -> Float[np.ndarray, "T n"]:
    """Each frame's scaled fields, averaged over equal boxes, minus their mean over time.

    The boxes are the same in every frame, also where the mesh changes.
    """
    fields = len(data.fields)
    shape = (max(int((_AVERAGES / fields) ** (1 / data.dimension)), 2),) * data.dimension
    boxes = int(np.prod(shape))
    sums = np.zeros((len(data), boxes, 1 + fields))
    for i in own_frames(len(data)):
        points, values, volumes = data.frame(i)
        if len(points) > _CELLS:
            # The same seed picks the same cells in each frame of a fixed mesh.
            kept = np.random.default_rng(0).integers(len(points), size=_CELLS)
            points, values, volumes = points[kept], values[kept], volumes[kept]
        places = (units.points.to_scaled(points, float) + 1) / 2 * shape[0]
        box = np.ravel_multi_index(tuple(places.astype(int).T), shape, mode="clip")
        for column, field in enumerate([1, *units.values.to_scaled(values, float).T]):
            sums[i, :, column] = np.bincount(box, volumes * field, boxes)
    sums = sum_over_hosts(sums)
    sums = sums[:, sums[..., 0].any(axis=0)]
    volume, integrals = sums[..., :1], sums[..., 1:]
    deviations = integrals - volume * integrals.sum(axis=0) / volume.sum(axis=0)
    return (deviations / or_one(volume)).reshape(len(data), -1)


def _pod(
    snapshots: Float[np.ndarray, "T n"], most: int
) -> tuple[Float[np.ndarray, "T K"], Float[np.ndarray, " K"]]:
    """The leading amplitudes, each with a peak of 1, and their fractions of the variance."""
    gram = snapshots.T @ snapshots
    squares, modes = eigh(gram, subset_by_index=(max(len(gram) - most, 0), len(gram) - 1))
    # The fields have variance 1, so smaller modes are below the rounding of float32 data.
    kept = np.flatnonzero(squares > 1e-12 * snapshots.size)[::-1]
    amplitudes = snapshots @ modes[:, kept]
    peaks = np.take_along_axis(amplitudes, abs(amplitudes).argmax(axis=0)[None], axis=0)
    return amplitudes / peaks, squares[kept] / np.trace(gram)


def _error_between_frames(
    times: Float[np.ndarray, " T"], amplitudes: Float[np.ndarray, "T K"]
) -> Float[np.ndarray, " K"]:
    """Estimate the relative error of interpolation, as the gap between splines of two degrees."""
    middles = (times[1:] + times[:-1]) / 2
    cubic, quintic = (make_interp_spline(times, amplitudes, k)(middles) for k in (3, 5))
    return (cubic - quintic).std(axis=0) / amplitudes.std(axis=0)


def _periods(
    times: Float[np.ndarray, " T"], amplitudes: Float[np.ndarray, "T K"]
) -> Float[np.ndarray, " K"]:
    """The number of periods of a sine wave with the same ratio of slope to size."""
    slopes = np.gradient(amplitudes, times, axis=0)
    return np.ptp(times) * slopes.std(axis=0) / amplitudes.std(axis=0) / (2 * np.pi)


def _spline_coefficients(
    times: Float[np.ndarray, " T"], amplitudes: Float[np.ndarray, "T K"]
) -> Float[np.ndarray, "knots K"]:
    """The interpolant f as uniform cubic B-splines, with two intervals per frame.

    The coefficients f - h² f″ / 6 at the knots reproduce f to the fourth order in their spacing h.
    """
    interpolant = make_interp_spline(times, amplitudes, min(5, len(times) - 1))
    intervals = 2 * len(times)
    step = 2 / intervals
    knots = step * np.arange(-1, intervals + 2) - 1
    return (interpolant(knots) - step**2 / 6 * interpolant(knots, 2)).astype(np.float32)
