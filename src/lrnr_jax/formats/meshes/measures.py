"""Where a mesh's values stand, and the volume that each stands for."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyvista
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lrnr_jax.formats.meshes.assembly import cell_dimensions, connectivity
from lrnr_jax.formats.source import DataError

# Two elements compute a shared node separately, and so differ in its last few bits.
_ROUNDINGS = 4
# In float64 the solver's own arithmetic, not the storage, sets that difference.
_FINEST_SHARE = 1e-12
# The centres of a single layer of cells are level to this share of its thickness.
_LEVEL = 1e-3
# Values on the two faces of such a layer agree to this share of their size, if the run is 2d.
_SAME_VALUE = 1e-5


class Flatness(NamedTuple):
    """The directions, of 0, 1 and 2, in which nothing varies for data on cells and on nodes."""

    flat_for_cells: list[int]
    flat_for_nodes: list[int]


class Places(NamedTuple):
    """Distinct points with their volumes, and how the mesh's cells or nodes map to them.

    Attributes:
        points: With all three coordinates.
        volumes: Lengths, areas or volumes.
        rows: The cells or nodes that are kept.
        groups: The point that each of `rows` belongs to.
        empty: The number of cells or nodes that were left out for having no volume.
    """

    points: Float[np.ndarray, "N 3"]
    volumes: Float[np.ndarray, " N"]
    rows: Int[np.ndarray, " kept"]
    groups: Int[np.ndarray, " kept"]
    empty: int

    @property
    def merged(self) -> int:
        """The number of nodes that repeat another."""
        return len(self.rows) - len(self.points)

    def gather(self, values: np.ndarray) -> Float[np.ndarray, "N C"]:
        """The values at `points`, averaged over repeated nodes."""
        kept = values[self.rows] if self.empty else values
        if not self.merged:
            return kept
        sums = np.column_stack([np.bincount(self.groups, column) for column in kept.T])
        return sums / np.bincount(self.groups)[:, None]


def flatness(mesh: pyvista.DataSet) -> Flatness:
    """A direction is flat if the mesh has no extent in it, or is one cell thick."""
    thickness = _thickness(mesh)
    centres = _centres(mesh)
    for_cells = np.ptp(centres, axis=0) <= _resolution(mesh) + _LEVEL * thickness
    if for_cells.all():  # A single cell has the directions of its extent.
        for_cells = thickness == 0
    for_nodes = thickness == 0
    for direction in np.flatnonzero(for_cells & ~for_nodes).tolist():
        for_nodes[direction] = _is_prism(mesh, direction) and _faces_agree(mesh, direction)
    if for_nodes.all():  # A single point.
        return Flatness([1, 2], [1, 2])
    return Flatness(np.flatnonzero(for_cells).tolist(), np.flatnonzero(for_nodes).tolist())


def places(mesh: pyvista.DataSet, *, on_cells: bool, flat: Sequence[int]) -> Places:
    """The centres of the cells, or the distinct nodes with a share of the cells around each."""
    if not np.isfinite(mesh.bounds).all() or not np.isfinite(_lines_or_nodes(mesh)).all():
        raise ValueError("a node's coordinate is NaN or infinite")
    thickness = _thickness(mesh)
    level = np.ptp(_centres(mesh), axis=0) <= _resolution(mesh) + _LEVEL * thickness
    if not level[list(flat)].all():
        raise DataError("is not flat where the other frames are; is it from another run?")
    volumes = _cell_sizes(mesh) if on_cells else _node_sizes(mesh)
    for direction in flat:
        # A slab's cells become areas. A wedge's keep their volumes, which grow with the radius.
        if thickness[direction] and _is_prism(mesh, direction):
            volumes = volumes / thickness[direction]
    rows = np.flatnonzero(volumes > 0)
    if not rows.size:
        raise ValueError("no cell has a volume")
    points = (_centres(mesh) if on_cells else np.asarray(mesh.points, float))[rows]
    distinct = on_cells or (_is_grid(mesh) and not thickness[list(flat)].any())
    first = groups = np.arange(len(rows))
    if not distinct:
        first, groups = _coincident(np.delete(points / _resolution(mesh), flat, axis=1))
    merged_volumes = np.bincount(groups, volumes[rows])
    return Places(points[first], merged_volumes, rows, groups, len(volumes) - len(rows))


def columns(mesh: pyvista.DataSet, name: str, *, on_cells: bool) -> Float[np.ndarray, "n C"]:
    """An array on the cells or the nodes; one on the nodes can be averaged over each cell."""
    if on_cells and name not in mesh.cell_data:
        bare = mesh.copy(deep=False)
        values = np.asarray(mesh.point_data[name], float)
        bare.clear_data()
        bare.point_data["values"] = values
        values = bare.point_data_to_cell_data().cell_data["values"]
    else:
        values = (mesh.cell_data if on_cells else mesh.point_data)[name]
    return np.asarray(values, float).reshape(len(values), -1)


def _is_grid(mesh: pyvista.DataSet) -> bool:
    return isinstance(mesh, pyvista.RectilinearGrid)


def _lines(grid: pyvista.RectilinearGrid) -> list[np.ndarray]:
    return [np.asarray(line, float) for line in (grid.x, grid.y, grid.z)]


def _lines_or_nodes(mesh: pyvista.DataSet) -> np.ndarray:
    return np.concatenate([mesh.x, mesh.y, mesh.z]) if _is_grid(mesh) else np.asarray(mesh.points)


def _outer(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The product of a factor for each direction, in VTK's order, with x fastest."""
    return reduce(np.multiply.outer, factors[::-1]).ravel()


def _resolution(mesh: pyvista.DataSet) -> Float[np.ndarray, " 3"]:
    """For each direction, the distance under which two coordinates are the same."""
    bounds = np.reshape(mesh.bounds, (3, 2))
    stored = _lines_or_nodes(mesh)
    # Some readers hand over in float64 what the file had in float32.
    single = np.array_equal(stored, stored.astype(np.float32))
    share = _ROUNDINGS * np.finfo(np.float32).eps if single else _FINEST_SHARE
    return share * abs(bounds).max(axis=1) + _FINEST_SHARE * (mesh.length or 1.0)


def _thickness(mesh: pyvista.DataSet) -> Float[np.ndarray, " 3"]:
    """The mesh's extent in each direction, or zero where that is only rounding."""
    extent = np.ptp(np.reshape(mesh.bounds, (3, 2)), axis=1)
    # Cells cannot have more dimensions than the mesh, however thin it is.
    spare = np.argsort(extent)[: 3 - int(cell_dimensions(mesh).max())]
    rounding = _resolution(mesh) + _ROUNDINGS * np.finfo(np.float32).eps * mesh.length
    extent[spare] = np.where(extent[spare] <= rounding[spare], 0, extent[spare])
    return extent


def _centres(mesh: pyvista.DataSet) -> Float[np.ndarray, "cells 3"]:
    if not _is_grid(mesh):
        return np.asarray(mesh.cell_centers(vertex=False, pass_cell_data=False).points, float)
    middles = [(line[1:] + line[:-1]) / 2 if len(line) > 1 else line for line in _lines(mesh)]
    z, y, x = np.meshgrid(*middles[::-1], indexing="ij")
    return np.column_stack([x.ravel(), y.ravel(), z.ravel()])


def _cell_sizes(mesh: pyvista.DataSet) -> Float[np.ndarray, " cells"]:
    if _is_grid(mesh):
        return _outer(
            [abs(np.diff(line)) if len(line) > 1 else np.ones(1) for line in _lines(mesh)]
        )
    dimension = int(cell_dimensions(mesh).max())
    if dimension == 0:
        return np.full(mesh.n_cells, 1 / mesh.n_cells)
    bare = mesh.copy(deep=False)
    bare.clear_data()
    sizes = bare.compute_cell_sizes().cell_data[("Length", "Area", "Volume")[dimension - 1]]
    # Solvers differ in which way round they number a cell's nodes.
    return abs(np.asarray(sizes, float))


def _node_sizes(mesh: pyvista.DataSet) -> Float[np.ndarray, " nodes"]:
    """Each cell gives its nodes equal shares of its size."""
    if _is_grid(mesh):
        widths = [abs(np.diff(line)) for line in _lines(mesh)]
        return _outer([np.convolve(w, [0.5, 0.5]) if len(w) else np.ones(1) for w in widths])
    nodes, offsets = connectivity(mesh)
    counts = np.diff(offsets)
    return np.bincount(nodes, np.repeat(_cell_sizes(mesh) / counts, counts), mesh.n_points)


def _on_lower_face(mesh: pyvista.DataSet, direction: int) -> Bool[np.ndarray, " nodes"]:
    return np.asarray(mesh.points)[:, direction] < mesh.center[direction]


def _is_prism(mesh: pyvista.DataSet, direction: int) -> bool:
    """Whether every node lies on one of the two faces of a layer."""
    half = _thickness(mesh)[direction] / 2
    heights = abs(np.asarray(mesh.points, float)[:, direction] - mesh.center[direction])
    return bool((abs(heights - half) <= _LEVEL * half + _resolution(mesh)[direction]).all())


def _faces_agree(mesh: pyvista.DataSet, direction: int) -> bool:
    """Whether the two faces of a layer have the same nodes, with the same values."""
    lower = _on_lower_face(mesh, direction)
    nodes = np.delete(np.asarray(mesh.points, float) / _resolution(mesh), direction, axis=1)
    _, groups = _coincident(nodes)
    counts = [np.bincount(groups, face) for face in (lower, ~lower)]
    if not np.array_equal(*counts):
        return False
    for values in mesh.point_data.values():
        if values.dtype.kind != "f":
            continue
        table = np.nan_to_num(np.asarray(values, float)).reshape(len(lower), -1)
        signed = table * np.where(lower, 1, -1)[:, None]
        jumps = [np.bincount(groups, column) / counts[0] for column in signed.T]
        if abs(np.array(jumps)).max() > _SAME_VALUE * abs(table).max():
            return False
    return True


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
