"""`read`: a file, a folder or a table of runs, in any supported format, as `Snapshots`."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lrnr_jax.common.arguments import check_whole
from lrnr_jax.common.notices import gathered, listing, notice
from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.data.validation import finite_vector
from lrnr_jax.formats.collect import collect
from lrnr_jax.formats.recognise import Input
from lrnr_jax.formats.roles import report_other_units, role_of
from lrnr_jax.formats.source import DataError, Options, Source
from lrnr_jax.formats.tables.table import Table, read_table

# The usual names of the column of paths, the most certain first.
_PATH_NAMES = ("path", "file", "filename", "folder", "directory", "case", "run")
_SUFFIXES = (".csv", ".tsv", ".txt")
# A larger table is taken for data, so that it is not parsed twice.
_MOST_BYTES = 2**20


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
            _refuse_folder_of_runs(Path(path))
        elif isinstance(path, str | Path) and _is_steady(path, options):
            raise DataError(
                f"{error}. A steady solution goes into a table of runs; in Python, pass False "
                "for time"
            ) from None
        raise


def read_runs(path: Path, **options: Any) -> tuple[Snapshots, Source]:
    """The family in a table of runs, and the index of its first run. Paths are relative to it."""
    table = read_table(path, encoding=options.get("encoding"), decimal=options.get("decimal"))
    column = path_column(table)
    parameters = _parameters(table, column) if column else {}
    if not column or not parameters:
        raise DataError(
            f"{path} has the columns {table.names}; a table of runs needs a column 'path', and "
            "one for each parameter"
        )
    for line, name in zip(table.lines, table.strings(column), strict=True):
        if not name:
            raise DataError(f"{path}, line {line}: {column!r} is empty; give the run's path there")
    with gathered() as notices:
        members = [_read_member(path.parent / name, options) for name in table.strings(column)]
    runs = [run for run, _ in members]
    if steady := all(len(run) == 1 for run in runs):
        # The time of a steady solution, if it has one, only counts the solver's iterations.
        runs = [replace(run, times=np.zeros(1)) for run in runs]
        notice(f"{path}: every run has one frame, so the family is steady and has no time")
    for message in notices:
        if not (steady and " has no times" in message):
            notice(message)
    for name, run in zip(table.strings(column), runs, strict=True):
        own, first = dict(run.metadata.units), dict(runs[0].metadata.units)
        report_other_units(path.parent / name, own, first, "the first run")
    # `from_runs` would report the same units again, without the files' names.
    runs[1:] = [replace(run, metadata=replace(run.metadata, units=())) for run in runs[1:]]
    family = Snapshots.from_runs(runs, parameters)
    units = {name: unit for name, unit in table.units.items() if name in parameters}
    metadata = replace(family.metadata, units=(*units.items(), *family.metadata.units))
    return replace(family, metadata=metadata), members[0][1]


def _read_member(path: Path, options: Json) -> tuple[Snapshots, Source]:
    """One run of a family, which may be a steady solution with no time."""
    try:
        return _read_run(path, **options)
    except DataError as error:
        if options.get("time") is not None:
            raise
        timeless: Json = options | {"time": False}
        try:
            run, source = _read_run(path, **timeless)
        except DataError as steady:
            also = f". Read as a steady run: {steady}" if str(steady) != str(error) else ""
            raise DataError(f"{error}{also}") from None
        if len(run) > 1:
            raise
        return run, source


def _is_steady(path: Input, options: Json) -> bool:
    """Whether `path` can be read as one frame with no time."""
    with suppress(DataError), gathered():
        steady: Json = options | {"time": False, "lazy": True}
        return not options.get("time") and len(_read_run(path, **steady)[0]) == 1
    return False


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
    depth = given.get("dry_tolerance")
    if depth is not None and not (isinstance(depth, Real) and float(depth) >= 0):
        raise ValueError(f"dry_tolerance must be a depth of 0 or more, but is {depth!r}")
    frames = given.get("frames")
    if frames is not None and not (np.shape(frames) == (2,) and np.array(frames).dtype.kind == "i"):
        raise ValueError(f"frames must be the first and last frame number, but is {frames!r}")
    if given.get("sample") is not None:
        check_whole(given["sample"], "sample", least=0)
    return collect(path, Options(**given), names=names, skip_damaged=skip_damaged, lazy=lazy)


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


def find_run_table(path: object, encoding: str | None, decimal: str | None) -> Path | None:
    """The table of runs that `path` is, or that lies in the folder `path`; otherwise None."""
    if not isinstance(path, str | Path):
        return None
    path = Path(path).expanduser()
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    tables = [file for file in files if _lists_runs(file, encoding, decimal)]
    if len(tables) < 2:
        return next(iter(tables), None)
    raise DataError(f"{path} holds several tables of runs; name one of {listing(tables, 4, None)}")


def _refuse_folder_of_runs(folder: Path) -> None:
    """If a folder could not be read because it holds several runs, say how to list them."""
    runs = []
    entries = [entry for entry in sorted(folder.iterdir()) if not entry.name.startswith(".")]
    for entry in entries[:8]:  # Two runs are enough to tell, and opening each takes time.
        with suppress(ValueError, OSError), gathered():
            run = _read_run(entry, lazy=True)[0]
            if len(run) > 1 or entry.is_dir():
                runs.append((entry.name, run.times[0]))
        if len(runs) == 2 and runs[0][1] == runs[1][1]:
            (first, _), (second, _) = runs
            raise DataError(
                f"{folder} holds several runs, such as {first} and {second}, which are no steps of "
                f"one run. Name one of them; or to fit a family, write {folder / 'runs.csv'} with "
                f"a header such as 'path,speed', and for each run a row such as '{first},1.5'"
            )


def _lists_runs(file: Path, encoding: str | None, decimal: str | None) -> bool:
    """Whether a file is a table with a column of paths, and none of times."""
    if file.suffix.lower() not in _SUFFIXES or not file.is_file():
        return False
    with file.open("rb") as stream:
        # Without its zero bytes, UTF-16 looks like ASCII.
        words = re.findall(rb"[a-z]+", stream.read(4096).replace(b"\0", b"").lower())
    if file.stat().st_size > _MOST_BYTES or not set(map(bytes.decode, words)) & set(_PATH_NAMES):
        return False
    try:
        with gathered():
            table = read_table(file, encoding=encoding, decimal=decimal)
    except ValueError:
        return False
    column = path_column(table)
    return (
        column is not None
        and not any(role_of(name) == "t" for name in table.names)
        and any(name and (file.parent / name).exists() for name in table.strings(column))
    )


def path_column(table: Table) -> str | None:
    """The name of the column of paths in a table of runs."""
    names = {name.lower(): name for name in table.names}
    return next((names[usual] for usual in _PATH_NAMES if usual in names), None)


def _parameters(table: Table, paths: str) -> dict[str, np.ndarray]:
    """The columns of numbers, and the columns of text that sort the runs into categories."""
    names = [name for name in table.names if name != paths]
    numeric = [name for name in names if table.is_numeric(name) and not table.is_timed(name)]
    numbers = {name: table.numbers(name) for name in numeric}
    runs_differ = len(set(zip(*numbers.values(), strict=True))) == len(table.lines)
    categories = {}
    for name in names:
        if name in numeric or table.is_timed(name):
            continue
        cells = table.strings(name)
        # A label or a remark has gaps, is the same for all runs, or differs for each.
        count = len(set(cells))
        if all(cells) and count > 1 and (count < len(cells) or not runs_differ):
            categories[name] = np.array(cells)
    columns = numbers | categories
    if columns and (others := [name for name in names if name not in columns]):
        notice(f"{table.where}: left out columns of labels or remarks: {listing(others)}")
    return {name: columns[name] for name in names if name in columns}
