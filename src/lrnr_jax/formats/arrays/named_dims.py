"""The fields of labelled data, whose variables have named dimensions and attributes."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.arrays.cell_sizes import is_measure
from lrnr_jax.formats.arrays.cf import (
    Labelled,
    LabelledFile,
    described,
    is_staggered,
    wet_mask,
)
from lrnr_jax.formats.arrays.coordinates import Placement, place_cells
from lrnr_jax.formats.arrays.timeline import Clock, find_clock
from lrnr_jax.formats.arrays.tracks import is_track, track_source
from lrnr_jax.formats.arrays.variables import (
    COMPONENT,
    SAMPLE,
    SINGLE,
    TIME,
    Dim,
    Stored,
    Variable,
    grid_source,
)
from lrnr_jax.formats.names import is_doubtful, role_of
from lrnr_jax.formats.roles import Reading, Roles, undecided
from lrnr_jax.formats.source import (
    VERSION_KEY,
    DataError,
    Options,
    Source,
    check_size,
    check_version,
)

_SAMPLE_DIMS = ("sample", "member", "ensemble", "realization", "number", "run", "trajectory")
_COMPONENT_DIMS = ("component", "components", "field", "fields", "channel", "variable", "species")
_SPACE_DIM = re.compile(
    r"(?i)^n?_?[xyzijkr]_?\d?$|^s_|^(eta|xi)|lev|lay|depth|height|sig|row|col|west|south|top|lat"
    r"|lon|theta|phi|rad|node|cell|face|elem|point|station|gauge"
)
# A tensor in 3d has nine components. A longer dimension with no coordinate is counted as an axis.
_MOST_COMPONENTS = 9
_ONLY_COUNTS = "it is short, and no coordinate runs along it"
_DEPTHS = ("sea_floor_depth_below_sea_surface", "water_depth")


def labelled_source(kind: str, where: object, file: LabelledFile, options: Options) -> Source:
    """Find the times, cells and fields among labelled variables."""
    check_version(int(str(file.attrs.get(VERSION_KEY, 0))), where)
    roles = Roles(where, options)
    clock = find_clock(roles, file)
    if is_track(file, clock):
        return track_source(kind, roles, file, clock)
    masks = {
        name: variable._replace(array=mask)
        for name, variable in file.variables.items()
        if (mask := wet_mask(name, variable, changing=clock.dim in variable.dims))
    }
    candidates = _candidates(roles, file, clock, masks)
    meanings = _other_dimensions(roles, file, clock, candidates)
    fields = _on_one_grid(roles, file, candidates, meanings)

    widest = max(fields.values(), key=lambda v: len(set(v.dims) - meanings.keys()))
    sizes = file.sizes
    dims = [dim for dim in widest.dims if dim not in meanings]
    if not dims:
        raise DataError(f"{where} has no space dimension; it holds {listing(file.contents())}")
    frame = [sizes[dim] for dim in widest.dims if meanings.get(dim) not in (SAMPLE, TIME)]
    check_size(math.prod(frame), f"A frame of {where}")
    placement = place_cells(roles, file, clock, fields, dims)
    meanings |= {dim: i for i, dim in enumerate(placement.dims)}
    fields = {name: v for name, v in fields.items() if name not in placement.axes}
    if not fields:
        raise _no_field(where, file)

    def indexed(name: str, variable: Labelled) -> Variable:
        axes = tuple(meanings.get(dim, SINGLE) for dim in variable.dims)
        title = variable.title(name)
        array = replace(variable.array, unit=variable.text("units"))
        return Variable(title, array, axes, _components(file, title, variable, meanings))

    _offer_as_axes(roles, file, placement)
    masks = _applied(roles, masks, placement, meanings, sizes)
    _report_unused(roles, file, {*fields, *masks, *placement.axes, *placement.measures, clock.name})
    variables = [indexed(name, variable) for name, variable in fields.items()]
    source = grid_source(
        kind,
        where,
        clock.times,
        placement.space,
        variables,
        options,
        masks=[*(indexed(*item) for item in masks.items()), *_empty_cells(roles, placement)],
        moving=[indexed(name, file.variables[name]) for name in placement.moving],
    )
    depths = [v.title(n) for n, v in fields.items() if v.text("standard_name") in _DEPTHS]
    return replace(
        source,
        nan="mask",
        reasons=roles.reasons,
        units={**source.units, **placement.units},
        time_units=clock.units,
        calendar=clock.calendar,
        depth=depths[0] if depths else None,
    )


def _no_field(where: object, file: LabelledFile) -> DataError:
    found = listing(file.contents())
    return DataError(f"{where} has no field over time and space; it holds {found}. Check `fields`")


def _candidates(
    roles: Roles, file: LabelledFile, clock: Clock, masks: Mapping[str, Labelled]
) -> dict[str, Labelled]:
    """The wanted variables that hold numbers over time and something else."""
    options = roles.options
    no_fields = described(file) | {clock.name, *(options.axes or ())}
    no_fields -= set(options.fields or ()) - {name for name in no_fields if file.is_own(str(name))}
    if options.fields is None:
        no_fields.update(masks)
        for variable in file.variables.values():
            no_fields.update(variable.text("ancillary_variables").split())
    time_dims = {clock.dim} - {None}

    def is_geometry(name: str, variable: Labelled) -> bool:
        """In a single step, the cells' own variables have the shape of fields."""
        placed = file.role(name) in ("x", "y") and not is_doubtful(name)
        return not time_dims and (placed or is_measure(name, variable))

    candidates = {
        name: variable
        for name, variable in file.variables.items()
        if name not in no_fields
        and variable.array.dtype.kind in "fiubc"
        and time_dims < set(variable.dims)
        and not is_geometry(name, variable)
        and options.wants(variable.title(name))
    }
    if not any(options.asks_for(v.title(name)) for name, v in candidates.items()):
        raise _no_field(roles.where, file)
    return candidates


def _other_dimensions(
    roles: Roles, file: LabelledFile, clock: Clock, fields: Mapping[str, Labelled]
) -> dict[str, Dim]:
    """The dimensions that are not of space: time, samples and components."""
    options = roles.options
    if options.axes is None:
        axes = [name for name in file.variables if file.role(name) in ("x", "y", "z")]
        axes = [name for name in axes if name not in fields or not is_doubtful(name)]
    else:
        axes = [name for name in file.variables if name in options.axes]
    placed = {dim for name in axes for dim in file.variables[name].dims} | set(options.axes or ())

    meanings: dict[str, Dim] = {}
    for dim in dict.fromkeys(dim for variable in fields.values() for dim in variable.dims):
        own = file.variables[dim] if file.is_own(dim) else None
        labelled = own is not None and own.array.dtype.kind in "OSU" and "cf_role" not in own.attrs
        if dim == clock.dim:
            meanings[dim] = TIME
        elif dim in (options.axes or ()):
            continue
        elif dim.lower() in _SAMPLE_DIMS:
            meanings[dim] = SAMPLE
        elif dim.lower() in _COMPONENT_DIMS or (labelled and dim not in placed):
            meanings[dim] = COMPONENT
            roles.record(dim, "components", "its name or its labels say so")
        elif axes and dim not in placed and _only_counts(roles, file, dim):
            meanings[dim] = COMPONENT
            roles.record(dim, "components", _ONLY_COUNTS)
    return meanings


def _only_counts(roles: Roles, file: LabelledFile, dim: str) -> bool:
    """Whether a dimension is short, has no coordinate but 0, 1, 2, ..., and no name of space."""
    length = file.sizes[dim]
    if not 1 < length <= _MOST_COMPONENTS or role_of(dim) or _SPACE_DIM.search(dim):
        return False
    if not file.is_own(dim):
        return True
    own = file.variables[dim]
    if own.array.dtype.kind not in "iu" or own.text("units"):
        return False
    numbers = own.array.whole(roles.where)
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _offer_as_axes(roles: Roles, file: LabelledFile, placement: Placement) -> None:
    """Point out components that have a coordinate of their own, and so could be an axis."""
    for name, _, why in roles.reasons:
        if why == _ONLY_COUNTS and file.is_own(name) and roles.options.axes is None:
            notice(
                f"{roles.where}: {name} only counts, so it is taken for components. Set "
                f"`axes`={','.join([*placement.axes, name])!r} if it is an axis"
            )


def _on_one_grid(
    roles: Roles, file: LabelledFile, fields: Mapping[str, Labelled], meanings: Mapping[str, Dim]
) -> dict[str, Labelled]:
    """The fields on the grid that is asked for, or else on the cells rather than their sides."""
    options = roles.options
    sizes = file.sizes
    grids: dict[frozenset[str], dict[str, Labelled]] = defaultdict(dict)
    for name, variable in fields.items():
        long = (dim for dim in variable.dims if dim not in meanings and sizes[dim] > 1)
        grids[frozenset(long)][name] = variable

    def asked(grid: frozenset[str]) -> list[str]:
        titles = [v.title(name) for name, v in grids[grid].items()]
        exact = set(options.fields or ()) <= {v.title(name) for name, v in fields.items()}
        if options.fields and exact:
            return [title for title in titles if title in options.fields]
        return list(filter(options.asks_for, titles))

    def selection(grid: frozenset[str]) -> str:
        """The value of `fields` that reads a grid, with each component spelled out."""
        return ",".join(
            component
            for name, variable in grids[grid].items()
            if (title := variable.title(name)) in asked(grid)
            for component in _components(file, title, variable, meanings) or [title]
        )

    rivals = [grid for grid in grids if asked(grid)]
    if not any(isinstance(name, str) for name in options.fields or ()):
        given = [file.variables[name] for name in options.axes or () if name in file.variables]
        along = {dim for variable in given for dim in variable.dims if sizes[dim] > 1}
        rivals = [grid for grid in rivals if grid] or rivals
        rivals = [grid for grid in rivals if grid == along] or rivals
        rivals = [g for g in rivals if not any(map(is_staggered, grids[g].values()))] or rivals
    if len(rivals) > 1:
        readings = [
            Reading(f"those over {listing(sorted(grid))}", {"fields": selection(grid)})
            for grid in rivals
        ]
        raise undecided(f"{roles.where} has fields on different grids", readings)
    for grid in grids.keys() - set(rivals):
        if names := asked(grid):
            how = f"over {listing(sorted(grid))}. Set `fields`={selection(grid)!r} to read those"
            roles.leave_out(names, f"on another grid, {how}" if grid else "no extent in space")
    return grids[rivals[0]]


def _components(
    file: LabelledFile, title: str, variable: Labelled, meanings: Mapping[str, Dim]
) -> list[str] | None:
    """A name for each component of a variable that has any."""
    dims = [dim for dim in variable.dims if meanings.get(dim) == COMPONENT]
    if len(dims) == 1 and file.is_own(dims[0]):
        own = file.variables[dims[0]].array
        return [f"{title}_{label}" for label in own.whole(title).astype(own.dtype).astype(str)]
    count = math.prod(file.sizes[dim] for dim in dims)
    return [f"{title}_{i}" for i in range(count)] if count > 1 else None


def _applied(
    roles: Roles,
    masks: Mapping[str, Labelled],
    placement: Placement,
    meanings: Mapping[str, Dim],
    sizes: Mapping[str, int],
) -> dict[str, Labelled]:
    """The masks that lie on the fields' cells."""
    applied = {
        name: mask
        for name, mask in masks.items()
        if set(mask.dims) & set(placement.dims)
        and all(meanings.get(dim, COMPONENT) != COMPONENT or sizes[dim] == 1 for dim in mask.dims)
    }
    for name in applied:
        roles.record(name, "mask", "it marks land or dry cells")
    if applied:
        notice(f"{roles.where}: leaving out the cells that are dry by {listing(list(applied))}")
    return applied


def _empty_cells(roles: Roles, placement: Placement) -> list[Variable]:
    """A mask for the cells to which the file gives no volume, as ocean models do on land."""
    if placement.filled.all():
        return []
    notice(f"{roles.where}: left out {np.count_nonzero(~placement.filled):,} cells of no volume")
    return [Variable("volume", Stored.of(placement.filled), tuple(range(placement.filled.ndim)))]


def _report_unused(roles: Roles, file: LabelledFile, used: set[str | None]) -> None:
    """Account for each variable that is not read and that `fields` did not pass over."""
    decided = {reason.name for reason in roles.reasons if reason.role != "no coordinate"}
    helpers = described(file)
    dropped = []
    for name, variable in file.variables.items():
        if name in used or name in decided or not roles.options.asks_for(variable.title(name)):
            continue
        if name in helpers:
            roles.record(name, "left out", "it describes other variables")
        elif variable.array.size <= 1 or variable.array.dtype.kind not in "fiubc":
            roles.record(name, "left out", "it is one number, or text")
        else:
            dropped.append(name)
    roles.leave_out(dropped, "no field over both the times and the cells")
