"""How values at the nodes of a mesh combine to give those at other points.

The same code serves NumPy arrays on the host, and JAX's under `jit` and `grad`.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from lrnr_jax.common.arrays import HostOrDevice, namespace


class Stencil(NamedTuple):
    """For each of N points, S nodes and their weights.

    Attributes:
        nodes: Their numbers.
        weights: They sum to 1, or to 0 where no node is near.
        covered: Whether the point lies in a cell of the mesh.
    """

    nodes: Int[HostOrDevice, "N S"]
    weights: Float[HostOrDevice, "N S"]
    covered: Bool[HostOrDevice, " N"]

    def interpolate(
        self, table: Float[HostOrDevice, "nodes *rest"], otherwise: HostOrDevice | float = 0.0
    ) -> Float[HostOrDevice, "N *rest"]:
        """The rows of `table` at the points, in its type; `otherwise` where no node is near."""
        xp = namespace(table, self.weights)
        table = xp.asarray(table)
        by_row = (-1,) + (1,) * (table.ndim - 1)
        weights = self.weights.astype(table.dtype)
        # Summing differences from one node keeps the weights' rounding off a large common value.
        first = table[self.nodes[:, 0]]
        change = xp.zeros_like(first)
        for corner in range(1, weights.shape[1]):
            difference = table[self.nodes[:, corner]] - first
            change = change + weights[:, corner].reshape(by_row) * difference
        fallback = xp.broadcast_to(xp.asarray(otherwise, table.dtype), first.shape)
        near = (weights.sum(axis=1) > 0.5).reshape(by_row)
        return xp.where(near, first + change, fallback)
