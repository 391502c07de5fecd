"""MATLAB files up to v7. Those of v7.3 are HDF5."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.arrays.stepwise import run_source
from lrnr_jax.formats.arrays.variables import Stored
from lrnr_jax.formats.source import Damaged, DataError, Options, Source, check_size, parsing

_KIND = "a MATLAB file"
_HEADER_BYTES = 128

# The types of elements, and the bytes of an item for those that hold numbers.
_INT8 = 1
_INT32 = 5
_UINT32 = 6
_MATRIX = 14
_COMPRESSED = 15
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}

# The class of an array is the low byte of its flags.
_STRUCT = 2
_TEXT = 4
_NUMERIC = range(6, 16)
_OPAQUE = 17  # tables, strings, dates and durations; it has a name but no shape
_COMPLEX_FLAG = 0x800


def open_matlab(path: Path, options: Options, damaged: Damaged) -> Source:
    """Index the numeric arrays of a .mat file, and those in its structs."""
    found: dict[str, Stored | None] = {}
    check_size(path.stat().st_size // 8, path)
    with parsing(path, _KIND):
        content = memoryview(path.read_bytes())
        # Bytes 116 to 123 point at data that only objects need, and that SciPy is not given.
        header = bytes(content[:116]) + bytes(8) + bytes(content[124:128])
        endian = "<" if header[126:] == b"IM" else ">"
        unpacked_bytes = 0
        for kind, body in _elements(content[_HEADER_BYTES:], endian, padded=False):
            if kind == _COMPRESSED:
                kind, size = struct.unpack(f"{endian}II", zlib.decompressobj().decompress(body, 8))
                unpacked_bytes += size
                check_size(unpacked_bytes // 8, path)
                stream = zlib.decompressobj()
                # The tag, the body, and one byte more to show a stream that runs on.
                body = memoryview(stream.decompress(body, size + 9))[8:]
                if len(body) != size or not stream.eof:
                    raise ValueError("a compressed variable is cut short")
            if kind != _MATRIX:
                raise ValueError(f"an element has the unknown type {kind}")
            found |= dict(_arrays(body, None, header, endian, path))
    arrays = {name: array for name, array in found.items() if array is not None}
    if not arrays:
        raise DataError(f"{path} has no numeric arrays; save cells and tables as plain arrays")
    if others := [name for name in found if name not in arrays]:
        notice(
            f"{path}: left out {listing(others)}, which MATLAB stores as no plain array; save "
            "cells and tables as arrays, and durations as seconds(t)"
        )
    return run_source("MATLAB v5", path, arrays, options, damaged)


def _elements(
    data: memoryview, endian: str, padded: bool = True
) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each tagged element."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{endian}II", data, at)
        if kind >> 16:  # a small element, with its size in the tag and its bytes in place of one
            yield kind & 0xFFFF, data[at + 4 : at + 8][: kind >> 16]
            at += 8
        elif at + 8 + size > len(data):
            raise ValueError("a variable is cut short")
        else:
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (-size % 8 if padded else 0)


def _arrays(
    matrix: memoryview, name: str | None, header: bytes, endian: str, path: Path
) -> Iterator[tuple[str, Stored | None]]:
    """The numeric arrays in a variable, and None for each cell, object or sparse matrix.

    SciPy trusts the types and sizes in a file, and crashes the process on wrong ones. So they are
    checked here, and it is handed one sound array at a time.
    """
    if not len(matrix):
        return
    parts = _elements(matrix, endian)
    flags = struct.unpack(f"{endian}II", next(parts)[1])[0]
    kind = flags & 0xFF
    if kind == _TEXT:
        return
    shape = () if kind == _OPAQUE else tuple(np.frombuffer(next(parts)[1], f"{endian}u4").tolist())
    own_name = bytes(next(parts)[1]).decode("latin-1")
    name = own_name if name is None else name
    if kind not in _NUMERIC and not (kind == _STRUCT and math.prod(shape) == 1):
        yield name, None
        return
    if kind == _STRUCT:
        [width] = struct.unpack(f"{endian}I", next(parts)[1])
        labels = np.frombuffer(next(parts)[1], f"S{width}")
        for label, (_, member) in zip(labels, parts, strict=True):
            inner = f"{name}/{label.decode('latin-1')}"
            yield from _arrays(member, inner, header, endian, path)
        return
    numbers = list(parts)
    if len(numbers) != 1 + bool(flags & _COMPLEX_FLAG) or any(
        item not in _ITEM_BYTES or len(body) != _ITEM_BYTES[item] * math.prod(shape)
        for item, body in numbers
    ):
        raise ValueError(f"the bytes of {name} do not make an array of shape {shape}")

    @cache
    def whole() -> np.ndarray:
        from scipy.io import loadmat

        def tagged(kind: int, body: bytes | memoryview) -> bytes:
            return struct.pack(f"{endian}II", kind, len(body)) + body + bytes(-len(body) % 8)

        start = [
            (_UINT32, struct.pack(f"{endian}II", flags, 0)),
            (_INT32, struct.pack(f"{endian}{len(shape)}I", *shape)),
            (_INT8, b"a"),
        ]
        with parsing(path, _KIND):
            body = b"".join(tagged(*part) for part in start + numbers)
            return loadmat(io.BytesIO(header + tagged(_MATRIX, body)))["a"]

    if name:
        dtype = np.dtype(complex if flags & _COMPLEX_FLAG else float)
        yield name, Stored(shape, dtype, lambda key: whole()[key])
