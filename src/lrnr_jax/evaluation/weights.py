"""The weight of each training frame in an interpolant over time and physical parameters."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.gaussian_process import GaussianProcess, fit_process
from lrnr_jax.data.snapshots import Snapshots

TimeWeights = Callable[[Float[np.ndarray, " n"], float], Float[np.ndarray, " n"]]
RunWeights = Callable[[Float[np.ndarray, " k"]], Float[np.ndarray, " R"]]
FrameWeights = Callable[[float, Float[np.ndarray, " k"]], Float[np.ndarray, " T"]]

# A weight, or a spread of the runs, below this fraction is rounding.
_ROUNDING = 1e-12
# A frame's effect on a spline of degree 7 falls by 0.54 per frame. So a spline through this many
# of the nearest frames has the error of the spline through all, and long records stay cheap.
_SPLINE_FRAMES = 32


def polynomial_weights(train: Snapshots, degree: int) -> FrameWeights:
    """Local linear (`degree` 1) or cubic (3) interpolation, in time and between runs."""
    between = _run_weights(design_of(train), degree)
    return _product(train, partial(_lagrange, degree=degree), between)


def spline_weights(train: Snapshots, degree: int) -> FrameWeights:
    """SciPy's interpolating spline in time, within the run that has the parameters asked for."""
    design = design_of(train)
    return _product(train, partial(_spline, degree=degree), lambda mu: 1.0 * (design == mu).all(1))


def process_weights(train: Snapshots, gram: Float[np.ndarray, "R R"]) -> FrameWeights:
    """A Gaussian process between the runs, whose inner products are `gram`, and cubics in time.

    Positive parameters are taken on a log scale if that lowers the leave-one-out error.
    """
    design = design_of(train)

    def scaled(mu: np.ndarray, logged: np.ndarray) -> np.ndarray:
        return np.where(logged, np.log(np.maximum(mu, np.finfo(float).tiny)), mu)

    def fitted(logged: np.ndarray) -> tuple[GaussianProcess, np.ndarray]:
        return fit_process(scaled(design, logged), gram), logged

    positive = (design > 0).all(axis=0)
    scales = np.unique([np.zeros_like(positive), positive], axis=0)
    process, logged = min(map(fitted, scales), key=lambda pair: pair[0].squared_errors(gram).sum())
    in_time = partial(_lagrange, degree=3)
    return _product(train, in_time, lambda mu: process.weights(scaled(mu, logged)))


def design_of(data: Snapshots) -> Float[np.ndarray, "R k"]:
    """The parameters of each run."""
    return data.parameters[[frames[0] for frames in data.runs()]]


def _product(train: Snapshots, in_time: TimeWeights, between: RunWeights) -> FrameWeights:
    """Interpolate each run in time, and then between the runs."""
    runs = train.runs()

    def weights_at(time: float, parameters: Float[np.ndarray, " k"]) -> Float[np.ndarray, " T"]:
        weights = np.zeros(len(train))
        by_run = between(parameters)
        for run in np.flatnonzero(abs(by_run) > _ROUNDING):
            times = train.times[runs[run]]
            same = times == time
            weights[runs[run]] = by_run[run] * (same if same.any() else in_time(times, time))
        return weights

    return weights_at


def _nearest(nodes: Float[np.ndarray, " n"], at: float, count: int) -> slice:
    """The `count` nodes around `at`, or all if there are fewer."""
    count = min(count, len(nodes))
    first = int(np.clip(np.searchsorted(nodes, at) - count // 2, 0, len(nodes) - count))
    return slice(first, first + count)


def _spline(nodes: Float[np.ndarray, " n"], at: float, degree: int) -> Float[np.ndarray, " n"]:
    """Weights of the not-a-knot spline; beyond the ends, those of `_lagrange`."""
    from scipy.interpolate import make_interp_spline

    if not nodes[0] < at < nodes[-1]:
        return _lagrange(nodes, at, 1)
    near = _nearest(nodes, at, _SPLINE_FRAMES)
    count = len(nodes[near])
    weights = np.zeros(len(nodes))
    weights[near] = make_interp_spline(nodes[near] - at, np.eye(count), min(degree, count - 1))(0)
    return weights


def _lagrange(nodes: Float[np.ndarray, " n"], at: float, degree: int) -> Float[np.ndarray, " n"]:
    """Weights of a local polynomial; beyond the ends, a line for one interval, then a constant."""
    if len(nodes) > 1 and not nodes[0] <= at <= nodes[-1]:
        at = np.clip(at, 2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2])
        degree = 1
    near = _nearest(nodes, at, degree + 1)
    weights = np.zeros(len(nodes))
    for j, node in enumerate(nodes[near], start=near.start):
        others = nodes[near][nodes[near] != node]
        weights[j] = np.prod((at - others) / (node - others))
    return weights


def _run_weights(design: Float[np.ndarray, "R k"], degree: int) -> RunWeights:
    """The weight of each run in the interpolant at μ, for runs with the parameters `design`."""
    if len(design) == 1:
        return lambda _: np.ones(1)
    axes, index = zip(*(np.unique(mu, return_inverse=True) for mu in design.T), strict=True)
    if math.prod(map(len, axes)) == len(design):

        def on_grid(mu: Float[np.ndarray, " k"]) -> Float[np.ndarray, " R"]:
            along = zip(axes, mu, index, strict=True)
            return np.prod([_lagrange(axis, at, degree)[i] for axis, at, i in along], axis=0)

        return on_grid
    varies = np.ptp(design, axis=0) > 0
    unit = np.ptp(design, axis=0)[varies]
    scaled = (design - design[0])[:, varies] / unit
    # A spline needs runs that span every direction, or its linear part is not determined.
    spanning = np.linalg.matrix_rank(scaled) == scaled.shape[1]
    scattered = _radial_weights(scaled) if degree == 3 and spanning else _simplex_weights(scaled)

    def weights_at(mu: Float[np.ndarray, " k"]) -> Float[np.ndarray, " R"]:
        same = (design == mu)[:, varies].all(axis=1)
        return same.astype(float) if same.any() else scattered((mu - design[0])[varies] / unit)

    return weights_at


def _radial_weights(design: Float[np.ndarray, "R k"]) -> RunWeights:
    """The cubic radial spline, which is linear in the runs' values."""
    from scipy.interpolate import RBFInterpolator

    spline = RBFInterpolator(design, np.eye(len(design)), kernel="cubic", degree=1)
    return lambda mu: spline(mu[None])[0]


def _simplex_weights(design: Float[np.ndarray, "R k"]) -> RunWeights:
    """Linear over a Delaunay triangulation; outside it, an affine fit to the nearest runs."""
    from scipy.spatial import Delaunay, QhullError

    try:
        triangles = Delaunay(design)
    except QhullError:  # There are too few runs, or all lie in one plane.
        triangles = None
    rank = np.linalg.matrix_rank(design)

    def weights_at(mu: Float[np.ndarray, " k"]) -> Float[np.ndarray, " R"]:
        offsets = design - mu
        if triangles is not None and (simplex := triangles.find_simplex(mu)) >= 0:
            near = triangles.simplices[simplex]
        else:
            near = np.argsort(np.linalg.norm(offsets, axis=1))[: 2 * rank]
        centre = offsets[near].mean(axis=0)
        slopes = np.linalg.pinv(offsets[near] - centre, rcond=math.sqrt(_ROUNDING))
        weights = np.zeros(len(design))
        weights[near] = 1 / len(near) - centre @ slopes
        return weights

    return weights_at
