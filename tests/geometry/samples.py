"""Meshes that are hard to search, as points and the file's own cells."""

import numpy as np

from lrnr_jax.common.affine import Affine
from lrnr_jax.data.frame import Cells, Frame, grid_points
from lrnr_jax.geometry.meshing import CellUnion


def mesh_of(*frames):
    """The mesh of (points, volumes, layout) triples, and its map of the coordinates."""
    cells = CellUnion()
    for points, volumes, layout in frames * 2:
        cells.add(Frame(points, points, volumes), layout)
    points = np.concatenate([frame[0] for frame in frames])
    space = Affine.spanning("xyzw"[: points.shape[1]], points.min(axis=0), points.max(axis=0))
    return cells.mesh(space), space


def plain(points, cells=()):
    return mesh_of((points, np.ones(len(points)), cells))


def centres(n, d=2):
    return grid_points([np.arange(0.5, n) / n] * d)


def own(cells, on_cells):
    """The points and `Cells` of a file with values at the vertices, or on each simplex."""
    vertices, simplices = cells.vertices, cells.simplices
    if not on_cells:
        return vertices, Cells(vertices, simplices)
    middles = vertices[simplices].mean(axis=1)
    return middles, Cells(vertices, simplices, middles, np.arange(len(simplices)))


def ring(radii, count):
    """Triangles between circles. The last column of vertices repeats the first."""
    angles = 2 * np.pi * (np.arange(count + 1) % count) / count + 0.1
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return Cells.from_curvilinear(radii[:, None, None] * circle[None])


def boundary_layer():
    """Around a cylinder, with first cells 1,000 times longer than they are thick."""
    return ring(1 + np.append(0, np.cumsum(1e-4 * 1.35 ** np.arange(27))), 63)


def warped(n, d=2, seed=0):
    """The unit cube in irregular simplices."""
    x = grid_points([np.linspace(0, 1, n)] * d)
    shifts = np.random.default_rng(seed).uniform(-0.2, 0.2, x.shape) / n
    return Cells.from_curvilinear((x + shifts * ((x > 0) & (x < 1))).reshape((n,) * d + (d,)))


def quadtree(split, levels, n=8):
    """The unit square, halved wherever `split(centres, side)` says; each cell has own vertices."""
    steps = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
    middles, side, leaves = centres(n), 1 / n, []
    for level in range(levels):
        finer = split(middles, side) & (level < levels - 1)
        leaves.append(middles[~finer, None] + side * steps[None])
        side /= 2
        middles = (middles[finer, None] + side * steps[None]).reshape(-1, 2)
    corners = np.concatenate(leaves)
    polygons = np.arange(4 * len(corners)).reshape(-1, 4)
    return Cells.from_polygons(corners.reshape(-1, 2), polygons, corners.mean(axis=1))


def near_a_circle(x, side):
    return abs(np.hypot(*(x - 0.45).T) - 0.25) < side
