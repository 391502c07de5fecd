"""The fields of data with named dimensions, and the grid that they lie on."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.dataset import Dataset, Variable, real_coordinate
from lrnr_jax.formats.resolver.cells import Axis, Faces, find_faces, is_measure, make_axis
from lrnr_jax.formats.resolver.conventions import describing, find_masks, is_staggered
from lrnr_jax.formats.resolver.frames import COMPONENT, SAMPLE, TIME, Grid
from lrnr_jax.formats.resolver.times import SPACE, Clock, at_frame, find_axes, moves
from lrnr_jax.formats.roles import (
    Reading,
    Roles,
    axis_name,
    is_doubtful,
    role_of,
    short_name,
    suggestion,
    undecided,
)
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


class NoFieldError(DataError):
    """No array spans the times and the cells. The arrays may be single steps instead."""


def no_field(roles: Roles, data: Dataset) -> NoFieldError:
    """The refusal of a file in which nothing that is asked for can be a field."""
    known = [n for name, v in data.variables.items() for n in (v.title(name), *v.components)]
    hint = suggestion(roles.options.fields or (), list(map(short_name, known)))
    return NoFieldError(
        f"{roles.where} has no field over time and space to read; it holds {data.contents()}. "
        f"Check `fields` and `axes`{hint}"
    )


def named_grid(roles: Roles, data: Dataset, clock: Clock) -> Grid:
    """Choose the fields, find what each of their dimensions means, and place their cells."""
    sizes = data.sizes
    masks = find_masks(data, clock.dim, roles.options.named)
    fields = _candidates(roles, data, clock, masks)
    meanings = _meanings(roles, data, clock, fields)
    fields = {name: _with_components(data, name, v, meanings) for name, v in fields.items()}
    if all(data.role(name) == "field" for name in fields):
        spanned = tuple(sizes)  # The format names its fields, and some may be constant in space.
    else:
        fields = _on_one_grid(roles, data, fields, meanings)
        spanned = max((v.dims for v in fields.values()), key=lambda d: len({*d} - meanings.keys()))
    dims = [dim for dim in spanned if dim not in meanings]
    if not dims:
        raise DataError(f"{roles.where} has no space dimension; it holds {data.contents()}")
    check_size(math.prod(sizes[dim] for dim in dims), f"A frame of {roles.where}")

    long = [dim for dim in dims if sizes[dim] > 1] or dims
    faces = find_faces(roles, data, long)
    names = find_axes(roles, data, clock, fields, dims, faces)
    axes = _read_axes(roles, data, clock, names, long, faces)
    fields = {name: variable for name, variable in fields.items() if name not in names}
    if not fields:
        raise no_field(roles, data)
    for name, _, why in roles.reasons:
        if why == _ONLY_COUNTS and data.is_own(name) and roles.options.axes is None:
            notice(
                f"{roles.where}: {name} only counts, so it is taken for components. Set "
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


def _candidates(
    roles: Roles, data: Dataset, clock: Clock, masks: Mapping[str, Variable]
) -> dict[str, Variable]:
    """The wanted variables that hold numbers over time and something else."""
    options = roles.options
    helpers = describing(data)
    for variable in data.variables.values():
        helpers.update(variable.text("ancillary_variables").split())
    helpers -= {name for name in options.named if not data.is_own(name)}
    helpers |= {*masks, *(options.axes or ())}
    time_dims = {clock.dim} - {None}

    def is_field(name: str, variable: Variable) -> bool:
        # In a single step, the cells' own variables have the shape of fields.
        placed = data.role(name) in ("x", "y") and not is_doubtful(name)
        geometry = not time_dims and (placed or is_measure(name, variable))
        spans = time_dims < set(variable.dims) and not (geometry or name in helpers)
        return variable.is_numeric and (spans or data.role(name) == "field")

    candidates = {
        name: variable
        for name, variable in data.variables.items()
        if is_field(name, variable) and options.wants(variable.title(name))
    }
    if not any(options.asks_for(v.title(name)) for name, v in candidates.items()):
        raise no_field(roles, data)
    return candidates


def _meanings(
    roles: Roles, data: Dataset, clock: Clock, fields: Mapping[str, Variable]
) -> dict[str, str]:
    """The dimensions that are not of space: time, samples and components."""
    given = roles.options.axes
    if given is None:
        axes = [name for name in data.variables if data.role(name) in SPACE]
        axes = [name for name in axes if name not in fields or not is_doubtful(name)]
    else:
        axes = [name for name in data.variables if name in given]
    placed = {dim for name in axes for dim in data.variables[name].dims}

    meanings = {} if clock.dim is None else {clock.dim: TIME}
    used = {dim for n, v in data.variables.items() if n in fields or v.components for dim in v.dims}
    for dim in (dim for dim in data.sizes if dim in used):
        own = data.variables[dim] if data.is_own(dim) else None
        has_labels = own is not None and own.dtype.kind in "OSU" and "cf_role" not in own.attrs
        if dim == clock.dim or dim in (given or ()):
            continue
        if dim.lower() in _SAMPLE_DIMS:
            meanings[dim] = SAMPLE
        elif dim.lower() in _COMPONENT_DIMS or (has_labels and dim not in placed):
            meanings[dim] = COMPONENT
            roles.record(dim, "components", "its name or its labels say so")
        elif axes and dim not in placed and _only_counts(roles, data, dim):
            meanings[dim] = COMPONENT
            roles.record(dim, "components", _ONLY_COUNTS)
    return meanings


def _only_counts(roles: Roles, data: Dataset, dim: str) -> bool:
    """Whether a dimension is short, has no coordinate but 0, 1, 2, ..., and no name of space."""
    if not 1 < data.sizes[dim] <= _MOST_COMPONENTS or role_of(dim) or _SPACE_DIM.search(dim):
        return False
    if not data.is_own(dim):
        return True
    own = data.variables[dim]
    if own.dtype.kind not in "iu" or own.text("units"):
        return False
    numbers = own.whole(roles.where)
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _with_components(
    data: Dataset, name: str, variable: Variable, meanings: Mapping[str, str]
) -> Variable:
    """A variable with its components named by the labels of their dimension, if it has any."""
    dims = [dim for dim in variable.dims if meanings.get(dim) == COMPONENT]
    if len(dims) != 1 or not data.is_own(dims[0]):
        return variable
    own = data.variables[dims[0]]
    labels = own.whole(name).astype(own.dtype).astype(str)
    return replace(variable, components=[f"{variable.title(name)}_{label}" for label in labels])


def _on_one_grid(
    roles: Roles, data: Dataset, fields: Mapping[str, Variable], meanings: Mapping[str, str]
) -> dict[str, Variable]:
    """The fields on the grid that is asked for, or else on the plainest one."""
    options = roles.options
    titles = {name: variable.title(name) for name, variable in fields.items()}
    exact = options.fields and set(options.fields) <= set(titles.values())

    def long(*names: str) -> frozenset[str]:
        dims = (dim for n in names if n in data.variables for dim in data.variables[n].dims)
        return frozenset(dim for dim in dims if dim not in meanings and data.sizes[dim] > 1)

    asked: dict[frozenset[str], list[str]] = defaultdict(list)
    for name, title in titles.items():
        if title in options.named if exact else options.asks_for(title):
            asked[long(name)].append(name)

    rivals = list(asked)
    if not any(isinstance(name, str) for name in options.fields or ()):
        preferences = (
            bool,
            lambda grid: grid == long(*(options.axes or ())),
            lambda grid: not any(is_staggered(fields[name]) for name in asked[grid]),
            # WRF lists coordinates for its surface, and none for its levels.
            lambda grid: all(
                grid <= long(*fields[name].text("coordinates").split()) for name in asked[grid]
            ),
        )
        for preferred in preferences:
            rivals = list(filter(preferred, rivals)) or rivals
    selections = {grid: ",".join(titles[name] for name in asked[grid]) for grid in asked}
    if len(rivals) > 1:
        readings = [
            Reading(f"those over {listing(sorted(grid))}", {"fields": selections[grid]})
            for grid in rivals
        ]
        raise undecided(f"{roles.where} has fields on different grids", readings)
    for grid in (grid for grid in asked if grid != rivals[0]):
        how = f"over {listing(sorted(grid))}. Set `fields`={selections[grid]!r} to read those"
        roles.leave_out(asked[grid], f"on another grid, {how}" if grid else "no extent in space")
    return {name: variable for name, variable in fields.items() if long(name) == rivals[0]}


def _read_axes(
    roles: Roles,
    data: Dataset,
    clock: Clock,
    names: list[str],
    long: list[str],
    faces: Faces | None,
) -> list[Axis]:
    """The axes at the first time. A dimension without a variable counts 0, 1, 2, ..."""
    where = roles.where
    axes, counted = [], []
    for name in names:
        variable = data.variables.get(name)
        if variable is None or not variable.is_real or not set(variable.dims) - {clock.dim}:
            counted.append(name)
            axes.append(Axis(name, axis_name(name), (name,), np.arange(float(data.sizes[name]))))
        else:
            values = real_coordinate(at_frame(variable, clock.dim, 0), f"{where}: {name}")
            dims = tuple(dim for dim in variable.dims if dim != clock.dim)
            axes.append(make_axis(roles, data, name, dims, values))
    rest = [dim for dim in long if not any(dim in axis.dims for axis in axes)]
    if rest and faces is not None and roles.options.axes is None:
        roles.record("the nodes of the mesh", "axis", "the mesh lists its coordinates")
        axes = [*(faces.centres() if faces.dim in long else [faces.x, faces.y]), *axes]
    elif rest:
        reading = Reading("all of them", {"axes": ",".join([*names, *rest])})
        raise undecided(f"{where}: `axes` gives no coordinate along {listing(rest)}", [reading])
    if counted:
        notice(f"{where} has no values for {listing(counted)}; counting 0, 1, 2, ...")
    stored = [name for name in names if name not in counted]
    if not any(moves(data.variables[name], clock) for name in stored):
        return axes
    # All are then read for each frame, and those without a time stay as they are.
    fixed = {axis.name: Variable.of(axis.values, axis.dims) for axis in axes}
    moving = fixed | {name: data.variables[name] for name in stored}
    return [axis._replace(moving=moving[axis.name]) for axis in axes]
