"""Fields on a grid as an xarray Dataset."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.common.extras import need
from lrnr_jax.data.validation import grid_centres
from lrnr_jax.model.units import Units

if TYPE_CHECKING:
    import xarray


def checked_grid(axes: Sequence[str], coordinates: Sequence[ArrayLike]) -> list[np.ndarray]:
    """The centres along each of the model's `axes`."""
    grid = grid_centres(coordinates)
    if len(grid) != len(axes):
        raise ValueError(f"coordinates has {len(grid)} vectors; give one for each of {list(axes)}")
    return grid


def labelled(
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
