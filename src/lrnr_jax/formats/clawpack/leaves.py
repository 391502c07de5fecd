"""Leaf cells of an AMR hierarchy: those whose centre lies in no finer patch."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lrnr_jax.data.frame import Patch

# Within this, the product of three spacings neither overflows nor vanishes.
_HUGE = 1e100
# Some writers print spacings to eight digits, and the sum of many cells loses a few more.
_VOLUME_RTOL = 1e-5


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


def find_leaves(patches: tuple[Patch, ...], *, nested: bool = True) -> Leaves:
    """The leaves of `patches`. If `nested`, they must fill exactly the coarsest level."""
    if len({len(patch.shape) for patch in patches}) > 1:
        raise ValueError("its patches differ in dimension")
    level = np.array([patch.level for patch in patches])
    lower = np.array([patch.lower for patch in patches])
    spacing = np.array([patch.spacing for patch in patches])
    shape = np.array([patch.shape for patch in patches])
    sound = (abs(lower) < _HUGE) & (spacing > 1 / _HUGE) & (spacing < _HUGE) & (shape > 0)
    if not sound.all():
        bad = np.flatnonzero(~sound.all(axis=1))[0]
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
