"""The readers, in the order in which they are asked, and the call that adds one."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from lrnr_jax.formats.arrays.hdf5 import open_hdf5
from lrnr_jax.formats.arrays.matlab import open_matlab
from lrnr_jax.formats.arrays.netcdf import from_xarray, is_zarr, open_netcdf, open_zarr
from lrnr_jax.formats.arrays.npz import open_npy, open_npz
from lrnr_jax.formats.clawpack.frames import is_clawpack, open_clawpack
from lrnr_jax.formats.dataset import Dataset, Variable
from lrnr_jax.formats.foreign import foreign_format
from lrnr_jax.formats.meshes.kinds import is_mesh
from lrnr_jax.formats.meshes.reader import open_mesh
from lrnr_jax.formats.source import Damaged, DataError, Options, Source, parsing
from lrnr_jax.formats.tables.reader import open_table

ENTRY_POINTS = "lrnr_jax.readers"

_HDF5 = b"\x89HDF\r\n\x1a\n"
# HDF5 may follow a block of the user's, as it follows MATLAB's header.
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
_HEAD_BYTES = _HDF5_OFFSETS[-1] + len(_HDF5)
# Bytes 124 to 127 of a MATLAB file: its version, 1 or 2, in either byte order.
_MATLAB_MARKS = (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")
_ARRAY_OPTIONS = ("time", "axes", "order", "sample", "group")


class Reader(NamedTuple):
    """One format.

    Attributes:
        kind: What messages call it.
        recognises: Given the paths and, if they are one file, its first bytes. A reader that
            accepts several paths gets them all at once; otherwise they are read as steps.
        open: Most give a `Dataset`, for the resolver. Those whose files state the time, cells and
            fields of every frame give the index of frames themselves.
        options: The options of `read` that it takes, beside those that all formats take.
    """

    kind: str
    recognises: Callable[[list[Path], bytes], object]
    open: Callable[[list[Path], Options, Damaged], Dataset | Source]
    options: tuple[str, ...] = _ARRAY_OPTIONS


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


def find_reader(paths: list[Path]) -> Reader | None:
    """The first reader that takes these files or this folder. A foreign format is refused."""
    head = b""
    if len(paths) == 1 and paths[0].is_file():
        with paths[0].open("rb") as file:
            head = file.read(_HEAD_BYTES)
    reader = next((reader for reader in READERS if reader.recognises(paths, head)), None)
    # Many formats are text or zip archives too.
    if reader in (_NPZ, TABLE) and (foreign := foreign_format(paths[0], head)):
        foreign.refuse(paths[0])
    return reader


def _added_suffix(paths: list[Path]) -> str | None:
    name = paths[0].name.lower() if len(paths) == 1 else ""
    return max(filter(name.endswith, added_readers()), key=len, default=None)


def _open_added(path: Path, options: Options) -> Dataset:
    suffix = str(_added_suffix([path]))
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
    return Dataset(kind.removeprefix("a "), variables)


def _single(
    open_file: Callable[[Path, Options], Dataset],
) -> Callable[[list[Path], Options, Damaged], Dataset]:
    return lambda paths, options, _: open_file(paths[0], options)


def _is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS)


def _is_npy(paths: list[Path], head: bytes) -> bool:
    several = len(paths) > 1 and all(path.suffix == ".npy" for path in paths)
    return several or head.startswith(b"\x93NUMPY")


TABLE = Reader(
    "a table",
    lambda paths, _: len(paths) == 1 and paths[0].is_file(),
    _single(open_table),
    ("time", "axes", "encoding", "decimal"),
)
_NPZ = Reader("a NumPy file", lambda _, head: head[:4] in (b"PK\3\4", b"PK\5\6"), _single(open_npz))
READERS = (
    Reader("an array file", lambda paths, _: _added_suffix(paths), _single(_open_added)),
    # Some mesh formats are NetCDF or HDF5 inside, so they are asked before any signature.
    Reader("a mesh", lambda paths, _: all(map(is_mesh, paths)), open_mesh, ("time", "axes")),
    Reader("Zarr", lambda p, head: len(p) == 1 and not head and is_zarr(p[0]), _single(open_zarr)),
    Reader("Clawpack output", lambda p, _: is_clawpack(p), open_clawpack, ("prefix", "frames")),
    Reader("a NumPy file", _is_npy, open_npy),
    Reader(
        "a MATLAB file",
        lambda _, head: head[124:128] in _MATLAB_MARKS and _is_hdf5(head),
        _single(partial(open_hdf5, matlab=True)),
    ),
    Reader("HDF5", lambda _, head: _is_hdf5(head), _single(open_hdf5)),
    Reader("a MATLAB file", lambda _, head: head[124:128] in _MATLAB_MARKS, _single(open_matlab)),
    Reader(
        "NetCDF", lambda _, head: head[:4] in (b"CDF\1", b"CDF\2", b"CDF\5"), _single(open_netcdf)
    ),
    _NPZ,
    TABLE,
)
