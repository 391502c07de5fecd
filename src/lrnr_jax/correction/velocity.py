"""The velocity of a run's features, from the network's derivatives, and where it helps.

Between consecutive frames, v solves (Σ ∇u ∇uᵀ + λ) v = −Σ ∇u ∂ₜu (Lucas and Kanade's optical
flow). The sums run over the scaled fields and a Gaussian window.
"""

import math
from functools import lru_cache

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from lrnr_jax.common.arrays import TINY
from lrnr_jax.correction.in_time import differences, midpoints, windows
from lrnr_jax.correction.residuals import Residuals
from lrnr_jax.data.frame import grid_points
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.geometry.stencil import Stencil
from lrnr_jax.model.flow import WINDOW, lagrange_weights, read_grid

# The velocity's grid has one point per this many cells along each axis, up to a total limit.
_CELLS_PER_POINT = 2
_MOST_POINTS = 2**13
# The standard deviation of the Gaussian window, in points of the velocity's grid.
_WINDOW_WIDTH = 1.3
# λ, as a fraction of the matrix's trace. It makes the velocity along a straight front zero.
_DAMPING = 0.01
# The step of the difference quotients, as a fraction of the grid's spacing and of the time step.
_STEP = 0.03
_CACHED_INTERVALS = 128


class Transport:
    """Carries the frames of one run along its velocity.

    Its tables hold the residual's C fields and then the network's C fields, so that one pass
    serves every weight of the network.

    Attributes:
        box: The first and last point of the velocity's grid.
        node_count: The number of nodes in the mesh.
    """

    def __init__(self, residuals: Residuals) -> None:
        self._residuals = residuals
        self.node_count = len(residuals.x)
        self._times = residuals.inputs[:, 0]
        self._mesh = mesh = residuals.nodes.mesh
        self.box = mesh.box()
        self.box[1] += self.box[1] == self.box[0]
        self._shape = _grid_shape(
            mesh, np.ptp(self.box, axis=0) * residuals.model.units.points.unit
        )
        self._spacing = np.ptp(self.box, axis=0) / (np.array(self._shape) - 1)
        axes = [np.linspace(a, b, n) for a, b, n in zip(*self.box, self._shape, strict=True)]
        points = grid_points(axes).astype(np.float32)
        stencil = mesh.locate(points)
        self._inside = np.asarray(stencil.covered)
        self._points = points[self._inside]
        self._stencil = Stencil(*(part[self._inside] for part in stencil))
        self._table = lru_cache(3 * WINDOW)(self._new_table)
        self._interval = lru_cache(_CACHED_INTERVALS)(self._new_interval)

    def guide(self, interval: int, weights: ArrayLike) -> Float[np.ndarray, "..."]:
        """One interval of `Flow.guide`, with an α for each of these weights of the network.

        The moving and the fixed interpolant each have the weight 1 / m², where m is the local mean
        square of its third difference in time. So wherever one is much smoother, it dominates.
        """
        velocity, moments = self._interval(interval)
        squares = (moments @ np.vander(1 - np.array(weights), 3, increasing=True).T) ** 2
        alpha = squares[..., 1, :] / (squares.sum(axis=-2) + TINY**2)
        # The three digits of float16 are enough, and halve the size.
        most = np.finfo(np.float16).max
        return np.concatenate([velocity.clip(-most, most), alpha], axis=-1).astype(np.float16)

    def interpolate(
        self, known: Int[np.ndarray, " _"], time: float, weights: tuple[float, ...]
    ) -> Float[np.ndarray, "weights n C"]:
        """What a `Flow` through the `known` frames gives at the sampled nodes, for each weight."""
        times, residuals = self._times, self._residuals
        time = float(np.clip(time, times[known[0]], times[known[-1]]))
        interval = int(np.searchsorted(times[known][1:-1], time, "right"))
        window = known[windows(len(known), WINDOW)[interval]]
        # At a frame's own time, the intervals on both sides count alike.
        sides = {int(np.searchsorted(times[1:-1], time, side)) for side in ("left", "right")}
        guide = np.mean([self.guide(i, weights) for i in sides], 0, float, keepdims=True)
        x = np.asarray(residuals.x[residuals.sampled])
        guide = np.asarray(read_grid(guide, self.box, np.zeros(1, int), x))[0]
        velocity, alpha = np.hsplit(guide, [x.shape[1]])
        factors = np.asarray(lagrange_weights(times[window][None], np.array([time])))[0]
        carried = self._carried(window, factors, time, x, velocity)
        kept = np.tensordot(factors, [self._table(k)[0][residuals.sampled] for k in window], 1)
        missed, network = np.split(kept + alpha.T[..., None] * (carried - kept), 2, axis=-1)
        return missed + (1 - np.array(weights))[:, None, None] * network

    def _new_interval(self, interval: int) -> tuple[np.ndarray, np.ndarray]:
        """The velocity, and the local moments of the third differences: moving, and then fixed."""
        velocity = self._velocity(interval)
        window = windows(len(self._times), WINDOW)[interval]
        factors = differences(self._times[window], len(window) - 1).toarray()[0]
        time = midpoints(self._times)[interval]
        at_points = velocity.reshape(len(self._inside), -1)[self._inside]
        carried = self._carried(window, factors, time, self._points, at_points)
        kept = np.tensordot(factors, [self._table(k)[1] for k in window], 1)
        missed, network = np.split(np.stack([carried, kept], axis=1), 2, axis=-1)
        # These are the coefficients of (missed + (1 - w) network)² in powers of 1 - w.
        moments = np.stack([missed**2, 2 * missed * network, network**2], axis=2).sum(axis=-1)
        return velocity, self._smoothed(moments).astype(np.float32)

    def _velocity(self, interval: int) -> Float[np.ndarray, "..."]:
        residuals, d = self._residuals, len(self._shape)
        inputs = residuals.inputs[interval : interval + 2]
        middle, step = inputs.mean(axis=0), inputs[1] - inputs[0]
        # Lengths are counted in spacings of the grid, and times in intervals.
        shifts = np.pad(np.diag(_STEP * self._spacing), ((1, 0), (0, 0)))
        points = (self._points + shifts[:, None]).reshape(-1, d)
        centre, *moved = np.split(residuals.network(middle, points), 1 + d)
        moved.append(residuals.network(middle + _STEP * step, self._points))
        slopes = (np.stack(moved, axis=1) - centre[:, None]) / _STEP
        sums = self._smoothed(slopes[:, :d] @ slopes.mT)
        matrix, right = sums[..., :d], sums[..., d:]
        damping = _DAMPING * np.trace(matrix, axis1=-2, axis2=-1)[..., None, None] + TINY
        velocity = -np.linalg.solve(matrix + damping * np.eye(d), right)[..., 0]
        return velocity * self._spacing / step[0]

    def _carried(
        self,
        window: Int[np.ndarray, " S"],
        factors: Float[np.ndarray, " S"],
        time: float,
        x: Float[np.ndarray, "N d"],
        velocity: Float[np.ndarray, "N d"],
    ) -> Float[np.ndarray, "N channels"]:
        """The sum of the frames of `window` times `factors`, each carried to `time`."""
        total = 0.0
        for k, factor in zip(window, factors, strict=True):
            stencil = self._mesh.locate((x - (time - self._times[k]) * velocity).astype(x.dtype))
            total = total + factor * stencil.interpolate(self._table(k)[0])
        return np.asarray(total)

    def _new_table(self, frame: int) -> tuple[np.ndarray, np.ndarray]:
        """A frame's `Mesh.table`, and its values at the points of the velocity's grid."""
        data, missed = self._residuals.frame(frame)
        table = self._mesh.table(np.hstack([missed, data - missed]))
        return table, np.asarray(self._stencil.interpolate(table))

    def _smoothed(self, values: Float[np.ndarray, "N *rest"]) -> Float[np.ndarray, "..."]:
        """Values at the points inside the domain, summed over the window at every point."""
        grid = np.zeros((len(self._inside), *values.shape[1:]))
        grid[self._inside] = values
        grid = grid.reshape(*self._shape, *values.shape[1:])
        return gaussian_filter(grid, _WINDOW_WIDTH, mode="nearest", axes=range(len(self._shape)))


def _grid_shape(mesh: Mesh, sides: Float[np.ndarray, " d"]) -> tuple[int, ...]:
    """The points of the velocity's grid along each axis, given the domain's `sides`."""
    if len(mesh.levels) == 1:
        sides = np.array(mesh.levels[0].shape, float)
    count = min(len(mesh) / _CELLS_PER_POINT ** len(sides), _MOST_POINTS)
    spacing = (sides.prod() / count) ** (1 / len(sides))
    return tuple(int(np.clip(math.ceil(side / spacing), 2, max(count, 2))) for side in sides)
