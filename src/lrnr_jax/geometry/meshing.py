"""Building a `Mesh` from the cells of many frames: lattices, simplices, and a moving boundary."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64
from numpy.typing import DTypeLike

from lrnr_jax.common.affine import Affine
from lrnr_jax.data.frame import (
    CellKeys,
    Cells,
    Frame,
    Layout,
    cell_sides,
    grid_points,
)
from lrnr_jax.data.snapshots import Snapshots, layout_of
from lrnr_jax.geometry.cloud import Cloud, evenest_stretch
from lrnr_jax.geometry.grids import ALIGNED, MOST_KEYS, ROUNDING, distinct, find_grid
from lrnr_jax.geometry.lattice import SNAP, Lattice
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.geometry.simplices import (
    MOTION_MARGIN,
    MOTION_TOLERANCE,
    REACH,
    Motion,
    Triangulation,
    boundary_facets,
    facets,
    is_solid,
    match,
    rounded,
    volumes_of,
)

# The points count as moving if a point appears, on average, in fewer frames than this.
_LEAST_FRAMES_PER_POINT = 1.5
# They also do once their union is this many times the largest frame. That bounds the memory.
_MOST_GROWTH = 8

# More simplices than this would take minutes and gigabytes to prepare.
MOST_SIMPLICES = 1_000_000
# The approximate number of Delaunay simplices per point, by dimension. Others are not triangulated.
_PER_POINT = {2: 2, 3: 7}
# A simplex lies in a hole if its circumradius exceeds this many times the usual one at its corners.
# Random points leave uneven gaps, so the factor is raised by the measured unevenness.
_HOLE = 2.0
# The points form a surface or a curve if more than this fraction of them is on the boundary.
_ALL_BOUNDARY = 0.95
# A sample of this size is tested first, because points on a surface are Qhull's slowest case.
_SAMPLE = 2000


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
        self._cells_added = 0
        self._too_many = False
        self._fullest_volume = 0.0

    def add(self, frame: Frame, layout: Layout) -> None:
        """Include a frame's cells."""
        points = frame.points
        self._cells_added += len(points)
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
        if self._too_many:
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
        self._too_many = sides is None and len(self._keys) > _MOST_GROWTH * len(self._largest)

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
            gather: In a cluster, a function that concatenates the rows of all hosts.
        """
        d = len(space.names)
        rows = gather(np.concatenate(self._rows) if self._rows[1:] else self._rows[0])
        centres, sides = rows[:, :d], rows[:, d:]
        if sides.size and (mesh := amr_mesh(centres, sides, space)):
            return mesh
        count = 0 if self._keys is None else len(self._keys)
        moves = self._too_many or self._cells_added < _LEAST_FRAMES_PER_POINT * count
        cells = self._cells
        # All hosts must build the same mesh, so they use cells only if they all have the same.
        mark = 0.0 if cells is None else 1 + float(abs(cells.vertices).sum())
        facts = gather(np.array([[moves, self._same_cells, mark]], float))
        moving = bool(facts[:, 0].any())
        if np.ptp(facts[:, 2]) > 0 or not (moving or facts[:, 1].all()):
            cells = None
        mesh = mesh_of(gather(self._largest) if moving else centres, cells, space)
        return replace(mesh, moving=moving)

    def with_motion(self, mesh: Mesh, data: Snapshots, space: Affine) -> Mesh:
        """`mesh` with the domain at each time, if a wall moves. `data` has the added frames."""
        moves = mesh.moving or (self._cells is not None and not self._same_cells)
        return replace(mesh, motion=_find_motion(data, space)) if moves else mesh

    def outline(self, mesh: Mesh, space: Affine) -> Mesh:
        """The smallest mesh with the domain of `mesh`: one cell, if that domain is a box."""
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
    """Build a grid if possible, else simplices (preferably the file's own), else a cloud."""
    x = space.to_scaled(points, dtype)
    d = x.shape[1]
    aperiodic = (0.0,) * d
    if cells is None or d == 1 or not _cells_fit(cells, d, most_simplices):
        cells = None
    else:
        centres = None if cells.centres is None else space.to_scaled(cells.centres, dtype)
        cells = replace(cells, vertices=space.to_scaled(cells.vertices, dtype), centres=centres)
    if lattice := _lattice(x, cells):
        return Mesh((lattice,), None, aperiodic, cubic=True)
    nodes, _ = _distinct_rows(x)
    if cells is not None and (own := _from_cells(nodes, cells)):
        return Mesh((), own, aperiodic, cubic=True)
    stretch = evenest_stretch(nodes, np.array(space.scale))
    found = _from_points(nodes, stretch, most_simplices)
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
    """The grid of the points; None if there is none, or the file's cells fill another domain."""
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


def _cells_fit(cells: Cells, dimension: int, most_simplices: int = MOST_SIMPLICES) -> bool:
    """Whether a file's cells fill a space of this dimension, and are not too many."""
    count, corners = cells.simplices.shape
    return cells.vertices.shape[1] == dimension == corners - 1 and 0 < count <= most_simplices


def _from_cells(nodes: Float[np.ndarray, "nodes d"], cells: Cells) -> Triangulation | None:
    """Triangulate the cells that have values; None if they do not fit. All inputs are scaled."""
    if _wraps_around(cells):
        return None
    if cells.centres is None or cells.owners is None:
        node = match(cells.vertices, nodes)
        simplices = node[cells.simplices]
        simplices = simplices[(simplices >= 0).all(axis=1)]
        # Where nodes are masked, the coast lies somewhere between them and the others.
        uncertain = cells.staggered or (node[cells.simplices] < 0).any()
        return _finished(nodes, nodes[:0], simplices, REACH if uncertain else SNAP)

    # Each cell becomes a fan from its centre to its faces. Files often repeat shared vertices.
    vertices, welded = _distinct_rows(cells.vertices)
    owners = match(cells.centres, nodes)[cells.owners]
    simplices = welded[cells.simplices]
    kept = (owners >= 0) & is_solid(vertices[simplices])
    simplices, owners = simplices[kept], owners[kept]
    outer = boundary_facets(simplices, owners)
    fans = np.column_stack([owners[outer.nonzero()[0]], len(nodes) + facets(simplices)[outer]])
    return _finished(nodes, vertices, fans, SNAP)


def _from_points(
    nodes: Float[np.ndarray, "nodes d"],
    stretch: Float[np.ndarray, " d"],
    most_simplices: int = MOST_SIMPLICES,
) -> Triangulation | None:
    """The Delaunay simplices outside holes; None if that fails or there would be too many.

    The points may be the centres of cells, so the domain reaches half a simplex beyond them.
    Distances are measured after multiplying each axis by `stretch`.
    """
    count, d = nodes.shape
    x = nodes.astype(float) * stretch
    if d not in _PER_POINT or not d + 1 < count <= most_simplices / _PER_POINT[d]:
        return None
    if np.linalg.svd(x - x.mean(axis=0), compute_uv=False)[-1] < ROUNDING * count**0.5:
        return None
    # Meshes have many points on one sphere. A random shift far below rounding breaks the ties.
    rng = np.random.default_rng(0)
    x += 1e-3 * ROUNDING * rng.standard_normal(x.shape)
    if d > 2 and count > _SAMPLE and _alpha_shape(rng.permutation(x)[:_SAMPLE]) is None:
        return None
    simplices = _alpha_shape(x)
    return None if simplices is None else _finished(nodes, nodes[:0], simplices, REACH)


def _distinct_rows(
    x: Float[np.ndarray, "N d"],
) -> tuple[Float[np.ndarray, "n d"], Int[np.ndarray, " N"]]:
    """The distinct rows in lexicographic order, and the index of each row among them."""
    ordered = rounded(x)
    order = np.lexsort(ordered.T[::-1])
    ordered = ordered[order]
    new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    which = np.empty(len(x), np.int32)
    which[order] = np.cumsum(new) - 1
    return x[order[new]], which


def _alpha_shape(x: Float[np.ndarray, "N d"]) -> Int[np.ndarray, "M corners"] | None:
    from scipy.spatial import Delaunay

    delaunay = Delaunay(x)
    simplices, planes = delaunay.simplices, delaunay.equations
    # Each simplex is a plane through points on a paraboloid. Its slope gives the circumcentre.
    rise = np.minimum(planes[:, -2:-1], -1e-100) * delaunay.paraboloid_scale
    radii = np.linalg.norm(planes[:, :-2] / (-2 * rise) - x[simplices[:, 0]], axis=1)

    least = np.full(len(x), np.inf)
    np.minimum.at(least, simplices, radii[:, None])
    ratios = radii / least[simplices].max(axis=1)
    factor = _HOLE * max(float(np.quantile(ratios, 0.75)), 1)
    kept = ratios <= factor
    # Among random points the least radius is often far too small, so use the largest kept too.
    largest = np.zeros(len(x))
    np.maximum.at(largest, simplices[kept], radii[kept, None])
    kept |= radii <= factor * largest[simplices].mean(axis=1)

    simplices = simplices[kept]
    boundary = np.zeros(len(x), bool)
    boundary[facets(simplices)[boundary_facets(simplices)]] = True
    return None if boundary.mean() > _ALL_BOUNDARY else simplices


def _wraps_around(cells: Cells) -> bool:
    """Whether a long cell overlaps others, as a cell across a periodic boundary appears to."""
    corners = cells.vertices[cells.simplices]
    spans = np.ptp(corners, axis=1) > np.ptp(cells.vertices, axis=0) / 2
    long = corners[spans.any(axis=1)].astype(float)
    long = long[is_solid(long)]
    if not len(long):
        return False
    largest = long[abs(volumes_of(long)).argmax()]
    within = (cells.vertices - largest[0]) @ np.linalg.inv(largest[1:] - largest[0])
    return bool(((within.min(axis=1) > SNAP) & (within.sum(axis=1) < 1 - SNAP)).any())


def _finished(
    nodes: Float[np.ndarray, "nodes d"],
    vertices: Float[np.ndarray, "V d"],
    simplices: Int[np.ndarray, "M corners"],
    margin: float,
) -> Triangulation | None:
    """Drop flat simplices and unused vertices. A node in no simplex gets a degenerate one."""
    simplices = simplices[is_solid(np.concatenate([nodes, vertices])[simplices])]
    used: Bool[np.ndarray, " corners"] = np.zeros(len(nodes) + len(vertices), bool)
    used[simplices] = True
    alone = np.flatnonzero(~used[: len(nodes)])
    if 2 * len(alone) > len(nodes):
        return None
    used[alone] = True
    simplices = np.vstack([simplices, np.repeat(alone[:, None], simplices.shape[1], axis=1)])
    numbers = np.cumsum(used, dtype=np.int32) - 1
    return Triangulation(nodes, vertices[used[len(nodes) :]], numbers[simplices], margin)


def _find_motion(data: Snapshots, space: Affine) -> Motion | None:
    """How the boundary of one run moves; None if it is fixed, or if the frames do not show it."""
    if data.parameter_names or data.patches(0):
        return None
    first = layout_of(data, 0)
    if isinstance(first, Cells):
        return _motion_of_cells(data, space, first)
    return _motion_of_points(data, space)


def _motion_of_cells(data: Snapshots, space: Affine, first: Cells) -> Motion | None:
    """The motion of the file's own cells, or of their bounding box if the frames are remeshed."""
    boxes = []
    same = _cells_fit(first, data.dimension)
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
        # The one cell is then the whole domain, so its relative margin must be smaller.
        return _compressed(data.times, boxes, box.simplices, MOTION_MARGIN**2)
    layouts = (layout_of(data, i) for i in range(len(data)))
    frames = (space.to_scaled(c.vertices, float) for c in layouts if isinstance(c, Cells))
    return _compressed(
        data.times, frames, first.simplices, REACH if first.staggered else MOTION_MARGIN
    )


def _motion_of_points(data: Snapshots, space: Affine) -> Motion | None:
    """The motion of points without cells, if the first frame's simplices never invert."""

    def points(i: int) -> Float[np.ndarray, "N d"]:
        return space.to_scaled(data.frame(i).points, float)

    first = points(0)
    if first.shape != points(len(data) - 1).shape:
        return None
    if data.dimension == 1:
        simplices = np.array(list(itertools.pairwise(np.argsort(first[:, 0]))))
    elif mesh := _from_points(first, evenest_stretch(first, np.array(space.scale))):
        simplices = mesh.simplices
    else:
        return None
    if not len(simplices):
        return None
    volumes = volumes_of(first[simplices])
    for x in map(points, range(1, len(data))):
        # Slivers between nearly coplanar points may invert in any mesh.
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
    """Compress the frames' vertices by Gram-Schmidt, with the inner product on the boundary."""
    boundary = np.unique(facets(simplices)[boundary_facets(simplices)])
    shapes: list[np.ndarray] = []
    rows = []
    for left in frames:
        row = []
        for shape in shapes:
            row.append(np.vdot(shape[boundary], left[boundary]))
            left = left - row[-1] * shape
        if abs(left[boundary]).max() > MOTION_TOLERANCE:
            row.append(np.linalg.norm(left[boundary]))
            shapes.append(left / row[-1])
        rows.append(row)
    amplitudes = np.array([row + [0.0] * (len(shapes) - len(row)) for row in rows])
    largest = np.array([abs(shape[boundary]).max() for shape in shapes])
    if np.ptp(amplitudes, axis=0) @ largest <= MOTION_TOLERANCE:
        return None
    return Motion(
        times, amplitudes, np.array(shapes, np.float32), simplices.astype(np.int32), margin
    )
