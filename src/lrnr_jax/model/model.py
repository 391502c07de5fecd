"""`Model`: a network in the user's units."""

from collections.abc import Sequence
from dataclasses import InitVar, replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from lrnr_jax.common.arrays import HostOrDevice, is_traced
from lrnr_jax.common.extras import need
from lrnr_jax.core.factors import ranks
from lrnr_jax.core.network import Network
from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.validation import grid_centres
from lrnr_jax.model import blocks
from lrnr_jax.model.accuracy import Accuracy
from lrnr_jax.model.fitted import Fitted, Query, locate, tables_of, whole_fields
from lrnr_jax.model.terms import Location, MeshTerms, Sum, Tables
from lrnr_jax.model.units import Parameters, Units, stated_units, time_numbers

if TYPE_CHECKING:
    import xarray

    from lrnr_jax.model.band import Band

# `predict_at` corrects this many pairs at once, which bounds its memory.
_PAIRS_PER_BLOCK = 1024


@struct.dataclass
class Model(Fitted):
    """A fitted LRNR. It is a pytree, and its methods work under `jit`, `vmap` and `grad`.

    Concrete times and points are shifted and scaled in float64, so epoch seconds and map
    coordinates lose no digits, and a warning says if they lie outside the data. Traced values
    have already been rounded to JAX's float type, and are not checked.

    Attributes:
        network: U, V, B and Θ, which work in scaled units. They are the pytree's only leaves.
        units: The map between scaled units and the user's units.
        terms: The domain, and any background and correction.
        accuracy: The errors on withheld frames, if the fit had any. A model that JAX has mapped
            or transformed has none.
    """

    network: Network
    units: Units = struct.field(pytree_node=False)
    terms: MeshTerms | None = struct.field(pytree_node=False, default=None)
    # Not part of the pytree, so that models of one shape can be stacked and share compiled code.
    if TYPE_CHECKING:
        accuracy: Accuracy | None = None
    else:
        accuracy: InitVar[Accuracy | None] = None

    def __post_init__(self, accuracy: Accuracy | None) -> None:  # type: ignore[override]
        object.__setattr__(self, "accuracy", accuracy)

    @classmethod
    def from_network(
        cls,
        network: Network,
        *,
        time_range: ArrayLike = (-1, 1),
        domain: ArrayLike = (-1, 1),
        parameter_ranges: ArrayLike = (-1, 1),
        mean: ArrayLike = 0,
        deviation: ArrayLike = 1,
        fields: Sequence[str] | None = None,
        axes: Sequence[str] | None = None,
        parameter_names: Sequence[str] | None = None,
    ) -> "Model":
        """The model of a network from your own training loop, given how you scaled the data.

        Args:
            network: From `init`, trained on inputs in [-1, 1].
            time_range: The times that you mapped to -1 and 1.
            domain: The (lower, upper) pair that you mapped to -1 and 1, per axis or for all axes.
            parameter_ranges: The (lower, upper) pair of each of a family's parameters.
            mean: What you subtracted from each field.
            deviation: What you then divided it by.
            fields: The names of the fields; by default q0, q1, ...
            axes: The names of the coordinates; by default x, y, z.
            parameter_names: The names of the parameters; by default mu0, mu1, ...

        >>> from lrnr_jax import init
        >>> network = init(0, widths=[1, 8, 2], ranks=[(2, 2), (2, 1)], activations=["tanh"])
        >>> Model.from_network(network, time_range=(0, 5), domain=[(0, 10)]).predict(2, [3]).shape
        (1, 1, 2)
        """
        if not isinstance(network, Network):
            raise ValueError(f"network must come from lrnr.init, but is {type(network).__name__}")
        ranges = time_range, parameter_ranges, domain
        units = stated_units(network, *ranges, mean, deviation, fields, axes, parameter_names)
        return cls(network, units)

    @property
    def ranks(self) -> tuple[tuple[int, int], ...]:
        """The ranks (r₁, r₂) of each layer's weight and bias."""
        return ranks(self.network.factors)

    @property
    def is_corrected(self) -> bool:
        """Whether it holds a correction; see `correct`."""
        return self.terms is not None and self.terms.correction is not None

    @property
    def uncorrected(self) -> "Model":
        """The network alone, with its background and domain but without any correction.

        It has no `accuracy` if the correction was part of what was measured.
        """
        if self.terms is None or self.terms.correction is None:
            return self
        return replace(self, terms=replace(self.terms, correction=None), accuracy=None)

    @property
    def nbytes(self) -> int:
        """The bytes of its arrays: the network's, and those of its domain and other terms."""
        own = sum(leaf.nbytes for leaf in jax.tree.leaves(self.network))
        return own + (self.terms.nbytes if self.terms else 0)

    def evaluate(self, coefficients: ArrayLike, points: ArrayLike) -> Float[Array, "T ... C"]:
        """The fields h(x; s) of (4.3) at `points`, for any (T, n) coefficients.

        Given only the network's coefficients, a corrected model evaluates the network alone.
        """
        tables = tables_of(self, jitted=True)
        s, rest = blocks.split_coefficients(self.network, coefficients, tables.count)
        query = self._query(points)
        query.warn_outside()

        def at(x: Float[HostOrDevice, "N d"]) -> Float[Array, "T N C"]:
            y = blocks.evaluate(self.network, s, x)
            return whole_fields(self.units, tables, rest, locate(self, x, jitted=True), y)

        traced = is_traced((self.network, s, query.x))
        return query.arranged(at(query.x) if traced else blocks.in_pieces(at, query.x))

    def predict(
        self, times: ArrayLike | None, points: ArrayLike, *, parameters: Parameters = None
    ) -> Float[Array, "T ... C"]:
        """The fields at every time and point.

        Args:
            times: (T,) numbers, or dates if the data's times were dates. None for a steady
                family: T is then the number of rows of `parameters`.
            points: (N, d), or any shape (..., d). Masked points get NaN.
            parameters: A family's parameters: (k,) or (T, k) in order, or a dict by name.

        Returns:
            (T, N, C), or (T, ..., C), in the data's units. NaN behind the wall of a moving mesh.
        """
        values = self.evaluate(self.coefficients(times, parameters=parameters), points)
        if self.terms is None or self.terms.mesh is None or self.terms.mesh.motion is None:
            return values
        rows = values.reshape(len(values), -1, len(self.fields))
        return self._query(points).blanked(rows, times).reshape(values.shape)

    def predict_at(
        self, times: ArrayLike, points: ArrayLike, *, parameters: Parameters = None
    ) -> Float[Array, "N C"]:
        """The fields at N pairs of a time and a point, as along a track."""
        inputs = self.units.scaled_inputs(times, parameters, self.network.gains.dtype)
        query = self._query(points)
        query.warn_outside()
        if len(query.shape) > 1 or len(inputs) != len(query.x):
            raise ValueError(
                f"predict_at takes a point for each time, but got {len(inputs)} times and points "
                f"of shape {(*query.shape, len(self.axes))}; for all pairs use predict"
            )
        y = blocks.evaluate_pairs(self.network, inputs, query.x)
        tables, where = tables_of(self, jitted=True), locate(self, query.x, jitted=True)
        values = _at_pairs(self.units, tables, inputs, where, y)[None]
        return query.arranged(query.blanked(values, times, paired=True))[0]

    def band(
        self, times: ArrayLike | None, points: ArrayLike, *, parameters: Parameters = None
    ) -> "Band":
        """The lower and upper ends of a 95% band around `predict`, each in the shape of `predict`.

        It comes from the errors on the `validation` data of `fit`, or from `calibrate`. It is wide
        at fronts and far from a family's runs. It does not work under `jit`.
        """
        from lrnr_jax.model.band import band

        inputs = self.units.scaled_inputs(times, parameters, float)
        return band(self, np.asarray(inputs)[None], points)

    def covers(
        self, points: ArrayLike, times: ArrayLike | None = None
    ) -> Bool[HostOrDevice, "..."]:
        """Whether each point lies where the data had a cell. Points on land, for example, do not.

        A model without a mesh, such as one of moving points, covers the box around its data.

        Args:
            points: (N, d), or any shape (..., d).
            times: By default, a cell in any frame counts. With (T,) concrete times the result is
                (T, ...), and the position of a moving wall at each time is taken into account.
        """
        query = self._query(points)
        covered = query.covered if query.masked is None else query.covered & ~query.masked
        if times is None:
            return covered.reshape(query.shape)
        left = query.vacated(times)
        left = np.zeros((np.size(times), 1), bool) if left is None else left
        return (covered[None] & ~left).reshape(len(left), *query.shape)

    def to_xarray(
        self,
        times: ArrayLike | None,
        coordinates: Sequence[ArrayLike],
        *,
        parameters: Parameters = None,
    ) -> "xarray.Dataset":
        """The fields on the grid `[x, y, ...]`, with names, units and dates.

        The values are float64, and NaN outside the domain. It needs the `formats` extra.
        """
        grid = grid_centres(coordinates)
        if len(grid) != len(self.axes):
            raise ValueError(
                f"coordinates has {len(grid)} vectors; give one for each of {list(self.axes)}"
            )
        points = grid_points(grid)
        times = time_numbers(self.units, times, "times")
        inputs = np.asarray(self.units.scaled_inputs(times, parameters, float))
        values = np.stack([_on_host(self, row, points)[-1] for row in inputs])
        values[~np.asarray(self.covers(points, times))] = np.nan
        return _dataset(self.units, times, grid, values)

    def _query(self, points: ArrayLike) -> Query:
        mesh = self.terms.mesh if self.terms else None
        return Query(self.units, mesh, points, self.network.gains.dtype)

    def __repr__(self) -> str:
        width = max(layer.U.shape[0] for layer in self.network.factors)
        text = f"axes {self.axes}, fields {self.fields}, width {width}, ranks {self.ranks}"
        if self.terms and self.terms.background is not None:
            text += ", with a background"
        if self.terms and self.terms.correction:
            text += f", corrected, in {self.nbytes:,} bytes in all"
        return f"Model({text})"


def predict_frame(
    model: Model,
    time: float,
    points: Float[np.ndarray, "N d"],
    parameters: Parameters = None,
    volumes: Float[np.ndarray, " N"] | None = None,
) -> Float[np.ndarray, "N C"]:
    """`predict` for one time, in float64 on the host, with no warning or compilation for each N.

    The cells' `volumes` distinguish AMR levels that share a centre.
    """
    return predict_alone_and_corrected(model, time, points, parameters, volumes)[-1]


def predict_alone_and_corrected(
    model: Model,
    time: float,
    points: Float[np.ndarray, "N d"],
    parameters: Parameters = None,
    volumes: Float[np.ndarray, " N"] | None = None,
) -> list[Float[np.ndarray, "N C"]]:
    """`predict_frame` of the network alone, and then of the whole model if it is corrected."""
    inputs = np.asarray(model.units.scaled_inputs(time, parameters, float, quiet=True))[0]
    return _on_host(model, inputs, points, volumes)


def sum_at(
    model: Model,
    inputs: Float[np.ndarray, "T k"] | None,
    x: Float[np.ndarray, "N d"],
    volumes: Float[np.ndarray, " N"] | None = None,
) -> Sum:
    """A model's terms at scaled inputs and points, on the host; with no inputs, no correction."""
    where = locate(model, x, volumes).located()
    at_nodes = where.stencil is not None and where.stencil.nodes.shape[1] == 1
    tables = model.terms.at_nodes if model.terms and at_nodes else tables_of(model)
    coefficients = None if inputs is None else tables.coefficients(inputs)
    return tables.at(model.units, coefficients, where)


@partial(jax.jit, static_argnums=0)
def correction_at_pairs(
    units: Units, tables: Tables, inputs: Float[HostOrDevice, "N k"], where: Location
) -> Float[Array, "N C"]:
    """The correction at row i of the scaled `inputs` and point i."""

    def pair(row: tuple[Array, Location]) -> HostOrDevice:
        own, point = jax.tree.map(lambda array: array[None], row)
        point = replace(point, mesh=where.mesh)
        return tables.at(units, tables.coefficients(own), point).correction.reshape(-1)

    return jax.lax.map(pair, (inputs, replace(where, mesh=None)), batch_size=_PAIRS_PER_BLOCK)


def check_model(model: object) -> None:
    """Refuse anything but a `Model` whose numbers are finite."""
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be a Model, not {type(model).__name__}; pass fit(data).model or load one"
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        raise ValueError("model holds NaN or infinity; fit it again with a lower learning_rate")


def _on_host(
    model: Model,
    inputs: Float[np.ndarray, " k"],
    points: Float[np.ndarray, "N d"],
    volumes: Float[np.ndarray, " N"] | None = None,
) -> list[Float[np.ndarray, "N C"]]:
    dtype = model.network.gains.dtype
    x = np.asarray(model.units.scaled_points(points, dtype))
    y = blocks.evaluate_ragged(model.network, inputs.astype(dtype), x).astype(float)
    whole = sum_at(model, inputs[None], x, volumes)
    alone = whole._replace(
        weight=np.ones(len(model.fields)), correction=np.zeros(len(model.fields))
    )
    sums = [alone, whole] if model.is_corrected else [whole]
    return [np.asarray(terms.fields(y[None]))[0] for terms in sums]


@partial(jax.jit, static_argnums=0)
def _at_pairs(
    units: Units,
    tables: Tables,
    inputs: Float[Array, "N k"],
    where: Location,
    y: Float[Array, "N C"],
) -> Float[Array, "N C"]:
    correction = correction_at_pairs(units, tables, inputs, where)
    terms = tables.at(units, None, where)._replace(weight=tables.weight, correction=correction)
    return jnp.asarray(terms.fields(y))


def _dataset(
    units: Units,
    times: Float[np.ndarray, " T"],
    grid: list[np.ndarray],
    values: Float[np.ndarray, "T N C"],
) -> "xarray.Dataset":
    """A variable for each field, over time and the axes."""
    xr = need("xarray", "to_xarray")
    metadata = units.metadata

    def attributes(unit: str) -> dict[str, str]:
        return {"units": unit} if unit else {}

    axes = units.points.names
    clock = "time"
    while clock in (*axes, *units.values.names):
        clock += "_"
    if metadata.dated:
        # As encoding, the file's own unit and calendar come back when the Dataset is written.
        encoding = {"units": metadata.time_units, "calendar": metadata.calendar or "standard"}
        time = xr.Variable(clock, metadata.dates(times), encoding=encoding | {"dtype": "float64"})
    else:
        time = xr.Variable(clock, times, attributes(metadata.time_units))
    coordinates = {clock: time} | {
        name: (name, centres, attributes(metadata.unit(name)))
        for name, centres in zip(axes, grid, strict=True)
    }
    shape = (len(times), *map(len, grid))
    variables = {
        name: ((clock, *axes), values[..., c].reshape(shape), attributes(metadata.unit(name)))
        for c, name in enumerate(units.values.names)
    }
    return xr.Dataset(variables, coordinates)
