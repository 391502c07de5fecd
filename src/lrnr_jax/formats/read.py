"""`read`: a file or folder of any supported format, as `Snapshots`."""

import re
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lrnr_jax.common.arguments import check_whole
from lrnr_jax.common.notices import gathered
from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.data.validation import finite_vector
from lrnr_jax.formats.collect import collect
from lrnr_jax.formats.families import find_run_table, read_family, refuse_folder_of_runs
from lrnr_jax.formats.recognise import Input
from lrnr_jax.formats.source import DataError, Options, Source


def read(
    path: Input,
    *,
    fields: Sequence[str | int] | None = None,
    names: Sequence[str] | None = None,
    skip_damaged: bool = False,
    dry_tolerance: float | None = None,
    lazy: bool | None = None,
    prefix: str | None = None,
    frames: tuple[int, int] | None = None,
    time: str | Literal[False] | None = None,
    axes: Sequence[str] | None = None,
    order: str | Sequence[str] | None = None,
    sample: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    group: str | None = None,
    missing: float | Sequence[float] | None = None,
) -> Snapshots:
    """Read snapshots, recognising the format by content.

    It reads Clawpack output, .npz and .npy, MATLAB, HDF5, NetCDF, Zarr, meshes and tables, in one
    file or in one file per step. Whatever it leaves out, it reports as a `DataWarning`. Where a
    file can be read in two ways, the error gives the options for each.

    Args:
        path: A file, a folder, a pattern such as "out/u_*.csv", a list of files, or an xarray
            Dataset or DataArray. A table of runs, or a folder that holds one, gives a family.
        fields: The fields to keep, by name or position; by default all.
        names: New names for the fields that are kept.
        skip_damaged: Leave out frames that are incomplete or not finite, instead of failing.
        dry_tolerance: Leave out cells whose depth is at most this. The depth is the field that
            the file states or names as such, or else the first stored, whatever `fields` is.
        lazy: Leave the frames in their files, and read each when it is used; damage then shows
            only at that point. By default, data that would take over 512 MiB is lazy.
        prefix: Clawpack: which frames of the folder to read, such as "fgout0001".
        frames: Clawpack: the first and last frame number to read.
        time: The name of the variable or column that holds the times; False for a steady
            solution, which has none.
        axes: The names of those that hold the coordinates, in the order wanted.
        order: What each axis of the stored arrays is, such as "x,t" or "t,y,x,c". Beside the
            coordinates, c stands for components, s for samples and p for scattered points.
        sample: Which run to read from a file that holds several, counting from 0.
        encoding: Tables: the text encoding, if it is not Unicode or Windows-1252.
        decimal: Tables: the decimal mark, "." or ",".
        group: NetCDF, HDF5 and Zarr: the group to read, in a file that holds several.
        missing: Numbers that stand for no value, such as 1e30. Cells that hold one are left out.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wave.npz")
    ...     np.savez(path, t=[0, 1], x=[0, 1, 2], u=np.ones((3, 2)))
    ...     read(path)
    Snapshots(2 frames, t from 0 to 1, axes ('x',), fields ('u',))
    """
    return read_with_source(**locals())[0]


def read_with_source(path: Input, **options: Any) -> tuple[Snapshots, Source]:
    """As `read`, but also return the reader's index; of a family, that of its first run."""
    if table := find_run_table(path, options.get("encoding"), options.get("decimal")):
        return read_runs(table, **options)
    try:
        return _read_run(path, **options)
    except DataError as error:
        if isinstance(path, str | Path) and Path(path).is_dir():
            refuse_folder_of_runs(Path(path), lambda run: _read_run(run, lazy=True)[0])
        elif isinstance(path, str | Path) and _is_steady(path, options):
            raise DataError(
                f"{error}. A steady solution goes into a table of runs; in Python, pass False "
                "for time"
            ) from None
        raise


def read_runs(table: Path, **options: Any) -> tuple[Snapshots, Source]:
    """The family that a table of runs lists, and the index of its first run."""
    sources = []

    def read_run(path: Path) -> Snapshots:
        try:
            run, source = _read_run(path, **options)
        except DataError as error:
            if options.get("time") is not None:
                raise
            try:
                timeless: Json = options | {"time": False}
                run, source = _read_run(path, **timeless)
            except DataError as steady:
                also = f". Read as a steady run: {steady}" * (str(steady) != str(error))
                raise DataError(f"{error}{also}") from None
            if len(run) > 1:
                raise
        sources.append(source)
        return run

    family = read_family(table, read_run, options.get("encoding"), options.get("decimal"))
    return family, sources[0]


def _read_run(
    path: Input,
    *,
    names: Sequence[str] | None = None,
    skip_damaged: bool = False,
    lazy: bool | None = None,
    **given: Any,
) -> tuple[Snapshots, Source]:
    if lazy not in (None, True, False):
        raise ValueError(f"lazy must be True, False, or None to go by size, but is {lazy!r}")
    for key in ("fields", "axes"):
        given[key] = _as_list(given.get(key), key)
    if isinstance(given.get("order"), str):
        given["order"] = given["order"].replace(",", " ").split()
    if given.get("missing") is not None:
        given["missing"] = finite_vector(given["missing"], "missing").tolist()
    if given.get("time") is False:
        given |= {"time": None, "step": True}
    options = Options(**given)
    _check(options)
    return collect(path, options, names=names, skip_damaged=skip_damaged, lazy=lazy)


def _is_steady(path: Input, options: dict[str, Any]) -> bool:
    """Whether `path` can be read as one frame with no time."""
    try:
        with gathered():
            steady: Json = options | {"time": False, "lazy": True}
            return not options.get("time") and len(_read_run(path, **steady)[0]) == 1
    except DataError:
        return False


def _as_list(names: Sequence[str | int] | int | None, option: str) -> list[str | int] | None:
    if names is None:
        return None
    if isinstance(names, str):
        # "u,v" is two names, as on the command line, but "speed, mean" is one.
        return list(re.split(r",(?! )", names))
    listed: list[str | int] = [int(names)] if isinstance(names, int | np.integer) else list(names)
    if not listed:
        raise ValueError(f"{option} is empty; name at least one, or leave the option out")
    return listed


def _check(options: Options) -> None:
    depth = options.dry_tolerance
    if depth is not None and not (isinstance(depth, Real) and depth >= 0):
        raise ValueError(f"dry_tolerance must be a depth of 0 or more, but is {depth!r}")
    frames = options.frames
    if frames is not None and not (np.shape(frames) == (2,) and np.array(frames).dtype.kind == "i"):
        raise ValueError(f"frames must be the first and last frame number, but is {frames!r}")
    if options.sample is not None:
        check_whole(options.sample, "sample", least=0)
