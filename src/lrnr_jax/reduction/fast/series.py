"""The time series of a model at fixed points, with its background, correction and floor."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from lrnr_jax.common.arrays import HostOrDevice
from lrnr_jax.model.terms import Location, Sum, Tables
from lrnr_jax.model.units import Units
from lrnr_jax.reduction.fast.folding import Folded

# Hidden states in a block of times: what a CPU's cache holds, and what keeps an accelerator busy.
_CPU_NUMBERS = 2**17
_ACCELERATOR_NUMBERS = 2**25
# However narrow a network is, its inputs and its hypernetwork take about this much room.
_NARROWEST = 64


@struct.dataclass
class Sites:
    """A `Model` or `FastLRNR` at P points. It is a pytree; `sites_of` makes one.

    Attributes:
        folded: The network.
        x: The first layer's inputs: Q points for each of its G sets of factors.
        tables: The terms, with one row per point.
        where: The scaled points.
        units: The model's.
    """

    folded: Folded
    x: Float[HostOrDevice, "G n_in Q 1"]
    tables: Tables
    where: Location
    units: Units = struct.field(pytree_node=False)

    @property
    def count(self) -> int:
        """P, the number of points."""
        return len(self.where.x)

    def __call__(self, inputs: Float[HostOrDevice, "T k"]) -> Float[Array, "T P C"]:
        """The scaled fields, less any background, for rows of scaled time and parameters."""
        return _evaluate(Sum.scaled, self, inputs)

    def fields(self, inputs: Float[HostOrDevice, "T k"]) -> Float[Array, "T P C"]:
        """The fields in the user's units."""
        return _evaluate(Sum.fields, self, inputs)

    def to_scaled(self, values: Float[np.ndarray, "*T P C"]) -> Float[np.ndarray, "*T P C"]:
        """Fields in the user's units as a call gives them, in float64."""
        return self.tables.at(self.units, None, self.where).to_scaled(values)

    def from_scaled(self, scaled: Float[np.ndarray, "*T P C"]) -> Float[np.ndarray, "*T P C"]:
        """The inverse of `to_scaled`."""
        return self.tables.at(self.units, None, self.where).from_scaled(scaled)


@partial(jax.jit, static_argnums=0)
def _evaluate(
    result: Callable[[Sum, Array], Array], sites: Sites, inputs: Float[HostOrDevice, "T k"]
) -> Float[Array, "T P C"]:
    """`result` of the terms and the network's output, for a block of times at once."""
    tables = sites.tables

    def block(rows: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            y = sites.folded(rows, sites.x).transpose(3, 0, 2, 1)
        terms = tables.at(sites.units, tables.coefficients(rows), sites.where)
        return result(terms, y.reshape(rows.shape[0], sites.count, len(tables.weight)))

    numbers = _CPU_NUMBERS if jax.default_backend() == "cpu" else _ACCELERATOR_NUMBERS
    width = max(sites.folded.width * sites.x.shape[2], _NARROWEST)
    return _in_blocks(block, jnp.asarray(inputs), max(numbers // width, 1))


def _in_blocks(function: Callable[[Array], Array], rows: Array, most: int) -> Array:
    """`function(rows)`, from equal blocks of at most `most` rows."""
    count = rows.shape[0]
    # Under `jax.export` the count may be a symbol.
    if not isinstance(count, int) or count <= most:
        return function(rows)
    blocks = math.ceil(count / most)
    size = math.ceil(count / blocks)
    padded = jnp.pad(rows, ((0, blocks * size - count), (0, 0)))
    # A gradient computes each block again, which is faster than fetching its states from memory.
    results = jax.lax.map(jax.checkpoint(function), padded.reshape(blocks, size, -1))
    return results.reshape(blocks * size, *results.shape[2:])[:count]
