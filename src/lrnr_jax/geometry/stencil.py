"""What a search of a mesh gives for each point.

The same code serves NumPy arrays on the host, and JAX's under `jit` and `grad`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.common.arrays import HostOrDevice, namespace

Record = TypeVar("Record")


class Nearest(NamedTuple):
    """The cell that holds each of N points.

    Attributes:
        node: The index of the cell's node. If the point is not covered, some valid index.
        covered: Whether the point lies in a cell of the mesh.
        centred: Whether the point is that node itself, to within rounding.
    """

    node: Int[HostOrDevice, " N"]
    covered: Bool[HostOrDevice, " N"]
    centred: Bool[HostOrDevice, " N"]


class Stencil(NamedTuple):
    """For each of N points, S rows of a `Mesh.table` and their weights.

    Attributes:
        nodes: The indices of the rows.
        weights: The weights of the rows. They sum to 1, or to 0 where no node is near.
        covered: Whether the point lies in a cell of the mesh.
    """

    nodes: Int[HostOrDevice, "N S"]
    weights: Float[HostOrDevice, "N S"]
    covered: Bool[HostOrDevice, " N"]

    def interpolate(
        self, table: Float[HostOrDevice, "rows *rest"], otherwise: HostOrDevice | float = 0.0
    ) -> Float[HostOrDevice, "N *rest"]:
        """The values of `table` at the points, in its type; `otherwise` where no node is near."""
        xp = namespace(table, self.weights)
        table = xp.asarray(table)
        by_row = (-1,) + (1,) * (table.ndim - 1)
        weights = self.weights.astype(table.dtype)
        read = partial(table.take, axis=0, mode="raise" if xp is np else "clip")
        # Sum differences from one node, so that a large offset does not amplify rounding errors.
        first = read(self.nodes[:, 0])
        change = xp.zeros_like(first)
        for column in range(1, weights.shape[1]):
            difference = read(self.nodes[:, column]) - first
            change += weights[:, column].reshape(by_row) * difference
        fallback = xp.broadcast_to(xp.asarray(otherwise, table.dtype), first.shape)
        near = (weights.sum(axis=1) > 0.5).reshape(by_row)
        return xp.where(near, first + change, fallback)


def leaf_of(
    directions: Float[HostOrDevice, "branches d"],
    cuts: Float[HostOrDevice, " branches"],
    x: Float[HostOrDevice, "N d"],
) -> Int[HostOrDevice, " N"]:
    """Each point's leaf in a balanced tree of planes, whose branches are in heap order."""
    branch = namespace(x).zeros(len(x), np.int32)
    for _ in range(len(cuts).bit_length()):
        along = sum((directions[branch].astype(x.dtype) * x).T)
        branch = 2 * branch + 1 + (along > cuts[branch].astype(x.dtype)).astype(np.int32)
    return branch - len(cuts)


def with_slope_of(smooth: HostOrDevice, value: HostOrDevice) -> HostOrDevice:
    """`value`, with the derivatives of `smooth`."""
    if namespace(smooth, value) is np:
        return value
    return jax.lax.stop_gradient(value) + (smooth - jax.lax.stop_gradient(smooth))


def pytree(*leaves: str, static: tuple[str, ...] = ()) -> Callable[[type[Record]], type[Record]]:
    """Make a class a pytree of these attributes, which may be cached properties.

    A mesh's search tables can then be arguments of a jitted function, and not constants in it.
    """

    def register(cls: type[Record]) -> type[Record]:
        def flatten(record: Record) -> tuple[list[object], tuple[object, ...]]:
            return [getattr(record, n) for n in leaves], tuple(getattr(record, n) for n in static)

        def unflatten(constants: tuple[object, ...], arrays: list[object]) -> Record:
            record = object.__new__(cls)
            vars(record).update(zip((*static, *leaves), (*constants, *arrays), strict=True))
            return record

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        return cls

    return register
