"""Choose the reader for a file by its content, and for a folder by the names in it."""

import glob
import os
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, Union

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.common.types import PathLike
from lrnr_jax.formats.arrays.hdf5 import open_hdf5
from lrnr_jax.formats.arrays.matlab import open_matlab
from lrnr_jax.formats.arrays.netcdf import is_zarr, open_netcdf, open_xarray, open_zarr
from lrnr_jax.formats.arrays.npz import open_npy, open_npz
from lrnr_jax.formats.clawpack.frames import find_frames, is_frame, open_clawpack
from lrnr_jax.formats.foreign import refuse_foreign_file, refuse_foreign_folder
from lrnr_jax.formats.joining import Part, joined
from lrnr_jax.formats.meshes.kinds import is_mesh, mesh_files, mesh_index
from lrnr_jax.formats.meshes.reader import open_mesh
from lrnr_jax.formats.names import role_of
from lrnr_jax.formats.numbering import by_pattern, pattern_of
from lrnr_jax.formats.source import Damaged, DataError, Options, Source
from lrnr_jax.formats.tables.rows import open_table

if TYPE_CHECKING:
    import xarray

Input: TypeAlias = Union[PathLike, Sequence[PathLike], "xarray.Dataset", "xarray.DataArray"]

_HDF5 = b"\x89HDF\r\n\x1a\n"
# HDF5 may follow a block of the user's, as it follows MATLAB's header.
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
# Bytes 124 to 127 of a MATLAB file: its version, 1 or 2, in either byte order.
_MATLAB_MARKS = (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")

_DATA_SUFFIXES = (
    *(".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf", ".csv", ".tsv"),
    *(".nc", ".nc4", ".cdf", ".sww", ".zarr"),
)
# Logs and notes have these too, so they count only in a folder with nothing better.
_TEXT_SUFFIXES = (".dat", ".txt", ".xy", ".tab", ".asc")
_NOTES = ("readme", "license", "licence")


class _Kind(NamedTuple):
    """A kind of input, and the options that it takes beside those that all kinds take."""

    name: str
    options: tuple[str, ...]


_COMMON_OPTIONS = ("fields", "dry_tolerance", "missing", "step")
_CLAWPACK = _Kind("Clawpack output", ("prefix", "frames"))
_ARRAYS = _Kind("an array file", ("time", "axes", "order", "sample", "group"))
_LABELLED = _Kind("labelled data", ("time", "axes", "sample", "group"))
_TABLE = _Kind("a table", ("time", "axes", "encoding", "decimal"))
_MESH = _Kind("a mesh", ("time", "axes"))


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
        return open_xarray(path, where, _only(options, _LABELLED, where))
    if isinstance(path, Sequence) and path and all(isinstance(p, str | os.PathLike) for p in path):
        files = [file for entry in path for file in _expanded(entry)]
        return _open_all(files, where, options, damaged)
    raise ValueError(
        "path must be a file, a folder, a pattern, a list of files or an xarray object, not "
        f"{'an empty ' if isinstance(path, Sequence) and not path else ''}{type(path).__name__}; "
        "for arrays in memory use Snapshots.from_grid or Snapshots.from_points"
    )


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
    # Some mesh formats are NetCDF or HDF5 inside, so they are asked for before any signature.
    if all(map(is_mesh, paths)):
        return open_mesh(paths, _only(options, _MESH, where), damaged)
    if all(map(is_frame, paths)) and len({path.parent for path in paths}) == 1:
        return open_clawpack(paths, _only(options, _CLAWPACK, where), damaged)
    if len(paths) == 1:
        return _open_one(paths[0], options, damaged)
    if all(path.suffix == ".npy" for path in paths):
        return open_npy(_with_coordinates(paths), where, _only(options, _ARRAYS, where), damaged)
    names = _distinct_names(paths)
    step = replace(options, step=True)
    parts = [
        Part(name, str(path), partial(_open_one, path.absolute(), step, damaged))
        for name, path in zip(names, paths, strict=True)
    ]
    return joined(where, parts, damaged)


def _distinct_names(paths: list[Path]) -> list[str]:
    """Each path from where it parts from the others, since a folder's name may hold the time."""
    whole = [path.absolute() for path in paths]
    shared = len(Path(os.path.commonpath([path.parent for path in whole])).parts)
    return ["/".join(path.parts[shared:]) for path in whole]


def _with_coordinates(paths: list[Path]) -> list[Path]:
    """The steps that a pattern matched, and files like x.npy and t.npy that lie beside them."""
    if any(role_of(path.stem) for path in paths):
        return paths
    return paths + sorted(file for file in paths[0].parent.glob("*.npy") if role_of(file.stem))


def _open_one(path: Path, options: Options, damaged: Damaged) -> Source:
    if path.is_dir():
        return _open_folder(path, options, damaged)
    if is_frame(path):
        return open_clawpack([path], _only(options, _CLAWPACK, path), damaged)
    if not path.is_file():
        raise DataError(f"{path} is missing or no regular file; save the data to one first")
    kind, reader = _reader_of(path, damaged)
    return reader(_only(options, kind, path))


def _reader_of(path: Path, damaged: Damaged) -> tuple[_Kind, Callable[[Options], Source]]:
    with path.open("rb") as file:
        head = file.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    matlab = head[124:128] in _MATLAB_MARKS
    if head.startswith(b"\x93NUMPY"):
        return _ARRAYS, partial(open_npy, [path], path, damaged=damaged)
    if any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        return _ARRAYS, partial(open_hdf5, path, damaged=damaged, matlab=matlab)
    if matlab:
        return _ARRAYS, partial(open_matlab, path, damaged=damaged)
    if head.startswith((b"CDF\1", b"CDF\2", b"CDF\5")):
        # SciPy refuses a damaged header on which the C library can crash, but lacks version 5.
        engine = "netcdf4" if head[3] == 5 else "scipy"
        return _LABELLED, partial(open_netcdf, path, damaged=damaged, engine=engine)
    refuse_foreign_file(path, head)
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return _ARRAYS, partial(open_npz, path, damaged=damaged)
    return _TABLE, partial(open_table, path)


def _open_folder(folder: Path, options: Options, damaged: Damaged) -> Source:
    if is_zarr(folder):
        return open_zarr(folder, _only(options, _ARRAYS, folder), damaged)
    if find_frames(folder):
        return open_clawpack([folder], _only(options, _CLAWPACK, folder), damaged)
    if indexes := mesh_index(folder):
        return open_mesh(indexes, _only(options, _MESH, folder), damaged)
    entries = sorted(entry.name for entry in folder.iterdir() if not entry.name.startswith("."))
    refuse_foreign_folder(folder, set(entries))
    files = [folder / name for name in _data_files(folder, entries, damaged)]
    return _open_all(files, str(folder), options, damaged)


def _data_files(folder: Path, entries: list[str], damaged: Damaged) -> list[str]:
    """The one data file of a folder, or the steps of its one run."""
    entries = [name for name in entries if not name.lower().startswith(_NOTES)]
    # Some codes give their steps no suffix, as WRF does.
    numbered = [name for group in by_pattern(entries).values() for name in group]
    known = [name for name in entries if name.lower().endswith(_DATA_SUFFIXES)]
    text = [name for name in entries if name.lower().endswith(_TEXT_SUFFIXES)]
    files = list(dict.fromkeys([*known, *(file.name for file in mesh_files(folder))]))
    if not files and "_output" not in entries:
        lone = len(entries) == 1 and (folder / entries[0]).is_file()
        binary = lone and _reader_of(folder / entries[0], damaged)[0] != _TABLE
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
    return chosen


def _only(options: Options, kind: _Kind, where: object) -> Options:
    """Refuse an option that this kind of input would ignore."""
    for option in (field.name for field in fields(options)):
        if getattr(options, option) is not None and option not in _COMMON_OPTIONS + kind.options:
            raise DataError(
                f"`{option}` does not apply to {where}, which is {kind.name}; remove it"
            )
    return options
