"""The cells of a grid or of a list of points."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing
from lrnr_jax.data.frame import cell_edges, grid_points
from lrnr_jax.formats.source import DataError, check_size


class Space(NamedTuple):
    """The cells that all frames share, and the shape in which fields store them."""

    axes: Sequence[str]
    shape: tuple[int, ...]
    points: Float[np.ndarray, "N d"]
    volumes: Float[np.ndarray, " N"]


def real_coordinate(array: np.ndarray, what: str) -> np.ndarray:
    """Times or coordinates in float64; dates become seconds since 1970."""
    if array.dtype.kind in "Mm":
        start = np.datetime64(0, "s") if array.dtype.kind == "M" else np.timedelta64(0, "s")
        array = (array - start) / np.timedelta64(1, "s")
    if array.dtype.kind not in "fiu" or array.size == 0:
        raise DataError(f"{what} must hold real numbers, but is {array.dtype} {array.shape}")
    with np.errstate(invalid="ignore"):
        array = array.astype(np.float64)
    if not (abs(array) < 1e100).all():
        raise DataError(f"{what} holds NaN, infinity or a missing value; remove those entries")
    return array


def grid_volumes(centres: Sequence[np.ndarray]) -> Float[np.ndarray, " N"]:
    """Cell volumes of a tensor grid, whose distinct centres may come in any order."""
    widths = [np.diff(cell_edges(np.sort(c)))[np.argsort(np.argsort(c))] for c in centres]
    return reduce(np.multiply.outer, widths).ravel()


def grid_space(axes: Sequence[str], centres: list[np.ndarray], where: object) -> Space:
    """A tensor grid."""
    shape = tuple(map(len, centres))
    check_size(math.prod(shape) * (len(shape) + 1), f"The grid of {where}")
    volumes = grid_volumes(centres)
    if any(len(np.unique(c)) < len(c) for c in centres) or not (volumes > 0).all():
        raise DataError(f"{where}: a value repeats in {listing(axes)}; drop the repeated cells")
    return Space(axes, shape, grid_points(centres), volumes)


def point_space(axes: Sequence[str], coordinates: Sequence[np.ndarray]) -> Space:
    """Scattered points or a curvilinear grid, given as arrays of one shape. Volumes are equal."""
    points = np.stack([c.ravel() for c in coordinates], axis=1)
    return Space(axes, coordinates[0].shape, points, np.full(len(points), 1 / len(points)))
