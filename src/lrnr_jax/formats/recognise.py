"""From a path, folder or pattern to the files, the reader that takes them, and their index."""

import glob
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, Union

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.common.types import PathLike
from lrnr_jax.formats.arrays.hdf5 import open_hdf5, open_matlab
from lrnr_jax.formats.arrays.netcdf import (
    from_xarray,
    is_zarr,
    open_netcdf,
    open_zarr,
    with_stated_masks,
)
from lrnr_jax.formats.arrays.npz import open_npy, open_npz
from lrnr_jax.formats.clawpack.frames import is_clawpack, open_clawpack
from lrnr_jax.formats.dataset import Dataset, Variable
from lrnr_jax.formats.foreign import refuse_foreign_file, refuse_foreign_members
from lrnr_jax.formats.meshes.kinds import is_mesh, mesh_files, mesh_index
from lrnr_jax.formats.meshes.reader import open_mesh
from lrnr_jax.formats.resolver.run import resolve
from lrnr_jax.formats.series import Part, by_pattern, distinct_names, joined, pattern_of
from lrnr_jax.formats.source import Damaged, DataError, Options, Source, parsing
from lrnr_jax.formats.tables.table import open_table

ENTRY_POINTS = "lrnr_jax.readers"

_HDF5 = b"\x89HDF\r\n\x1a\n"
# HDF5's signature may come after a user block, such as MATLAB's header.
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
_HEAD_BYTES = _HDF5_OFFSETS[-1] + len(_HDF5)
# Bytes 124 to 127 of a MATLAB file: its version, 1 or 2, in either byte order.
_MATLAB_MARKS = (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


if TYPE_CHECKING:
    import xarray

Input: TypeAlias = Union[PathLike, Sequence[PathLike], "xarray.Dataset", "xarray.DataArray"]

_DATA_SUFFIXES = (
    *(".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf", ".csv", ".tsv"),
    *(".nc", ".nc4", ".cdf", ".sww", ".zarr"),
)
# Logs and notes have these too, so they are used only in a folder with no other data.
_TEXT_SUFFIXES = (".dat", ".txt", ".xy", ".tab", ".asc")
_NOTES = ("readme", "license", "licence")
_COMMON_OPTIONS = ("fields", "dry_tolerance", "missing", "step")


class _Reader(NamedTuple):
    """One format.

    Attributes:
        kind: What messages call it.
        open: Takes the path and the options. Most return a `Dataset`, for the resolver. Formats
            that state the time, cells and fields of every frame give a `Source` directly.
        options: The options of `read` that it takes, beside those that all formats take.
        takes_all: Whether `open` takes a list of paths, and `damaged` too. For other formats,
            several paths are the steps of a series.
    """

    kind: str
    open: Callable[..., Dataset | Source]
    options: tuple[str, ...] = ("time", "axes", "order", "sample", "group")
    takes_all: bool = False


def register_reader(suffix: str, reader: Callable[[Path], Any]) -> None:
    """Have `read` open the files that end in `suffix` with a function of your own.

    Their time, axes and fields are then found as in any other format, and all options of `read`
    for arrays apply. To add a reader to the command too, declare it as an entry point of your
    package, in the group "lrnr_jax.readers" and with the suffix as its name.

    Args:
        suffix: Such as ".wave". It comes before every built-in format.
        reader: Takes the path, and returns an xarray Dataset or a dictionary by name. Its values
            are all arrays, or all tuples (dimensions, array) or (dimensions, array, attributes).
    """
    if not (isinstance(suffix, str) and suffix.strip(".") and callable(reader)):
        raise ValueError(f"expected a suffix and a function, but got {suffix!r} and {reader!r}")
    added_readers()[f".{suffix.lstrip('.').lower()}"] = reader


@cache
def added_readers() -> dict[str, Callable[[Path], Any]]:
    """The readers of other packages, by suffix. Each is imported only when a file needs it."""
    from importlib.metadata import entry_points

    return {
        f".{entry.name.lstrip('.').lower()}": partial(lambda own, path: own.load()(path), entry)
        for entry in entry_points(group=ENTRY_POINTS)
    }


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
    return _data_files(files[0]) if len(files) == 1 and _find_reader(files) is None else files


def _expanded(path: PathLike) -> list[Path]:
    """The path itself, or what it matches as a pattern."""
    own = Path(path).expanduser()
    if own.exists():
        return [own]
    if matches := sorted(glob.glob(str(own))):  # noqa: PTH207 (Path.glob takes no absolute pattern)
        return list(map(Path, matches))
    problem = "matches no file" if set(str(own)) & set("*?") else "does not exist"
    raise FileNotFoundError(f"{own} {problem}; check the path")


def _find_reader(paths: list[Path]) -> _Reader | None:
    """The first reader that takes these files or this folder. A foreign format is refused."""
    path = paths[0]
    single = len(paths) == 1
    if single and (suffixes := list(filter(path.name.lower().endswith, added_readers()))):
        return _Reader("an array file", partial(_open_added, max(suffixes, key=len)))
    # Some mesh formats are NetCDF or HDF5 inside, so they are tested before any signature.
    if all(map(is_mesh, paths)):
        return _Reader("a mesh", open_mesh, ("time", "axes"), takes_all=True)
    if single and is_zarr(path):
        return _Reader("Zarr", open_zarr)
    if is_clawpack(paths):
        return _Reader("Clawpack output", open_clawpack, ("prefix", "frames"), takes_all=True)
    npy = _Reader("a NumPy file", open_npy, takes_all=True)
    if not (single and path.is_file()):
        return npy if not single and all(path.suffix == ".npy" for path in paths) else None

    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    is_hdf5 = any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS)
    if head.startswith(b"\x93NUMPY"):
        return npy
    if head[124:128] in _MATLAB_MARKS:
        return _Reader("a MATLAB file", partial(open_hdf5, matlab=True) if is_hdf5 else open_matlab)
    if is_hdf5:
        return _Reader("HDF5", open_hdf5)
    if head.startswith((b"CDF\1", b"CDF\2", b"CDF\5")):
        return _Reader("NetCDF", open_netcdf)
    # Many other formats are zip archives or text too.
    refuse_foreign_file(path, head)
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return _Reader("a NumPy file", open_npz)
    return _Reader("a table", open_table, ("time", "axes", "encoding", "decimal"))


def _is_binary(path: Path) -> bool:
    """Whether a path is a file in any format other than a table."""
    reader = _find_reader([path]) if path.is_file() else None
    return reader is not None and reader.open is not open_table


def _open_all(paths: list[Path], where: str, options: Options, damaged: Damaged) -> Source:
    """One file or folder, or several as the steps of one run."""
    reader = _find_reader(paths)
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
    arguments = (paths, options, damaged) if reader.takes_all else (paths[0], options)
    contents = reader.open(*arguments)
    if isinstance(contents, Source):
        return contents
    try:
        # A damaged attribute can hold anything.
        with parsing(where, reader.kind):
            return resolve(contents, where, options, damaged)
    except BaseException:
        contents.close()
        raise


def _open_added(suffix: str, path: Path, options: Options) -> Dataset:
    """A file whose reader was added with `register_reader`, or as an entry point."""
    kind = f"a {suffix} file"
    with parsing(path, kind):
        contents = added_readers()[suffix](path)
    if hasattr(contents, "coords"):
        return from_xarray(contents, path)
    if not isinstance(contents, Mapping):
        raise DataError(
            f"{path}: the reader of {suffix} files gave a {type(contents).__name__}; have it "
            "return a dictionary of arrays, or an xarray Dataset"
        )
    variables = {}
    for name, value in contents.items():
        dims, array, *attrs = value if isinstance(value, tuple) else ((), value)
        variables[name] = Variable.of(array, [dims] if isinstance(dims, str) else dims, *attrs)
    named = any(variable.dims for variable in variables.values())
    for name, variable in variables.items():
        if named and len(variable.dims) != len(variable.shape):
            raise DataError(
                f"{path}: the reader of {suffix} files gave {name} the shape {variable.shape} and "
                f"the dimensions {variable.dims}; name every dimension of every array, or none"
            )
    return with_stated_masks(Dataset(kind.removeprefix("a "), variables), path)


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
            if _is_binary(folder / group[0]):
                unsuffixed += group
    files = list(dict.fromkeys([*known, *(file.name for file in mesh_files(folder)), *unsuffixed]))
    if not files and "_output" not in entries:
        binary = len(entries) == 1 and _is_binary(folder / entries[0])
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
