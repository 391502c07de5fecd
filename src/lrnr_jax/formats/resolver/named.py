"""Data with named dimensions, as in NetCDF: its fields, its axes and the grid that they form."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import TypeVar

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.dataset import SPACE, Contents, Variable, names_of, real_coordinate
from lrnr_jax.formats.resolver.cells import (
    Axis,
    Faces,
    against_spare_axis,
    find_faces,
    lists_faces,
    make_axis,
    spread,
)
from lrnr_jax.formats.resolver.conventions import describing, find_masks, is_staggered
from lrnr_jax.formats.resolver.frames import COMPONENT, SAMPLE, TIME, grid_source
from lrnr_jax.formats.roles import Stated, axis_name, is_doubtful, offer, role_of, undecided
from lrnr_jax.formats.source import DataError, Source, check_size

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
_IS_OWN = attrgetter("is_own")

Choice = TypeVar("Choice")


def named_source(file: Contents) -> Source:
    """Choose the fields, find what each of their dimensions means, and place their cells."""
    sizes = file.sizes
    masks = find_masks(file)
    fields = _candidates(file, masks)
    meanings = _meanings(file, fields)
    fields = _without_matrices(file, fields, meanings)
    if all(v.role == "field" for v in fields):
        spanned = tuple(sizes)  # The format names its fields, and some may be constant in space.
    else:
        fields = _on_one_grid(file, fields, meanings)
        spanned = max((v.dims for v in fields), key=lambda dims: len({*dims} - meanings.keys()))
    dims = [dim for dim in spanned if dim not in meanings]
    if not dims:
        raise DataError(f"{file.where} has no space dimension; it holds {file.summary()}")
    check_size(math.prod(sizes[dim] for dim in dims), f"A frame of {file.where}")

    long = [dim for dim in dims if sizes[dim] > 1] or dims
    faces = find_faces(file, long)
    names = _find_axes(file, fields, dims, long, faces)
    axes = _read_axes(file, names, long, faces)
    fields = [_renamed(file, v, meanings) for v in fields if v.name not in names]
    if not fields:
        raise file.no_field()
    for name, _, why in file.reasons:
        if why == _ONLY_COUNTS and _own(file, name) and file.options.axes is None:
            notice(
                f"{file.where}: {name} only counts, so it is taken for components. Set "
                f"`axes`={','.join([*names, name])!r} if it is an axis"
            )
    space = {dim for axis in axes for dim in axis.dims}
    fitting = {*space, *(dim for dim in sizes if meanings.get(dim) in (TIME, SAMPLE))}
    fitting |= {dim for dim in sizes if sizes[dim] == 1}
    masks = [
        _renamed(file, v, meanings) for v in masks if space & {*v.dims} and fitting >= {*v.dims}
    ]
    return grid_source(file, fields, masks, axes, faces)


def _own(file: Contents, dim: str) -> Variable | None:
    """The coordinate that has the name of its dimension."""
    return next((v for v in file if v.name == dim and v.is_own), None)


def _candidates(file: Contents, masks: list[Variable]) -> list[Variable]:
    """The wanted numeric variables that have the dimension of time and at least one more."""
    options = file.options
    helpers = describing(file) | {n for v in file for n in v.text("ancillary_variables").split()}
    helpers -= {name for name in options.named if not _own(file, name)}
    helpers |= {*names_of(masks), *(options.axes or ())}
    time_dims = {file.clock.dim} - {None}

    def is_field(v: Variable) -> bool:
        # In a single step, the cells' own variables have the shape of fields.
        placed = v.role in ("x", "y") and not is_doubtful(v.name)
        measure = lists_faces(v) or v.text("standard_name") == "cell_area"
        is_helper = v.name in helpers or (not time_dims and (placed or measure))
        return v.is_numeric and (v.role == "field" or (time_dims < set(v.dims) and not is_helper))

    candidates = [v for v in file if is_field(v) and options.wants(v.title)]
    if not any(options.asks_for(v.title) for v in candidates):
        raise file.no_field()
    return candidates


def _meanings(file: Contents, fields: list[Variable]) -> dict[str, str]:
    """The dimensions that are not of space: time, samples and components."""
    given = file.options.axes or ()
    axes = [v for v in file if v.role in SPACE and not (v in fields and is_doubtful(v.name))]
    axes = [v for v in file if v.name in given] if given else axes
    placed = {dim for v in axes for dim in v.dims}
    used = {dim for v in file if v in fields or v.components for dim in v.dims}

    meanings = {} if file.clock.dim is None else {file.clock.dim: TIME}
    for dim in [dim for dim in file.sizes if dim in used and dim not in (*meanings, *given)]:
        own = _own(file, dim)
        has_labels = own is not None and own.dtype.kind in "OSU" and "cf_role" not in own.attrs
        if dim.lower() in _SAMPLE_DIMS:
            meanings[dim] = SAMPLE
        elif dim.lower() in _COMPONENT_DIMS or (has_labels and dim not in placed):
            meanings[dim] = COMPONENT
            file.record(dim, "components", "its name or its labels say so")
        elif axes and dim not in placed and _only_counts(file, dim, own):
            meanings[dim] = COMPONENT
            file.record(dim, "components", _ONLY_COUNTS)
    return meanings


def _without_matrices(
    file: Contents, fields: list[Variable], meanings: Mapping[str, str]
) -> list[Variable]:
    """The fields that have no space dimension twice. A tensor may repeat its components'."""
    kept = []
    for field in fields:
        space = [dim for dim in field.dims if dim not in meanings]
        if len(set(space)) == len(space):
            kept.append(field)
        else:
            file.leave_out([field.name], "it has one dimension twice, as a covariance does")
    if not kept:
        raise file.no_field()
    return kept


def _only_counts(file: Contents, dim: str, own: Variable | None) -> bool:
    """Whether a dimension is short, has no coordinate but 0, 1, 2, ..., and no name of space."""
    if not 1 < file.sizes[dim] <= _MOST_COMPONENTS or role_of(dim) or _SPACE_DIM.search(dim):
        return False
    if own is None:
        return True
    numbers = file.values(own)
    counts = own.dtype.kind in "iu" and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    return bool(counts) and not own.text("units")


def _renamed(file: Contents, variable: Variable, meanings: Mapping[str, str]) -> Variable:
    """A variable with its dimensions named by their meaning, and its components by their labels."""
    dims = [dim for dim in variable.dims if meanings.get(dim) == COMPONENT]
    if len(dims) == 1 and (own := _own(file, dims[0])):
        labels = file.values(own).astype(own.dtype).astype(str)
        variable = replace(variable, components=[f"{variable.title}_{label}" for label in labels])
    return replace(variable, dims=tuple(meanings.get(dim, dim) for dim in variable.dims))


def _on_one_grid(
    file: Contents, fields: list[Variable], meanings: Mapping[str, str]
) -> list[Variable]:
    """The fields on the grid that is asked for, or else on the main one."""
    options = file.options
    exact = options.fields and set(options.fields) <= {v.title for v in fields}

    def long(*names: str) -> frozenset[str]:
        dims = (dim for n in names if n in file.variables for dim in file.variables[n].dims)
        return frozenset(dim for dim in dims if dim not in meanings and file.sizes[dim] > 1)

    asked: dict[frozenset[str], list[Variable]] = defaultdict(list)
    for field in fields:
        if field.title in options.named if exact else options.asks_for(field.title):
            asked[long(field.name)].append(field)

    rivals = list(asked)
    if not any(isinstance(name, str) for name in options.fields or ()):
        rivals = _preferred(
            rivals,
            bool,
            lambda grid: grid == long(*(options.axes or ())),
            lambda grid: not any(map(is_staggered, asked[grid])),
            # WRF lists coordinates for its surface, and none for its levels.
            lambda grid: all(grid <= long(*v.text("coordinates").split()) for v in asked[grid]),
        )
    titles = {grid: ",".join(v.title for v in asked[grid]) for grid in asked}
    if len(rivals) > 1:
        offers = [offer(f"those over {listing(sorted(g))}", fields=titles[g]) for g in rivals]
        raise undecided(f"{file.where} has fields on different grids", offers)
    for grid in (grid for grid in asked if grid != rivals[0]):
        how = f"over {listing(sorted(grid))}. Set `fields`={titles[grid]!r} to read those"
        why = f"on another grid, {how}" if grid else "no extent in space"
        file.leave_out(names_of(asked[grid]), why)
    return [v for v in fields if long(v.name) == rivals[0]]


def _find_axes(
    file: Contents, fields: list[Variable], dims: list[str], long: list[str], faces: Faces | None
) -> list[str]:
    """The coordinates, x first, and then each `long` dimension that they leave uncovered."""
    listed = {name for v in fields for name in v.text("coordinates").split()}
    along = [v for v in file if v.is_real and set() < {*v.dims} - {file.clock.dim} <= set(dims)]
    usable = {v.name: _as_listed(v) if v.name in listed else v for v in along}
    if given := file.given_axes(list(dict.fromkeys([*usable, *dims]))):
        return given

    def by_role(name: str) -> str:
        return (usable[name].role if name in usable else role_of(name)) or "~"

    own = [dim for dim in long if dim in usable]
    found = []
    if own != long or not any(usable[name].role in SPACE for name in own):
        claims = _claims(file, list(usable.values()), long, listed)
        found = names_of(file.axes_among(claims, partial(_against_axis, listed, faces)))
    if not found:
        found = sorted(own, key=by_role)
        for name in own:
            said = file.variables[name].stated
            file.record(name, "axis", said.why if said else "it is its dimension's coordinate")

    covered = {dim for name in found for dim in usable[name].dims}
    if not found and faces is not None:
        covered = {faces.dim, *faces.x.dims}
    for dim in [dim for dim in long if dim not in covered]:
        # The only coordinate that the fields list along it will do, whatever its name.
        lines = [v.name for v in along if v.name in listed and v.dims == (dim,)]
        is_line = len(lines) == 1 and dim not in usable
        found.append(lines[0] if is_line else dim)
        file.record(found[-1], "axis", _LISTED if is_line else "it is a dimension of the fields")
    stored = [usable[name] for name in found if name in usable]
    if len(stored) < len(found) and all(len(v.dims) == 1 for v in stored):
        found.sort(key=by_role)
    return found


def _as_listed(variable: Variable) -> Variable:
    """A variable that the fields call a coordinate. A part of its name is enough, as in x_rho."""
    parts = (role for role in map(role_of, variable.name.split("_")) if role in SPACE)
    role = variable.role or next(parts, None)
    return replace(variable, stated=variable.stated or (Stated(role, _LISTED) if role else None))


def _claims(
    file: Contents, usable: list[Variable], long: list[str], listed: set[str]
) -> list[Variable]:
    """The variables that claim to be x, y or z, narrowed to those that the file itself prefers."""
    x, y, z = (
        [v for v in usable if v.role == role and {*v.dims} <= {*long, file.clock.dim}]
        for role in SPACE
    )

    def is_listed(variable: Variable) -> bool:
        return variable.name in listed

    def varies(variable: Variable) -> bool:
        """FVCOM stores both kinds of coordinates, and fills the unused kind with zeros."""
        return bool(np.ptp(file.at_frame(variable)))

    level = [v for rivals in (x, y) for v in _preferred(rivals, is_listed, _IS_OWN, varies)]
    # Fluxes and surfaces have the attribute `positive` too, but they change with time.
    z = [v for v in z if is_listed(v) or file.clock.dim not in v.dims]
    z = _preferred(z, _IS_OWN, is_listed, varies)
    # A height over the cells of x and y may be a bed, so what the file states of it is not enough.
    dims = {dim for v in level for dim in v.dims}
    beds = [v for v in z if {*v.dims} <= dims and not (is_listed(v) or v.is_own)]
    return level + [replace(v, stated=None) if v in beds else v for v in z]


def _against_axis(
    listed: set[str], faces: Faces | None, file: Contents, v: Variable, earlier: list[Variable]
) -> str | None:
    """Why a variable is no axis, or None if it may be."""
    if v.name in listed or v.is_own or v.stated:
        return None
    if _moves(file, v):
        return "it changes with time, and an axis does not"
    dims = {a: [dim for dim in a.dims if dim != file.clock.dim] for a in (*earlier, v)}
    shape = {dim: file.sizes[dim] for axis in earlier for dim in dims[axis]}
    if not set(dims[v]) <= shape.keys():
        return None
    if len(earlier) == 2 and faces is not None:
        return f"the faces in {faces.name} make the mesh a plane, and it is a height"
    if len(earlier) == 2 and not np.ptp(file.at_frame(v)):
        return "it is the same everywhere"
    columns = (spread(file.at_frame(axis), dims[axis], shape) for axis in dims)
    return against_spare_axis(file, v, earlier, columns)


def _preferred(choices: list[Choice], *tests: Callable[[Choice], object]) -> list[Choice]:
    """The choices that pass each test in turn. A test that none of them passes is ignored."""
    for test in tests:
        if len(choices) > 1:
            choices = list(filter(test, choices)) or choices
    return choices


def _moves(file: Contents, variable: Variable) -> bool:
    """Whether a variable changes with time. WRF repeats its fixed coordinates in each frame."""
    if file.clock.dim not in variable.dims:
        return False
    first = file.at_frame(variable)
    later = (file.at_frame(variable, i) for i in range(1, len(file.clock.times)))
    return not all(np.array_equal(first, values, equal_nan=True) for values in later)


def _read_axes(
    file: Contents, names: list[str], long: list[str], faces: Faces | None
) -> list[Axis]:
    """The axes at the first time. A dimension without a variable counts 0, 1, 2, ..."""
    where, time = file.where, file.clock.dim
    stored = {v.name: v for v in file if v.name in names and v.is_real and {*v.dims} - {time}}
    axes = []
    for name in names:
        if name in stored:
            values = real_coordinate(file.at_frame(stored[name]), f"{where}: {name}")
            axes.append(make_axis(file, stored[name], values))
        else:
            axes.append(Axis(name, axis_name(name), (name,), np.arange(float(file.sizes[name]))))
    rest = [dim for dim in long if not any(dim in axis.dims for axis in axes)]
    if rest and faces is not None and file.options.axes is None:
        file.record("the nodes of the mesh", "axis", "the mesh lists its coordinates")
        axes = [*(faces.centres() if faces.dim in long else [faces.x, faces.y]), *axes]
    elif rest:
        offers = [offer("all of them", axes=",".join([*names, *rest]))]
        raise undecided(f"{where}: `axes` gives no coordinate along {listing(rest)}", offers)
    if counted := [name for name in names if name not in stored]:
        notice(f"{where} has no values for {listing(counted)}; counting 0, 1, 2, ...")
    if not any(_moves(file, v) for v in stored.values()):
        return axes
    # All are then read for each frame, and those without a time stay as they are.
    moving = {axis.name: Variable.of(axis.values, axis.dims) for axis in axes}
    moving |= {n: _renamed(file, v, {str(time): TIME}) for n, v in stored.items() if time in v.dims}
    return [axis._replace(moving=moving[axis.name]) for axis in axes]
