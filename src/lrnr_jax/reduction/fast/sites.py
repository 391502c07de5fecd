"""Any model at fixed points, as one small function of scaled inputs, for searches under `jit`."""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lrnr_jax.network import blocks
from lrnr_jax.network.meta import Network
from lrnr_jax.network.model import Model
from lrnr_jax.reduction.fast.evaluator import FastLRNR, evaluate_sites, uncompressed


@struct.dataclass
class Sites:
    """A `Model` or `FastLRNR` at P points. It is a pytree; `sites_of` makes one."""

    network: Network
    x: Float[Array, "G Q d"]
    rest: Float[np.ndarray, "P C"]
    scale: tuple[float, ...] = struct.field(pytree_node=False)

    @property
    def count(self) -> int:
        """P, the number of points."""
        return self.x.shape[0] * self.x.shape[1]

    def __call__(self, inputs: Float[Array | np.ndarray, "T k"]) -> Float[Array, "T P C"]:
        """The scaled fields for rows of scaled time and parameters."""
        return evaluate_sites(self.network, blocks.coefficients(self.network, inputs), self.x)

    def to_scaled(self, values: Float[np.ndarray, "*T P C"]) -> Float[np.ndarray, "*T P C"]:
        """Fields in the user's units as a call gives them, in float64."""
        return (values - self.rest) / np.array([scale or 1.0 for scale in self.scale])

    def from_scaled(self, scaled: Float[np.ndarray, "*T P C"]) -> Float[np.ndarray, "*T P C"]:
        """The inverse of `to_scaled`."""
        return self.rest + scaled * np.array(self.scale)


def sites_of(model: Model | FastLRNR, points: ArrayLike | None = None) -> Sites:
    """`model` at its own gauges, or at (P, d) `points` if it has none."""
    fast = uncompressed(model) if isinstance(model, Model) else model
    x = jnp.asarray(fast._sites(points))
    values = fast.units.values
    return Sites(fast.network, x, np.tile(values.centre, (x[..., 0].size, 1)), values.scale)
