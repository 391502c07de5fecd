"""Which cell of a frame each pixel shows."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from lrnr_jax.data.frame import Frame, Patch
from lrnr_jax.data.snapshots import Snapshots

# Cells count as a masked tensor grid if they fill at least this share of one.
_LEAST_FILL = 0.1
# Axes whose extents differ by more than this are taken to have different units.
_SAME_UNITS = 50
# Half a cell, with room for rounding.
_HALF_CELL = 0.501
# A cell of an unstructured mesh reaches this share of the way to its outermost neighbour.
_REACH = 0.9

Lookup = tuple[Int[np.ndarray, " P"], Bool[np.ndarray, " P"]]


def nearest_cells(data: Snapshots, index: int, pixels: Float[np.ndarray, "P d"]) -> Lookup:
    """A cell of the frame for each pixel, and whether it covers the pixel or is merely nearest."""
    frame = data.frame(index)
    if patches := data.patches(index):
        return _in_patches(frame, patches, pixels)
    lines = [np.unique(axis) for axis in frame.points.T]
    if _LEAST_FILL * math.prod(map(len, lines)) <= len(frame.points):
        return _on_grid(frame.points, lines, pixels)
    return _among_points(frame.points, pixels)


def _in_patches(
    frame: Frame, patches: tuple[Patch, ...], pixels: Float[np.ndarray, "P d"]
) -> Lookup:
    cells = np.zeros(len(pixels), int)
    covered = np.zeros(len(pixels), bool)
    for spacing in {patch.level: patch.spacing for patch in patches}.values():
        level = np.flatnonzero(np.isclose(frame.volumes, np.prod(spacing), rtol=1e-3, atol=0))
        bare = np.flatnonzero(~covered)
        tree = KDTree(frame.points[level] / spacing)
        _, found = tree.query(pixels[bare] / spacing, p=np.inf, distance_upper_bound=_HALF_CELL)
        hit = found < len(level)
        cells[bare[hit]] = level[found[hit]]
        covered[bare[hit]] = True
    return cells, covered


def _on_grid(
    points: Float[np.ndarray, "N d"], lines: list[np.ndarray], pixels: Float[np.ndarray, "P d"]
) -> Lookup:
    """For a tensor grid, which may be stretched and lack some of its cells."""
    table = np.full([len(line) for line in lines], -1)
    table[tuple(map(np.searchsorted, lines, points.T))] = np.arange(len(points))
    covered = np.ones(len(pixels), bool)
    index = []
    for line, x in zip(lines, pixels.T, strict=True):
        nearest = np.searchsorted((line[1:] + line[:-1]) / 2, x)
        # The smaller of a line's two gaps, since the larger may be where whole lines are missing.
        gaps = np.diff(line, prepend=-np.inf, append=np.inf)
        covered &= abs(x - line[nearest]) <= np.minimum(gaps[1:], gaps[:-1])[nearest]
        index.append(nearest)
    cells = table[tuple(index)]
    return cells.clip(0), covered & (cells >= 0)


def _among_points(points: Float[np.ndarray, "N d"], pixels: Float[np.ndarray, "P d"]) -> Lookup:
    """For scattered points and unstructured meshes, which may be graded and have holes."""
    extent = np.ptp(points, axis=0)
    extent = np.where(extent > 0, extent, extent.max())
    unit = extent if extent.max() > _SAME_UNITS * extent.min() else extent.max()
    tree = KDTree(points / unit)
    scaled = pixels / unit
    distance, cells = tree.query(scaled)
    # A pixel is inside the mesh if it is near a point for that point's own spacing...
    d = points.shape[1]
    ring = min(2**d + 2 * d, len(points))
    spacing = tree.query(tree.data[cells], k=[ring])[0][:, 0]
    covered = distance <= _REACH * spacing / 2
    # ...or, as among long thin cells, has points on all sides that are not much further off.
    doubtful = np.flatnonzero(~covered & (distance <= 4 * spacing))
    _, around = tree.query(scaled[doubtful], k=list(range(1, min(4 * ring, len(points)) + 1)))
    offsets = tree.data[around] - scaled[doubtful, None]
    outward = scaled[doubtful] - tree.data[cells[doubtful]]
    beyond = np.einsum("pkd,pd->pk", offsets, outward) > 0
    covered[doubtful] = beyond.any(axis=1)
    return cells, covered
