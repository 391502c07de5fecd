"""Arrays with no named dimensions, whose lengths are matched to the times and coordinates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.dataset import ROW, SPACE, Contents, NoFieldError, Variable
from lrnr_jax.formats.resolver.cells import Axis, against_spare_axis, is_line, line_of, make_axis
from lrnr_jax.formats.resolver.conventions import find_masks
from lrnr_jax.formats.resolver.frames import COMPONENT, SAMPLE, TIME, Grid
from lrnr_jax.formats.roles import Reading, axis_name, is_doubtful, role_of, short_name, undecided
from lrnr_jax.formats.source import NAME_KEY, DataError, check_size

# In `order`, an axis of a list of points or of a curvilinear grid.
_POINTS = "p"
# The name of each dimension of length 1. Those of space are "0", "1", ...
_SINGLE = "-"
_POINT_NAMES = ("points", "coordinates", "coords", "nodes", "xy", "xyz")
# A damaged header can give dozens of equal lengths, and their arrangements grow as a factorial.
_MOST_ARRANGEMENTS = 10_000


class _Geometry(NamedTuple):
    """One way to interpret the coordinates.

    Attributes:
        lengths: The length that a field has along time and along each dimension of space.
        before: Pairs of those dimensions that a field is known to store in this order.
        scattered: Whether the coordinates list points, as opposed to the lines of a grid.
        edges: The dimensions whose coordinates are the edges of the cells, and not their centres.
    """

    lengths: dict[str, int]
    before: list[tuple[str, str]]
    scattered: bool = False
    edges: tuple[str, ...] = ()


def as_table(file: Contents) -> Contents:
    """A table of the arrays, if the times, coordinates and fields are vectors of one length."""
    options = file.options
    rows = max((array.size for array in file.variables.values()), default=0)
    longest = {name: array for name, array in file.variables.items() if array.size == rows}
    if rows < 2 or not all(a.is_vector and a.dtype.kind != "c" for a in longest.values()):
        return file
    shorter = file.variables.keys() - longest
    timed = [name for name in longest if role_of(name) == "t" or short_name(name) == options.time]
    placed = options.axes or any(role_of(name) in SPACE for name in longest)
    other_times = any(role_of(name) == "t" and not is_doubtful(name) for name in shorter)
    if other_times or not (timed and placed and longest.keys() - timed):
        return file
    columns = {}
    for name, array in longest.items():
        if array.dtype.kind in "Mm":
            columns[name] = Variable.of(file.coordinate(name).ravel(), [ROW], {"units": array.unit})
        elif array.is_numeric:
            columns[name] = Variable.of(file.values(name).ravel().astype(float), [ROW], array.attrs)
    return Contents(replace(file.data, variables=columns), file.where, options)


def matched_grid(file: Contents) -> Grid:
    """The arrays whose shapes fit the times and coordinates, with names for their dimensions."""
    where, options, clock = file.where, file.options, file.clock
    names = _find_axes(file)
    masks = find_masks(file)
    candidates = _candidates(file, [clock.name, *names] if clock.name else names, masks)
    largest = max(candidates.values(), key=lambda array: array.size)
    order = list(options.order) if options.order else None
    if order and len(order) == 1 and order[0] not in (*file.variables, *map(axis_name, names)):
        order = list(order[0])  # as in "txy"
    if order is None and options.step and not names and largest.is_vector:
        order = ["x"]
    if order is None and not (names and (clock.name or options.step)):
        raise _no_times_or_axes(file, names, largest.shape)

    counted = _counted(file, order, largest.shape, names) if order else {}
    times = counted.pop(TIME, clock.times)
    if (line := line_of(times)) is None:
        raise DataError(f"{where}: the times have shape {times.shape}; store one time per frame")
    axes = _read_axes(file, names) or [Axis(w, w, (), v) for w, v in counted.items()]
    titles = [axis.title for axis in axes]
    words = {"t": TIME, "time": TIME, "c": COMPONENT, "s": SAMPLE}
    words |= {word: str(i) for group in (names, titles) for i, word in enumerate(group)}
    words[clock.name or "t"] = TIME
    if unknown := [word for word in order or () if word not in (*words, _POINTS)]:
        known = listing([*words, _POINTS])
        raise DataError(f"`order` has {unknown[0]!r}, but the axes of {where} are {known}")

    def fitting(arrays: Mapping[str, Variable], geometry: _Geometry) -> dict[str, Variable]:
        found = {
            name: _ordered(order, array.shape, geometry, words)
            if order
            else _matched(f"{where}: {name}", array, geometry, titles)
            for name, array in arrays.items()
        }
        return {name: replace(arrays[name], dims=dims) for name, dims in found.items() if dims}

    for geometry in _geometries(times, axes):
        if fields := fitting(candidates, geometry):
            break
    else:
        in_order = f" in the order {','.join(order)}" if order else ""
        raise NoFieldError(
            f"{where}: no array has an axis for time and for each of {listing(titles)}{in_order}; "
            f"it holds {file.summary()}. Check `time`, `axes` and `order`"
        )
    if len(set(map(short_name, fields))) == len(fields):
        short = {n: v.having(**{NAME_KEY: short_name(n)}) for n, v in fields.items()}
        fields = {n: v if n in options.named else short[n] for n, v in fields.items()}
    file.clock = clock._replace(times=line.values)
    meanings = {meaning: meaning for meaning in (TIME, SAMPLE, COMPONENT)}
    return Grid(fields, fitting(masks, geometry), _placed(axes, geometry, where), meanings)


def _find_axes(file: Contents) -> list[str]:
    """The arrays that hold the coordinates, x first, or the one that holds them all."""
    names = [name for name in file.variables if name != file.clock.name]
    objection = partial(_against_axis, file)
    if axes := file.given_axes(names) or file.axes(names, objection=objection):
        return axes
    found = [name for name in file.variables if short_name(name).lower() in _POINT_NAMES][:1]
    file.record_all(found, "axis", "its name stands for a list of points")
    return found


def _against_axis(file: Contents, name: str, earlier: list[str]) -> str | None:
    """Why an array is no axis, or None if it may be."""
    arrays = file.variables
    array = arrays[name]
    field_shapes = [v.shape for n, v in arrays.items() if not role_of(n) or is_doubtful(n)]
    long = {n: [length for length in arrays[n].shape if length > 1] for n in (*earlier, name)}
    if earlier and long[earlier[0]] == long[name]:
        # With the shape of x, it is a side of a square grid, or a column of a list of points.
        if array.is_vector and any(s.count(array.size) > len(earlier) for s in field_shapes):
            return None
        alike = all(arrays[n].is_real and long[n] == long[name] for n in long)
        return against_spare_axis(
            file, name, earlier if alike else earlier[:1], map(file.values, long)
        )
    if array.is_vector:
        # If x holds the edges and xc the centres, only xc has a length that the fields have.
        lengths = {n for shape in field_shapes for n in shape}
        rivals = [
            other.size
            for n, other in arrays.items()
            if role_of(n) == role_of(name) and other.is_vector
            if not is_doubtful(n) or (is_doubtful(name) and not file.options.step)
        ]
        unfit = array.size not in lengths and lengths.intersection(rivals)
        return "no field has an axis of its length" if unfit else None
    if earlier and is_doubtful(name):
        return f"it has the shape of a field, and not that of {earlier[0]}"
    others = [v.shape for n, v in arrays.items() if n != name and role_of(n) == "y"]
    points = len(array.shape) == 2 and min(array.shape) <= len(SPACE)
    if (not earlier and (array.shape in others or points)) or is_line(array, file.where):
        return None
    return "it changes along more than one direction, and an axis runs along one"


def _values(array: np.ndarray) -> np.ndarray:
    """The vector that an array holds or repeats."""
    line = line_of(array)
    return array.ravel() if line is None else line.values


def _candidates(
    file: Contents, keys: Sequence[str], masks: Mapping[str, Variable]
) -> dict[str, Variable]:
    """The arrays that may be fields: numeric, wanted, and not a copy of the times or an axis."""
    options = file.options
    others = {name: a for name, a in file.variables.items() if name not in (*keys, *masks)}
    least = 2 if any(array.size > 1 for array in others.values()) else 1

    def repeats(name: str, key: str) -> bool:
        """Whether an array is named for the role of `key` and has its values, as X has for x."""
        if not (role_of(name) and role_of(name) == role_of(key) and is_line(others[name], name)):
            return False
        return np.array_equal(_values(file.values(name)), _values(file.values(key)))

    candidates = {}
    for name, array in others.items():
        if not (array.is_numeric and array.shape and array.size >= least):
            continue
        if options.fields is None and any(repeats(name, key) for key in keys):
            file.record(name, "left out", "it repeats a time or coordinate")
        elif options.wants(short_name(name)) or options.wants(name):
            candidates[name] = array
    if not candidates:
        raise file.no_field()
    return candidates


def _read_axes(file: Contents, names: list[str]) -> list[Axis]:
    """The coordinates as stored. One array of points gives an axis for each of its columns."""
    axes = [make_axis(file, n, (), file.coordinate(n)) for n in names]
    if len({axis.title for axis in axes}) < len(axes):
        raise DataError(f"{file.where}: {listing(names)} stand for the same axis; check `axes`")
    rows = axes[0].values if len(axes) == 1 else np.empty(0)
    if rows.ndim != 2 or not 1 < min(rows.shape) <= len(SPACE) or line_of(rows):
        return axes
    columns = rows.T if rows.shape[1] <= len(SPACE) else rows
    return [axes[0]._replace(title=SPACE[i], values=columns[i]) for i in range(len(columns))]


def _placed(axes: list[Axis], geometry: _Geometry, where: object) -> list[Axis]:
    """The axes along the dimensions of a geometry."""
    space = tuple(dim for dim in geometry.lengths if dim != TIME)
    if geometry.scattered:
        return [a._replace(dims=space, values=np.atleast_1d(a.values.squeeze())) for a in axes]
    placed = []
    for dim, axis in zip(space, axes, strict=True):
        values, widths = _values(axis.values), None
        if dim in geometry.edges:
            values, widths = (values[:-1] + values[1:]) / 2, abs(np.diff(values))
        placed.append(axis._replace(dims=(dim,), values=values, widths=widths))
    if edges := [axis.title for axis in placed if axis.widths is not None]:
        notice(
            f"{where}: the fields are one shorter than {listing(edges)}, so those are taken for "
            "the edges of the cells"
        )
    return placed


def _geometries(times: np.ndarray, axes: Sequence[Axis]) -> Iterator[_Geometry]:
    """The possible geometries, simplest first: a grid, points, and a grid given by edges."""
    arrays = {TIME: times} | {str(i): axis.values for i, axis in enumerate(axes)}
    lines = {dim: line for dim, array in arrays.items() if (line := line_of(array))}
    lengths = {dim: len(line.values) for dim, line in lines.items()}
    # Arrays from one call of meshgrid show in which order the fields store their axes.
    places = {dim: line.axis for dim, line in lines.items() if line.axis is not None}
    before = [
        (a, b)
        for a, b in product(places, repeat=2)
        if arrays[a].shape == arrays[b].shape and places[a] < places[b]
    ]
    is_grid = len(lines) == len(arrays)
    if is_grid:
        yield _Geometry(lengths, before)
    if len(shapes := {np.atleast_1d(axis.values.squeeze()).shape for axis in axes}) == 1:
        space = {str(i): n for i, n in enumerate(shapes.pop())}
        in_turn = list(combinations(space, 2))
        yield _Geometry({TIME: lengths[TIME], **space}, in_turn, scattered=True)
    steps = {dim: np.sign(np.diff(lines[dim].values)) for dim in lines if is_grid and dim != TIME}
    monotonic = [dim for dim, signs in steps.items() if abs(signs.sum()) == len(signs) > 1]
    for count in range(len(monotonic), 0, -1):
        for edges in combinations(monotonic, count):
            yield _Geometry(
                {dim: n - (dim in edges) for dim, n in lengths.items()}, before, False, edges
            )


def _matched(
    what: str, array: Variable, geometry: _Geometry, titles: Sequence[str]
) -> tuple[str, ...] | None:
    """The one way in which the geometry's lengths fit an array. Several ways are refused."""
    shape = array.shape
    needed = {dim: n for dim, n in geometry.lengths.items() if n > 1}
    choices = [[i for i, n in enumerate(shape) if n == length] for length in needed.values()]
    ways = []
    for places in islice(product(*choices), _MOST_ARRANGEMENTS):
        place = dict(zip(needed, places, strict=True))
        swapped = any(place[a] > place[b] for a, b in geometry.before if a in place and b in place)
        if len(set(places)) == len(places) and not swapped:
            at = dict(zip(places, needed, strict=True))
            ways.append([at.get(i, COMPONENT if n > 1 else _SINGLE) for i, n in enumerate(shape)])
    if not ways or (geometry.lengths[TIME] == 1 and array.is_vector and COMPONENT in ways[0]):
        return None
    words = {str(i): _POINTS if geometry.scattered else title for i, title in enumerate(titles)}
    orders = [
        [words.get(dim, _POINTS if dim.isdigit() else dim) for dim in way if dim != _SINGLE]
        for way in ways
    ]
    if len(ways) > 1:
        raise undecided(
            f"{what} has shape {shape}, and equal lengths leave open which axis is which",
            [Reading(f"{order[0]} first", {"order": ",".join(order)}) for order in orders],
        )
    # Components usually come last. An unmatched axis elsewhere is often a batch of runs.
    if COMPONENT in orders[0][:-1]:
        as_runs = list(orders[0])
        as_runs[as_runs.index(COMPONENT)] = SAMPLE
        raise undecided(
            f"{what} has shape {shape}, with an axis that no coordinate matches",
            [
                Reading("components", {"order": ",".join(orders[0])}),
                Reading("the first of several runs", {"order": ",".join(as_runs), "sample": 0}),
            ],
        )
    return tuple(ways[0])


def _ordered(
    order: Sequence[str], shape: tuple[int, ...], geometry: _Geometry, words: Mapping[str, str]
) -> tuple[str, ...] | None:
    """The dimensions as `order` gives them, if they fit `shape`."""
    if _POINTS in order and not geometry.scattered:
        return None
    point_dims = map(str, range(len(order)))
    given = [next(point_dims) if word == _POINTS else words[word] for word in order]
    # One `order` serves all fields: scalars lack its c, and MATLAB adds axes of length 1.
    without_components = [dim for dim in given if dim != COMPONENT]
    known = all(dim in geometry.lengths for dim in given if dim.isdigit())
    if not known or len(set(without_components)) < len(without_components):
        return None
    long_axes = [i for i, n in enumerate(shape) if n > 1]
    for dims, places in product((given, without_components), (range(len(shape)), long_axes)):
        lengths = {dim: shape[i] for dim, i in zip(dims, places, strict=False)}
        if len(dims) == len(places) and all(
            lengths.get(d, 1) == n for d, n in geometry.lengths.items()
        ):
            at = dict(zip(places, dims, strict=True))
            return tuple(at.get(i, _SINGLE) for i in range(len(shape)))
    return None


def _counted(
    file: Contents, order: list[str], shape: tuple[int, ...], axes: list[str]
) -> dict[str, np.ndarray]:
    """0, 1, 2, ... for the times or coordinates that `order` names and the file lacks."""
    time = file.clock.name
    words = [TIME if word in (time, "time") else word for word in order]
    space = sorted(set(words) - {TIME, COMPONENT, SAMPLE})
    timeless = file.options.step and TIME not in words
    missing = ([] if time or timeless else [TIME]) + ([] if axes else space)
    if not missing:
        return {}
    if len(words) != len(shape):
        shape = tuple(n for n in shape if n > 1)
    if len(words) != len(shape) or not space or not (TIME in words or timeless):
        raise NoFieldError(
            f"`order` is {','.join(order)}, but must name t, a coordinate and every other axis of "
            f"the shape {shape} in {file.where}"
        )
    lengths = dict(zip(words, shape, strict=True))
    check_size(math.prod(shape) // lengths.get(SAMPLE, 1), file.where)
    notice(f"{file.where} has no values for {listing(missing)}; counting 0, 1, 2, ...")
    for word in missing:
        file.record(word, "time" if word == TIME else "axis", "it counts along the stored arrays")
    return {word: np.arange(float(lengths[word])) for word in missing}


def _no_times_or_axes(file: Contents, axes: list[str], shape: tuple[int, ...]) -> NoFieldError:
    """The error for a file in which nothing stands for the times, or for the coordinates."""
    time = file.clock.name
    lacks_time = time is None and not file.options.step
    problem = (
        f"{file.where} holds {file.summary()}, with nothing that can be "
        f"{'t or time' if lacks_time else 'x'}"
    )
    vectors = [
        name
        for name, array in file.variables.items()
        if name != time and name not in axes and array.shape != shape
        if array.is_vector and array.size > 1 and array.size in shape
    ]
    readings = [Reading("those coordinates", {"axes": ",".join(vectors)})] if vectors else []
    if lacks_time:
        readings = [
            Reading(f"the times in {name}", {"time": name} | ({} if axes else {"axes": others}))
            for name in vectors
            if (others := ",".join(other for other in vectors if other != name)) or axes
        ]
    readings = readings or list(_usual_orders(file, axes, shape))
    if not readings:
        return NoFieldError(
            f"{problem}. Add it; or if this is one step of a run, name the folder of all the steps"
        )
    distinct = [reading for i, reading in enumerate(readings) if reading not in readings[:i]]
    return NoFieldError(str(undecided(problem, distinct)))


def _usual_orders(file: Contents, axes: list[str], shape: tuple[int, ...]) -> Iterator[Reading]:
    """The commonest orders that fit `shape`. Missing times or axes would count from 0."""
    lengths = {axis_name(name): file.variables[name].size for name in axes}
    lengths |= {TIME: file.clock.times.size} if file.clock.name else {}
    shape = tuple(n for n in shape if n > 1)
    timed = [] if file.options.step else [TIME]
    for tail in ([], [COMPONENT]):
        space = list(map(axis_name, axes)) or SPACE[: max(0, len(shape) - len(timed + tail))]
        for head in ([*timed, *space], [*timed, *space[::-1]], [*space, *timed]):
            order = head + tail
            fits = space and len(order) == len(shape)
            if fits and all(lengths.get(w, n) == n for w, n in zip(order, shape, strict=True)):
                meaning = f"{order[0]} first" + (" and components last" if tail else "")
                yield Reading(meaning, {"order": ",".join(order)})
