"""Frames from a table, which has a row for each time and point."""

import math
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Frame, Loaded
from lrnr_jax.formats.dataset import ROW, Contents, Variable, names_of
from lrnr_jax.formats.resolver.cells import (
    Axis,
    against_spare_axis,
    cell_widths,
    distinct_rows,
    make_axis,
    recurs,
)
from lrnr_jax.formats.resolver.conventions import describing, find_masks
from lrnr_jax.formats.resolver.frames import described
from lrnr_jax.formats.roles import is_counter, is_doubtful, offer, undecided
from lrnr_jax.formats.source import DataError, Source, check_frames

# Between elements, a field jumps by less than this fraction of its range. If rows repeat a place
# because an axis was taken for a field, that column jumps by most of its range.
_TYPICAL_JUMP = 0.25
# A slice's points are float32, so they stray from its plane by this fraction of its size.
_FLAT = 1e-6
# Solvers with elements store a few places twice. A column adds places only beyond this factor.
_MORE_PLACES = 1.5


class _Rows(NamedTuple):
    """Sorted by time and then by place, which together are the `keys`."""

    keys: Float[np.ndarray, "rows keys"]
    values: Float[np.ndarray, "rows C"]
    volumes: Float[np.ndarray, " rows"] | None

    def at(self, index: np.ndarray) -> "_Rows":
        volumes = None if self.volumes is None else self.volumes[index]
        return _Rows(self.keys.take(index, axis=0), self.values.take(index, axis=0), volumes)


def rows_source(file: Contents) -> Source:
    """Find the axes and the fields among the columns, and group the rows into frames."""
    clock = file.clock
    columns = [v for v in file if v.dims == (clock.dim,) and v.is_real and v.name != clock.name]
    found = file.axes_among(columns, _against_axis)
    if not found:
        raise _no_axis(file, columns)
    axes = [make_axis(file, v, file.coordinate(v)) for v in found]
    masks = [mask for mask in find_masks(file) if mask.name in names_of(columns)]
    others = {*names_of(found + masks), *describing(file) - file.options.named}
    fields, volumes = _fields(file, [v for v in columns if v.name not in others])

    values = np.column_stack(list(map(file.values, fields))).astype(float, copy=False)
    for mask in masks:
        values[~file.values(mask)] = np.nan
    file.accept(fields, masks)
    if file.data.padded and file.options.axes is None:
        axes = _without_flat(file, axes, [_row_times(file), *values.T])
    keys = [_row_times(file), *(axis.values for axis in axes)]
    rows = _Rows(np.column_stack(keys), values, volumes).at(np.lexsort(keys[::-1]))
    rows = _one_row_per_place(rows, file.where, [axis.name for axis in axes], names_of(fields))
    return described(file, _grouped(file, rows), axes, [(v.title, v) for v in fields])


def _row_times(file: Contents) -> Float[np.ndarray, " rows"]:
    return file.clock.times if file.clock.name else np.zeros(file.sizes[ROW])


def _against_axis(file: Contents, variable: Variable, earlier: list[Variable]) -> str | None:
    """Why a column is no axis, or None if it may be."""
    timeless = file.clock.name is None
    if not earlier or (timeless and len(earlier) == 1 and not is_doubtful(variable.name)):
        return None
    times = _row_times(file)
    *places, column = map(file.values, (*earlier, variable))
    cells = distinct_rows(times, *places)
    if distinct_rows(times, *places, column) >= _MORE_PLACES * cells:
        return None
    if min(cells, distinct_rows(*places, column)) >= _MORE_PLACES * distinct_rows(*places):
        return f"it changes with time at a fixed {listing(names_of(earlier))}, and an axis does not"
    first = times == times[0]
    return against_spare_axis(file, variable, earlier, (c[first] for c in (*places, column)))


def _no_axis(file: Contents, columns: list[Variable]) -> DataError:
    problem = f"{file.where} has {file.summary()}, and none is named like x"
    if len(columns) < 2:
        return DataError(f"{problem}; add one")
    # An axis is the same at every time, so its values recur.
    fixed = [v.name for v in columns if file.clock.name and recurs(file.values(v))]
    if 1 < len(fixed) < len(columns):
        return undecided(problem, [offer("those coordinates", axes=",".join(fixed))])
    names = fixed or names_of(columns)
    return undecided(problem, [offer(f"cells along {name}", axes=name) for name in names])


def _fields(
    file: Contents, columns: list[Variable]
) -> tuple[list[Variable], Float[np.ndarray, " rows"] | None]:
    """The wanted columns that hold fields, and the volumes if a column gives them."""
    options, times = file.options, _row_times(file)
    unnamed = [v for v in columns if v.name not in options.named]
    counters = [v for v in unnamed if is_counter(v.name)]
    counters = [v for v in counters if distinct_rows(times, file.values(v)) == distinct_rows(times)]
    file.leave_out(names_of(counters), "it only counts the frames")
    columns = [v for v in columns if v not in counters and not v.from_text]
    volume = next((v for v in unnamed if v.role == "volume" and len(columns) > 1), None)
    fields = [v for v in columns if v is not volume and options.wants(v.title)]
    if not fields:
        raise file.no_field()
    if volume is None:
        return fields, None
    if options.fields is None:
        notice(
            f"{file.where}: left out {volume.name} as a field, and took it for the size of each "
            f"cell. Set `fields`={','.join(names_of(columns))!r} if it is a field"
        )
    file.record(volume.name, "volume", "its name says so")
    volumes = file.coordinate(volume)
    if file.data.lines is not None and volumes.min() <= 0:
        raise DataError(
            f"{file.where}, line {file.data.lines[int(volumes.argmin())]}: the volume must be "
            f"positive; remove empty cells, or name {volume.name} in `fields` if it is a field"
        )
    return fields, volumes


def _without_flat(file: Contents, axes: list[Axis], others: list[np.ndarray]) -> list[Axis]:
    """The axes along which something varies. A 2d OpenFOAM case has two equal layers of nodes."""
    size = max(np.ptp(axis.values) for axis in axes)

    def is_flat(axis: Axis) -> bool:
        lower, upper = axis.values == axis.values.min(), axis.values == axis.values.max()
        if np.ptp(axis.values) <= _FLAT * size or not (lower | upper).all():
            return bool(np.ptp(axis.values) <= _FLAT * size)
        rows = np.column_stack([*(a.values for a in axes if a is not axis), *others])
        return np.array_equal(np.unique(rows[lower], axis=0), np.unique(rows[upper], axis=0))

    flat = [axis.name for axis in axes if is_flat(axis)]
    if len(flat) == len(axes):
        return axes
    file.leave_out(flat, "nothing varies in this direction")
    return [axis for axis in axes if axis.name not in flat]


def _grouped(file: Contents, rows: _Rows) -> Source:
    """A frame for each time. Rows without times are one frame."""
    where, clock = file.where, file.clock
    keys, values, volumes = rows
    starts = np.flatnonzero(np.diff(keys[:, 0], prepend=-np.inf))
    check_frames(len(starts), where)
    stops = [*starts[1:], len(keys)]
    times = keys[starts, 0] if clock.name else clock.times

    def load(i: int) -> Loaded:
        span = slice(starts[i], stops[i])
        points, sizes = _cells(keys[span, 1:].tobytes(), keys.shape[1] - 1)
        return Frame(points, values[span].copy(), sizes if volumes is None else volumes[span]), ()

    def label(i: int) -> str:
        return f"{where}, t = {times[i]:.12g}" if clock.name else str(where)

    return Source(file.data.kind, times, load, label)


@lru_cache(maxsize=1)
def _cells(content: bytes, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and their volumes: from the spacing if they fill most of a grid, and otherwise equal.

    It takes bytes so that consecutive frames and files on the same points share the result.
    """
    points = np.frombuffer(content).reshape(-1, dimension)
    centres, indices = zip(*(np.unique(c, return_inverse=True) for c in points.T), strict=True)
    if math.prod(map(len, centres)) < 2 * len(points):
        widths = (cell_widths(c)[index] for c, index in zip(centres, indices, strict=True))
        volumes = reduce(np.multiply, widths)
        if (volumes > 0).all():
            return points, volumes
    return points, np.full(len(points), 1 / len(points))


def _one_row_per_place(rows: _Rows, where: object, axes: list[str], fields: list[str]) -> _Rows:
    """Drop repeated frames and rows, and average the values that elements give a shared node."""
    keys, values, volumes = rows
    changes = reduce(np.logical_or, (column[1:] != column[:-1] for column in keys.T))
    if changes.all():
        return rows
    starts = np.flatnonzero(np.r_[True, changes])
    sizes = np.diff(starts, append=len(keys))
    # After a restart, some frames have every place twice, and the others have none twice.
    frames = np.flatnonzero(np.diff(keys[starts, 0], prepend=-np.inf))
    fewest, most = np.minimum.reduceat(sizes, frames), np.maximum.reduceat(sizes, frames)
    if (fewest == most).all() and most.min() == 1:
        repeated = listing([f"{time:.12g}" for time in keys[starts[frames[most > 1]], 0]], 4)
        notice(f"{where} repeats the frames at t = {repeated}; of each, the first is kept")
        return rows.at(starts)

    first = np.repeat(values[starts], sizes, axis=0)
    unlike_first = (values != first) & ~(np.isnan(values) & np.isnan(first))
    differ = np.logical_or.reduceat(unlike_first.any(axis=1), starts)
    time, *place = keys[starts[differ.argmax()]].tolist()
    example = f"t = {time:.12g} at {listing(axes)} = {place}"
    if differ.any() and not _are_shared_nodes(values, starts, sizes, differ):
        # Each column that tells the rows apart is offered as an axis.
        offers = [
            offer(f"{name} as a coordinate too", axes=",".join([*axes, name]))
            for name, column in zip(fields, values.T, strict=True)
            if len(fields) > 1 and np.isfinite(column).all() and recurs(column)
            if distinct_rows(*keys.T, column) == len(column)
        ]
        fix = "; keep one row, or name all the coordinates with `axes`"
        raise undecided(f"{where} has different values for {example}", offers, fix)
    if repeats := int((sizes[~differ] - 1).sum()):
        notice(f"{where}: dropped {repeats:,} rows that repeat another")
    if differ.any():
        notice(
            f"{where}: averaged the rows that give one time and place different values, as "
            f"elements do at a shared node: {differ.sum():,} times, first for {example}"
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
