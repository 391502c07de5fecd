"""Data with named dimensions, as in NetCDF: its fields, its axes and the grid that they form."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.dataset import SPACE, Contents, Variable, real_coordinate
from lrnr_jax.formats.resolver.cells import (
    Axis,
    Faces,
    against_spare_axis,
    find_faces,
    is_measure,
    make_axis,
    spread,
)
from lrnr_jax.formats.resolver.conventions import describing, find_masks, is_staggered
from lrnr_jax.formats.resolver.frames import COMPONENT, SAMPLE, TIME, Grid
from lrnr_jax.formats.roles import Reading, Stated, axis_name, is_doubtful, role_of, undecided
from lrnr_jax.formats.source import DataError, check_size

_SAMPLE_DIMS = ("sample", "member", "ensemble", "realization", "number", "run", "trajectory")
_COMPONENT_DIMS = ("component", "components", "field", "fields", "channel", "variable", "species")
_SPACE_DIM = re.compile(
    r"(?i)^n?_?[xyzijkr]_?\d?$|^s_|^(eta|xi)|lev|lay|depth|height|sig|row|col|west|south|top|lat"
    r"|lon|theta|phi|rad|node|cell|face|elem|point|station|gauge"
)
# A tensor in 3d has nine components. A longer dimension with no coordinate is counted as an axis.
_MOST_COMPONENTS = 9
_ONLY_COUNTS = "it is short, and no coordinate runs along it"
_LISTED = "the fields list it among their coordinates"

Choice = TypeVar("Choice")


def named_grid(file: Contents) -> Grid:
    """Choose the fields, find what each of their dimensions means, and place their cells."""
    sizes = file.sizes
    masks = find_masks(file, file.clock.dim)
    fields = _candidates(file, masks)
    meanings = _meanings(file, fields)
    fields = {name: _with_components(file, name, v, meanings) for name, v in fields.items()}
    if all(file.role(name) == "field" for name in fields):
        spanned = tuple(sizes)  # The format names its fields, and some may be constant in space.
    else:
        fields = _on_one_grid(file, fields, meanings)
        spanned = max((v.dims for v in fields.values()), key=lambda d: len({*d} - meanings.keys()))
    dims = [dim for dim in spanned if dim not in meanings]
    if not dims:
        raise DataError(f"{file.where} has no space dimension; it holds {file.summary()}")
    check_size(math.prod(sizes[dim] for dim in dims), f"A frame of {file.where}")

    long = [dim for dim in dims if sizes[dim] > 1] or dims
    faces = find_faces(file, long)
    names = _AxisSearch(file, fields, dims, faces).axes(dims, long)
    axes = _read_axes(file, names, long, faces)
    fields = {name: variable for name, variable in fields.items() if name not in names}
    if not fields:
        raise file.no_field()
    for name, _, why in file.reasons:
        if why == _ONLY_COUNTS and file.is_own(name) and file.options.axes is None:
            notice(
                f"{file.where}: {name} only counts, so it is taken for components. Set "
                f"`axes`={','.join([*names, name])!r} if it is an axis"
            )
    space = {dim for axis in axes for dim in axis.dims}
    fitting = {*space, *(dim for dim, meaning in meanings.items() if meaning != COMPONENT)}
    masks = {
        name: mask
        for name, mask in masks.items()
        if space & set(mask.dims) and all(dim in fitting or sizes[dim] == 1 for dim in mask.dims)
    }
    return Grid(fields, masks, axes, meanings, faces)


def _candidates(file: Contents, masks: Mapping[str, Variable]) -> dict[str, Variable]:
    """The wanted numeric variables that have the dimension of time and at least one more."""
    options = file.options
    helpers = describing(file)
    for variable in file.variables.values():
        helpers.update(variable.text("ancillary_variables").split())
    helpers -= {name for name in options.named if not file.is_own(name)}
    helpers |= {*masks, *(options.axes or ())}
    time_dims = {file.clock.dim} - {None}

    def is_field(name: str, variable: Variable) -> bool:
        # In a single step, the cells' own variables have the shape of fields.
        placed = file.role(name) in ("x", "y") and not is_doubtful(name)
        geometry = not time_dims and (placed or is_measure(name, variable))
        spans = time_dims < set(variable.dims) and not (geometry or name in helpers)
        return variable.is_numeric and (spans or file.role(name) == "field")

    candidates = {
        name: variable
        for name, variable in file.variables.items()
        if is_field(name, variable) and options.wants(variable.title(name))
    }
    if not any(options.asks_for(v.title(name)) for name, v in candidates.items()):
        raise file.no_field()
    return candidates


def _meanings(file: Contents, fields: Mapping[str, Variable]) -> dict[str, str]:
    """The dimensions that are not of space: time, samples and components."""
    given = file.options.axes
    if given is None:
        axes = [name for name in file.variables if file.role(name) in SPACE]
        axes = [name for name in axes if name not in fields or not is_doubtful(name)]
    else:
        axes = [name for name in file.variables if name in given]
    placed = {dim for name in axes for dim in file.variables[name].dims}

    meanings = {} if file.clock.dim is None else {file.clock.dim: TIME}
    used = {dim for n, v in file.variables.items() if n in fields or v.components for dim in v.dims}
    for dim in (dim for dim in file.sizes if dim in used):
        own = file.variables[dim] if file.is_own(dim) else None
        has_labels = own is not None and own.dtype.kind in "OSU" and "cf_role" not in own.attrs
        if dim == file.clock.dim or dim in (given or ()):
            continue
        if dim.lower() in _SAMPLE_DIMS:
            meanings[dim] = SAMPLE
        elif dim.lower() in _COMPONENT_DIMS or (has_labels and dim not in placed):
            meanings[dim] = COMPONENT
            file.record(dim, "components", "its name or its labels say so")
        elif axes and dim not in placed and _only_counts(file, dim):
            meanings[dim] = COMPONENT
            file.record(dim, "components", _ONLY_COUNTS)
    return meanings


def _only_counts(file: Contents, dim: str) -> bool:
    """Whether a dimension is short, has no coordinate but 0, 1, 2, ..., and no name of space."""
    if not 1 < file.sizes[dim] <= _MOST_COMPONENTS or role_of(dim) or _SPACE_DIM.search(dim):
        return False
    if not file.is_own(dim):
        return True
    own = file.variables[dim]
    if own.dtype.kind not in "iu" or own.text("units"):
        return False
    numbers = file.values(dim)
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _with_components(
    file: Contents, name: str, variable: Variable, meanings: Mapping[str, str]
) -> Variable:
    """A variable with its components named by the labels of their dimension, if it has any."""
    dims = [dim for dim in variable.dims if meanings.get(dim) == COMPONENT]
    if len(dims) != 1 or not file.is_own(dims[0]):
        return variable
    own = file.variables[dims[0]]
    labels = file.values(dims[0]).astype(own.dtype).astype(str)
    return replace(variable, components=[f"{variable.title(name)}_{label}" for label in labels])


def _on_one_grid(
    file: Contents, fields: Mapping[str, Variable], meanings: Mapping[str, str]
) -> dict[str, Variable]:
    """The fields on the grid that is asked for, or else on the main one."""
    options = file.options
    titles = {name: variable.title(name) for name, variable in fields.items()}
    exact = options.fields and set(options.fields) <= set(titles.values())

    def long(*names: str) -> frozenset[str]:
        dims = (dim for n in names if n in file.variables for dim in file.variables[n].dims)
        return frozenset(dim for dim in dims if dim not in meanings and file.sizes[dim] > 1)

    asked: dict[frozenset[str], list[str]] = defaultdict(list)
    for name, title in titles.items():
        if title in options.named if exact else options.asks_for(title):
            asked[long(name)].append(name)

    rivals = list(asked)
    if not any(isinstance(name, str) for name in options.fields or ()):
        rivals = _preferred(
            rivals,
            bool,
            lambda grid: grid == long(*(options.axes or ())),
            lambda grid: not any(is_staggered(fields[name]) for name in asked[grid]),
            # WRF lists coordinates for its surface, and none for its levels.
            lambda grid: all(
                grid <= long(*fields[name].text("coordinates").split()) for name in asked[grid]
            ),
        )
    selections = {grid: ",".join(titles[name] for name in asked[grid]) for grid in asked}
    if len(rivals) > 1:
        readings = [
            Reading(f"those over {listing(sorted(grid))}", {"fields": selections[grid]})
            for grid in rivals
        ]
        raise undecided(f"{file.where} has fields on different grids", readings)
    for grid in (grid for grid in asked if grid != rivals[0]):
        how = f"over {listing(sorted(grid))}. Set `fields`={selections[grid]!r} to read those"
        file.leave_out(asked[grid], f"on another grid, {how}" if grid else "no extent in space")
    return {name: variable for name, variable in fields.items() if long(name) == rivals[0]}


class _AxisSearch:
    """Finds the axes among the variables that lie along the fields' dimensions of space."""

    def __init__(
        self, file: Contents, fields: Mapping[str, Variable], dims: list[str], faces: Faces | None
    ) -> None:
        self._file = file
        self._faces = faces
        self._listed = {name for v in fields.values() for name in v.text("coordinates").split()}
        self._usable = {
            name: variable
            for name, variable in file.variables.items()
            if variable.is_real and set() < set(variable.dims) - {file.clock.dim} <= set(dims)
        }

    def axes(self, dims: list[str], long: list[str]) -> list[str]:
        """The coordinates, x first, and then each `long` dimension that they leave uncovered."""
        if given := self._file.given_axes(list(dict.fromkeys([*self._usable, *dims]))):
            return given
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
            stated = self._file.stated(n for n in names if not self._may_be_bed(n, names))
            for name in self._listed.intersection(names).difference(stated):
                stated[name] = Stated(str(self._role(name)), _LISTED)
            if found := self._file.axes(names, stated, self._objection):
                return found
        for name in own:
            said = self._usable[name].role
            self._file.record(
                name, "axis", said.why if said else "it is its dimension's coordinate"
            )
        return sorted(own, key=lambda name: self._role(name) or "~")

    def _role(self, name: str) -> str | None:
        if name not in self._usable:
            return role_of(name)
        role = self._file.role(name)
        if role is None and name in self._listed:
            # The fields call it a coordinate, so a part of its name is enough, as in x_rho.
            role = next((r for r in map(role_of, name.split("_")) if r in SPACE), None)
        return role

    def _along(self, dim: str) -> str:
        """The only coordinate that the fields list along a dimension, or else the dimension."""
        listed = [n for n, v in self._usable.items() if n in self._listed and v.dims == (dim,)]
        if dim in self._usable or len(listed) != 1:
            self._file.record(dim, "axis", "it is a dimension of the fields")
            return dim
        self._file.record(listed[0], "axis", _LISTED)
        return listed[0]

    def _candidates(self, role: str, long: list[str]) -> list[str]:
        """The variables that claim a role, narrowed to those that the file itself prefers."""
        file = self._file
        names = [
            name
            for name, variable in self._usable.items()
            if self._role(name) == role and set(variable.dims) <= {*long, file.clock.dim}
            # Fluxes and surfaces have the attribute `positive` too, but they change with time.
            if not (role == "z" and file.clock.dim in variable.dims and name not in self._listed)
        ]
        tests: list[Callable[[str], object]] = [self._listed.__contains__, file.is_own]
        if role == "z":
            tests.reverse()
        # FVCOM stores both kinds of coordinates, and fills the unused kind with zeros.
        return _preferred(names, *tests, lambda name: np.ptp(file.at_frame(name)))

    def _may_be_bed(self, name: str, names: list[str]) -> bool:
        """Whether a vertical variable lies on the cells of x and y, and no field lists it."""
        if self._role(name) != "z" or name in self._listed or self._file.is_own(name):
            return False
        level = {d for n in names if self._role(n) in ("x", "y") for d in self._usable[n].dims}
        return set(self._usable[name].dims) <= level

    def _objection(self, name: str, earlier: list[str]) -> str | None:
        """Why a variable is no axis, or None if it may be."""
        file = self._file
        if name in self._listed or file.is_own(name) or self._usable[name].role:
            return None
        if _moves(file, name):
            return "it changes with time, and an axis does not"
        dims = {
            n: [d for d in self._usable[n].dims if d != file.clock.dim] for n in (*earlier, name)
        }
        shape = {dim: file.sizes[dim] for axis in earlier for dim in dims[axis]}
        if not set(dims[name]) <= shape.keys():
            return None
        if len(earlier) == 2 and self._faces is not None:
            return f"the faces in {self._faces.name} make the mesh a plane, and it is a height"
        if len(earlier) == 2 and not np.ptp(file.at_frame(name)):
            return "it is the same everywhere"
        columns = (spread(file.at_frame(n), dims[n], shape) for n in dims)
        return against_spare_axis(file, name, earlier, columns)


def _preferred(choices: list[Choice], *tests: Callable[[Choice], object]) -> list[Choice]:
    """The choices that pass each test in turn. A test that none of them passes is ignored."""
    for test in tests:
        if len(choices) > 1:
            choices = list(filter(test, choices)) or choices
    return choices


def _moves(file: Contents, name: str) -> bool:
    """Whether a variable changes with time. WRF repeats its fixed coordinates in each frame."""
    if file.clock.dim not in file.variables[name].dims:
        return False
    count = len(file.clock.times)
    first = file.at_frame(name)
    later = (file.at_frame(name, i) for i in {1, count // 2, count - 1} if 0 < i < count)
    return not all(np.array_equal(first, values, equal_nan=True) for values in later)


def _read_axes(
    file: Contents, names: list[str], long: list[str], faces: Faces | None
) -> list[Axis]:
    """The axes at the first time. A dimension without a variable counts 0, 1, 2, ..."""
    where = file.where
    axes, counted = [], []
    for name in names:
        variable = file.variables.get(name)
        if variable is None or not variable.is_real or not set(variable.dims) - {file.clock.dim}:
            counted.append(name)
            axes.append(Axis(name, axis_name(name), (name,), np.arange(float(file.sizes[name]))))
        else:
            values = real_coordinate(file.at_frame(name), f"{where}: {name}")
            dims = tuple(dim for dim in variable.dims if dim != file.clock.dim)
            axes.append(make_axis(file, name, dims, values))
    rest = [dim for dim in long if not any(dim in axis.dims for axis in axes)]
    if rest and faces is not None and file.options.axes is None:
        file.record("the nodes of the mesh", "axis", "the mesh lists its coordinates")
        axes = [*(faces.centres() if faces.dim in long else [faces.x, faces.y]), *axes]
    elif rest:
        reading = Reading("all of them", {"axes": ",".join([*names, *rest])})
        raise undecided(f"{where}: `axes` gives no coordinate along {listing(rest)}", [reading])
    if counted:
        notice(f"{where} has no values for {listing(counted)}; counting 0, 1, 2, ...")
    stored = [name for name in names if name not in counted]
    if not any(_moves(file, name) for name in stored):
        return axes
    # All are then read for each frame, and those without a time stay as they are.
    fixed = {axis.name: Variable.of(axis.values, axis.dims) for axis in axes}
    moving = fixed | {name: file.variables[name] for name in stored}
    return [axis._replace(moving=moving[axis.name]) for axis in axes]
