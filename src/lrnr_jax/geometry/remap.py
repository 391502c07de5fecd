"""A frame's values on the cells of another frame."""

import math
from itertools import product

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.data.frame import Frame, Patch


class Remap:
    """Moves one frame onto other meshes; what it learns of the frame serves every call.

    Between AMR meshes, finer cells are averaged and coarser ones interpolated multilinearly.
    A tensor grid is interpolated multilinearly. Anything else takes a local linear fit.

    >>> x = np.array([[0.0], [1.0]])
    >>> Remap(Frame(x, 2 * x, np.ones(2))).onto(Frame(x / 4, x, np.ones(2))).ravel()
    array([0. , 0.5])
    """

    def __init__(self, frame: Frame, patches: tuple[Patch, ...] = ()) -> None:
        self._frame, self._patches = frame, patches
        self._levels: _Levels | None = None

    def onto(self, target: Frame, patches: tuple[Patch, ...] = ()) -> Float[np.ndarray, "N C"]:
        """The values on the cells of `target`, whose mesh is `patches`."""
        source = self._frame
        if same_points(source, target):
            return source.values
        if not (self._patches and patches):
            return _interpolate(source, target.points)
        if self._levels is None:
            self._levels = _Levels(source, self._patches)
        values = self._levels.onto(target)
        masked = np.isnan(values[:, 0])
        if masked.any():
            values[masked] = _local_fit(source, target.points[masked])
        return values


def same_points(one: Frame, other: Frame) -> bool:
    """Whether two frames have the same cells in the same order."""
    return one.points is other.points or np.array_equal(one.points, other.points)


class _Levels:
    """Each level of an AMR frame as a sparse table: its leaves, and averages of finer leaves."""

    def __init__(self, frame: Frame, patches: tuple[Patch, ...]) -> None:
        self.spacing = np.array(
            [s for _, s in sorted({p.level: p.spacing for p in patches}.items())]
        )
        self.lower = np.min([patch.lower for patch in patches], axis=0)
        extent = np.max([patch.upper for patch in patches], axis=0) - self.lower
        self.shape = np.rint(extent / self.spacing).astype(int).clip(1)
        self.frame, self.level = frame, self._level_of(frame.volumes)
        self._tables: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def onto(self, target: Frame) -> Float[np.ndarray, "N C"]:
        """Each cell of `target` from the level nearest its size; NaN beside masked cells."""
        values = np.empty((len(target.points), self.frame.values.shape[1]))
        level = self._level_of(target.volumes)
        for this in range(len(self.spacing)):
            cells = np.flatnonzero(level == this)
            if len(cells):
                values[cells] = self._sample(this, target.points.take(cells, axis=0))
        return values

    def _level_of(self, volumes: Float[np.ndarray, " N"]) -> Int[np.ndarray, " N"]:
        sizes = self.spacing.prod(axis=1)
        return np.searchsorted(-np.sqrt(sizes[1:] * sizes[:-1]), -volumes)

    def _keys(self, level: int, index: Int[np.ndarray, "d N"]) -> Int[np.ndarray, " N"]:
        return np.ravel_multi_index(tuple(index), tuple(self.shape[level]), mode="clip")

    def _place(self, level: int, points: Float[np.ndarray, "N d"]) -> Float[np.ndarray, "d N"]:
        """Points in units of a level's cells, whose centres are whole numbers."""
        return (points.T.copy() - self.lower[:, None]) / self.spacing[level][:, None] - 0.5

    def _table(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        if level not in self._tables:
            cells = np.flatnonzero(self.level >= level)
            points, values, volumes = (array.take(cells, axis=0) for array in self.frame)
            index = np.rint(self._place(level, points)).astype(int)
            keys, cell = np.unique(self._keys(level, index), return_inverse=True)
            sums = np.stack([np.bincount(cell, volumes * field) for field in values.T], axis=1)
            self._tables[level] = keys, sums / np.bincount(cell, volumes)[:, None]
        return self._tables[level]

    def _sample(self, level: int, points: Float[np.ndarray, "N d"]) -> Float[np.ndarray, "N C"]:
        place = self._place(level, points)
        nearest = np.rint(place)
        if abs(place - nearest).max() < 1e-3:
            return self._cells(level, self._keys(level, nearest.astype(int)))
        base = np.floor(place).astype(int).clip(0, (self.shape[level][:, None] - 2).clip(0))
        fraction = (place - base).clip(-0.5, 1.5)
        corners = np.array(list(product((0, 1), repeat=len(place))))[..., None]
        keys = np.concatenate([self._keys(level, base + corner) for corner in corners])
        values = self._cells(level, keys).reshape(len(corners), len(points), -1)
        weights = np.where(corners, fraction, 1 - fraction).prod(axis=1)
        return np.einsum("kn,knc->nc", weights, values)

    def _cells(self, level: int, keys: Int[np.ndarray, " N"]) -> Float[np.ndarray, "N C"]:
        """Cells of a level: from its table, or else from the level below."""
        known, table = self._table(level)
        values = np.full((len(keys), table.shape[1]), np.nan)
        missing = np.arange(len(keys))
        if len(known):
            row = np.searchsorted(known, keys).clip(max=len(known) - 1)
            values, missing = table.take(row, axis=0), np.flatnonzero(known[row] != keys)
            values[missing] = np.nan
        if level and len(missing):
            wanted, back = np.unique(keys[missing], return_inverse=True)
            index = np.stack(np.unravel_index(wanted, tuple(self.shape[level])), axis=1)
            centres = self.lower + (index + 0.5) * self.spacing[level]
            values[missing] = self._sample(level - 1, centres)[back]
        return values


def _interpolate(frame: Frame, points: Float[np.ndarray, "N d"]) -> Float[np.ndarray, "N C"]:
    from scipy.interpolate import RegularGridInterpolator

    axes, index = zip(*(np.unique(x, return_inverse=True) for x in frame.points.T), strict=True)
    shape = tuple(map(len, axes))
    if min(shape) > 1 and math.prod(shape) == len(frame.points):
        grid = np.full((*shape, frame.values.shape[1]), np.nan)
        grid[index] = frame.values
        if not np.isnan(grid).any():
            # Extrapolate to the edges of the outermost cells, and no further.
            low = [1.5 * x[0] - 0.5 * x[1] for x in axes]
            high = [1.5 * x[-1] - 0.5 * x[-2] for x in axes]
            linear = RegularGridInterpolator(axes, grid, bounds_error=False, fill_value=None)
            return linear(points.clip(low, high))
    return _local_fit(frame, points)


def _local_fit(frame: Frame, points: Float[np.ndarray, "N d"]) -> Float[np.ndarray, "N C"]:
    """A plane through each point's neighbours, weighted by nearness and kept in their range."""
    from scipy.spatial import KDTree

    dimension = points.shape[1]
    extent = np.ptp(frame.points, axis=0)
    unit = np.where(extent > 0, extent, 1.0)
    tree = KDTree(frame.points / unit, balanced_tree=False)
    count = min(2 * dimension + 2, len(frame.points))
    parts = []
    for part in np.array_split(points / unit, len(points) // 2**16 + 1):
        distance, near = tree.query(part, k=list(range(1, count + 1)))
        reach = distance[:, -1:] + 1e-100
        offsets = (tree.data[near] - part[:, None]) / reach[..., None]
        weights = 1 / ((distance / reach) ** 2 + 1e-12)
        weights /= weights.sum(axis=1, keepdims=True)
        values = frame.values[near]
        centre, mean = (np.einsum("nk,nkc->nc", weights, a)[:, None] for a in (offsets, values))
        spread = (weights[..., None] * (offsets - centre)).mT
        gram = spread @ (offsets - centre) + 1e-9 * np.eye(dimension)
        plane = (mean - centre @ np.linalg.solve(gram, spread @ (values - mean)))[:, 0]
        parts.append(plane.clip(values.min(axis=1), values.max(axis=1)))
    return np.concatenate(parts)
