"""A frame's values on the cells of another frame."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.common.affine import Affine
from lrnr_jax.common.arrays import memory_blocks
from lrnr_jax.data.frame import Cells, Frame, Layout, Patch, cell_sides
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.geometry.meshing import amr_mesh, mesh_of

# Each frame is searched only once or twice, so a large one is not worth triangulating.
_MOST_SIMPLICES = 200_000


class Remap:
    """Interpolates one frame onto other meshes. The frame's mesh and table are cached.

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
        mesh, values = self._mesh, self._values
        x = self._space.to_scaled(target.points, float)
        result = np.full((len(x), values.shape[1]), np.nan)
        left = np.ones(len(x), bool)
        if patches and not isinstance(patches, Cells):
            # A cell that the source has too, as a leaf or as a parent, needs no interpolation.
            volumes = target.volumes / self._space.unit.prod()
            for level, first in zip(mesh.levels, mesh.first_nodes, strict=True):
                cells = np.flatnonzero(np.isclose(volumes, level.volume, rtol=0.1, atol=0))
                node, _, centred = level.nearest(x[cells])
                result[cells[centred]], left[cells[centred]] = values[first + node[centred]], False
        wanted = np.flatnonzero(left)
        # A stencil in 3d has 32 nodes and 32 weights.
        for block in memory_blocks(len(wanted), 64):
            cells = wanted[block]
            stencil = mesh.locate(x[cells])
            # Outside a triangulation, the nearest node is a better guess than a nearby simplex.
            kept = np.asarray(stencil.covered) | (mesh.cloud is None)
            result[cells[kept]] = stencil.interpolate(self._table, np.nan)[kept]
        if (far := np.isnan(result[:, 0])).any():
            from scipy.spatial import KDTree

            tree = KDTree(self._x, balanced_tree=False, compact_nodes=False)
            result[far] = self._frame.values[tree.query(x[far])[1]]
        return result

    def cells_at(
        self, points: Float[np.ndarray, "P d"]
    ) -> tuple[Int[np.ndarray, " P"], Bool[np.ndarray, " P"]]:
        """The row of the frame whose cell holds each point, and whether any cell does."""
        mesh = self._built(parents=False)
        row_of_node = np.zeros(len(mesh), int)
        row_of_node[mesh.nearest(self._x).node] = np.arange(len(self._frame.points))
        found = mesh.nearest(self._space.to_scaled(points, float))
        return row_of_node[found.node], np.asarray(found.covered)

    def _built(self, *, parents: bool) -> Mesh:
        """The frame's mesh. With `parents`, each AMR level has the cells that finer ones cover."""
        points, layout = self._frame.points, self._layout
        if isinstance(layout, Cells):
            return mesh_of(points, layout, self._space, float, _MOST_SIMPLICES)
        mesh = None
        if (sides := cell_sides(self._frame, layout)) is not None:
            centres, sides = _with_parents(points, sides, layout) if parents else (points, sides)
            mesh = amr_mesh(centres, sides, self._space, float)
        return mesh or mesh_of(points, None, self._space, float, _MOST_SIMPLICES)

    @cached_property
    def _mesh(self) -> Mesh:
        return self._built(parents=True)

    @cached_property
    def _space(self) -> Affine:
        points = self._frame.points
        return Affine.spanning(map(str, range(points.shape[1])), points.min(0), points.max(0))

    @property
    def _x(self) -> Float[np.ndarray, "N d"]:
        return self._space.to_scaled(self._frame.points, float)

    @cached_property
    def _values(self) -> Float[np.ndarray, "nodes C"]:
        """At each node, the mean of the frame's cells that lie in its cell."""
        mesh, (_, values, volumes) = self._mesh, self._frame
        x, sizes = self._x, volumes / self._space.unit.prod()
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
        return self._mesh.table(self._values, limited=True)


def same_points(one: Frame, other: Frame) -> bool:
    """Whether two frames have the same cells in the same order."""
    return one.points is other.points or np.array_equal(one.points, other.points)


def _with_parents(
    centres: Float[np.ndarray, "N d"], sides: Float[np.ndarray, "N d"], patches: tuple[Patch, ...]
) -> tuple[Float[np.ndarray, "M d"], Float[np.ndarray, "M d"]]:
    """The leaf cells, and on each level the parent cells that contain finer leaves."""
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
