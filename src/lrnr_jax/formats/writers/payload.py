"""What every writer is handed, and the stamp of version, names and units that its file carries."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.common.types import Json
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.data.validation import real_array
from lrnr_jax.formats.source import VERSION_KEY, Source

# Output has the oldest version that holds it, so that older releases read what they can.
# Version 2 added units, dates, the names of gauges, tracks and VTK; version 3 added CF's layout.
CF_VERSION = 3

# Gives the fields at one time.
Values: TypeAlias = Callable[[float], ArrayLike]


@dataclass(frozen=True)
class Legend:
    """The names of the fields and axes, their units, and the points' names if they have any."""

    fields: tuple[str, ...]
    axes: tuple[str, ...]
    metadata: Metadata
    labels: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Series:
    """Values at gauges or on a `grid`, at every time; or on a `track`, with a time per point."""

    legend: Legend
    times: Float[np.ndarray, " T"]
    points: Float[np.ndarray, "N d"]
    values: Values
    grid: list[np.ndarray] | None = None
    track: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of all of one field: (T, N), (T, nx, ny, ...), or for a track (N,)."""
        places = map(len, self.grid or [self.points])
        return (len(self.times),) if self.track else (len(self.times), *places)

    def frames(self) -> Iterator[tuple[int | EllipsisType, np.ndarray]]:
        """Each index into `times`, and the values there with the fields last. A track has one."""
        shape = self.shape if self.track else self.shape[1:]
        for i, time in [(..., 0.0)] if self.track else enumerate(self.times.tolist()):
            yield i, shaped_values(self.values(time), time, shape, self.legend)


def shaped_values(
    values: ArrayLike, time: float, shape: tuple[int, ...], legend: Legend
) -> Float[np.ndarray, "*shape C"]:
    """What the caller gave for `time`, with NaN where masked. Only float32 is not made float64."""
    array = real_array(values, "values")
    flat = (int(np.prod(shape)), len(legend.fields))
    full = (*shape, len(legend.fields))
    if array.shape not in (flat, full):
        raise ValueError(f"values({time}) has shape {array.shape}; return {flat}")
    is_single = getattr(values, "dtype", None) == np.float32
    return array.reshape(full).astype(np.float32 if is_single else float, copy=False)


def stamp(legend: Legend, needs_version_2: bool = False) -> Json:
    """`legend` as numbers, strings and lists of strings. What is not known is left out."""
    optional = {key: getattr(legend.metadata, key) for key in ("units", "time_units", "calendar")}
    known = {key: value for key, value in (optional | {"labels": legend.labels}).items() if value}
    version = 2 if known or needs_version_2 else 1
    return {VERSION_KEY: version, "fields": legend.fields, "axes": legend.axes, **known}


def with_units(source: Source, stored: Json) -> Source:
    """`source` with the units and calendar of a stamp, if that has any."""
    clock = {key: str(stored.get(key, "")) for key in ("time_units", "calendar")}
    own = Metadata(stored.get("units", ()), **clock)
    return replace(
        source,
        units=dict(own.units),
        time_units=own.time_units or None,
        calendar=own.calendar or None,
    )
