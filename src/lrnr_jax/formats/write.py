"""Write fields on a grid, at gauges or along a track, as NetCDF, npz, CSV, Clawpack or VTK."""

import math
import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.common.atomic import OutputExistsError, drafted
from lrnr_jax.common.machine import memory_bytes
from lrnr_jax.common.notices import gathered, listing
from lrnr_jax.common.types import PathLike
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.data.validation import finite_vector, real_array
from lrnr_jax.formats import writers
from lrnr_jax.formats.clawpack.frames import FRAME_NAME
from lrnr_jax.formats.meshes import writer as vtk
from lrnr_jax.formats.recognise import files_of
from lrnr_jax.formats.source import MAX_FRAMES
from lrnr_jax.formats.writers import Series, ValuesAt

FORMATS = ("netcdf", "npz", "csv", "clawpack", "vtk", "cf")
_BY_SUFFIX = {
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".npz": "npz",
    ".csv": "csv",
    ".pvd": "vtk",
    "": "clawpack",
}

# A grid of 512³, or of 11,585². A model's output is seldom wanted finer than its data.
MAX_POINTS = 2**27
MAX_BYTES = 2**40

# Text takes more than float64's 8 bytes, and VTK's base64 a third more.
_BYTES_PER_NUMBER = {"netcdf": 8, "cf": 8, "npz": 8, "csv": 18, "clawpack": 25, "vtk": 11}
# A time's points and values are each held as computed, as checked and as written.
_COPIES_IN_MEMORY = 3
_FEWER = "ask for fewer `times` or a coarser `grid`"

# Gives the fields at one time.
Values = Callable[[float], ArrayLike]

_WRITERS: dict[str, Callable[[Path, Series], None]] = {
    "netcdf": writers.write_netcdf,
    "cf": partial(writers.write_netcdf, cf=True),
    "npz": writers.write_npz,
    "csv": writers.write_csv,
    "clawpack": writers.write_clawpack,
}


def write_grid(
    path: PathLike,
    times: ArrayLike,
    coordinates: Sequence[ArrayLike],
    values: Values,
    *,
    fields: Sequence[str],
    axes: Sequence[str],
    metadata: Metadata | None = None,
    format: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write fields on a tensor grid. The output appears whole or not at all.

    Args:
        path: A .nc, .npz, .csv or .pvd file, or a folder for Clawpack frames.
        times: (T,), increasing. They may be dates if those of `metadata` are.
        coordinates: `[x]`, `[x, y]`, ...: cell centres, evenly spaced and rising for Clawpack.
        values: Gives one time's values as (nx, ny, ..., C), or as (N, C) with the last axis
            running fastest. It is called once per time, in order, with the time as a number.
            NaN and masked entries are written as NaN. NetCDF keeps float32 values in float32.
        fields: Names of the C fields.
        axes: Names of the coordinates.
        metadata: Units and the calendar, such as `model.metadata`.
        format: One of `FORMATS`; by default the suffix of `path` decides. "cf" is NetCDF in the
            order (time, ..., y, x), which ParaView and other CF tools expect.
        overwrite: Replace an existing file, or a folder that holds only frames written here.

    Raises:
        ValueError: The output would be over a limit, or would replace something.
        OSError: Writing failed. Whatever was at `path` is intact.
    """
    grid = [finite_vector(c, f"coordinates[{i}]") for i, c in enumerate(coordinates)]
    series = Series(times, grid, lambda time, _: values(time), fields, axes, metadata)
    return write_series(Path(path), series, format, overwrite)


def write_gauges(
    path: PathLike,
    times: ArrayLike,
    points: ArrayLike,
    values: Values,
    *,
    fields: Sequence[str],
    axes: Sequence[str],
    labels: Sequence[str] | None = None,
    metadata: Metadata | None = None,
    format: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write series at `points` (P, d), whose names are `labels`; `values(t)` is (P, C).

    The other arguments are those of `write_grid`.
    """
    places = _points(points)
    series = Series(times, places, lambda time, _: values(time), fields, axes, metadata, labels)
    return write_series(Path(path), series, format, overwrite)


def write_track(
    path: PathLike,
    times: ArrayLike,
    points: ArrayLike,
    values: ArrayLike,
    *,
    fields: Sequence[str],
    axes: Sequence[str],
    labels: Sequence[str] | None = None,
    metadata: Metadata | None = None,
    format: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write `values` (N, C) at N pairs of `times` (N,) and `points` (N, d), in the order given.

    `path` is a .csv, .nc or .npz file. The other arguments are those of `write_gauges`.
    """
    places = _points(points)
    series = Series(times, places, lambda *_: values, fields, axes, metadata, labels, track=True)
    shape = (len(places), len(series.fields))
    if len(series.times) != len(places) or np.shape(values) != shape:
        raise ValueError(
            f"a track of {len(places)} points needs as many times and values of shape {shape}, "
            f"but has {len(series.times)} times and values of shape {np.shape(values)}"
        )
    return write_series(Path(path), series, format, overwrite)


def write_mesh(
    path: PathLike,
    times: ArrayLike,
    mesh: PathLike | Sequence[PathLike] | Snapshots,
    values: ValuesAt,
    *,
    fields: Sequence[str],
    axes: Sequence[str],
    metadata: Metadata | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a VTK series on the data's own cells.

    A mesh that moves is interpolated in time. One that is refined is that of the nearest frame.

    Args:
        path: The .pvd file. The steps go in a folder beside it.
        times: (T,), increasing. They may be dates if those of `metadata` are.
        mesh: Files in a mesh format, named as for `read`, whose cells are kept as they are. Or
            any `Snapshots`: AMR's leaf cells and grids become boxes, and other data points.
        values: `values(t, points)` gives the fields (N, C) at points (N, d).
        fields: Names of the C fields.
        axes: Names of the d coordinates.
        metadata: Units and the calendar, such as `model.metadata`.
        overwrite: Replace a series that was written here before.
    """
    no_points = np.empty((0, 1 if isinstance(axes, str) else len(axes)))
    series = Series(times, no_points, values, fields, axes, metadata)
    check_target(Path(path), format_of(Path(path), "vtk"), overwrite)  # before the mesh is read
    if isinstance(mesh, Snapshots):
        cells = vtk.mesh_of_data(mesh, series.axes)
    else:
        with gathered():
            files = files_of([mesh] if isinstance(mesh, str | os.PathLike) else mesh)
        cells = vtk.mesh_of_files(files, series.axes)
    return write_series(Path(path), series, "vtk", overwrite, cells)


def _points(points: ArrayLike) -> Float[np.ndarray, "P d"]:
    array = real_array(points, "points")
    if array.ndim != 2 or not array.size or not np.isfinite(array).all():
        raise ValueError(f"points must be finite and of shape (P, d), but has shape {array.shape}")
    return array


def write_series(
    path: Path,
    series: Series,
    format: str | None,
    overwrite: bool,
    mesh: vtk.DataMesh | None = None,
) -> Path:
    """Check the size and the target, and write. With a `mesh`, the series has no points itself."""
    if series.track and format_of(path, format) in ("clawpack", "vtk"):
        raise ValueError(f"{path}: a track has no frames; write it as .csv, .nc or .npz")
    times = 1 if series.track else len(series.times)
    points = len(mesh.at(float(series.times[0])).points) if mesh else math.prod(series.frame_shape)
    fields, dimension = len(series.fields), len(series.axes)
    format = check_output(path, times, points, fields, dimension, format, overwrite)
    with ExitStack() as drafts:
        draft = drafts.enter_context(drafted(path.resolve()))
        if format == "vtk":
            # The folder takes its place first, so that an index never names files that are missing.
            folder = vtk.steps_folder(path.resolve())
            vtk.write_vtk(draft, drafts.enter_context(drafted(folder)), folder.name, series, mesh)
        else:
            _WRITERS[format](draft, series)
        check_target(path, format, overwrite)  # Something may have appeared in the meantime.
    return path


def check_output(
    path: PathLike,
    times: int,
    points: int,
    fields: int,
    dimension: int,
    format: str | None = None,
    overwrite: bool = False,
) -> str:
    """Refuse output that is too large or would replace something, and return its format.

    It takes counts, so that a caller can ask before building a grid.
    """
    path = Path(path)
    format = format_of(path, format)
    if times > MAX_FRAMES:
        raise ValueError(f"`times` has {times:,} entries, and the limit is {MAX_FRAMES:,}")
    if points > MAX_POINTS:
        raise ValueError(
            f"{path} would have {points:,} points at each time, and the limit is {MAX_POINTS:,}; "
            "ask for a coarser `grid`"
        )
    held = _COPIES_IN_MEMORY * 8 * points * (dimension + fields)
    if held > (memory := memory_bytes()):
        raise ValueError(
            f"{points:,} points at each time need about {in_words(held)} of memory, and there "
            f"is {in_words(memory)}; ask for a coarser `grid`"
        )
    size = times * points * bytes_per_point(format, fields, dimension)
    too_large = f"{path} would take about {in_words(size)}, and"
    if size > MAX_BYTES:
        raise ValueError(f"{too_large} the limit is {in_words(MAX_BYTES)}; {_FEWER}")
    check_target(path, format, overwrite)
    nearest = next(folder for folder in path.resolve().parents if folder.is_dir())
    disk = shutil.disk_usage(nearest)
    # Some network file systems report no size at all.
    if disk.total and size > disk.free:
        raise ValueError(f"{too_large} its disk has {in_words(disk.free)} free; {_FEWER}")
    return format


def bytes_per_point(format: str, fields: int, dimension: int) -> int:
    """The most that one point takes at one time."""
    # Every row of a table repeats its time and point, and every step of a VTK series its mesh.
    repeated = {"csv": 1 + dimension, "vtk": 3}.get(format, 0)
    return (fields + repeated) * _BYTES_PER_NUMBER[format]


def check_target(path: Path, format: str, overwrite: bool) -> None:
    """Refuse to replace anything without `overwrite`, and a folder of other files even with it."""
    if format != "clawpack" and path.exists() and not path.is_file():
        raise OutputExistsError(f"{path} exists and is not a file; choose another name")
    folder = {"clawpack": path, "vtk": vtk.steps_folder(path.resolve())}.get(format)
    names = set()
    if folder is not None and folder.exists():
        if not folder.is_dir():
            raise OutputExistsError(f"{folder} exists and is not a folder; choose another name")
        if folder.resolve() == Path.cwd():
            raise ValueError(f"{folder} is the working folder; name a new folder for the frames")
        names = {entry.name for entry in folder.iterdir()}
        # A simulation's own output has frames too, but not our file of names.
        pattern, others = (
            (vtk.STEP_NAME, set()) if format == "vtk" else (FRAME_NAME, {writers.NAMES_FILE})
        )
        if names and {name for name in names if not pattern.fullmatch(name)} != others:
            raise OutputExistsError(
                f"{folder} holds files that were not written here; name a new folder"
            )
    if not overwrite and (path.is_file() or names):
        existing = path if path.exists() else folder
        raise OutputExistsError(f"{existing} exists; choose another name, or set `overwrite`")


def format_of(path: Path, format: str | None) -> str:
    """The format that is given, or else the one that the suffix stands for."""
    format = format or _BY_SUFFIX.get(path.suffix.lower(), "")
    if format not in FORMATS:
        raise ValueError(
            f"{path}: end the name in .nc, .npz, .csv or .pvd, or set `format` to one of "
            f"{listing(FORMATS)}"
        )
    if format == "vtk" and path.suffix.lower() != ".pvd":
        raise ValueError(f"{path}: ParaView knows a VTK series by its name; end it in .pvd")
    return format


def in_words(size: float) -> str:
    """A number of bytes, such as 1.5 MiB."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:,.1f} TiB".replace(".0 ", " ")
