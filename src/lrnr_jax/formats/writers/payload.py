"""What every writer is handed: a series of frames, or the rows of a track."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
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
    """What the numbers stand for.

    Attributes:
        fields: Names of the fields.
        axes: Names of the coordinates.
        metadata: The units of these and of time.
        labels: A name for each point, if the points have names.
    """

    fields: tuple[str, ...]
    axes: tuple[str, ...]
    metadata: Metadata
    labels: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Series:
    """The same points at every time. They are gauges, unless they come from a `grid`."""

    legend: Legend
    times: Float[np.ndarray, " T"]
    points: Float[np.ndarray, "N d"]
    values: Values
    grid: list[np.ndarray] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one field at one time."""
        return (len(self.points),) if self.grid is None else tuple(map(len, self.grid))

    def frames(self) -> Iterator[tuple[float, np.ndarray]]:
        """Each time with its values, shaped (*shape, C)."""
        for time in self.times.tolist():
            yield time, shaped_values(self.values(time), time, self.shape, self.legend)


@dataclass(frozen=True)
class TrackRows:
    """A time of its own for each point."""

    legend: Legend
    times: Float[np.ndarray, " N"]
    points: Float[np.ndarray, "N d"]
    values: Float[np.ndarray, "N C"]


def shaped_values(
    values: ArrayLike, time: float, shape: tuple[int, ...], legend: Legend
) -> Float[np.ndarray, "*shape C"]:
    """What the caller's function gave for `time`, in float64 and with masked entries as NaN."""
    array = real_array(values, "values")
    flat = (int(np.prod(shape)), len(legend.fields))
    full = (*shape, len(legend.fields))
    if array.shape not in (flat, full):
        raise ValueError(f"values({time}) has shape {array.shape}; return {flat}")
    return array.reshape(full)
