"""Frames from rows of time, coordinates and values."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Frame, Patch
from lrnr_jax.formats.arrays.grid import grid_volumes, real_coordinate
from lrnr_jax.formats.roles import Reading, undecided
from lrnr_jax.formats.source import MAX_FRAMES, DataError, Source

# Between elements a field typically jumps by a small share of its range. Along an axis that was
# missed, that axis at least runs through most of its own.
_TYPICAL_JUMP = 0.25


class _Rows(NamedTuple):
    """Sorted by time and then by place, which together are the `keys`."""

    keys: Float[np.ndarray, "rows keys"]
    values: Float[np.ndarray, "rows C"]
    volumes: Float[np.ndarray, " rows"] | None


def rows_source(
    kind: str,
    where: object,
    rows: Float[np.ndarray, "rows columns"],
    axes: Sequence[str],
    fields: Sequence[str],
    volumes: Float[np.ndarray, " rows"] | None = None,
    *,
    stored: Sequence[str] | None = None,
) -> Source:
    """Group rows of time, coordinates and values into frames, whatever their order.

    `stored` are the file's own names for the `axes`, for advice.
    """
    count = 1 + len(axes)
    real_coordinate(rows[:, :count], f"{where}: a time or coordinate")
    order = np.lexsort(rows[:, :count].T[::-1])
    ordered = _Rows(
        rows[order, :count], rows[order, count:], None if volumes is None else volumes[order]
    )
    keys, values, volumes = _one_row_a_place(ordered, where, stored or axes, fields)
    times, starts = np.unique(keys[:, 0], return_index=True)
    if len(times) > MAX_FRAMES:
        raise DataError(f"{where} has {len(times):,} times, over the limit of {MAX_FRAMES:,}")
    stops = [*starts[1:], len(keys)]
    last: Frame | None = None

    def load(i: int) -> tuple[Frame, tuple[Patch, ...]]:
        nonlocal last
        span = slice(starts[i], stops[i])
        points = keys[span, 1:]
        # Consecutive frames on the same points share them, and their volumes.
        if last is None or not np.array_equal(last.points, points):
            last = Frame(points.copy(), values[span], _volumes(points))
        own_volumes = last.volumes if volumes is None else volumes[span].copy()
        return Frame(last.points, values[span].copy(), own_volumes), ()

    return Source(kind, times, load, lambda i: f"{where}, t = {times[i]:.12g}", fields, axes)


def _one_row_a_place(
    rows: _Rows, where: object, axes: Sequence[str], fields: Sequence[str]
) -> _Rows:
    """Drop rows that repeat another, and average the values that elements give a shared node."""
    keys, values, volumes = rows
    starts = np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)])
    if len(starts) == len(keys):
        return rows
    sizes = np.diff(starts, append=len(keys))
    first = np.repeat(values[starts], sizes, axis=0)
    unlike_first = (values != first) & ~(np.isnan(values) & np.isnan(first))
    differ = np.logical_or.reduceat(unlike_first.any(axis=1), starts)
    if differ.any() and not _are_shared_nodes(values, starts, sizes, differ):
        raise _clash(rows, starts[differ][0], where, axes, fields)

    if repeats := int((sizes[~differ] - 1).sum()):
        notice(f"{where}: dropped {repeats:,} rows that repeat another")
    if differ.any():
        time, *place = keys[starts[differ][0]].tolist()
        notice(
            f"{where}: averaged the rows that give one time and place different values, as "
            f"elements do at a shared node: {differ.sum():,} times, first for t = {time:.12g} at "
            f"{listing(axes)} = {place}"
        )
    means = np.add.reduceat(values, starts) / sizes[:, None]
    if volumes is not None:
        volumes = np.where(differ, np.add.reduceat(volumes, starts), volumes[starts])
    return _Rows(keys[starts], np.where(differ[:, None], means, values[starts]), volumes)


def _are_shared_nodes(
    values: Float[np.ndarray, "rows C"],
    starts: Int[np.ndarray, " places"],
    sizes: Int[np.ndarray, " places"],
    differ: Bool[np.ndarray, " places"],
) -> bool:
    """Whether clashing rows come from neighbouring elements, and not from a missed axis or run."""
    # A mesh has nodes on its boundary that fewer elements share. Two runs repeat every place.
    if sizes.min() == sizes.max():
        return False
    if differ.mean() < 0.5:
        return True
    highest = np.fmax.reduceat(values, starts)
    lowest = np.fmin.reduceat(values, starts)
    ranges = np.fmax.reduce(highest) - np.fmin.reduce(lowest)
    jumps = np.median(np.nan_to_num(highest - lowest)[differ], axis=0)
    return not (jumps > _TYPICAL_JUMP * ranges).any()


def _clash(
    rows: _Rows, row: int, where: object, axes: Sequence[str], fields: Sequence[str]
) -> DataError:
    """The refusal, which offers each column that would tell the rows apart as another axis."""
    time, *place = rows.keys[row].tolist()
    problem = f"{where} has different values for t = {time:.12g} at {listing(axes)} = {place}"
    readings = []
    for name, column in zip(fields, rows.values.T, strict=True):
        recurs = np.isfinite(column).all() and 2 * len(np.unique(column)) <= len(column)
        if len(fields) > 1 and recurs:
            distinct = np.unique(np.column_stack([rows.keys, column]), axis=0)
            if len(distinct) == len(column):
                more = ",".join([*axes, name])
                readings.append(Reading(f"{name} as a coordinate too", {"axes": more}))
    if readings:
        return undecided(problem, readings)
    return DataError(f"{problem}; keep one row, or name all the coordinates with `axes`")


def _volumes(points: Float[np.ndarray, "N d"]) -> Float[np.ndarray, " N"]:
    """Cell volumes if the points fill most of a tensor grid, and otherwise equal shares of 1."""
    centres, indices = zip(*(np.unique(c, return_inverse=True) for c in points.T), strict=True)
    shape = tuple(map(len, centres))
    if math.prod(shape) < 2 * len(points):
        volumes = grid_volumes(centres).reshape(shape)[indices]
        if (volumes > 0).all():
            return volumes
    return np.full(len(points), 1 / len(points))
