"""`FastLRNR`: the narrow LRNR (6.9) that stands in for a model at gauges or in a region."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from lrnr_jax.network import blocks
from lrnr_jax.network.factors import Factors, forward
from lrnr_jax.network.fitted import Fitted
from lrnr_jax.network.meta import Network
from lrnr_jax.network.model import Model
from lrnr_jax.network.units import Affine, Units, is_traced
from lrnr_jax.reduction.fast.places import Points


@dataclass(frozen=True)
class Scope:
    """Where a FastLRNR holds, and how well. It has gauges or a region, and the other is empty.

    Attributes:
        gauges: P points.
        region: A lower and an upper corner.
        tol: The tolerance asked for.
        error: Each field's error, as measured.
        closest: If no narrower network kept `tol`, so that every neuron was kept, the least
            error that one reached.
    """

    gauges: Points
    region: Points
    tol: float
    error: tuple[float, ...]
    closest: float | None = None


@struct.dataclass
class FastLRNR(Fitted):
    """What `compress` returns. It is a pytree, and works under `jit`, `vmap` and `grad`.

    Attributes:
        network: The reduced hypernetwork, and Û, V̂ and B̂ (6.8) with a leading axis: an entry
            for each gauge, or one for the region.
        units: The model's.
        scope: The gauges or region, the tolerance asked for and the error measured.
    """

    network: Network
    units: Units = struct.field(pytree_node=False)
    scope: Scope = struct.field(pytree_node=False)

    @property
    def gauges(self) -> Float[np.ndarray, "P d"]:
        """The gauges, in the user's units; there are none for a region."""
        return np.reshape(self.scope.gauges, (-1, len(self.axes)))

    @property
    def region(self) -> Float[np.ndarray, "2 d"] | None:
        """The region's lower and upper corner; None for gauges."""
        return np.array(self.scope.region) if self.scope.region else None

    @property
    def error(self) -> Float[np.ndarray, " C"]:
        """Each field's relative L2 distance from the model, on inputs not used in the fit.

        For a family it is that of the worst among runs spread over the range and its corners.
        """
        return np.array(self.scope.error)

    @property
    def met(self) -> bool:
        """Whether compression kept its tolerance. Falling back on every neuron does not count."""
        return self.shortfall is None

    @property
    def shortfall(self) -> str | None:
        """How the tolerance was missed, in a sentence; None if it was met."""
        scope = self.scope
        if scope.closest is not None:
            return (
                f"tol={scope.tol:g} was not met by any narrower network, which at best came "
                f"within {scope.closest:.1e}; this FastLRNR keeps every neuron and gains nothing"
            )
        worst = int(self.error.argmax())
        if self.error[worst] <= scope.tol:
            return None
        return (
            f"tol={scope.tol:g} was not met: {self.fields[worst]!r} is within "
            f"{self.error[worst]:.1e} at widths {self.widths}"
        )

    @property
    def widths(self) -> tuple[int, ...]:
        """The interpolation rank r̂ of each hidden layer."""
        return tuple(layer.U.shape[1] for layer in self.network.factors[:-1])

    def evaluate(self, coefficients: Any, points: Any = None) -> Float[Array, "T P C"]:
        """The fields for (T, n) coefficients. The tolerance holds for those the model takes on."""
        s = blocks.checked_coefficients(self.network, coefficients)
        return evaluate_sites(self.network, s, self._sites(points), self.units.values)

    def predict(
        self, times: Any, points: Any = None, *, parameters: Any = None
    ) -> Float[Array, "T P C"]:
        """The fields at (T,) times: at the gauges, or at (P, d) `points` within the region."""
        return self.evaluate(self.coefficients(times, parameters=parameters), points)

    def _sites(self, points: Any = None) -> Float[Array | np.ndarray, "G Q d"]:
        """The scaled points that each of the G sets of factors is evaluated at."""
        dtype, region = self.network.gains.dtype, self.region
        if region is None:
            if points is not None:
                raise ValueError(
                    "points cannot be given, as this FastLRNR holds only at its gauges; leave it "
                    "out (a family takes parameters= by name), or compress with region="
                )
            return self.units.scaled_points(self.gauges, dtype)[:, None]
        if points is None:
            raise ValueError("points is missing; this FastLRNR is of a region, so pass some in it")
        x = self.units.scaled_points(points, dtype)
        box = Affine.spanning(self.axes, *region)
        if not is_traced(points) and box.outside(np.reshape(points, x.shape)):
            warnings.warn(
                f"points lie outside the region {region.tolist()}, where no tolerance holds",
                stacklevel=3,
            )
        return x[None]

    def __repr__(self) -> str:
        where = f"region {self.scope.region}" if self.scope.region else f"{len(self.gauges)} gauges"
        return (
            f"FastLRNR({where}, fields {self.fields}, widths {self.widths}, "
            f"error {self.error.max():.1e})"
        )


def uncompressed(model: Model) -> FastLRNR:
    """`model` itself in the form of a FastLRNR, for a region a little larger than its data."""
    network = model.network
    factors = jax.tree.map(lambda array: array[None], network.factors)
    corners = model.units.points.from_scaled(np.outer([-1.1, 1.1], np.ones(len(model.axes))))
    scope = Scope((), tuple(map(tuple, corners.tolist())), 0.0, (0.0,) * len(model.fields))
    return FastLRNR(
        network.with_params(replace(network.params, factors=factors)), model.units, scope
    )


@partial(jax.jit, static_argnames="values")
def evaluate_sites(
    network: Network, s: Float[Array, "T n"], x: Float[Array, "G Q d"], values: Affine | None = None
) -> Float[Array, "T P C"]:
    """Each set of factors at its own points, in the units of `values` if it is given."""

    def site(factors: Factors, x: Array) -> Array:
        return forward(factors, network.activations, s, jnp.broadcast_to(x, (s.shape[0], *x.shape)))

    with jax.default_matmul_precision("highest"):
        y = jax.vmap(site, out_axes=1)(network.factors, x)
    y = y.reshape(s.shape[0], x.shape[0] * x.shape[1], y.shape[-1])
    return y if values is None else values.from_scaled(y)
