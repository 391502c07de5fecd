"""NetCDF files and xarray objects, with the CF conventions."""

import json
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.arrays.cf import cf_role, decoded, read_times, time_name
from lrnr_jax.formats.arrays.grid import Space, grid_space, point_space, real_coordinate
from lrnr_jax.formats.arrays.variables import COMPONENT, SAMPLE, SINGLE, TIME, Variable, grid_source
from lrnr_jax.formats.names import axis_name, find_axes, role_of
from lrnr_jax.formats.source import (
    VERSION_KEY,
    DataError,
    Options,
    Source,
    check_size,
    check_version,
    parsing,
)

NAME_KEY, AXES_KEY = "lrnr_name", "lrnr_axes"
_KIND = "NetCDF"
_SAMPLE_DIMS = ("sample", "member", "ensemble", "realization", "number", "run", "trajectory")
_COMPONENT_DIMS = ("component", "components", "field", "fields", "channel", "variable")


def open_netcdf(path: Path, options: Options, engine: str) -> Source:
    """Index a NetCDF file, read by one of xarray's engines."""
    xarray = need("xarray", f"Reading {path}")
    need("netCDF4", f"Reading {path}")
    with parsing(path, _KIND), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        more = {"mmap": False} if engine == "scipy" else {}
        dataset = xarray.open_dataset(
            path, engine=engine, decode_cf=False, cache=False, create_default_indexes=False, **more
        )
    try:
        with parsing(path, _KIND):
            with path.open("rb") as file:
                # The library pads an uncompressed file that was cut short with zeros.
                if file.read(3) == b"CDF" and dataset.nbytes > path.stat().st_size:
                    raise ValueError("it is shorter than its variables")
            return _source(_KIND, path, dataset, options, dataset.close)
    except BaseException:
        dataset.close()
        raise


def open_xarray(data: Any, where: str, options: Options) -> Source:
    """Index a Dataset or DataArray, decoded or not."""
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name="q0" if data.name is None else data.name)
    return _source("xarray", where, data, options, lambda: None)


def _source(
    kind: str, where: object, dataset: Any, options: Options, close: Callable[[], None]
) -> Source:
    check_version(dataset.attrs.get(VERSION_KEY, 0), where)
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    found = listing([f"{name}({', '.join(map(str, v.dims))})" for name, v in variables.items()])
    time = time_name(variables, options.time, where)
    if time is None or variables[time].ndim > 1:
        raise DataError(f"{where} has no vector of times among {found}; name it with `time`")
    time_dims = set(variables[time].dims)
    helpers = {str(name) for name in dataset.coords} | {time}
    for variable in variables.values():
        for key in ("bounds", "climatology", "coordinates", "grid_mapping", "ancillary_variables"):
            helpers.update(str(variable.attrs.get(key, variable.encoding.get(key, ""))).split())
    names = {name: str(v.attrs.get(NAME_KEY, name)) for name, v in variables.items()}
    fields = {
        name: v
        for name, v in variables.items()
        if name not in helpers
        and name not in (options.axes or ())
        and v.dtype.kind in "fiubc"
        and time_dims < set(v.dims)
        and options.wants(names[name])
    }
    if not fields:
        raise DataError(
            f"{where} has no field over time and space; it holds {found}. Check `fields`"
        )

    roles: dict[Any, str | int] = {}
    for dim in dataset.sizes:
        if dim in time_dims:
            roles[dim] = TIME
        elif str(dim).lower() in _SAMPLE_DIMS:
            roles[dim] = SAMPLE
        elif str(dim).lower() in _COMPONENT_DIMS or (
            dim in variables and variables[dim].dtype.kind in "OSU" and _are_labels(dim, variables)
        ):
            roles[dim] = COMPONENT
    spans = {frozenset(v.dims).difference(roles) for v in fields.values()}
    if len({frozenset(d for d in span if dataset.sizes[d] > 1) for span in spans}) > 1:
        raise DataError(f"{where} has fields on different grids: {found}; choose with `fields`")
    first = max(fields.values(), key=lambda v: len(set(v.dims) - roles.keys()))
    dims = [dim for dim in first.dims if dim not in roles]
    if not dims:
        raise DataError(f"{where} has no space dimension; it holds {found}")
    frame = math.prod(n for d, n in first.sizes.items() if roles.get(d) not in (SAMPLE, TIME))
    check_size(frame, f"A frame of {where}")
    others = {name: v for name, v in variables.items() if name not in fields}
    written = json.loads(dataset.attrs.get(AXES_KEY, "[]"))
    wanted = options.axes or [n for n in written if n in variables and variables[n].ndim] or None
    space, dims = _space(where, others, {dim: dataset.sizes[dim] for dim in dims}, wanted)
    roles |= {dim: i for i, dim in enumerate(dims)}

    readers = []
    for name, v in fields.items():
        labelled = [d for d in v.dims if roles.get(d) == COMPONENT]
        components = None
        if len(labelled) == 1 and labelled[0] in variables:
            labels = variables[labelled[0]].values.astype(str)
            components = [f"{names[name]}_{label}" for label in labels]
        axes = tuple(roles.get(dim, SINGLE) for dim in v.dims)
        readers.append(Variable(names[name], decoded(v, where), axes, components))
    times, units = read_times(variables[time], f"{where}: {time}")
    notes = (f"Times are in {units}.",) if units else ()
    return grid_source(
        kind, where, times, space, readers, options.sample, nan="mask", notes=notes, close=close
    )


def _are_labels(dim: Any, variables: dict[str, Any]) -> bool:
    """Whether the strings along `dim` name components, and not stations that have positions."""
    return not any(v.dims == (dim,) and cf_role(n, v) for n, v in variables.items() if n != dim)


def _space(
    where: object, variables: dict[str, Any], sizes: dict[Any, int], wanted: Sequence[str] | None
) -> tuple[Space, list[Any]]:
    """The cells, and the dimensions that they span, in the order of the axes."""
    long = [dim for dim, n in sizes.items() if n > 1] or list(sizes)
    usable = {
        name: v
        for name, v in variables.items()
        if v.ndim and set(v.dims) <= set(sizes) and v.dtype.kind in "fiu"
    }

    def coordinate(name: str) -> np.ndarray:
        what = f"{where}: {name}"
        return real_coordinate(decoded(usable[name], where).whole(what), what)

    def title(name: Any) -> str:
        stored = usable[name].attrs.get(NAME_KEY) if name in usable else None
        return axis_name(str(name)) if stored is None else str(stored)

    if wanted is not None:
        names = find_axes(list(usable), wanted, where)
    else:
        roles = {n: cf_role(n, v) for n, v in usable.items() if set(v.dims) <= set(long)}
        placed = [name for name, role in roles.items() if role in ("x", "y", "z")]
        own = [dim for dim in long if dim in roles]
        names = own if len(own) == len(long) and set(own) & set(placed) else placed or own
        names = sorted(names, key=lambda name: roles[name] or "~")
    dims = list(dict.fromkeys(dim for name in names for dim in usable[name].dims))
    bare = [dim for dim in long if dim not in dims]
    if bare and wanted is not None:
        raise DataError(f"{where}: `axes` gives no coordinate along {listing(bare)}; add one")
    if len(names) == len(dims) and all(usable[name].ndim == 1 for name in names):
        if counted := [dim for dim in bare if dim not in usable]:
            notice(f"{where} has no values for {listing(counted)}; counting 0, 1, 2, ...")
        axes = list(zip([*names, *bare], [*dims, *bare], strict=True))
        if counted:
            axes.sort(key=lambda axis: role_of(str(axis[0])) or "~")
        centres = [coordinate(n) if n in usable else np.arange(float(sizes[d])) for n, d in axes]
        return grid_space([title(n) for n, _ in axes], centres, where), [d for _, d in axes]
    if bare:
        raise DataError(f"{where} has no coordinate along {listing(bare)}; name them with `axes`")
    xarray = need("xarray", f"Reading {where}")
    shape = {dim: sizes[dim] for dim in dims}
    spread = [xarray.Variable(usable[n].dims, coordinate(n)).set_dims(shape).values for n in names]
    return point_space(list(map(title, names)), spread), dims
