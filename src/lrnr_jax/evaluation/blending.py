"""The weight of each training frame in an interpolant over time and physical parameters."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from lrnr_jax.data.snapshots import Snapshots


def frame_weights(train: Snapshots, degree: int) -> Callable[[float, np.ndarray], np.ndarray]:
    """The weight of each training frame in the interpolant at (t, μ)."""
    runs = train.runs()
    run_weights = _run_weights(train.parameters[[frames[0] for frames in runs]])

    def weights_at(time: float, parameters: Float[np.ndarray, " k"]) -> Float[np.ndarray, " T"]:
        weights, shares = np.zeros(len(train)), run_weights(parameters)
        for run in np.flatnonzero(abs(shares) > 1e-12):
            weights[runs[run]] = shares[run] * _lagrange(train.times[runs[run]], time, degree)
        return weights

    return weights_at


def _lagrange(nodes: Float[np.ndarray, " n"], at: float, degree: int) -> Float[np.ndarray, " n"]:
    """Weights of a local polynomial; beyond the ends, a line for one interval, then a constant."""
    if len(nodes) > 1 and not nodes[0] <= at <= nodes[-1]:
        at, degree = np.clip(at, 2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2]), 1
    count = min(degree + 1, len(nodes))
    first = int(np.clip(np.searchsorted(nodes, at) - count // 2, 0, len(nodes) - count))
    near, weights = nodes[first : first + count], np.zeros(len(nodes))
    for j, node in enumerate(near):
        others = near[near != node]
        weights[first + j] = np.prod((at - others) / (node - others))
    return weights


def _run_weights(table: Float[np.ndarray, "R k"]) -> Callable[[np.ndarray], np.ndarray]:
    """The weight of each run in the interpolant at μ."""
    from scipy.spatial import Delaunay, QhullError

    if len(table) == 1:
        return lambda _: np.ones(1)
    axes, index = zip(*(np.unique(mu, return_inverse=True) for mu in table.T), strict=True)
    if math.prod(map(len, axes)) == len(table):
        return lambda mu: np.prod(
            [_lagrange(axis, at, 1)[i] for axis, at, i in zip(axes, mu, index, strict=True)], axis=0
        )
    varies = np.ptp(table, axis=0) > 0
    unit = np.ptp(table, axis=0)[varies]
    try:
        triangles = Delaunay((table - table[0])[:, varies] / unit)
    except QhullError:  # too few runs, or all in one plane
        triangles = None
    rank = np.linalg.matrix_rank((table - table[0])[:, varies] / unit)

    def weights_at(mu: Float[np.ndarray, " k"]) -> Float[np.ndarray, " R"]:
        offsets = (table - mu)[:, varies] / unit
        distance, weights = np.linalg.norm(offsets, axis=1), np.zeros(len(table))
        simplex = -1 if triangles is None else triangles.find_simplex(-offsets[0])
        if distance.min() == 0:
            return (distance == 0).astype(float)
        if triangles is not None and simplex >= 0:
            near = triangles.simplices[simplex]
        else:
            near = np.argsort(distance)[: 2 * rank]
        centre = offsets[near].mean(axis=0)
        slopes = np.linalg.pinv(offsets[near] - centre, rcond=1e-9)
        weights[near] = 1 / len(near) - centre @ slopes
        return weights

    return weights_at
