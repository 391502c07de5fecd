"""The map between the user's units and the network's, and the range of the data in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike, DTypeLike

from lrnr_jax.common.affine import Affine, exponentials, logarithms
from lrnr_jax.common.arrays import (
    HostOrDevice,
    SameKind,
    is_traced,
    memory_blocks,
    namespace,
    whole_periods,
)
from lrnr_jax.common.notices import warn
from lrnr_jax.common.types import Json
from lrnr_jax.core.network import Network
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.data.snapshots import Snapshots, axis_names
from lrnr_jax.data.validation import finite_vector, names_for, real_array


@dataclass(frozen=True)
class Design:
    """Where and when a family's runs have data, in scaled units.

    Attributes:
        parameters: A row per run.
        spans: The first and last time of each run.
        interval: The usual time between two frames.
    """

    parameters: tuple[tuple[float, ...], ...]
    spans: tuple[tuple[float, ...], ...]
    interval: float

    @classmethod
    def of(cls, runs: list[Float[np.ndarray, "_ k"]], earlier: "Design | None" = None) -> "Design":
        """Build from the scaled inputs (t, μ) of each run's frames, and an earlier fit's runs."""
        spans = dict(zip(earlier.parameters, earlier.spans, strict=True)) if earlier else {}
        spans |= {tuple(run[0, 1:].tolist()): tuple(run[[0, -1], 0].tolist()) for run in runs}
        steps = np.concatenate([np.diff(run[:, 0]) for run in runs])
        interval = float(np.median(steps)) if len(steps) else 2.0
        return cls(tuple(spans), tuple(spans.values()), interval)

    @classmethod
    def from_json(cls, facts: Json) -> "Design":
        """The inverse of `dataclasses.asdict`."""
        parameters, spans = (tuple(map(tuple, facts[name])) for name in ("parameters", "spans"))
        return cls(parameters, spans, facts["interval"])

    def distances(self, inputs: Float[np.ndarray, "*rows k"]) -> Float[np.ndarray, "*rows"]:
        """The distance of each input (t, μ) from the nearest run, in units of the runs' spacing.

        It uses the maximum norm over the parameters and time. Time counts only outside the run's
        span, in units of `interval`. So the distance is at most 1/2 inside a regular grid of runs.
        """
        runs, spans, spacings = self._arrays
        rows = inputs.reshape(-1, inputs.shape[-1])
        nearest = np.empty(len(rows))
        for block in memory_blocks(len(rows), len(runs)):
            part = rows[block]
            # A time beyond the whole family's range has a warning of its own.
            t = np.clip(part[:, :1], spans.min(), spans.max())
            apart = np.maximum(spans[:, 0] - t, t - spans[:, 1]) / self.interval
            # SciPy's `cdist` would do, but takes longer to import than a prediction takes.
            for asked, run in zip((part[:, 1:] / spacings).T, (runs / spacings).T, strict=True):
                apart = np.maximum(apart, abs(asked[:, None] - run))
            nearest[block] = apart.min(axis=1)
        return nearest.reshape(inputs.shape[:-1])

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parameters, the spans, and the spacing that evenly spread runs would have."""
        runs = np.array(self.parameters)
        levels = np.array([len(np.unique(column)) for column in runs.T])
        per_side = len(runs) ** (1 / max((levels > 1).sum(), 1))
        return runs, np.array(self.spans), 2 / np.maximum(np.minimum(levels, per_side) - 1, 1)


# A family's physical parameters: (k,) or (T, k) numbers in order, or the numbers by name.
Parameters: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None

# The fitted box ends at the outermost cell centres, inside the domain. If the mesh is not known,
# points may lie outside the box by this fraction of its side: half a cell in a row of 11 cells.
EDGE_SLACK = 0.05
# A limit of 1, with room for rounding.
_JUST_ABOVE_1 = 1 + 1e-5


@dataclass(frozen=True)
class Units:
    """Times, parameters and points span [-1, 1]. A field's moving part has mean 0 and variance 1.

    Attributes:
        time: The map of the time.
        parameters: The map of a family's physical parameters.
        points: The map of the coordinates.
        values: The map of the fields, after any background is subtracted.
        metadata: The names of the user's units, and the calendar.
        wraps: The period of each axis in the user's units, or 0; empty if no axis is periodic.
        nonnegative: For each field, whether it is clipped at 0 from below; empty if none is.
        log_fields: For each field, whether the model fits its logarithm; empty if there is no such
            field. The map `values` and the terms then also refer to the logarithm.
        design: The runs that a family's model was fitted to, if they are known.
    """

    time: Affine
    parameters: Affine
    points: Affine
    values: Affine
    metadata: Metadata = Metadata()  # noqa: RUF009 (it is frozen)
    wraps: tuple[float, ...] = ()
    nonnegative: tuple[bool, ...] = ()
    log_fields: tuple[bool, ...] = ()
    design: Design | None = None

    def scaled_inputs(
        self,
        times: ArrayLike | None,
        parameters: Parameters = None,
        dtype: DTypeLike = np.float32,
        *,
        quiet: bool = False,
    ) -> Float[HostOrDevice, "T k"]:
        """The hypernetwork's input for (T,) times or dates, and a family's parameters.

        Unless `quiet` is set, it warns of concrete inputs outside the fitted range. A steady
        family takes None for the times, and gives one row per row of parameters.
        """
        if times is None:
            times = np.full(len(self._parameter_rows(parameters, None)), self.steady_time())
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
        inputs = xp.concatenate([parts[0], each_time], axis=1)
        if xp is np and not quiet and len(inputs):
            # With one row of parameters, the first and the last time are the farthest.
            self.warn_far(inputs[[column.argmin(), column.argmax()]] if len(rows) == 1 else inputs)
        return inputs

    def frame_inputs(self, data: Snapshots) -> Float[np.ndarray, "T k"]:
        """The scaled time and parameters of each frame, in float64 and with no warning."""
        return np.asarray(self.scaled_inputs(data.times, data.parameters, float, quiet=True))

    def far(self, inputs: Float[np.ndarray, "T k"]) -> Bool[np.ndarray, " T"]:
        """Which scaled inputs are in the fitted range, but more than one spacing from every run."""
        if self.design is None:
            return np.zeros(len(inputs), bool)
        return (abs(inputs).max(axis=1) < _JUST_ABOVE_1) & (
            self.design.distances(inputs) > _JUST_ABOVE_1
        )

    def warn_far(self, inputs: Float[np.ndarray, "T k"]) -> None:
        """Warn if any scaled input is `far`."""
        far = inputs[self.far(inputs)].astype(float)
        if not len(far):
            return
        pairs = zip(self.parameters.names, self.parameters.from_scaled(far[0, 1:]), strict=True)
        when = f" that covers t={self.time.from_scaled(far[0, :1])[0]:.6g}" * any(self.time.scale)
        warn(
            f"{', '.join(f'{name}={value:.6g}' for name, value in pairs)} is far from every "
            f"run{when}, so the model may be wrong there; add runs nearby, or longer ones"
        )

    def steady_time(self) -> float:
        """The one time of a steady family, or an error for a model that changes in time."""
        if self.time.scale[0]:
            lower, upper = self.time.bounds
            raise ValueError(
                f"times is None, but the model changes in time; pass times from {lower[0]:.12g} "
                f"to {upper[0]:.12g}"
            )
        return self.time.centre[0]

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

    def transformed(self, values: SameKind) -> SameKind:
        """(..., C) fields as the model's sum gives them: with the logarithm of the `log_fields`."""
        return logarithms(values, self.log_fields)

    def restored(self, values: SameKind) -> SameKind:
        """The inverse of `transformed`."""
        return exponentials(values, self.log_fields)

    def floored(self, values: SameKind) -> SameKind:
        """(..., C) values in the user's units, with the `nonnegative` fields clipped at 0."""
        if not any(self.nonnegative):
            return values
        xp = namespace(values)
        floors = np.where(self.nonnegative, 0, -np.inf)
        return xp.maximum(values, xp.array(floors, values.dtype, ndmin=values.ndim))

    def _wrapped(self, points: HostOrDevice) -> HostOrDevice:
        """The periodic image of each point that is nearest to the middle of the data."""
        if not any(self.wraps):
            return points
        xp = namespace(points)
        dtype = points.dtype if xp is jnp and points.dtype.kind == "f" else float
        points = points.astype(dtype)
        return points - whole_periods(points - xp.asarray([self.points.centre], dtype), self.wraps)

    def _parameter_rows(self, parameters: Parameters, count: int | None) -> HostOrDevice:
        """One row of k parameters, or a row for each of `count` times; None allows any number."""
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
        if table.shape not in ((len(names),), (len(table) if count is None else count, len(names))):
            raise ValueError(f"parameters has shape {table.shape}, but the model takes {wanted}")
        return table if table.ndim == 2 else table[None]


def time_numbers(units: Units, times: ArrayLike | None, name: str) -> Float[np.ndarray, " T"]:
    """Numbers or dates, as a vector of finite numbers in the model's unit of time."""
    if times is None:
        return np.array([units.steady_time()])
    if np.ma.is_masked(times):
        raise ValueError(f"{name} has masked entries; leave those times out")
    return finite_vector(units.metadata.numbers(times), name)


def show_time(units: Units, time: float) -> str:
    """A time for a message."""
    if not units.metadata.dated:
        return f"{time:.10g}"
    date = units.metadata.dates(time)
    return str(date.astype("datetime64[s]") if date.dtype.kind == "M" else date)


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


def stated_units(
    network: Network,
    time_range: ArrayLike,
    parameter_ranges: ArrayLike,
    domain: ArrayLike,
    mean: ArrayLike,
    deviation: ArrayLike,
    fields: Sequence[str] | None,
    axes: Sequence[str] | None,
    parameter_names: Sequence[str] | None,
) -> Units:
    """The arguments of `Model.from_network`, checked against the network's sizes."""
    d = len(network.periods) or len(network.factors[0].V)
    count = len(network.factors[-1].U)
    # The hypernetwork's first matrix has a row for time, each parameter or amplitude, and the bias.
    k = len(network.dense()[0][0]) - 2 - network.amplitude_count
    mu_names = names_for(parameter_names, [f"mu{i}" for i in range(k)], "parameter_names")
    values = Affine.of(
        names_for(fields, [f"q{i}" for i in range(count)], "fields"),
        _filled(mean, (count,), "mean"),
        _filled(deviation, (count,), "deviation"),
    )
    return Units(
        _spanning(("t",), time_range, "time_range"),
        _spanning(mu_names, parameter_ranges, "parameter_ranges"),
        _spanning(axis_names(axes, d), domain, "domain"),
        values,
    )


def _spanning(names: Sequence[str], ranges: ArrayLike, name: str) -> Affine:
    lower, upper = _filled(ranges, (len(names), 2), name).T
    if (lower >= upper).any():
        raise ValueError(f"{name} must give each lower end before its upper one, but is {ranges!r}")
    return Affine.spanning(names, lower, upper)


def _filled(given: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = real_array(given, name)
    if array.shape not in (shape, shape[1:]) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and of shape {shape}, but is {array.tolist()}")
    return np.broadcast_to(array, shape)


def varying(units: Units) -> Float[np.ndarray, " k"]:
    """1 for time and each parameter, but 0 for one that never changes in the data."""
    return np.sign([*units.time.scale, *units.parameters.scale])


def middle_parameters(units: Units) -> Float[np.ndarray, " k"] | None:
    """The centre of a family's range, in the user's units; None for one run."""
    count = len(units.parameters.names)
    return units.parameters.from_scaled(np.zeros(count)) if count else None
