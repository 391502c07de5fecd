"""NetCDF files, Zarr stores and xarray objects, all opened by xarray."""

import json
import re
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.metadata import UNIX_SECONDS
from lrnr_jax.formats.arrays.decoding import COMPLEX_PARTS, decoded, decoded_by_xarray, joined_parts
from lrnr_jax.formats.dataset import Dataset, Key, Variable, real_coordinate
from lrnr_jax.formats.resolver.conventions import REFERENCES
from lrnr_jax.formats.source import DataError, Options, check_size, parsing

if TYPE_CHECKING:
    import xarray

_KIND = "NetCDF"
# A larger classic file is mapped into memory, and not read whole.
_MAPPED_BYTES = 2**26
_ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
_PICKLE_CODEC = re.compile(r'"(id|name)"\s*:\s*"[^"]*pickle"')
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T_ ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
# Nothing is decoded or loaded: masks and packing are applied here, a block of frames at a time.
# `open_groups` ignores decode_cf=False, so each decoder is turned off by itself.
_RAW = dict.fromkeys(
    (
        *("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"),
        *("concat_characters", "cache", "create_default_indexes"),
    ),
    False,
)


def open_netcdf(path: Path, options: Options) -> Dataset:
    """A NetCDF file of any version."""
    xarray = need("xarray", f"Reading {path}")
    need("netCDF4", f"Reading {path}")
    size = path.stat().st_size
    with path.open("rb") as file:
        signature = file.read(4)
    with parsing(path, _KIND), warnings.catch_warnings(), ExitStack() as files:
        warnings.simplefilter("ignore")
        # SciPy refuses a damaged header on which the C library can crash, but lacks version 5.
        if signature in (b"CDF\1", b"CDF\2"):
            mapped = size > _MAPPED_BYTES
            groups = {"/": xarray.open_dataset(path, engine="scipy", mmap=mapped, **_RAW)}
        else:
            groups = xarray.open_groups(path, engine="netcdf4", **_RAW)
        for group in groups.values():
            files.callback(group.close)
        # The library pads an uncompressed file that was cut short with zeros.
        if signature.startswith(b"CDF") and groups["/"].nbytes > size:
            raise ValueError("it is shorter than its variables")
        data = _dataset(_KIND, path, groups)
        files.pop_all()

    def close() -> None:
        for group in groups.values():
            group.close()

    return replace(data, close=close)


def is_zarr(folder: Path) -> bool:
    """Whether a folder is a Zarr store."""
    return any((folder / name).is_file() for name in _ZARR_METADATA)


def open_zarr(path: Path, options: Options) -> Dataset:
    """A Zarr store, with the names of its dimensions if it has any."""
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
        if not re.search(r'_ARRAY_DIMENSIONS|"dimension_names":\s*\[\s*"', metadata):
            top = zarr.open(path, mode="r")
            members = top.members(max_depth=None) if hasattr(top, "members") else [(path.stem, top)]
            arrays = {
                name: Variable(item.shape, np.dtype(item.dtype), partial(_take, item, path))
                for name, item in sorted(members, key=lambda member: member[0])
                if hasattr(item, "shape")
            }
            return Dataset("Zarr", arrays)
        groups = xarray.open_groups(path, engine="zarr", chunks=None, **_RAW)
    # Zarr 2 gives every array a fill value, by default 0, and xarray takes that for a mask.
    zeros = []
    for name, variable in (item for group in groups.values() for item in group.variables.items()):
        attrs = variable.attrs
        is_default = np.array_equal(attrs.get("_FillValue"), 0) and "scale_factor" not in attrs
        if is_default and '"zarr_format": 2' in metadata:
            del attrs["_FillValue"]
            zeros += [name] * (variable.dims != (name,))
    if zeros and options.missing is None:
        notice(
            f"{path}: the fill value of {listing(zeros)} is 0, which is Zarr's default, so zeros "
            "are kept as values. Set `missing`=0 if they stand for no value"
        )
    with parsing(path, "Zarr"):
        return _dataset("Zarr", path, groups)


def from_xarray(data: "xarray.Dataset | xarray.DataArray", where: object) -> Dataset:
    """A Dataset or DataArray, decoded or not."""
    if isinstance(data, need("xarray", f"Reading {where}").DataArray):
        data = data.to_dataset(name="q0" if data.name is None else data.name)
    own = _dataset("xarray", where, {"/": cast("xarray.Dataset", data)})
    # xarray keeps as coordinates what a file would list in an attribute.
    listed = " ".join(str(name) for name in data.coords if name not in data.dims)
    variables = {
        name: v if name in data.coords or v.text("coordinates") else v.having(coordinates=listed)
        for name, v in own.variables.items()
    }
    return replace(own, variables=variables, attrs={**own.attrs, "coordinates": listed})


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
        return joined_parts(array[key])


def _dataset(kind: str, where: object, groups: Mapping[str, "xarray.Dataset"]) -> Dataset:
    variables = {
        f"{group}/{name}".lstrip("/"): _variable(f"{where}: {name}", variable, kind == _KIND)
        for group, members in groups.items()
        for name, variable in members.variables.items()
    }
    attrs = {name.strip("/"): dict(group.attrs) for name, group in groups.items()}
    return Dataset(kind, variables, attrs.pop(""), attrs)


def _variable(what: str, variable: "xarray.Variable", netcdf: bool) -> Variable:
    """A variable of xarray's, with its masks applied, and dates and durations as numbers."""
    variable = variable.to_base_variable()
    encoding = variable.encoding
    raw = Variable(
        variable.shape,
        np.dtype(complex) if variable.dtype.names in COMPLEX_PARTS else variable.dtype,
        partial(_take, variable, what),
        tuple(map(str, variable.dims)),
        {key: encoding[key] for key in REFERENCES if encoding.get(key)} | variable.attrs,
    )
    has_characters = raw.dtype == "S1" and variable.ndim == 2
    if raw.dtype.kind in "MmOSU" and raw.size and (variable.ndim <= 1 or has_characters):
        return _times_or_text(what, variable, raw)
    if raw.is_real and encoding.keys() & {"scale_factor", "add_offset", "_Unsigned"}:
        return decoded_by_xarray(raw, encoding, what)
    return decoded(raw, what, netcdf=netcdf or "source" in encoding)


def _times_or_text(what: str, variable: "xarray.Variable", raw: Variable) -> Variable:
    """A vector of dates, durations or ISO text as numbers, and other text as strings."""
    check_size(raw.size, what)
    values, dims = variable.values, raw.dims[:1]
    if raw.dtype.kind == "m":
        return Variable.of(values / np.timedelta64(1, "s"), dims, raw.attrs).having(units="seconds")
    if raw.dtype.kind == "M" or hasattr(values.flat[0], "calendar"):
        dates = variable.copy(deep=False)
        dates.attrs = {}
        dates.encoding = {"units": UNIX_SECONDS, "dtype": np.dtype(np.float64)} | {
            key: variable.encoding[key] for key in ("units", "calendar") if key in variable.encoding
        }
        encoded = need("xarray", "Reading dates").coders.CFDatetimeCoder().encode(dates)
        attrs = {**raw.attrs, **encoded.attrs, "units": dates.encoding["units"]}
        return Variable.of(encoded.values, dims, attrs)
    if values.ndim == 2:  # Classic files store text as rows of characters.
        values = np.ascontiguousarray(values).view(f"S{values.shape[1]}")[:, 0]
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    words = np.asarray(np.char.strip(values.astype(str)))
    try:
        if all(map(_ISO_DATE.fullmatch, words.flat)):
            dated = np.asarray(np.char.replace(words, "_", "T")).astype("datetime64[us]")
            seconds = Variable.of(real_coordinate(dated, what), dims, {"units": UNIX_SECONDS})
            return replace(seconds, from_text=True)
    except ValueError:
        pass
    return Variable.of(words, dims, raw.attrs)
