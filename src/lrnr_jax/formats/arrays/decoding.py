"""Masks and packing as the netCDF4 package applies them, but unpacked in float64."""

from collections.abc import Mapping

import numpy as np

from lrnr_jax.common.notices import notice
from lrnr_jax.formats.arrays.variables import Key, Stored
from lrnr_jax.formats.source import parsing

Attributes = Mapping[str, object]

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


def decoded(raw: Stored, attrs: Attributes, what: str, *, netcdf: bool = False) -> Stored:
    """An array that is masked with NaN on its stored values, and then unpacked.

    Outside `netcdf` files the library's integer fill values are ordinary numbers.
    """
    if raw.dtype.kind not in "fiu":
        return raw
    dtype = raw.dtype.newbyteorder("=")
    signedness = str(attrs.get("_Unsigned", "")).lower()
    kind = {("i", "true"): "u", ("u", "false"): "i"}.get((dtype.kind, signedness), dtype.kind)
    meant = np.dtype(f"{kind}{dtype.itemsize}")

    def stated(*keys: str) -> list[float]:
        """The numbers in those attributes, as the values that they are meant to match."""
        return [number for key in keys for number in _as_stored(attrs.get(key), dtype).view(meant)]

    def take(key: Key) -> np.ndarray:
        with parsing(what, "NetCDF"), np.errstate(all="ignore"):
            values = np.asarray(raw.take(key)).astype(dtype, copy=False).view(meant)
            fills = stated("_FillValue", "missing_value")
            if kind == "f" and dtype.itemsize > 2:
                fills.append(_FLOAT_FILL)
            elif netcdf and "_FillValue" not in attrs and meant == dtype and dtype.itemsize > 1:
                fills.append(_INTEGER_FILLS[dtype.str[1:]])
            masked = np.zeros(values.shape, bool)
            for fill in fills:
                masked |= values == fill
            ends = stated("valid_range")
            if len(ends) == 2:
                masked |= (values < min(ends)) | (values > max(ends))
            else:
                masked |= values < max(stated("valid_min"), default=-np.inf)
                masked |= values > min(stated("valid_max"), default=np.inf)
            scale, offset = _packing(attrs)
            return np.where(masked, np.nan, values.astype(np.float64) * scale + offset)

    return Stored(raw.shape, raw.dtype, take)


def decoded_by_xarray(array: Stored, attrs: Attributes, encoding: Attributes, what: str) -> Stored:
    """An array that xarray has unpacked, with the masks that xarray does not apply."""
    packed = np.dtype(str(encoding.get("dtype", array.dtype)))
    scale, offset = _packing(encoding)
    if packed.kind not in "iu":
        # Bring the valid range to the unpacked values, since floats cannot be packed again exactly.
        ranges = {k: np.asarray(v) * scale + offset for k, v in attrs.items() if "valid_" in k}
        return decoded(array, {**attrs, **ranges}, what)
    unsigned = str(encoding.get("_Unsigned", "")).lower() == "true"
    meant = np.dtype(f"u{packed.itemsize}") if unsigned else packed
    # Only the masks are taken from the values packed again: the user may have changed the rest.
    coding = {**attrs, **{k: encoding[k] for k in ("_FillValue", "_Unsigned") if k in encoding}}
    told = False

    def take(key: Key) -> np.ndarray:
        nonlocal told
        values = np.asarray(array.take(key))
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
        masked = np.isnan(decoded(Stored.of(again), coding, what, netcdf=True).take(...))
        return np.where(masked, np.nan, values)

    return Stored(array.shape, array.dtype, take)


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
