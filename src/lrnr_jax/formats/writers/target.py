"""What is settled before anything is computed: the format, the size, and what may be replaced."""

import os
import shutil
import sys
from pathlib import Path

from lrnr_jax.common.atomic import OutputExistsError
from lrnr_jax.common.notices import listing
from lrnr_jax.common.types import PathLike
from lrnr_jax.formats.clawpack.frames import FRAME_NAME
from lrnr_jax.formats.source import MAX_FRAMES
from lrnr_jax.formats.writers.plain_output import NAMES_FILE
from lrnr_jax.formats.writers.vtk_output import STEP_NAME, steps_folder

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


def check_output(
    path: PathLike,
    *,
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
    if (memory := _memory()) is not None and held > memory:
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
    folder = {"clawpack": path, "vtk": steps_folder(path.resolve())}.get(format)
    names = set()
    if folder is not None and folder.exists():
        if not folder.is_dir():
            raise OutputExistsError(f"{folder} exists and is not a folder; choose another name")
        if folder.resolve() == Path.cwd():
            raise ValueError(f"{folder} is the working folder; name a new folder for the frames")
        names = {entry.name for entry in folder.iterdir()}
        # A simulation's own output has frames too, but not our file of names.
        pattern, others = (STEP_NAME, set()) if format == "vtk" else (FRAME_NAME, {NAMES_FILE})
        if names and {name for name in names if not pattern.fullmatch(name)} != others:
            raise OutputExistsError(
                f"{folder} holds files that were not written here; name a new folder"
            )
    if not overwrite and (path.is_file() or names):
        existing = path if path.exists() else folder
        raise OutputExistsError(f"{existing} exists; choose another name, or set `overwrite`")


def format_of(path: Path, format: str | None) -> str:
    """The format that is given, or else the one that the suffix stands for."""
    format = format or _BY_SUFFIX.get(path.suffix.lower())
    if format is None or format not in FORMATS:
        raise ValueError(
            f"{path}: end the name in .nc, .npz, .csv or .pvd, or set `format` to one of "
            f"{listing(FORMATS)}"
        )
    if format == "vtk" and path.suffix.lower() != ".pvd":
        raise ValueError(f"{path}: ParaView knows a VTK series by its name; end it in .pvd")
    return format


def _memory() -> int | None:
    """The machine's memory in bytes, or the cap of `ulimit -v` if that is less."""
    if sys.platform == "win32":
        return None
    import resource

    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return physical if cap == resource.RLIM_INFINITY else min(physical, cap)


def in_words(size: float) -> str:
    """A number of bytes, such as 1.5 MiB."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:,.1f} TiB".replace(".0 ", " ")
