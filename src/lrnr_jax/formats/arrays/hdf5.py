"""HDF5 files (plain, with dimension scales, PDEBench and The Well), and MATLAB files."""

from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import notice
from lrnr_jax.common.types import Json
from lrnr_jax.formats import worker
from lrnr_jax.formats.arrays.netcdf import decoded, joined_parts, open_netcdf, with_stated_masks
from lrnr_jax.formats.dataset import Dataset, Key, Variable, choose_sample
from lrnr_jax.formats.foreign import refuse_foreign_members
from lrnr_jax.formats.resolver.conventions import time_attribute
from lrnr_jax.formats.roles import Stated, doubt_of, role_of, short_name
from lrnr_jax.formats.source import AXES_KEY, NAME_KEY, DataError, Options, check_size, parsing

if TYPE_CHECKING:
    import h5py

_KIND = "HDF5"
# What only the NetCDF library writes. Old versions write nothing but the name of a bare dimension.
_NETCDF_MARKS = {"_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict"}
_NETCDF_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
# Other classes, such as duration, are stored as references that only look like numbers.
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
# The Well's groups of scalars, vectors and tensors.
_WELL_GROUPS = ("t0_fields", "t1_fields", "t2_fields")

NO_PLAIN_ARRAY = (
    "MATLAB stores it as no plain array; save cells and tables as arrays, and durations as "
    "seconds(t)"
)


def open_hdf5(path: Path, options: Options, *, matlab: bool = False) -> Dataset:
    """An HDF5 file, by whichever layout it follows."""
    need("h5py", f"Reading {path}")
    items, is_one_of_runs = worker.call(_list_items, path, options.sample, kind=_KIND)
    refuse_foreign_members(path, items)
    stated = [item["attrs"] for item in items.values()]
    if any(_NETCDF_MARKS & a.keys() or _NETCDF_DIMENSION in str(a.get("NAME")) for a in stated):
        return open_netcdf(path, options)
    with parsing(path, _KIND):
        groups = {name: item["attrs"] for name, item in items.items() if "shape" not in item}
        variables = {
            n: _variable(path, item, matlab) for n, item in items.items() if n not in groups
        }
        data = Dataset(_KIND, variables, groups.pop(""), groups)
        plain = with_stated_masks(data, path)
        if {"dimensions", _WELL_GROUPS[0]} <= groups.keys():
            return _the_well(path, plain, options)
        if pdebench := _pdebench(path, plain, options, is_one_of_runs):
            return pdebench
        if any("DIMENSION_LIST" in variable.attrs for variable in variables.values()):
            return _with_scales(path, data, options)
    if options.step:
        # A step of a series may keep its time in an attribute of its datasets.
        holders = (data.attrs, *(variable.attrs for variable in variables.values()))
        stamps = {time_attribute(attrs, options.time) for attrs in holders} - {None}
        attrs = {options.time or "time": stamps.pop()} if len(stamps) == 1 else {}
        plain = replace(plain, attrs=attrs)
    return _matlab(path, plain) if matlab else plain


def _list_items(path: Path, sample: int | None) -> tuple[dict[str, Json], bool]:
    """All groups and datasets, with their attributes. This is where HDF5 can crash or loop.

    Of PDEBench's thousands of runs only one is listed, and the second result is then True. Links
    to other files are not followed.
    """
    import h5py

    def visit(name: str | bytes, item: "h5py.HLObject") -> None:
        if not isinstance(name, str) or not (hasattr(item, "keys") or hasattr(item, "shape")):
            return
        entry: Json = {"attrs": _attributes(item)}
        items[name] = entry
        if isinstance(item, h5py.Dataset):
            is_pair = item.dtype.names == ("real", "imag")
            entry["dtype"] = "complex128" if is_pair else item.dtype.str
            entry |= {"name": item.name, "shape": item.shape or (), "external": bool(item.external)}
            if item.shape is None:
                del items[name]
            elif item.dtype.kind == "O":
                with suppress(OSError, TypeError):
                    item[()]  # Read text here, since HDF5 can loop forever on damaged text.

    items: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        first = next(iter(file), "")
        has_runs = isinstance(first, str) and first.isdecimal() and f"{first}/grid/t" in file
        runs = sorted(filter(str.isdecimal, file), key=int) if has_runs else []
        top = file[runs[choose_sample(len(runs), sample, path)]] if runs else file
        visit("", top)
        top.visititems(visit)
    return items, has_runs


def _attributes(item: "h5py.HLObject") -> Json:
    """The attributes that hold numbers or text. DIMENSION_LIST gives the scales by name."""
    found: Json = {}
    for name in item.attrs:
        if name == "DIMENSION_LIST":
            # The library's own calls for scales crash on damaged ones.
            found[name] = [[item.file[ref].name[1:] for ref in refs] for refs in item.attrs[name]]
        elif name != "REFERENCE_LIST" and isinstance(name, str):
            with suppress(OSError, TypeError):  # h5py has no type for some attributes.
                value = np.asarray(item.attrs[name])
                if value.dtype.kind in "fiub":
                    found[name] = value
                elif value.dtype.kind in "OSU":
                    words = [_text(word) for word in value.ravel().tolist()]
                    found[name] = words if value.ndim else words[0]
    return found


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _variable(path: Path, item: Json, reverse: bool) -> Variable:
    """A dataset that opens its file for each read. MATLAB stores the axes in `reverse`."""
    name, attrs = item["name"], item["attrs"]
    if item["external"]:
        raise DataError(f"{path}: {name} keeps its values in another file; copy them into this one")

    def take(key: Key) -> np.ndarray:
        with parsing(path, _KIND), need("h5py", f"Reading {path}").File(path, "r") as file:
            array = joined_parts(file[name][key[::-1] if reverse and key is not ... else key])
        return array.T if reverse else array

    shape = tuple(item["shape"][:: -1 if reverse else 1])
    attrs = {"units": attrs.get("unit", ""), **attrs}
    variable = Variable(shape, np.dtype(item["dtype"]), take, attrs=attrs)
    if variable.is_numeric or (variable.size <= 1 and variable.dtype.kind != "V"):
        return variable
    return replace(variable, skip="it holds text, records or references")


def _matlab(path: Path, data: Dataset) -> Dataset:
    variables = {}
    for name, variable in data.variables.items():
        kind = variable.text("MATLAB_class") or "double"
        group = name.rpartition("/")[0]
        if name.startswith("#") or kind == "char" or "MATLAB_empty" in variable.attrs:
            continue
        if "MATLAB_sparse" in data.group_attrs.get(group, {}):
            variables[group] = Variable.unreadable(NO_PLAIN_ARRAY)
        elif kind.startswith(_MATLAB_NUMBERS):
            variables[name] = variable
        elif role_of(name) == "t":
            raise DataError(
                f"{path}: {name} is a MATLAB {kind}, which only MATLAB can decode; save "
                f"{'posixtime' if kind == 'datetime' else 'seconds'}({name}) instead"
            )
        else:
            variables[name] = Variable.unreadable(NO_PLAIN_ARRAY)
    return replace(data, kind="MATLAB v7.3", variables=variables)


def _with_scales(path: Path, data: Dataset, options: Options) -> Dataset:
    """The datasets, each dimension named after the scale that is attached, as in Dedalus."""
    given = (options.time, *(options.axes or ()))
    scales: dict[str, Variable] = {}
    dim_of_scale: dict[str, str] = {}

    def dimension(label: str, attached: list[str]) -> str:
        attached = [name for name in attached if len(data.variables[name].shape) == 1]
        if not attached:
            return label
        # Dedalus attaches the wall clock and the iteration beside the time.
        name = min(attached, key=lambda n: (short_name(n) not in given, doubt_of(n, "t") > 0))
        if name not in dim_of_scale:
            spellings = [short_name(name), data.variables[name].text("NAME"), label]
            named = [n for n in spellings if n in given] or list(filter(role_of, spellings))
            # Dedalus's own names are like x_hash_0a1b and 1.0.
            readable = [n for n in spellings if n.isidentifier() and "_hash_" not in n]
            dim = dim_of_scale[name] = _unused((named or readable or spellings)[0], scales)
            role = role_of(label) or role_of(dim.rstrip("_"))
            stated = Stated(role, f"it is the dimension scale for {role}") if role else None
            scales[dim] = replace(data.variables[name], dims=(dim,), stated=stated)
        return dim_of_scale[name]

    attached = {}
    for name, variable in data.variables.items():
        if variable.text("CLASS") != "DIMENSION_SCALE":
            attrs: Any = variable.attrs
            labels = attrs.get("DIMENSION_LABELS", [""] * len(variable.shape))
            lists = attrs.get("DIMENSION_LIST", [[]] * len(variable.shape))
            attached[name] = [dimension(*axis) for axis in zip(labels, lists, strict=True)]
    variables = dict(scales)
    short = [*map(short_name, attached), *scales]
    is_flat = options.group is None and len(set(short)) == len(short)
    for name, own in attached.items():
        variable = data.variables[name]
        dims: list[str] = []
        for dim, length in zip(own, variable.shape, strict=True):
            # A dataset with nothing attached is matched by the lengths of the scales.
            fitting = [n for n, scale in scales.items() if scale.size == length and not any(own)]
            dims.append(
                _unused(dim or (fitting[0] if len(fitting) == 1 else f"dim_{length}"), dims)
            )
        if not np.all(np.asarray(variable.attrs.get("grid_space", True))):
            variable = Variable.unreadable("spectral coefficients; write it with layout='g'")
            dims = []
        variables[short_name(name) if is_flat else name] = replace(variable, dims=tuple(dims))
    variables = {name: decoded(v, f"{path}: {name}") for name, v in variables.items()}
    return replace(data, variables=variables, group_attrs={} if is_flat else data.group_attrs)


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _pdebench(path: Path, data: Dataset, options: Options, is_one_of_runs: bool) -> Dataset | None:
    """The file with the order of its arrays, if it has one of PDEBench's three layouts."""
    arrays = dict(data.variables)
    sample = options.sample
    if is_one_of_runs:
        axes = [axis for axis in "xyz" if f"grid/{axis}" in arrays]
        # Only the reaction-diffusion generator writes two channels, and it stores y before x.
        shape = arrays["data"].shape if "data" in arrays else ()
        if axes == ["x", "y"] and shape[1:] == (arrays["grid/y"].size, arrays["grid/x"].size, 2):
            axes.reverse()
        order, sample = ["t", *axes, "c"], None
    elif {"t-coordinate", "x-coordinate"} <= arrays.keys():
        axes = [axis for axis in "xyz" if f"{axis}-coordinate" in arrays]
        shape = max((array.shape for array in arrays.values()), key=len)
        order = ["t", *axes] if len(shape) == 1 + len(axes) else ["s", "t", *axes]
        # Most generators store one time too many.
        times = arrays["t-coordinate"]
        if len(shape) == len(order) and times.shape == (shape[order.index("t")] + 1,):
            arrays["t-coordinate"] = Variable.of(times.whole(path)[:-1])
    elif {"velocity", "particles", "force", "t"} <= arrays.keys() and len(arrays["t"].shape) == 2:
        arrays["t"] = arrays["t"].at(0, choose_sample(arrays["t"].shape[0], sample, path))
        order = ["s", "t", *"xyz"[: arrays["velocity"].shape[-1]], "c"]
    else:
        return None
    settled = {"order": options.order or order, "sample": sample}
    return Dataset("PDEBench HDF5", arrays, options=settled)


def _the_well(path: Path, data: Dataset, options: Options) -> Dataset:
    """One trajectory of The Well, whose files state their axes, and the rank of each field."""

    def listed(group: str, key: str) -> list[str]:
        return np.atleast_1d(np.asarray(data.group_attrs.get(group, {}).get(key, []))).tolist()

    axes = listed("dimensions", "spatial_dims")
    fields = {
        name: (rank, data.variables[f"{group}/{name}"])
        for rank, group in enumerate(_WELL_GROUPS)
        for name in listed(group, "field_names")
    }
    runs = [v.shape[0] for _, v in fields.values() if v.attrs.get("sample_varying", True)]
    sample = choose_sample(max(runs, default=1), options.sample, path)
    variables = {}
    for name in ("time", *axes):
        stored = data.variables[f"dimensions/{name}"]
        values = (stored.at(0, sample) if len(stored.shape) == 2 else stored).whole(path)
        variables[name] = Variable.of(values.reshape(len(values)), [name], {NAME_KEY: name})
    sizes = {name: variable.size for name, variable in variables.items()}
    for name, (rank, stored) in fields.items():
        own = stored.at(0, sample) if stored.attrs.get("sample_varying", True) else stored
        indices = map("".join, product(axes, repeat=rank)) if rank else ()
        variables[_unused(name, variables)] = replace(
            own,
            dims=_well_dimensions(name, own, rank, sizes),
            attrs={NAME_KEY: name, "units": own.text("units")},
            stated=Stated("field", "the attribute field_names lists it"),
            components=[f"{name}_{index}" for index in indices],
        )
    if (grid := data.attrs.get("grid_type", "cartesian")) != "cartesian":
        notice(f"{path}: the grid is {grid}; its coordinates and volumes are taken as Cartesian")
    return Dataset("The Well HDF5", variables, {AXES_KEY: axes}, options={"sample": None})


def _well_dimensions(
    name: str, variable: Variable, rank: int, sizes: dict[str, int]
) -> tuple[str, ...]:
    """The dimensions of a scalar, vector or tensor. `sizes` has the time, and then each axis."""
    axes = list(sizes)[1:]
    d = len(axes)
    varying = np.broadcast_to(np.asarray(variable.attrs.get("dim_varying", True)), d)
    leading = ["time"] if variable.attrs.get("time_varying", True) else []
    # The loader and the document of the format differ twice, so both forms are accepted: an axis
    # along which a field is constant has length 1 or is absent, and a tensor is (d, d) or flat.
    spaces = (
        axes,
        [axis if varies else "constant" for axis, varies in zip(axes, varying, strict=True)],
        [axis for axis, varies in zip(axes, varying, strict=True) if varies],
    )
    for space, tail in product(spaces, ((d,) * rank, (d**rank,))):
        if variable.shape == (*(sizes.get(dim, 1) for dim in (*leading, *space)), *tail):
            return (*leading, *space, *["component"] * len(tail))
    raise ValueError(f"{name} has shape {variable.shape}, but the coordinates {sizes}")


def open_matlab(path: Path, options: Options) -> Dataset:
    """The numeric arrays of a .mat file, and those in its structs."""
    check_size(path.stat().st_size // 8, path)
    found = worker.call(_load, path, kind="a MATLAB file")
    arrays = [array for array in found.values() if array is not None]
    if not arrays:
        raise DataError(f"{path} has no numeric arrays; save cells and tables as plain arrays")
    variables = {
        name: Variable.unreadable(NO_PLAIN_ARRAY) if array is None else Variable.of(array)
        for name, array in found.items()
    }
    return Dataset("MATLAB v5", variables, nbytes=sum(array.nbytes for array in arrays))


def _load(path: Path) -> dict[str, np.ndarray | None]:
    """Each numeric array, and None for each cell, object or sparse matrix. SciPy can crash here."""
    from scipy.io import loadmat

    stored = loadmat(path, appendmat=False)
    names = [name for name in stored if not name.startswith("__")]
    return dict(item for name in names for item in _flattened(name, stored[name]))


def _flattened(name: str, value: object) -> Iterator[tuple[str, np.ndarray | None]]:
    if type(value) is not np.ndarray:
        yield name, None
    elif value.dtype.names and value.size == 1:
        for member in value.dtype.names:
            yield from _flattened(f"{name}/{member}", value[member].flat[0])
    elif value.dtype.kind != "U":
        yield name, value if value.dtype.kind in "fiubc" else None
