"""Frames from arrays, once the meaning of every dimension is known."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Cells, Frame, Loaded
from lrnr_jax.formats.dataset import Contents, Variable, choose_sample, real_coordinate
from lrnr_jax.formats.resolver.cells import Axis, Faces, find_layout, find_volumes, spread
from lrnr_jax.formats.source import DataError, Source, check_frames, check_size

# What a dimension runs over, if it is not one of space. These are also the letters of `order`.
TIME = "t"
SAMPLE = "s"
COMPONENT = "c"

# Frames are read in blocks of about this many numbers (32 MiB), to spread the cost of a read.
_BLOCK_NUMBERS = 2**22
# An imaginary part under this fraction of the real one is what an FFT in float32 leaves behind.
_ROUNDING = 1e-4
_DEPTHS = ("sea_floor_depth_below_sea_surface", "water_depth")


class Grid(NamedTuple):
    """Fields on cells that all frames share.

    Attributes:
        fields: A field that lacks a dimension of time or space is constant along it.
        masks: Variables that are False at the cells to leave out.
        axes: The coordinates. Their dimensions are those of space.
        meanings: TIME, SAMPLE or COMPONENT, for other dimensions. All the rest have length 1.
        faces: The mesh, if there is one.
    """

    fields: Mapping[str, Variable]
    masks: Mapping[str, Variable]
    axes: list[Axis]
    meanings: Mapping[str, str]
    faces: Faces | None = None

    @property
    def shape(self) -> dict[str, int]:
        """The length of each dimension of space."""
        return {dim: n for a in self.axes for dim, n in zip(a.dims, a.values.shape, strict=True)}

    def length(self, variable: Variable, meaning: str) -> int:
        """The number of a variable's samples or components; 1 if it has no such dimension."""
        sizes = zip(variable.dims, variable.shape, strict=True)
        return math.prod(n for dim, n in sizes if self.meanings.get(dim) == meaning)


def grid_source(file: Contents, grid: Grid) -> Source:
    """Index the fields by frame."""
    where, times, axes = file.where, file.clock.times, grid.axes
    file.accept(grid.fields, grid.masks)
    check_frames(len(times), where)
    shape = grid.shape
    width = sum(grid.length(v, COMPONENT) for v in grid.fields.values())
    check_size(math.prod(shape.values()) * max(width, len(axes) + 1), f"A frame of {where}")
    points = np.stack([spread(a.values, a.dims, shape) for a in axes], -1).reshape(-1, len(axes))
    is_tensor = len(axes) == len(shape) and all(len(axis.dims) == 1 for axis in axes)
    is_tensor &= not file.data.scattered
    if is_tensor and (twice := [a.title for a in axes if len(np.unique(a.values)) < a.values.size]):
        raise DataError(f"{where}: a value repeats in {listing(twice)}; drop the repeated cells")
    layout = () if is_tensor else find_layout(points, shape, grid.faces)
    volumes = find_volumes(file, grid.fields, axes, shape, grid.faces).ravel()
    filled = np.isfinite(volumes) & (volumes > 0)
    if not filled.all():
        notice(f"{where}: left out {np.count_nonzero(~filled):,} cells of no volume")
    keep = slice(None) if filled.all() else filled
    points, volumes = points[keep], volumes[keep]

    samples = max(grid.length(v, SAMPLE) for v in grid.fields.values())
    sample = choose_sample(samples, file.options.sample, where)
    moving = {axis.name: axis.moving for axis in axes if axis.moving}
    fields, masks, movers = (
        [_Blocks(file, grid, v.title(name), v, sample) for name, v in group.items()]
        for group in (grid.fields, grid.masks, moving)
    )
    for reader in fields:
        reader.split_complex(file)

    def label(i: int) -> str:
        return str(where) if np.isnan(times[i]) else f"{where}, frame {i} (t = {times[i]:.12g})"

    def columns(group: list[_Blocks], i: int) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.concatenate([r.frame(i) for r in group], axis=1, dtype=np.float64)

    def load(i: int) -> Loaded:
        values = columns(fields, i)[keep]
        if masks:
            values[(columns(masks, i)[keep] == 0).any(axis=1)] = np.nan
        if not movers:
            return Frame(points, values, volumes), layout
        moved = real_coordinate(columns(movers, i), f"{label(i)}: a coordinate")
        frame = Frame(moved[keep], values, volumes)
        if isinstance(layout, Cells) and layout.centres is None:
            return frame, Cells(moved, layout.simplices)
        return frame, ()

    def release() -> None:
        for reader in (*fields, *masks, *movers):
            reader.block.cache_clear()

    named = [(name, reader.variable) for reader in fields for name in reader.names]
    source = Source(file.data.kind, times, load, label, close=release)
    return described(file, source, axes, named)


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


class _Blocks:
    """Reads one variable a block of frames at a time, since time may be its fastest axis."""

    def __init__(
        self, file: Contents, grid: Grid, title: str, variable: Variable, sample: int
    ) -> None:
        # A number stands for that dimension of space, and None for one of length 1.
        space = {dim: i for i, dim in enumerate(grid.shape)}
        self._dims = [space.get(dim, grid.meanings.get(dim)) for dim in variable.dims]
        count = grid.length(variable, COMPONENT)
        if not count or (SAMPLE in self._dims and sample >= grid.length(variable, SAMPLE)):
            raise DataError(f"{file.where}: {title} is short of data, {variable.shape}")
        suffixes = [f"_{i}" for i in range(count)] if count > 1 else [""]
        self.names = list(variable.components or [title + suffix for suffix in suffixes])
        self.variable = variable
        self._shape = tuple(grid.shape.values())
        self._sample = sample
        self._block_frames = max(1, _BLOCK_NUMBERS // (math.prod(self._shape) * count))
        self._complex = False
        self.block = lru_cache(maxsize=1)(self._read)

    def split_complex(self, file: Contents) -> None:
        """Make two fields of a complex one, unless its imaginary part is only rounding error."""
        if self.variable.dtype.kind != "c":
            return
        parts = [f"{name}_{part}" for name in self.names for part in ("real", "imag")]
        # A step of a series cannot know whether a later step has an imaginary part.
        if not (file.options.step or set(parts) & file.options.named):
            blocks = map(self._read, range(0, len(file.clock.times), self._block_frames))
            peaks = [[np.fmax.reduce(abs(p), axis=None) for p in (b.real, b.imag)] for b in blocks]
            real, imaginary = np.fmax.reduce(peaks)
            if not imaginary > _ROUNDING * real:
                if imaginary:
                    notice(
                        f"{file.where}: dropped the imaginary part of {listing(self.names)}, "
                        f"which is rounding error (at most {imaginary:.1e}). Set "
                        f"`fields`={','.join(parts)!r} to keep it"
                    )
                return
        self._complex = True
        self.names = parts

    def frame(self, i: int) -> Shaped[np.ndarray, "N C"]:
        """The variable at the cells of frame i."""
        if TIME not in self._dims:
            i = 0
        offset = i % self._block_frames
        values = self.block(i - offset)[offset]
        values = np.broadcast_to(values, (*self._shape, values.shape[-1]))
        values = np.stack([values.real, values.imag], axis=-1) if self._complex else values.real
        return values.reshape(math.prod(self._shape), -1)

    def _read(self, start: int) -> np.ndarray:
        """Frames from `start` on, as (frames, *space, components)."""
        keys: dict[object, int | slice] = {
            TIME: slice(start, start + self._block_frames),
            SAMPLE: self._sample,
            None: 0,
        }
        block = np.asarray(self.variable.take(tuple(keys.get(d, slice(None)) for d in self._dims)))

        # Give it the axes that it lacks, with length 1, and then put time and space first.
        leading: list[str | int] = [TIME, *range(len(self._shape))]
        present = [dim for dim in self._dims if dim not in (SAMPLE, None)]
        present += [dim for dim in leading if dim not in present]
        block = block.reshape(block.shape + (1,) * (len(present) - block.ndim))
        block = np.moveaxis(block, [present.index(dim) for dim in leading], range(len(leading)))
        return block.reshape(*block.shape[: len(leading)], -1)
