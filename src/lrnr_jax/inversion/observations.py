"""Gauge readings, checked and scaled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from lrnr_jax.common.notices import warn
from lrnr_jax.model.units import Units, time_numbers
from lrnr_jax.reduction.fast.series import Sites


@dataclass(frozen=True, eq=False)
class Observations:
    """Readings in scaled units.

    Attributes:
        times: Their times as numbers, in the user's unit.
        t: The same, scaled.
        target: The scaled readings.
        seen: Which of them were observed, in a field that varies. These are the N readings.
        noise: The scaled noise of each of those, if the user gave it.
    """

    times: Float[np.ndarray, " T"]
    t: Float[np.ndarray, " T"]
    target: Float[np.ndarray, "T P C"]
    seen: Bool[np.ndarray, "T P C"]
    noise: Float[np.ndarray, " N"] | None

    @classmethod
    def of(
        cls,
        sites: Sites,
        units: Units,
        times: ArrayLike | None,
        readings: ArrayLike,
        noise: ArrayLike | None,
    ) -> "Observations":
        """Check and scale the user's arguments."""
        times = time_numbers(units, times, "times")
        varies = np.less(*units.values.bounds)
        readings = _checked_readings(readings, (len(times), sites.count, len(varies)))
        with np.errstate(all="ignore"):  # The logarithm of a reading may not exist.
            target = sites.to_scaled(readings)
        seen = np.isfinite(target) & varies
        if lost := int((~np.isnan(readings) & varies & ~seen).sum()):
            warn(f"{lost:,} readings of a field on a log scale are not positive, and are left out")
        if not seen.any():
            raise ValueError("readings holds no value of any field that varies; pass at least one")
        levels = None if noise is None else scaled_noise(sites, target, noise, seen)
        t = units.time.to_scaled(times[:, None], float)[:, 0]
        return cls(times, t, np.where(seen, target, np.nan), seen, levels)

    def some_rows(self, most: int) -> Int[np.ndarray, " _"]:
        """At most so many of the rows that hold a reading, evenly spread."""
        rows = np.unique(self.rows)
        return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]

    @cached_property
    def series(self) -> list[Int[np.ndarray, " _"]]:
        """For each field at each gauge, the positions among the N readings in order of time."""
        key = self.gauges * self.seen.shape[2] + self.fields
        order = np.lexsort((self.t[self.rows], key))
        return np.split(order, np.flatnonzero(np.diff(key[order])) + 1)

    @cached_property
    def rows(self) -> Int[np.ndarray, " N"]:
        """The position in `times` of each reading."""
        return self.seen.nonzero()[0]

    @cached_property
    def gauges(self) -> Int[np.ndarray, " N"]:
        """The gauge of each reading."""
        return self.seen.nonzero()[1]

    @cached_property
    def fields(self) -> Int[np.ndarray, " N"]:
        """The field of each reading."""
        return self.seen.nonzero()[2]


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
