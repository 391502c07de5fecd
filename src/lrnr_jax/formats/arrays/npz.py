"""NumPy's .npy and .npz files."""

import math
import struct
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.arrays.grid import grid_space, point_space, real_coordinate
from lrnr_jax.formats.arrays.layout import arrays_source
from lrnr_jax.formats.arrays.variables import COMPONENT, TIME, Stored, Variable, grid_source
from lrnr_jax.formats.source import (
    VERSION_KEY,
    DataError,
    Options,
    Source,
    check_size,
    check_version,
    parsing,
)

_KIND = "a NumPy file"
_MAPPED_BYTES = 2**26  # larger arrays are mapped into memory, unless they are compressed


def open_npy(paths: Sequence[Path], options: Options) -> Source:
    """Index one .npy file, or several as the arrays of one run, named after their files."""
    arrays = {p.stem: _stored(partial(_open, p), p.stat().st_size, str(p), (p, 0)) for p in paths}
    return arrays_source("NumPy npy", paths[0].parent if paths[1:] else paths[0], arrays, options)


def open_npz(path: Path, options: Options) -> Source:
    """Index a .npz file."""
    with parsing(path, _KIND), zipfile.ZipFile(path) as archive:
        members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
        if not members:
            raise DataError(
                f"{path} is a zip archive of {listing(archive.namelist(), 4)}, with no NumPy "
                "arrays; unpack it, or save a spreadsheet as CSV"
            )
        if len(members) > 1000:
            raise DataError(f"{path} has over 1000 arrays; stack the frames in one array a field")
    arrays = {
        m.filename[:-4]: _stored(
            partial(_member, path, m), m.file_size, f"{path}: {m.filename}", _place(path, m)
        )
        for m in members
    }
    if VERSION_KEY in arrays:
        with parsing(path, _KIND):
            return _written(path, arrays)
    return arrays_source("NumPy npz", path, arrays, options)


def _open(path: Path) -> IO[bytes]:
    return path.open("rb")


@contextmanager
def _member(path: Path, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        yield file


def _place(path: Path, member: zipfile.ZipInfo) -> tuple[Path, int] | None:
    """Where a member's bytes begin in the archive, if they are stored as they are."""
    if member.compress_type != zipfile.ZIP_STORED:
        return None
    with parsing(path, _KIND), path.open("rb") as file:
        file.seek(member.header_offset + 26)
        return path, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


def _stored(
    opened: Callable[[], AbstractContextManager[IO[bytes]]],
    size: int,
    name: str,
    place: tuple[Path, int] | None,
) -> Stored:
    """An array's header. The array is read on first use, or if large, mapped from its `place`."""
    with parsing(name, _KIND), opened() as file:
        first = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        (shape, fortran, dtype), start = header(file), file.tell()
        if dtype.hasobject:
            raise DataError(
                f"{name} is an array of Python objects, stored as a pickle, which could run code "
                "when loaded; save plain numeric arrays"
            )
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != size - file.tell():
            raise ValueError(f"{size - file.tell():,} bytes do not make {dtype} of shape {shape}")

    @cache
    def whole() -> np.ndarray:
        check_size(max(math.prod(shape), size // 8), name)
        with parsing(name, _KIND), opened() as file:
            return npy.read_array(file, allow_pickle=False)

    def take(key: Any) -> np.ndarray:
        if place is None or size < _MAPPED_BYTES:
            return whole()[key]
        # A new map for each part, so that its pages leave the process along with it.
        with parsing(name, _KIND):
            order: Any = "F" if fortran else "C"
            return np.memmap(place[0], dtype, "r", place[1] + start, shape, order)[key]

    return Stored(shape, dtype, take)


def _written(path: Path, arrays: dict[str, Stored]) -> Source:
    """The layout of `write_grid` and `write_gauges`."""
    check_version(arrays[VERSION_KEY].whole(path), path)
    fields, axes = (list(map(str, arrays[key].whole(path))) for key in ("fields", "axes"))

    def coordinate(key: str) -> np.ndarray:
        return real_coordinate(arrays[key].whole(path), f"{path}: {key}")

    if "points" in arrays:
        space = point_space(axes, list(coordinate("points").T))
    else:
        space = grid_space(axes, [coordinate(f"axis{i}") for i in range(len(axes))], path)
    times, values = coordinate("times"), arrays["values"]
    if values.shape != (*times.shape, *space.shape, len(fields)):
        raise ValueError(f"values has shape {values.shape}")
    variable = Variable("values", values, (TIME, *range(len(space.shape)), COMPONENT), fields)
    return grid_source("NumPy npz", path, times, space, [variable], None)
