"""The weight of each training frame in an interpolant over time and physical parameters."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from lrnr_jax.data.snapshots import Snapshots

RunWeights = Callable[[Float[np.ndarray, " k"]], Float[np.ndarray, " R"]]
FrameWeights = Callable[[float, Float[np.ndarray, " k"]], Float[np.ndarray, " T"]]

# A run with less weight than this has it from rounding, and its frames are not read.
_NO_WEIGHT = 1e-12
# Runs span no direction in which they spread less than this share of the widest.
_FLAT = 1e-9


def frame_weights(train: Snapshots, degree: int) -> FrameWeights:
    """The weight of each frame in the linear (`degree` 1) or cubic (3) interpolant at (t, μ)."""
    runs = train.runs()
    run_weights = _run_weights(train.parameters[[frames[0] for frames in runs]], degree)

    def weights_at(time: float, parameters: Float[np.ndarray, " k"]) -> Float[np.ndarray, " T"]:
        weights = np.zeros(len(train))
        shares = run_weights(parameters)
        for run in np.flatnonzero(abs(shares) > _NO_WEIGHT):
            weights[runs[run]] = shares[run] * _lagrange(train.times[runs[run]], time, degree)
        return weights

    return weights_at


def _lagrange(nodes: Float[np.ndarray, " n"], at: float, degree: int) -> Float[np.ndarray, " n"]:
    """Weights of a local polynomial; beyond the ends, a line for one interval, then a constant."""
    if len(nodes) > 1 and not nodes[0] <= at <= nodes[-1]:
        at = np.clip(at, 2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2])
        degree = 1
    count = min(degree + 1, len(nodes))
    first = int(np.clip(np.searchsorted(nodes, at) - count // 2, 0, len(nodes) - count))
    near = nodes[first : first + count]
    weights = np.zeros(len(nodes))
    for j, node in enumerate(near):
        others = near[near != node]
        weights[first + j] = np.prod((at - others) / (node - others))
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
    scattered = _spline_weights(scaled) if degree == 3 and spanning else _simplex_weights(scaled)

    def weights_at(mu: Float[np.ndarray, " k"]) -> Float[np.ndarray, " R"]:
        same = (design == mu)[:, varies].all(axis=1)
        return same.astype(float) if same.any() else scattered((mu - design[0])[varies] / unit)

    return weights_at


def _spline_weights(design: Float[np.ndarray, "R k"]) -> RunWeights:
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
        slopes = np.linalg.pinv(offsets[near] - centre, rcond=_FLAT)
        weights = np.zeros(len(design))
        weights[near] = 1 / len(near) - centre @ slopes
        return weights

    return weights_at
