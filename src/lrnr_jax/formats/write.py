"""Write fields on a grid or at gauges, one time after another, as NetCDF, npz, CSV or Clawpack."""

import csv
import json
import math
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.lib import format as npy

from lrnr_jax.common.atomic import drafted
from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import listing
from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.validation import check_rising, finite_vector, names_for, real_array
from lrnr_jax.formats.arrays.netcdf import AXES_KEY, NAME_KEY
from lrnr_jax.formats.clawpack.frames import FRAME_NAME
from lrnr_jax.formats.source import FORMAT_VERSION, VERSION_KEY, check_size
from lrnr_jax.formats.tables.heading import text_cell

FORMATS = ("netcdf", "npz", "csv", "clawpack")
_BY_SUFFIX = {".nc": "netcdf", ".nc4": "netcdf", ".npz": "npz", ".csv": "csv", "": "clawpack"}
_NAMES_FILE = "fort.json"

Values = Callable[[float], Any]


@dataclass(frozen=True)
class _Output:
    times: Float[np.ndarray, " T"]
    grid: list[np.ndarray] | None
    points: Float[np.ndarray, "N d"]
    values: Values
    fields: tuple[str, ...]
    axes: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.points),) if self.grid is None else tuple(map(len, self.grid))

    def frames(self) -> Iterator[tuple[float, np.ndarray]]:
        """Each time with its values, shaped (*shape, C)."""
        count = len(self.fields)
        for time in self.times.tolist():
            values = real_array(self.values(time), "values")
            if values.shape not in ((len(self.points), count), (*self.shape, count)):
                raise ValueError(
                    f"values({time}) has shape {values.shape}; return {(len(self.points), count)}"
                )
            yield time, values.reshape(*self.shape, count)


def write_grid(
    path: str | os.PathLike[str],
    times: Any,
    coordinates: Sequence[Any],
    values: Values,
    *,
    fields: Sequence[str],
    axes: Sequence[str],
    format: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write fields on a tensor grid. The output appears whole or not at all.

    Args:
        path: A .nc, .npz or .csv file, or a folder for Clawpack frames.
        times: (T,), increasing.
        coordinates: `[x]`, `[x, y]`, ...: cell centres, evenly spaced and rising for Clawpack.
        values: Gives one time's values as (nx, ny, ..., C), or as (N, C) with the last axis
            running fastest. It is called once a time, in order.
        fields: Names of the C fields.
        axes: Names of the coordinates.
        format: One of `FORMATS`; by default the suffix of `path` decides.
        overwrite: Replace an existing file, or a folder that holds only frames written here.
    """
    grid = [finite_vector(c, f"coordinates[{i}]") for i, c in enumerate(coordinates)]
    check_size(math.prod(map(len, grid)) * (len(grid) + len(fields)), "The grid")
    output = _output(times, grid, grid_points(grid), values, fields, axes)
    return _write(Path(path), output, format, overwrite)


def write_gauges(
    path: str | os.PathLike[str],
    times: Any,
    points: Any,
    values: Values,
    *,
    fields: Sequence[str],
    axes: Sequence[str],
    format: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write series at `points` (P, d); `values(t)` is (P, C). The rest is as in `write_grid`."""
    points = real_array(points, "points")
    if points.ndim != 2 or not points.size or not np.isfinite(points).all():
        raise ValueError(f"points must be finite and of shape (P, d), but has shape {points.shape}")
    return _write(Path(path), _output(times, None, points, values, fields, axes), format, overwrite)


def _output(
    times: Any,
    grid: list[np.ndarray] | None,
    points: np.ndarray,
    values: Values,
    fields: Sequence[str],
    axes: Sequence[str],
) -> _Output:
    times = finite_vector(times, "times")
    check_rising(times)
    axes = names_for(axes, ["x"] * points.shape[1], "axes")
    return _Output(times, grid, points, values, names_for(fields, fields, "fields"), axes)


def _write(path: Path, output: _Output, format: str | None, overwrite: bool) -> Path:
    format = format or _BY_SUFFIX.get(path.suffix.lower())
    if format not in FORMATS:
        raise ValueError(
            f"{path}: end the name in .nc, .npz or .csv, or set `format` to one of "
            f"{listing(FORMATS)}"
        )
    _check_target(path, format, overwrite)
    writers = {"netcdf": _netcdf, "npz": _npz, "csv": _csv, "clawpack": _clawpack}
    with drafted(path.resolve()) as draft:
        writers[format](draft, output)
        # Something may have appeared there in the meantime.
        _check_target(path, format, overwrite)
    return path


def _check_target(path: Path, format: str, overwrite: bool) -> None:
    if not path.exists():
        return
    if path.is_dir() != (format == "clawpack") or not (path.is_dir() or path.is_file()):
        kind = "folder" if format == "clawpack" else "file"
        raise ValueError(f"{path} exists and is not a {kind}; choose another name")
    if path.is_dir():
        if path.resolve() == Path.cwd():
            raise ValueError(f"{path} is the working folder; name a new folder for the frames")
        names = {entry.name for entry in path.iterdir()}
        if not names:
            return
        # Never a simulation's own output, nor a folder with anything else in it.
        if {name for name in names if not FRAME_NAME.fullmatch(name)} != {_NAMES_FILE}:
            raise ValueError(f"{path} holds files that were not written here; name a new folder")
    if not overwrite:
        raise ValueError(f"{path} exists; choose another name, or set `overwrite`")


def _npz(path: Path, output: _Output) -> None:
    small: dict[str, Any] = {VERSION_KEY: FORMAT_VERSION, "times": output.times}
    small |= {"fields": output.fields, "axes": output.axes}
    if output.grid is None:
        small["points"] = output.points
    else:
        small |= {f"axis{i}": centres for i, centres in enumerate(output.grid)}
    shape = (len(output.times), *output.shape, len(output.fields))
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, np.asarray(array), allow_pickle=False)
        with archive.open("values.npy", "w", force_zip64=True) as file:
            npy.write_array_header_1_0(
                file, {"descr": "<f8", "fortran_order": False, "shape": shape}
            )
            for _, values in output.frames():
                file.write(values.astype("<f8", copy=False).tobytes())


def _csv(path: Path, output: _Output) -> None:
    names = [*output.axes, *output.fields]
    header = ["time" if "t" in names else "t", *names]
    if len(set(header)) < len(header):
        raise ValueError(f"the columns {listing(header)} repeat a name; write npz or NetCDF")
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(map(text_cell, header))
        for time, values in output.frames():
            rows = np.hstack([output.points, values.reshape(len(output.points), -1)])
            for start in range(0, len(rows), 10_000):
                part = rows[start : start + 10_000].tolist()
                file.writelines(f"{time!r},{','.join(map(repr, row))}\n" for row in part)


def _netcdf(path: Path, output: _Output) -> None:
    taken = {"time", "gauge"}

    def legal(name: str) -> str:
        """A distinct name that CF allows; the attribute `long_name` keeps the real one."""
        name = re.sub(r"^(?![A-Za-z])", "v", re.sub(r"[^A-Za-z0-9_]", "_", name))[:200]
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    with need("netCDF4", "Writing NetCDF").Dataset(path, "w") as file:

        def create(key: str, name: str, dims: Sequence[str]) -> Any:
            variable = file.createVariable(key, "f8", dims, fill_value=False)
            variable.setncatts({"long_name": name, NAME_KEY: name})
            return variable

        axes = list(map(legal, output.axes))
        file.setncatts({VERSION_KEY: FORMAT_VERSION, AXES_KEY: json.dumps(axes)})
        dims = ["time", *(["gauge"] if output.grid is None else axes)]
        for dim, size in zip(dims, (len(output.times), *output.shape), strict=True):
            file.createDimension(dim, size)
        create("time", "time", ["time"])[:] = output.times
        file["time"].axis = "T"
        for i, (key, name) in enumerate(zip(axes, output.axes, strict=True)):
            if output.grid is None:
                create(key, name, ["gauge"])[:] = output.points[:, i]
            else:
                create(key, name, [key])[:] = output.grid[i]
        variables = [create(legal(name), name, dims) for name in output.fields]
        for variable in variables if output.grid is None else ():
            variable.coordinates = " ".join(axes)
        for i, (_, values) in enumerate(output.frames()):
            for c, variable in enumerate(variables):
                variable[i] = values[..., c]


def _clawpack(path: Path, output: _Output) -> None:
    if output.grid is None or len(output.grid) > 3:
        raise ValueError("Clawpack frames hold a grid in 1d, 2d or 3d; write .csv, .nc or .npz")
    steps = [(c[-1] - c[0]) / (len(c) - 1) if len(c) > 1 else 1.0 for c in output.grid]
    for name, centres, step in zip(output.axes, output.grid, steps, strict=True):
        if step <= 0 or not np.allclose(np.diff(centres), step, rtol=1e-4, atol=0):
            raise ValueError(f"Clawpack frames need {name} to rise evenly; write .nc or .npz")
    letters = "xyz"[: len(steps)]
    patch = [("1", "grid_number"), ("1", "AMR_level")]
    patch += [(str(n), f"m{a}") for a, n in zip(letters, output.shape, strict=True)]
    corners = [c[0] - step / 2 for c, step in zip(output.grid, steps, strict=True)]
    patch += [(f"{low:.16e}", f"{a}low") for a, low in zip(letters, corners, strict=True)]
    patch += [(f"{step:.16e}", f"d{a}") for a, step in zip(letters, steps, strict=True)]
    count = len(output.fields)
    labels = ("time", "meqn", "ngrids", "naux", "ndim", "nghost", "format")
    path.mkdir()
    for i, (time, values) in enumerate(output.frames()):
        header = zip((f"{time:.16e}", count, 1, 0, len(steps), 0, "ascii"), labels, strict=True)
        (path / f"fort.t{i:04d}").write_text("".join(f"{v:>24}    {k}\n" for v, k in header))
        with (path / f"fort.q{i:04d}").open("w") as file:
            file.write("".join(f"{v:>24}    {k}\n" for v, k in patch) + "\n")
            # PyClaw expects a blank line after each x row, and another after each z plane.
            cells = np.moveaxis(values.T, 0, -1)
            for plane in cells.reshape((1,) * (4 - cells.ndim) + cells.shape):
                for row in plane:
                    file.write(("%25.16e" * count + "\n") * len(row) % tuple(row.ravel()) + "\n")
                file.write("\n" if len(steps) == 3 else "")
    names = {VERSION_KEY: FORMAT_VERSION, "fields": output.fields, "axes": output.axes}
    (path / _NAMES_FILE).write_text(json.dumps(names))
