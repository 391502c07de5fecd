"""Write fields on a grid or at gauges, one time after another, as NetCDF, npz, CSV or Clawpack."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lrnr_jax.common.atomic import drafted
from lrnr_jax.common.notices import listing
from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.validation import check_rising, finite_vector, names_for, real_array
from lrnr_jax.formats.clawpack.frames import FRAME_NAME
from lrnr_jax.formats.source import check_size
from lrnr_jax.formats.writers.clawpack_output import NAMES_FILE, write_clawpack
from lrnr_jax.formats.writers.csv_output import write_csv
from lrnr_jax.formats.writers.netcdf_output import write_netcdf
from lrnr_jax.formats.writers.npz_output import write_npz
from lrnr_jax.formats.writers.output import Output, Values

FORMATS = ("netcdf", "npz", "csv", "clawpack")
_BY_SUFFIX = {".nc": "netcdf", ".nc4": "netcdf", ".npz": "npz", ".csv": "csv", "": "clawpack"}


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
) -> Output:
    times = finite_vector(times, "times")
    check_rising(times)
    axes = names_for(axes, ["x"] * points.shape[1], "axes")
    return Output(times, grid, points, values, names_for(fields, fields, "fields"), axes)


def _write(path: Path, output: Output, format: str | None, overwrite: bool) -> Path:
    format = format or _BY_SUFFIX.get(path.suffix.lower())
    if format not in FORMATS:
        raise ValueError(
            f"{path}: end the name in .nc, .npz or .csv, or set `format` to one of "
            f"{listing(FORMATS)}"
        )
    _check_target(path, format, overwrite)
    writers = {
        "netcdf": write_netcdf,
        "npz": write_npz,
        "csv": write_csv,
        "clawpack": write_clawpack,
    }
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
        if {name for name in names if not FRAME_NAME.fullmatch(name)} != {NAMES_FILE}:
            raise ValueError(f"{path} holds files that were not written here; name a new folder")
    if not overwrite:
        raise ValueError(f"{path} exists; choose another name, or set `overwrite`")
