"""Control flow and precision that suit each platform, chosen when a program is lowered.

On a CPU, a loop is free and a copy is not. On a GPU it is the other way round: each turn of a
loop whose length is unknown, and each conditional, waits while the host reads the condition.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lrnr_jax.runtime.devices import Tree


def full_precision() -> AbstractContextManager:
    """Products in true float32. Otherwise GPUs round them to TF32, and TPUs to bfloat16."""
    return jax.default_matmul_precision("highest")


def when(
    due: Bool[Array, ""], change: Callable[[Tree], Tree], state: Tree, *, cheap: bool = False
) -> Tree:
    """`change(state)` if it is due. If it is `cheap`, an accelerator always works it out."""

    def on_cpu(state: Tree) -> Tree:
        # A loop of one turn or none works in place, where `cond` would copy the state.
        def turn(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
            return jnp.array(False), change(carry[1])

        return jax.lax.while_loop(lambda carry: carry[0], turn, (due, state))[1]

    def elsewhere(state: Tree) -> Tree:
        if cheap:
            return _select(due, change(state), state)
        return jax.lax.cond(due, change, lambda state: state, state)

    change = jax.jit(change)  # Both branches then share one trace.
    return jax.lax.platform_dependent(state, cpu=on_cpu, default=elsewhere)


def repeat(
    count: Int[Array, ""], most: int, step: Callable[[Array, Tree], Tree], state: Tree
) -> Tree:
    """`step(i, state)` for each i below `count`. An accelerator takes `most` and drops some."""

    def on_cpu(state: Tree) -> Tree:
        return jax.lax.fori_loop(jnp.zeros_like(count), count, step, state)

    def elsewhere(state: Tree) -> Tree:
        def turn(state: Tree, i: Array) -> tuple[Tree, None]:
            return _select(i < count, step(i, state), state), None

        return jax.lax.scan(turn, state, jnp.arange(most, dtype=count.dtype))[0]

    step = jax.jit(step)
    return jax.lax.platform_dependent(state, cpu=on_cpu, default=elsewhere)


def transposed_product(a: Float[Array, "K m i"], b: Float[Array, "K m j"]) -> Float[Array, "K i j"]:
    """aᵀb, for a `b` that is no larger than `a`.

    XLA's fast CPU kernel takes no transposed first factor, and the other is 2.5 times slower. So
    this is (bᵀa)ᵀ, with barriers that keep XLA from folding the transposes back in.
    """
    barrier = jax.lax.optimization_barrier
    return barrier(barrier(b.mT) @ a).mT


def batched_qr(matrices: Array) -> Array:
    """The orthonormal factor of each matrix in a stack."""

    def orthonormal(matrices: Array) -> Array:
        return jnp.linalg.qr(matrices)[0]

    def on_cpu(matrices: Array) -> Array:
        # A batched QR waits for threads of XLA's pool, and two at once can hold them all and hang.
        return jax.lax.map(orthonormal, matrices)

    return jax.lax.platform_dependent(matrices, cpu=on_cpu, default=orthonormal)


def _select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
