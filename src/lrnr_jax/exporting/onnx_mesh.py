"""`Mesh.locate` in ONNX's operators. The modules of `geometry` explain each step."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arrays import HostOrDevice
from lrnr_jax.exporting.onnx_nodes import Tensor, joined, wrapped
from lrnr_jax.geometry import cloud
from lrnr_jax.geometry.grids import ROUNDING
from lrnr_jax.geometry.lattice import SNAP, Lattice
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.geometry.simplices import REACH, Triangulation

# The number of a leaf's simplices that are tested together.
_AT_ONCE = 16


class Located(NamedTuple):
    """For each of N points, S nodes and their weights, as (N, S) tensors."""

    nodes: Tensor
    weights: Tensor

    def interpolate(self, table: Float[np.ndarray, "nodes columns"]) -> Tensor:
        """The (N, columns) values of a table, which are 0 where no node is near."""
        rows = self.weights.graph.constant(table, table.dtype).take(self.nodes).astype(float)
        return (rows * self.weights.unsqueeze(2)).sum(1)


class _OnLevel(NamedTuple):
    """A stencil on one lattice, and (N, 1) flags."""

    located: Located
    covered: Tensor
    centred: Tensor


def locate(mesh: Mesh, x: Tensor) -> Located:
    """The stencil of (N, d) scaled points."""
    # The mesh is stored in float32, so a point must be rounded to coincide with its node.
    x = wrapped(x.astype(np.float32).astype(float), mesh.periods)
    if isinstance(mesh.cloud, Triangulation):
        return _in_simplices(mesh.cloud, x)
    if mesh.cloud:
        return _in_cloud(mesh.cloud, x)
    (best, _, settled), *others = (
        _on_level(level, x, first, extra if mesh.cubic else None)
        for level, first, extra in zip(
            mesh.levels, mesh.first_nodes, mesh.first_extras, strict=True
        )
    )
    for finer, covered, centred in others:
        better = centred | (covered & ~settled)
        settled = settled | centred
        best = Located(*map(better.where, finer, best))
    return best


def _on_level(level: Lattice, x: Tensor, first: int, extra: int | None) -> _OnLevel:
    """The spline stencil, whose extra rows begin at `extra`; if that is None, the multilinear."""
    # Each point has a column for each corner of its stencil; the first is its own cell.
    d = len(level.shape)
    sides = np.array(list(itertools.product((0, 1), repeat=d))).T
    keys, linear = x.graph.constant(0, np.int64), x.like(1)
    inside = centred = x.graph.constant(True, bool)
    places = []
    for i, (axis, across) in enumerate(zip(level.axes, sides, strict=True)):
        along = x.take([i], 1)
        index = along.count_passed(np.asarray(axis.ends), inclusive=False)
        own, other, centre, least, most, slack, distance, *widths = (
            x.like(row).take(index) for row in axis.halves
        )
        offset = along - centre
        inside = inside & (least <= offset) & (offset <= most)
        centred = centred & (abs(offset) <= slack)
        touching = abs(distance) > 0
        inverse = touching.where(x.like(1) / touching.where(distance, 1), 0)
        if extra is None:
            margin = abs(slack * inverse).apply("Min", 0.25)
            fraction = ((offset * inverse - margin) / (1 - margin * 2)).clip(0, 1)
        else:
            offset = offset.clip(least, most)
            offset = offset.apply("Sign") * ((abs(offset) - slack) * 2).clip(0, abs(offset))
            fraction = offset * inverse
        keys = keys * level.shape[i] + (own + (other - own) * across).astype(np.int64)
        linear = linear * (fraction * (2 * across - 1) + (1 - across))
        places.append((offset, distance, touching, widths[0] + (widths[1] - widths[0]) * across))
    nodes, exists = keys, keys >= 0
    if level.keys is not None:
        nodes = keys.count_passed(level.keys, inclusive=False).apply("Min", len(level) - 1)
        exists = abs(keys.like(level.keys).take(nodes) - keys) < 1
        linear = exists.where(linear, 0)
        total = linear.sum(1, keep=True)
        linear = linear / (total > 0).where(total, 1)
        inside = inside & exists.take([0], 1)
    rows, weights = [nodes + first], [linear]
    if extra is not None:
        edges = nodes.like(level.edge_numbers).take(nodes)
        for i, ((offset, distance, touching, width), across) in enumerate(
            zip(places, sides, strict=True)
        ):
            partner = np.arange(2**d) ^ (2**d >> i + 1)
            to_point = (offset - distance * across) / width
            to_partner = distance * (1 - 2 * across) / width
            usable = exists & (touching | (across == 0))
            paired = usable & usable.take(partner, 1)
            bend = linear * to_point * paired.where((to_point - to_partner * 2) / 6, to_point / 2)
            step = (~paired).where(linear * to_point, 0)
            slope_rows = edges.take(partner, 1) + (d * len(level) + i * level.edge_count)
            rows.append(usable.where(nodes + i * len(level), slope_rows) + extra)
            weights.append(bend + step.take(partner, 1))
            weights[0] = weights[0] - bend - step
    return _OnLevel(Located(joined(rows, 1), joined(weights, 1)), inside, inside & centred)


def _in_simplices(mesh: Triangulation, x: Tensor) -> Located:
    tree, d = mesh.tree, mesh.points.shape[1]
    charts = x.like(tree.charts)

    def barycentric(simplices: Tensor) -> Tensor:
        """(N, K, d + 1) for (N, K) simplices."""
        own = charts.take(simplices)
        offsets = x.unsqueeze(1, 2) - own.take([0], 2)
        others = (own.take(np.arange(1, d + 1), 2) * offsets).sum(3)
        return joined([1 - others.sum(2, keep=True), others], 2)

    leaf = _leaf(tree.directions, tree.cuts, x).unsqueeze(1)
    starts, members = leaf.like(tree.starts), leaf.like(tree.members)
    entry, last = starts.take(leaf), starts.take(leaf + 1) - 1
    best, score = members.take(entry), entry.astype(float) - np.inf
    for start in range(0, np.diff(tree.starts).max(), _AT_ONCE):
        tried = members.take((entry + np.arange(start, start + _AT_ONCE)).apply("Min", last))
        within = barycentric(tried)
        least, most = (_extreme(within, 2, name).take(0, 2) for name in ("ArgMin", "ArgMax"))
        scores = least + ((least > -SNAP) & (most > 1 - SNAP)).astype(float)
        scores, tried = joined([score, scores], 1), joined([best, tried], 1)
        best, score = (_extreme(scores, 1, "ArgMax", values) for values in (tried, scores))

    exact = barycentric(best).take(0, 1)
    simplex = best.take(0, 1)
    rows = leaf.like(mesh.stencils).take(simplex)
    steepest = abs(charts.take(simplex).take(np.arange(1, d + 1), 1)).sum(2).sum(1, keep=True)
    allowed = (steepest * ROUNDING).apply("Min", REACH) + mesh.margin
    covered = _extreme(exact, 1, "ArgMin") + allowed >= 0
    corners = x.like(mesh.positions).take(rows.take(np.arange(d + 1), 1))
    apart = _extreme(abs(corners - x.unsqueeze(1)), 2, "ArgMax").take(0, 2)
    nearest = x.graph.node("ArgMin", [apart], np.int64, axis=1, keepdims=0)
    centred = _extreme(apart, 1, "ArgMin") <= ROUNDING
    snapped = centred.where(x.like(np.eye(d + 1)).take(nearest), exact)
    clipped = exact.apply("Max", 0)
    within = covered.where(snapped, clipped / clipped.sum(1, keep=True))
    one, other = (within.take(ends, 1) for ends in np.triu_indices(d + 1, 1))
    return Located(rows, joined([within * (within * 2 - 1), one * other * 4], 1))


def _extreme(keys: Tensor, axis: int, operator: str, values: Tensor | None = None) -> Tensor:
    """The entry of `values` (default `keys`) that "ArgMin" or "ArgMax" picks, keeping the axis."""
    index = keys.graph.node(operator, [keys], np.int64, axis=axis, keepdims=1)
    return (values or keys).apply("GatherElements", index, axis=axis)


def _leaf(directions: HostOrDevice, cuts: HostOrDevice, x: Tensor) -> Tensor:
    """The (N,) index of the leaf of a balanced tree that holds each point."""
    branch = (x.sum(1) > x.sum(1)).astype(np.int64)
    if len(cuts):
        normals, positions = x.like(directions), x.like(cuts)
        for _ in range(len(cuts).bit_length()):
            beyond = (normals.take(branch) * x).sum(1) > positions.take(branch)
            branch = branch * 2 + 1 + beyond.astype(np.int64)
    return branch - len(cuts)


def _in_cloud(nodes: cloud.Cloud, x: Tensor) -> Located:
    graph, search = x.graph, nodes.search
    stretch = nodes.stretch.astype(np.float32)
    points = x.like(nodes.points * stretch)
    x = (x * stretch).astype(np.float32).astype(float)
    neighbours = graph.constant(search.neighbours, np.int64)

    nearest = neighbours.like(search.leaves).take(_leaf(search.directions, search.cuts, x))
    for _ in range(cloud.STEPS):
        near = neighbours.take(nearest)
        offsets = points.take(near) - x.unsqueeze(1)
        best = graph.node("ArgMin", [_dot(offsets, offsets)], np.int64, axis=1, keepdims=0)
        nearest = near.apply("GatherElements", best, axis=1).reshape(-1)

    near = neighbours.take(nearest)
    offsets = points.take(near) - x.unsqueeze(1)
    squares = _dot(offsets, offsets)
    size = search.neighbours.shape[1]
    weights = _nearness(squares, size)
    closest = squares.take([0], 1)
    reached = squares <= x.like(search.reach**2).take(near).unsqueeze(2)
    covered = reached.astype(float).sum(1, keep=True) > 0
    weights = covered.where(_planar(weights, offsets, len(stretch)), weights)
    weights = (closest > 0).where(weights, np.eye(size, 1))
    return Located(near, weights.take(0, 2))


def _nearness(squares: Tensor, size: int) -> Tensor:
    """(N, S, 1) weights, for the squares of the neighbours' distances."""
    count = squares.graph.constant([size // 2 + 1], np.int64)
    median = squares.apply("TopK", count, axis=1, largest=0).take([size // 2], 1)
    relative = squares / (median * 1.01 + 1e-18)
    left = (1 - relative).apply("Max", 0)
    weights = left * left / (relative + cloud.TOUCHING**2)
    return weights / weights.sum(1, keep=True)


def _planar(weights: Tensor, offsets: Tensor, dimension: int) -> Tensor:
    mean = (weights * offsets).sum(1, keep=True)
    centred = offsets - mean
    size = ((weights * _dot(centred, centred)).sum(1, keep=True) + 1e-18).apply("Sqrt")
    centred = centred / size
    residual = direction = mean / size
    slope = mean * 0
    for _ in range(dimension):
        along = weights * _dot(centred, direction)
        image = (along * centred).sum(1, keep=True) + direction * cloud.RIDGE
        square = _dot(residual, residual)
        step = square / (_dot(direction, image) + 1e-15)
        slope = slope + step * direction
        residual = residual - step * image
        direction = residual + _dot(residual, residual) / (square + 1e-15) * direction
    return weights * (1 - _dot(centred, slope))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(2, keep=True)
