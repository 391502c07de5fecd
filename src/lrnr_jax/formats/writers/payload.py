"""What every writer is handed: the names, times and points, and a function for the values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import EllipsisType
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.data.metadata import Metadata
from lrnr_jax.data.validation import real_array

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
