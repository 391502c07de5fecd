"""Where training runs: a mesh of hosts by devices, and control flow that suits each platform.

On a CPU, a loop is free and a copy is not. On a GPU it is the other way round: each iteration of a
loop whose length is unknown, and each conditional, waits while the host reads the condition.
"""

import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from lrnr_jax.runtime.jax_internals import THREADS, one_thread_device

Tree = TypeVar("Tree")

# Above this product of weights and cells per batch, a step is large enough for several threads.
_SMALL_STEP = 2.5e8


def make_mesh(devices: int, only: jax.Device | None = None) -> Mesh:
    """A mesh of that many devices, or of the device `only`, with the axes "host" and "device"."""
    if only is not None:
        return Mesh(np.array([[only]]), ("host", "device"))
    hosts = jax.process_count()
    if devices > jax.device_count():
        raise ValueError(
            f"devices is {devices}, but JAX sees {jax.device_count()} ({jax.default_backend()}); "
            f"lower `devices`, or on a CPU set JAX_NUM_CPU_DEVICES={devices} before Python starts"
        )
    if devices % hosts:
        raise ValueError(f"devices is {devices}; make it a multiple of the {hosts} hosts")
    rows = [[d for d in jax.devices() if d.process_index == host] for host in range(hosts)]
    return Mesh(np.array([row[: devices // hosts] for row in rows]), ("host", "device"))


def own_frames(count: int) -> range:
    """The frames that this process reads: every n-th, so that each host spans all times."""
    return range(jax.process_index(), count, jax.process_count())


def from_hosts(array: ArrayLike) -> Float[np.ndarray, "hosts ..."]:
    """Every process's array, stacked. It is sent as raw bits, which keeps float64's digits."""
    own = np.ascontiguousarray(array, float)
    if jax.process_count() == 1:
        return own[None]
    return np.array(multihost_utils.process_allgather(own.view(np.uint32))).view(float)


def sum_over_hosts(array: np.ndarray) -> np.ndarray:
    """The sum of every process's float64 array."""
    return array if jax.process_count() == 1 else from_hosts(array).sum(axis=0)


def largest_on_hosts(*numbers: float) -> list[float]:
    """The largest value that any process has for each of `numbers`."""
    return from_hosts(numbers).max(axis=0).tolist()


def check_alike_on_hosts(facts: object, what: str) -> None:
    """Raise an error unless `facts` has the same `repr` on all hosts. `what` names it to users."""
    checksums = from_hosts([zlib.crc32(repr(facts).encode())])
    if np.ptp(checksums):
        raise ValueError(
            f"the {len(checksums)} processes share one fit, but differ in {what}; give each the "
            "same, or for independent fits under one srun add --processes 1"
        )


@contextmanager
def watching_hosts() -> Iterator[None]:
    """Turn the failure of an exchange between hosts into a `ConnectionError` that explains it."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() == 1 or not re.search(r"Gloo|NCCL|UNAVAILABLE", str(error)):
            raise
        raise ConnectionError(
            f"process {jax.process_index()} lost contact with another host, which has failed or "
            "was killed; see that one's output, then start them all again with `resume`"
        ) from error


def replicate(tree: Tree, mesh: Mesh) -> Tree:
    """Copy arrays that are the same in every process to each device of the mesh."""
    return _place(jax.tree.map(np.asarray, tree), NamedSharding(mesh, PartitionSpec()))


def by_host(tree: Tree, mesh: Mesh) -> Tree:
    """Make each process's arrays one row of a new first axis, held on its own devices."""
    rows = jax.tree.map(lambda array: np.asarray(array)[None], tree)
    return _place(rows, NamedSharding(mesh, PartitionSpec("host")))


def _place(tree: Tree, sharding: NamedSharding) -> Tree:
    return jax.tree.map(lambda a: jax.make_array_from_process_local_data(sharding, a), tree)


def shard_batch(batch: Tree, mesh: Mesh) -> Tree:
    """Inside `jit`: split the first axis of a batch over all devices."""
    sharding = NamedSharding(mesh, PartitionSpec(("host", "device")))
    return jax.lax.with_sharding_constraint(batch, sharding)


def everywhere(tree: Tree, mesh: Mesh) -> Tree:
    """Inside `jit`: have every device hold all of each array."""
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def to_host(tree: Tree) -> Tree:
    """NumPy copies of replicated arrays."""
    return jax.tree.map(lambda array: np.asarray(array.addressable_data(0)), tree)


def small_step_device(weights: int, cells: int, devices: int) -> jax.Device | None:
    """A CPU device with one thread if that suits steps of this size, and otherwise None.

    A small step is hundreds of operations of a few microseconds each. Passing them between threads
    costs more than they do: on two cores the default network took twice as long as on one.
    """
    if devices > 1 or jax.default_backend() != "cpu" or THREADS in os.environ:
        return None
    return one_thread_device() if weights * cells < _SMALL_STEP else None


def full_precision() -> AbstractContextManager:
    """Products in true float32. Otherwise GPUs round them to TF32, and TPUs to bfloat16."""
    return jax.default_matmul_precision("highest")


def when(
    due: Bool[Array, ""], change: Callable[[Tree], Tree], state: Tree, *, cheap: bool = False
) -> Tree:
    """`change(state)` if `due`, else `state`. If `cheap`, an accelerator computes it anyway."""

    def on_cpu(state: Tree) -> Tree:
        # A loop that runs once or never works in place, where `cond` would copy the state.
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
    """Apply `step(i, state)` for i < `count`. An accelerator runs `most`, and discards the rest."""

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

    XLA's fast CPU kernel takes no transposed first factor, and its general one is 2.5 times slower.
    So this computes (bᵀa)ᵀ, with barriers that keep XLA from simplifying the transposes.
    """
    barrier = jax.lax.optimization_barrier
    return barrier(barrier(b.mT) @ a).mT


def batched_qr(matrices: Array) -> Array:
    """The orthonormal factor of each matrix in a stack."""

    def orthonormal(matrices: Array) -> Array:
        return jnp.linalg.qr(matrices)[0]

    def on_cpu(matrices: Array) -> Array:
        # A batched QR waits for threads of XLA's pool, so two at once can deadlock.
        return jax.lax.map(orthonormal, matrices)

    return jax.lax.platform_dependent(matrices, cpu=on_cpu, default=orthonormal)


def _select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
