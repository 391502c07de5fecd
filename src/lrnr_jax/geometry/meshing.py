"""Gathering the cells of many frames into one `Mesh`, of the kind that suits them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float, UInt64
from numpy.typing import DTypeLike

from lrnr_jax.common.affine import Affine
from lrnr_jax.data.frame import CellKeys, Cells, Frame, Layout, cell_sides
from lrnr_jax.data.snapshots import Snapshots, layout_of
from lrnr_jax.geometry.cloud import Cloud, evenest_stretch
from lrnr_jax.geometry.grids import ALIGNED, MOST_KEYS, distinct, find_grid
from lrnr_jax.geometry.lattice import SNAP, Lattice
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.geometry.motion import find_motion
from lrnr_jax.geometry.simplices import match, volumes_of
from lrnr_jax.geometry.triangulate import (
    MOST_SIMPLICES,
    distinct_rows,
    fits,
    from_cells,
    from_points,
)

# Points move if the mean one is in fewer frames than this. Once the frames have had this many
# times the largest one's points, that is taken as settled, which bounds the memory.
_LEAST_SIGHTINGS = 1.5
_MOST_GROWTH = 8


class CellUnion:
    """The distinct cells of the frames added so far."""

    def __init__(self) -> None:
        # A row is a cell's centre, and then its sides if there are AMR patches.
        self._rows: list[Float[np.ndarray, "_ columns"]] = []
        self._first: Frame | None = None
        self._keys: np.ndarray | None = None
        self._last = np.empty(0)
        self._largest = np.empty(0)
        self._largest_size = (0, 0.0)
        # The file's own cells: those of the largest frame, and whether all frames have the same.
        self._cells: Cells | None = None
        self._same_cells = True
        self._sightings = 0
        self._overgrown = False
        self._fullest_volume = 0.0

    def add(self, frame: Frame, layout: Layout) -> None:
        """Include a frame's cells."""
        points = frame.points
        self._sightings += len(points)
        if points is self._last or np.array_equal(points, self._last):
            return
        self._last = points
        cells = layout if isinstance(layout, Cells) else None
        if self._first is not None and not _same(cells, self._cells):
            self._same_cells = False
        volume = float(frame.volumes.sum())
        self._fullest_volume = max(self._fullest_volume, volume)
        if (len(points), volume / (1 + SNAP)) > self._largest_size:
            self._largest, self._largest_size, self._cells = points, (len(points), volume), cells
        if self._overgrown:
            return
        sides = cell_sides(frame, layout)
        rows = points if sides is None else np.hstack([points, sides])
        if self._first is None:
            # Most data has one mesh, whose cells never need to be compared.
            self._first = frame._replace(values=frame.values[:, :0].copy())
            self._rows.append(rows)
            return
        if self._keys is None:
            self._keys = np.sort(self._keys_of(self._first))
        known = self._keys
        keys, first = np.unique(self._keys_of(frame), return_index=True)
        new = known.take(np.searchsorted(known, keys), mode="clip") != keys
        if rows.shape[1] != self._rows[0].shape[1]:
            self._rows = [part[:, : points.shape[1]] for part in self._rows]
        self._rows.append(rows[first[new], : self._rows[0].shape[1]])
        self._keys = np.sort(np.concatenate([known, keys[new]]), kind="stable")
        self._overgrown = sides is None and len(self._keys) > _MOST_GROWTH * len(self._largest)

    def _keys_of(self, frame: Frame) -> UInt64[np.ndarray, " N"]:
        assert self._first is not None
        has_sides = self._rows[0].shape[1] > frame.points.shape[1]
        return CellKeys(self._first.points)(frame.points, frame.volumes if has_sides else None)

    def mesh(
        self, space: Affine, gather: Callable[[np.ndarray], np.ndarray] = lambda rows: rows
    ) -> Mesh:
        """The mesh in the coordinates that `space` scales to.

        Args:
            space: The model's map of the coordinates.
            gather: In a cluster, it joins the rows that each host gives it.
        """
        d = len(space.names)
        rows = gather(np.concatenate(self._rows) if self._rows[1:] else self._rows[0])
        centres, sides = rows[:, :d], rows[:, d:]
        if sides.size and (mesh := amr_mesh(centres, sides, space)):
            return mesh
        count = 0 if self._keys is None else len(self._keys)
        fleeting = self._sightings < _LEAST_SIGHTINGS * count
        cells = self._cells
        # All hosts must build the same mesh, so they use cells only if they all have the same.
        mark = 0.0 if cells is None else 1 + float(abs(cells.vertices).sum())
        facts = gather(np.array([[self._overgrown or fleeting, self._same_cells, mark]], float))
        moving = bool(facts[:, 0].any())
        if np.ptp(facts[:, 2]) > 0 or not (moving or facts[:, 1].all()):
            cells = None
        mesh = mesh_of(gather(self._largest) if moving else centres, cells, space)
        return replace(mesh, moving=moving)

    def with_motion(self, mesh: Mesh, data: Snapshots, space: Affine) -> Mesh:
        """`mesh` with the domain at each time, if `data` are these frames and their wall moves."""
        moves = mesh.moving or (self._cells is not None and not self._same_cells)
        return replace(mesh, motion=find_motion(data, space)) if moves else mesh

    def outline(self, mesh: Mesh, space: Affine) -> Mesh:
        """The smallest mesh with the domain of `mesh`: one cell, if its box says it all."""
        lower, upper = mesh.box()
        volume = np.prod((upper - lower) * space.unit)
        filled = len(mesh.levels) > 1 and self._fullest_volume >= (1 - 1e-5) * volume
        if not (filled or mesh.moving):
            return mesh
        lines = np.array([lower, (lower + upper) / 2, upper], np.float32).T[..., None]
        return replace(mesh, levels=(Lattice(tuple(lines)),), cloud=None)


def mesh_of_frames(data: Snapshots, space: Affine) -> Mesh:
    """The mesh of all the frames of `data`, with its motion."""
    cells = CellUnion()
    for i in range(len(data)):
        cells.add(data.frame(i), layout_of(data, i))
    return cells.with_motion(cells.mesh(space), data, space)


def mesh_of(
    points: Float[np.ndarray, "N d"],
    cells: Cells | None,
    space: Affine,
    dtype: DTypeLike = np.float32,
    most_simplices: int = MOST_SIMPLICES,
) -> Mesh:
    """A grid if the points are one; else simplices, the file's own if possible; else a cloud."""
    x = space.to_scaled(points, dtype)
    d = x.shape[1]
    aperiodic = (0.0,) * d
    if cells is None or d == 1 or not fits(cells, d, most_simplices):
        cells = None
    else:
        centres = None if cells.centres is None else space.to_scaled(cells.centres, dtype)
        cells = replace(cells, vertices=space.to_scaled(cells.vertices, dtype), centres=centres)
    if lattice := _lattice(x, cells):
        return Mesh((lattice,), None, aperiodic, cubic=True)
    nodes, _ = distinct_rows(x)
    if cells is not None and (own := from_cells(nodes, cells)):
        return Mesh((), own, aperiodic, cubic=True)
    stretch = evenest_stretch(nodes, np.array(space.scale))
    found = from_points(nodes, stretch, most_simplices)
    return Mesh((), found or Cloud(nodes, stretch), aperiodic, cubic=bool(found))


def amr_mesh(
    centres: Float[np.ndarray, "N d"],
    sides: Float[np.ndarray, "N d"],
    space: Affine,
    dtype: DTypeLike = np.float32,
) -> Mesh | None:
    """A lattice for each size of cell, the largest first; None if cells of a size do not align."""
    sizes = np.rint(-np.log(sides.prod(axis=1) / sides[0].prod()) / ALIGNED)
    x = space.to_scaled(centres, dtype)
    levels = []
    for size in distinct(sizes)[0]:
        own = np.flatnonzero(sizes == size)
        spacing = sides[own[0]]
        lines, indices = [], []
        for axis, half in enumerate(spacing / space.unit / 2):
            column = centres[own, axis]
            steps = (column - column.min()) / spacing[axis]
            if abs(steps - np.rint(steps)).max() > ALIGNED:
                return None
            values, index = distinct(np.rint(steps))
            middle = np.empty(len(values), dtype)
            middle[index[::-1]] = x[own[::-1], axis]
            lines.append(np.array([middle - half, middle, middle + half], dtype))
            indices.append(index)
        shape = [line.shape[1] for line in lines]
        if math.prod(shape) > MOST_KEYS:
            return None
        keys = np.sort(np.ravel_multi_index(tuple(indices), shape).astype(np.int32))
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
        levels.append(Lattice(tuple(lines), None if len(keys) == math.prod(shape) else keys))
    return Mesh(tuple(levels), None, (0.0,) * x.shape[1], cubic=True)


def _lattice(x: Float[np.ndarray, "N d"], cells: Cells | None) -> Lattice | None:
    """The grid of the points, unless the file's own cells fill another domain than it does."""
    grid = find_grid(x)
    if grid is None:
        return None
    lattice = Lattice(grid.lines, grid.keys)
    if cells is None or cells.staggered:
        return lattice
    corners = cells.vertices[cells.simplices]
    if cells.centres is None or cells.owners is None:
        whole = find_grid(cells.vertices)
        if whole is None or whole.keys is not None:
            return None
        expected = np.ptp(cells.vertices, axis=0).prod(dtype=float)
    else:
        point = match(cells.centres, x)[cells.owners]
        corners, point = corners[point >= 0], point[point >= 0]
        # The cells of a stretched grid end where the file says, and not half-way between centres.
        for axis, (lower, middle, upper) in enumerate(grid.lines):
            lower[:] = upper[:] = middle
            np.minimum.at(lower, grid.indices[axis][point], corners[..., axis].min(axis=1))
            np.maximum.at(upper, grid.indices[axis][point], corners[..., axis].max(axis=1))
            if (lower == upper).any():
                return _lattice(x, None)
        expected = lattice.cells()[1].sum()
    return lattice if math.isclose(abs(volumes_of(corners)).sum(), expected, rel_tol=1e-4) else None


def _same(one: Cells | None, other: Cells | None) -> bool:
    if one is None or other is None or one is other:
        return one is other
    return np.array_equal(one.vertices, other.vertices)
