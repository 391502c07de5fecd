"""The cells of a grid or of a list of points."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from lrnr_jax.common.notices import listing
from lrnr_jax.data.frame import cell_edges, grid_points
from lrnr_jax.formats.source import DataError, check_size

# Beyond this a coordinate is a fill value, and products of spacings could overflow.
_LARGEST_COORDINATE = 1e100
_TURN = 360.0
# On a grid that closes round the globe, no gap between longitudes is this many times another.
_OPEN_GAP = 3


class Space(NamedTuple):
    """The cells that all frames share, and the shape in which fields store them."""

    axes: Sequence[str]
    shape: tuple[int, ...]
    points: Float[np.ndarray, "N d"]
    volumes: Float[np.ndarray, " N"]


def real_coordinate(array: Shaped[np.ndarray, "*shape"], what: str) -> Float[np.ndarray, "*shape"]:
    """Times or coordinates in float64; dates become seconds since 1970."""
    if array.dtype.kind in "Mm":
        start = np.datetime64(0, "s") if array.dtype.kind == "M" else np.timedelta64(0, "s")
        array = np.asarray((array - start) / np.timedelta64(1, "s"))
    if array.dtype.kind not in "fiu" or array.size == 0:
        raise DataError(f"{what} must hold real numbers, but is {array.dtype} {array.shape}")
    with np.errstate(invalid="ignore"):
        array = array.astype(np.float64)
    if not (abs(array) < _LARGEST_COORDINATE).all():
        raise DataError(f"{what} holds NaN, infinity or a missing value; remove those entries")
    return array


def across_seam(longitudes: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The longitudes of a region in one piece, where the seam of their range cuts it in two.

    >>> across_seam(np.array([179.0, 180, -179])), across_seam(np.array([359.0, 0, 1]))
    (array([179., 180., 181.]), array([-1.,  0.,  1.]))
    """
    distinct = np.unique(longitudes)
    if len(distinct) < 2:
        return longitudes
    widest = int(np.diff(distinct).argmax())
    inner_gap = distinct[widest + 1] - distinct[widest]
    seam_gap = _TURN - np.ptp(distinct)
    # A region wider than half the globe shows its seam by a jump between stored neighbours.
    jumps = any(
        (abs(np.diff(longitudes, axis=axis)) > _TURN / 2).any() for axis in range(longitudes.ndim)
    )
    step = np.median(np.diff(distinct))
    is_open = jumps and inner_gap > _OPEN_GAP * max(seam_gap, step)
    if seam_gap <= 0 or not (inner_gap > _TURN / 2 or is_open):
        return longitudes
    joined = np.where(longitudes <= distinct[widest], longitudes + _TURN, longitudes)
    return joined - _TURN if joined.max() >= _TURN else joined


def cell_widths(centres: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The widths of cells along one axis, whose distinct centres may come in any order."""
    return np.diff(cell_edges(np.sort(centres)))[np.argsort(np.argsort(centres))]


def grid_volumes(centres: Sequence[np.ndarray]) -> Float[np.ndarray, " N"]:
    """Cell volumes of a tensor grid."""
    return reduce(np.multiply.outer, map(cell_widths, centres)).ravel()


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
