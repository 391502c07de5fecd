"""NetCDF files, Zarr stores and xarray objects, all opened by xarray."""

import json
import re
import warnings
from collections.abc import Callable, Hashable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.metadata import UNIX_SECONDS
from lrnr_jax.formats.arrays.cf import REFERENCES, Labelled, LabelledFile
from lrnr_jax.formats.arrays.decoding import decoded, decoded_by_xarray
from lrnr_jax.formats.arrays.grid import real_coordinate
from lrnr_jax.formats.arrays.named_dims import labelled_source
from lrnr_jax.formats.arrays.stepwise import run_source
from lrnr_jax.formats.arrays.timeline import FROM_TEXT_KEY
from lrnr_jax.formats.arrays.variables import Key, Stored
from lrnr_jax.formats.joining import Part, SeparateRunsError, joined
from lrnr_jax.formats.names import role_of
from lrnr_jax.formats.numbering import pattern_of
from lrnr_jax.formats.roles import Reading, undecided
from lrnr_jax.formats.source import Damaged, DataError, Options, Source, check_size, parsing

if TYPE_CHECKING:
    import xarray

_KIND = "NetCDF"
_ROOT = "/"
_ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
_PICKLE_CODEC = re.compile(r'"(id|name)"\s*:\s*"[^"]*pickle"')
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T_ ]\d\d:\d\d(:\d\d)?)?")
# Nothing is decoded or loaded: masks and packing are applied here, a block of frames at a time.
# `open_groups` ignores decode_cf=False, so each decoder is turned off by itself.
_RAW = dict.fromkeys(
    (
        *("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"),
        *("concat_characters", "cache", "create_default_indexes"),
    ),
    False,
)


def open_netcdf(path: Path, options: Options, damaged: Damaged, *, engine: str) -> Source:
    """Index a NetCDF file, read by one of xarray's engines."""
    xarray = need("xarray", f"Reading {path}")
    need("netCDF4", f"Reading {path}")
    with parsing(path, _KIND), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if engine == "scipy":
            groups = {_ROOT: xarray.open_dataset(path, engine=engine, mmap=False, **_RAW)}
        else:
            groups = xarray.open_groups(path, engine=engine, **_RAW)
    with parsing(path, _KIND), ExitStack() as on_error:
        close = partial(_close, groups)
        on_error.callback(close)
        with path.open("rb") as file:
            # The library pads an uncompressed file that was cut short with zeros.
            if file.read(3) == b"CDF" and groups[_ROOT].nbytes > path.stat().st_size:
                raise ValueError("it is shorter than its variables")
        source = _groups_source(_KIND, path, groups, options, damaged)
        on_error.pop_all()
    return _closing(source, close)


def is_zarr(folder: Path) -> bool:
    """Whether a folder is a Zarr store."""
    return any((folder / name).is_file() for name in _ZARR_METADATA)


def open_zarr(path: Path, options: Options, damaged: Damaged) -> Source:
    """Index a Zarr store: as labelled data if it names its dimensions, or else as bare arrays."""
    xarray = need("xarray", f"Reading {path}")
    zarr = need("zarr", f"Reading {path}")
    with parsing(path, "Zarr"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        metadata = _zarr_metadata(path)
        if _PICKLE_CODEC.search(metadata):
            raise DataError(
                f"{path} stores an array as a pickle, which could run code when loaded; write it "
                "again with plain numeric arrays"
            )
        if "_ARRAY_DIMENSIONS" in metadata or re.search(r'"dimension_names":\s*\[\s*"', metadata):
            groups = xarray.open_groups(path, engine="zarr", chunks=None, **_RAW)
            return _groups_source("Zarr", path, groups, options, damaged)
        top = zarr.open(path, mode="r")
        members = top.members(max_depth=None) if hasattr(top, "members") else [(path.stem, top)]
        arrays = {
            name: Stored(item.shape, np.dtype(item.dtype), partial(_take, item, path))
            for name, item in sorted(members, key=lambda member: member[0])
            if hasattr(item, "shape")
        }
    return run_source("Zarr", path, arrays, options, damaged)


def open_xarray(data: "xarray.Dataset | xarray.DataArray", where: str, options: Options) -> Source:
    """Index a Dataset or DataArray, decoded or not."""
    if options.group is not None:
        raise DataError(f"`group` does not apply to {where}; pass that group's Dataset")
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name="q0" if data.name is None else data.name)
    # xarray keeps as coordinates what a file would list in an attribute.
    listed = [str(name) for name in data.coords if name not in data.dims]
    file = _labelled_file(where, data.variables, data.attrs, netcdf=False)
    variables = {
        name: v._replace(attrs={**v.attrs, "coordinates": " ".join(listed)})
        if name not in data.coords and listed and not v.text("coordinates")
        else v
        for name, v in file.variables.items()
    }
    attrs = {**file.attrs, "coordinates": " ".join(listed)}
    return labelled_source("xarray", where, LabelledFile(variables, attrs), options)


def _close(groups: Mapping[str, "xarray.Dataset"]) -> None:
    for dataset in groups.values():
        dataset.close()


def _closing(source: Source, close: Callable[[], None]) -> Source:
    def release() -> None:
        source.close()
        close()

    return replace(source, close=release)


def _zarr_metadata(folder: Path) -> str:
    """The text of every metadata file of a store. Folders of chunks are not entered."""
    files = [folder / name for name in (*_ZARR_METADATA, ".zattrs")]
    # Written out again, so that no escape can hide a word from the search.
    own = "".join(json.dumps(json.loads(file.read_bytes())) for file in files if file.is_file())
    is_group = (folder / ".zgroup").is_file() or re.search(r'"node_type":\s*"group"', own)
    if own and not is_group:
        return own
    return own + "".join(_zarr_metadata(entry) for entry in folder.iterdir() if entry.is_dir())


def _take(array: "xarray.Variable", where: object, key: Key) -> np.ndarray:
    with parsing(where, "labelled data"):
        return np.asarray(array[key])


def _groups_source(
    kind: str,
    path: Path,
    groups: Mapping[str, "xarray.Dataset"],
    options: Options,
    damaged: Damaged,
) -> Source:
    """The group that is asked for, or the only one with fields, or numbered groups as steps."""
    if options.order is not None:
        raise DataError(f"`order` does not apply to {path}, which names its dimensions; remove it")

    def open_group(name: str, options: Options) -> Source:
        variables: dict[Hashable, xarray.Variable] = {}
        attrs: dict[Hashable, object] = {}
        # A group sees the coordinates above it, and those in groups that hold nothing else.
        for other, dataset in groups.items():
            above = other == _ROOT or f"{name}/".startswith(f"{other}/")
            if above or (other not in filled and _fits(dataset, groups[name])):
                own = other == name or other not in filled
                variables |= {n: v for n, v in dataset.variables.items() if own or v.ndim < 2}
            if above:
                attrs |= dataset.attrs
        where = path if name == _ROOT else f"{path}: {name}"
        file = _labelled_file(where, variables, attrs, netcdf=kind == _KIND)
        return labelled_source(kind, where, file, options)

    filled = [name for name, dataset in groups.items() if _has_fields(dataset)]
    if options.group is not None:
        name = _ROOT + options.group.strip("/")
        if name not in groups:
            found = listing(list(groups))
            raise DataError(f"`group` is {options.group!r}, but the groups of {path} are {found}")
        return open_group(name, options)
    if _ROOT in filled and any(v.ndim > 1 for v in groups[_ROOT].variables.values()):
        if others := [name for name in filled if name != _ROOT]:
            notice(f"{path}: left out the groups {listing(others)}; choose one with `group`")
        return open_group(_ROOT, options)
    inner = [name for name in filled if name != _ROOT]
    if len(inner) < 2:
        return open_group(inner[0] if inner else _ROOT, options)
    if len(set(map(pattern_of, inner))) == 1:
        step = replace(options, step=True)
        parts = [Part(name, f"{path}: {name}", partial(open_group, name, step)) for name in inner]
        try:
            return joined(path, parts, damaged)
        except SeparateRunsError:
            pass
    readings = [Reading("that group", {"group": name}) for name in inner]
    raise undecided(f"{path} has fields in {len(inner)} groups", readings)


def _has_fields(dataset: "xarray.Dataset") -> bool:
    return any(v.ndim and not role_of(str(name)) for name, v in dataset.data_vars.items())


def _fits(other: "xarray.Dataset", dataset: "xarray.Dataset") -> bool:
    return all(dataset.sizes.get(dim) == length for dim, length in other.sizes.items())


def _labelled_file(
    where: object,
    variables: Mapping[Hashable, "xarray.Variable"],
    attrs: Mapping[Hashable, object],
    *,
    netcdf: bool,
) -> LabelledFile:
    return LabelledFile(
        {str(name): _labelled(f"{where}: {name}", v, netcdf) for name, v in variables.items()},
        {str(name): value for name, value in attrs.items()},
    )


def _labelled(what: str, variable: "xarray.Variable", netcdf: bool) -> Labelled:
    """A variable of xarray's, with its masks applied, and dates and durations as numbers."""
    variable = variable.to_base_variable()
    dims = tuple(map(str, variable.dims))
    encoding = variable.encoding
    attrs = {key: encoding[key] for key in REFERENCES if encoding.get(key)} | variable.attrs
    kind = variable.dtype.kind
    if kind in "MmOSU" and (timed := _as_times(what, variable, attrs)) is not None:
        return timed
    if kind == "S" and variable.dtype.itemsize == 1 and variable.ndim == 2:
        return Labelled(dims[:1], attrs, Stored.of(_strings(what, variable)))
    raw = Stored(variable.shape, variable.dtype, partial(_take, variable, what))
    if kind in "fiu" and encoding.keys() & {"scale_factor", "add_offset", "_Unsigned"}:
        return Labelled(dims, attrs, decoded_by_xarray(raw, attrs, encoding, what))
    return Labelled(dims, attrs, decoded(raw, attrs, what, netcdf=netcdf or "source" in encoding))


def _strings(what: str, variable: "xarray.Variable") -> np.ndarray:
    """Text, which classic files store as rows of characters."""
    check_size(variable.size, what)
    values = np.ascontiguousarray(variable.values)
    if values.dtype == "S1" and values.ndim == 2 and values.size:
        values = values.view(f"S{values.shape[1]}")[:, 0]
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    return np.char.strip(values.astype(str))


def _as_times(what: str, variable: "xarray.Variable", attrs: dict[str, object]) -> Labelled | None:
    """A vector of dates, durations or ISO text as numbers: in the file's unit, or in seconds."""
    dims = tuple(map(str, variable.dims))
    characters = variable.dtype == "S1" and variable.ndim == 2
    if not variable.size or (variable.ndim > 1 and not characters):
        return None
    if variable.dtype.kind == "m":
        seconds = np.asarray(variable.values / np.timedelta64(1, "s"))
        return Labelled(dims, attrs | {"units": "seconds"}, Stored.of(seconds))
    if variable.dtype.kind == "M" or hasattr(variable.values.flat[0], "calendar"):
        dates = variable.copy(deep=False)
        dates.attrs = {}
        dates.encoding = {"units": UNIX_SECONDS, "dtype": np.dtype(np.float64)} | {
            key: variable.encoding[key] for key in ("units", "calendar") if key in variable.encoding
        }
        encoded = need("xarray", "Reading dates").coders.CFDatetimeCoder().encode(dates)
        coding = {**encoded.attrs, "units": dates.encoding["units"]}
        return Labelled(dims, attrs | coding, Stored.of(np.asarray(encoded.values)))
    words = _strings(what, variable)
    if not all(map(_ISO_DATE.fullmatch, words.flat)):
        return None
    try:
        seconds = real_coordinate(np.char.replace(words, "_", "T").astype("datetime64[s]"), what)
    except ValueError:
        return None
    return Labelled(dims[:1], {"units": UNIX_SECONDS, FROM_TEXT_KEY: ""}, Stored.of(seconds))
