"""One Clawpack frame, from `fort.*` files or PyClaw's HDF5: its patches, and their leaf cells."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.extras import need
from lrnr_jax.data.frame import Patch
from lrnr_jax.formats import worker
from lrnr_jax.formats.source import MAX_TEXT_BYTES, DataError, check_size

HDF5 = "hdf"
_HDF5_KIND = "a PyClaw HDF5 frame"
_FORESTCLAW_LABELS = (b"block_number", b"mpi_rank")
_HEADER_LINE = re.compile(rb"\s*(\S+)[ \t]+(?!(?i:nan|inf|infinity)\s)([A-Za-z_][^\n]*)\n")
# No header is longer than this.
_HEAD_BYTES = 4096
# A count with more digits would overflow 64 bits.
_MOST_DIGITS = 18

# Text is split this many bytes at a time, since its words take several times its own memory.
_CHUNK_BYTES = 2**18
_CHUNK = re.compile(rb"(?s).{1,%d}\S*" % _CHUNK_BYTES)
# An exponent of three digits loses its letter, and a narrow format leaves no space before a sign.
_BARE_EXPONENT = re.compile(rb"(\.\d+)([+-]\d{3})(?![\d.])")
_FUSED = re.compile(rb"([Ee][+-]\d\d)(?=[+-]|\d\.|\.)|([Ee][+-]\d{3})(?=[+-]|\d\.)")

# Within this, the product of three spacings neither overflows nor vanishes.
_HUGE = 1e100
# Some writers print spacings to eight digits, and the sum of many cells loses a few more.
_VOLUME_RTOL = 1e-5


class Header(NamedTuple):
    """A `fort.t` file, whose last entries older writers leave out. HDF5 gives only the time."""

    path: Path
    time: float
    components: int = 0
    patches: int = 0
    dimension: int | None = None
    ghosts: int | None = None
    format: str | None = None

    def file(self, letter: str) -> Path:
        """The frame's file with another letter, such as q. In HDF5 there is only one file."""
        return self.path if self.format == HDF5 else sibling(self.path, letter)

    @property
    def is_binary(self) -> bool:
        """Whether the values are in a `fort.b` file."""
        return self.format not in ("ascii", HDF5) and self.file("b").exists()


class Stored(NamedTuple):
    """A frame as Clawpack stores it: patch by patch, with x running fastest in each."""

    patches: tuple[Patch, ...]
    values: Float[np.ndarray, "cells C"]
    ghosts: int = 0  # Layers of ghost cells around each patch.
    nested: bool = True  # Whether fine patches lie on coarse ones. In ForestClaw they do not.


class Leaves(NamedTuple):
    """The centre and volume of each leaf cell, and its row in the stored values.

    Cells come patch by patch, with the last axis running fastest.
    """

    points: Float[np.ndarray, "N d"]
    volumes: Float[np.ndarray, " N"]
    rows: Int[np.ndarray, " N"]


def sibling(path: Path, letter: str) -> Path:
    """The file of the same frame with another letter: `fort.q0003` for `fort.t0003`."""
    return path.with_suffix(f".{letter}{path.suffix[2:]}")


def read_header(path: Path) -> Header:
    """Read a `fort.t` file by position, since its labels vary, or the time in an HDF5 frame."""
    if path.suffix == ".hdf":
        time = worker.call(_read_hdf5, path, True, kind=_HDF5_KIND)
        if not math.isfinite(time):
            raise DataError(f"{path} is damaged: its time is {time}")
        return Header(path, time, format=HDF5)
    _check_present(path)
    with path.open("rb") as file:
        lines = [line.split() for line in file.read(_HEAD_BYTES).splitlines() if line.strip()]
    if len(lines) < 3 or any(len(line) < 2 for line in lines[:7]):
        raise DataError(f"{path} is incomplete: expected 3 to 7 lines of a value and a label")
    words = [line[0] for line in lines[:7]]
    time = _parse_number(words[0], path)
    counts = [_integer(word, path) for word in words[1:6]]
    dimension = counts[3] if len(counts) > 3 else None
    ghosts = counts[4] if len(counts) > 4 else None
    kind = words[6].decode("latin-1").lower() if len(words) > 6 else None
    if not math.isfinite(time) or min(counts[:2]) < 1 or dimension not in (None, 1, 2, 3):
        raise DataError(
            f"{path} is damaged: it gives time {time}, {counts[0]} components, {counts[1]} "
            f"patches and dimension {dimension}"
        )
    if kind not in (None, "ascii", "binary", "binary32", "binary64"):
        raise DataError(f"{path}: the format {kind[:30]!r} is not ascii, binary32 or binary64")
    return Header(path, time, counts[0], counts[1], dimension, ghosts, kind)


def read_frame(header: Header) -> Stored:
    """The patches of a frame, and their values."""
    path, q = header.path, header.file("q")
    if header.format == HDF5:
        boxes, values = worker.call(_read_hdf5, path, False, kind=_HDF5_KIND)
        return Stored(tuple(Patch(level, *map(tuple, box)) for level, *box in boxes), values)
    _check_present(q)
    if q.stat().st_size > MAX_TEXT_BYTES:
        raise DataError(f"{q} is over the limit of {MAX_TEXT_BYTES:,} bytes; write binary output")
    text = q.read_bytes()
    labels = _labels(text, q)
    kept = [i for i, label in enumerate(labels) if label not in _FORESTCLAW_LABELS]
    # The patch number and the level, and then a count, a corner and a spacing for each axis.
    dimension, rest = divmod(len(kept) - 2, 3)
    if rest or dimension not in (1, 2, 3) or header.dimension not in (None, dimension):
        raise DataError(
            f"{q} is damaged: its first patch header has {len(kept)} lines, where 1d, 2d and 3d "
            f"have 5, 8 and 11 ({path.name} gives dimension {header.dimension})"
        )
    patches, spans = _patches(text, labels, kept, q)
    if len(patches) != header.patches:
        raise DataError(
            f"{q} is incomplete or damaged: it has {len(patches)} patches, but {path.name} "
            f"gives {header.patches}"
        )
    if header.format is None:
        # Only the codes that count ghost cells write binary, and then no values follow a header.
        binary = header.ghosts is not None and not text[spans[0]][:_HEAD_BYTES].strip()
    else:
        binary = header.format != "ascii"
    nested = len(kept) == len(labels)
    if binary:
        return Stored(patches, _binary_values(header, patches), header.ghosts or 0, nested)
    return Stored(patches, _ascii_values(header, patches, text, spans), 0, nested)


def find_leaves(patches: tuple[Patch, ...], ghosts: int = 0, nested: bool = True) -> Leaves:
    """The cells whose centres lie in no finer patch. If `nested`, they must fill the domain."""
    if len({len(patch.shape) for patch in patches}) > 1:
        raise ValueError("its patches differ in dimension")
    level = np.array([patch.level for patch in patches])
    lower = np.array([patch.lower for patch in patches])
    spacing = np.array([patch.spacing for patch in patches])
    shape = np.array([patch.shape for patch in patches])
    valid = (abs(lower) < _HUGE) & (spacing > 1 / _HUGE) & (spacing < _HUGE) & (shape > 0)
    if not valid.all():
        bad = np.flatnonzero(~valid.all(axis=1))[0]
        raise ValueError(f"patch {bad + 1} has an impossible size or place, {patches[bad]}")

    cells = shape.prod(axis=1)
    starts = np.cumsum(cells) - cells
    is_leaf = np.ones(cells.sum(), bool)
    for i, first, last in _covered(level, lower, spacing, shape):
        of_patch = is_leaf[starts[i] : starts[i] + cells[i]].reshape(patches[i].shape)
        of_patch[tuple(map(slice, first, last))] = False
    leaves = np.flatnonzero(is_leaf)
    counts = np.diff(np.searchsorted(leaves, starts), append=len(leaves))
    volume = spacing.prod(axis=1)
    total = volume @ counts
    base = (volume * cells)[level == level.min()].sum()
    if nested and abs(total - base) > _VOLUME_RTOL * base:
        raise ValueError(
            f"its patches are not nested: the leaf cells have volume {total:.8g}, and the "
            f"coarsest level {base:.8g}"
        )

    # Take each leaf's number in its patch apart into an index per axis, and join those in the
    # stored order.
    per_leaf = partial(np.repeat, repeats=counts)
    padded = shape + 2 * ghosts
    number = leaves - per_leaf(starts)
    points = np.empty((len(leaves), shape.shape[1]))
    rows = np.zeros_like(leaves)
    for axis in reversed(range(shape.shape[1])):
        number, index = np.divmod(number, per_leaf(shape[:, axis]))
        points[:, axis] = per_leaf(lower[:, axis]) + (index + 0.5) * per_leaf(spacing[:, axis])
        rows = rows * per_leaf(padded[:, axis]) + index + ghosts
    sizes = padded.prod(axis=1)
    return Leaves(points, per_leaf(volume), rows + per_leaf(np.cumsum(sizes) - sizes))


def parse_numbers(text: bytes, name: object) -> Float[np.ndarray, " n"]:
    """Every number that Fortran printed in `text`, whatever the line breaks."""
    parts = [np.empty(0)]
    for chunk in _CHUNK.finditer(text):
        try:
            parts.append(np.fromiter(map(float, chunk[0].split()), float))
        except ValueError:
            parts.append(np.array([_parse_number(w, name) for w in _repair(chunk[0]).split()]))
    return np.concatenate(parts)


def _check_present(path: Path) -> None:
    if not path.is_file():
        raise DataError(f"{path} is missing, so its frame is incomplete; copy the whole folder")


def _integer(word: bytes, path: Path) -> int:
    if word.isdigit() and len(word) <= _MOST_DIGITS:
        return int(word)
    _parse_number(word, path)
    raise DataError(f"{path} is damaged: expected a count, but found {word[:30].decode()}")


def _labels(text: bytes, path: Path) -> list[bytes]:
    """The labels of the first patch header, which all the others share."""
    labels: list[bytes] = []
    head = text[:_HEAD_BYTES]
    at = 0
    while (line := _HEADER_LINE.match(head, at)) and line[2].strip() not in labels[:1]:
        labels.append(line[2].strip())
        at = line.end()
    if not labels:
        raise DataError(f"{path} is incomplete or damaged: it does not start with a patch header")
    return labels


def _patches(
    text: bytes, labels: list[bytes], kept: list[int], path: Path
) -> tuple[tuple[Patch, ...], list[slice]]:
    """Every patch header, and the span of text that follows each."""
    # From the first label on: the patch number before it is not needed, and may be asterisks.
    pattern = re.compile(rb"[^\n]*\n" + rb"\s*(\S+)[ \t]+[A-Za-z_][^\n]*\n" * (len(labels) - 1))
    d = (len(kept) - 2) // 3
    patches: list[Patch] = []
    spans = []
    at = text.find(labels[0])
    while at >= 0:
        match = pattern.match(text, at)
        if match is None:
            raise DataError(f"{path}: the header of patch {len(patches) + 1} is incomplete")
        words = match.group(*kept[1:])
        level, *shape = (_integer(word, path) for word in words[: 1 + d])
        geometry = [_parse_number(word, path) for word in words[1 + d :]]
        patches.append(Patch(level, tuple(geometry[:d]), tuple(geometry[d:]), tuple(shape)))
        at = text.find(labels[0], match.end())
        spans.append(slice(match.end(), text.rfind(b"\n", 0, at) if at >= 0 else len(text)))
    return tuple(patches), spans


def _ascii_values(
    header: Header, patches: tuple[Patch, ...], text: bytes, spans: list[slice]
) -> Float[np.ndarray, "cells C"]:
    path, components = header.file("q"), header.components
    if path.stem.endswith("_p"):
        # PyClaw's derived quantities: the header counts the solution's components instead.
        components = len(text[spans[0]].lstrip().partition(b"\n")[0].split()) or components
    blocks = []
    for i, (patch, span) in enumerate(zip(patches, spans, strict=True), start=1):
        blocks.append(parse_numbers(text[span], path))
        expected = components * math.prod(patch.shape)
        if len(blocks[-1]) != expected or not expected:
            raise DataError(
                f"{path} is incomplete or damaged: patch {i} has {len(blocks[-1]):,} values, but "
                f"{patch.shape} cells of {components} components make {expected:,}"
            )
    if not text[-1:].isspace():
        raise DataError(f"{path} is incomplete: it ends within a line, so the last value is cut")
    return np.concatenate(blocks).reshape(-1, components)


def _binary_values(header: Header, patches: tuple[Patch, ...]) -> Float[np.ndarray, "cells C"]:
    path, margin = header.file("b"), 2 * (header.ghosts or 0)
    _check_present(path)
    count = header.components * sum(math.prod(n + margin for n in p.shape) for p in patches)
    # Single precision came with the format line, so a file without that line is in double.
    dtype = np.dtype("<f4" if header.format == "binary32" else "<f8")
    found, expected = path.stat().st_size, count * dtype.itemsize
    if found != expected:
        raise DataError(
            f"{path} is {'incomplete' if found < expected else 'damaged'}: it has {found:,} "
            f"bytes, but the patch headers call for {expected:,}"
        )
    check_size(count, path)
    with np.errstate(invalid="ignore"):  # Ghost cells may hold any bits.
        return np.fromfile(path, dtype).astype(float, copy=False).reshape(-1, header.components)


def _parse_number(word: bytes, name: object) -> float:
    with suppress(ValueError):
        return float(word)
    with suppress(ValueError):
        return float(_repair(word))
    if b"*" in word:
        raise DataError(
            f"{name}: asterisks stand where a number was too wide for its Fortran format; widen "
            "the format and run again"
        )
    raise DataError(f"{name}: {word[:30].decode('latin-1')!r} is not a number; it is damaged")


def _repair(text: bytes) -> bytes:
    text = _BARE_EXPONENT.sub(rb"\1E\2", text.replace(b"D", b"E").replace(b"d", b"E"))
    return _FUSED.sub(rb"\g<0> ", text)


def _read_hdf5(path: Path, time_only: bool) -> object:
    """The time; or else the level, corner, spacing and shape of each patch, and all the values."""
    with need("h5py", f"Reading {path}").File(path, "r") as file:
        groups = [file[name] for name in file if name.startswith("patch")]
        if not groups:
            raise ValueError("it has no patch groups")
        if time_only:
            return float(groups[0].attrs["t"])
        check_size(sum(group["q"].size for group in groups), path)
        boxes, values = [], []
        for attrs, q in ((group.attrs, group["q"]) for group in groups):
            names = [n.decode() if isinstance(n, bytes) else n for n in attrs["dimensions"]]
            lower = [float(attrs[f"{name}.lower"]) for name in names]
            upper = [float(attrs[f"{name}.upper"]) for name in names]
            shape = tuple(int(attrs[f"{name}.num_cells"]) for name in names)
            spacing = [(high - low) / n for low, high, n in zip(lower, upper, shape, strict=True)]
            if q.shape != (len(groups[0]["q"]), *shape) or q.dtype.kind not in "fiu":
                raise ValueError(f"{q.name} is {q.dtype} {q.shape} on {shape} cells")
            boxes.append((int(attrs.get("level", 1)), lower, spacing, shape))
            values.append(q[()].T.reshape(-1, len(q)))
        return boxes, np.concatenate(values, dtype=float)


def _covered(
    level: np.ndarray, lower: np.ndarray, spacing: np.ndarray, shape: np.ndarray
) -> Iterator[tuple[int, list[int], list[int]]]:
    """For each overlap: the coarse patch, and the index range of it that the fine one covers."""
    half = spacing * shape / 2
    centre = lower + half
    for this in np.unique(level)[:-1]:
        from scipy.spatial import KDTree

        coarse = np.flatnonzero(level == this)
        fine = np.flatnonzero(level > this)
        # In units of the largest fine patch, a tree finds the neighbours without trying all pairs.
        unit = half[fine].max(axis=0)
        near = KDTree(centre[fine] / unit).query_ball_point(
            centre[coarse] / unit, (half[coarse] / unit).max(axis=1) + 1, p=np.inf
        )
        i = np.repeat(coarse, list(map(len, near)))
        j = fine[np.fromiter(chain.from_iterable(near), int)]
        # The first coarse cell whose centre lies past each edge of the fine patch.
        first, last = (
            np.ceil((edge - lower[i]) / spacing[i] - 0.5).clip(0, shape[i]).astype(int)
            for edge in (lower[j], lower[j] + 2 * half[j])
        )
        hit = (first < last).all(axis=1)
        yield from zip(i[hit].tolist(), first[hit].tolist(), last[hit].tolist(), strict=True)
