"""NumPy's .npy and .npz files."""

import math
import os
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from io import FileIO
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.dataset import ROW, Dataset, Key, Variable
from lrnr_jax.formats.roles import Stated, role_of
from lrnr_jax.formats.series import NUMBER
from lrnr_jax.formats.source import (
    AXES_KEY,
    NAME_KEY,
    VERSION_KEY,
    Damaged,
    DataError,
    Options,
    check_size,
    check_version,
    parsing,
)

_KIND = "a NumPy file"
_MAPPED_BYTES = 2**26  # larger arrays are mapped into memory, unless they are compressed
# Reading a member parses the archive's whole directory, so the time grows as their number squared.
_MOST_MEMBERS = 1000
# A member's own header is this long, and ends with the lengths of two fields that follow it.
_ZIP_HEADER = 30


def open_npy(paths: list[Path], options: Options, damaged: Damaged) -> Dataset:
    """One .npy file, or several as the arrays of one run, named after their files."""
    if len(paths) > 1 and not any(role_of(path.stem) for path in paths):
        # A pattern matched only the steps. Files like x.npy and t.npy may lie beside them.
        paths = paths + sorted(file for file in paths[0].parent.glob("*.npy") if role_of(file.stem))
    root = os.path.commonpath([path.absolute().parent for path in paths])
    arrays = {}
    for path in map(Path.absolute, paths):
        name = path.relative_to(root).with_suffix("").as_posix()
        try:
            arrays[name] = _stored(partial(FileIO, path), path.stat().st_size, str(path), (path, 0))
        except DataError as error:
            # Only a numbered file can be a step, and so be left out.
            if not NUMBER.search(name) or len(paths) == 1:
                raise
            damaged(error)
    return Dataset("NumPy npy", arrays)


def open_npz(path: Path, options: Options) -> Dataset:
    """The arrays of a .npz file."""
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
                "frames in one array per field"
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
    return Dataset("NumPy npz", arrays)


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
) -> Variable:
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

    return Variable(shape, dtype, take)


def _written(path: Path, arrays: dict[str, Variable]) -> Dataset:
    """The layout of `write_grid`, `write_gauges` and `write_track`."""
    version = arrays[VERSION_KEY].whole(path)
    check_version(version, path)

    def stored(key: str, default: object = "") -> Any:
        return arrays[key].whole(path).tolist() if key in arrays else default

    fields, axes, units = stored("fields"), stored("axes"), dict(stored("units", ()))
    values = arrays["values"]
    keys = [f"axis{i}" for i in range(len(axes))]
    dims = ("times", "point") if "points" in arrays else ("times", *keys)
    dims = (ROW,) if len(values.shape) == 2 else dims

    def named(variable: Variable, name: str, dims: tuple[str, ...]) -> Variable:
        return replace(variable, dims=dims, attrs={NAME_KEY: name, "units": units.get(name, "")})

    times = arrays["times"].having(units=stored("time_units"), calendar=stored("calendar"))
    variables = {"times": replace(times, dims=dims[:1], stated=Stated("t", "the format says so"))}
    for i, (key, axis) in enumerate(zip(keys, axes, strict=True)):
        is_grid = "points" not in arrays
        own = arrays[key] if is_grid else arrays["points"].at(1, i)
        variables[key] = named(own, axis, (key,) if is_grid else dims[-1:])
    lengths = {v.dims[0]: v.size for v in variables.values()}
    if values.shape != (*(lengths[dim] for dim in dims), len(fields)):
        raise ValueError(f"values has shape {values.shape}")
    for i, name in enumerate(fields):
        field = named(values.at(len(dims), i), name, dims)
        variables[f"field{i}"] = replace(field, stated=Stated("field", "the file lists it"))
    attrs = {VERSION_KEY: int(version), AXES_KEY: keys}
    return Dataset("NumPy npz", variables, attrs, scattered="points" in arrays)
