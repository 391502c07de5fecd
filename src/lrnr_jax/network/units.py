"""The map between the user's units and the network's."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, DTypeLike

from lrnr_jax.common.notices import warn
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.network.stencil import HostOrDevice, namespace

# A family's physical parameters: (k,) or (T, k) numbers in order, or the numbers by name.
Parameters: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None
SameKind = TypeVar("SameKind", np.ndarray, jax.Array)

# The fitted box ends at the outermost cell centres, short of the domain's edge. Where the mesh is
# not known, points may lie this share of its side beyond: half a cell, with eleven to a side.
EDGE_SLACK = 0.05
# Rows that are scaled at a time, which bounds the float64 copy.
_ROWS = 2**20


@dataclass(frozen=True)
class Affine:
    """value = centre + scale × scaled, for each named column. A constant column has scale 0."""

    names: tuple[str, ...]
    centre: tuple[float, ...]
    scale: tuple[float, ...]

    @classmethod
    def of(cls, names: Iterable[str], centre: Iterable[float], scale: Iterable[float]) -> "Affine":
        """From any sequences."""
        return cls(tuple(names), tuple(map(float, centre)), tuple(map(float, scale)))

    @classmethod
    def spanning(cls, names: Iterable[str], lower: ArrayLike, upper: ArrayLike) -> "Affine":
        """The map that takes the box from `lower` to `upper` onto [-1, 1]."""
        lower = np.asarray(lower, float)
        half = (np.asarray(upper, float) - lower) / 2
        return cls.of(names, lower + half, half)

    @property
    def bounds(self) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
        """The values at scaled -1 and 1."""
        return np.subtract(self.centre, self.scale), np.add(self.centre, self.scale)

    @property
    def unit(self) -> Float[np.ndarray, " k"]:
        """What `to_scaled` divides by: the scale, or 1 for a constant column."""
        return np.array([scale or 1.0 for scale in self.scale])

    def outside(self, values: np.ndarray, slack: float = 0.0) -> list[int]:
        """The columns of (N, k) values that pass `bounds` by over `slack` of their span."""
        rounding = 4 * np.spacing(np.abs(self.centre).astype(np.result_type(values, np.float32)))
        reach = np.multiply(self.scale, 1 + 2 * slack + 1e-6) + rounding
        return np.flatnonzero((abs(values - self.centre) > reach).any(axis=0)).tolist()

    def warn_outside(self, values: np.ndarray, slack: float = 0.0) -> None:
        """Warn of each column that is `outside`."""
        for i in self.outside(values, slack):
            lower, upper = self.bounds
            warn(
                f"{self.names[i]!r} lies outside the fitted range, {lower[i]:.12g} to "
                f"{upper[i]:.12g}; the model extrapolates there, and is not to be trusted"
            )

    def to_scaled(self, values: SameKind, dtype: DTypeLike = np.float32) -> SameKind:
        """Scale (..., k) values: concrete ones in float64 on the host, traced ones as they are."""
        if is_traced(values):
            return self._traced_to_scaled(jnp.asarray(values), dtype)  # type: ignore[return-value]
        concrete = np.asarray(values)
        centre, unit = np.array(self.centre), self.unit
        scaled = np.empty(concrete.shape, dtype)
        for start in range(0, len(concrete), _ROWS):
            rows = slice(start, start + _ROWS)
            scaled[rows] = (concrete[rows] - centre) / unit
        return scaled  # type: ignore[return-value]

    def from_scaled(self, scaled: SameKind) -> SameKind:
        """The inverse of `to_scaled`: NumPy arrays in float64, JAX arrays in their own type."""
        if isinstance(scaled, np.ndarray):
            return scaled * np.array(self.scale) + np.array(self.centre)
        scale = jnp.array(self.scale, scaled.dtype, ndmin=scaled.ndim)
        centre = jnp.array(self.centre, scaled.dtype, ndmin=scaled.ndim)
        return scaled * scale + centre

    def _traced_to_scaled(self, values: jax.Array, dtype: DTypeLike) -> jax.Array:
        wide = values.dtype if values.dtype == np.float64 else np.dtype(dtype)
        values = values.astype(wide)

        def row(numbers: np.ndarray) -> jax.Array:
            return jnp.array(numbers, wide, ndmin=values.ndim)

        # The centre is taken off in two parts, so that rounding it does not shift the values.
        centre = np.array(self.centre)
        leading = centre.astype(wide)
        shifted = jax.lax.optimization_barrier(values - row(leading)) - row(centre - leading)
        return (shifted / row(self.unit)).astype(dtype)


@dataclass(frozen=True)
class Units:
    """Times, parameters and points span [-1, 1]; what moves in a field has mean 0 and deviation 1.

    Attributes:
        time: The map of the time.
        parameters: That of a family's physical parameters.
        points: That of the coordinates.
        values: That of the fields, less any background.
        metadata: The names of the user's units, and the calendar.
        wraps: For each axis, the distance after which it repeats, or 0; empty if none does.
        nonnegative: For each field, whether it is kept from falling below 0; empty if none is.
    """

    time: Affine
    parameters: Affine
    points: Affine
    values: Affine
    metadata: Metadata = Metadata()  # noqa: RUF009 (it is frozen)
    wraps: tuple[float, ...] = ()
    nonnegative: tuple[bool, ...] = ()

    def scaled_inputs(
        self,
        times: ArrayLike,
        parameters: Parameters = None,
        dtype: DTypeLike = np.float32,
        *,
        quiet: bool = False,
    ) -> Float[HostOrDevice, "T k"]:
        """The hypernetwork's input for (T,) times or dates, and a family's parameters.

        Unless it is `quiet`, it warns of concrete ones outside the fitted range.
        """
        if not is_traced(times) and np.asarray(times).dtype.kind in "MOU":
            times = self.metadata.numbers(times)
        column = _numbers(times, "times")
        if column.ndim > 1:
            raise ValueError(f"times must have shape (T,), but has shape {column.shape}")
        column = column.reshape(-1, 1)
        rows = self._parameter_rows(parameters, column.shape[0])
        parts = []
        for affine, given in ((self.time, column), (self.parameters, rows)):
            if isinstance(given, np.ndarray) and not quiet:
                affine.warn_outside(given)
            parts.append(affine.to_scaled(given, dtype))  # type: ignore[type-var]
        if not self.parameters.names:
            return parts[0]
        xp = namespace(*parts)
        each_time = xp.broadcast_to(parts[1], (column.shape[0], rows.shape[1]))
        return xp.concatenate([parts[0], each_time], axis=1)

    def scaled_points(
        self, points: ArrayLike, dtype: DTypeLike = np.float32, name: str = "points"
    ) -> Float[HostOrDevice, "N d"]:
        """Scale (N, d) points. A vector is N points in 1d, and otherwise one point."""
        table = _numbers(points, name)
        d = len(self.points.names)
        if table.ndim < 2 and (d == 1 or table.size == d):
            table = table.reshape(-1, d)
        if table.ndim != 2 or table.shape[1] != d:
            raise ValueError(f"{name} must have shape (N, {d}), but has shape {table.shape}")
        return self.points.to_scaled(self._wrapped(table), dtype)  # type: ignore[type-var]

    def scaled_volumes(
        self, volumes: Float[np.ndarray, " N"] | None
    ) -> Float[np.ndarray, " N"] | None:
        """Cell volumes in scaled coordinates."""
        return None if volumes is None else volumes / self.points.unit.prod()

    def floored(self, values: SameKind) -> SameKind:
        """(..., C) values in the user's units, with the `nonnegative` fields raised to 0."""
        if not any(self.nonnegative):
            return values
        xp = namespace(values)
        floors = np.where(self.nonnegative, 0, -np.inf)
        return xp.maximum(values, xp.array(floors, values.dtype, ndmin=values.ndim))

    def _wrapped(self, points: HostOrDevice) -> HostOrDevice:
        """The copy of each point that is nearest the middle of the data."""
        if not any(self.wraps):
            return points
        xp = namespace(points)
        dtype = points.dtype if xp is jnp and points.dtype.kind == "f" else float
        points = points.astype(dtype)
        periods = xp.asarray([self.wraps], dtype)
        offsets = points - xp.asarray([self.points.centre], dtype)
        return points - periods * xp.round(offsets / xp.where(periods > 0, periods, 1))

    def _parameter_rows(self, parameters: Parameters, count: int) -> HostOrDevice:
        """One row of k parameters, or a row for each of `count` times."""
        names = self.parameters.names
        if parameters is None:
            if names:
                raise ValueError(f"this model is of a family; pass parameters= for {list(names)}")
            return np.empty((1, 0))
        wanted = f"one value for each of {list(names)}" if names else "none: it is of one run"
        if isinstance(parameters, Mapping):
            if set(parameters) != set(names) or not names:
                raise ValueError(
                    f"parameters names {list(parameters)}, but the model takes {wanted}"
                )
            columns = [_numbers(parameters[name], "parameters").astype(float) for name in names]
            xp = namespace(*columns)
            table = xp.stack(xp.broadcast_arrays(*columns), axis=-1)
        else:
            table = _numbers(parameters, "parameters")
        table = table.reshape(1) if table.ndim == 0 else table
        if table.shape not in ((len(names),), (count, len(names))):
            raise ValueError(f"parameters has shape {table.shape}, but the model takes {wanted}")
        return table if table.ndim == 2 else table[None]


def is_traced(value: object) -> bool:
    """Whether `value` is, or holds, a value that JAX is tracing."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _numbers(value: ArrayLike, name: str) -> HostOrDevice:
    """A traced value as a JAX array, and any other as a NumPy array of finite, real numbers."""
    if is_traced(value):
        return jnp.asarray(value)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them in, or leave them out")
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; every entry must be finite")
    return array
