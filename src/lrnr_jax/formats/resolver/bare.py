"""Arrays with no named dimensions, whose lengths are matched to the times and coordinates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.dataset import ROW, SPACE, Contents, NoFieldError, Variable, names_of
from lrnr_jax.formats.resolver.cells import (
    Axis,
    against_spare_axis,
    is_line,
    line_of,
    make_axis,
    shape_of,
)
from lrnr_jax.formats.resolver.conventions import find_masks
from lrnr_jax.formats.resolver.frames import COMPONENT, SAMPLE, TIME, grid_source
from lrnr_jax.formats.roles import axis_name, is_doubtful, offer, short_name, undecided
from lrnr_jax.formats.source import NAME_KEY, DataError, Source, check_size

# The letters of `order`, and the dimensions that they stand for. Those of space are "0", "1", ...
_LETTERS = {"t": TIME, "time": TIME, "c": COMPONENT, "s": SAMPLE}
# In `order`, an axis of a list of points or of a curvilinear grid.
_POINTS = "p"
# The name of each dimension of length 1.
_SINGLE = "-"
_POINT_NAMES = ("points", "coordinates", "coords", "nodes", "xy", "xyz")
# A damaged header can give dozens of equal lengths, and their arrangements grow as a factorial.
_MOST_ARRANGEMENTS = 10_000


class _Geometry(NamedTuple):
    """One way to interpret the coordinates.

    Attributes:
        axes: The coordinates of the cells, along the dimensions of space.
        before: Pairs of dimensions that a field is known to store in this order.
        scattered: Whether the coordinates list points, as opposed to the lines of a grid.
    """

    axes: list[Axis]
    before: list[tuple[str, str]]
    scattered: bool = False


def as_table(file: Contents) -> Contents:
    """A table of the arrays, if the times, coordinates and fields are vectors of one length."""
    options = file.options
    rows = max((v.size for v in file), default=0)
    longest = [v for v in file if v.size == rows]
    are_vectors = rows > 1 and all(v.is_vector and v.dtype.kind != "c" for v in longest)
    timed = [v for v in longest if v.role == "t" or short_name(v.name) == options.time]
    placed = options.axes or any(v.role in SPACE for v in longest)
    other_times = any(v.role == "t" and not is_doubtful(v.name) for v in file if v.size < rows)
    if other_times or not (are_vectors and placed and 0 < len(timed) < len(longest)):
        return file
    columns = {}
    for v in longest:
        if v.dtype.kind in "Mm":
            columns[v.name] = Variable.of(file.coordinate(v).ravel(), [ROW], {"units": v.unit})
        elif v.is_numeric:
            columns[v.name] = Variable.of(file.values(v).ravel().astype(float), [ROW], v.attrs)
    return Contents(replace(file.data, variables=columns), file.where, options)


def bare_source(file: Contents) -> Source:
    """Take the arrays whose shapes fit the times and coordinates, and name their dimensions."""
    where, options, clock = file.where, file.options, file.clock
    found = file.axes_among([v for v in file if v.name != clock.name], _against_axis)
    if not found:
        found = [v for v in file if short_name(v.name).lower() in _POINT_NAMES][:1]
        file.record_all(names_of(found), "axis", "its name stands for a list of points")
    names = names_of(found)
    masks = find_masks(file)
    candidates = _candidates(file, [v for v in file if v.name in (clock.name, *names)], masks)
    largest = max(candidates, key=lambda array: array.size)
    order = list(options.order or ())
    if len(order) == 1 and order[0] not in (*file.variables, *map(axis_name, names)):
        order = list(order[0])  # as in "txy"
    if not order and options.step and not found and largest.is_vector:
        order = ["x"]
    if not order and not (found and (clock.name or options.step)):
        raise _no_times_or_axes(file, found, largest.shape)

    counted = _counted(file, order, largest.shape, has_axes=bool(found)) if order else {}
    times = counted.pop("t", clock.times)
    if (line := line_of(times)) is None:
        raise DataError(f"{where}: the times have shape {times.shape}; store one time per frame")
    file.clock = clock._replace(times=line.values)
    axes = _read_axes(file, found) or [Axis(w, w, (), v) for w, v in counted.items()]
    titles = [axis.title for axis in axes]
    words = _LETTERS | {word: str(i) for group in (names, titles) for i, word in enumerate(group)}
    words[clock.name or "t"] = TIME
    if unknown := [word for word in order if word not in (*words, _POINTS)]:
        known = listing([*words, _POINTS])
        raise DataError(f"`order` has {unknown[0]!r}, but the axes of {where} are {known}")

    def fitting(arrays: list[Variable], geometry: _Geometry) -> Iterator[Variable]:
        lengths = {TIME: len(file.clock.times)} | shape_of(geometry.axes)
        for array in arrays if geometry.scattered or _POINTS not in order else ():
            if dims := (
                _ordered(order, array.shape, lengths, words)
                if order
                else _matched(where, array, lengths, geometry)
            ):
                yield replace(array, dims=dims)

    for geometry in _geometries(times, axes):
        if fields := list(fitting(candidates, geometry)):
            break
    else:
        in_order = f" in the order {','.join(order)}" if order else ""
        raise NoFieldError(
            f"{where}: no array has an axis for time and for each of {listing(titles)}{in_order}; "
            f"it holds {file.summary()}. Check `time`, `axes` and `order`"
        )
    if edges := [axis.title for axis in geometry.axes if axis.widths is not None]:
        notice(
            f"{where}: the fields are one shorter than {listing(edges)}, so those are taken for "
            "the edges of the cells"
        )
    if len({short_name(v.name) for v in fields}) == len(fields):
        short = [v.having(**{NAME_KEY: short_name(v.name)}) for v in fields]
        fields = [v if v.name in options.named else s for v, s in zip(fields, short, strict=True)]
    return grid_source(file, fields, list(fitting(masks, geometry)), geometry.axes)


def _against_axis(file: Contents, array: Variable, earlier: list[Variable]) -> str | None:
    """Why an array is no axis, or None if it may be."""
    doubtful = is_doubtful(array.name)
    field_shapes = [v.shape for v in file if not v.role or is_doubtful(v.name)]
    long = {v: [length for length in v.shape if length > 1] for v in (*earlier, array)}
    if earlier and long[earlier[0]] == long[array]:
        # With the shape of x, it is a side of a square grid, or a column of a list of points.
        if array.is_vector and any(s.count(array.size) > len(earlier) for s in field_shapes):
            return None
        alike = earlier if all(v.is_real and long[v] == long[array] for v in long) else earlier[:1]
        return against_spare_axis(file, array, alike, map(file.values, long))
    if array.is_vector:
        # If x holds the edges and xc the centres, only xc has a length that the fields have.
        lengths = {n for shape in field_shapes for n in shape}
        rivals = [v for v in file if v.role == array.role and v.is_vector and v.size in lengths]
        if not doubtful or file.options.step:
            rivals = [v for v in rivals if not is_doubtful(v.name)]
        unfit = rivals and array.size not in lengths
        return "no field has an axis of its length" if unfit else None
    if earlier and doubtful:
        return f"it has the shape of a field, and not that of {earlier[0].name}"
    has_y = any(v is not array and v.role == "y" and v.shape == array.shape for v in file)
    points = len(array.shape) == 2 and min(array.shape) <= len(SPACE)
    if (not earlier and (has_y or points)) or is_line(array, file.where):
        return None
    return "it changes along more than one direction, and an axis runs along one"


def _candidates(file: Contents, keys: list[Variable], masks: list[Variable]) -> list[Variable]:
    """The arrays that may be fields: numeric, wanted, and not a copy of the times or an axis."""
    options = file.options
    others = [v for v in file if v.name not in names_of(keys + masks)]
    least = 2 if any(v.size > 1 for v in others) else 1

    def repeats(array: Variable, key: Variable) -> bool:
        """Whether an array is named for the role of `key` and has its values, as X has for x."""
        if not (array.role and array.role == key.role and is_line(array, file.where)):
            return False
        own, other = (line_of(file.values(v)) for v in (array, key))
        return bool(own and other and np.array_equal(own.values, other.values))

    candidates = []
    for array in (v for v in others if v.is_numeric and v.shape and v.size >= least):
        if options.fields is None and any(repeats(array, key) for key in keys):
            file.record(array.name, "left out", "it repeats a time or coordinate")
        elif options.wants(short_name(array.name)) or options.wants(array.name):
            candidates.append(array)
    if not candidates:
        raise file.no_field()
    return candidates


def _read_axes(file: Contents, arrays: list[Variable]) -> list[Axis]:
    """The coordinates as stored. One array of points gives an axis for each of its columns."""
    axes = [make_axis(file, v, file.coordinate(v)) for v in arrays]
    if len({axis.title for axis in axes}) < len(axes):
        names = listing(names_of(arrays))
        raise DataError(f"{file.where}: {names} stand for the same axis; check `axes`")
    rows = axes[0].values if len(axes) == 1 else np.empty(0)
    if rows.ndim != 2 or not 1 < min(rows.shape) <= len(SPACE) or line_of(rows):
        return axes
    columns = rows.T if rows.shape[1] <= len(SPACE) else rows
    return [axes[0]._replace(title=SPACE[i], values=columns[i]) for i in range(len(columns))]


def _geometries(times: np.ndarray, axes: Sequence[Axis]) -> Iterator[_Geometry]:
    """The possible geometries, simplest first: a grid, points, and a grid given by edges."""
    arrays = {TIME: times} | {str(i): axis.values for i, axis in enumerate(axes)}
    lines = {dim: line for dim, array in arrays.items() if (line := line_of(array))}
    # Arrays from one call of meshgrid show in which order the fields store their axes.
    places = {dim: line.axis for dim, line in lines.items() if line.axis is not None}
    pairs = product(places, repeat=2)
    before = [
        (a, b) for a, b in pairs if arrays[a].shape == arrays[b].shape and places[a] < places[b]
    ]
    grid = []
    if len(lines) == len(arrays):
        grid = [a._replace(dims=(str(i),), values=lines[str(i)].values) for i, a in enumerate(axes)]
        yield _Geometry(grid, before)

    points = [a._replace(values=np.atleast_1d(a.values.squeeze())) for a in axes]
    if len({axis.values.shape for axis in points}) == 1:
        dims = tuple(map(str, range(points[0].values.ndim)))
        yield _Geometry([a._replace(dims=dims) for a in points], list(combinations(dims, 2)), True)

    cells = {}
    for i, axis in enumerate(grid):
        edges, widths = axis.values, np.diff(axis.values)
        if abs(np.sign(widths).sum()) == len(widths) > 1:
            cells[i] = axis._replace(values=(edges[:-1] + edges[1:]) / 2, widths=abs(widths))
    for count in range(len(cells), 0, -1):
        for chosen in combinations(cells, count):
            yield _Geometry([cells[i] if i in chosen else a for i, a in enumerate(grid)], before)


def _matched(
    where: object, array: Variable, lengths: Mapping[str, int], geometry: _Geometry
) -> tuple[str, ...] | None:
    """The one way in which the `lengths` of time and space fit an array. Several are refused."""
    shape = array.shape
    needed = {dim: n for dim, n in lengths.items() if n > 1}
    choices = [[i for i, n in enumerate(shape) if n == length] for length in needed.values()]
    ways = []
    for places in islice(product(*choices), _MOST_ARRANGEMENTS):
        place = dict(zip(needed, places, strict=True))
        swapped = any(place[a] > place[b] for a, b in geometry.before if a in place and b in place)
        if len(set(places)) == len(places) and not swapped:
            at = dict(zip(places, needed, strict=True))
            ways.append([at.get(i, COMPONENT if n > 1 else _SINGLE) for i, n in enumerate(shape)])
    if not ways or (lengths[TIME] == 1 and array.is_vector and COMPONENT in ways[0]):
        return None
    words = {TIME: "t", COMPONENT: "c"}
    words |= {} if geometry.scattered else {axis.dims[0]: axis.title for axis in geometry.axes}
    orders = [[words.get(dim, _POINTS) for dim in way if dim != _SINGLE] for way in ways]
    problem = f"{where}: {array.name} has shape {shape}"
    if len(ways) > 1:
        offers = [offer(f"{order[0]} first", order=",".join(order)) for order in orders]
        raise undecided(f"{problem}, and equal lengths leave open which axis is which", offers)
    # Components usually come last. An unmatched axis elsewhere is often a batch of runs.
    [order] = orders
    if "c" in order[:-1]:
        offers = [offer("components", order=",".join(order))]
        order[order.index("c")] = "s"
        offers.append(offer("the first of several runs", order=",".join(order), sample=0))
        raise undecided(f"{problem}, with an axis that no coordinate matches", offers)
    return tuple(ways[0])


def _ordered(
    order: list[str], shape: tuple[int, ...], lengths: Mapping[str, int], words: Mapping[str, str]
) -> tuple[str, ...] | None:
    """The dimensions as `order` gives them, if they fit `shape`."""
    point_dims = map(str, range(len(order)))
    given = [next(point_dims) if word == _POINTS else words[word] for word in order]
    # One `order` serves all fields: scalars lack its c, and MATLAB adds axes of length 1.
    without_components = [dim for dim in given if dim != COMPONENT]
    if len({*without_components} & {*lengths, SAMPLE}) < len(without_components):
        return None
    long_axes = [i for i, n in enumerate(shape) if n > 1]
    for dims, places in product((given, without_components), (range(len(shape)), long_axes)):
        at = dict(zip(places, dims, strict=False))
        stored = {dim: shape[i] for i, dim in at.items()}
        if len(dims) == len(places) and all(stored.get(d, 1) == n for d, n in lengths.items()):
            return tuple(at.get(i, _SINGLE) for i in range(len(shape)))
    return None


def _counted(
    file: Contents, order: list[str], shape: tuple[int, ...], *, has_axes: bool
) -> dict[str, np.ndarray]:
    """0, 1, 2, ... for the times or coordinates that `order` names and the file lacks."""
    time = file.clock.name
    words = ["t" if word in (time, "time") else word for word in order]
    space = sorted(set(words) - _LETTERS.keys())
    timeless = file.options.step and "t" not in words
    missing = ([] if time or timeless else ["t"]) + ([] if has_axes else space)
    if not missing:
        return {}
    if len(words) != len(shape):
        shape = tuple(n for n in shape if n > 1)
    if len(words) != len(shape) or not space or not ("t" in words or timeless):
        raise NoFieldError(
            f"`order` is {','.join(order)}, but must name t, a coordinate and every other axis of "
            f"the shape {shape} in {file.where}"
        )
    lengths = dict(zip(words, shape, strict=True))
    check_size(math.prod(shape) // lengths.get("s", 1), file.where)
    notice(f"{file.where} has no values for {listing(missing)}; counting 0, 1, 2, ...")
    for word in missing:
        file.record(word, "time" if word == "t" else "axis", "it counts along the stored arrays")
    return {word: np.arange(float(lengths[word])) for word in missing}


def _no_times_or_axes(file: Contents, axes: list[Variable], shape: tuple[int, ...]) -> NoFieldError:
    """The error for a file in which nothing stands for the times, or for the coordinates."""
    others = [v for v in file if v.name != file.clock.name and v not in axes and v.shape != shape]
    vectors = [v.name for v in others if v.is_vector and v.size > 1 and v.size in shape]
    lacking = "x"
    offers = [offer("those coordinates", axes=",".join(vectors))] if vectors else []
    if file.clock.name is None and not file.options.step:
        lacking = "t or time"
        offers = [
            offer(f"the times in {name}", time=name, **({} if axes else {"axes": rest}))
            for name in vectors
            if (rest := ",".join(other for other in vectors if other != name)) or axes
        ]
    problem = f"{file.where} holds {file.summary()}, with nothing that can be {lacking}"
    fix = ". Add it; or if this is one step of a run, name the folder of all the steps"
    return NoFieldError(str(undecided(problem, offers or _usual_orders(file, axes, shape), fix)))


def _usual_orders(file: Contents, axes: list[Variable], shape: tuple[int, ...]) -> Iterator[str]:
    """Offers of the commonest orders that fit `shape`. Missing times or axes would count from 0."""
    names = [axis_name(v.name) for v in axes]
    lengths = {axis_name(v.name): v.size for v in axes}
    lengths |= {"t": file.clock.times.size} if file.clock.name else {}
    shape = tuple(n for n in shape if n > 1)
    timed = [] if file.options.step else ["t"]
    for tail in ([], ["c"]):
        space = names or SPACE[: max(0, len(shape) - len(timed + tail))]
        for head in ([*timed, *space], [*timed, *space[::-1]], [*space, *timed]):
            order = head + tail
            fits = space and len(order) == len(shape)
            if fits and all(lengths.get(w, n) == n for w, n in zip(order, shape, strict=True)):
                meaning = f"{order[0]} first" + (" and components last" if tail else "")
                yield offer(meaning, order=",".join(order))
