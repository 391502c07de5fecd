"""The CF conventions: which variable is which axis, dates, masks and packing."""

import warnings
from typing import Any

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.formats.arrays.grid import real_coordinate
from lrnr_jax.formats.arrays.variables import Stored
from lrnr_jax.formats.names import find_name, find_time, role_of
from lrnr_jax.formats.source import parsing

_DEFAULT_FILL = 9.969209968386869e36


def cf_role(name: str, variable: Any) -> str | None:
    """Which of t, x, y and z a variable is: by its CF attributes, or else by its name."""
    attrs = variable.attrs
    axis, units = str(attrs.get("axis", "")).lower(), str(attrs.get("units", "")).lower()
    if axis in ("t", "x", "y", "z"):
        return axis
    if variable.dtype.kind == "M" or " since " in units or attrs.get("standard_name") == "time":
        return "t"
    if units.startswith("degree") and units.endswith(("east", "north", "_e", "_n")):
        return "x" if units.endswith(("east", "_e")) else "y"
    return "z" if "positive" in attrs else role_of(name)


def time_name(variables: dict[str, Any], given: str | None, where: object) -> str | None:
    """The variable that holds the times."""
    if given is not None:
        return find_name(given, list(variables), where, "time")
    timed = [name for name, v in variables.items() if v.ndim <= 1 and cf_role(name, v) == "t"]
    timed = [name for name in timed if variables[name].dims == (name,)] or timed
    return timed[0] if len(timed) == 1 else find_time(timed, None, where)


def read_times(variable: Any, what: str) -> tuple[np.ndarray, str]:
    """Times as the file stored them, and their unit; dates from no file count from 1970."""
    if variable.dtype.kind not in "MO":
        times = real_coordinate(decoded(variable, what).whole(what), what).ravel()
        return times, "seconds" if variable.dtype.kind == "m" else variable.attrs.get("units", "")
    units = variable.encoding.get("units", "seconds since 1970-01-01")
    dates = variable.to_base_variable().copy(deep=False)
    dates.attrs, dates.encoding = {}, {"units": units, "dtype": np.dtype(np.float64)}
    if "calendar" in variable.encoding:
        dates.encoding["calendar"] = variable.encoding["calendar"]
    encoded = need("xarray", "Reading dates").coders.CFDatetimeCoder().encode(dates)
    return real_coordinate(encoded.values, what).ravel(), units


def decoded(variable: Any, where: object) -> Stored:
    """A variable that is masked on its stored values, and then unpacked in float64."""
    xarray = need("xarray", f"Reading {where}")
    attrs = variable.attrs

    def take(key: Any) -> np.ndarray:
        with parsing(where, "NetCDF"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            raw = variable.to_base_variable()[key].values
            if raw.dtype.kind not in "fiu":
                return raw
            coding = {
                k: attrs[k] for k in ("_FillValue", "missing_value", "_Unsigned") if k in attrs
            }
            flat = xarray.Dataset({"v": ("i", raw.ravel(), coding)})
            values = xarray.decode_cf(flat)["v"].values.reshape(raw.shape).astype(np.float64)
            # The valid range is in stored units, also where xarray has already unpacked the values.
            scale, offset = _packing(variable.encoding)
            ends = [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
            limits = np.hstack(attrs.get("valid_range", ends)).astype(np.float64) * scale + offset
            slack = 0 if (scale, offset) == (1, 0) else abs(scale) / 2
            invalid = (values < min(limits) - slack) | (values > max(limits) + slack)
            scale, offset = _packing(attrs)
            return np.where(invalid | (values == _DEFAULT_FILL), np.nan, values * scale + offset)

    return Stored(variable.shape, variable.dtype, take)


def _packing(attrs: dict[str, Any]) -> tuple[float, float]:
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])
