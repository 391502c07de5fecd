"""What a `Model` and a `FastLRNR` have in common: their names, their terms and their queries."""

from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike, DTypeLike

from lrnr_jax.common.arrays import HostOrDevice, is_traced, namespace
from lrnr_jax.common.notices import warn
from lrnr_jax.core.network import Network
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.model import blocks
from lrnr_jax.model.terms import Location, MeshTerms, Tables
from lrnr_jax.model.units import EDGE_SLACK, Parameters, Units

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
        """The number of trainable parameters."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.network.params))

    def coefficients(
        self, times: ArrayLike | None, *, parameters: Parameters = None
    ) -> Float[Array, "T n"]:
        """The coefficients s = f(t) of (4.1): layer by layer, the weight's and then the bias's.

        A correction's coefficients come after these. A FastLRNR made by selection has its model's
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
    """Locate scaled points in the mesh of a model's terms, for the host or for `jitted` code.

    The `volumes` of cells, in the user's units, distinguish AMR levels that share a centre.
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


class Query:
    """Points of any shape (..., d), as N scaled rows.

    Attributes:
        x: The rows.
        shape: The points' own shape, without its last axis.
        masked: Which rows were masked; None if none was.
    """

    def __init__(
        self, units: Units, mesh: Mesh | None, points: ArrayLike, dtype: DTypeLike
    ) -> None:
        self._units, self._mesh = units, mesh
        d = len(units.points.names)
        array = jnp.asarray(points) if is_traced(points) else np.asanyarray(points)
        nested = array.ndim > 2 and array.shape[-1] == d
        rows = array.reshape(-1, d) if nested else array
        self.x = units.scaled_points(np.ma.filled(rows, 0) if np.ma.isMA(rows) else rows, dtype)
        self.shape = array.shape[:-1] if nested else self.x.shape[:1]
        self.masked: Bool[np.ndarray, " N"] | None = None
        if isinstance(rows, np.ma.MaskedArray) and np.ma.is_masked(rows):
            masked = np.asarray(np.ma.getmaskarray(rows).reshape(self.x.shape).any(axis=1))
            self.masked = masked
            self.x = np.where(masked[:, None], 0, self.x)

    @cached_property
    def covered(self) -> Bool[HostOrDevice, " N"]:
        """Whether each point lies in the domain at some time."""
        mesh = self._mesh
        xp = namespace(self.x)
        if mesh is None or mesh.moving:
            box = np.outer([-1, 1], np.full(self.x.shape[1], 1 + 2 * EDGE_SLACK))
            if mesh and mesh.motion:
                box = np.sort(np.vstack([box, mesh.motion.box]), axis=0)[[0, -1]]
        elif mesh.is_box:
            box = mesh.box(slack=True)
        else:
            return (mesh if xp is np else mesh.on_device).covers(self.x)
        lower, upper = xp.asarray(box[:, None], self.x.dtype)
        return ((lower <= self.x) & (self.x <= upper)).all(axis=1)

    def vacated(
        self, times: ArrayLike | None, *, paired: bool = False
    ) -> Bool[np.ndarray, "T N"] | None:
        """Which covered points a moving wall has left outside at each time.

        It is None if no wall moves, and for traced times or points. With `paired` each point has
        its own time, and T is 1.
        """
        motion = self._mesh.motion if self._mesh else None
        if motion is None or times is None or is_traced((times, self.x)):
            return None
        times = np.atleast_1d(self._units.metadata.numbers(times))
        x, covered = np.asarray(self.x), np.asarray(self.covered)
        left = np.zeros((1 if paired else len(times), len(x)), bool)
        for time in np.unique(times[(motion.times[0] <= times) & (times <= motion.times[-1])]):
            now = times == time
            rows, asked = (np.zeros(1, int), covered & now) if paired else (now, covered)
            if asked.any():
                left[np.ix_(rows, asked)] = ~motion.covers(time, x[asked])
        return left

    def blanked(
        self, values: Float[Array, "T N C"], times: ArrayLike | None, *, paired: bool = False
    ) -> Float[Array, "T N C"]:
        """`values`, with NaN where the points are `vacated`. It warns if there are any."""
        left = self.vacated(times, paired=paired)
        if left is None or not left.any():
            return values
        row, point = np.argwhere(left)[0]
        time = np.ravel(np.asarray(times))[point if paired else row]
        warn(
            f"{left.sum():,} of {left.size:,} values are NaN, because the mesh moves and their "
            f"points are outside it then, as {self._point_text(point)} is at t = {time}. "
            "See model.covers(points, times)"
        )
        return jnp.where(left[..., None], jnp.nan, values)

    def warn_outside(self) -> None:
        """Warn if any concrete point is not covered."""
        if not isinstance(self.x, np.ndarray):
            return
        outside = ~np.asarray(self.covered)
        if self.masked is not None:
            outside &= ~self.masked
        if outside.any():
            warn(
                f"{outside.sum():,} of {len(outside):,} points lie outside the data's domain, such "
                f"as {self._point_text(outside.argmax())}; the model is not to be trusted there. "
                "See model.covers"
            )

    def warn_of_moving_wall(self, name: str) -> None:
        """Warn if a wall moves past any point, since `name` will give values behind the wall."""
        motion = self._mesh.motion if self._mesh else None
        left = self.vacated(motion.times) if motion else None
        if left is not None and left.any():
            warn(
                f"the mesh moves, and {self._point_text(left.any(axis=0).argmax())} is outside it "
                f"at some times; {name} gives values there that mean nothing. See "
                "model.covers(points, times)"
            )

    def _point_text(self, row: np.intp) -> str:
        point = self._units.points.from_scaled(np.asarray(self.x[row]))
        return f"({', '.join(f'{x:.7g}' for x in point)})"

    def arranged(self, values: Float[Array, "T N C"]) -> Float[Array, "T ... C"]:
        """Values at the rows, in the points' own shape and with NaN where those are masked."""
        if self.masked is not None:
            values = jnp.where(self.masked[None, :, None], jnp.nan, values)
        if len(self.shape) == 1:
            return values
        return values.reshape(len(values), *self.shape, values.shape[-1])
