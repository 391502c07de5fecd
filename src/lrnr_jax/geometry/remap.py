"""A frame's values on the cells of another frame."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.common.affine import Affine
from lrnr_jax.data.frame import Cells, Frame, Layout, Patch, cell_sides
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.geometry.meshing import amr_mesh, mesh_of

# Each frame is searched only once or twice, so a large one is not worth triangulating.
_MOST_SIMPLICES = 200_000
# The points that are located at a time, which bounds the memory of their stencils.
_BLOCK = 2**16


class FrameMesh:
    """The mesh of one frame alone, in float64.

    Attributes:
        frame: The frame.
        space: The map from its coordinates to the mesh's.
        mesh: Its cells. With `parents`, each AMR level also has the cells that finer ones cover.
    """

    def __init__(self, frame: Frame, layout: Layout = (), *, parents: bool = False) -> None:
        self.frame = frame
        points = frame.points
        names = map(str, range(points.shape[1]))
        self.space = Affine.spanning(names, points.min(axis=0), points.max(axis=0))
        mesh = None
        if (sides := cell_sides(frame, layout)) is not None and not isinstance(layout, Cells):
            centres = points
            if parents:
                centres, sides = _with_parents(points, sides, layout)
            mesh = amr_mesh(centres, sides, self.space, float)
        cells = layout if isinstance(layout, Cells) else None
        self.mesh: Mesh = mesh or mesh_of(points, cells, self.space, float, _MOST_SIMPLICES)

    def scaled(self, points: Float[np.ndarray, "N d"]) -> Float[np.ndarray, "N d"]:
        """Points in the mesh's coordinates."""
        return self.space.to_scaled(points, float)

    def cells_at(
        self, points: Float[np.ndarray, "P d"]
    ) -> tuple[Int[np.ndarray, " P"], Bool[np.ndarray, " P"]]:
        """The row of the frame whose cell holds each point, and whether any cell does."""
        own = self.mesh.nearest(self.scaled(self.frame.points)).node
        row_of_node = np.zeros(len(self.mesh), int)
        row_of_node[own] = np.arange(len(own))
        found = self.mesh.nearest(self.scaled(points))
        return row_of_node[found.node], np.asarray(found.covered)


class Remap:
    """Moves one frame onto other meshes; what it learns of the frame serves every call.

    It interpolates as a model's background does, without overshoot at shocks. Between AMR meshes,
    a coarser cell takes the average of the finer ones in it.

    >>> x = np.array([[0.0], [1.0]])
    >>> Remap(Frame(x, 2 * x, np.ones(2))).onto(Frame(x / 4, x, np.ones(2))).ravel()
    array([0. , 0.5])
    """

    def __init__(self, frame: Frame, patches: Layout = ()) -> None:
        self._frame, self._layout = frame, patches

    def onto(self, target: Frame, patches: Layout = ()) -> Float[np.ndarray, "N C"]:
        """The values on the cells of `target`, which are averages if it has AMR `patches`."""
        if same_points(self._frame, target):
            return self._frame.values
        mesh, values = self._source.mesh, self._values
        x = self._source.scaled(target.points)
        result = np.full((len(x), values.shape[1]), np.nan)
        left = np.ones(len(x), bool)
        if patches and not isinstance(patches, Cells):
            # A cell that the source has too, as a leaf or as a parent, needs no interpolation.
            volumes = target.volumes / self._source.space.unit.prod()
            for level, first in zip(mesh.levels, mesh.first_nodes, strict=True):
                cells = np.flatnonzero(np.isclose(volumes, level.volume, rtol=0.1, atol=0))
                node, _, centred = level.nearest(x[cells])
                result[cells[centred]], left[cells[centred]] = values[first + node[centred]], False
        wanted = np.flatnonzero(left)
        for start in range(0, len(wanted), _BLOCK):
            cells = wanted[start : start + _BLOCK]
            stencil = mesh.locate(x[cells])
            # Outside a triangulation, the nearest node is a better guess than a nearby simplex.
            kept = np.asarray(stencil.covered) | (mesh.cloud is None)
            result[cells[kept]] = stencil.interpolate(self._table, np.nan)[kept]
        if (far := np.isnan(result[:, 0])).any():
            result[far] = self._frame.values[
                _nearest_rows(self._source.scaled(self._frame.points), x[far])
            ]
        return result

    @cached_property
    def _source(self) -> FrameMesh:
        return FrameMesh(self._frame, self._layout, parents=True)

    @cached_property
    def _values(self) -> Float[np.ndarray, "nodes C"]:
        """At each node, the mean of the frame's cells that lie in its cell."""
        mesh, (points, values, volumes) = self._source.mesh, self._frame
        x, sizes = self._source.scaled(points), volumes / self._source.space.unit.prod()
        parts = []
        for part in [replace(mesh, levels=(level,)) for level in mesh.levels] or [mesh]:
            within = sizes < 1.1 * part.levels[0].volume if mesh.levels[1:] else slice(None)
            node, weights = part.nearest(x[within]).node, volumes[within]
            weights = weights / np.bincount(node, weights)[node]
            means = [np.bincount(node, weights * field, len(part)) for field in values[within].T]
            parts.append(np.stack(means, axis=1))
        return np.concatenate(parts)

    @cached_property
    def _table(self) -> Float[np.ndarray, "rows C"]:
        return self._source.mesh.table(self._values, limited=True)


def same_points(one: Frame, other: Frame) -> bool:
    """Whether two frames have the same cells in the same order."""
    return one.points is other.points or np.array_equal(one.points, other.points)


def _nearest_rows(
    points: Float[np.ndarray, "N d"], x: Float[np.ndarray, "P d"]
) -> Int[np.ndarray, " P"]:
    from scipy.spatial import KDTree

    return np.asarray(KDTree(points, balanced_tree=False, compact_nodes=False).query(x)[1])


def _with_parents(
    centres: Float[np.ndarray, "N d"], sides: Float[np.ndarray, "N d"], patches: tuple[Patch, ...]
) -> tuple[Float[np.ndarray, "M d"], Float[np.ndarray, "M d"]]:
    """The leaf cells, and for each level the cells around all finer leaves."""
    origin = np.min([patch.lower for patch in patches], axis=0)
    volumes = sides.prod(axis=1)
    cells = [(centres, sides)]
    for spacing in map(np.array, {patch.level: patch.spacing for patch in patches}.values()):
        index = ((centres[volumes < 0.9 * spacing.prod()] - origin) // spacing).astype(int)
        if len(index):
            keys = np.ravel_multi_index(tuple(index.T), tuple(index.max(axis=0) + 1))
            parents = origin + (index[np.unique(keys, return_index=True)[1]] + 0.5) * spacing
            cells.append((parents, np.broadcast_to(spacing, parents.shape)))
    all_centres, all_sides = zip(*cells, strict=True)
    return np.concatenate(all_centres), np.concatenate(all_sides)
