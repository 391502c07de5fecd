"""Where a FastLRNR is to hold: at gauges, or in a box."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.network.model import Model
from lrnr_jax.network.units import EDGE_SLACK

Points = tuple[tuple[float, ...], ...]


class Places(NamedTuple):
    """Gauges or a region in the user's units; the other of the two is empty.

    Attributes:
        gauges: P points.
        region: A lower and an upper corner.
        boxes: The scaled corners of each box that gets factors of its own. A gauge is a box of
            no size.
    """

    gauges: Points
    region: Points
    boxes: Float[np.ndarray, "G 2 d"]


def checked_places(model: Model, gauges: ArrayLike | None, region: ArrayLike | None) -> Places:
    """The arguments of `compress`, or an error that says what is wrong with them."""
    if gauges is not None and region is None:
        points, x = _points(model, gauges, "gauges")
        return Places(points, (), np.stack([x, x], axis=1))
    if region is not None and gauges is None:
        corners, x = _points(model, region, "region")
        if len(corners) != 2 or np.greater(*corners).any():
            raise ValueError(
                "region must be a box's lower corner and then its upper, but is "
                f"{np.array(corners).tolist()}"
            )
        return Places((), corners, x[None])
    raise ValueError("compress takes either gauges, (P, d) points, or region=(lower, upper)")


def _points(model: Model, given: ArrayLike, name: str) -> tuple[Points, Float[np.ndarray, "P d"]]:
    """The points as given, and scaled."""
    x = np.asarray(model.units.scaled_points(given, model.network.gains.dtype, name), float)
    if len(x) == 0:
        raise ValueError(f"{name} is empty; pass at least one point")
    points = np.asarray(given, float).reshape(x.shape)
    model.units.points.warn_outside(points, EDGE_SLACK)
    return tuple(map(tuple, points.tolist())), x
