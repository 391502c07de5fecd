"""Arrays of any shapes as a few stacks of equal matrices, and back.

An optimiser that works on matrices can then do so in a few batched products. Each array becomes
a matrix with its longer side first, which is cut into blocks and padded with zeros.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

# Matrices of up to this many rows share one stack, since padding them costs next to nothing.
_SMALL_ROWS = 72
# Larger ones share a stack if their sizes round up to the same multiples of these.
_ROW_STEP = 32
_COLUMN_STEP = 16


class Blocks(NamedTuple):
    """The array at position `leaf`, as this `number` of matrices of `rows` by `columns`."""

    leaf: int
    number: int
    rows: int
    columns: int


# For each stack, the blocks that it holds. Checkpoints store stacks, so this must not change.
Arrangement = list[list[Blocks]]


def arrange(leaves: Sequence[Array], most_rows: int) -> Arrangement:
    """Decide which arrays share a stack. Empty ones are in none."""
    stacks: dict[tuple[int, ...], list[Blocks]] = {}
    for i, leaf in enumerate(leaves):
        if not leaf.size:
            continue
        columns, length = sorted(_matrix_shape(leaf))
        count = math.ceil(length / most_rows)
        rows = math.ceil(length / count)
        size_class = (math.ceil(rows / _ROW_STEP), math.ceil(columns / _COLUMN_STEP))
        stack = stacks.setdefault(() if rows <= _SMALL_ROWS else size_class, [])
        stack.append(Blocks(i, count, rows, columns))
    return list(stacks.values())


def stack(leaves: Sequence[Array], arrangement: Arrangement) -> list[Float[Array, "_ _ _"]]:
    """The stacks of `leaves`."""
    stacks = []
    for members in arrangement:
        rows = max(blocks.rows for blocks in members)
        columns = max(blocks.columns for blocks in members)
        parts = [_cut(leaves[blocks.leaf], blocks, rows, columns) for blocks in members]
        stacks.append(jnp.concatenate(parts))
    return stacks


def unstack(
    stacks: Sequence[Float[Array, "_ _ _"]], like: Sequence[Array], arrangement: Arrangement
) -> list[Array]:
    """The inverse of `stack`, for arrays with the shapes of `like`."""
    leaves = list(like)
    for matrices, members in zip(stacks, arrangement, strict=True):
        start = 0
        for blocks in members:
            own = matrices[start : start + blocks.number, : blocks.rows, : blocks.columns]
            leaves[blocks.leaf] = _joined(own, like[blocks.leaf])
            start += blocks.number
    return leaves


def _matrix_shape(leaf: Array) -> tuple[int, int]:
    """The last axis gives the columns, and all others the rows."""
    return math.prod(leaf.shape[:-1]), leaf.shape[-1] if leaf.ndim else 1


def _cut(leaf: Array, blocks: Blocks, rows: int, columns: int) -> Float[Array, "K m n"]:
    matrix = leaf.reshape(_matrix_shape(leaf))
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    divisible = jnp.pad(tall, ((0, blocks.number * blocks.rows - len(tall)), (0, 0)))
    pieces = divisible.reshape(blocks.number, blocks.rows, blocks.columns)
    return jnp.pad(pieces, ((0, 0), (0, rows - blocks.rows), (0, columns - blocks.columns)))


def _joined(pieces: Float[Array, "K m n"], like: Array) -> Array:
    rows, columns = _matrix_shape(like)
    tall = pieces.reshape(-1, pieces.shape[2])[: max(rows, columns)]
    return (tall if rows >= columns else tall.T).reshape(like.shape)
