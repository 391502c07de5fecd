"""The period of each axis that repeats."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.affine import Affine
from lrnr_jax.common.arguments import positions
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.runtime.devices import own_frames, sum_over_hosts

FULL_CIRCLE = 360.0

_LONGITUDE_UNITS = ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee")
_LONGITUDE_NAMES = ("lon", "longitude")
# Scattered longitudes go round the globe if the gap across the seam is under this many degrees.
_SEAM = 5.0
# Two faces of the domain hold the same values if they differ by under this share of the range.
_SAME = 1e-5
_FRAMES = 5


def longitudes(data: Snapshots) -> list[bool]:
    """Which axes are longitudes: by their unit, or without one by their name."""
    units = [data.metadata.unit(name).lower() for name in data.axes]
    return [
        unit in _LONGITUDE_UNITS or (unit in ("", "degrees") and name.lower() in _LONGITUDE_NAMES)
        for name, unit in zip(data.axes, units, strict=True)
    ]


def find_periods(
    periodic: Sequence[str] | None, data: Snapshots, mesh: Mesh, space: Affine
) -> Float[np.ndarray, " d"]:
    """Each axis's period in the user's units, or 0.

    Args:
        periodic: Entries of `Config.periodic`. With None, longitudes round the globe repeat.
        data: The frames, which tell a grid with both ends of a period from one of cell centres.
        mesh: Their mesh.
        space: The map of their coordinates.
    """
    lower, upper = mesh.box()
    sides = (upper - lower) * space.unit
    gap = _SEAM if mesh.cloud else 1e-3
    round_the_globe = (
        longitudes(data) & (sides > FULL_CIRCLE - gap) & (np.array(space.scale) <= 180.001)
    )
    if periodic is None:
        return FULL_CIRCLE * round_the_globe
    periods = np.zeros(data.dimension)
    for entry in periodic:
        name, stated = (entry, "") if entry in data.axes else entry.partition("=")[::2]
        (axis,) = positions([name], data.axes, "`periodic`")
        span = 2 * space.scale[axis]
        if stated:
            periods[axis] = _checked(stated, name, span)
        elif round_the_globe[axis]:
            periods[axis] = FULL_CIRCLE
        else:
            periods[axis] = _measured(data, mesh, axis, span)
    return periods


def _checked(stated: str, name: str, span: float) -> float:
    try:
        period = float(stated)
    except ValueError:
        period = math.nan
    if not (0 < period < math.inf and period >= span * (1 - 1e-6)):
        raise ValueError(
            f"`periodic` gives {name!r} the period {stated}, but the data spans {span:.12g} there; "
            "give a number that is at least that"
        )
    return period


def _measured(data: Snapshots, mesh: Mesh, axis: int, span: float) -> float:
    """From edge to edge of the cells; but from first to last point, if those are the same one."""
    name = data.axes[axis]
    first, second = _mismatches(data, axis)
    if mesh.cloud or mesh.moving or span == 0:
        if span > 0 and first < _SAME < second:
            return span
        raise ValueError(
            f"`periodic` names {name!r}, but the points do not show its period; write it as "
            f"'{name}=PERIOD'"
        )
    lower, upper = mesh.box()
    side = _tidied((upper[axis] - lower[axis]) * span / 2)
    if first >= _SAME or len(mesh.levels) > 1:
        return side
    if second >= _SAME:
        return span
    # The data is still, or its own mirror image, at the ends. A period is usually a round number.
    return min(side, span, key=lambda period: min(_digits(period), _digits(period / math.pi)))


def _mismatches(data: Snapshots, axis: int) -> Float[np.ndarray, " 2"]:
    """How far the values differ between the two ends of `axis`, and one row further in."""
    own = own_frames(len(data))
    worst = np.zeros(2)
    for i in own[:: math.ceil(len(own) / _FRAMES)]:
        points, values, _ = data.frame(i)
        rows = np.unique(points[:, axis])
        order = np.lexsort(points.T)
        ranges = np.ptp(values, axis=0) + np.finfo(float).tiny
        for inward in range(min(2, len(rows))):
            near = values[order[points[order, axis] == rows[inward]]]
            far = values[order[points[order, axis] == rows[-1 - inward]]]
            mismatch = (abs(near - far) / ranges).max() if near.shape == far.shape else 1.0
            worst[inward] = max(worst[inward], mismatch)
    return sum_over_hosts(worst)


def _tidied(period: float) -> float:
    """A period without the mesh's float32 rounding, if it is a round number or π times one."""
    for unit in (1.0, math.pi):
        tidy = float(f"{period / unit:.4g}") * unit
        if math.isclose(tidy, period, rel_tol=5e-7):
            return tidy
    return period


def _digits(number: float) -> int:
    """How many significant digits give `number` to float32's precision."""
    return next(
        n for n in range(1, 9) if math.isclose(float(f"{number:.{n}g}"), number, rel_tol=1e-6)
    )
