"""Frames from stored arrays whose axes are known."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Frame, Patch
from lrnr_jax.formats.arrays.grid import Space
from lrnr_jax.formats.source import MAX_FRAMES, DataError, Source, check_size

TIME, SAMPLE, COMPONENT, SINGLE = "t", "s", "c", "-"
_BLOCK_NUMBERS = 2**22


@dataclass(frozen=True)
class Stored:
    """An array that is still in its file. `take(key)` reads the part that `key` indexes."""

    shape: tuple[int, ...]
    dtype: np.dtype
    take: Callable[[Any], np.ndarray]

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    def whole(self, what: object) -> np.ndarray:
        """All of it, if the limits allow."""
        check_size(self.size, what)
        return np.asarray(self.take(...))


class Variable(NamedTuple):
    """A stored field. Each of `dims` is TIME, SAMPLE, COMPONENT, SINGLE or a space axis's number.

    Along time and space axes that it lacks, or has with length 1, it is constant.
    """

    name: str
    array: Stored
    dims: tuple[str | int, ...]
    components: Sequence[str] | None = None


def choose_sample(count: int, sample: int | None, where: object) -> int:
    """The run to read out of `count`."""
    if sample is None and count == 1:
        return 0
    if sample is None or not 0 <= sample < count:
        raise DataError(
            f"{where} holds {count} separate runs; set `sample` to a number from 0 to {count - 1}"
        )
    return sample


def grid_source(
    kind: str,
    where: object,
    times: Float[np.ndarray, " T"],
    space: Space,
    variables: Sequence[Variable],
    sample: int | None,
    close: Callable[[], None] = lambda: None,
    **more: Any,
) -> Source:
    """Index `variables` by frame. `more` is passed on to `Source`."""
    if len(times) > MAX_FRAMES:
        raise DataError(f"{where} has {len(times):,} frames, over the limit of {MAX_FRAMES:,}")
    widths = sum(_count(v, COMPONENT) * (1 + (v.array.dtype.kind == "c")) for v in variables)
    check_size(len(space.points) * widths, f"A frame of {where}")
    runs = max(_count(variable, SAMPLE) for variable in variables)
    sample = choose_sample(runs, sample, where)
    readers = [_Reader(variable, len(times), space.shape, sample, where) for variable in variables]
    fields = [name for reader in readers for name in reader.fields]
    for names in (fields, space.axes):
        if len(set(names)) < len(names):
            raise DataError(f"{where}: the names {listing(names)} repeat; rename one")

    def load(i: int) -> tuple[Frame, tuple[Patch, ...]]:
        with np.errstate(invalid="ignore"):
            values = np.concatenate([r.frame(i) for r in readers], axis=1, dtype=np.float64)
        return Frame(space.points, values, space.volumes), ()

    def label(i: int) -> str:
        return f"{where}, frame {i} (t = {times[i]:.12g})"

    def release() -> None:
        for reader in readers:
            reader.start, reader.block = -1, np.empty(0)
        close()

    return Source(kind, times, load, label, fields, space.axes, close=release, **more)


def _count(variable: Variable, dim: str) -> int:
    sizes = zip(variable.dims, variable.array.shape, strict=True)
    return math.prod(n for d, n in sizes if d == dim)


class _Reader:
    """Reads one variable a block of frames at a time, since time may be its fastest axis."""

    def __init__(
        self, variable: Variable, frames: int, shape: tuple[int, ...], sample: int, where: object
    ) -> None:
        self.variable, self.shape, self.sample = variable, shape, sample
        count = _count(variable, COMPONENT)
        if not count or (sample >= _count(variable, SAMPLE) and SAMPLE in variable.dims):
            raise DataError(f"{where}: {variable.name} is short of data, {variable.array.shape}")
        self.step = max(1, _BLOCK_NUMBERS // (math.prod(shape) * count))
        self.start, self.block = -1, np.empty(0)
        suffixes = [f"_{i}" for i in range(count)] if count > 1 else [""]
        self.fields = list(variable.components or [variable.name + s for s in suffixes])
        self.complex = variable.array.dtype.kind == "c"
        if self.complex:
            blocks = map(self._read, range(0, frames, self.step))
            sizes = [[np.fmax.reduce(abs(p), axis=None) for p in (b.real, b.imag)] for b in blocks]
            real, imaginary = np.fmax.reduce(sizes)
            self.complex = imaginary > np.finfo(np.float32).eps * real
            if self.complex:
                self.fields = [f"{f}_{part}" for f in self.fields for part in ("real", "imag")]
            elif imaginary:
                notice(
                    f"{where}: dropped the imaginary part of {variable.name}, which is rounding "
                    f"error (at most {imaginary:.1e})"
                )

    def frame(self, i: int) -> Float[np.ndarray, "N C"]:
        start = i - i % self.step if TIME in self.variable.dims else 0
        if start != self.start:
            self.start, self.block = start, self._read(start)
        values = self.block[i - start if TIME in self.variable.dims else 0]
        values = np.broadcast_to(values, (*self.shape, values.shape[-1]))
        values = np.stack([values.real, values.imag], axis=-1) if self.complex else values.real
        return values.reshape(math.prod(self.shape), -1)

    def _read(self, start: int) -> np.ndarray:
        """Frames from `start` on, as (frames, *space, components)."""
        dims = self.variable.dims
        keys: dict[Any, Any] = {
            TIME: slice(start, start + self.step),
            SAMPLE: self.sample,
            SINGLE: 0,
        }
        block = np.asarray(self.variable.array.take(tuple(keys.get(d, slice(None)) for d in dims)))
        left = [d for d in dims if d not in (SAMPLE, SINGLE)]
        wanted = [TIME, *range(len(self.shape))]
        left += [d for d in wanted if d not in left]
        block = block.reshape(block.shape + (1,) * (len(left) - block.ndim))
        block = np.moveaxis(block, [left.index(d) for d in wanted], range(len(wanted)))
        return block.reshape(*block.shape[: len(wanted)], -1)
