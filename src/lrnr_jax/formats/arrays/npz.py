"""NumPy's .npy and .npz files."""

import math
import os
import struct
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.arrays.grid import grid_space, point_space
from lrnr_jax.formats.arrays.stepwise import run_source
from lrnr_jax.formats.arrays.variables import COMPONENT, TIME, Key, Stored, Variable, grid_source
from lrnr_jax.formats.numbering import NUMBER
from lrnr_jax.formats.source import (
    VERSION_KEY,
    Damaged,
    DataError,
    Options,
    Source,
    check_size,
    check_version,
    parsing,
)
from lrnr_jax.formats.tables.grouping import rows_source
from lrnr_jax.formats.writers.stamp import UNIT_KEYS, with_units

_KIND = "a NumPy file"
_MAPPED_BYTES = 2**26  # larger arrays are mapped into memory, unless they are compressed
# Reading a member parses the archive's whole directory, so the time grows as their number squared.
_MOST_MEMBERS = 1000
# A member's own header is this long, and ends with the lengths of two fields that follow it.
_ZIP_HEADER = 30


def open_npy(paths: Sequence[Path], where: object, options: Options, damaged: Damaged) -> Source:
    """Index one .npy file, or several as the arrays of one run, named after their files."""
    root = os.path.commonpath([path.absolute().parent for path in paths])
    arrays = {}
    for path in map(Path.absolute, paths):
        name = path.relative_to(root).with_suffix("").as_posix()
        try:
            arrays[name] = _stored(partial(_open, path), path.stat().st_size, str(path), (path, 0))
        except DataError as error:
            # Only a numbered file can be a step, and so be left out.
            if not NUMBER.search(name) or len(paths) == 1:
                raise
            damaged(error)
    return run_source("NumPy npy", where, arrays, options, damaged)


def open_npz(path: Path, options: Options, damaged: Damaged) -> Source:
    """Index a .npz file."""
    with parsing(path, _KIND), zipfile.ZipFile(path) as archive:
        members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
        if not members:
            raise DataError(
                f"{path} is a zip archive of {listing(archive.namelist(), 4)}, with no NumPy "
                "arrays; unpack it, or save a spreadsheet as CSV"
            )
        if len(members) > _MOST_MEMBERS:
            raise DataError(
                f"{path} has over {_MOST_MEMBERS:,} arrays; unpack it into a folder, or stack the "
                "frames in one array a field"
            )
    arrays = {
        m.filename.removesuffix(".npy"): _stored(
            partial(_member, path, m), m.file_size, f"{path}: {m.filename}", _place(path, m)
        )
        for m in members
    }
    if VERSION_KEY in arrays:
        with parsing(path, _KIND):
            return _written(path, arrays)
    return run_source("NumPy npz", path, arrays, options, damaged)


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
        file.seek(member.header_offset + _ZIP_HEADER - 4)
        return path, member.header_offset + _ZIP_HEADER + sum(struct.unpack("<HH", file.read(4)))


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
        shape, fortran, dtype = header(file)
        start = file.tell()
        if dtype.hasobject:
            raise DataError(
                f"{name} is an array of Python objects, stored as a pickle, which could run code "
                "when loaded; save plain numeric arrays"
            )
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != size - file.tell():
            raise ValueError(f"{size - file.tell():,} bytes do not make {dtype} of shape {shape}")

    held: np.ndarray | None = None

    def take(key: Key) -> np.ndarray:
        nonlocal held
        if place is not None and size >= _MAPPED_BYTES:
            # A new map for each part, so that its pages leave the process along with it.
            with parsing(name, _KIND):
                file, offset = place
                return np.memmap(file, dtype, "r", offset + start, shape, "F" if fortran else "C")[
                    key
                ]
        if held is not None:
            return held[key]
        check_size(max(math.prod(shape), size // 8), name)
        with parsing(name, _KIND), opened() as stream:
            whole = npy.read_array(stream, allow_pickle=False)
        part = whole[key]
        # Keep it only if other parts are still to come, so that steps do not pile up in memory.
        if part.size < whole.size:
            held = whole
        return part

    return Stored(shape, dtype, take)


def _written(path: Path, arrays: dict[str, Stored]) -> Source:
    """The layout of `write_grid` and `write_gauges`."""
    check_version(arrays[VERSION_KEY].whole(path), path)
    fields, axes = (list(map(str, arrays[key].whole(path))) for key in ("fields", "axes"))

    def coordinate(key: str) -> np.ndarray:
        return arrays[key].coordinate(f"{path}: {key}")

    times = coordinate("times")
    values = arrays["values"]
    if len(values.shape) == 2:  # a track: a row for each time and place
        rows = np.column_stack([times, coordinate("points"), values.whole(path)])
        source = rows_source("NumPy npz", path, rows, axes, fields)
    else:
        if "points" in arrays:
            space = point_space(axes, list(coordinate("points").T))
        else:
            space = grid_space(axes, [coordinate(f"axis{i}") for i in range(len(axes))], path)
        if values.shape != (*times.shape, *space.shape, len(fields)):
            raise ValueError(f"values has shape {values.shape}")
        variable = Variable("values", values, (TIME, *range(len(space.shape)), COMPONENT), fields)
        source = grid_source("NumPy npz", path, times, space, [variable], Options())
    units = {key: arrays[key].whole(path).tolist() for key in UNIT_KEYS if key in arrays}
    return with_units(source, units)
