"""Gauge readings, and a family's fields at the gauges as a function of the unknowns."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from lrnr_jax.common.arrays import equal_blocks
from lrnr_jax.common.notices import warn
from lrnr_jax.model.model import Model
from lrnr_jax.model.units import Units, time_numbers
from lrnr_jax.reduction.fast import FastLRNR
from lrnr_jax.reduction.folding import Sites

START = "start time"

# The most (input, point) pairs in one call. More would not fit in the cache.
_PAIRS_AT_ONCE = 2**12
_FEWEST_ROWS = 16


@dataclass(frozen=True, eq=False)
class Response:
    """The scaled fields as a function of the unknowns: the parameters, then any start time.

    Attributes:
        sites: The model at the points.
        start: The earliest and the latest time, on the readings' clock, at which the model's
            first frame may fall; None if the two clocks are the same.
    """

    sites: Sites
    start: tuple[float, float] | None = None

    @property
    def units(self) -> Units:
        """The model's units."""
        return self.sites.units

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the unknowns."""
        return self.units.parameters.names + (START,) * (self.start is not None)

    @cached_property
    def free(self) -> Float[np.ndarray, " u"]:
        """1 for each unknown, but 0 for one whose range is a single value."""
        ends = self.from_scaled(np.outer([-1.0, 1.0], np.ones(len(self.names))))
        return np.less(*ends).astype(float)

    @cached_property
    def to_inputs(self) -> Float[np.ndarray, "k u"]:
        """The derivative of the model's inputs (t, μ) with respect to the unknowns."""
        matrix = np.eye(1 + len(self.units.parameters.names), len(self.names), k=-1)
        if self.start is not None:
            matrix[0, -1] = -np.ptp(self._delays) / 2
        return matrix

    def from_scaled(self, unknowns: Float[np.ndarray, "S u"]) -> Float[np.ndarray, "S u"]:
        """Rows of unknowns in the user's units."""
        if self.start is None:
            return self.units.parameters.from_scaled(unknowns)
        starts = np.mean(self.start) + np.ptp(self.start) / 2 * unknowns[:, -1:]
        return np.hstack([self.units.parameters.from_scaled(unknowns[:, :-1]), starts])

    def inputs(
        self, t: Float[np.ndarray, " T"], unknowns: Float[np.ndarray, "S u"]
    ) -> Float[np.ndarray, "S T k"]:
        """The model's inputs at scaled times of the readings' clock, for S rows of unknowns."""
        inputs = np.repeat((unknowns @ self.to_inputs.T)[:, None], len(t), axis=1)
        inputs[..., 0] += t
        if self.start is not None:
            # Until the start nothing moves, and a trial start must not make the model extrapolate.
            inputs[..., 0] = np.clip(inputs[..., 0] - self._delays.mean(), -1, 1)
        return inputs

    def values(
        self, t: Float[np.ndarray, " T"], unknowns: Float[np.ndarray, "S u"]
    ) -> Float[np.ndarray, "S T P C"]:
        """The scaled fields at `inputs(t, unknowns)`."""
        return values_at(self.sites, self.inputs(t, unknowns))

    def linearised(
        self, t: Float[np.ndarray, " T"], unknowns: Float[np.ndarray, "S u"]
    ) -> tuple[Float[np.ndarray, "S T P C"], Float[np.ndarray, "S T P C u"]]:
        """`values`, and their derivatives with respect to each row's own unknowns."""
        inputs = self.inputs(t, unknowns)
        directions = self.to_inputs.astype(self.sites.x.dtype)
        parts = [_linearised(self.sites, rows, directions) for rows in _blocks(self.sites, inputs)]
        values = _joined([part[1] for part in parts], inputs)
        slopes = _joined([part[0] for part in parts], inputs)
        if self.start is not None:
            slopes[abs(inputs[..., 0]) == 1, ..., -1] = 0
        return values, slopes

    @cached_property
    def _delays(self) -> Float[np.ndarray, " 2"]:
        """The scaled time from the model's first frame to the earliest and the latest start."""
        assert self.start is not None
        return self.units.time.to_scaled(np.reshape(self.start, (2, 1)), float)[:, 0] + 1


def check_family(model: object, name: str) -> None:
    """Refuse anything but a model or FastLRNR of a family."""
    if not isinstance(model, Model | FastLRNR):
        raise ValueError(f"{name} must be a Model or a FastLRNR, not {type(model).__name__}")
    if not model.parameter_names:
        raise ValueError(
            f"{name} is of one run and has no parameters; fit a family made by Snapshots.from_runs"
        )


def values_at(sites: Sites, inputs: Float[np.ndarray, "S T k"]) -> Float[np.ndarray, "S T P C"]:
    """`sites` at any number of inputs, in float64."""
    return _joined([sites(rows) for rows in _blocks(sites, inputs)], inputs)


def _blocks(sites: Sites, inputs: Float[np.ndarray, "S T k"]) -> Float[np.ndarray, "B size k"]:
    """Split the rows of `inputs` into padded blocks, whose size is 2ⁿ or 1.5 × 2ⁿ.

    A growing record then rarely needs a new compilation. The padding wastes at most a third.
    """
    rows = inputs.reshape(-1, inputs.shape[-1]).astype(sites.x.dtype)
    most = max(_PAIRS_AT_ONCE // sites.count, 1)
    size = max(2 ** (len(rows) - 1).bit_length(), _FEWEST_ROWS)
    if size > most:
        size = 2 ** (most.bit_length() - 1)
    elif 4 * len(rows) <= 3 * size:
        size = 3 * size // 4
    return equal_blocks(rows, size)


def _joined(parts: list[Array], inputs: Float[np.ndarray, "S T k"]) -> np.ndarray:
    """The results of `_blocks` without their padding, in the shape of `inputs`."""
    count, times, _ = inputs.shape
    joined = np.concatenate(parts, dtype=float)[: count * times]
    return joined.reshape(count, times, *joined.shape[1:])


@jax.jit
def _linearised(
    sites: Sites, inputs: Float[Array, "R k"], directions: Float[Array, "k u"]
) -> tuple[Float[Array, "R P C u"], Float[Array, "R P C"]]:
    def along(direction: Array) -> tuple[Array, Array]:
        # Rows are independent, so one tangent for all rows gives each row its own derivative.
        values, slopes = jax.jvp(sites, (inputs,), (jnp.broadcast_to(direction, inputs.shape),))
        return slopes, values

    return jax.vmap(along, in_axes=1, out_axes=(-1, None))(directions)


class Observations:
    """The user's readings, checked and in scaled units.

    Attributes:
        times: The (T,) times as numbers, in the user's unit.
        t: The scaled times.
        target: The (T, P, C) scaled readings.
        seen: Which entries of `target` were observed, in a field that varies: the N readings.
        rows: The time index of each reading.
        gauges: The gauge index of each reading.
        fields: The field index of each reading.
        noise: The scaled noise of each reading, or None if the user gave none.
        series: For each field at each gauge, the indices of its readings in order of time.
    """

    def __init__(
        self, sites: Sites, times: ArrayLike | None, readings: ArrayLike, noise: ArrayLike | None
    ) -> None:
        self.times = time_numbers(sites.units, times, "times")
        self.t = sites.units.time.to_scaled(self.times[:, None], float)[:, 0]
        varies = np.less(*sites.units.values.bounds)
        readings = _checked_readings(readings, (len(self.t), sites.count, len(varies)))
        with np.errstate(all="ignore"):  # The logarithm of a reading may not exist.
            target = sites.to_scaled(readings)
        self.seen = seen = np.isfinite(target) & varies
        if lost := int((~np.isnan(readings) & varies & ~seen).sum()):
            warn(f"{lost:,} readings of a field on a log scale are not positive, and are left out")
        if not seen.any():
            raise ValueError("readings holds no value of any field that varies; pass at least one")
        self.target = np.where(seen, target, np.nan)
        self.rows, self.gauges, self.fields = seen.nonzero()
        self.noise = None if noise is None else scaled_noise(sites, target, noise, seen)
        key = self.gauges * len(varies) + self.fields
        order = np.lexsort((self.t[self.rows], key))
        self.series = np.split(order, np.flatnonzero(np.diff(key[order])) + 1)


def _checked_readings(
    readings: ArrayLike, shape: tuple[int, int, int]
) -> Float[np.ndarray, "T P C"]:
    array: np.ma.MaskedArray = np.ma.asarray(readings)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"readings must hold real numbers, not {array.dtype}; mark gaps with NaN")
    if array.shape != shape and (*array.shape, 1) != shape:
        raise ValueError(
            f"readings has shape {array.shape}, but the times, gauges and fields call for "
            f"{shape}; fill what was not observed with NaN"
        )
    filled = np.ma.filled(array.astype(float), np.nan).reshape(shape)
    if np.isinf(filled).any():
        raise ValueError("readings holds infinity; mark bad readings with NaN")
    return filled


def scaled_noise(
    sites: Sites,
    scaled: Float[np.ndarray, "T P C"],
    noise: ArrayLike,
    seen: Bool[np.ndarray, "T P C"],
) -> Float[np.ndarray, " N"]:
    """The user's noise in scaled units, for each of the `scaled` values that was `seen`."""
    levels: np.ndarray
    try:
        levels = np.broadcast_to(np.ma.filled(np.ma.asarray(noise, float), np.nan), seen.shape)
    except (TypeError, ValueError):
        levels = np.full(seen.shape, np.nan)
    if not (np.isfinite(levels) & (levels > 0))[seen].all():
        raise ValueError(
            f"noise must be positive standard deviations that broadcast to {seen.shape}: one "
            "number, or one for each field"
        )
    values = sites.from_scaled(np.where(seen, scaled, 0))
    return (sites.to_scaled(values + np.where(seen, levels, 0)) - scaled)[seen]
