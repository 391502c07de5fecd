"""What a `Model` and a `FastLRNR` have in common."""

import jax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lrnr_jax.core.network import Network
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.model import blocks
from lrnr_jax.model.units import Parameters, Units


class Fitted:
    """A network with the units of its data."""

    network: Network
    units: Units

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the C fields."""
        return self.units.values.names

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the d coordinates."""
        return self.units.points.names

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of a family's physical parameters; empty for one run."""
        return self.units.parameters.names

    @property
    def metadata(self) -> Metadata:
        """The data's units and calendar, as far as they were known."""
        return self.units.metadata

    @property
    def time_range(self) -> tuple[float, float]:
        """The first and last time fitted."""
        lower, upper = self.units.time.bounds
        return float(lower[0]), float(upper[0])

    @property
    def size(self) -> int:
        """The number of trained numbers."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.network.params))

    def coefficients(
        self, times: ArrayLike, *, parameters: Parameters = None
    ) -> Float[Array, "T n"]:
        """The coefficients s = f(t) of (4.1): layer by layer, the weight's and then the bias's."""
        inputs = self.units.scaled_inputs(times, parameters, self.network.gains.dtype)
        return blocks.coefficients(self.network, inputs)
