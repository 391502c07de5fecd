"""An unstructured mesh of segments, triangles or tetrahedra, and the exact search for a point.

A balanced tree of planes leads to a short list of all simplices that may contain the point. Its
barycentric coordinates λ decide between them. Values in a simplex follow the quadratic element,
with weights λᵢ (2 λᵢ − 1) at the corners and 4 λᵢ λⱼ at the midpoints of the edges.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt64

from lrnr_jax.common.arrays import HostOrDevice, memory_blocks, namespace
from lrnr_jax.data.frame import between_frames
from lrnr_jax.geometry.grids import ROUNDING
from lrnr_jax.geometry.lattice import SNAP
from lrnr_jax.geometry.stencil import Nearest, Stencil, leaf_of, pytree, with_slope_of

# The search is exact up to this fraction of a simplex's height beyond the boundary: half a cell.
REACH = 0.5
# The vertices of a moving boundary are stored to this accuracy, in scaled coordinates.
MOTION_TOLERANCE = 1e-5
# The boundary is interpolated between frames, so the domain gets this margin, in cell heights.
MOTION_MARGIN = 0.1


class Tree(NamedTuple):
    """A balanced tree in heap order, whose leaves list simplices.

    Attributes:
        directions: The normal of each branch's cutting plane.
        cuts: The position of each plane along its normal.
        starts: Where each leaf's list begins in `members`, and where the last one ends.
        members: The lists of all leaves, concatenated. No list is empty.
        charts: Each simplex's first corner, and then the gradients of its other corners' λ.
    """

    directions: Float[HostOrDevice, "branches d"]
    cuts: Float[HostOrDevice, " branches"]
    starts: Int[HostOrDevice, " bounds"]
    members: Int[HostOrDevice, " entries"]
    charts: Float[HostOrDevice, "M corners d"]


@pytree("points", "positions", "tree", "stencils", static=("margin",))
@dataclass(frozen=True, eq=False)
class Triangulation:
    """Simplices between nodes, in scaled coordinates.

    Attributes:
        points: The nodes, which have values.
        vertices: Further corners, numbered after the nodes. Where the values belong to cells,
            these are the cells' corners, and each simplex has its cell's centre as first corner.
        simplices: The indices of each simplex's corners. A node in no cell has a degenerate one.
        margin: How far the domain reaches beyond the simplices, as a fraction of their height.
    """

    points: Float[np.ndarray, "nodes d"]
    vertices: Float[np.ndarray, "V d"]
    simplices: Int[np.ndarray, "M corners"]
    margin: float

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def positions(self) -> Float[np.ndarray, "corners d"]:
        """The nodes and then the further vertices."""
        return np.concatenate([self.points, self.vertices]) if len(self.vertices) else self.points

    @property
    def edges(self) -> Int[np.ndarray, "E 2"]:
        """The two ends of each edge."""
        return self._edges[0]

    @cached_property
    def stencils(self) -> Int[np.ndarray, "M S"]:
        """Each simplex's rows in a table of `positions` and then `edges`."""
        return np.hstack([self.simplices, len(self.positions) + self._edges[1]], dtype=np.int32)

    @cached_property
    def tree(self) -> Tree:
        """The search tables."""
        corners = self.positions[self.simplices].astype(float)
        sides = corners[:, 1:] - corners[:, :1]
        sides[~sides.any(axis=(1, 2))] = ROUNDING * np.eye(sides.shape[1])
        charts = np.concatenate([corners[:, :1], np.linalg.inv(sides).mT], axis=1)
        directions, cuts = _planes(corners)
        # Grow each simplex to contain all points whose λ are at least −REACH (or −SNAP inside).
        outer = boundary_facets(self.simplices).any(axis=1)
        growth = corners.shape[1] * np.where(outer, REACH, SNAP)[:, None, None]
        grown = corners + growth * (corners - corners.mean(axis=1, keepdims=True))
        return Tree(directions, cuts, *_lists(grown, directions, cuts), charts)

    def nearest(self, x: Float[HostOrDevice, "N d"]) -> Nearest:
        """The node of the cell that holds each point, or else the nearest corner."""
        if not isinstance(x, np.ndarray):
            return self._nearest(x)
        # Most points on the host are the data's own, which need no tree.
        node = match(x, self.points)
        found = Nearest(node, node >= 0, node >= 0)
        if (others := node < 0).any():
            for whole, part in zip(found, self._nearest(x[others]), strict=True):
                whole[others] = part  # type: ignore[index]
        return found

    def covers(self, x: Float[HostOrDevice, "N d"]) -> Bool[HostOrDevice, " N"]:
        """Whether each point lies in a simplex, or within the margin of one."""
        return self._find(x)[2]

    def locate(self, x: Float[HostOrDevice, "N d"]) -> Stencil:
        """The weights of the quadratic element. A point outside takes a nearby boundary value."""
        xp = namespace(x)
        simplex, exact, covered = self._find(x)
        rows = xp.asarray(self.stencils)[simplex]
        corner, centred = self._at_corner(x, rows[:, : exact.shape[1]])
        clipped = xp.maximum(exact, 0)
        snapped = with_slope_of(exact, xp.where(centred[:, None], corner.astype(x.dtype), exact))
        within = xp.where(covered[:, None], snapped, clipped / clipped.sum(axis=1, keepdims=True))
        one, other = np.triu_indices(within.shape[1], 1)
        weights = [within * (2 * within - 1), 4 * within[:, one] * within[:, other]]
        return Stencil(rows, xp.concatenate(weights, axis=1), covered)

    def _nearest(self, x: Float[HostOrDevice, "N d"]) -> Nearest:
        xp = namespace(x)
        simplex, within, covered = self._find(x)
        table = xp.asarray(self.simplices if xp is np else self.stencils)
        corners = table[simplex, : within.shape[1]]
        best = xp.where(corners < len(self), within, -np.inf).argmax(axis=1)
        node = xp.take_along_axis(corners, best[:, None], axis=1)
        return Nearest(node[:, 0], covered, covered & self._at_corner(x, node)[1])

    def _at_corner(
        self, x: Float[HostOrDevice, "N d"], corners: Int[HostOrDevice, "N K"]
    ) -> tuple[Bool[HostOrDevice, "N K"], Bool[HostOrDevice, " N"]]:
        """Which corner is nearest, and whether the point is that corner to within rounding."""
        xp = namespace(x)
        apart = abs(xp.asarray(self.positions)[corners].astype(x.dtype) - x[:, None]).max(axis=2)
        nearest = apart.argmin(axis=1)[:, None] == xp.arange(corners.shape[1])[None]
        return nearest, apart.min(axis=1) <= ROUNDING

    def _find(
        self, x: Float[HostOrDevice, "N d"]
    ) -> tuple[Int[HostOrDevice, " N"], Float[HostOrDevice, "N corners"], Bool[HostOrDevice, " N"]]:
        """The best simplex for each point, the point's λ in it, and whether that covers it."""
        xp = namespace(x)
        tree = Tree(*map(xp.asarray, self.tree))
        simplex = _search(tree, x if xp is np else jax.lax.stop_gradient(x))
        charts = tree.charts[simplex].astype(x.dtype)
        within = _barycentric(charts, x)
        # In a thin simplex, the rounding error of the point changes λ by a large amount.
        steepest = abs(charts[:, 1:]).sum(axis=(1, 2))
        allowed = self.margin + xp.minimum(ROUNDING * steepest, REACH)
        return simplex, within, within.min(axis=1) >= -allowed

    @cached_property
    def _edges(self) -> tuple[Int[np.ndarray, "E 2"], Int[np.ndarray, "M _"]]:
        one, other = (self.simplices[:, end] for end in np.triu_indices(self.simplices.shape[1], 1))
        count = np.int64(len(self.positions))
        keys = np.minimum(one, other) * count + np.maximum(one, other)
        keys, numbers = np.unique(keys, return_inverse=True)
        return np.stack(np.divmod(keys, count), axis=1), numbers.astype(np.int32)


def facets(simplices: Int[np.ndarray, "M corners"]) -> Int[np.ndarray, "M corners d"]:
    """The corners of each facet of each simplex, sorted by index."""
    count = simplices.shape[1]
    return np.sort(simplices, axis=1)[:, list(itertools.combinations(range(count), count - 1))]


def boundary_facets(
    simplices: Int[np.ndarray, "M corners"], owners: Int[np.ndarray, " M"] | None = None
) -> Bool[np.ndarray, "M corners"]:
    """Which `facets` belong to one simplex only: in the whole mesh, or among those of a cell."""
    keys = _hashes(facets(simplices))
    if owners is not None:
        keys = _hashes(np.stack(np.broadcast_arrays(keys, owners.astype(np.uint64)[:, None]), -1))
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[which] == 1


def volumes_of(corners: Float[np.ndarray, "M corners d"]) -> Float[np.ndarray, " M"]:
    """The signed volumes of simplices."""
    sides = corners[:, 1:].astype(float) - corners[:, :1]
    return np.linalg.det(sides) / np.arange(1, corners.shape[1]).prod()


def is_solid(corners: Float[np.ndarray, "M corners d"]) -> Bool[np.ndarray, " M"]:
    """Whether each simplex can be distinguished from a flat one in float32."""
    solid = volumes_of(corners) != 0
    inverse = np.linalg.inv(corners[solid, 1:].astype(float) - corners[solid, :1])
    solid[solid] = abs(inverse).max(axis=(1, 2)) < 4 / ROUNDING
    return solid


def match(
    points: Float[np.ndarray, "N d"], nodes: Float[np.ndarray, "nodes d"]
) -> Int[np.ndarray, " N"]:
    """The index of the node that equals each point, or −1."""
    wanted, known = rounded(points), rounded(nodes)
    keys = _hashes(known)
    order = np.argsort(keys)
    node = order.take(np.searchsorted(keys[order], _hashes(wanted)), mode="clip").astype(np.int32)
    return np.where((known[node] == wanted).all(axis=1), node, -1)


def rounded(x: Float[np.ndarray, "N d"]) -> Int[np.ndarray, "N d"]:
    """Scaled points as integer multiples of 2⁻²⁴. Float32 itself is needlessly precise near 0."""
    return np.rint(x.clip(-1e9, 1e9) * 2**24).astype(np.int64)


def _hashes(rows: Shaped[np.ndarray, "*rows K"]) -> UInt64[np.ndarray, "*rows"]:
    keys = np.zeros(rows.shape[:-1], np.uint64)
    for column in np.moveaxis(rows, -1, 0):
        keys = (keys + column.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys


def _barycentric(
    charts: Float[HostOrDevice, "N corners d"], x: Float[HostOrDevice, "N d"]
) -> Float[HostOrDevice, "N corners"]:
    xp = namespace(x)
    offset = x - charts[:, 0]
    others = reduce(xp.add, [charts[:, 1:, i] * offset[:, i, None] for i in range(x.shape[1])])
    return xp.concatenate([1 - reduce(xp.add, others.T)[:, None], others], axis=1)


def _score(
    tree: Tree, simplex: Int[HostOrDevice, " N"], x: Float[HostOrDevice, "N d"]
) -> Float[HostOrDevice, " N"]:
    """The smallest λ, plus 1 at a corner, so that a hanging node prefers its own simplices."""
    xp = namespace(x)
    within = _barycentric(tree.charts[simplex].astype(x.dtype), x)
    least, most = reduce(xp.minimum, within.T), reduce(xp.maximum, within.T)
    return xp.where((least > -SNAP) & (most > 1 - SNAP), least + 1, least)


def _search(tree: Tree, x: Float[HostOrDevice, "N d"]) -> Int[HostOrDevice, " N"]:
    """The simplex with the best score in each point's leaf. A score over `SNAP` ends the search."""
    xp = namespace(x)
    leaf = leaf_of(tree.directions, tree.cuts, x)
    entry, end = tree.starts[leaf], tree.starts[leaf + 1]
    best, score = tree.members[entry], xp.full(len(x), -np.inf, x.dtype)

    if xp is np:
        open_ = np.arange(len(x))
        while len(open_):
            simplex = tree.members[entry[open_]]
            new = _score(tree, simplex, x[open_])
            better = new > score[open_]
            best[open_[better]], score[open_[better]] = simplex[better], new[better]  # type: ignore[index]
            entry[open_] += 1  # type: ignore[index]
            open_ = open_[(entry[open_] < end[open_]) & (score[open_] <= SNAP)]
        return best

    State = tuple[HostOrDevice, HostOrDevice, HostOrDevice]

    def is_open(state: State) -> HostOrDevice:
        return (state[0] < end) & (state[2] <= SNAP)

    def step(state: State) -> State:
        entry, best, score = state
        simplex = tree.members[jnp.minimum(entry, end - 1)]
        new = _score(tree, simplex, x)
        better = is_open(state) & (new > score)
        return entry + 1, jnp.where(better, simplex, best), jnp.where(better, new, score)

    return jax.lax.while_loop(lambda state: is_open(state).any(), step, (entry, best, score))[1]


def _planes(
    corners: Float[np.ndarray, "M corners d"],
) -> tuple[Float[np.ndarray, "branches d"], Float[np.ndarray, " branches"]]:
    """Cutting planes that halve the simplices, along the direction with the most cells across.

    So the thin cells of a boundary layer are separated by cuts parallel to the wall, at any angle.
    """
    count, _, d = corners.shape
    # Smaller leaves would only list the same simplices more often.
    per_leaf = 2 ** max(2 * d - 3, 1)
    depth = max(count // per_leaf, 1).bit_length() - 1
    sample = corners[np.linspace(0, count - 1, per_leaf << depth).astype(int)]
    centres = sample.mean(axis=1)
    shapes = (sample - centres[:, None]).mT @ (sample - centres[:, None])
    shapes += ROUNDING**2 * np.eye(d)
    # Each simplex counts equally in the typical shape, whatever its size.
    shapes /= np.trace(shapes, axis1=1, axis2=2)[:, None, None]
    directions, cuts = [np.empty((0, d))], [np.empty(0)]
    for level in range(depth):
        centres, shapes = centres.reshape(2**level, -1, d), shapes.reshape(2**level, -1, d, d)
        spread = centres - centres.mean(axis=1, keepdims=True)
        whiten = np.linalg.inv(np.linalg.cholesky(shapes.mean(axis=1)))
        widest = np.linalg.eigh(whiten @ (spread.mT @ spread) @ whiten.mT)[1][..., -1:]
        normal = whiten.mT @ widest
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        along = (centres @ normal)[..., 0]
        half = along.shape[1] // 2
        order = np.argpartition(along, half, axis=1)
        along = np.take_along_axis(along, order, axis=1)
        directions.append(normal[..., 0])
        cuts.append((along[:, :half].max(axis=1) + along[:, half]) / 2)
        branches = np.arange(2**level)[:, None]
        centres, shapes = centres[branches, order], shapes[branches, order]
    return np.concatenate(directions).astype(np.float32), np.concatenate(cuts).astype(np.float32)


def _lists(
    corners: Float[np.ndarray, "M corners d"],
    directions: Float[np.ndarray, "branches d"],
    cuts: Float[np.ndarray, " branches"],
) -> tuple[Int[np.ndarray, " bounds"], Int[np.ndarray, " entries"]]:
    """The `starts` and `members` of a `Tree`. A simplex goes to both sides of a cut through it."""
    by_corner = np.ascontiguousarray(corners.transpose(1, 2, 0), np.float32)
    leaves, members = [], []
    # A simplex ends in about ten leaves.
    for block in memory_blocks(len(corners), 10 * corners[0].size):
        simplex = np.arange(len(corners), dtype=np.int32)[block]
        branch = np.zeros_like(simplex)
        for _ in range(len(cuts).bit_length()):
            normal = directions.T.take(branch, axis=1)
            along = (by_corner.take(simplex, axis=2) * normal).sum(axis=1) - cuts[branch]
            below, above = along.min(axis=0) <= 2 * ROUNDING, along.max(axis=0) >= -2 * ROUNDING
            simplex = np.concatenate([simplex[below], simplex[above]])
            branch = np.concatenate([2 * branch[below] + 1, 2 * branch[above] + 2])
        leaves.append(branch - len(cuts))
        members.append(simplex)
    leaf = np.concatenate(leaves)
    starts = np.append(0, np.bincount(leaf, minlength=len(cuts) + 1).cumsum())
    return starts.astype(np.int32), np.concatenate(members)[np.argsort(leaf, kind="stable")]


@dataclass(frozen=True, eq=False)
class Motion:
    """Simplices whose scaled vertices in frame i are Σₖ amplitudes[i, k] shapes[k].

    Attributes:
        times: The times of the frames, in the user's units.
        amplitudes: The amplitude of each shape in each frame.
        shapes: As few shapes as reproduce the boundary in every frame. A piston needs two.
        simplices: The indices of each simplex's vertices.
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
        reach = radii * (1 + corners.shape[1] * (self.margin + MOTION_MARGIN))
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
        return np.array(
            [ends.min(axis=0) - 2 * MOTION_TOLERANCE, ends.max(axis=0) + 2 * MOTION_TOLERANCE]
        )
