"""Output as NetCDF, by the CF conventions."""

import errno
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.extras import need
from lrnr_jax.formats.arrays.cf import AXES_KEY, NAME_KEY
from lrnr_jax.formats.source import VERSION_KEY
from lrnr_jax.formats.writers.payload import Legend, Series, TrackRows
from lrnr_jax.formats.writers.stamp import FULL_VERSION, version_of

if TYPE_CHECKING:
    import netCDF4

_TIME = "time"
_GAUGE = "gauge"
_OBSERVATION = "obs"
# NetCDF allows 256 bytes; the rest is room for the underscores that make a name distinct.
_LONGEST_NAME = 200
# More than HDF5 sets aside at once, so that a file that it could not extend fails for us too.
_PROBE_BYTES = 2**20


def write_netcdf(path: Path, series: Series) -> None:
    """Write a variable for each field, over (time, x, y, ...) or (time, gauge)."""
    legend = series.legend
    with _created(path) as dataset:
        file = _File(dataset, legend, version_of(legend))
        dataset.createDimension(_TIME, len(series.times))
        file.add_times(series.times, _TIME)
        if series.grid is None:
            dataset.createDimension(_GAUGE, len(series.points))
            file.add_points(series.points, _GAUGE)
            variables = file.add_fields([_TIME, _GAUGE], coordinates=file.axes)
            if legend.labels is not None:
                dataset.featureType = "timeSeries"
                file.add_labels(legend.labels, _GAUGE).cf_role = "timeseries_id"
        else:
            file.add_grid(series.grid)
            variables = file.add_fields([_TIME, *file.axes])
        for i, (_, values) in enumerate(series.frames()):
            for c, variable in enumerate(variables):
                variable[i] = values[..., c]


def write_netcdf_track(path: Path, track: TrackRows) -> None:
    """Write the time, the coordinates and the fields over one dimension, as CF's point data."""
    with _created(path) as dataset:
        file = _File(dataset, track.legend, FULL_VERSION)
        dataset.featureType = "point"
        dataset.createDimension(_OBSERVATION, len(track.times))
        file.add_times(track.times, _OBSERVATION)
        file.add_points(track.points, _OBSERVATION)
        coordinates = [_TIME, *file.axes]
        if track.legend.labels is not None:
            file.add_labels(track.legend.labels, _OBSERVATION)
            coordinates.append(_GAUGE)
        variables = file.add_fields([_OBSERVATION], coordinates=coordinates)
        for variable, column in zip(variables, track.values.T, strict=True):
            variable[:] = column


class _File:
    """Adds variables under names that CF allows. The attribute `long_name` has the real name."""

    def __init__(self, dataset: "netCDF4.Dataset", legend: Legend, version: int) -> None:
        self._dataset = dataset
        self._legend = legend
        self._taken = {_TIME, _GAUGE, *([_OBSERVATION] if version == FULL_VERSION else [])}
        self.axes = [self._legal(name) for name in legend.axes]
        dataset.setncatts(
            {"Conventions": "CF-1.8", VERSION_KEY: version, AXES_KEY: json.dumps(self.axes)}
        )

    def add_times(self, times: Float[np.ndarray, " T"], dimension: str) -> None:
        metadata = self._legend.metadata
        variable = self._add(_TIME, _TIME, [dimension], metadata.time_units)
        variable.axis = "T"
        if metadata.dated:
            variable.standard_name = "time"
        if metadata.calendar:
            variable.calendar = metadata.calendar
        variable[:] = times

    def add_grid(self, grid: Sequence[np.ndarray]) -> None:
        for key, name, centres in zip(self.axes, self._legend.axes, grid, strict=True):
            self._dataset.createDimension(key, len(centres))
            self._add(key, name, [key], self._legend.metadata.unit(name))[:] = centres

    def add_points(self, points: Float[np.ndarray, "N d"], dimension: str) -> None:
        for key, name, column in zip(self.axes, self._legend.axes, points.T, strict=True):
            self._add(key, name, [dimension], self._legend.metadata.unit(name))[:] = column

    def add_labels(self, labels: Sequence[str], dimension: str) -> "netCDF4.Variable":
        variable = self._dataset.createVariable(_GAUGE, str, [dimension])
        variable.long_name = "name of the gauge"
        variable[:] = np.array(labels, object)
        return variable

    def add_fields(
        self, dimensions: Sequence[str], *, coordinates: Sequence[str] = ()
    ) -> list["netCDF4.Variable"]:
        variables = []
        for name in self._legend.fields:
            unit = self._legend.metadata.unit(name)
            # Viewers blank out NaN, as on land, only if it is declared to be the fill value.
            variable = self._add(self._legal(name), name, dimensions, unit, fill=np.nan)
            if coordinates:
                variable.coordinates = " ".join(coordinates)
            variables.append(variable)
        return variables

    def _add(
        self, key: str, name: str, dimensions: Sequence[str], unit: str, fill: float | None = None
    ) -> "netCDF4.Variable":
        variable = self._dataset.createVariable(key, "f8", dimensions, fill_value=fill)
        variable.setncatts({"long_name": name, NAME_KEY: name})
        if unit:
            variable.units = unit
        return variable

    def _legal(self, name: str) -> str:
        key = re.sub(r"[^A-Za-z0-9_]", "_", name)
        if not key[:1].isalpha():
            key = f"v{key}"
        key = key[:_LONGEST_NAME]
        while key in self._taken:
            key += "_"
        self._taken.add(key)
        return key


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
        # The library hides the system's reason, so meet it again.
        with path.open("ab") as file:
            file.write(bytes(_PROBE_BYTES))
        if isinstance(error, OSError) and (error.errno or 1) > 0:
            raise
        raise OSError(errno.EIO, os.strerror(errno.EIO)) from error
