"""Detect points that are the cells of a tensor grid. It imports no JAX, so writers can use it."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.data.frame import cell_edges

# A few times the rounding error of a scaled coordinate in float32.
ROUNDING = 5e-7
# Files round their coordinates, so two that differ by less than this fraction of a cell are equal.
ALIGNED = 0.01
# Cells are numbered in int32.
MOST_KEYS = 2**31 - 1
# A masked grid has at least this fraction of its cells, and at most this fraction of them is
# isolated. This rules out a quadtree, whose coarse cells are isolated on the grid of its centres.
_LEAST_FILL = 0.05
_MOST_ISOLATED = 0.01
# A step this many times longer than a usual or adjacent step has skipped a cell.
_JUMP = 1.9


class Grid(NamedTuple):
    """The grid that N points lie on.

    Attributes:
        lines: For each axis, the lower edges, centres and upper edges of its cells, in order.
        indices: For each axis, the index of each point's cell.
        keys: The cells that exist, as sorted indices into the flattened grid; None if all do.
    """

    lines: tuple[Float[np.ndarray, "3 _"], ...]
    indices: tuple[Int[np.ndarray, " N"], ...]
    keys: Int[np.ndarray, " nodes"] | None

    def corners(self) -> tuple[Float[np.ndarray, "N d"], Float[np.ndarray, "N d"]]:
        """The lower and the upper corner of each point's cell."""
        cells = [line[::2, index] for line, index in zip(self.lines, self.indices, strict=True)]
        lower, upper = np.stack(cells, axis=-1)
        return lower, upper


def find_grid(points: Float[np.ndarray, "N d"]) -> Grid | None:
    """The tensor grid with the points as its centres, or None. It may be uneven or lack cells.

    >>> find_grid(np.array([[0.0, 0], [0, 1], [2, 0], [2, 1]])).lines[0].tolist()
    [[-1.0, 1.0], [0.0, 2.0], [1.0, 3.0]]
    """
    centres, indices = zip(*map(distinct, points.T), strict=True)
    shape = [len(line) for line in centres]
    crossings = math.prod(shape)
    # A few scattered points also lie on a small grid, but share no line of it.
    shares_lines = max(shape) == crossings or 2 * max(shape) <= len(points)
    if not shares_lines or crossings > min(len(points) / _LEAST_FILL, MOST_KEYS):
        return None
    exists = np.zeros(shape, bool)
    exists[indices] = True
    lines = tuple(map(_line, centres))
    if exists.all():
        return Grid(lines, indices, None)
    if not _is_mask(exists, centres):
        return None
    return Grid(lines, indices, np.flatnonzero(exists).astype(np.int32))


def distinct(
    column: Float[np.ndarray, " N"],
) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " N"]]:
    """The sorted distinct values of a column, up to rounding, and each entry's index in them."""
    # On a grid a small sample holds nearly every value, so the column need not be sorted.
    values = np.unique(column[np.random.default_rng(0).integers(len(column), size=2**12)])
    index = np.searchsorted(values, column)
    missed = values.take(index, mode="clip") != column
    if missed.any():
        values = np.union1d(values, column[missed])
        index = np.searchsorted(values, column)
    new = np.append(True, np.diff(values) > ROUNDING * np.ptp(values) / 2)
    return values[new], (np.cumsum(new, dtype=np.int32) - 1)[index]


def _line(centres: Float[np.ndarray, " n"]) -> Float[np.ndarray, "3 n"]:
    """Lower edges, centres and upper edges. Cells meet half-way, except across a hole."""
    edges = cell_edges(centres)
    lower, upper = edges[:-1].copy(), edges[1:].copy()
    steps = np.diff(centres)
    if len(steps):
        usual = np.median(steps)
        even = abs(steps - usual) < ALIGNED * usual
        between_even = np.append(True, even[:-1]) & np.append(even[1:], True)
        holes = np.flatnonzero((steps > _JUMP * usual) & between_even)
        upper[holes] = centres[holes] + usual / 2
        lower[holes + 1] = centres[holes + 1] - usual / 2
    return np.array([lower, centres, upper], centres.dtype)


def _is_mask(exists: Bool[np.ndarray, "..."], centres: tuple[np.ndarray, ...]) -> bool:
    """Whether the missing cells are land or gaps, and not a sign of another kind of mesh."""
    joined = np.zeros_like(exists)
    for axis, steps in enumerate(map(np.diff, centres)):
        slices, seen = np.moveaxis(exists, axis, 0), np.moveaxis(joined, axis, 0)
        pairs = slices[:-1] & slices[1:]
        seen[:-1] |= pairs
        seen[1:] |= pairs
        if len(steps) < 2 or np.median(steps) < (1 + ALIGNED) * steps.min():
            continue
        # A small refined region adds lines between the others, and few cells lie on them.
        across = tuple(range(1, exists.ndim))
        counts = slices.sum(axis=across)
        loose = 2 * pairs.sum(axis=across) < np.maximum(counts[:-1], counts[1:])
        longer = np.maximum(np.append(0, steps[:-1]), np.append(steps[1:], 0))
        if (loose & (longer > _JUMP * steps)).any():
            return False
    # Even a small grid may have a few isolated cells.
    return bool((exists & ~joined).sum() <= max(_MOST_ISOLATED * exists.sum(), 3))
