"""Which variable is the time, and which are the axes. This is decided nowhere else.

`Roles` ranks the claims: options, then what the file states, then names. This module supplies the
candidates, and the objections that the data raise against them. A frame's cells share their time,
and an axis stays put and tells cells apart. How that shows depends on whether the data are the
rows of a table, bare arrays, or arrays with named dimensions.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.metadata import UNIX_SECONDS
from lrnr_jax.formats.dataset import ROW, Dataset, Variable
from lrnr_jax.formats.resolver.cells import Faces, is_surface, line_of, spread
from lrnr_jax.formats.resolver.conventions import time_attribute
from lrnr_jax.formats.roles import (
    Reading,
    Roles,
    Stated,
    is_counter,
    is_doubtful,
    role_of,
    undecided,
)
from lrnr_jax.formats.source import AXES_KEY, MAX_FRAMES, DataError

SPACE = ("x", "y", "z")
# Solvers with elements store a few places twice. Only this many times more is "most of them".
_MOST = 1.5
_UNSHARED = "a frame's cells would share their time, and these rows do not"
_LISTED = "the fields list it among their coordinates"
_ONE_STEP = "If it is one step of a run, name the folder or a pattern of all the steps"


class Clock(NamedTuple):
    """The times as stored, and the variable and dimension that hold them. NaN means no time."""

    times: np.ndarray = np.array([np.nan])
    name: str | None = None
    dim: str | None = None
    units: str | None = None
    calendar: str | None = None

    @classmethod
    def of(cls, data: Dataset, name: str, where: object) -> "Clock":
        """The times in a variable."""
        variable = data.variables[name]
        units = {"M": UNIX_SECONDS, "m": "s"}.get(variable.dtype.kind, variable.text("units"))
        unit, _, origin = units.partition(" since ")
        # An origin that is no date is dropped, as in WRF's "minutes since simulation start".
        units = units if origin.strip()[:1].isdigit() else unit
        times = np.atleast_1d(data.coordinate(name, where))
        dim = variable.dims[0] if variable.dims else None
        return cls(times, name, dim, units or None, variable.text("calendar") or None)


def find_clock(roles: Roles, data: Dataset) -> Clock:
    """The times: a variable, a dimension to count along, or an attribute of one step."""
    options = roles.options
    stamp = time_attribute(data.attrs, options.time) if options.step else None
    vectors = {
        name: variable
        for name, variable in data.variables.items()
        if data.is_bare or (len(variable.dims) <= 1 and variable.is_real)
    }
    lengths = {name: variable.size for name, variable in vectors.items()}
    timed = {v.dims for name, v in vectors.items() if data.role(name) == "t"}
    for dim in data.sizes.keys() - {*vectors, ROW}:
        if dim == options.time or (dim,) not in timed:
            lengths[dim] = data.sizes[dim]

    def objection(name: str) -> str | None:
        return _against_time(roles, data, name) if name in vectors else None

    name = None
    if stamp is None or options.time is None or options.time in lengths:
        claims = [name for name in lengths if data.role(name) == "t"]
        # One number beside a vector of times is a forecast's start, or the like.
        for single in (name for name in claims if lengths[name] == 1 and not options.time):
            sure = data.is_bare and not is_doubtful(single)
            rivals = [n for n in claims if lengths.get(n, 0) > 1 and not (sure and is_doubtful(n))]
            if any(objection(rival) is None for rival in rivals):
                del lengths[single]
        stated = _strongest(data, [name for name in lengths if name in vectors])
        name = roles.time(list(lengths), stated, objection)

    if name in vectors:
        return Clock.of(data, name, roles.where)
    if options.step and (name is None or lengths[name] == 1):
        clock = Clock(dim=ROW if data.is_table else name)
        if stamp is not None:
            roles.record("an attribute of each step", "time", "the file states it")
        return clock if stamp is None else clock._replace(times=np.array([stamp]))
    if name is None and data.is_bare:
        return Clock()  # `order` may still say which axis counts the frames.
    if name is None:
        raise _no_time_column(roles, data) if data.is_table else _no_time_dimension(roles, data)
    if not 0 < lengths[name] <= MAX_FRAMES:
        raise DataError(f"{roles.where} has {lengths[name]:,} frames, not 1 to {MAX_FRAMES:,}")
    notice(f"{roles.where} has no values for {name}; counting 0, 1, 2, ...")
    return Clock(np.arange(float(lengths[name])), dim=name)


def find_axes(
    roles: Roles,
    data: Dataset,
    clock: Clock,
    fields: Mapping[str, Variable] | None = None,
    dims: Sequence[str] = (),
    faces: Faces | None = None,
) -> list[str]:
    """The variables that are the axes, x first.

    With named dimensions, give the `fields`, their `dims` of space and the `faces` of their mesh.
    The result may then hold dimensions that have no variable.
    """
    names = [name for name in data.variables if name != clock.name]
    if fields is not None:
        along = {name: set(data.variables[name].dims) - {clock.dim} for name in names}
        names = [n for n in names if data.variables[n].is_real and set() < along[n] <= set(dims)]
    elif clock.dim is not None:
        columns = data.variables
        names = [n for n in names if columns[n].dims == (clock.dim,) and columns[n].is_real]
    if roles.options.axes is not None:
        return roles.axes([*names, *(dim for dim in dims if dim not in names)])
    if written := [name for name in _listed_axes(data) if name in names]:
        for name in written:
            roles.record(name, "axis", "the file lists it as one")
        return written
    if fields is not None:
        return _Dimensions(roles, data, clock, fields, names, faces).axes(dims)
    stated = {name: role for name in names if (role := data.variables[name].role)}
    against = _against_array if data.is_bare else partial(_against_column, clock=clock)
    return roles.axes(names, stated, lambda name, earlier: against(roles, data, name, earlier))


def is_line(variable: Variable, where: object) -> bool:
    """Whether an array is a vector, or repeats one as the arrays from `meshgrid` do."""
    if variable.is_vector:
        return True
    if not variable.is_real or not variable.size:
        return False
    # Two slices rule out nearly every field, without reading all of a large one.
    rest = (slice(None),) * (len(variable.shape) - 1)
    first, last = (np.asarray(variable.take((i, *rest))) for i in (0, variable.shape[0] - 1))
    level = (first == first.flat[0]).all() and (last == last.flat[0]).all()
    if not (level or np.array_equal(first, last)):
        return False
    whole = variable.whole(where)
    return bool(np.isfinite(whole).all()) and line_of(whole) is not None


def at_frame(variable: Variable, time_dim: str | None, frame: int) -> np.ndarray:
    """A variable at one time, or all of it if it has no time."""
    key = tuple(frame if dim == time_dim else slice(None) for dim in variable.dims)
    return np.asarray(variable.take(key))


def moves(variable: Variable, clock: Clock) -> bool:
    """Whether a variable changes with time. WRF repeats its fixed coordinates in each frame."""
    if clock.dim not in variable.dims:
        return False
    count = len(clock.times)
    first = at_frame(variable, clock.dim, 0)
    later = (at_frame(variable, clock.dim, i) for i in {1, count // 2, count - 1} if 0 < i < count)
    return not all(np.array_equal(first, values, equal_nan=True) for values in later)


def distinct_rows(*columns: np.ndarray) -> int:
    """The number of distinct rows in some columns."""
    return int(_labels(columns).max(initial=-1)) + 1


def _listed_axes(data: Dataset) -> list[str]:
    listed = data.attrs.get(AXES_KEY, [])
    return listed if isinstance(listed, list) else json.loads(str(listed))


def _labels(columns: Sequence[np.ndarray]) -> Int[np.ndarray, " rows"]:
    """A number from 0 for each row, which equal rows share."""
    labels = np.unique(columns[0], return_inverse=True)[1]
    for column in columns[1:]:
        values, own = np.unique(column, return_inverse=True)
        labels = np.unique(labels * len(values) + own, return_inverse=True)[1]
    return labels


def _strongest(data: Dataset, names: list[str]) -> dict[str, Stated]:
    """The stated role of each variable. Of several that are stated to be times, the best stay."""
    stated = {name: role for name in names if (role := data.variables[name].role)}
    for name in names:
        if data.is_own(name) and role_of(name) == "t" and not is_counter(name):
            stated.setdefault(name, Stated("t", "it is the coordinate of the dimension of time"))

    def weakness(name: str) -> tuple[bool, ...]:
        variable = data.variables[name]
        standard = variable.text("standard_name")
        return (
            standard == "forecast_period" or variable.from_text,
            not data.is_own(name),
            standard == "forecast_reference_time",
            standard != "time" and variable.text("axis") != "T",
        )

    weaknesses = {name: weakness(name) for name, s in stated.items() if s.role == "t"}
    least = min(weaknesses.values(), default=())
    return {name: s for name, s in stated.items() if weaknesses.get(name, least) == least}


def _against_time(roles: Roles, data: Dataset, name: str) -> str | None:
    """Why a variable holds no times, or None if it may."""
    variable = data.variables[name]
    step = roles.options.step
    if data.is_table:
        return _against_time_column(data, name, roles.where)
    if data.is_bare and variable.size == 1:
        doubtful = is_doubtful(name) and not (step and is_counter(name))
        return "it is one number, such as the length of the run" if doubtful else None
    placed = {v.dims for n, v in data.variables.items() if v.dims and data.role(n) in ("x", "y")}
    on_cells = variable.dims in placed and is_doubtful(name) and not data.is_own(name)
    along_space = any(role_of(dim) in SPACE for dim in variable.dims)
    if on_cells or along_space or not is_line(variable, roles.where):
        return "it changes from cell to cell, and a frame's cells share their time"
    if step and is_doubtful(name) and variable.size > 1 and (data.is_bare or name[0].isupper()):
        return "a step has one time, and it holds many"
    return None


def _place_columns(data: Dataset) -> list[str]:
    placed = [n for n, v in data.variables.items() if v.dims and data.role(n) in SPACE]
    return [name for name in placed if not is_doubtful(name)] or placed


def _against_time_column(data: Dataset, name: str, where: object) -> str | None:
    times = data.variables[name].whole(where)
    places = [data.variables[axis].whole(where) for axis in _place_columns(data)]
    in_order = bool((times[1:] >= times[:-1]).all())
    sure = not is_doubtful(name) or is_counter(name)
    if (sure and in_order) or not places or distinct_rows(*places) == 1:
        return None
    frames = _labels([times])
    sizes = np.bincount(frames)
    # Some place is seen at two of its values, which is never so for a field of one snapshot.
    if np.median(sizes) > 1 and distinct_rows(*places, times) > distinct_rows(*places):
        return None
    # No place recurs. These may still be frames of points that move.
    if sure or sizes.min() == 1:
        return None if sizes.min() > 1 else _UNSHARED
    regular = len(sizes) > 1 and (in_order or sizes.min() == sizes.max())
    if regular and all(_frames_span(frames, place) for place in places):
        return None
    return "it has one value at each place, as a field does"


def _frames_span(frames: Int[np.ndarray, " rows"], place: Float[np.ndarray, " rows"]) -> bool:
    """Whether each frame reaches across half the domain, as the contours of a field seldom do."""
    order = np.argsort(frames, kind="stable")
    starts = np.flatnonzero(np.diff(frames[order], prepend=-1))
    extents = np.maximum.reduceat(place[order], starts) - np.minimum.reduceat(place[order], starts)
    return bool(2 * extents.min() >= np.ptp(place))


def _against_spare_axis(
    roles: Roles, name: str, earlier: list[str], values: Callable[[], Sequence[np.ndarray]]
) -> str | None:
    """Why a variable is no axis, when the `earlier` axes already tell the cells apart.

    `values` reads those axes and the variable, at the cells of one frame.
    """
    if is_doubtful(name) and not is_doubtful(earlier[0]):
        return f"{listing(earlier)} alone tells the cells apart"
    if len(earlier) < 2 or not is_surface(*(column.ravel().astype(float) for column in values())):
        return None
    notice(
        f"{roles.where}: {name} is a height over {listing(earlier)}, so the cells are taken to be "
        f"in 2d. Set `axes`={','.join([*earlier, name])!r} for a surface in 3d"
    )
    return f"it is a height over {listing(earlier)}, with one value at each place"


def _against_column(
    roles: Roles, data: Dataset, name: str, earlier: list[str], clock: Clock
) -> str | None:
    """Why a column of a table is no axis, or None if it may be."""
    if not earlier or (clock.name is None and len(earlier) == 1 and not is_doubtful(name)):
        return None
    *places, column = (data.variables[n].whole(roles.where) for n in (*earlier, name))
    times = np.broadcast_to(clock.times if clock.name else 0.0, len(column))
    cells = distinct_rows(times, *places)
    if distinct_rows(times, *places, column) >= _MOST * cells:
        return None
    if min(cells, distinct_rows(*places, column)) >= _MOST * distinct_rows(*places):
        return f"it changes with time at a fixed {listing(earlier)}, and an axis does not"
    first = times == times[0]
    return _against_spare_axis(roles, name, earlier, lambda: [c[first] for c in (*places, column)])


def _against_array(roles: Roles, data: Dataset, name: str, earlier: list[str]) -> str | None:
    """Why a bare array is no axis, or None if it may be."""
    arrays = data.variables
    array = arrays[name]
    field_shapes = [v.shape for n, v in arrays.items() if not role_of(n) or is_doubtful(n)]
    long = {n: [length for length in arrays[n].shape if length > 1] for n in (*earlier, name)}
    if earlier and long[earlier[0]] == long[name]:
        # With the shape of x, it is a side of a square grid, or a column of a list of points.
        if array.is_vector and any(s.count(array.size) > len(earlier) for s in field_shapes):
            return None
        alike = all(arrays[n].is_real and long[n] == long[name] for n in long)
        return _against_spare_axis(
            roles,
            name,
            earlier if alike else earlier[:1],
            lambda: [arrays[n].whole(roles.where) for n in long],
        )
    if array.is_vector:
        # Of x for the edges and xc for the centres, the fields' shapes choose the second.
        lengths = {n for shape in field_shapes for n in shape}
        rivals = [
            other.size
            for n, other in arrays.items()
            if role_of(n) == role_of(name) and other.is_vector
            if not is_doubtful(n) or (is_doubtful(name) and not roles.options.step)
        ]
        unfit = array.size not in lengths and lengths.intersection(rivals)
        return "no field has an axis of its length" if unfit else None
    if earlier and is_doubtful(name):
        return f"it has the shape of a field, and not that of {earlier[0]}"
    others = [v.shape for n, v in arrays.items() if n != name and role_of(n) == "y"]
    points = len(array.shape) == 2 and min(array.shape) <= len(SPACE)
    if (not earlier and (array.shape in others or points)) or is_line(array, roles.where):
        return None
    return "it changes along more than one direction, and an axis runs along one"


class _Dimensions:
    """Finds the axes among the variables that lie along the fields' named dimensions."""

    def __init__(
        self,
        roles: Roles,
        data: Dataset,
        clock: Clock,
        fields: Mapping[str, Variable],
        names: list[str],
        faces: Faces | None,
    ) -> None:
        self._roles = roles
        self._data = data
        self._clock = clock
        self._faces = faces
        self._usable = {name: data.variables[name] for name in names}
        self._listed = {name for v in fields.values() for name in v.text("coordinates").split()}

    def axes(self, dims: Sequence[str]) -> list[str]:
        """Coordinates, and then each dimension that they and the faces leave uncovered."""
        long = [dim for dim in dims if self._data.sizes[dim] > 1] or list(dims)
        found = self._coordinates(long)
        covered = {dim for name in found for dim in self._usable[name].dims}
        if not found and self._faces is not None:
            covered = {self._faces.dim, *self._faces.x.dims}
        found += [self._along(dim) for dim in long if dim not in covered]
        counted = any(name not in self._usable for name in found)
        if counted and all(len(self._usable[n].dims) == 1 for n in found if n in self._usable):
            found.sort(key=lambda name: self._role(name) or "~")
        return found

    def _coordinates(self, long: list[str]) -> list[str]:
        own = [dim for dim in long if dim in self._usable]
        if len(own) < len(long) or not any(self._role(name) in SPACE for name in own):
            names = [name for role in SPACE for name in self._candidates(role, long)]
            stated = {name: role for name in names if (role := self._usable[name].role)}
            stated = {n: role for n, role in stated.items() if not self._may_be_bed(n, names)}
            for name in self._listed.intersection(names).difference(stated):
                stated[name] = Stated(str(self._role(name)), _LISTED)
            if found := self._roles.axes(names, stated, self._objection):
                return found
        for name in own:
            said = self._usable[name].role
            why = said.why if said else "it is its dimension's coordinate"
            self._roles.record(name, "axis", why)
        return sorted(own, key=lambda name: self._role(name) or "~")

    def _role(self, name: str) -> str | None:
        if name not in self._usable:
            return role_of(name)
        role = self._data.role(name)
        if role is None and name in self._listed:
            # The fields call it a coordinate, so a part of its name is enough, as in x_rho.
            role = next((r for r in map(role_of, name.split("_")) if r in SPACE), None)
        return role

    def _along(self, dim: str) -> str:
        """The only coordinate that the fields list along a dimension, or else the dimension."""
        listed = [n for n, v in self._usable.items() if n in self._listed and v.dims == (dim,)]
        if dim in self._usable or len(listed) != 1:
            self._roles.record(dim, "axis", "it is a dimension of the fields")
            return dim
        self._roles.record(listed[0], "axis", _LISTED)
        return listed[0]

    def _candidates(self, role: str, long: list[str]) -> list[str]:
        """The variables that claim a role, without those that the file itself puts second."""
        time_dim = self._clock.dim
        names = [
            name
            for name, variable in self._usable.items()
            if self._role(name) == role and set(variable.dims) - {time_dim} <= set(long)
            # Fluxes and surfaces say which way is positive, too.
            if not (role == "z" and time_dim in variable.dims and name not in self._listed)
        ]
        preferences: list[Callable[[str], bool]] = [self._listed.__contains__, self._data.is_own]
        if role == "z":
            preferences.reverse()
        # FVCOM stores both kinds of coordinates, and fills the unused kind with zeros.
        preferences.append(lambda name: bool(np.ptp(at_frame(self._usable[name], time_dim, 0))))
        for preferred in preferences:
            if len(names) > 1:
                names = list(filter(preferred, names)) or names
        return names

    def _may_be_bed(self, name: str, names: list[str]) -> bool:
        """Whether a vertical variable lies on the cells that x and y place, unlisted by fields."""
        if self._role(name) != "z" or name in self._listed or self._data.is_own(name):
            return False
        level = {d for n in names if self._role(n) in ("x", "y") for d in self._usable[n].dims}
        return set(self._usable[name].dims) <= level

    def _objection(self, name: str, earlier: list[str]) -> str | None:
        variable = self._usable[name]
        time_dim = self._clock.dim
        if name in self._listed or self._data.is_own(name) or variable.role:
            return None
        if moves(variable, self._clock):
            return "it changes with time, and an axis does not"
        covered = [dim for axis in earlier for dim in self._usable[axis].dims if dim != time_dim]
        if not earlier or not set(variable.dims) - {time_dim} <= set(covered):
            return None
        if len(earlier) == 2 and self._faces is not None:
            return f"the faces in {self._faces.name} make the mesh a plane, and it is a height"
        if len(earlier) == 2 and not np.ptp(at_frame(variable, time_dim, 0)):
            return "it is the same everywhere"
        shape = {dim: self._data.sizes[dim] for dim in covered}

        def values() -> list[np.ndarray]:
            return [
                spread(at_frame(v, time_dim, 0), [d for d in v.dims if d != time_dim], shape)
                for v in map(self._usable.__getitem__, (*earlier, name))
            ]

        return _against_spare_axis(self._roles, name, earlier, values)


def _no_time_column(roles: Roles, data: Dataset) -> DataError:
    """The refusal of a table without times, which offers the columns that could hold them."""
    overruled = [reason for reason in roles.reasons if role_of(reason.name) == "t"]
    problem = f"{roles.where} has {data.contents()}, and none is named like t or time"
    if overruled:
        problem = f"{roles.where}: {overruled[0].name} is not the time, since {overruled[0].why}"
    possible = [
        name
        for name, column in data.variables.items()
        if column.dims and name not in _place_columns(data)
        if 2 * distinct_rows(column.whole(roles.where)) <= column.size
    ]
    possible = list(dict.fromkeys([*possible, *(reason.name for reason in overruled)]))
    if not possible:
        return DataError(f"{problem}. {_ONE_STEP}; otherwise add a column t")
    readings = [Reading(f"the times in {name}", {"time": name}) for name in possible]
    return undecided(f"{problem}. {_ONE_STEP}", readings)


def _no_time_dimension(roles: Roles, data: Dataset) -> DataError:
    problem = f"{roles.where} has no times among {data.contents()}. {_ONE_STEP}"
    widest = max((v.dims for v in data.variables.values()), key=len)
    placed = {
        dim
        for name, variable in data.variables.items()
        if data.role(name) in SPACE and len(variable.dims) < len(widest)
        for dim in variable.dims
    }
    free = [dim for dim in widest if dim not in placed and role_of(dim) is None]
    if len(widest) < 2 or not free:
        return DataError(problem)
    return undecided(problem, [Reading(f"frames along {dim}", {"time": dim}) for dim in free])
