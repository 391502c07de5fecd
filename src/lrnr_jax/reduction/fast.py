"""`FastLRNR`: the narrow LRNR (6.9) that stands in for a model at gauges or in a region."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from lrnr_jax.common.arrays import HostOrDevice, is_traced, whole_periods
from lrnr_jax.common.notices import warn
from lrnr_jax.core.factors import Factors, forward
from lrnr_jax.core.network import Network
from lrnr_jax.model import blocks
from lrnr_jax.model.accuracy import Accuracy
from lrnr_jax.model.fitted import Fitted, Query, locate, tables_of, whole_fields
from lrnr_jax.model.model import Model
from lrnr_jax.model.terms import Location, MeshTerms, Tables
from lrnr_jax.model.units import Parameters, Units
from lrnr_jax.reduction.folding import Folded, Sites, fold

PointTuples = tuple[tuple[float, ...], ...]
Cached = TypeVar("Cached")

# The slack at a region's edge: a few float32 rounding errors of a scaled coordinate.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Scope:
    """Where a FastLRNR is valid, and how accurate. Either `gauges` or `region` is empty.

    Attributes:
        gauges: P points.
        region: A lower and an upper corner.
        tol: The tolerance asked for.
        error: Each field's error, as measured.
        closest: The smallest error of a narrower network, if none met `tol` and so every neuron
            was kept. Otherwise None.
        labels: The gauges' names; empty if they have none.
        trained: Whether the network was trained, and not selected from the model's.
    """

    gauges: PointTuples
    region: PointTuples
    tol: float
    error: tuple[float, ...]
    closest: float | None = None
    labels: tuple[str, ...] = ()
    trained: bool = False


@struct.dataclass
class FastLRNR(Fitted):
    """What `compress` returns. It is a pytree, and works under `jit`, `vmap` and `grad`.

    Attributes:
        network: The reduced hypernetwork, and Û, V̂ and B̂ (6.8) with a leading axis: an entry
            for each gauge, or one for the region.
        units: The model's units.
        scope: The gauges or region, the tolerance asked for and the error measured.
        terms: The model's background and correction. For gauges they are stored only at the
            gauges, with one node each.
        accuracy: The model's own errors on withheld frames, if it has them.
    """

    network: Network
    units: Units = struct.field(pytree_node=False)
    scope: Scope = struct.field(pytree_node=False)
    terms: MeshTerms | None = struct.field(pytree_node=False, default=None)
    accuracy: Accuracy | None = struct.field(pytree_node=False, default=None)

    @property
    def gauges(self) -> Float[np.ndarray, "P d"]:
        """The gauges, in the user's units; there are none for a region."""
        return np.reshape(self.scope.gauges, (-1, len(self.axes)))

    @property
    def labels(self) -> tuple[str, ...] | None:
        """The gauges' names, if they were given any."""
        return self.scope.labels or None

    @property
    def region(self) -> Float[np.ndarray, "2 d"] | None:
        """The region's lower and upper corner; None for gauges."""
        return np.array(self.scope.region) if self.scope.region else None

    @property
    def error(self) -> Float[np.ndarray, " C"]:
        """Each field's relative L2 distance from the model, on inputs not used in the fit.

        It is relative to the moving part of the field, as `tol` in `compress` is.
        For a family it is the largest error among runs spread over the range and its corners.
        """
        return np.array(self.scope.error)

    @property
    def met(self) -> bool:
        """Whether compression met its tolerance. It is False if every neuron had to be kept."""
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

    def evaluate(
        self, coefficients: ArrayLike, points: ArrayLike | None = None
    ) -> Float[Array, "T P C"]:
        """The fields for (T, n) coefficients. The tolerance holds for those of its hypernetwork.

        `predict` gives the same fields faster, since it never forms the coefficients.
        """
        tables = tables_of(self, jitted=True)
        s, rest = blocks.split_coefficients(self.network, coefficients, tables.count)
        x = self._scaled(points)
        y = _unfolded(self.network, s, self._by_site(x))
        y = y.reshape(s.shape[0], len(x), len(self.fields))
        return whole_fields(self.units, tables, rest, locate(self, x, jitted=True), y)

    def predict(
        self,
        times: ArrayLike | None,
        points: ArrayLike | None = None,
        *,
        parameters: Parameters = None,
    ) -> Float[Array, "T P C"]:
        """The fields at the gauges, or at points within the region.

        Args:
            times: (T,) numbers, or dates if the data's times were dates.
            points: (P, d), only for a region.
            parameters: For a family: (k,) or (T, k) values in order, or a dict by name.
        """
        inputs = self.units.scaled_inputs(times, parameters, self.network.gains.dtype)
        if self.scope.gauges and points is None:
            sites = self._cached("_gauge_sites", lambda: jax.device_put(sites_of(self)))
        else:
            where = locate(self, self._scaled(points), jitted=True)
            sites = self._sites(tables_of(self, jitted=True), where)
        return sites.fields(inputs)

    def covers(self, points: ArrayLike) -> Bool[HostOrDevice, "..."]:
        """Whether each point lies where the data had a cell, as for a `Model`; for a region."""
        if self.scope.gauges:
            raise ValueError("this FastLRNR holds only at its gauges; ask the model what it covers")
        return Model(self.network, self.units, self.terms).covers(points)

    def _cached(self, name: str, make: Callable[[], Cached]) -> Cached:
        """Return `make()`, and cache the result unless the weights are traced."""
        if name not in vars(self):
            if is_traced(self.network):
                return make()
            # The first use may be under `jit`, and what is cached must outlive that trace.
            with jax.ensure_compile_time_eval():
                vars(self)[name] = make()
        return vars(self)[name]

    @property
    def _folded(self) -> Folded:
        def make() -> Folded:
            features = self.network.features(self._scaled(None)) if self.scope.gauges else None
            return fold(self.network, features)

        return self._cached("_folded_network", make)

    def _sites(self, tables: Tables, where: Location) -> Sites:
        features = self.network.features(self._by_site(where.x)).mT[..., None]
        return Sites(self._folded, features, tables, where, self.units)

    def _scaled(self, points: ArrayLike | None) -> Float[HostOrDevice, "P d"]:
        """The gauges, or else `points`, in scaled units."""
        dtype = self.network.gains.dtype
        if self.scope.gauges:
            if points is not None:
                raise ValueError(
                    "points cannot be given, as this FastLRNR holds only at its gauges; leave it "
                    "out (a family takes parameters= by name), or compress with region="
                )
            return self.units.scaled_points(self.gauges, dtype)
        if points is None:
            raise ValueError("points is missing; this FastLRNR is of a region, so pass some in it")
        x = self.units.scaled_points(points, dtype)
        if isinstance(x, np.ndarray) and self._leaves_region(x):
            corners = np.array(self.scope.region).tolist()
            warn(f"points lie outside the region {corners}, where no tolerance holds")
        elif isinstance(x, np.ndarray):
            Query(self.units, self.terms.mesh if self.terms else None, points, dtype).warn_outside()
        return x

    def _leaves_region(self, x: Float[np.ndarray, "P d"]) -> bool:
        """Whether any scaled point, with all its periodic copies, lies outside the region."""
        if self.region is None:
            return False
        lower, upper = self.units.points.to_scaled(self.region, float)
        offsets = x - (lower + upper) / 2
        offsets -= whole_periods(offsets, (self.units.wraps or 0) / self.units.points.unit)
        return bool((abs(offsets) > (upper - lower) / 2 + _ROUNDING).any())

    def _by_site(self, x: Float[HostOrDevice, "P d"]) -> Float[HostOrDevice, "G Q d"]:
        """Group the points by set of factors: one point per gauge, or all points for a region."""
        return x[:, None] if self.scope.gauges else x[None]

    def __getstate__(self) -> dict[str, object]:
        # Leave out the caches. They can be recomputed, and a later release may change their form.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        vars(self).update(terms=gauge_terms(self.terms, self.scope))

    def __repr__(self) -> str:
        count = len(self.scope.gauges)
        where = f"{count} gauge{'s' * (count > 1)}" if count else f"region {self.scope.region}"
        how = ", trained" if self.scope.trained else ""
        missed = "" if self.met else f", tol={self.scope.tol:g} not met"
        return (
            f"FastLRNR({where}, fields {self.fields}, widths {self.widths}{how}, "
            f"error {self.error.max():.1e}{missed})"
        )


def gauge_terms(terms: MeshTerms | None, scope: Scope) -> MeshTerms | None:
    """Drop the mesh from `terms` for gauges. Format version 2 stored it, but it is never used."""
    return replace(terms, mesh=None) if terms is not None and scope.gauges else terms


def uncompressed(model: Model) -> FastLRNR:
    """`model` itself in the form of a FastLRNR, whose region has no bounds."""
    network = model.network
    factors = jax.tree.map(lambda array: array[None], network.factors)
    network = network.with_params(replace(network.params, factors=factors))
    scope = Scope((), (), 0.0, (0.0,) * len(model.fields))
    return FastLRNR(network, model.units, scope, model.terms, model.accuracy)


def sites_of(model: Model | FastLRNR, points: ArrayLike | None = None) -> Sites:
    """`model` at its own gauges, or at (P, d) `points` if it has none."""
    fast = uncompressed(model) if isinstance(model, Model) else model
    x = fast._scaled(points)
    return fast._sites(tables_of(fast).at_gauges(locate(fast, x)).merged(), Location(x))


@jax.jit
def _unfolded(
    network: Network, s: Float[Array, "T n"], x: Float[HostOrDevice, "G Q d"]
) -> Float[Array, "T G Q C"]:
    """The network (6.9), with each set of factors at its own points."""

    def site(factors: Factors, own: Array) -> Array:
        every_time = jnp.broadcast_to(own, (s.shape[0], *own.shape))
        return forward(factors, network.activations, s, every_time)

    with jax.default_matmul_precision("highest"):
        return jax.vmap(site, out_axes=1)(network.factors, network.features(x))
