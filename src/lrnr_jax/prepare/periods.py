"""Find the period of each periodic axis."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.affine import Affine
from lrnr_jax.common.arguments import positions
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.runtime.devices import largest_on_hosts, own_frames

FULL_CIRCLE = 360.0  # In degrees.

_LONGITUDE_UNITS = ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee")
_LONGITUDE_NAMES = ("lon", "longitude")
# Scattered longitudes go round the globe if the gap across the seam is under this many degrees.
_SEAM = 5.0
# Two faces of the domain are equal if they differ by less than this fraction of the field's range.
_SAME = 1e-5
# The ends are compared in this many frames. Six rows at each end give two fourth differences.
_FRAMES = 5
_ROWS = 6


def longitudes(data: Snapshots) -> list[bool]:
    """Which axes are longitudes, judged by their unit, or by their name if the unit is unclear."""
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
        periodic: Entries of `Config.periodic`. With None, only global longitudes are periodic.
        data: The frames. They show whether the grid has both ends of the period, or cell centres.
        mesh: The mesh of the frames.
        space: The map that scales the coordinates.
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
    """The period: the extent of the cells from edge to edge, or `span` if the ends coincide."""
    name = data.axes[axis]
    request = ValueError(
        f"`periodic` names {name!r}, but the points do not show its period; write it as "
        f"'{name}=PERIOD'"
    )
    ends = _compare_ends(data, axis)
    if span > 0 and ends.outer < _SAME < ends.inner:
        return span
    if mesh.cloud or mesh.moving or span == 0:
        raise request
    lower, upper = mesh.box()
    side = _tidied((upper[axis] - lower[axis]) * span / 2)
    if ends.outer >= _SAME or len(mesh.levels) > 1:
        return side

    # The ends are at rest, or mirror each other. Only the right period joins them smoothly.
    with_both, with_one = (seam <= 2 * ends.rough + _SAME for seam in (ends.both, ends.one))
    if with_both != with_one:
        return side if with_both else span
    # Clawpack's points are cell centres, and so are points that start half a cell from 0.
    first = data.frame(own_frames(len(data))[0]).points[:, axis].min()
    if data.patches(own_frames(len(data))[0]) or math.isclose(2 * first, side - span, rel_tol=1e-3):
        return side
    raise request


class _Ends(NamedTuple):
    """How the two ends of an axis compare. Each entry is a fraction of the field's range.

    Attributes:
        outer: The largest difference between the first and the last row of points.
        inner: The largest difference between the second and the second-to-last row.
        rough: The largest fourth difference within either end.
        both: The largest fourth difference across the seam, if both outer rows are kept.
        one: As `both`, but with the last row dropped as a copy of the first.
    """

    outer: float
    inner: float
    rough: float
    both: float
    one: float


def _compare_ends(data: Snapshots, axis: int) -> _Ends:
    own = own_frames(len(data))
    worst = np.zeros(len(_Ends._fields))
    for i in own[:: math.ceil(len(own) / _FRAMES)]:
        points, values, _ = data.frame(i)
        order = np.lexsort(points.T)
        along = points[order, axis]
        scaled = values[order] / (np.ptp(values, axis=0) + np.finfo(float).tiny)
        rows = np.unique(along)
        first = [scaled[along == row] for row in rows[:_ROWS]]
        last = [scaled[along == row] for row in rows[-_ROWS:]]
        found = [
            _largest_difference([last[-1], first[0]], 1),
            _largest_difference(last[-2:-1] + first[1:2], 1),
            max(_largest_difference(first, 4), _largest_difference(last, 4)),
            _largest_difference(last[-4:] + first[:4], 4),
            _largest_difference(last[-5:-1] + first[:4], 4),
        ]
        worst = np.maximum(worst, found)
    return _Ends(*largest_on_hosts(*worst))


def _largest_difference(rows: list[Float[np.ndarray, "_ C"]], order: int) -> float:
    """The largest difference of this order from row to row; 1 if the rows do not line up."""
    if len({len(row) for row in rows}) != 1 or len(rows) <= order:
        return 1.0
    return float(abs(np.diff(rows, order, axis=0)).max())


def _tidied(period: float) -> float:
    """Remove the mesh's float32 rounding from a period that is a round number, or π times one."""
    for unit in (1.0, math.pi):
        tidy = float(f"{period / unit:.4g}") * unit
        if math.isclose(tidy, period, rel_tol=5e-7):
            return tidy
    return period
