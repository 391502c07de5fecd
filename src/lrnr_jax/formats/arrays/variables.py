"""Frames from stored arrays whose axes are known."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.lazy import Loaded
from lrnr_jax.formats.arrays.grid import Space, real_coordinate
from lrnr_jax.formats.source import MAX_FRAMES, DataError, Options, Source, check_size

# What an axis of a stored array runs over. A number stands for that axis of space.
TIME = "t"
SAMPLE = "s"
COMPONENT = "c"
SINGLE = "-"  # an axis of length 1
Dim: TypeAlias = str | int
Key: TypeAlias = tuple[int | slice, ...] | EllipsisType

# Frames are read in blocks of about this many numbers (32 MiB), to spread the cost of a read.
_BLOCK_NUMBERS = 2**22
# An imaginary part under this share of the real one is what an FFT in float32 leaves behind.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Stored:
    """An array that is still in its file. `take(key)` reads the part that `key` indexes.

    Plain HDF5 may give it a `unit`, and dates a `calendar`.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    take: Callable[[Key], np.ndarray]
    unit: str = ""
    calendar: str = ""

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        """An array that is in memory already."""
        return cls(array.shape, array.dtype, lambda key: array[key])

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    def whole(self, what: object) -> np.ndarray:
        """All of it, if the limits allow."""
        check_size(self.size, what)
        return np.asarray(self.take(...))

    def coordinate(self, what: str) -> np.ndarray:
        """All of it, as finite times or coordinates."""
        return real_coordinate(self.whole(what), what)


class Variable(NamedTuple):
    """A stored field, with what each of its axes runs over.

    Along time and space axes that it lacks, or has with length 1, it is constant.
    """

    name: str
    array: Stored
    dims: tuple[Dim, ...]
    components: Sequence[str] | None = None

    def length(self, dim: Dim) -> int:
        """The number of entries along `dim`; 1 if it has no such axis."""
        sizes = zip(self.dims, self.array.shape, strict=True)
        return math.prod(n for own, n in sizes if own == dim)


def choose_sample(count: int, sample: int | None, where: object) -> int:
    """The run to read out of `count`."""
    if sample is None and count == 1:
        return 0
    if sample is None or not 0 <= sample < count:
        raise DataError(
            f"{where} holds {count} separate runs; choose one from `sample`=0 to {count - 1}"
        )
    return sample


def grid_source(
    kind: str,
    where: object,
    times: Float[np.ndarray, " T"],
    space: Space,
    variables: Sequence[Variable],
    options: Options,
    *,
    masks: Sequence[Variable] = (),
    moving: Sequence[Variable] = (),
) -> Source:
    """Index `variables` by frame.

    Each of `masks` is 0 at the cells to leave out. `moving` has a variable for each axis, if the
    points change with time.
    """
    if len(times) > MAX_FRAMES:
        raise DataError(f"{where} has {len(times):,} frames, over the limit of {MAX_FRAMES:,}")
    width = sum(v.length(COMPONENT) * (2 if v.array.dtype.kind == "c" else 1) for v in variables)
    check_size(len(space.points) * width, f"A frame of {where}")
    sample = choose_sample(max(v.length(SAMPLE) for v in variables), options.sample, where)
    readers, mask_readers, point_readers = (
        [_Reader(variable, space.shape, sample, where) for variable in group]
        for group in (variables, masks, moving)
    )
    for reader in readers:
        reader.settle_complex(len(times), options)
    fields = [name for reader in readers for name in reader.fields]
    for names in (fields, space.axes):
        if len(set(names)) < len(names):
            raise DataError(f"{where}: the names {listing(names)} repeat; rename one")

    def label(i: int) -> str:
        return str(where) if np.isnan(times[i]) else f"{where}, frame {i} (t = {times[i]:.12g})"

    def columns(group: list[_Reader], i: int) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.concatenate([r.frame(i) for r in group], axis=1, dtype=np.float64)

    def load(i: int) -> Loaded:
        values = columns(readers, i)
        if masks:
            values[(columns(mask_readers, i) == 0).any(axis=1)] = np.nan
        points = space.points
        if moving:
            points = real_coordinate(columns(point_readers, i), f"{label(i)}: a coordinate")
        return Frame(points, values, space.volumes), ()

    def release() -> None:
        for reader in (*readers, *mask_readers, *point_readers):
            reader.release()

    units = {
        name: variable.array.unit
        for variable, reader in zip(variables, readers, strict=True)
        for name in reader.fields
    }
    return Source(kind, times, load, label, fields, space.axes, close=release, units=units)


class _Reader:
    """Reads one variable a block of frames at a time, since time may be its fastest axis."""

    def __init__(
        self, variable: Variable, shape: tuple[int, ...], sample: int, where: object
    ) -> None:
        components = variable.length(COMPONENT)
        if not components or (SAMPLE in variable.dims and sample >= variable.length(SAMPLE)):
            raise DataError(f"{where}: {variable.name} is short of data, {variable.array.shape}")
        suffixes = [f"_{i}" for i in range(components)] if components > 1 else [""]
        self.fields = list(variable.components or [variable.name + s for s in suffixes])
        self._variable = variable
        self._shape = shape
        self._sample = sample
        self._where = where
        self._block_frames = max(1, _BLOCK_NUMBERS // (math.prod(shape) * components))
        self._complex = False
        self.release()

    def release(self) -> None:
        """Forget the block in hand."""
        self._start = -1
        self._block = np.empty(0)

    def settle_complex(self, frames: int, options: Options) -> None:
        """Make two fields of a complex one, unless its imaginary part is only rounding error."""
        if self._variable.array.dtype.kind != "c":
            return
        parts = [f"{field}_{part}" for field in self.fields for part in ("real", "imag")]
        if not set(parts) & set(options.fields or ()):
            blocks = map(self._read, range(0, frames, self._block_frames))
            peaks = [[np.fmax.reduce(abs(p), axis=None) for p in (b.real, b.imag)] for b in blocks]
            real, imaginary = np.fmax.reduce(peaks)
            # A step of a series cannot know whether a later step has an imaginary part.
            if not (imaginary > _ROUNDING * real or options.step):
                if imaginary:
                    notice(
                        f"{self._where}: dropped the imaginary part of {self._variable.name}, "
                        f"which is rounding error (at most {imaginary:.1e}). Set "
                        f"`fields`={','.join(parts)!r} to keep it"
                    )
                return
        self._complex = True
        self.fields = parts

    def frame(self, i: int) -> Shaped[np.ndarray, "N C"]:
        """The variable at the cells of frame i."""
        if TIME not in self._variable.dims:
            i = 0
        start = i - i % self._block_frames
        if start != self._start:
            self._block = self._read(start)
            self._start = start
        values = self._block[i - start]
        values = np.broadcast_to(values, (*self._shape, values.shape[-1]))
        values = np.stack([values.real, values.imag], axis=-1) if self._complex else values.real
        return values.reshape(math.prod(self._shape), -1)

    def _read(self, start: int) -> np.ndarray:
        """Frames from `start` on, as (frames, *space, components)."""
        dims = self._variable.dims
        keys: dict[Dim, int | slice] = {
            TIME: slice(start, start + self._block_frames),
            SAMPLE: self._sample,
            SINGLE: 0,
        }
        block = np.asarray(self._variable.array.take(tuple(keys.get(d, slice(None)) for d in dims)))

        # Give it the axes that it lacks, with length 1, and then put time and space first.
        leading: list[Dim] = [TIME, *range(len(self._shape))]
        present = [dim for dim in dims if dim not in (SAMPLE, SINGLE)]
        present += [dim for dim in leading if dim not in present]
        block = block.reshape(block.shape + (1,) * (len(present) - block.ndim))
        block = np.moveaxis(block, [present.index(dim) for dim in leading], range(len(leading)))
        return block.reshape(*block.shape[: len(leading)], -1)
