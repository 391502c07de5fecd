"""What a `Model` and a `FastLRNR` have in common."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lrnr_jax.common.arrays import HostOrDevice
from lrnr_jax.core.network import Network
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.model import blocks
from lrnr_jax.model.terms import Location, MeshTerms, Tables
from lrnr_jax.model.units import Parameters, Units

# Up to this many points, a search on the host takes less time than compiling one.
_FEW_POINTS = 4096


class Fitted:
    """A network with the units of its data, and the terms that are added to it."""

    network: Network
    units: Units
    terms: MeshTerms | None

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
        self, times: ArrayLike | None, *, parameters: Parameters = None
    ) -> Float[Array, "T n"]:
        """The coefficients s = f(t) of (4.1): layer by layer, the weight's and then the bias's.

        With a correction, its coefficients follow. A FastLRNR made by selection has its model's
        coefficients, and a trained one has its own.
        """
        inputs = self.units.scaled_inputs(times, parameters, self.network.gains.dtype)
        return _coefficients(self.network, tables_of(self, jitted=True), inputs)


def tables_of(model: Fitted, *, jitted: bool = False) -> Tables:
    """A model's terms, ready to evaluate on the host, or else in `jitted` code."""
    if model.terms is None:
        return Tables(np.ones(len(model.fields), np.float32))
    return model.terms.on_device if jitted else model.terms.on_host


def locate(
    model: Fitted,
    x: Float[HostOrDevice, "N d"],
    volumes: Float[np.ndarray, " N"] | None = None,
    *,
    jitted: bool = False,
) -> Location:
    """Scaled points in the mesh of a model's terms, for use on the host or in `jitted` code.

    The `volumes` of cells, in the user's units, tell apart AMR levels that share a centre.
    """
    if model.terms is None or model.terms.mesh is None or model.terms.is_empty:
        return Location(x)
    mesh = model.terms.mesh
    stencil = None
    if volumes is not None or (jitted and isinstance(x, np.ndarray) and len(x) <= _FEW_POINTS):
        stencil = mesh.locate(x, model.units.scaled_volumes(volumes))
    return Location(x, stencil, mesh.on_device if jitted else mesh)


@partial(jax.jit, static_argnums=0)
def whole_fields(
    units: Units,
    tables: Tables,
    coefficients: Float[Array, "T K"] | None,
    where: Location,
    y: Float[Array, "T N C"],
) -> Float[Array, "T N C"]:
    """The fields in the user's units, given the network's output y and the terms' coefficients."""
    return jnp.asarray(tables.at(units, coefficients, where).fields(y))


@jax.jit
def _coefficients(
    network: Network, tables: Tables, inputs: Float[Array, "T k"]
) -> Float[Array, "T n"]:
    return jnp.hstack([blocks.coefficients(network, inputs), tables.coefficients(inputs)])
