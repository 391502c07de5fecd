"""Scattered nodes without simplices: a k-d tree finds neighbours, and a plane is fitted to them.

It is used for surfaces, more than three dimensions, very large meshes and models of format 2.
Unlike a `Triangulation`, it only estimates the domain, from the distances between nodes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.arrays import HostOrDevice, namespace
from lrnr_jax.geometry.stencil import Nearest, Stencil, leaf_of, pytree

# The tree gives a node near the point. This many greedy steps to neighbours then find the nearest.
STEPS = 3
# Distances below this fraction of a stencil's radius count as zero.
TOUCHING = 3e-4
# Ridge regularisation. It keeps the plane's slope finite where the neighbours lie on a line.
RIDGE = 1e-4
# Let rₖ be the distance from a node to its k-th neighbour, in d dimensions. The nodes count as a
# mesh, not as random points, if few of them have r₁ below this fraction of rₖ at k = 2d.
_MESH_LIKE = 0.35
# A mesh's node covers points up to this multiple of rₖ at k = 2d: as far as its cell's corner.
_MESH_REACH = 0.8
# Random points leave wider gaps, so each covers points up to this multiple of rₖ at k = 4d.
_RANDOM_REACH = 1.5
# Random points look about as even under any stretch, so the unit box must win by this factor.
_EVENNESS_MARGIN = 1.5


class Search(NamedTuple):
    """A balanced tree in heap order, and each node's neighbourhood.

    Attributes:
        directions: The normal of each branch's cutting plane.
        cuts: The position of each plane along its normal.
        leaves: A node in each leaf.
        neighbours: Each node's nearest nodes, starting with the node itself.
        reach: How far from each node a point is still covered.
    """

    directions: Float[np.ndarray, "branches d"]
    cuts: Float[np.ndarray, " branches"]
    leaves: Int[np.ndarray, " leaves"]
    neighbours: Int[np.ndarray, "nodes S"]
    reach: Float[np.ndarray, " nodes"]


@pytree("points", "stretch", "search")
@dataclass(frozen=True, eq=False)
class Cloud:
    """Distinct nodes in scaled coordinates.

    Attributes:
        points: The nodes.
        stretch: Each axis is multiplied by this before distances are measured.
    """

    points: Float[np.ndarray, "nodes d"]
    stretch: Float[np.ndarray, " d"]

    def __len__(self) -> int:
        return len(self.points)

    def nearest(self, x: Float[HostOrDevice, "N d"]) -> Nearest:
        """The node nearest to each point."""
        nodes, _, covered = self.locate(x)
        own = namespace(x).asarray(self.points, x.dtype)[nodes[:, 0]]
        return Nearest(nodes[:, 0], covered, (own == x).all(axis=1))

    def locate(self, x: Float[HostOrDevice, "N d"]) -> Stencil:
        """The weights of a plane through each point's neighbours, which is exact at the nodes."""
        xp = namespace(x)
        search = Search(*map(xp.asarray, self.search))
        stretch = xp.asarray(self.stretch, x.dtype)[None]
        points = xp.asarray(self.points, x.dtype) * stretch
        x = x * stretch

        nearest = search.leaves[leaf_of(search.directions, search.cuts, x)]
        for _ in range(STEPS):
            near = search.neighbours[nearest]
            best = ((points[near] - x[:, None]) ** 2).sum(axis=2).argmin(axis=1)
            nearest = xp.take_along_axis(near, best[:, None], axis=1)[:, 0]

        near = search.neighbours[nearest]
        offsets = points[near] - x[:, None]
        # Where fine cells meet coarse ones, the nearest node is not always the point's own cell.
        covered = ((offsets**2).sum(axis=2) <= search.reach[near].astype(x.dtype) ** 2).any(axis=1)
        weights = _nearness(offsets)
        # Outside the domain a plane would grow without bound.
        weights = xp.where(covered[:, None], _planar(weights, offsets), weights)
        if xp is np:
            # The host needs no derivative, so a point at a node can take exactly that node's value.
            at_node = ~offsets[:, 0].any(axis=1)
            weights[at_node] = np.arange(near.shape[1]) == 0
        return Stencil(near, weights, covered)

    @cached_property
    def search(self) -> Search:
        from scipy.spatial import KDTree

        points = self.points.astype(float) * self.stretch
        count, d = points.shape
        ranks = np.arange(1, min(count, 8 * 2 ** min(d - 1, 2)) + 1)
        distances, neighbours = KDTree(points).query(points, k=ranks)
        first, close, far = (distances[:, min(rank, len(ranks) - 1)] for rank in (1, 2 * d, 4 * d))
        is_mesh = np.mean(first < _MESH_LIKE * close) < 0.1
        # A coarse cell next to fine cells has only close neighbours. So its size is taken from
        # the nodes that have it as a neighbour.
        close = close.copy()
        np.maximum.at(close, neighbours[:, : 2 * d + 1], distances[:, : 2 * d + 1])
        reach = _MESH_REACH * close if is_mesh else _RANDOM_REACH * far
        return Search(*_tree(points), neighbours.astype(np.int32), reach.astype(np.float32))


def evenest_stretch(
    points: Float[np.ndarray, "N d"], scale: Float[np.ndarray, " d"]
) -> Float[np.ndarray, " d"]:
    """Choose the stretch: the data's proportions `scale`, or a unit box if that is more even.

    The first suits a long channel of square cells. The second suits axes with different units.
    """

    from scipy.spatial import KDTree

    def evenness(stretch: Float[np.ndarray, " d"]) -> float:
        tree = KDTree(points * stretch)
        some = tree.data[:: max(len(points) // 1000, 1)]
        neighbours = tree.query(some, k=np.arange(1, min(len(points), 4 * len(scale) + 1) + 1))[1]
        # Neighbours should lie in all directions, and so differ along every axis.
        spans = np.median(np.ptp(tree.data[neighbours], axis=1), axis=0)[scale > 0]
        return float(spans.min() / spans.max()) if spans.any() else 0.0

    if not scale.any():
        return np.ones_like(scale)
    own, square = scale / scale.max(), np.ones_like(scale)
    return square if evenness(square) > _EVENNESS_MARGIN * evenness(own) else own


def _tree(points: Float[np.ndarray, "N d"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The directions, cuts and leaves of a tree that halves the points along their longest side."""
    count, d = points.shape
    # Rotate the axes: a mesh's nodes often share a coordinate, so no cut along it separates them.
    axes = np.linalg.qr(np.eye(d) + np.sin(np.arange(1.0, d * d + 1)).reshape(d, d) / 8)[0].T
    turned = points @ axes.T
    order = np.arange(count)
    directions, cuts = [np.empty((0, d))], [np.empty(0)]
    depth = count.bit_length() - 1
    for level in range(depth):
        bounds = np.arange(2 ** (level + 1) + 1) * count // 2 ** (level + 1)
        starts, middles = bounds[:-1:2], bounds[1::2]
        own = turned[order]
        longest = (np.maximum.reduceat(own, starts) - np.minimum.reduceat(own, starts)).argmax(1)
        branch = np.repeat(np.arange(len(starts)), np.diff(bounds[::2]))
        along = own[np.arange(count), longest[branch]]
        by_side = np.lexsort((along, branch))
        order, along = order[by_side], along[by_side]
        directions.append(axes[longest])
        cuts.append((along[middles - 1] + along[middles]) / 2)
    leaves = order[np.arange(2**depth) * count // 2**depth]
    return (
        np.concatenate(directions).astype(np.float32),
        np.concatenate(cuts).astype(np.float32),
        leaves.astype(np.int32),
    )


def _nearness(offsets: Float[HostOrDevice, "N S d"]) -> Float[HostOrDevice, "N S"]:
    """Inverse-square weights that fall to 0 at the median distance, and so vary continuously."""
    xp = namespace(offsets)
    squares = (offsets**2).sum(axis=2)
    # Slightly beyond the median, so that candidates that are all equally far still have weight.
    radius = 1.01 * xp.sort(squares, axis=1)[:, squares.shape[1] // 2, None] + 1e-18
    relative = squares / radius
    weights = xp.maximum(1 - relative, 0) ** 2 / (relative + TOUCHING**2)
    return weights / weights.sum(axis=1, keepdims=True)


def _planar(
    weights: Float[HostOrDevice, "N S"], offsets: Float[HostOrDevice, "N S d"]
) -> Float[HostOrDevice, "N S"]:
    """Weights that give the value at offset 0 of the weighted least-squares plane."""
    xp = namespace(offsets)
    mean = (weights[..., None] * offsets).sum(axis=1)
    centred = offsets - mean[:, None]
    variance = (weights * (centred**2).sum(axis=2)).sum(axis=1, keepdims=True)
    size = xp.sqrt(variance + 1e-18)
    mean, centred = mean / size, centred / size[..., None]

    # Conjugate gradients solve the d by d system in d steps, with no batched factorisation.
    slope = xp.zeros_like(mean)
    residual = direction = mean
    for _ in range(offsets.shape[2]):
        along = weights * (centred * direction[:, None]).sum(axis=2)
        image = (along[..., None] * centred).sum(axis=1) + RIDGE * direction
        square = (residual**2).sum(axis=1, keepdims=True)
        step = square / ((direction * image).sum(axis=1, keepdims=True) + 1e-15)
        slope = slope + step * direction
        residual = residual - step * image
        direction = (
            residual + (residual**2).sum(axis=1, keepdims=True) / (square + 1e-15) * direction
        )
    return weights * (1 - (centred * slope[:, None]).sum(axis=2))
