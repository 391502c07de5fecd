"""`Mesh.locate` in ONNX's operators. The modules of `network` say why each step is as it is."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.exporting.onnx_nodes import Tensor, wrapped
from lrnr_jax.geometry import cloud, lattice
from lrnr_jax.geometry.mesh import Mesh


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


class _Along(NamedTuple):
    """A `lattice.Place`, as (N, 1) tensors."""

    own: Tensor
    other: Tensor
    share: Tensor
    inside: Tensor
    centred: Tensor


def locate(mesh: Mesh, x: Tensor) -> Located:
    """The stencil of (N, d) scaled points."""
    # The mesh is held in float32, so a point must be rounded to meet its node.
    x = wrapped(x.astype(np.float32).astype(float), mesh.periods)
    if mesh.cloud:
        return _in_cloud(mesh.cloud, x)
    best, _, settled = _on_level(mesh.levels[0], x, mesh.periods)
    first_node = 0
    for coarser, level in itertools.pairwise(mesh.levels):
        first_node += len(coarser)
        finer, covered, centred = _on_level(level, x, mesh.periods)
        better = centred | (covered & ~settled)
        settled = settled | centred
        nodes = better.where(finer.nodes + first_node, best.nodes)
        best = Located(nodes, better.where(finer.weights, best.weights))
    return best


def _on_level(level: lattice.Lattice, x: Tensor, periods: tuple[float, ...]) -> _OnLevel:
    # Each point has a column for each corner of its stencil; the first is its own cell.
    corners = np.array(list(itertools.product((0, 1), repeat=len(periods))))
    keys = x.graph.constant(0, np.int64)
    weights = x.like(1)
    inside = centred = x.graph.constant(True, bool)
    for axis, (line, across) in enumerate(zip(level.lines, corners.T, strict=True)):
        place = _along(line, x.take([axis], 1), periods[axis])
        keys = keys * line.shape[1] + place.own + (place.other - place.own) * across
        weights = weights * (place.share * (2 * across - 1) + (1 - across))
        inside = inside & place.inside
        centred = centred & place.centred
    nodes = keys
    if level.keys is not None:
        nodes = keys.count_passed(level.keys, inclusive=False).apply("Min", len(level) - 1)
        exists = abs(keys.like(level.keys).take(nodes) - keys) < 1
        weights = exists.where(weights, 0)
        total = weights.sum(1, keep=True)
        weights = weights / (total > 0).where(total, 1)
        inside = inside & exists.take([0], 1)
    return _OnLevel(Located(nodes, weights), inside, inside & centred)


def _along(line: Float[np.ndarray, "3 n"], x: Tensor, period: float) -> _Along:
    count = line.shape[1]
    lower, centres, upper = map(x.like, line)
    own = x.count_passed((line[2, :-1] + line[0, 1:]) / 2, inclusive=False)
    offset = x - centres.take(own)
    ahead = (offset > 0) | ((offset >= 0) & (own < count - 1))
    unwrapped = ahead.where(own + 1, own - 1)
    turns = (unwrapped >= count).astype(np.int64) - (unwrapped < 0).astype(np.int64)
    other = unwrapped - turns * count
    shift = turns.astype(float) * period
    slack = (upper.take(own) - lower.take(own)) * lattice.SNAP + lattice.ROUNDING

    gap = ahead.where(lower.take(other) - upper.take(own), upper.take(other) - lower.take(own))
    touching = abs(gap + shift) <= slack
    if not period:
        touching = touching & (abs(turns) < 1)
    distance = touching.where(centres.take(other) + shift - centres.take(own), 1)
    margin = (slack / abs(distance)).apply("Min", 0.25)
    share = ((touching.where(offset / distance, 0) - margin) / (1 - margin * 2)).clip(0, 1)
    inside = (lower.take(own) - slack <= x) & (x <= upper.take(own) + slack)
    return _Along(own, other, share, inside, abs(offset) <= slack)


def _in_cloud(nodes: cloud.Cloud, x: Tensor) -> Located:
    graph, search = x.graph, nodes.search
    stretch = nodes.stretch.astype(np.float32)
    points = x.like(nodes.points * stretch)
    x = (x * stretch).astype(np.float32).astype(float)
    neighbours = graph.constant(search.neighbours, np.int64)

    branch = (x.sum(1) > x.sum(1)).astype(np.int64)
    if len(search.cuts):
        directions, cuts = x.like(search.directions), x.like(search.cuts)
        for _ in range(len(search.leaves).bit_length() - 1):
            beyond = (directions.take(branch) * x).sum(1) > cuts.take(branch)
            branch = branch * 2 + 1 + beyond.astype(np.int64)
    nearest = branch.like(search.leaves).take(branch - len(search.cuts))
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
