"""What every writer is handed, and the stamp of version, names and units that its file carries."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from types import EllipsisType
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.common.types import Json
from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.data.validation import check_rising, finite_vector, names_for, real_array
from lrnr_jax.formats.source import VERSION_KEY

# Output has the oldest version that holds it, so that older releases read what they can.
# Version 2 added units, dates, the names of gauges, tracks and VTK; version 3 added CF's layout.
CF_VERSION = 3

# Gives the fields at one time and some points (N, d).
ValuesAt: TypeAlias = Callable[[float, np.ndarray], ArrayLike]


class Series:
    """Checked arguments of a writer: fields at every time, or on a `track` with a time per point.

    `places` is a list with the coordinates of a grid, or else an array of points (P, d).
    """

    def __init__(
        self,
        times: ArrayLike,
        places: list[np.ndarray] | np.ndarray,
        values: ValuesAt,
        fields: Sequence[str],
        axes: Sequence[str],
        metadata: Metadata | None,
        labels: Sequence[str] | None = None,
        track: bool = False,
    ) -> None:
        self._places = places
        self._values = values
        self.grid = places if isinstance(places, list) else None
        self.track = track
        self.fields = names_for(fields, fields, "fields")
        dimension = len(places) if isinstance(places, list) else places.shape[1]
        self.axes = names_for(axes, ["x"] * dimension, "axes")
        metadata = metadata or Metadata()
        # A model also knows the units of its parameters, which are not written.
        units = tuple(pair for pair in metadata.units if pair[0] in (*self.axes, *self.fields))
        self.metadata = replace(metadata, units=units)
        labels = [labels] if isinstance(labels, str) else labels
        self.labels = None if labels is None else tuple(map(str, labels))
        if self.labels is not None and len(self.labels) != len(places):
            raise ValueError(
                f"labels must name each of the {len(places)} points, but has {len(self.labels)}"
            )
        self.times = finite_vector(self.metadata.numbers(times), "times")
        if not track:
            check_rising(self.times)
        # The shape of one field at one time, and at all times.
        self.frame_shape = tuple(map(len, self.grid)) if self.grid else (len(places),)
        self.shape = self.frame_shape if track else (len(self.times), *self.frame_shape)

    @cached_property
    def points(self) -> Float[np.ndarray, "N d"]:
        """Those of a grid are made late, once it is known that they fit in memory."""
        return grid_points(self.grid) if self.grid else np.asarray(self._places)

    def frames(self) -> Iterator[tuple[int | EllipsisType, np.ndarray]]:
        """Each index into `times`, and the values there with the fields last. A track has one."""
        for i, time in [(..., 0.0)] if self.track else enumerate(self.times.tolist()):
            yield i, self.values(time, self.points, self.frame_shape)

    def values(self, time: float, points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The fields (*shape, C), with NaN where masked. Only float32 is not made float64."""
        given = self._values(time, points)
        array = real_array(given, "values")
        flat = (len(points), len(self.fields))
        full = (*shape, len(self.fields))
        if array.shape not in (flat, full):
            raise ValueError(f"values({time}) has shape {array.shape}; return {flat}")
        is_single = getattr(given, "dtype", None) == np.float32
        return array.reshape(full).astype(np.float32 if is_single else float, copy=False)

    def stamp(self, least_version: int = 1) -> Json:
        """The version, names and units that a file carries. What is not known is left out."""
        optional = {key: getattr(self.metadata, key) for key in ("units", "time_units", "calendar")}
        known = {key: value for key, value in (optional | {"labels": self.labels}).items() if value}
        version = 2 if known or self.track else least_version
        return {VERSION_KEY: version, "fields": self.fields, "axes": self.axes, **known}
