"""What every writer is handed, and the writers of .npz, CSV, Clawpack's frames and NetCDF."""

import errno
import json
import math
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import listing, warn
from lrnr_jax.common.types import Json
from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.data.validation import check_rising, finite_vector, names_for, real_array
from lrnr_jax.formats.roles import geographic_unit, role_of
from lrnr_jax.formats.source import AXES_KEY, NAME_KEY, VERSION_KEY
from lrnr_jax.formats.tables.table import label_cell, text_cell

if TYPE_CHECKING:
    import netCDF4

# A chunk holds one frame, or as many small frames as make this many numbers.
_NUMBERS_PER_CHUNK = 2**16
_GEOGRAPHIC = {"degrees_east": ("x", "longitude"), "degrees_north": ("y", "latitude")}

# Output has the oldest version that holds it, so that older releases read what they can.
# Version 2 added units, dates, the names of gauges, tracks and VTK; version 3 added CF's layout.
CF_VERSION = 3

# Gives the fields at one time and some points (N, d).
ValuesAt: TypeAlias = Callable[[float, np.ndarray], ArrayLike]

# Clawpack's frames hold no names or units, so those lie beside them.
NAMES_FILE = "fort.json"

# Centres that went through float32 are even only to about this fraction of a cell.
_EVEN_TO = 1e-4


class Series:
    """Checked arguments of a writer: fields at every time, or on a `track` with a time per point.

    `places` is a list with the coordinates of a grid, or else an array of points (P, d).
    """

    def __init__(
        self,
        times: ArrayLike,
        places: list[np.ndarray] | np.ndarray,
        values: ValuesAt,
        fields: Sequence[str],
        axes: Sequence[str],
        metadata: Metadata | None,
        labels: Sequence[str] | None = None,
        track: bool = False,
    ) -> None:
        self._places = places
        self._values = values
        self.grid = places if isinstance(places, list) else None
        self.track = track
        self.fields = names_for(fields, fields, "fields")
        dimension = len(places) if isinstance(places, list) else places.shape[1]
        self.axes = names_for(axes, ["x"] * dimension, "axes")
        metadata = metadata or Metadata()
        # A model also knows the units of its parameters, which are not written.
        units = tuple(pair for pair in metadata.units if pair[0] in (*self.axes, *self.fields))
        self.metadata = replace(metadata, units=units)
        labels = [labels] if isinstance(labels, str) else labels
        self.labels = None if labels is None else tuple(map(str, labels))
        if self.labels is not None and len(self.labels) != len(places):
            raise ValueError(
                f"labels must name each of the {len(places)} points, but has {len(self.labels)}"
            )
        self.times = finite_vector(self.metadata.numbers(times), "times")
        if not track:
            check_rising(self.times)
        # The shape of one field at one time, and at all times.
        self.frame_shape = tuple(map(len, self.grid)) if self.grid else (len(places),)
        self.shape = self.frame_shape if track else (len(self.times), *self.frame_shape)

    @cached_property
    def points(self) -> Float[np.ndarray, "N d"]:
        """Those of a grid are made late, once it is known that they fit in memory."""
        return grid_points(self.grid) if self.grid else np.asarray(self._places)

    def frames(self) -> Iterator[tuple[int | EllipsisType, np.ndarray]]:
        """Each index into `times`, and the values there with the fields last. A track has one."""
        for i, time in [(..., 0.0)] if self.track else enumerate(self.times.tolist()):
            yield i, self.values(time, self.points, self.frame_shape)

    def values(self, time: float, points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The fields (*shape, C), with NaN where masked. Only float32 is not made float64."""
        given = self._values(time, points)
        array = real_array(given, "values")
        flat = (len(points), len(self.fields))
        full = (*shape, len(self.fields))
        if array.shape not in (flat, full):
            raise ValueError(f"values({time}) has shape {array.shape}; return {flat}")
        is_single = getattr(given, "dtype", None) == np.float32
        return array.reshape(full).astype(np.float32 if is_single else float, copy=False)

    def stamp(self) -> Json:
        """The version, names and units that a file carries. What is not known is left out."""
        optional = asdict(self.metadata) | {"labels": self.labels}
        known = {key: value for key, value in optional.items() if value}
        version = 2 if known or self.track else 1
        return {VERSION_KEY: version, "fields": self.fields, "axes": self.axes, **known}


def write_npz(path: Path, series: Series) -> None:
    """Write `times`, `values` with the fields last, and `points` or `axis0`, `axis1`, ..."""
    arrays = {**series.stamp(), "times": series.times}
    if series.grid is None:
        arrays["points"] = series.points
    else:
        arrays |= {f"axis{i}": centres for i, centres in enumerate(series.grid)}
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, np.asarray(array), allow_pickle=False)
        # `numpy.savez` would need every frame in memory at once.
        with archive.open("values.npy", "w", force_zip64=True) as file:
            shape = (*series.shape, len(series.fields))
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            npy.write_array_header_1_0(file, header)
            for _, values in series.frames():
                file.write(values.astype("<f8", copy=False).tobytes())


def write_csv(path: Path, series: Series) -> None:
    """Write the columns t, the axes, the fields and, where they are known, gauge and date."""
    names = [*series.axes, *series.fields]
    names.insert(0, "time" if "t" in names else "t")
    texts = {}  # Each column of text, over the times and the points.
    shape = series.shape if series.track else (len(series.times), len(series.points))
    if series.labels is not None:
        texts["gauge"] = np.broadcast_to(
            [quoted(label_cell(label)) for label in series.labels], shape
        )
    if series.metadata.dated:
        dates = [date.isoformat() for date in series.metadata.dates(series.times).tolist()]
        texts["date"] = np.broadcast_to(dates, shape[::-1]).T
    names += texts
    if len(set(names)) < len(names):
        raise ValueError(f"the columns {listing(names)} repeat a name; write npz or NetCDF")
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(quoted(text_cell(name)) for name in names) + "\n")
        for i, values in series.frames():
            times = np.broadcast_to(series.times[i], len(series.points))
            numbers = np.column_stack([times, series.points, values.reshape(len(times), -1)])
            for row, *words in zip(numbers, *(text[i] for text in texts.values()), strict=True):
                file.write(",".join([*map(repr, row.tolist()), *words]) + "\n")


def quoted(cell: str) -> str:
    """A cell of CSV. Before Python 3.11.9, `csv` would leave a carriage return unquoted."""
    return '"' + cell.replace('"', '""') + '"' if set(cell) & set(',"\r\n') else cell


def write_clawpack(folder: Path, series: Series) -> None:
    """Write fort.tNNNN and fort.qNNNN for each time, with one patch."""
    if series.grid is None or len(series.grid) > 3:
        raise ValueError("Clawpack frames hold a grid in 1d, 2d or 3d; write .csv, .nc or .npz")
    counts, corners, spacings = {}, {}, {}
    for letter, name, centres in zip("xyz", series.axes, series.grid, strict=False):
        spacing = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else 1.0
        if spacing <= 0 or not np.allclose(np.diff(centres), spacing, rtol=_EVEN_TO, atol=0):
            raise ValueError(f"Clawpack frames need {name} to rise evenly; write .nc or .npz")
        counts[f"m{letter}"] = len(centres)
        corners[f"{letter}low"] = centres[0] - spacing / 2
        spacings[f"d{letter}"] = spacing
    nx, ny, *_ = (*series.frame_shape, 1)
    fields, dimension = len(series.fields), len(series.grid)
    sizes = {"meqn": fields, "ngrids": 1, "naux": 0, "ndim": dimension, "nghost": 0}
    # One line per cell, x fastest. PyClaw expects a blank line after each x row and z plane.
    row_format = ("%25.16e" * fields + "\n") * nx + "\n"
    folder.mkdir()
    for i, values in series.frames():
        header = _labelled(time=series.times[i], **sizes, format="ascii")
        (folder / f"fort.t{i:04d}").write_text(header)
        with (folder / f"fort.q{i:04d}").open("w") as file:
            file.write(
                _labelled(grid_number=1, AMR_level=1, **counts, **corners, **spacings) + "\n"
            )
            for plane in np.moveaxis(values, -1, 0).T.reshape(-1, ny, nx * fields):
                file.writelines(row_format % tuple(row) for row in plane)
                file.write("\n" if dimension == 3 else "")
    (folder / NAMES_FILE).write_text(json.dumps(series.stamp()))


def _labelled(**entries: object) -> str:
    """The lines of a Clawpack header: each has a value, and then its label."""
    return "".join(
        f"{value:>24{'.16e' if isinstance(value, float) else ''}}    {label}\n"
        for label, value in entries.items()
    )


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
        letters = {
            key: attrs.get("axis", "~") for key, attrs in zip(axes, cf_attributes, strict=True)
        }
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
        attrs = {}
        letter = "z" if name.lower() in ("depth", "height", "altitude") else role_of(name)
        if degrees := geographic_unit(name, unit):
            letter, standard_name = _GEOGRAPHIC[degrees]
            attrs = {"standard_name": standard_name, "units": degrees}
        if letter in free:
            free.remove(letter)
            attrs["axis"] = letter.upper()
        attributes.append(attrs)
    for name, attrs in zip(axes, attributes, strict=True):
        if "axis" not in attrs and free:
            attrs["axis"] = free.pop(0).upper()
        if attrs.get("axis") == "Z":
            attrs["positive"] = "down" if name.lower() == "depth" else "up"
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
