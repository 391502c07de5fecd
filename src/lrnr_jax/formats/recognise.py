"""From what the user named, such as a folder or a pattern, to the files and their index."""

import glob
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, Union

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.common.types import PathLike
from lrnr_jax.formats.arrays.netcdf import from_xarray
from lrnr_jax.formats.foreign import refuse_foreign_members
from lrnr_jax.formats.meshes.kinds import mesh_files, mesh_index
from lrnr_jax.formats.registry import TABLE, added_readers, find_reader
from lrnr_jax.formats.resolver.run import resolve
from lrnr_jax.formats.series import Part, by_pattern, distinct_names, joined, pattern_of
from lrnr_jax.formats.source import Damaged, DataError, Options, Source, parsing

if TYPE_CHECKING:
    import xarray

Input: TypeAlias = Union[PathLike, Sequence[PathLike], "xarray.Dataset", "xarray.DataArray"]

_DATA_SUFFIXES = (
    *(".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf", ".csv", ".tsv"),
    *(".nc", ".nc4", ".cdf", ".sww", ".zarr"),
)
# Logs and notes have these too, so they count only in a folder with nothing better.
_TEXT_SUFFIXES = (".dat", ".txt", ".xy", ".tab", ".asc")
_NOTES = ("readme", "license", "licence")
_COMMON_OPTIONS = ("fields", "dry_tolerance", "missing", "step")


def name_of(path: Input) -> str:
    """What messages call the thing being read."""
    if isinstance(path, str | os.PathLike):
        return os.fspath(path)
    if isinstance(path, Sequence):
        return listing(path, 1)
    return f"the xarray {type(path).__name__}"


def absolute(path: Input) -> Input:
    """The same input, wherever the working directory is later."""
    if isinstance(path, str | os.PathLike):
        own = Path(path).expanduser()
        # Only the user's own part of a pattern may hold wildcards.
        return own.absolute() if own.exists() else Path(glob.escape(str(Path.cwd())), own)
    if isinstance(path, Sequence):
        return [Path(file).expanduser().absolute() for file in path]
    return path


def open_source(path: Input, options: Options, damaged: Damaged) -> Source:
    """Index the frames at `path`."""
    where = name_of(path)
    if isinstance(path, str | os.PathLike):
        return _open_all(_expanded(path), where, options, damaged)
    if hasattr(path, "coords") and hasattr(path, "dims") and not isinstance(path, Sequence):
        _check_options(options, ("time", "axes", "sample"), f"{where}, which is in memory")
        return resolve(from_xarray(path, where), where, options, damaged)
    if isinstance(path, Sequence) and path and all(isinstance(p, str | os.PathLike) for p in path):
        files = [file for entry in path for file in _expanded(entry)]
        return _open_all(files, where, options, damaged)
    raise ValueError(
        "path must be a file, a folder, a pattern, a list of files or an xarray object, not "
        f"{'an empty ' if isinstance(path, Sequence) and not path else ''}{type(path).__name__}; "
        "for arrays in memory use Snapshots.from_grid or Snapshots.from_points"
    )


def files_of(paths: Sequence[PathLike]) -> list[Path]:
    """The files that a reader would be given for some files, patterns or a folder."""
    files = [file for path in paths for file in _expanded(path)]
    return _data_files(files[0]) if len(files) == 1 and find_reader(files) is None else files


def _expanded(path: PathLike) -> list[Path]:
    """The path itself, or what it matches as a pattern."""
    own = Path(path).expanduser()
    if own.exists():
        return [own]
    if matches := sorted(glob.glob(str(own))):  # noqa: PTH207 (Path.glob takes no absolute pattern)
        return list(map(Path, matches))
    problem = "matches no file" if set(str(own)) & set("*?") else "does not exist"
    raise FileNotFoundError(f"{own} {problem}; check the path")


def _open_all(paths: list[Path], where: str, options: Options, damaged: Damaged) -> Source:
    """One file or folder, or several as the steps of one run."""
    reader = find_reader(paths)
    if reader is None and len(paths) > 1:
        step = replace(options, step=True)
        parts = [
            Part(name, str(path), partial(_open_all, [path.absolute()], str(path), step, damaged))
            for name, path in zip(distinct_names(paths), paths, strict=True)
        ]
        return joined(where, parts, damaged)
    if reader is None and paths[0].is_dir():
        return _open_all(_data_files(paths[0]), where, options, damaged)
    if reader is None:
        raise DataError(f"{where} is missing or no regular file; save the data to one first")

    where = where if len(paths) > 1 else str(paths[0])
    _check_options(options, reader.options, f"{where}, which is {reader.kind}")
    contents = reader.open(paths, options, damaged)
    if isinstance(contents, Source):
        return contents
    try:
        # A damaged attribute can hold anything.
        with parsing(where, reader.kind):
            return resolve(contents, where, options, damaged)
    except BaseException:
        contents.close()
        raise


def _data_files(folder: Path) -> list[Path]:
    """The one data file of a folder, or the steps of its one run."""
    if indexes := mesh_index(folder):
        return indexes
    entries = sorted(entry.name for entry in folder.iterdir() if not entry.name.startswith("."))
    refuse_foreign_members(folder, set(entries))
    entries = [name for name in entries if not name.lower().startswith(_NOTES)]
    series = by_pattern(entries).values()
    numbered = [name for group in series for name in group]
    known = [name for name in entries if name.lower().endswith((*_DATA_SUFFIXES, *added_readers()))]
    text = [name for name in entries if name.lower().endswith(_TEXT_SUFFIXES)]
    # Some codes give their steps no suffix, as WRF does, and leave numbered logs beside them.
    unsuffixed = []
    for group in (group for group in series if "." not in group[0]):
        with suppress(DataError):
            if (folder / group[0]).is_file() and find_reader([folder / group[0]]) is not TABLE:
                unsuffixed += group
    files = list(dict.fromkeys([*known, *(file.name for file in mesh_files(folder)), *unsuffixed]))
    if not files and "_output" not in entries:
        lone = len(entries) == 1 and (folder / entries[0]).is_file()
        binary = lone and find_reader([folder / entries[0]]) is not TABLE
        files = text or numbered or (entries if binary else [])
    if not files:
        hint = f"try {folder / '_output'}" if "_output" in entries else "name a file or a folder"
        raise DataError(
            f"{folder} has no Clawpack frames (fort.t0000, fort.q0000, ...) and no data file: it "
            f"holds {listing(entries, 6)}; {hint}"
        )
    runs = by_pattern(files)
    # .npy files may be the arrays of one run.
    if len(files) == 1 or all(name.endswith(".npy") for name in files):
        chosen = files
    elif len(runs) == 1:
        [chosen] = runs.values()
    elif runs:
        patterns = listing([repr(str(folder / pattern)) for pattern in runs], longest=None)
        raise DataError(f"{folder} holds more than one series; name one of {patterns}")
    else:
        raise DataError(f"{folder} holds {listing(files)}; name one of these files")
    if others := sorted(set(files) - set(chosen)):
        notice(f"{folder}: reading {pattern_of(chosen[0])}, and leaving out {listing(others)}")
    return [folder / name for name in chosen]


def _check_options(options: Options, taken: tuple[str, ...], what: str) -> None:
    """Refuse an option that this kind of input would ignore."""
    for option, value in vars(options).items():
        if value is not None and option not in _COMMON_OPTIONS + taken:
            raise DataError(f"`{option}` does not apply to {what}; remove it")
