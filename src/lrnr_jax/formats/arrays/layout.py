"""Work out what the axes of bare arrays are, from the names and lengths of their coordinates."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.arrays.grid import (
    COMPONENT,
    SAMPLE,
    SINGLE,
    TIME,
    Stored,
    Variable,
    grid_source,
    grid_space,
    point_space,
    real_coordinate,
)
from lrnr_jax.formats.names import axis_name, find_axes, find_time, role_of
from lrnr_jax.formats.source import DataError, Options, Source, check_size
from lrnr_jax.formats.tables.rows import rows_source

Dims = tuple[str | int, ...]
_POINT_NAMES = ("points", "coordinates", "coords", "nodes", "xy", "xyz")


class _Layout(NamedTuple):
    """One way to see the coordinates: as the vectors of a grid, or as lists of points."""

    lengths: dict[str | int, int]
    before: list[tuple[str | int, str | int]]
    scattered: bool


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


def _is_vector(shape: tuple[int, ...]) -> bool:
    return sum(n > 1 for n in shape) <= 1


def _is_point_list(array: np.ndarray) -> bool:
    return array.ndim == 2 and 1 < min(array.shape) <= 3 and _along(array) is None


def _along(array: np.ndarray) -> tuple[np.ndarray, int] | None:
    """The vector that a `meshgrid` array repeats, and the axis along which it runs."""
    if _is_vector(array.shape):
        return array.ravel(), -1
    varying = [axis for axis in range(array.ndim) if np.ptp(array, axis=axis).any()]
    if len(varying) != 1:
        return None
    return np.moveaxis(array, varying[0], -1)[(0,) * (array.ndim - 1)], varying[0]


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


def _layouts(
    times: np.ndarray, coordinates: list[np.ndarray], where: object
) -> tuple[np.ndarray, list[_Layout], list[np.ndarray]]:
    """The times as a vector, the possible layouts, and the grid's vectors if it is a grid."""
    time = _along(times)
    if time is None:
        raise DataError(f"{where}: the times have shape {times.shape}; store one time a frame")
    layouts = []
    along = [a for a in map(_along, coordinates) if a is not None]
    if len(along) == len(coordinates):
        dims: list[str | int] = [TIME, *range(len(along))]
        arrays = list(zip(dims, [times, *coordinates], [time, *along], strict=True))
        # Meshes of one shape show in which order the fields store those axes.
        before = [
            (a, b)
            for (a, first, (_, i)), (b, second, (_, j)) in product(arrays, repeat=2)
            if first.shape == second.shape and 0 <= i < j
        ]
        layouts.append(_Layout({d: len(vector) for d, _, (vector, _) in arrays}, before, False))
    shapes = {np.atleast_1d(c.squeeze()).shape for c in coordinates}
    if len(shapes) == 1:
        [shape] = shapes
        lengths: dict[str | int, int] = {TIME: len(time[0])}
        lengths |= {i: n for i, n in enumerate(shape)}
        layouts.append(_Layout(lengths, [(i - 1, i) for i in range(1, len(shape))], True))
    return time[0], layouts, [vector for vector, _ in along]


def _matched(
    name: str, shape: tuple[int, ...], layout: _Layout, axes: list[str], where: object
) -> Dims | None:
    """The one way in which the lengths fit `shape`; an axis of length 1 may be absent."""
    needed = {dim: n for dim, n in layout.lengths.items() if n > 1}
    places = [[i for i, n in enumerate(shape) if n == length] for length in needed.values()]
    readings = []
    for chosen in islice(product(*places), 10_000):
        place = dict(zip(needed, chosen, strict=True))
        swapped = any(place[a] > place[b] for a, b in layout.before if a in place and b in place)
        if len(set(chosen)) == len(chosen) and not swapped:
            at = dict(zip(chosen, needed, strict=True))
            readings.append(
                tuple(at.get(i, COMPONENT if n > 1 else SINGLE) for i, n in enumerate(shape))
            )
    if not readings or (TIME not in needed and COMPONENT in readings[0] and _is_vector(shape)):
        return None
    spelled = {i: "p" if layout.scattered else axis for i, axis in enumerate(axes)}
    orders = [
        ",".join(spelled.get(d, "p") if isinstance(d, int) else d for d in dims if d != SINGLE)
        for dims in readings
    ]
    if len(readings) > 1:
        raise DataError(
            f"{where}: {name} has shape {shape}, and equal lengths let its axes be "
            f"{' or '.join(map(repr, orders[:6]))}; say which with `order`"
        )
    long = [dim for dim in readings[0] if dim != SINGLE]
    if COMPONENT in long[:-1]:
        raise DataError(
            f"{where}: {name} has shape {shape}, with an axis that no coordinate matches. Set "
            f"`order` to {orders[0]!r} if it counts components; if it counts separate runs, write "
            "s for that c and choose one with `sample`"
        )
    return readings[0]


def _ordered(
    order: list[str],
    shape: tuple[int, ...],
    layout: _Layout,
    meanings: Mapping[str, str | int],
    where: object,
) -> Dims | None:
    """The axes as `order` gives them, if they fit `shape`. Scalars need not have the c axis."""
    if unknown := [word for word in order if word not in meanings and word != "p"]:
        raise DataError(
            f"`order` has {unknown[0]!r}, but the axes of {where} are {listing([*meanings, 'p'])}"
        )
    if "p" in order and not layout.scattered:
        return None
    points = iter(range(len(order)))
    given = [next(points) if word == "p" else meanings[word] for word in order]
    long = [i for i, n in enumerate(shape) if n > 1]
    for dims, places in product(
        (given, [d for d in given if d != COMPONENT]), (range(len(shape)), long)
    ):
        once = [d for d in dims if d != COMPONENT]
        if len(dims) != len(places) or len(set(once)) < len(once):
            continue
        lengths = {d: shape[i] for d, i in zip(dims, places, strict=True)}
        if all(lengths.get(d, 1) == n for d, n in layout.lengths.items()) and all(
            d in layout.lengths for d in dims if isinstance(d, int)
        ):
            at = dict(zip(places, dims, strict=True))
            return tuple(at.get(i, SINGLE) for i in range(len(shape)))
    return None
