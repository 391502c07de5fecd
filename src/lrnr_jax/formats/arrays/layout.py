"""The times, cells and fields among bare arrays, which have names and shapes and nothing else."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.metadata import UNIX_SECONDS
from lrnr_jax.formats.arrays.evidence import MOST_AXES, Evidence
from lrnr_jax.formats.arrays.grid import Space, across_seam, cell_widths, grid_space, point_space
from lrnr_jax.formats.arrays.matching import (
    POINTS,
    Layout,
    is_vector,
    layouts,
    line_of,
    matched,
    ordered,
    values_of,
)
from lrnr_jax.formats.arrays.variables import (
    COMPONENT,
    SAMPLE,
    TIME,
    Dim,
    Stored,
    Variable,
    grid_source,
)
from lrnr_jax.formats.names import axis_name, is_doubtful, is_longitude, role_of, short_name
from lrnr_jax.formats.roles import Reading, Roles, undecided
from lrnr_jax.formats.source import DataError, Options, Source, check_size
from lrnr_jax.formats.structure import key_columns
from lrnr_jax.formats.tables.grouping import rows_source

_POINT_NAMES = ("points", "coordinates", "coords", "nodes", "xy", "xyz")
# The units of times that NumPy stores as dates and as durations.
_TIME_UNITS = {"M": UNIX_SECONDS, "m": "s"}
_NO_TIME = np.array([np.nan])


class UnmatchedError(DataError):
    """No array spans the times and the cells. The arrays may be single steps instead."""


class _Keys(NamedTuple):
    """The times and coordinates as stored, and what each word of `order` then means."""

    times: np.ndarray
    coordinates: dict[str, np.ndarray]
    meanings: dict[str, Dim]


def arrays_source(
    kind: str, where: object, arrays: Mapping[str, Stored], options: Options
) -> Source:
    """Find the times, coordinates and fields among named arrays."""
    roles = Roles(where, options)
    if _is_table(arrays, options):
        return _table_source(kind, roles, arrays)
    evidence = Evidence(roles, arrays)
    time = roles.time(list(arrays), objection=evidence.against_time)
    rest = [name for name in arrays if name != time]
    axes = roles.axes(rest, objection=evidence.against_axis) or _point_list(roles, rest)
    candidates = _candidates(roles, evidence, arrays, [time, *axes] if time else axes)
    if not candidates:
        raise UnmatchedError(
            f"{where} has no field to read; it holds {_contents(arrays)}. Check `fields`"
        )

    largest = max(candidates.values(), key=lambda array: array.size).shape
    order = _words(options.order, [*arrays, *map(axis_name, axes)])
    if order is None and options.step and not axes and is_vector(largest):
        order = ["x"]
    if order is None and not (axes and (time or options.step)):
        raise _keys_missing(where, arrays, time, axes, largest, options.step)
    keys = _keys(roles, arrays, time, axes, order, largest)
    layout, variables = _fit(where, candidates, keys, order)
    if not variables:
        in_order = f" in the order {','.join(order)}" if order else ""
        raise UnmatchedError(
            f"{where}: no array has an axis for time and for each of "
            f"{listing(list(keys.coordinates))}{in_order}; it holds {_contents(arrays)}. Check "
            "`time`, `axes` and `order`"
        )
    used = {variable.name for variable in variables}
    unused = [name for name in candidates if name not in used and options.asks_for(name)]
    roles.leave_out(unused, "not matching the times and coordinates")
    if len({short_name(name) for name in used}) == len(used):
        variables = [variable._replace(name=short_name(variable.name)) for variable in variables]

    space = _space(where, keys.coordinates, layout)
    source = grid_source(kind, where, values_of(keys.times), space, variables, options)
    units = {axis_name(name): arrays[name].unit for name in axes} | dict(source.units)
    source = replace(source, reasons=roles.reasons, units=units)
    return with_time_units(source, arrays[time]) if time else source


def with_time_units(source: Source, times: Stored) -> Source:
    """`source` with the unit and calendar of the array that gave its times."""
    unit = _TIME_UNITS.get(times.dtype.kind, times.unit)
    return replace(source, time_units=unit or None, calendar=times.calendar or None)


def _contents(arrays: Mapping[str, Stored]) -> str:
    return listing([f"{name} {array.shape}" for name, array in arrays.items()])


def _is_table(arrays: Mapping[str, Stored], options: Options) -> bool:
    """Whether times, coordinates and the largest array are vectors of one length: columns."""
    rows = max((array.size for array in arrays.values()), default=0)
    longest = {name: array for name, array in arrays.items() if array.size == rows}
    if rows < 2 or not all(is_vector(a.shape) and a.dtype.kind != "c" for a in longest.values()):
        return False
    shorter_times = any(role_of(n) == "t" and not is_doubtful(n) for n in arrays.keys() - longest)
    timed = [name for name in longest if role_of(name) == "t" or short_name(name) == options.time]
    placed = options.axes or any(role_of(name) in ("x", "y", "z") for name in longest)
    return bool(timed and placed and longest.keys() - timed) and not shorter_times


def _table_source(kind: str, roles: Roles, arrays: Mapping[str, Stored]) -> Source:
    """Arrays that are the columns of a table, with a row for each time and point."""
    where = roles.where
    rows = max(array.size for array in arrays.values())
    columns = {}
    for name, array in arrays.items():
        if array.size == rows and array.dtype.kind in "Mm":
            columns[name] = array.coordinate(f"{where}: {name}").ravel()
        elif array.size == rows and array.dtype.kind in "fiub":
            columns[name] = array.whole(where).ravel().astype(float)
    time, axes, counters = key_columns(roles, columns, timeless=roles.options.step)
    fields = [name for name in columns if name not in (time, *axes, *counters)]
    if not fields:
        raise DataError(f"{where} has no field to read; it holds {_contents(arrays)}")
    shorter = [name for name, array in arrays.items() if 1 < array.size < rows]
    roles.leave_out(shorter, "not as long as the times and coordinates")
    times = columns[time] if time else np.zeros(rows)
    table = np.stack([times, *(columns[name] for name in (*axes, *fields))], axis=1)
    source = rows_source(kind, where, table, list(map(axis_name, axes)), fields)
    units = {axis_name(n) if n in axes else n: arrays[n].unit for n in (*axes, *fields)}
    source = replace(source, reasons=roles.reasons, units=units)
    return with_time_units(source, arrays[time]) if time else replace(source, times=_NO_TIME)


def _point_list(roles: Roles, names: Sequence[str]) -> list[str]:
    """The array that holds all coordinates together, if one is named so."""
    found = [name for name in names if short_name(name).lower() in _POINT_NAMES][:1]
    for name in found:
        roles.record(name, "axis", "its name stands for a list of points")
    return found


def _candidates(
    roles: Roles, evidence: Evidence, arrays: Mapping[str, Stored], keys: Sequence[str]
) -> dict[str, Stored]:
    """The arrays that may be fields: numeric, wanted, and no mere copy of one of the `keys`."""
    options = roles.options
    has_arrays = any(array.size > 1 for name, array in arrays.items() if name not in keys)
    candidates = {}
    for name, array in arrays.items():
        if name in keys:
            continue
        if array.dtype.kind not in "fiubc" or not array.size or not array.shape:
            roles.record(name, "left out", "it is no array of numbers")
        elif array.size == 1 and has_arrays:
            roles.record(name, "left out", "it is one number")
        elif options.fields is None and any(evidence.repeats(name, key) for key in keys):
            roles.record(name, "left out", "it repeats a time or coordinate")
        elif options.wants(short_name(name)) or options.wants(name):
            candidates[name] = array
    return candidates


def _words(order: Sequence[str] | None, names: Sequence[str]) -> list[str] | None:
    """`order` as a list, with "txy" split into letters."""
    if order is not None and len(order) == 1 and order[0] not in names:
        return list(order[0])
    return None if order is None else list(order)


def _keys_missing(
    where: object,
    arrays: Mapping[str, Stored],
    time: str | None,
    axes: list[str],
    shape: tuple[int, ...],
    step: bool,
) -> UnmatchedError:
    """The refusal of a file in which nothing stands for the times, or for the coordinates."""
    lacks_time = time is None and not step
    problem = (
        f"{where} holds {_contents(arrays)}, with nothing that can be "
        f"{'t or time' if lacks_time else 'x'}"
    )
    vectors = [
        name
        for name, array in arrays.items()
        if name != time and name not in axes and array.shape != shape
        if is_vector(array.shape) and array.size > 1 and array.size in shape
    ]
    if vectors and lacks_time and axes:
        readings = [Reading(f"the times in {name}", {"time": name}) for name in vectors]
    elif vectors and lacks_time:
        readings = [
            Reading(f"the times in {name}", {"time": name, "axes": ",".join(others)})
            for name in vectors
            if (others := [other for other in vectors if other != name])
        ]
    else:
        readings = [Reading("those coordinates", {"axes": ",".join(vectors)})] if vectors else []
    if not readings:
        readings = _counting_readings(arrays, time, axes, shape, step)
    if not readings:
        return UnmatchedError(
            f"{problem}. Add it; or if this is one step of a run, name the folder of all the steps"
        )
    return UnmatchedError(str(undecided(problem, readings)))


def _counting_readings(
    arrays: Mapping[str, Stored],
    time: str | None,
    axes: list[str],
    shape: tuple[int, ...],
    step: bool,
) -> list[Reading]:
    """The commonest orders that fit `shape`, under which what is missing counts from 0."""
    lengths = {axis_name(name): arrays[name].size for name in axes}
    lengths |= {TIME: arrays[time].size} if time else {}
    shape = tuple(n for n in shape if n > 1)
    timed = [] if step else [TIME]
    readings = []
    for tail in ([], [COMPONENT]):
        space = list(map(axis_name, axes)) or list("xyz"[: max(0, len(shape) - len(timed + tail))])
        for head in ([*timed, *space], [*timed, *space[::-1]], [*space, *timed]):
            order = head + tail
            fits = space and len(order) == len(shape)
            if fits and all(lengths.get(w, n) == n for w, n in zip(order, shape, strict=True)):
                meaning = f"{order[0]} first" + (" and components last" if tail else "")
                readings.append(Reading(meaning, {"order": ",".join(order)}))
    return [reading for i, reading in enumerate(readings) if reading not in readings[:i]]


def _keys(
    roles: Roles,
    arrays: Mapping[str, Stored],
    time: str | None,
    axes: list[str],
    order: list[str] | None,
    shape: tuple[int, ...],
) -> _Keys:
    """Read the times and coordinates, and count 0, 1, 2, ... for those that the file lacks."""
    where = roles.where
    counted = {} if order is None else _counted(roles, order, shape, time, axes)
    times = counted.pop(TIME, _NO_TIME)
    if time is not None:
        times = arrays[time].coordinate(f"{where}: {time}")
    if line_of(times) is None:
        raise DataError(f"{where}: the times have shape {times.shape}; store one time a frame")

    coordinates = {axis_name(name): arrays[name].coordinate(f"{where}: {name}") for name in axes}
    if len(coordinates) < len(axes):
        raise DataError(f"{where}: {listing(axes)} stand for the same axis; check `axes`")
    if len(axes) == 1:
        [rows] = coordinates.values()
        if rows.ndim == 2 and 1 < min(rows.shape) <= MOST_AXES and line_of(rows) is None:
            columns = rows.T if rows.shape[1] <= MOST_AXES else rows
            coordinates = dict(zip("xyz", columns, strict=False))
    for name in filter(is_longitude, coordinates):
        coordinates[name] = across_seam(coordinates[name])
    coordinates = coordinates or counted

    meanings: dict[str, Dim] = {"t": TIME, "time": TIME, "c": COMPONENT, "s": SAMPLE}
    meanings |= {name: i for names in (axes, coordinates) for i, name in enumerate(names)}
    meanings[time or "t"] = TIME
    if unknown := [word for word in order or () if word not in (*meanings, POINTS)]:
        known = listing([*meanings, POINTS])
        raise DataError(f"`order` has {unknown[0]!r}, but the axes of {where} are {known}")
    return _Keys(times, coordinates, meanings)


def _counted(
    roles: Roles, order: list[str], shape: tuple[int, ...], time: str | None, axes: list[str]
) -> dict[str, np.ndarray]:
    words = [TIME if word in (time, "time") else word for word in order]
    space = sorted(set(words) - {TIME, COMPONENT, SAMPLE})
    timeless = roles.options.step and TIME not in words
    missing = ([] if time or timeless else [TIME]) + ([] if axes else space)
    if not missing:
        return {}
    if len(words) != len(shape):
        shape = tuple(n for n in shape if n > 1)
    if len(words) != len(shape) or not space or not (TIME in words or timeless):
        raise UnmatchedError(
            f"`order` is {','.join(order)}, but must name t, a coordinate and every other axis of "
            f"the shape {shape} in {roles.where}"
        )
    lengths = dict(zip(words, shape, strict=True))
    check_size(math.prod(shape) // lengths.get(SAMPLE, 1), roles.where)
    notice(f"{roles.where} has no values for {listing(missing)}; counting 0, 1, 2, ...")
    for word in missing:
        roles.record(word, "time" if word == TIME else "axis", "it counts along the stored arrays")
    return {word: np.arange(float(lengths[word])) for word in missing}


def _fit(
    where: object, candidates: Mapping[str, Stored], keys: _Keys, order: list[str] | None
) -> tuple[Layout, list[Variable]]:
    """The plainest layout that some array fits, and those arrays."""
    for layout in layouts(keys.times, list(keys.coordinates.values())):
        variables = []
        for name, array in candidates.items():
            if order is None:
                dims = matched(f"{where}: {name}", array.shape, layout, list(keys.coordinates))
            else:
                dims = ordered(order, array.shape, layout, keys.meanings)
            if dims is not None:
                variables.append(Variable(name, array, dims))
        if variables:
            return layout, variables
    return Layout({}, []), []


def _space(where: object, coordinates: Mapping[str, np.ndarray], layout: Layout) -> Space:
    axes = list(coordinates)
    if layout.scattered:
        return point_space(axes, [np.atleast_1d(c.squeeze()) for c in coordinates.values()])
    centres = list(map(values_of, coordinates.values()))
    if not layout.edges:
        return grid_space(axes, centres, where)
    notice(
        f"{where}: the fields are one shorter than {listing([axes[i] for i in layout.edges])}, so "
        "those are taken for the edges of the cells"
    )
    widths = list(map(cell_widths, centres))
    for i in layout.edges:
        widths[i] = abs(np.diff(centres[i]))
        centres[i] = (centres[i][:-1] + centres[i][1:]) / 2
    volumes = reduce(np.multiply.outer, widths).ravel()
    return grid_space(axes, centres, where)._replace(volumes=volumes)
