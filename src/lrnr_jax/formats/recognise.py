"""Choose the reader for a file by its content, or for a folder by the names in it."""

import os
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.arrays.hdf5 import open_hdf5
from lrnr_jax.formats.arrays.matlab import open_matlab
from lrnr_jax.formats.arrays.netcdf import open_netcdf, open_xarray
from lrnr_jax.formats.arrays.npz import open_npy, open_npz
from lrnr_jax.formats.clawpack.frames import FRAME_NAME, find_frames, open_clawpack
from lrnr_jax.formats.source import DataError, Options, Source
from lrnr_jax.formats.tables.rows import open_table

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".cdf", ".csv", ".tsv")
_OPTIONS = {
    "Clawpack output": ("prefix", "frames"),
    "an array file": ("time", "axes", "order", "sample"),
    "labelled data": ("time", "axes", "sample"),
    "a table": ("time", "axes", "encoding", "decimal"),
}


def name_of(path: Any) -> str:
    """What messages call the thing being read."""
    if isinstance(path, str | os.PathLike):
        return os.fspath(path)
    return f"the xarray {type(path).__name__}"


def open_source(path: Any, options: Options, damaged: Callable[[ValueError], None]) -> Source:
    """Index the frames at `path`."""
    if not isinstance(path, str | os.PathLike):
        if not (hasattr(path, "coords") and hasattr(path, "dims")):
            raise ValueError(
                f"path must be a file, a folder or an xarray object, not {type(path).__name__}; "
                "for arrays in memory use Snapshots.from_grid or Snapshots.from_points"
            )
        return open_xarray(path, name_of(path), _only(options, "labelled data", name_of(path)))
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    if find_frames(path) if path.is_dir() else _is_frame(path):
        return open_clawpack(path, _only(options, "Clawpack output", path), damaged)
    if not path.is_dir():
        return _open_file(path, options)
    entries = sorted(entry for entry in path.iterdir() if not entry.name.startswith("."))
    files = [entry for entry in entries if entry.suffix.lower() in _SUFFIXES and entry.is_file()]
    if len(files) == 1:
        return _open_file(files[0], options)
    if files and all(file.suffix == ".npy" for file in files):
        return open_npy(files, _only(options, "an array file", path))
    if any(".ptc" in entry.name for entry in entries):
        raise DataError(
            f"{path} holds PetClaw frames, whose grid is stored only as a pickle, which could run "
            "code when loaded; run again with output_format 'ascii' or 'hdf5'"
        )
    if files:
        raise DataError(f"{path} holds {listing([f.name for f in files])}; name one of these files")
    hint = f"try {path / '_output'}" if (path / "_output").is_dir() else "name a file or a folder"
    raise DataError(
        f"{path} has no Clawpack frames (fort.t0000, fort.q0000, ...) and no data file: it holds "
        f"{listing([entry.name for entry in entries], 6)}; {hint}"
    )


def _is_frame(path: Path) -> bool:
    """Whether a file is part of a Clawpack frame; other programs number .hdf files too."""
    match = FRAME_NAME.fullmatch(path.name)
    return match is not None and (match[1] is not None or match[3] == "claw")


def _open_file(path: Path, options: Options) -> Source:
    if not path.is_file():
        raise DataError(f"{path} is not a regular file; save the data to one first")
    with path.open("rb") as file:
        head = file.read(4096 + len(_HDF5))
    matlab = head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")
    if head.startswith(b"\x93NUMPY"):
        return open_npy([path], _only(options, "an array file", path))
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return open_npz(path, _only(options, "an array file", path))
    if any(head.startswith(_HDF5, at) for at in (0, 512, 1024, 2048, 4096)):
        return open_hdf5(path, _only(options, "an array file", path), matlab=matlab)
    if matlab:
        return open_matlab(path, _only(options, "an array file", path))
    if head.startswith((b"CDF\1", b"CDF\2", b"CDF\5")):
        engine = "netcdf4" if head[3] == 5 else "scipy"
        return open_netcdf(path, _only(options, "labelled data", path), engine)
    if head[:1] == b"\x80" and head[1:2] in (b"\2", b"\3", b"\4", b"\5"):
        raise DataError(
            f"{path} is a Python pickle, which could run code when loaded; save the arrays with "
            "numpy.savez instead"
        )
    if head.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ")):
        raise DataError(f"{path} is compressed; unpack it first")
    if head.startswith(b"version https://git-lfs"):
        raise DataError(f"{path} is a Git LFS pointer; fetch the data with git lfs pull")
    return open_table(path, _only(options, "a table", path))


def _only(options: Options, kind: str, where: object) -> Options:
    """Refuse an option that this kind of input would ignore."""
    for field in fields(options):
        if getattr(options, field.name) is not None and field.name not in (
            "fields",
            "step",
            *_OPTIONS[kind],
        ):
            raise DataError(f"`{field.name}` does not apply to {where}, which is {kind}; remove it")
    return options
