"""Where the cells of labelled data lie: which variables are its axes."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.arrays.cell_sizes import Axis, Faces, find_faces, spread, stated_volumes
from lrnr_jax.formats.arrays.cf import AXES_KEY, Labelled, LabelledFile, statement
from lrnr_jax.formats.arrays.grid import (
    Space,
    across_seam,
    grid_space,
    point_space,
    real_coordinate,
)
from lrnr_jax.formats.arrays.timeline import Clock
from lrnr_jax.formats.names import axis_name, geographic_unit, is_doubtful, role_of
from lrnr_jax.formats.roles import Reading, Roles, Stated, undecided
from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.structure import height_objection

_LISTED = "the fields list it among their coordinates"


class Placement(NamedTuple):
    """The cells of the fields.

    Attributes:
        space: Their centres and volumes.
        dims: The dimensions that they span, in the order of `space.shape`.
        filled: Which of them have a volume, in that shape.
        units: The unit of each axis.
        axes: The variable or dimension behind each axis.
        measures: The variables that gave the volumes.
        moving: The variable of each axis, if the cells move with time.
    """

    space: Space
    dims: list[str]
    filled: np.ndarray
    units: dict[str, str]
    axes: list[str]
    measures: list[str]
    moving: list[str]


def place_cells(
    roles: Roles,
    file: LabelledFile,
    clock: Clock,
    fields: Mapping[str, Labelled],
    dims: Sequence[str],
) -> Placement:
    """The cells of `fields`, whose dimensions of space are `dims`."""
    sizes = file.sizes
    long = [dim for dim in dims if sizes[dim] > 1] or list(dims)
    faces = find_faces(roles, file, long)
    search = _Search(roles, file, clock, fields, dims, faces)
    names = search.axes(long)
    axes = [search.read(name) for name in names]
    if not axes and faces is not None:
        roles.record("the nodes of the mesh", "axis", "the mesh lists its coordinates")
        axes = faces.centres() if faces.dim in long else [faces.x, faces.y]

    covered = {dim for axis in axes for dim in axis.dims}
    rest = [dim for dim in long if dim not in covered]
    if rest and roles.options.axes is not None:
        reading = Reading("all of them", {"axes": ",".join([*roles.options.axes, *rest])})
        problem = f"{roles.where}: `axes` gives no coordinate along {listing(rest)}"
        raise undecided(problem, [reading])
    axes += [search.read(search.along(dim)) for dim in rest]
    counted = [axis.name for axis in axes if axis.name in sizes and not search.has(axis.name)]
    if counted:
        notice(f"{roles.where} has no values for {listing(counted)}; counting 0, 1, 2, ...")
        if roles.options.axes is None and all(len(axis.dims) == 1 for axis in axes):
            axes.sort(key=lambda axis: search.role(axis.name) or "~")

    spanned = list(dict.fromkeys(dim for axis in axes for dim in axis.dims))
    titles = [search.title(axis.name) for axis in axes]
    shape = {dim: sizes[dim] for dim in spanned}
    if len(axes) == len(spanned) and all(len(axis.dims) == 1 for axis in axes):
        space = grid_space(titles, [axis.values for axis in axes], roles.where)
    else:
        space = point_space(titles, [spread(axis.values, axis.dims, shape) for axis in axes])

    volumes, measures = stated_volumes(roles, file, fields, axes, shape, faces)
    filled = np.ones(space.shape, bool)
    if volumes is not None:
        filled = np.isfinite(volumes) & (volumes > 0)
        space = space._replace(volumes=np.where(filled, volumes, 1.0).ravel())
    moves = any(map(search.moves, names))
    if moves and len(names) < len(axes):
        raise DataError(f"{roles.where}: {listing(names)} move, and {listing(rest)} has no values")
    units = {title: axis.unit for title, axis in zip(titles, axes, strict=True)}
    stored = [axis.name for axis in axes]
    return Placement(space, spanned, filled, units, stored, measures, names if moves else [])


class _Search:
    """The evidence on which variables are the axes, for `Roles`."""

    def __init__(
        self,
        roles: Roles,
        file: LabelledFile,
        clock: Clock,
        fields: Mapping[str, Labelled],
        dims: Sequence[str],
        faces: Faces | None,
    ) -> None:
        self._roles = roles
        self._file = file
        self._time_dim = clock.dim
        self._faces = faces
        self._dims = dims
        self._usable = {
            name: variable
            for name, variable in file.variables.items()
            if variable.is_real and set() < set(variable.dims) - {clock.dim} <= set(dims)
        }
        self._listed = {name for v in fields.values() for name in _coordinates_of(file, v)}

    def has(self, name: str) -> bool:
        """Whether the file has values under a name."""
        return name in self._usable

    def role(self, name: str) -> str | None:
        """Which of x, y and z a variable or a bare dimension stands for."""
        role = self._file.role(name) if self.has(name) else role_of(name)
        if role is None and name in self._listed and self.has(name):
            # The fields call it a coordinate, so a part of its name is enough, as in x_rho.
            role = next((r for r in map(role_of, name.split("_")) if r in ("x", "y", "z")), None)
        return role

    def title(self, name: str) -> str:
        """The name of an axis in the data."""
        return self._usable[name].title(axis_name(name)) if self.has(name) else axis_name(name)

    def axes(self, long: list[str]) -> list[str]:
        """The variables that are the axes, x first. They may leave some dimensions uncovered."""
        roles = self._roles
        if roles.options.axes is not None:
            return roles.axes([*self._usable, *(d for d in self._dims if not self.has(d))])
        written = [n for n in json.loads(str(self._file.attrs.get(AXES_KEY, "[]"))) if self.has(n)]
        for name in written:
            roles.record(name, "axis", f"the attribute {AXES_KEY} lists it")
        if written:
            return written

        own = [dim for dim in long if self.has(dim)]
        placed = any(self.role(name) in ("x", "y", "z") for name in own)
        if not (len(own) == len(long) and placed):
            names = [name for role in "xyz" for name in self._candidates(role, long)]
            stated = {name: s for name in names if (s := statement(self._usable[name]))}
            stated = {n: s for n, s in stated.items() if not self._may_be_bed(n, names)}
            for name in self._listed.intersection(names).difference(stated):
                stated[name] = Stated(str(self.role(name)), _LISTED)
            if found := roles.axes(names, stated, self._objection):
                return found
        for name in own:
            said = statement(self._usable[name])
            roles.record(name, "axis", said.why if said else "it is its dimension's coordinate")
        return sorted(own, key=lambda name: self.role(name) or "~")

    def along(self, dim: str) -> str:
        """The only coordinate that the fields list along a bare dimension, or else that itself."""
        listed = [n for n, v in self._usable.items() if n in self._listed and v.dims == (dim,)]
        if self.has(dim) or len(listed) != 1:
            return dim
        self._roles.record(listed[0], "axis", _LISTED)
        return listed[0]

    def read(self, name: str) -> Axis:
        """The values of an axis at the first time; 0, 1, 2, ... for a bare dimension."""
        if not self.has(name):
            self._roles.record(name, "axis", "it counts along a dimension of the fields")
            return Axis(name, (name,), np.arange(float(self._file.sizes[name])), "")
        variable = self._usable[name]
        values = self._at(name, 0)
        unit = variable.text("units")
        standard = variable.text("standard_name")
        unit = geographic_unit(name, unit) or geographic_unit(standard, unit) or unit
        if unit == "degrees_east":
            joined = across_seam(values)
            if joined is not values:
                notice(
                    f"{self._roles.where}: {name} crosses the seam of its range, so it is taken "
                    f"to run from {joined.min():g} to {joined.max():g}"
                )
            values = joined
        return Axis(name, tuple(d for d in variable.dims if d != self._time_dim), values, unit)

    def moves(self, name: str) -> bool:
        """Whether a variable changes with time. WRF repeats its fixed coordinates in each frame."""
        if not self.has(name) or self._time_dim not in self._usable[name].dims:
            return False
        frames = self._file.sizes[str(self._time_dim)]
        first = self._raw(name, 0)
        later = (self._raw(name, i) for i in {min(1, frames - 1), frames // 2, frames - 1})
        return not all(np.array_equal(first, values, equal_nan=True) for values in later)

    def _raw(self, name: str, frame: int) -> np.ndarray:
        variable = self._usable[name]
        key = tuple(frame if dim == self._time_dim else slice(None) for dim in variable.dims)
        return np.asarray(variable.array.take(key))

    def _at(self, name: str, frame: int) -> np.ndarray:
        return real_coordinate(self._raw(name, frame), f"{self._roles.where}: {name}")

    def _candidates(self, role: str, long: list[str]) -> list[str]:
        """The variables that claim a role, less those that the file's own word puts second."""
        names = [
            name
            for name, variable in self._usable.items()
            if self.role(name) == role and set(variable.dims) - {self._time_dim} <= set(long)
            # Fluxes and surfaces say which way is positive, too.
            if not (role == "z" and self._time_dim in variable.dims and name not in self._listed)
        ]
        preferences: list[Callable[[str], bool]] = [self._listed.__contains__, self._file.is_own]
        if role == "z":
            preferences.reverse()
        # FVCOM stores both kinds of coordinates, and fills the unused kind with zeros.
        preferences.append(lambda name: bool(np.ptp(self._raw(name, 0))))
        for preferred in preferences:
            if len(names) > 1:
                names = list(filter(preferred, names)) or names
        return names

    def _may_be_bed(self, name: str, names: list[str]) -> bool:
        """Whether a vertical variable lies on the cells that x and y place, unlisted by fields."""
        if self.role(name) != "z" or name in self._listed or self._file.is_own(name):
            return False
        level = {d for n in names if self.role(n) in ("x", "y") for d in self._usable[n].dims}
        return set(self._usable[name].dims) <= level

    def _objection(self, name: str, earlier: list[str]) -> str | None:
        if name in self._listed or self._file.is_own(name) or statement(self._usable[name]):
            return None
        if self.moves(name):
            return "it changes with time, and an axis does not"
        covered = {dim for axis in earlier for dim in self._usable[axis].dims}
        if not earlier or not set(self._usable[name].dims) - {self._time_dim} <= covered:
            return None
        if is_doubtful(name) and not is_doubtful(earlier[0]):
            return f"{listing(earlier)} alone tells the cells apart"
        if len(earlier) < 2:
            return None
        if self._faces is not None:
            return f"the faces in {self._faces.name} make the mesh a plane, and it is a height"
        axes = [self.read(n) for n in (*earlier, name)]
        shape = {dim: self._file.sizes[dim] for axis in axes for dim in axis.dims}
        x, y, z = (spread(axis.values, axis.dims, shape).ravel() for axis in axes)
        if not np.ptp(z):
            return "it is the same everywhere"
        return height_objection(self._roles, name, earlier, x, y, z)


def _coordinates_of(file: LabelledFile, field: Labelled) -> list[str]:
    """The coordinates that a field lists, itself or through its UGRID mesh."""
    names = field.text("coordinates").split()
    if (mesh := file.variables.get(field.text("mesh"))) is not None:
        names += mesh.text(f"{field.text('location')}_coordinates").split()
    return names
