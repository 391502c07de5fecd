"""Gathering the cells of many frames into one `Mesh`."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.affine import Affine
from lrnr_jax.data.frame import CellKeys, Frame, Patch, cell_edges
from lrnr_jax.geometry.cloud import Cloud, evenest_stretch
from lrnr_jax.geometry.lattice import Lattice
from lrnr_jax.geometry.mesh import Mesh

# Points move if the mean one is in fewer frames than this. Once the frames have had this many
# times the largest one's points, that is taken as settled, which bounds the memory.
_LEAST_SIGHTINGS = 1.5
_MOST_GROWTH = 8
# Points that fill at least this share of the grid through them are that grid, with a mask.
_LEAST_FILL = 0.05
# A lattice numbers its cells in int32.
_MOST_KEYS = 2**31 - 1
# Files round coordinates. Within this share of a cell, two count as the same.
_ALIGNED = 0.01
# In an otherwise even line of cells, a step of this many cells or more has passed over some.
_HOLE = 1.9


class CellUnion:
    """The distinct cells of the frames added so far."""

    def __init__(self) -> None:
        # A row is a cell's centre and then its sides, which are 0 without AMR patches.
        self._rows: list[Float[np.ndarray, "_ 2d"]] = []
        self._keys = np.empty(0, np.uint64)
        self._key_of: CellKeys | None = None
        self._last = np.empty(0)
        self._largest = np.empty(0)
        self._sightings = 0
        self._frames = 0
        self._overgrown = False
        self._fullest_volume = 0.0

    def add(self, frame: Frame, patches: tuple[Patch, ...]) -> None:
        """Include a frame's cells."""
        points = frame.points
        self._sightings += len(points)
        self._frames += 1
        if points is self._last or np.array_equal(points, self._last):
            return
        self._last = points
        self._largest = max(self._largest, points, key=len)
        self._fullest_volume = max(self._fullest_volume, frame.volumes.sum())
        if self._overgrown:
            return
        self._key_of = self._key_of or CellKeys(points)
        rows = np.hstack([points, _sides(frame, patches)])
        keys, first = np.unique(self._key_of(points, frame.volumes if patches else None), True)
        new = ~np.isin(keys, self._keys, assume_unique=True)
        self._rows.append(rows[first[new]])
        self._keys = np.concatenate([self._keys, keys[new]])
        self._overgrown = not patches and len(self._keys) > _MOST_GROWTH * len(self._largest)

    def mesh(
        self, space: Affine, gather: Callable[[np.ndarray], np.ndarray] = lambda rows: rows
    ) -> Mesh:
        """The mesh in the coordinates that `space` scales to.

        Args:
            space: The model's map of the coordinates.
            gather: In a cluster, it joins the rows that each host gives it.
        """
        d = len(space.names)
        rows = gather(np.concatenate(self._rows))
        centres, sides = rows[:, :d], rows[:, d:]
        aperiodic = (0.0,) * d
        if sides.all() and (levels := _levels(centres, sides, space)):
            return Mesh(levels, None, aperiodic)
        fleeting = self._frames > 1 and self._sightings < _LEAST_SIGHTINGS * len(self._keys)
        moving = bool(gather(np.array([[float(self._overgrown or fleeting)]])).any())
        x = space.to_scaled(gather(self._largest) if moving else centres)
        if lattice := _grid(x):
            return Mesh((lattice,), None, aperiodic, moving)
        x = np.unique(x, axis=0)
        return Mesh((), Cloud(x, evenest_stretch(x, np.array(space.scale))), aperiodic, moving)

    def outline(self, mesh: Mesh, space: Affine) -> Mesh:
        """A mesh with the same domain as `mesh`: one cell, if some frame filled its whole box."""
        if len(mesh.levels) < 2:
            return mesh
        lower, upper = mesh.box()
        volume = np.prod((upper - lower) * space.unit)
        if self._fullest_volume < (1 - 1e-5) * volume:
            return mesh
        lines = np.array([lower, (lower + upper) / 2, upper], np.float32).T[..., None]
        return Mesh((Lattice(tuple(lines)),), None, mesh.periods)


def _sides(frame: Frame, patches: tuple[Patch, ...]) -> Float[np.ndarray, "N d"]:
    """The sides of each cell, from the patches whose cells have its volume."""
    if not patches:
        return np.zeros_like(frame.points)
    spacings = np.array(list({patch.level: patch.spacing for patch in patches}.values()))
    mismatch = abs(np.log(frame.volumes[:, None] / spacings.prod(axis=1)))
    return spacings[mismatch.argmin(axis=1)]


def _levels(
    centres: Float[np.ndarray, "N d"], sides: Float[np.ndarray, "N d"], space: Affine
) -> tuple[Lattice, ...]:
    """A lattice for each size of cell, the largest first; none if cells of a size do not align."""
    sizes = np.rint(-np.log(sides.prod(axis=1) / sides[0].prod()) / _ALIGNED)
    x = space.to_scaled(centres)
    levels = []
    for size in np.unique(sizes):
        own = np.flatnonzero(sizes == size)
        spacing = sides[own[0]]
        steps = (centres[own] - centres[own].min(axis=0)) / spacing
        if abs(steps - np.rint(steps)).max() > _ALIGNED:
            return ()
        lines, indices = [], []
        for axis, half in enumerate(spacing / space.unit / 2):
            _, first, index = np.unique(np.rint(steps[:, axis]), True, True)
            middle = x[own[first], axis]
            lines.append(np.array([middle - half, middle, middle + half], np.float32))
            indices.append(index)
        if math.prod(line.shape[1] for line in lines) > _MOST_KEYS:
            return ()
        levels.append(_lattice(lines, indices))
    return tuple(levels)


def _grid(x: Float[np.ndarray, "N d"]) -> Lattice | None:
    """The tensor grid that the points lie on, if they do."""
    centres, indices = zip(*(np.unique(column, return_inverse=True) for column in x.T), strict=True)
    counts = [len(line) for line in centres]
    crossings = math.prod(counts)
    # A few scattered points also lie on a small grid, but share no line of it.
    shares_lines = max(counts) == crossings or 2 * max(counts) <= len(x)
    if not shares_lines or crossings > min(len(x) / _LEAST_FILL, _MOST_KEYS):
        return None
    return _lattice([_line(line) for line in centres], list(indices))


def _line(centres: Float[np.ndarray, " n"]) -> Float[np.ndarray, "3 n"]:
    """Lower edges, centres and upper edges. Cells meet half-way, except across a hole."""
    edges = cell_edges(centres)
    lower, upper = edges[:-1].copy(), edges[1:].copy()
    steps = np.diff(centres)
    if len(steps):
        usual = np.median(steps)
        even = abs(steps - usual) < _ALIGNED * usual
        between_even = np.append(True, even[:-1]) & np.append(even[1:], True)
        holes = np.flatnonzero((steps > _HOLE * usual) & between_even)
        upper[holes] = centres[holes] + usual / 2
        lower[holes + 1] = centres[holes + 1] - usual / 2
    return np.array([lower, centres, upper], np.float32)


def _lattice(lines: list[np.ndarray], indices: list[np.ndarray]) -> Lattice:
    shape = [line.shape[1] for line in lines]
    keys = np.unique(np.ravel_multi_index(tuple(indices), shape)).astype(np.int32)
    return Lattice(tuple(lines), None if len(keys) == math.prod(shape) else keys)
