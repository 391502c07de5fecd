"""MATLAB files up to v7. Those of v7.3 are HDF5."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from lrnr_jax.formats.arrays.layout import arrays_source
from lrnr_jax.formats.arrays.variables import Stored
from lrnr_jax.formats.source import DataError, Options, Source, check_size, parsing

_KIND = "a MATLAB file"
_MATRIX, _COMPRESSED = 14, 15
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_STRUCT, _NUMERIC, _COMPLEX_FLAG = 2, range(6, 16), 0x800


def open_matlab(path: Path, options: Options) -> Source:
    """Index the numeric arrays of a .mat file, and those in its structs."""
    arrays: dict[str, Stored] = {}
    check_size(path.stat().st_size // 8, path)
    with parsing(path, _KIND):
        content = memoryview(path.read_bytes())
        header = bytes(content[:116]) + bytes(8) + bytes(content[124:128])
        endian = "<" if header[126:] == b"IM" else ">"
        room = 0
        for kind, body in _elements(content[128:], endian, padded=False):
            if kind == _COMPRESSED:
                kind, size = struct.unpack(f"{endian}II", zlib.decompressobj().decompress(body, 8))
                room += size
                check_size(room // 8, path)
                stream = zlib.decompressobj()
                body = memoryview(stream.decompress(body, size + 9))[8:]
                if len(body) != size or not stream.eof:
                    raise ValueError("a compressed variable is cut short")
            if kind != _MATRIX:
                raise ValueError(f"an element has the unknown type {kind}")
            arrays |= dict(_arrays(body, None, header, endian, path))
    if not arrays:
        raise DataError(f"{path} has no numeric arrays; save cells and tables as plain arrays")
    return arrays_source("MATLAB v5", path, arrays, options)


def _elements(
    data: memoryview, endian: str, padded: bool = True
) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each tagged element."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{endian}II", data, at)
        if kind >> 16:
            yield kind & 0xFFFF, data[at + 4 : at + 8][: kind >> 16]
            at += 8
        elif at + 8 + size > len(data):
            raise ValueError("a variable is cut short")
        else:
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (-size % 8 if padded else 0)


def _arrays(
    matrix: memoryview, name: str | None, header: bytes, endian: str, path: Path
) -> Iterator[tuple[str, Stored]]:
    """The numeric arrays in a variable.

    SciPy trusts the types and sizes in a file, and crashes the process on wrong ones. So they are
    checked here, and it is handed one sound array at a time.
    """
    if not len(matrix):
        return
    parts = _elements(matrix, endian)
    flags = struct.unpack(f"{endian}II", next(parts)[1])[0]
    if flags & 0xFF not in (_STRUCT, *_NUMERIC):
        return
    shape = tuple(np.frombuffer(next(parts)[1], f"{endian}u4").tolist())
    own_name = bytes(next(parts)[1]).decode("latin-1")
    name = own_name if name is None else name
    if flags & 0xFF == _STRUCT:
        if math.prod(shape) == 1:
            [width] = struct.unpack(f"{endian}I", next(parts)[1])
            labels = np.frombuffer(next(parts)[1], f"S{width}")
            for label, (_, member) in zip(labels, parts, strict=True):
                inner = f"{name}/{label.decode('latin-1')}"
                yield from _arrays(member, inner, header, endian, path)
        return
    numbers = list(parts)
    if len(numbers) != 1 + bool(flags & _COMPLEX_FLAG) or any(
        kind not in _ITEM_BYTES or len(body) != _ITEM_BYTES[kind] * math.prod(shape)
        for kind, body in numbers
    ):
        raise ValueError(f"the bytes of {name} do not make an array of shape {shape}")

    @cache
    def whole() -> np.ndarray:
        from scipy.io import loadmat

        def tagged(kind: int, body: Any) -> bytes:
            return struct.pack(f"{endian}II", kind, len(body)) + body + bytes(-len(body) % 8)

        start = [
            (6, struct.pack(f"{endian}II", flags, 0)),
            (5, struct.pack(f"{endian}{len(shape)}I", *shape)),
            (1, b"a"),
        ]
        with parsing(path, _KIND):
            body = b"".join(tagged(*part) for part in start + numbers)
            return loadmat(io.BytesIO(header + tagged(_MATRIX, body)))["a"]

    if name:
        dtype = np.dtype(complex if flags & _COMPLEX_FLAG else float)
        yield name, Stored(shape, dtype, lambda key: whole()[key])
