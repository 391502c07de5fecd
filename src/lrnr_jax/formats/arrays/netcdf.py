"""NetCDF files, Zarr stores and xarray objects, with masks and packing as CF defines them."""

import json
import re
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.metadata import UNIX_SECONDS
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
_CONSOLIDATED = re.compile(r'zarr_consolidated_format|"consolidated_metadata":\s*\{')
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
# The names of a complex number's parts, as h5py and as MATLAB store them.
COMPLEX_PARTS = (("r", "i"), ("real", "imag"))
# What the NetCDF library leaves in cells that were never written. Its guide says to assume none
# for bytes, whose every value may be meant.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
_RANGE = ("valid_range", "valid_min", "valid_max")
_PACKING = {"scale_factor", "add_offset", "_Unsigned"}


def open_netcdf(path: Path, options: Options) -> Dataset:
    """A NetCDF file of any version."""
    xarray = need("xarray", f"Reading {path}")
    need("netCDF4", f"Reading {path}")
    size = path.stat().st_size
    with path.open("rb") as file:
        signature = file.read(4)
    with parsing(path, _KIND), warnings.catch_warnings(action="ignore"), ExitStack() as files:
        # SciPy refuses a damaged header on which the C library can crash, but lacks version 5.
        if signature in (b"CDF\1", b"CDF\2"):
            mapped = size > _MAPPED_BYTES
            groups = {"/": xarray.open_dataset(path, engine="scipy", mmap=mapped, **_RAW)}
        else:
            groups = xarray.open_groups(path, engine="netcdf4", **_RAW)

        # xarray opens a closed file again when it is read, so this must work more than once.
        def close() -> None:
            for group in groups.values():
                group.close()

        files.callback(close)
        # The library pads an uncompressed file that was cut short with zeros.
        if signature.startswith(b"CDF") and groups["/"].nbytes > size:
            raise ValueError("it is shorter than its variables")
        data = _dataset(_KIND, path, groups)
        files.pop_all()
    return replace(data, close=close)


def is_zarr(folder: Path) -> bool:
    """Whether a folder is a Zarr store."""
    return any((folder / name).is_file() for name in _ZARR_METADATA)


def open_zarr(path: Path, options: Options) -> Dataset:
    """A Zarr store, with the names of its dimensions if it has any."""
    xarray = need("xarray", f"Reading {path}")
    zarr = need("zarr", f"Reading {path}")
    with parsing(path, "Zarr"), warnings.catch_warnings(action="ignore"):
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
                name: Variable(a.shape, a.dtype, partial(_take, a, path), attrs=dict(a.attrs))
                for name, a in sorted(members, key=lambda member: member[0])
                if hasattr(a, "shape")
            }
            return with_stated_masks(Dataset("Zarr", arrays), path)
        groups = xarray.open_groups(path, engine="zarr", chunks=None, **_RAW)
    if not _CONSOLIDATED.search(metadata):
        # The members then come in whatever order the threads finish. Use the consolidated one.
        groups = {
            name: g[sorted(g.variables, key=str.casefold)] for name, g in sorted(groups.items())
        }
    # Zarr 2 gives every array a fill value, by default 0, and xarray takes that for a mask.
    zeros = []
    for name, variable in (item for group in groups.values() for item in group.variables.items()):
        attrs = variable.attrs
        is_default = np.array_equal(attrs.get("_FillValue"), 0) and "scale_factor" not in attrs
        if is_default and '"zarr_format": 2' in metadata:
            del attrs["_FillValue"]
            if variable.dims != (name,):
                zeros.append(name)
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
    if raw.is_real and encoding.keys() & _PACKING:
        return _decoded_by_xarray(raw, encoding, what)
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


def joined_parts(values: ArrayLike) -> np.ndarray:
    """An array, with records of a real and an imaginary part as complex numbers."""
    array = np.asarray(values)
    names = array.dtype.names
    return array[names[0]] + 1j * array[names[1]] if names in COMPLEX_PARTS else array


def with_stated_masks(data: Dataset, where: object) -> Dataset:
    """`data` with each variable decoded that has CF's attributes for masks or packing."""
    keys = {*_PACKING, *_RANGE, "_FillValue", "missing_value"}
    stated = (v for v in data.variables.values() if keys & v.attrs.keys())
    unpacked = {v.name: decoded(v, f"{where}: {v.name}") for v in stated}
    return replace(data, variables={**data.variables, **unpacked})


def decoded(raw: Variable, what: str, *, netcdf: bool = False) -> Variable:
    """A variable that is masked with NaN, and unpacked in float64.

    xarray is not used for this, since it applies no valid range, and unpacks in float32. Outside
    `netcdf` files the library's integer fill values are ordinary numbers.
    """
    if not raw.is_real:
        return raw
    attrs = raw.attrs
    dtype = raw.dtype.newbyteorder("=")
    signedness = raw.text("_Unsigned").lower()
    kind = {("i", "true"): "u", ("u", "false"): "i"}.get((dtype.kind, signedness), dtype.kind)
    meant = np.dtype(f"{kind}{dtype.itemsize}")

    tell = cache(lambda message: notice(f"{what} {message}"))  # once, and not for each block

    def stated(key: str) -> np.ndarray:
        return _as_stored(attrs.get(key), dtype).view(meant)

    def take(key: Key) -> np.ndarray:
        with parsing(what, "NetCDF"), np.errstate(all="ignore"):
            stored = np.asarray(raw.take(key)).astype(dtype, copy=False).view(meant)
            fills = [*stated("_FillValue"), *stated("missing_value")]
            if kind == "f" and dtype.itemsize > 2:
                fills.append(_FLOAT_FILL)
            elif netcdf and "_FillValue" not in attrs and meant == dtype and dtype.itemsize > 1:
                fills.append(_INTEGER_FILLS[dtype.str[1:]])
            scale, offset = _packing(attrs)
            values = np.asarray(stored.astype(np.float64) * scale + offset)
            for fill in fills:
                values[stored == fill] = np.nan
            ends = {key: np.ravel(np.asarray(attrs[key])) for key in _RANGE if key in attrs}
            if not ends:
                return values
            limits = ", ".join(f"{key} {end.tolist()}" for key, end in ends.items())
            known = ~np.isnan(values)
            invalid = known & _outside(stored, {key: stated(key) for key in ends})
            # A range in floats beside packed integers is usually meant for the unpacked values.
            if kind != "f" and all(end.dtype.kind == "f" for end in ends.values()):
                as_packed = known & _outside(stored, ends)
                invalid = as_packed & _outside(values, ends)
                if invalid.sum() < as_packed.sum() < known.sum() / 2:
                    tell(
                        f"has its {limits} in floats, so that is taken to be in unpacked units. If "
                        "it is meant for the packed values, store it as integers"
                    )
            if invalid.any():
                tell(
                    f"has values outside its {limits}, and their cells are left out. If those "
                    "values are right, delete the attribute"
                )
            return np.where(invalid, np.nan, values)

    return replace(raw, take=take)


def _decoded_by_xarray(unpacked: Variable, encoding: Mapping[str, object], what: str) -> Variable:
    """A variable that xarray has unpacked, with the masks that xarray does not apply."""
    packed = np.dtype(str(encoding.get("dtype", unpacked.dtype)))
    scale, offset = _packing(encoding)
    if packed.kind not in "iu":
        # Bring the valid range to the unpacked values, since floats cannot be packed again exactly.
        ends = {k: np.asarray(v) * scale + offset for k, v in unpacked.attrs.items() if k in _RANGE}
        return decoded(unpacked.having(**ends), what)
    unsigned = str(encoding.get("_Unsigned", "")).lower() == "true"
    meant = np.dtype(f"u{packed.itemsize}") if unsigned else packed
    tell = cache(notice)  # once, and not for each block

    def take(key: Key) -> np.ndarray:
        values = np.asarray(unpacked.take(key))
        peak = np.fmax.reduce(abs(values), axis=None, initial=0)
        if np.spacing(peak) > abs(scale) / 2:
            tell(
                f"{what} was unpacked to {values.dtype}, which has lost some of its steps of "
                f"{scale:g}; name the file itself, or open it with mask_and_scale=False"
            )
        values = values.astype(np.float64)
        with np.errstate(invalid="ignore"):
            again = np.rint((values - offset) / scale).astype(meant).view(packed)
        # Only the masks are taken from the values packed again: the user may have changed the rest.
        known = ~np.isnan(values)
        stored = Variable.of(again[known], (), {**unpacked.attrs, **encoding})
        values[known] += 0 * decoded(stored, what, netcdf=True).take(...)
        return values

    return replace(unpacked, take=take)


def _outside(values: np.ndarray, ends: Mapping[str, np.ndarray]) -> np.ndarray:
    both = ends.get("valid_range", ())
    lows, highs = (both, both) if len(both) == 2 else (ends.get(key, ()) for key in _RANGE[1:])
    return (values < min(lows, default=-np.inf)) | (values > max(highs, default=np.inf))


def _as_stored(attribute: object, dtype: np.dtype) -> np.ndarray:
    """An attribute's numbers in a variable's type; none if integers cannot hold them."""
    numbers = np.atleast_1d(np.asarray(attribute))
    if numbers.dtype.kind not in "fiu":
        return np.empty(0, dtype)
    cast = numbers.astype(dtype)
    unsigned = cast.view(f"u{dtype.itemsize}")
    exact = dtype.kind == "f" or (cast == numbers).all() or (unsigned == numbers).all()
    return cast if exact else np.empty(0, dtype)


def _packing(attrs: Mapping[str, object]) -> tuple[float, float]:
    scale = np.asarray(attrs.get("scale_factor", 1))
    offset = np.asarray(attrs.get("add_offset", 0))
    return float(scale.flat[0]), float(offset.flat[0])
