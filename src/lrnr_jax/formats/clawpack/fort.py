"""One Clawpack frame, from `fort.*` files or PyClaw's HDF5: its patches, and their leaf cells."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lrnr_jax.common.extras import need
from lrnr_jax.data.frame import Patch
from lrnr_jax.formats import worker
from lrnr_jax.formats.source import MAX_TEXT_BYTES, DataError, check_size

HDF5 = "hdf"
_ITEM_BYTES = {"ascii": 0, "binary": 8, "binary64": 8, "binary32": 4}
_FORESTCLAW_LABELS = (b"block_number", b"mpi_rank")
_HEADER_LINE = re.compile(rb"\s*(\S+)[ \t]+(?!(?i:nan|inf|infinity)\s)([A-Za-z_][^\n]*)\n")

# No header is longer than this.
_HEAD_BYTES = 4096
# A count with more digits would overflow 64 bits.
_MOST_DIGITS = 18

# Text is split this many bytes at a time, since its words take several times its own memory.
_CHUNK = 2**18
_SPACE = re.compile(rb"\s")
# An exponent of three digits loses its letter, and a narrow format leaves no space before a sign.
_BARE_EXPONENT = re.compile(rb"(\.\d+)([+-]\d{3})(?![\d.])")
_FUSED = re.compile(rb"([Ee][+-]\d\d)(?=[+-]|\d\.|\.)|([Ee][+-]\d{3})(?=[+-]|\d\.)")

if TYPE_CHECKING:
    import h5py

_HDF5_KIND = "a PyClaw HDF5 frame"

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


class Mesh(NamedTuple):
    """The patches of a frame with their values, and whether fine ones lie on coarse ones."""

    patches: tuple[Patch, ...]
    blocks: list[Float[np.ndarray, "*cells C"]]
    nested: bool = True


class Leaves(NamedTuple):
    """Centres and volumes of the leaves, and their mask in each patch (None for all cells).

    Cells come patch by patch, the last axis running fastest.
    """

    points: Float[np.ndarray, "N d"]
    volumes: Float[np.ndarray, " N"]
    masks: list[Bool[np.ndarray, " cells"] | None]

    def gather(self, blocks: list[np.ndarray]) -> Float[np.ndarray, "N C"]:
        """The leaves' values, given a (mx, my, mz, C) block for each patch."""
        return _gather(blocks, self.masks, len(self.volumes))


def sibling(path: Path, letter: str) -> Path:
    """The file of the same frame with another letter: `fort.q0003` for `fort.t0003`."""
    return path.with_suffix(f".{letter}{path.suffix[2:]}")


def read_header(path: Path) -> Header:
    """Read a `fort.t` file by position, since its labels vary, or the time in an HDF5 frame."""
    if path.suffix == ".hdf":
        time = worker.call(_hdf5_time, path, kind=_HDF5_KIND)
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
    if kind is not None and kind not in _ITEM_BYTES:
        raise DataError(f"{path}: the format {kind[:30]!r} is not ascii, binary32 or binary64")
    return Header(path, time, counts[0], counts[1], dimension, ghosts, kind)


def read_mesh(header: Header) -> Mesh:
    """The patches of a frame, and their values."""
    path, q = header.path, header.file("q")
    if header.format == HDF5:
        found = worker.call(_hdf5_patches, path, kind=_HDF5_KIND)
        boxes = tuple(Patch(level, *map(tuple, box)) for level, *box, _ in found)
        return Mesh(boxes, [np.moveaxis(values, 0, -1) for *_, values in found])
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
    if binary:
        blocks = _binary_blocks(header.file("b"), header, patches)
    else:
        components = header.components
        if q.stem.endswith("_p"):
            # PyClaw's derived quantities: the header counts the solution's components instead.
            components = len(text[spans[0]].lstrip().partition(b"\n")[0].split()) or components
        blocks = _ascii_blocks(text, spans, patches, components, q)
    return Mesh(patches, blocks, nested=len(kept) == len(labels))


def find_leaves(patches: tuple[Patch, ...], *, nested: bool = True) -> Leaves:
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

    masks: list[np.ndarray | None] = [None] * len(patches)
    for i, first, last in _covered(level, lower, spacing, shape):
        mask = masks[i]
        if mask is None:
            mask = masks[i] = np.ones(math.prod(patches[i].shape), bool)
        mask.reshape(patches[i].shape)[tuple(map(slice, first, last))] = False
    cells = shape.prod(axis=1)
    volume = spacing.prod(axis=1)
    counts = [n if m is None else np.count_nonzero(m) for n, m in zip(cells, masks, strict=True)]
    total = volume @ counts
    base = (volume * cells)[level == level.min()].sum()
    if nested and abs(total - base) > _VOLUME_RTOL * base:
        raise ValueError(
            f"its patches are not nested: the leaf cells have volume {total:.8g}, and the "
            f"coarsest level {base:.8g}"
        )
    centres = list(map(_centres, patches))
    if len(patches) == 1:
        points = centres[0].reshape(cells[0], -1)
    else:
        points = _gather(centres, masks, int(np.sum(counts)))
    return Leaves(points, np.repeat(volume, counts), masks)


def parse_numbers(text: bytes, name: object) -> Float[np.ndarray, " n"]:
    """Every number that Fortran printed in `text`, whatever the line breaks."""
    parts = []
    start = 0
    while len(text) - start > _CHUNK and (space := _SPACE.search(text, start + _CHUNK)):
        parts.append(_parse(text[start : space.start()], name))
        start = space.start()
    last = _parse(text[start:], name)
    return np.concatenate([*parts, last]) if parts else last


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


def _ascii_blocks(
    text: bytes, spans: list[slice], patches: tuple[Patch, ...], components: int, path: Path
) -> list[np.ndarray]:
    blocks = []
    for i, (patch, span) in enumerate(zip(patches, spans, strict=True), start=1):
        numbers = parse_numbers(text[span], path)
        expected = components * math.prod(patch.shape)
        if len(numbers) != expected or not expected:
            raise DataError(
                f"{path} is incomplete or damaged: patch {i} has {len(numbers):,} values, but "
                f"{patch.shape} cells of {components} components make {expected:,}"
            )
        blocks.append(_block(numbers, patch.shape, components))
    if not text[-1:].isspace():
        raise DataError(f"{path} is incomplete: it ends within a line, so the last value is cut")
    return blocks


def _binary_blocks(path: Path, header: Header, patches: tuple[Patch, ...]) -> list[np.ndarray]:
    _check_present(path)
    ghosts = header.ghosts or 0
    shapes = [tuple(n + 2 * ghosts for n in patch.shape) for patch in patches]
    sizes = [header.components * math.prod(shape) for shape in shapes]
    # Single precision came with the format line, so a file without that line is in double.
    item = _ITEM_BYTES[header.format or "binary64"]
    found = path.stat().st_size
    expected = item * sum(sizes)
    if found != expected:
        raise DataError(
            f"{path} is {'incomplete' if found < expected else 'damaged'}: it has {found:,} "
            f"bytes, but the patch headers call for {expected:,}"
        )
    check_size(sum(sizes), path)
    numbers = np.fromfile(path, f"<f{item}")
    blocks = []
    start = 0
    for patch, shape, size in zip(patches, shapes, sizes, strict=True):
        block = _block(numbers[start : start + size], shape, header.components)
        blocks.append(block[tuple(slice(ghosts, ghosts + n) for n in patch.shape)])
        start += size
    return blocks


def _block(numbers: np.ndarray, shape: tuple[int, ...], components: int) -> np.ndarray:
    """View numbers that run by component, then x, y and z, as (mx, my, mz, C)."""
    d = len(shape)
    return numbers.reshape(*shape[::-1], components).transpose(*range(d - 1, -1, -1), d)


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


def _parse(text: bytes, name: object) -> Float[np.ndarray, " n"]:
    words = text.split()
    try:
        return np.fromiter(map(float, words), np.float64, len(words))
    except ValueError:
        return np.array([_parse_number(word, name) for word in _repair(text).split()])


def _repair(text: bytes) -> bytes:
    text = _BARE_EXPONENT.sub(rb"\1E\2", text.replace(b"D", b"E").replace(b"d", b"E"))
    return _FUSED.sub(rb"\g<0> ", text)


def _hdf5_time(path: Path) -> float:
    with need("h5py", f"Reading {path}").File(path, "r") as file:
        return float(_hdf5_groups(file)[0].attrs["t"])


def _hdf5_patches(path: Path) -> list[tuple[object, ...]]:
    """The level, corner, spacing, shape and values of each patch."""
    with need("h5py", f"Reading {path}").File(path, "r") as file:
        groups = _hdf5_groups(file)
        check_size(sum(group["q"].size for group in groups), path)
        found: list[tuple[object, ...]] = []
        for attrs, q in ((group.attrs, group["q"]) for group in groups):
            names = [n.decode() if isinstance(n, bytes) else n for n in attrs["dimensions"]]
            lower = [float(attrs[f"{name}.lower"]) for name in names]
            upper = [float(attrs[f"{name}.upper"]) for name in names]
            shape = tuple(int(attrs[f"{name}.num_cells"]) for name in names)
            spacing = [(high - low) / n for low, high, n in zip(lower, upper, shape, strict=True)]
            if q.shape != (len(groups[0]["q"]), *shape) or q.dtype.kind not in "fiu":
                raise ValueError(f"{q.name} is {q.dtype} {q.shape} on {shape} cells")
            found.append((int(attrs.get("level", 1)), lower, spacing, shape, q[()]))
        return found


def _hdf5_groups(file: "h5py.File") -> list["h5py.Group"]:
    groups = [file[name] for name in file if name.startswith("patch")]
    if not groups:
        raise ValueError("it has no patch groups")
    return groups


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


def _centres(patch: Patch) -> Float[np.ndarray, "*cells d"]:
    d = len(patch.shape)
    centres = np.empty((*patch.shape, d))
    for axis, (low, step, n) in enumerate(
        zip(patch.lower, patch.spacing, patch.shape, strict=True)
    ):
        centres[..., axis] = (low + np.arange(0.5, n) * step).reshape(-1, *[1] * (d - 1 - axis))
    return centres


def _gather(blocks: list[np.ndarray], masks: list[np.ndarray | None], count: int) -> np.ndarray:
    columns = blocks[0].shape[-1]
    rows = np.empty((count, columns))
    start = 0
    cell = np.dtype((np.void, columns * rows.itemsize))
    with np.errstate(invalid="ignore"):
        for block, mask in zip(blocks, masks, strict=True):
            if mask is not None:
                block = block.reshape(-1, columns).compress(mask, axis=0)
            stop = start + block.size // columns
            target = rows[start:stop].reshape(block.shape)
            if block.dtype == rows.dtype and block.strides[-1] == rows.itemsize:
                # Moving each cell as one item makes the transposition twice as fast.
                target, block = target.view(cell), block.view(cell)
            target[...] = block
            start = stop
    return rows
