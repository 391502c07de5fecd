"""SOAP (arXiv:2409.11321) as an Optax transformation."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from lrnr_jax.common.arrays import TINY
from lrnr_jax.runtime.devices import batched_qr, full_precision, transposed_product, when

# The cost of a basis grows with the square of its size, so long matrices are cut to this.
BLOCK = 256
# The power iteration is shifted by this fraction of the trace. That keeps the old directions in
# the null space of the gradients.
_SHIFT = 1e-7
_WARM_UP_SPEEDUP = 5  # How many times more often the bases are renewed during `warm_up`.

# Matrices of up to this many rows share one stack, since padding them costs next to nothing.
_SMALL_ROWS = 72
# Larger ones share a stack if their sizes round up to the same multiples of these.
_ROW_STEP = 32
_COLUMN_STEP = 16


class StackState(NamedTuple):
    """What SOAP keeps for a stack of K gradient matrices G.

    Attributes:
        mean: m, the running mean of G′ = Q_Lᵀ G Q_R.
        square: v, the running mean of the squared entries of G′.
        left: The running mean of GGᵀ.
        right: The running mean of GᵀG.
        left_basis: Q_L, the eigenvectors of `left` as last estimated.
        right_basis: Q_R, the eigenvectors of `right` as last estimated.
    """

    mean: Float[Array, "K m n"]
    square: Float[Array, "K m n"]
    left: Float[Array, "K m m"]
    right: Float[Array, "K n n"]
    left_basis: Float[Array, "K m m"]
    right_basis: Float[Array, "K n n"]


class SoapState(NamedTuple):
    """The number of updates so far, and the state of each stack."""

    steps: Int[Array, ""]
    stacks: tuple[StackState, ...]


def scale_by_soap(
    b1: float = 0.95,
    b2: float = 0.99,
    *,
    nesterov: float = 0.0,
    refresh: int = 20,
    observe: int = 2,
    warm_up: int = 0,
    block: int = BLOCK,
    eps: float = 1e-10,
) -> optax.GradientTransformation:
    """Adam in the eigenbases Q_L, Q_R of each gradient matrix's running GGᵀ and GᵀG.

    With G′ = Q_Lᵀ G Q_R, and m and v the bias-corrected running means of G′ and G′², the update
    is Q_L (m / (√v + eps)) Q_Rᵀ. Chain it with a learning rate, as for `optax.scale_by_adam`.
    Matrices of similar shape are stacked, so that the work is a few batched products. A vector is
    a matrix of one column.

    Args:
        b1: The decay of m per step.
        b2: The decay of v, GGᵀ and GᵀG per step.
        nesterov: The fraction of G′ itself that is mixed into m for the update.
        refresh: Steps between renewals of the bases, by one power iteration and QR.
        observe: Steps between updates of GGᵀ and GᵀG.
        warm_up: For this many steps, while the gradients still change fast, the bases are renewed
            five times as often.
        block: A matrix with more rows or columns than this is cut along its longer side.
        eps: Keeps the quotient finite.

    >>> optimiser = optax.chain(scale_by_soap(), optax.scale_by_learning_rate(0.5))
    >>> w = jnp.ones((3, 2))
    >>> change, _ = optimiser.update(w, optimiser.init(w))
    >>> float(change.mean().round(3))
    -0.5
    """

    def init(params: optax.Params) -> SoapState:
        leaves = jax.tree.leaves(params)
        stacks = stack(leaves, arrange(leaves, block))
        return SoapState(jnp.zeros((), jnp.int32), tuple(map(_initial, stacks)))

    def update_stack(
        gradient: Float[Array, "K m n"], old: StackState, count: Int[Array, ""]
    ) -> tuple[Float[Array, "K m n"], StackState]:
        rotated = transposed_product(old.left_basis, gradient @ old.right_basis)
        mean = b1 * old.mean + (1 - b1) * rotated
        square = b2 * old.square + (1 - b2) * rotated**2
        age = count.astype(gradient.dtype)
        momentum = (1 - nesterov) / (1 - b1**age) * mean + nesterov * rotated
        direction = momentum / (jnp.sqrt(square / (1 - b2**age)) + eps)

        observed = partial(_observed, gradient, 1 - b2**observe)
        left, right = when(count % observe == 0, observed, (old.left, old.right), cheap=True)
        new = old._replace(mean=mean, square=square, left=left, right=right)
        return old.left_basis @ direction @ old.right_basis.mT, new

    def update(
        updates: optax.Updates, state: optax.OptState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, SoapState]:
        before = cast(SoapState, state)
        count = before.steps + 1
        leaves, structure = jax.tree.flatten(updates)
        arrangement = arrange(leaves, block)
        directions, states = [], []
        with full_precision():
            # Renew the bases at the start of the next step. Renewing them after the products that
            # read them would make XLA copy them.
            period = jnp.where(
                before.steps < warm_up, math.ceil(refresh / _WARM_UP_SPEEDUP), refresh
            )
            due = (before.steps > 0) & (before.steps % period == 0)
            renewed = when(due, lambda stacks: tuple(map(_renewed, stacks)), before.stacks)
            for gradient, old in zip(stack(leaves, arrangement), renewed, strict=True):
                direction, new = update_stack(gradient, old, count)
                directions.append(direction)
                states.append(new)
        updates = jax.tree.unflatten(structure, unstack(directions, leaves, arrangement))
        return updates, SoapState(count, tuple(states))

    return optax.GradientTransformation(init, update)


def _initial(matrices: Float[Array, "K m n"]) -> StackState:
    count, rows, columns = matrices.shape
    left = jnp.tile(jnp.eye(rows, dtype=matrices.dtype), (count, 1, 1))
    right = jnp.tile(jnp.eye(columns, dtype=matrices.dtype), (count, 1, 1))
    return StackState(
        mean=jnp.zeros_like(matrices),
        square=jnp.zeros_like(matrices),
        left=jnp.zeros_like(left),
        right=jnp.zeros_like(right),
        left_basis=left,
        right_basis=right,
    )


def _observed(
    gradient: Float[Array, "K m n"], fraction: float, grams: tuple[Array, Array]
) -> tuple[Float[Array, "K m m"], Float[Array, "K n n"]]:
    """Update the running GGᵀ and GᵀG, giving the new gradient the weight `fraction`."""
    left, right = grams
    return (
        fraction * (gradient @ gradient.mT) + (1 - fraction) * left,
        fraction * (gradient.mT @ gradient) + (1 - fraction) * right,
    )


def _renewed(old: StackState) -> StackState:
    """New bases, with the moments carried over to them."""
    left_basis, rows = _power_iteration(old.left, old.left_basis)
    right_basis, columns = _power_iteration(old.right, old.right_basis)
    mean = left_basis.mT @ (old.left_basis @ old.mean @ old.right_basis.mT) @ right_basis
    # Second moments cannot be rotated. The bases change little, so they are only reordered.
    square = jax.vmap(lambda v, i, j: v[i][:, j])(old.square, rows, columns)
    return old._replace(mean=mean, square=square, left_basis=left_basis, right_basis=right_basis)


def _power_iteration(
    gram: Float[Array, "K m m"], basis: Float[Array, "K m m"]
) -> tuple[Float[Array, "K m m"], Int[Array, "K m"]]:
    """Improved eigenvectors of `gram`, and the permutation that sorted them by eigenvalue."""
    trace = jnp.trace(gram, axis1=1, axis2=2)[:, None, None]
    product = gram / (trace + TINY) @ basis + _SHIFT * basis
    eigenvalues = (basis * product).sum(axis=1)
    order = jnp.argsort(-eigenvalues, axis=1)
    return batched_qr(jax.vmap(lambda matrix, j: matrix[:, j])(product, order)), order


class LeafBlocks(NamedTuple):
    """How the array with index `leaf` is cut: into `number` matrices of `rows` by `columns`."""

    leaf: int
    number: int
    rows: int
    columns: int


# For each stack, the blocks that it holds. Checkpoints store stacks, so this must not change.
Arrangement = list[list[LeafBlocks]]


def arrange(leaves: Sequence[Array], most_rows: int) -> Arrangement:
    """Decide which arrays share a stack. Empty ones are in none."""
    stacks: dict[tuple[int, ...], list[LeafBlocks]] = {}
    for i, leaf in enumerate(leaves):
        if not leaf.size:
            continue
        columns, length = sorted(_matrix_shape(leaf))
        count = math.ceil(length / most_rows)
        rows = math.ceil(length / count)
        size_class = (math.ceil(rows / _ROW_STEP), math.ceil(columns / _COLUMN_STEP))
        stack = stacks.setdefault(() if rows <= _SMALL_ROWS else size_class, [])
        stack.append(LeafBlocks(i, count, rows, columns))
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


def _cut(leaf: Array, blocks: LeafBlocks, rows: int, columns: int) -> Float[Array, "K m n"]:
    matrix = leaf.reshape(_matrix_shape(leaf))
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    divisible = jnp.pad(tall, ((0, blocks.number * blocks.rows - len(tall)), (0, 0)))
    pieces = divisible.reshape(blocks.number, blocks.rows, blocks.columns)
    return jnp.pad(pieces, ((0, 0), (0, rows - blocks.rows), (0, columns - blocks.columns)))


def _joined(pieces: Float[Array, "K m n"], like: Array) -> Array:
    rows, columns = _matrix_shape(like)
    tall = pieces.reshape(-1, pieces.shape[2])[: max(rows, columns)]
    return (tall if rows >= columns else tall.T).reshape(like.shape)
