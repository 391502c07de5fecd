"""Output as compressed NetCDF, with the axes in their own order or in that of CF."""

import errno
import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import warn
from lrnr_jax.formats.roles import geographic_unit, role_of
from lrnr_jax.formats.source import AXES_KEY, NAME_KEY, VERSION_KEY
from lrnr_jax.formats.writers.payload import CF_VERSION, Series

if TYPE_CHECKING:
    import netCDF4

# A chunk holds one frame, or as many small frames as make this many numbers.
_NUMBERS_PER_CHUNK = 2**16
_GEOGRAPHIC = {"degrees_east": ("x", "longitude"), "degrees_north": ("y", "latitude")}


def write_netcdf(path: Path, series: Series, *, cf: bool = False) -> None:
    """Write a variable per field, over (time, x, y, ...), (time, gauge) or, for a track, (obs).

    With `cf`, a grid is over (time, ..., y, x), and the gauges' names are in `gauge_name`.
    """
    metadata = series.metadata
    version = CF_VERSION if cf else series.stamp()[VERSION_KEY]
    taken = ["time", "gauge", *["obs"] * (version > 1), *["gauge_name"] * cf]
    keys = _legal_names([*series.axes, *series.fields], taken)
    axes, fields = keys[: len(series.axes)], keys[len(series.axes) :]
    units = [metadata.unit(name) for name in series.axes]
    cf_attributes = _cf_attributes(series.axes, units) if cf else [{} for _ in axes]
    dimensions = ["obs"] if series.track else ["time", *(axes if series.grid else ["gauge"])]
    sizes = dict(zip(dimensions, series.shape, strict=True))
    if cf and series.grid:
        letters = {key: own.get("axis", "~") for key, own in zip(axes, cf_attributes, strict=True)}
        dimensions[1:] = sorted(axes, key=letters.__getitem__)[::-1]

    with _created(path) as dataset:

        def add(key: str, name: str, unit: str, *args: Any, **options: Any) -> "netCDF4.Variable":
            variable = dataset.createVariable(key, *args, **options)
            variable.setncatts({"long_name": name, NAME_KEY: name})
            if unit:
                variable.units = unit
            return variable

        dataset.setncatts(
            {"Conventions": "CF-1.8", VERSION_KEY: version, AXES_KEY: json.dumps(axes)}
        )
        for dimension in dimensions:
            dataset.createDimension(dimension, sizes[dimension])
        time = add("time", "time", metadata.time_units, "f8", dimensions[:1])
        time[:], time.axis = series.times, "T"
        if metadata.dated:
            time.standard_name = "time"
        if metadata.calendar:
            time.calendar = metadata.calendar
        for i, (key, column) in enumerate(zip(axes, series.grid or series.points.T, strict=True)):
            along = [key] if series.grid else dimensions[-1:]
            axis = add(key, series.axes[i], units[i], "f8", along)
            axis[:] = column
            axis.setncatts(cf_attributes[i])
        coordinates = [] if series.grid else [*["time"] * series.track, *axes]
        if series.track:
            dataset.featureType = "point"
        if series.labels is not None or (cf and "gauge" in dimensions):
            # CF keeps a dimension's own name for a variable of numbers.
            labels = dataset.createVariable("gauge_name" if cf else "gauge", str, dimensions[-1:])
            labels.long_name = "name of the gauge"
            labels[:] = np.array(series.labels or [str(i + 1) for i in range(len(labels))], object)
            coordinates += [labels.name] * (labels.name not in dimensions)
            if not series.track:
                dataset.featureType, labels.cf_role = "timeSeries", "timeseries_id"

        frames = series.frames()
        first = next(frames)
        dtype = first[1].dtype
        count, *frame = (sizes[dimension] for dimension in dimensions)
        chunk = (min(count, max(_NUMBERS_PER_CHUNK // math.prod(frame), 1)), *frame)
        # Viewers blank out NaN, as on land, only if it is declared to be the fill value.
        storage = {"fill_value": np.nan, "compression": "zlib", "complevel": 1, "chunksizes": chunk}
        variables = [
            add(key, name, metadata.unit(name), dtype, dimensions, **storage)
            for key, name in zip(fields, series.fields, strict=True)
        ]
        for variable in variables if coordinates else ():
            variable.coordinates = " ".join(coordinates)
        order = [[*sizes].index(dimension) - 1 for dimension in dimensions[1:]] or None
        for index, values in chain([first], frames):
            if values.dtype.itemsize > dtype.itemsize:
                warn("the first time's values were float32, so later ones are rounded to that too")
            for c, variable in enumerate(variables):
                variable[index] = values[..., c].transpose(order)


def _cf_attributes(axes: Sequence[str], units: Sequence[str]) -> list[dict[str, str]]:
    """CF's `axis` of each coordinate, by its unit or name, or else the first letter left."""
    attributes = []
    free = list("xyz")
    for name, unit in zip(axes, units, strict=True):
        own = {}
        letter = "z" if name.lower() in ("depth", "height", "altitude") else role_of(name)
        if degrees := geographic_unit(name, unit):
            letter, standard_name = _GEOGRAPHIC[degrees]
            own = {"standard_name": standard_name, "units": degrees}
        if letter in free:
            free.remove(letter)
            own["axis"] = letter.upper()
        attributes.append(own)
    for name, own in zip(axes, attributes, strict=True):
        if "axis" not in own and free:
            own["axis"] = free.pop(0).upper()
        if own.get("axis") == "Z":
            own["positive"] = "down" if name.lower() == "depth" else "up"
    return attributes


def _legal_names(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Distinct names that CF allows. The attribute `long_name` keeps the real ones."""
    keys: list[str] = []
    for name in names:
        key = re.sub(r"[^A-Za-z0-9_]", "_", name)
        # NetCDF allows 256 bytes, and the underscores need room.
        key = (key if key[:1].isalpha() else f"v{key}")[:200]
        while key in (*taken, *keys):
            key += "_"
        keys.append(key)
    return keys


@contextmanager
def _created(path: Path) -> Iterator["netCDF4.Dataset"]:
    """A new file. The library's "HDF error" becomes the `OSError` that lies behind it."""
    try:
        with need("netCDF4", "Writing NetCDF").Dataset(path, "w") as dataset:
            dataset.set_fill_off()  # Every value is about to be written.
            yield dataset
    except (RuntimeError, OSError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith("NetCDF:"):
            raise
        # The library hides the system's reason. Writing more than it adds at once shows that again.
        with path.open("ab") as file:
            file.write(bytes(2**20))
        if isinstance(error, OSError) and (error.errno or 1) > 0:
            raise
        raise OSError(errno.EIO, os.strerror(errno.EIO)) from error
