"""SOAP (arXiv:2409.11321) as an Optax transformation."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

_SMALL = 72


class Moments(NamedTuple):
    """For a stack of K matrices: Adam's moments in the eigenbases, and what gives those bases."""

    mean: Float[Array, "K m n"]
    square: Float[Array, "K m n"]
    left: Float[Array, "K m m"]
    right: Float[Array, "K n n"]
    left_basis: Float[Array, "K m m"]
    right_basis: Float[Array, "K n n"]


class SoapState(NamedTuple):
    """The number of updates so far, and the moments of each stack."""

    steps: Array
    stacks: tuple[Moments, ...]


def scale_by_soap(
    b1: float = 0.95,
    b2: float = 0.99,
    *,
    nesterov: float = 0.0,
    refresh: int = 20,
    observe: int = 2,
    block: int = 256,
    eps: float = 1e-10,
) -> optax.GradientTransformation:
    """Adam in the eigenbases Q_L, Q_R of each gradient matrix's running GGᵀ and GᵀG.

    With G′ = Q_Lᵀ G Q_R, and m and v the bias-corrected running means of G′ and G′², the update
    is Q_L (m / (√v + eps)) Q_Rᵀ. Chain it with a learning rate, as for `optax.scale_by_adam`.
    Matrices of like shape are stacked, so that the work is a few batched products. A vector is
    a matrix of one column.

    Args:
        b1: The decay of m, by step.
        b2: The decay of v, GGᵀ and GᵀG, by step.
        nesterov: The share of G′ itself that is mixed into m for the update.
        refresh: Steps between renewals of the bases, by one power iteration and QR.
        observe: Steps between updates of GGᵀ and GᵀG.
        block: A matrix with more rows or columns than this is cut along its longer side.
        eps: Keeps the quotient finite.

    >>> optimiser = optax.chain(scale_by_soap(), optax.scale_by_learning_rate(0.5))
    >>> w = jnp.ones((3, 2))
    >>> float(optimiser.update(w, optimiser.init(w))[0][0, 0].round(3))
    -0.5
    """

    def init(params: Any) -> SoapState:
        leaves = jax.tree.leaves(params)
        stacks = _stack(leaves, _plan(leaves, block))
        return SoapState(jnp.zeros((), jnp.int32), tuple(map(_start, stacks)))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
        leaves, tree = jax.tree.flatten(updates)
        plan, count = _plan(leaves, block), state.steps + 1
        steps, stacks = [], []
        for g, old in zip(_stack(leaves, plan), state.stacks, strict=True):
            turned = old.left_basis.mT @ g @ old.right_basis
            mean = b1 * old.mean + (1 - b1) * turned
            square = b2 * old.square + (1 - b2) * turned**2
            age = count.astype(g.dtype)
            ahead = (1 - nesterov) / (1 - b1**age) * mean + nesterov * turned
            step = ahead / (jnp.sqrt(square / (1 - b2**age)) + eps)
            steps.append(old.left_basis @ step @ old.right_basis.mT)
            left, right = _when(
                count % observe == 0,
                lambda s, g=g: (
                    optax.incremental_update(g @ g.mT, s[0], 1 - b2**observe),
                    optax.incremental_update(g.mT @ g, s[1], 1 - b2**observe),
                ),
                (old.left, old.right),
            )
            new = old._replace(mean=mean, square=square, left=left, right=right)
            stacks.append(_when(count % refresh == 0, _renew, new))
        updates = jax.tree.unflatten(tree, _unstack(steps, leaves, plan))
        return updates, SoapState(count, tuple(stacks))

    return optax.GradientTransformation(init, update)


def _when(due: Array, change: Callable[..., Any], state: Any) -> Any:
    """`change(state)` if it is due. A loop of one turn or none works in place; `cond` copies."""
    start: Any = (due, state)
    return jax.lax.while_loop(lambda c: c[0], lambda c: (False, change(c[1])), start)[1]


def _start(stack: Float[Array, "K m n"]) -> Moments:
    count, m, n = stack.shape
    left, right = (jnp.tile(jnp.eye(k, dtype=stack.dtype), (count, 1, 1)) for k in (m, n))
    return Moments(0 * stack, 0 * stack, 0 * left, 0 * right, left, right)


def _renew(old: Moments) -> Moments:
    """New bases, with the moments carried over to them."""
    left, rows = _iterate(old.left, old.left_basis)
    right, columns = _iterate(old.right, old.right_basis)
    mean = left.mT @ (old.left_basis @ old.mean @ old.right_basis.mT) @ right
    square = jax.vmap(lambda v, i, j: v[i][:, j])(old.square, rows, columns)
    return Moments(mean, square, old.left, old.right, left, right)


def _iterate(gram: Float[Array, "K m m"], basis: Float[Array, "K m m"]) -> tuple[Array, Array]:
    """One power iteration, and the order by eigenvalue in which it took the old columns."""
    trace = jnp.trace(gram, axis1=1, axis2=2)[:, None, None]
    # The shift keeps the old directions wherever the gradients span nothing.
    product = gram / (trace + 1e-30) @ basis + 1e-7 * basis
    order = jnp.argsort(-(basis * product).sum(axis=1), axis=1)
    # One QR at a time: on a CPU a batched one waits for threads of XLA's pool, and two of them
    # at once can hold every thread and hang.
    return jax.lax.map(lambda one: jnp.linalg.qr(one[0][:, one[1]])[0], (product, order)), order


class _Place(NamedTuple):
    """Leaf `leaf` as `blocks` matrices of `rows` by `columns`, its longer side first."""

    leaf: int
    blocks: int
    rows: int
    columns: int


def _plan(leaves: Sequence[Array], block: int) -> list[list[_Place]]:
    """Which leaves share a stack. Small ones all do, since padding them costs next to nothing."""
    groups: dict[tuple[int, ...], list[_Place]] = {}
    for i, leaf in enumerate(leaves):
        if leaf.size:
            short, long = sorted(_matrix_shape(leaf))
            blocks = math.ceil(long / block)
            rows = math.ceil(long / blocks)
            key = () if rows <= _SMALL else (math.ceil(rows / 32), math.ceil(short / 16))
            groups.setdefault(key, []).append(_Place(i, blocks, rows, short))
    return list(groups.values())


def _matrix_shape(leaf: Array) -> tuple[int, int]:
    return math.prod(leaf.shape[:-1]), leaf.shape[-1] if leaf.ndim else 1


def _stack(leaves: Sequence[Array], plan: list[list[_Place]]) -> list[Array]:
    stacks = []
    for group in plan:
        rows, columns = max(p.rows for p in group), max(p.columns for p in group)
        parts = []
        for place in group:
            matrix = leaves[place.leaf].reshape(_matrix_shape(leaves[place.leaf]))
            matrix = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
            matrix = jnp.pad(matrix, ((0, place.blocks * place.rows - len(matrix)), (0, 0)))
            padding = ((0, 0), (0, rows - place.rows), (0, columns - place.columns))
            parts.append(jnp.pad(matrix.reshape(place[1:]), padding))
        stacks.append(jnp.concatenate(parts))
    return stacks


def _unstack(stacks: list[Array], like: Sequence[Array], plan: list[list[_Place]]) -> list[Array]:
    leaves = list(like)
    for stack, group in zip(stacks, plan, strict=True):
        start = 0
        for leaf, blocks, rows, columns in group:
            m, n = _matrix_shape(like[leaf])
            matrix = stack[start : start + blocks, :rows, :columns].reshape(-1, columns)
            leaves[leaf] = (matrix[:m] if m >= n else matrix[:n].T).reshape(like[leaf].shape)
            start += blocks
    return leaves
