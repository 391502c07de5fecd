"""The domain of a mesh whose boundary moves, at any time."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.common.affine import Affine
from lrnr_jax.data.frame import Cells, between_frames, grid_points
from lrnr_jax.data.snapshots import Snapshots, layout_of
from lrnr_jax.geometry.cloud import evenest_stretch
from lrnr_jax.geometry.simplices import (
    REACH,
    Triangulation,
    facets,
    is_solid,
    lone_facets,
    volumes_of,
)
from lrnr_jax.geometry.triangulate import fits, from_points

# The boundary's vertices are kept to within this, in scaled coordinates.
_TOLERANCE = 1e-5
# Between frames the boundary is interpolated, so the domain reaches this fraction of a cell beyond.
_MARGIN = 0.1


@dataclass(frozen=True, eq=False)
class Motion:
    """Simplices whose scaled vertices in frame i are Σₖ amplitudes[i, k] shapes[k].

    Attributes:
        times: Those of the frames, in the user's units.
        amplitudes: Of each shape in each frame.
        shapes: As few as give the boundary in every frame. A piston has two.
        simplices: The numbers of each one's vertices.
        margin: How far the domain reaches beyond the simplices, as a fraction of their height.
    """

    times: Float[np.ndarray, " T"]
    amplitudes: Float[np.ndarray, "T K"]
    shapes: Float[np.ndarray, "K V d"]
    simplices: Int[np.ndarray, "M corners"]
    margin: float

    def covers(self, time: float, x: Float[np.ndarray, "N d"]) -> Bool[np.ndarray, " N"]:
        """Whether each point is in the domain at `time`, which must be within the frames' range."""
        from scipy.spatial import KDTree

        amplitudes = between_frames(self.times, self.amplitudes.__getitem__, time)
        vertices = np.tensordot(amplitudes, self.shapes, 1)
        corners = vertices[self.simplices]
        # A few gauges need the search tables of only the few simplices near them.
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        reach = radii * (1 + corners.shape[1] * (self.margin + _MARGIN))
        near = np.flatnonzero(KDTree(x, balanced_tree=False).query(centres)[0] <= reach)
        near = near[is_solid(corners[near])]
        if not len(near):
            return np.zeros(len(x), bool)
        mesh = Triangulation(vertices, vertices[:0], self.simplices[near], self.margin)
        return np.asarray(mesh.covers(x.astype(float)))

    @cached_property
    def box(self) -> Float[np.ndarray, "2 d"]:
        """The lower and upper corner of the vertices of all frames."""
        frames = (np.tensordot(row, self.shapes, 1) for row in self.amplitudes)
        ends = np.concatenate([[x.min(axis=0), x.max(axis=0)] for x in frames])
        return np.array([ends.min(axis=0) - 2 * _TOLERANCE, ends.max(axis=0) + 2 * _TOLERANCE])


def find_motion(data: Snapshots, space: Affine) -> Motion | None:
    """How the boundary of one run moves. None if it stays, or if the frames do not show it."""
    if data.parameter_names or data.patches(0):
        return None
    first = layout_of(data, 0)
    if isinstance(first, Cells):
        return _of_cells(data, space, first)
    return _of_points(data, space)


def _of_cells(data: Snapshots, space: Affine, first: Cells) -> Motion | None:
    """The file's own cells; or the box around them, if the mesh is made anew as it moves."""
    boxes = []
    same = fits(first, data.dimension)
    for i in range(len(data)):
        cells = layout_of(data, i)
        if not isinstance(cells, Cells) or cells.vertices.shape[1] != data.dimension:
            return None
        same = same and cells.vertices.shape == first.vertices.shape
        same = same and np.array_equal(cells.simplices, first.simplices)
        ends = np.array([cells.vertices.min(axis=0), cells.vertices.max(axis=0)])
        boxes.append(space.to_scaled(grid_points(list(ends.T)), float))
    if not same:
        box = Cells.from_curvilinear(boxes[0].reshape((2,) * data.dimension + (-1,)))
        # A cell is then the whole domain, and its margin must be less.
        return _compressed(data.times, boxes, box.simplices, _MARGIN**2)
    layouts = (layout_of(data, i) for i in range(len(data)))
    frames = (space.to_scaled(c.vertices, float) for c in layouts if isinstance(c, Cells))
    return _compressed(data.times, frames, first.simplices, REACH if first.staggered else _MARGIN)


def _of_points(data: Snapshots, space: Affine) -> Motion | None:
    """Bare points are a moving mesh if the first frame's simplices never turn inside out."""

    def points(i: int) -> Float[np.ndarray, "N d"]:
        return space.to_scaled(data.frame(i).points, float)

    first = points(0)
    if first.shape != points(len(data) - 1).shape:
        return None
    if data.dimension == 1:
        simplices = np.array(list(itertools.pairwise(np.argsort(first[:, 0]))))
    elif mesh := from_points(first, evenest_stretch(first, np.array(space.scale))):
        simplices = mesh.simplices
    else:
        return None
    if not len(simplices):
        return None
    volumes = volumes_of(first[simplices])
    for x in map(points, range(1, len(data))):
        # Slivers between points that are nearly in a plane may turn over in any mesh.
        if x.shape != first.shape or (
            abs(volumes[volumes_of(x[simplices]) * volumes < 0]).sum() > 1e-3 * abs(volumes).sum()
        ):
            return None
    return _compressed(data.times, map(points, range(len(data))), simplices, REACH)


def _compressed(
    times: Float[np.ndarray, " T"],
    frames: Iterable[Float[np.ndarray, "V d"]],
    simplices: Int[np.ndarray, "M corners"],
    margin: float,
) -> Motion | None:
    """Gram-Schmidt over the frames' vertices, in the norm of the boundary's alone."""
    boundary = np.unique(facets(simplices)[lone_facets(simplices)])
    shapes: list[np.ndarray] = []
    rows = []
    for left in frames:
        row = []
        for shape in shapes:
            row.append(np.vdot(shape[boundary], left[boundary]))
            left = left - row[-1] * shape
        if abs(left[boundary]).max() > _TOLERANCE:
            row.append(np.linalg.norm(left[boundary]))
            shapes.append(left / row[-1])
        rows.append(row)
    amplitudes = np.array([row + [0.0] * (len(shapes) - len(row)) for row in rows])
    largest = np.array([abs(shape[boundary]).max() for shape in shapes])
    if np.ptp(amplitudes, axis=0) @ largest <= _TOLERANCE:
        return None
    return Motion(
        times, amplitudes, np.array(shapes, np.float32), simplices.astype(np.int32), margin
    )
