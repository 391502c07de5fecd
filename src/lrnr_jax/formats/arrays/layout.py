"""Work out what the axes of bare arrays are, from the names and lengths of their coordinates."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.arrays.grid import grid_space, point_space, real_coordinate
from lrnr_jax.formats.arrays.matching import _along, _is_vector, _layouts, _matched, _ordered
from lrnr_jax.formats.arrays.variables import (
    COMPONENT,
    SAMPLE,
    TIME,
    Stored,
    Variable,
    grid_source,
)
from lrnr_jax.formats.names import axis_name, find_axes, find_time, role_of
from lrnr_jax.formats.source import DataError, Options, Source, check_size
from lrnr_jax.formats.tables.rows import rows_source

_POINT_NAMES = ("points", "coordinates", "coords", "nodes", "xy", "xyz")


def arrays_source(
    kind: str, where: object, arrays: Mapping[str, Stored], options: Options
) -> Source:
    """Find the times, coordinates and fields among named arrays."""
    found = listing([f"{name} {array.shape}" for name, array in arrays.items()])
    time = find_time(list(arrays), options.time, where)
    rest = [name for name in arrays if name != time]
    axes = find_axes(rest, options.axes, where)
    axes = axes or [name for name in rest if name.lower() in _POINT_NAMES][:1]
    candidates = {
        name: arrays[name]
        for name in rest
        if name not in axes
        and arrays[name].dtype.kind in "fiubc"
        and arrays[name].size
        and arrays[name].shape
        and options.wants(name.rpartition("/")[2])
        and not (role_of(name) and name != "T" and options.fields is None and options.axes is None)
    }
    if not candidates:
        raise DataError(f"{where} has no field to read; it holds {found}. Check `fields`")
    if (time is None or not axes) and options.order is None:
        raise DataError(
            f"{where} holds {found}, with nothing named like {'x' if time else 't or time'}. Name "
            f"it with `{'axes' if time else 'time'}`; or, to count from 0, say what each axis is "
            "with `order`, such as 't,x' or 'x,y,t,c'"
        )

    def coordinate(name: str) -> np.ndarray:
        return real_coordinate(arrays[name].whole(f"{where}: {name}"), f"{where}: {name}")

    largest = max(candidates.values(), key=lambda array: array.size)
    order = _words(options.order, [*arrays, *map(axis_name, axes)])
    counted = _counted(order, largest.shape, time, axes, where)
    stored_times = coordinate(time) if time else counted.pop(TIME)
    coordinates = {axis_name(name): coordinate(name) for name in axes} or counted
    if len(axes) == 1 and _is_point_list(rows := coordinates[axis_name(axes[0])]):
        coordinates = dict(zip("xyz", rows.T if rows.shape[1] <= 3 else rows, strict=False))
    names = list(coordinates)

    columns = [stored_times, *coordinates.values()]
    shapes = [largest.shape, *(column.shape for column in columns)]
    if all(_is_vector(shape) and math.prod(shape) == largest.size > 1 for shape in shapes):
        fields = {n: a.whole(where) for n, a in candidates.items() if a.size == largest.size}
        if all(a.dtype.kind != "c" for a in fields.values()):
            table = np.stack([a.ravel() for a in (*columns, *fields.values())], axis=1)
            return rows_source(kind, where, table, names, list(fields))

    times, layouts, vectors = _layouts(stored_times, list(coordinates.values()), where)
    meanings: dict[str, str | int] = {"t": TIME, "time": TIME, "c": COMPONENT, "s": SAMPLE}
    meanings |= {name: i for group in (axes, names) for i, name in enumerate(group)}
    meanings |= {time or "t": TIME}
    for layout in layouts:
        variables = []
        for name, array in candidates.items():
            if order is None:
                dims = _matched(name, array.shape, layout, names, where)
            else:
                dims = _ordered(order, array.shape, layout, meanings, where)
            if dims is not None:
                variables.append(Variable(name, array, dims))
        if variables:
            break
    else:
        raise DataError(
            f"{where}: no array has an axis for time and for each of {listing(names)}"
            f"{' in the order ' + ','.join(order) if order else ''}; it holds {found}. Check "
            "`time`, `axes` and `order`"
        )
    used = [variable.name for variable in variables]
    if unused := [n for n, a in candidates.items() if n not in used and not _is_vector(a.shape)]:
        left = listing([f"{name} {arrays[name].shape}" for name in unused])
        notice(f"{where}: left out {left}, not matching the times and coordinates")
    short = [name.rpartition("/")[2] for name in used]
    if len(set(short)) == len(short):
        variables = [v._replace(name=name) for v, name in zip(variables, short, strict=True)]
    if layout.scattered:
        space = point_space(names, [np.atleast_1d(c.squeeze()) for c in coordinates.values()])
    else:
        space = grid_space(names, vectors, where)
    return grid_source(kind, where, times, space, variables, options.sample)


def _is_point_list(array: np.ndarray) -> bool:
    return array.ndim == 2 and 1 < min(array.shape) <= 3 and _along(array) is None


def _words(order: Sequence[str] | None, names: Sequence[str]) -> list[str] | None:
    """`order` as a list, with "txy" split into letters."""
    if order is not None and len(order) == 1 and order[0] not in names:
        return list(order[0])
    return None if order is None else list(order)


def _counted(
    order: list[str] | None,
    shape: tuple[int, ...],
    time: str | None,
    axes: list[str],
    where: object,
) -> dict[str, np.ndarray]:
    """0, 1, 2, ... for the time and the coordinates that the file lacks."""
    if order is None or (time and axes):
        return {}
    words = [TIME if word in (time, "time") else word for word in order]
    space = sorted(set(words) - {TIME, COMPONENT, SAMPLE})
    if len(words) != len(shape) or TIME not in words or not space:
        raise DataError(
            f"`order` is {','.join(order)}, but must name t, a coordinate and every other axis of "
            f"the shape {shape} in {where}"
        )
    check_size(
        int(np.prod(shape, dtype=float)) // (shape[words.index(SAMPLE)] if SAMPLE in words else 1),
        where,
    )
    missing = ([] if time else [TIME]) + ([] if axes else space)
    notice(f"{where} has no values for {listing(missing)}; counting 0, 1, 2, ...")
    return {word: np.arange(float(shape[words.index(word)])) for word in missing}
