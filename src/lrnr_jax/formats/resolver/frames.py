"""Frames from arrays, once the meaning of every dimension is known."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np
from jaxtyping import Shaped

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Cells, Frame, Loaded
from lrnr_jax.formats.dataset import Contents, Variable, choose_sample, real_coordinate
from lrnr_jax.formats.resolver.cells import Axis, Faces, find_layout, find_volumes, shape_of, spread
from lrnr_jax.formats.source import DataError, Source, check_frames, check_size

# The names that the dimensions get which are not of space. Any other must have length 1.
TIME = "(time)"
SAMPLE = "(sample)"
COMPONENT = "(component)"

# Frames are read in blocks of about this many numbers (32 MiB), to spread the cost of a read.
_BLOCK_NUMBERS = 2**22
# An imaginary part under this fraction of the real one is what an FFT in float32 leaves behind.
_ROUNDING = 1e-4
_DEPTHS = ("sea_floor_depth_below_sea_surface", "water_depth")


def grid_source(
    file: Contents,
    fields: list[Variable],
    masks: list[Variable],
    axes: list[Axis],
    faces: Faces | None = None,
) -> Source:
    """Index the fields by frame. One that lacks a dimension of time or space is constant on it."""
    where, times = file.where, file.clock.times
    file.accept(fields, masks)
    check_frames(len(times), where)
    shape = shape_of(axes)
    width = sum(_length(v, COMPONENT) for v in fields)
    check_size(math.prod(shape.values()) * max(width, len(axes) + 1), f"A frame of {where}")
    points = np.stack([spread(a.values, a.dims, shape) for a in axes], -1).reshape(-1, len(axes))
    is_tensor = len(axes) == len(shape) and all(len(axis.dims) == 1 for axis in axes)
    is_tensor &= not file.data.scattered
    if is_tensor and (twice := [a.title for a in axes if len(np.unique(a.values)) < a.values.size]):
        raise DataError(f"{where}: a value repeats in {listing(twice)}; drop the repeated cells")
    layout = () if is_tensor else find_layout(points, shape, faces)
    volumes = find_volumes(file, fields, axes, faces).ravel()
    filled = np.isfinite(volumes) & (volumes > 0)
    if not filled.all():
        notice(f"{where}: left out {np.count_nonzero(~filled):,} cells of no volume")
    keep = slice(None) if filled.all() else filled
    start, points, volumes = points, points[keep], volumes[keep]

    sample = choose_sample(max(_length(v, SAMPLE) for v in fields), file.options.sample, where)
    moving = [axis.moving for axis in axes if axis.moving]
    field_blocks, mask_blocks, axis_blocks = (
        [_Blocks(file, v, shape, sample) for v in group] for group in (fields, masks, moving)
    )

    def label(i: int) -> str:
        return str(where) if np.isnan(times[i]) else f"{where}, frame {i} (t = {times[i]:.12g})"

    def columns(group: list[_Blocks], i: int) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.concatenate([r.frame(i) for r in group], axis=1, dtype=np.float64)

    def load(i: int) -> Loaded:
        values = columns(field_blocks, i)[keep]
        if masks:
            values[(columns(mask_blocks, i)[keep] == 0).any(axis=1)] = np.nan
        if not moving:
            return Frame(points, values, volumes), layout
        moved = real_coordinate(columns(axis_blocks, i), f"{label(i)}: a coordinate")
        # A longitude stays within half a turn of where it began, so that it crosses no seam.
        east = [axis.unit == "degrees_east" for axis in axes]
        moved[:, east] += 360 * np.round((start - moved)[:, east] / 360)
        if isinstance(layout, Cells) and layout.centres is None:
            return Frame(moved[keep], values, volumes), Cells(moved, layout.simplices)
        return Frame(moved[keep], values, volumes), ()

    def release() -> None:
        for reader in (*field_blocks, *mask_blocks, *axis_blocks):
            reader.block.cache_clear()

    named = [(name, reader.variable) for reader in field_blocks for name in reader.names]
    return described(file, Source(file.data.kind, times, load, label, close=release), axes, named)


def described(
    file: Contents, source: Source, axes: list[Axis], fields: list[tuple[str, Variable]]
) -> Source:
    """`source` with the names and units of its times, axes and fields."""
    names, titles = [name for name, _ in fields], [axis.title for axis in axes]
    for group in (names, titles):
        if len(set(group)) < len(group):
            raise DataError(f"{file.where}: the names {listing(group)} repeat; rename one")
    return replace(
        source,
        fields=names,
        axes=titles,
        units={name: v.text("units") for name, v in fields} | {a.title: a.unit for a in axes},
        time_units=file.clock.units,
        calendar=file.clock.calendar,
        depth=next((name for name, v in fields if v.text("standard_name") in _DEPTHS), None),
    )


def _length(variable: Variable, dim: str) -> int:
    """The number of a variable's samples or components; 1 if it has no such dimension."""
    return math.prod(n for own, n in zip(variable.dims, variable.shape, strict=True) if own == dim)


class _Blocks:
    """Reads one variable a block of frames at a time, since time may be its fastest axis."""

    def __init__(
        self, file: Contents, variable: Variable, shape: Mapping[str, int], sample: int
    ) -> None:
        count = _length(variable, COMPONENT)
        if not count or (SAMPLE in variable.dims and sample >= _length(variable, SAMPLE)):
            raise DataError(f"{file.where}: {variable.title} is short of data, {variable.shape}")
        suffixes = [f"_{i}" for i in range(count)] if count > 1 else [""]
        self.names = list(variable.components or [variable.title + suffix for suffix in suffixes])
        for axis, dim in reversed(list(enumerate(variable.dims))):
            if dim not in (TIME, COMPONENT, *shape):
                # Runs along several dimensions are counted with the last one fastest.
                sample, index = divmod(sample, variable.shape[axis] if dim == SAMPLE else 1)
                variable = variable.at(axis, index)
        self.variable = variable
        self._shape = shape
        self._cells = math.prod(shape.values())
        self._block_frames = max(1, _BLOCK_NUMBERS // (self._cells * count))
        self.block = lru_cache(maxsize=1)(self._read)
        parts = [f"{name}_{part}" for name in self.names for part in ("real", "imag")]
        self._complex = variable.dtype.kind == "c" and self._has_imaginary_part(file, parts)
        self.names = parts if self._complex else self.names

    def frame(self, i: int) -> Shaped[np.ndarray, "N C"]:
        """The variable at the cells of frame i."""
        i = i if TIME in self.variable.dims else 0
        offset = i % self._block_frames
        values = self.block(i - offset)[offset]
        values = np.broadcast_to(values, (*self._shape.values(), values.shape[-1]))
        values = np.stack([values.real, values.imag], axis=-1) if self._complex else values.real
        return values.reshape(self._cells, -1)

    def _read(self, start: int) -> np.ndarray:
        """Frames from `start` on, as (frames, *space, components)."""
        dims = self.variable.dims
        frames = slice(start, start + self._block_frames)
        block = self.variable.take(tuple(frames if dim == TIME else slice(None) for dim in dims))
        # Give it the axes that it lacks, with length 1, and then put time and space first.
        leading = [TIME, *self._shape]
        lacking = [dim for dim in leading if dim not in dims]
        block = np.expand_dims(block, tuple(range(len(lacking))))
        block = np.moveaxis(block, list(map([*lacking, *dims].index, leading)), range(len(leading)))
        return block.reshape(*block.shape[: len(leading)], -1)

    def _has_imaginary_part(self, file: Contents, parts: list[str]) -> bool:
        """Whether the imaginary part is asked for, or is more than rounding error."""
        # A step of a series cannot know whether a later step has an imaginary part.
        if file.options.step or set(parts) & file.options.named:
            return True
        blocks = map(self._read, range(0, len(file.clock.times), self._block_frames))
        peaks = [[np.fmax.reduce(abs(p), axis=None) for p in (b.real, b.imag)] for b in blocks]
        real, imaginary = np.fmax.reduce(peaks)
        if 0 < imaginary <= _ROUNDING * real:
            notice(
                f"{file.where}: dropped the imaginary part of {listing(self.names)}, which is "
                f"rounding error (at most {imaginary:.1e}). Set `fields`={','.join(parts)!r} to "
                "keep it"
            )
        return bool(imaginary > _ROUNDING * real)
