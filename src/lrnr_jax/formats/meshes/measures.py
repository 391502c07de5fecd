"""The points of a mesh's values, the volume of each point, and the simplices between them."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pyvista
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from vtkmodules.util.numpy_support import vtk_to_numpy

from lrnr_jax.common.notices import notice
from lrnr_jax.data.frame import grid_points
from lrnr_jax.formats.source import DataError

# Two elements compute a shared node separately, and so differ in its last few bits.
_SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)
# In float64 the solver's own arithmetic, not the storage, sets that difference.
_DOUBLE_ROUNDING = 1e-12
# In any precision, nodes that are this fraction of the shortest edge apart are distinct.
_FRACTION_OF_EDGE = 0.25
# The centres of a single layer of cells lie in a plane to this fraction of its thickness.
_COPLANAR = 1e-3
# Values on the two faces of such a layer agree to this fraction of their range, if the run is 2d.
_SAME_VALUE = 1e-5


class Places(NamedTuple):
    """Distinct points with their volumes, and the point of each cell or node; -1 if it has none."""

    points: Float[np.ndarray, "N 3"]
    volumes: Float[np.ndarray, " N"]
    numbers: Int[np.ndarray, " n"]

    def gather(self, values: Float[np.ndarray, "n C"]) -> Float[np.ndarray, "N C"]:
        """The values at `points`, averaged over repeated nodes."""
        kept = self.numbers >= 0
        numbers, values = self.numbers[kept], values[kept]
        if len(values) == len(self.points):
            return values
        sums = np.column_stack([np.bincount(numbers, column) for column in values.T])
        return sums / np.bincount(numbers)[:, None]


def cell_dimensions(mesh: pyvista.DataSet) -> Int[np.ndarray, " n"]:
    """The dimension of each cell; for a grid, whose cells are alike, of one."""
    if not isinstance(mesh, pyvista.UnstructuredGrid):
        return np.array([sum(n > 1 for n in mesh.dimensions)])
    _, first, kind = np.unique(mesh.celltypes, return_index=True, return_inverse=True)
    return np.array([mesh.GetCell(i).GetCellDimension() for i in first.tolist()], int)[kind]


def connectivity(mesh: pyvista.DataSet) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of all the cells of an unstructured mesh, and where each cell's begin."""
    cells = mesh.GetCells()
    return vtk_to_numpy(cells.GetConnectivityArray()), vtk_to_numpy(cells.GetOffsetsArray())


def without_data(mesh: pyvista.DataSet) -> pyvista.DataSet:
    """The same nodes and cells, shared and not copied, with no arrays."""
    bare = mesh.copy(deep=False)
    bare.clear_data()
    return bare


class Geometry:
    """The geometry of an unstructured mesh, or of a tensor grid, which then has `lines`."""

    def __init__(self, mesh: pyvista.DataSet) -> None:
        self.mesh = mesh
        self.dimension = int(cell_dimensions(mesh).max())
        is_grid = isinstance(mesh, pyvista.RectilinearGrid)
        self.lines = [np.asarray(c, float) for c in (mesh.x, mesh.y, mesh.z)] if is_grid else []
        self._coordinates = np.concatenate(self.lines) if is_grid else self.nodes
        if not np.isfinite(self._coordinates).all():
            raise ValueError("a node's coordinate is NaN or infinite")
        self._bounds = np.reshape(mesh.bounds, (3, 2))

    def flatness(self) -> dict[str, list[int]]:
        """The directions in which the mesh has no extent or is one cell thick, by kind of data."""
        empty = np.flatnonzero(self.thickness == 0).tolist()
        for_cells = np.flatnonzero(self.coplanar).tolist()
        if (
            len(for_cells) == 3
        ):  # A single cell keeps the directions of its extent, and a point one.
            for_cells = empty = empty[-2:]
        for_nodes = [
            i for i in for_cells if i in empty or (self._is_slab(i) and self._faces_agree(i))
        ]
        return {"flat_for_cells": for_cells, "flat_for_nodes": for_nodes}

    def places(self, covered: Bool[np.ndarray, " M"], on_cells: bool, flat: list[int]) -> Places:
        """The centres of the cells, or the distinct nodes. `covered` cells have no volume."""
        if not self.coplanar[flat].all():
            raise DataError("is not flat where the other frames are; is it from another run?")
        volumes = self._cell_sizes() * ~covered if on_cells else self._node_sizes(covered)
        layers = [direction for direction in flat if self.thickness[direction]]
        # A slab's cells become areas. A wedge's keep their volumes, which grow with the radius.
        for direction in filter(self._is_slab, layers):
            volumes = volumes / self.thickness[direction]
        rows = np.flatnonzero(volumes > 0)
        if not rows.size:
            raise ValueError("no cell has a volume")
        points = (self.centres if on_cells else self.nodes)[rows]
        first = groups = np.arange(len(rows))
        if not on_cells and (layers or not self.lines):
            first, groups = _coincident(np.delete(points / self.resolution, flat, axis=1))
        if count := len(rows) - len(first):
            notice(
                f"has {count:,} nodes that repeat another; they are merged, and their values "
                "averaged"
            )
        if count := len(volumes) - len(rows) - on_cells * covered.sum():
            what = "cells without volume" if on_cells else "nodes that are in no cell"
            notice(f"has {count:,} {what}, which are left out")
        numbers = np.full(len(volumes), -1, np.int32)
        numbers[rows] = groups
        return Places(points[first], np.bincount(groups, volumes[rows]), numbers)

    def simplices(self, flat: list[int]) -> tuple[np.ndarray, np.ndarray] | None:
        """The nodes of simplices that fill the cells, and the cell of each; None for a grid.

        If the mesh is one cell thick, they fill its lower face.
        """
        layers = [direction for direction in flat if self.thickness[direction]]
        corners = self.dimension + 1 - len(layers)
        if self.lines or corners < 2:
            return None
        bare = without_data(self.mesh)
        bare.cell_data["cell"] = np.arange(bare.n_cells, dtype=np.int32)
        pieces = bare.triangulate()
        simplices = connectivity(pieces)[0].astype(np.int32).reshape(-1, self.dimension + 1)
        owners = np.asarray(pieces.cell_data["cell"])
        if not layers:
            return simplices, owners
        low_nodes = (self.nodes <= np.add(bare.center, self.resolution))[:, layers].all(axis=1)
        is_low = low_nodes[simplices]
        touching = is_low.sum(axis=1) == corners
        faces = np.sort(simplices[is_low & touching[:, None]].reshape(-1, corners))
        faces, first = np.unique(faces, axis=0, return_index=True)
        return faces, owners[touching][first]

    @cached_property
    def nodes(self) -> Float[np.ndarray, "nodes 3"]:
        return np.asarray(self.mesh.points, float)

    @cached_property
    def centres(self) -> Float[np.ndarray, "cells 3"]:
        if not self.lines:
            centres = self.mesh.cell_centers(vertex=False, pass_cell_data=False)
            return np.asarray(centres.points, float)
        middles = [(line[1:] + line[:-1]) / 2 if len(line) > 1 else line for line in self.lines]
        return grid_points(middles[::-1])[:, ::-1]  # VTK's x runs fastest.

    @cached_property
    def resolution(self) -> Float[np.ndarray, " 3"]:
        """For each direction, the distance under which two coordinates are the same."""
        # Some readers hand over in float64 what the file had in float32.
        single = np.array_equal(self._coordinates, self._coordinates.astype(np.float32))
        relative = _SINGLE_ROUNDING if single else _DOUBLE_ROUNDING
        least = _DOUBLE_ROUNDING * (self.mesh.length or 1)
        return np.minimum(relative * abs(self._bounds).max(axis=1) + least, self._most_rounding)

    @cached_property
    def thickness(self) -> Float[np.ndarray, " 3"]:
        """The extent in each direction, or zero where that is only rounding."""
        extent = np.ptp(self._bounds, axis=1)
        # A plane that was rotated has rounding errors in proportion to its whole size.
        tilt = _SINGLE_ROUNDING * self.mesh.length
        noise = np.minimum(self.resolution + tilt, self._most_rounding)
        # However thin a mesh is, it extends in as many directions as its cells do.
        thinnest = np.argsort(extent)[: len(extent) - self.dimension]
        extent[thinnest] = np.where(extent[thinnest] <= noise[thinnest], 0, extent[thinnest])
        return extent

    @cached_property
    def coplanar(self) -> Bool[np.ndarray, " 3"]:
        """For each direction, whether all the cells' centres have the same coordinate in it."""
        spread = np.ptp(self.centres, axis=0)
        return (self.thickness == 0) | (spread <= self.resolution + _COPLANAR * self.thickness)

    @cached_property
    def _most_rounding(self) -> float:
        """An upper bound on rounding: at coordinates as large as UTM's it could exceed a cell."""
        if self.lines:
            steps = np.concatenate([abs(np.diff(line)) for line in self.lines])
        else:
            nodes, offsets = connectivity(self.mesh)
            along = [abs(np.diff(column[nodes])) for column in self.nodes.T]
            steps = reduce(np.maximum, along)
            if self.dimension:  # From one cell's last node to the next one's first is no edge.
                steps = np.delete(steps, offsets[1:-1] - 1)
        return float(_FRACTION_OF_EDGE * steps[steps > 0].min(initial=np.inf))

    def _is_slab(self, direction: int) -> bool:
        """Whether every node lies on one of two faces across `direction`."""
        half = self.thickness[direction] / 2
        heights = abs(self.nodes[:, direction] - self._bounds[direction].mean())
        return bool((abs(heights - half) <= _COPLANAR * half + self.resolution[direction]).all())

    def _faces_agree(self, direction: int) -> bool:
        """Whether the two faces of a slab have the same nodes, with the same values."""
        lower = self.nodes[:, direction] < self.mesh.center[direction]
        _, groups = _coincident(np.delete(self.nodes / self.resolution, direction, axis=1))
        below, above = (np.bincount(groups, face) for face in (lower, ~lower))
        if not np.array_equal(below, above):
            return False
        for values in (a for a in self.mesh.point_data.values() if a.dtype.kind == "f"):
            table = np.nan_to_num(np.asarray(values, float)).reshape(len(lower), -1)
            jumps = [np.bincount(groups, np.where(lower, c, -c)) / below for c in table.T]
            if np.abs(jumps).max() > _SAME_VALUE * np.ptp(table, axis=0).max():
                return False
        return True

    def _cell_sizes(self) -> Float[np.ndarray, " cells"]:
        if self.lines:
            return _outer([abs(np.diff(c)) if len(c) > 1 else np.ones(1) for c in self.lines])
        if self.dimension == 0:
            return np.full(self.mesh.n_cells, 1 / self.mesh.n_cells)
        name = ("Length", "Area", "Volume")[self.dimension - 1]
        # Solvers differ in which way round they number a cell's nodes.
        return abs(np.asarray(without_data(self.mesh).compute_cell_sizes().cell_data[name], float))

    def _node_sizes(self, covered: Bool[np.ndarray, " cells"]) -> Float[np.ndarray, " nodes"]:
        """Each cell gives its nodes equal shares of its size."""
        if self.lines:
            widths = [abs(np.diff(line)) for line in self.lines]
            return _outer([np.convolve(w, [0.5, 0.5]) if len(w) else np.ones(1) for w in widths])
        nodes, offsets = connectivity(self.mesh)
        counts = np.diff(offsets)
        shares = self._cell_sizes() * ~covered / counts
        return np.bincount(nodes, np.repeat(shares, counts), len(self.nodes))


def _outer(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The product of a factor for each direction, in VTK's order, with x fastest."""
    return reduce(np.multiply.outer, factors[::-1]).ravel()


def _coincident(
    points: Float[np.ndarray, "n d"],
) -> tuple[Int[np.ndarray, " N"], Int[np.ndarray, " n"]]:
    """The first of each group of points that are within 1 of each other, and each point's group."""
    # Exact repeats go first, so that a damaged mesh of one point does not make n² pairs.
    distinct, exact = np.unique(points, axis=0, return_inverse=True)
    pairs = KDTree(distinct).query_pairs(1.0, p=np.inf, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(distinct),) * 2)
    labels = connected_components(links, directed=False)[1][exact.ravel()]
    _, first, groups = np.unique(labels, return_index=True, return_inverse=True)
    order = np.argsort(first)  # Keep the file's own order of nodes.
    return first[order], np.argsort(order)[groups]
