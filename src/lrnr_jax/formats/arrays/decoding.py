"""Masks and packing as CF defines them. xarray applies no valid range, and unpacks in float32."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.common.notices import notice
from lrnr_jax.formats.dataset import Key, Variable
from lrnr_jax.formats.source import parsing

Attributes = Mapping[str, object]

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


def joined_parts(values: ArrayLike) -> np.ndarray:
    """An array, with records of a real and an imaginary part as complex numbers."""
    array = np.asarray(values)
    names = array.dtype.names
    return array[names[0]] + 1j * array[names[1]] if names in COMPLEX_PARTS else array


def decoded(raw: Variable, what: str, *, netcdf: bool = False) -> Variable:
    """A variable that is masked with NaN, and unpacked in float64.

    Outside `netcdf` files the library's integer fill values are ordinary numbers.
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


def decoded_by_xarray(unpacked: Variable, encoding: Attributes, what: str) -> Variable:
    """A variable that xarray has unpacked, with the masks that xarray does not apply."""
    packed = np.dtype(str(encoding.get("dtype", unpacked.dtype)))
    scale, offset = _packing(encoding)
    if packed.kind not in "iu":
        # Bring the valid range to the unpacked values, since floats cannot be packed again exactly.
        ends = {k: np.asarray(v) * scale + offset for k, v in unpacked.attrs.items() if k in _RANGE}
        return decoded(unpacked.having(**ends), what)
    unsigned = str(encoding.get("_Unsigned", "")).lower() == "true"
    meant = np.dtype(f"u{packed.itemsize}") if unsigned else packed
    told = False

    def take(key: Key) -> np.ndarray:
        nonlocal told
        values = np.asarray(unpacked.take(key))
        peak = np.fmax.reduce(abs(values), axis=None, initial=0)
        if not told and np.spacing(peak) > abs(scale) / 2:
            told = True
            notice(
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


def _packing(attrs: Attributes) -> tuple[float, float]:
    scale = np.asarray(attrs.get("scale_factor", 1))
    offset = np.asarray(attrs.get("add_offset", 0))
    return float(scale.flat[0]), float(offset.flat[0])
