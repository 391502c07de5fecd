"""What the data themselves say: a time is shared by a frame's cells, and an axis stays put."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.names import is_counter, is_doubtful, role_of
from lrnr_jax.formats.roles import Reading, Roles, Stated, undecided
from lrnr_jax.formats.source import DataError

Column = Float[np.ndarray, " rows"]

# A height is tested against the plane through this many neighbours, at this many points.
_NEIGHBOURS = 6
_PROBES = 500
# On a surface that plane misses by a small share of the heights' spread. Among points that fill a
# volume the median miss is about 0.9 of it, and seldom under a half even for twenty points.
_SURFACE_MISS = 0.3
# Neighbours that spread across by less than this share of their length lie along a curve.
_CURVE_WIDTH = 0.05
# Solvers with elements store a few places twice. Only this many times more is "most of them".
_MOST = 1.5

_UNSHARED = "a frame's cells would share their time, and these rows do not"


class Keys(NamedTuple):
    """The columns that place a row in time and space, and those that only count frames."""

    time: str | None
    axes: list[str]
    counters: list[str]


def key_columns(
    roles: Roles,
    columns: Mapping[str, Column],
    stated: Mapping[str, Stated] | None = None,
    *,
    timeless: bool = False,
) -> Keys:
    """Find the time and the axes of a table with a row for each time and point.

    Args:
        roles: The rule, with the user's options.
        columns: Every numeric column. Only those that could be keys are looked at.
        stated: What the format itself says, as ParaView does with `Points:0`.
        timeless: Whether the table may have no time, as one step of a series does.
    """
    stated = stated or {}
    placed = [n for n in columns if (stated[n].role if n in stated else role_of(n)) in list("xyz")]
    placed = [name for name in placed if not is_doubtful(name)] or placed
    time = roles.time(list(columns), stated, lambda name: _not_a_time(name, columns, placed))
    if time is None and not timeless:
        raise _no_time(roles, columns, placed)

    times = [] if time is None else [columns[time]]
    rest = [name for name in columns if name != time]
    axes = roles.axes(
        rest, stated, lambda name, earlier: _not_an_axis(roles, name, earlier, columns, times)
    )
    if not axes:
        # An axis is the same at every time, so its values recur.
        rows = len(columns[rest[0]]) if rest else 0
        steady = [name for name in rest if times and 2 * _count([columns[name]]) <= rows] or rest
        readings = [Reading(f"cells along {name}", {"axes": name}) for name in steady]
        if 1 < len(steady) < len(rest):
            readings = [Reading("cells at those coordinates", {"axes": ",".join(steady)})]
        problem = f"{roles.where} has {listing(list(columns))}, and none is named like x"
        raise undecided(problem, readings) if rest[1:] else DataError(f"{problem}; add one")

    frames = _count(times) if times else 1
    counters = [
        name
        for name in rest
        if name not in axes
        and is_counter(name)
        and name not in (roles.options.fields or ())
        and _count([*times, columns[name]]) == frames
    ]
    roles.leave_out(counters, "it only counts the frames")
    return Keys(time, axes, counters)


def height_objection(
    roles: Roles, name: str, plane: Sequence[str], x: Column, y: Column, z: Column
) -> str | None:
    """Why `z` is no axis, if it is a height over the points (x, y), as a sea bed is."""
    if not _is_surface(np.stack([x, y], axis=1), z):
        return None
    notice(
        f"{roles.where}: {name} is a height over {listing(plane)}, so the cells are taken to be "
        f"in 2d. Set `axes`={','.join([*plane, name])!r} for a surface in 3d"
    )
    return f"it is a height over {listing(plane)}, with one value at each place"


def _labels(columns: Sequence[Column]) -> Int[np.ndarray, " rows"]:
    """A number from 0 for each row, which equal rows share."""
    labels = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, own = np.unique(column, return_inverse=True)
        labels = np.unique(labels * len(values) + own, return_inverse=True)[1]
    return labels


def _count(columns: Sequence[Column]) -> int:
    """The number of distinct rows."""
    return int(_labels(columns).max(initial=-1)) + 1


def _not_a_time(name: str, columns: Mapping[str, Column], placed: list[str]) -> str | None:
    times = columns[name]
    places = [columns[axis] for axis in placed if axis != name]
    if not places or _count(places) == 1:
        return None
    frames = _labels([times])
    sizes = np.bincount(frames)
    # Some place is seen at two of its values, which is never so for a field of one snapshot.
    if np.median(sizes) > 1 and _count([*places, times]) > _count(places):
        return None
    # No place recurs. These may still be frames of points that move, or a track.
    in_order = bool((np.diff(times) >= 0).all())
    if not is_doubtful(name) or is_counter(name):
        return None if in_order or sizes.min() > 1 else _UNSHARED
    if sizes.min() == 1:
        return _UNSHARED
    regular = len(sizes) > 1 and (in_order or sizes.min() == sizes.max())
    if regular and all(_frames_span(frames, place) for place in places):
        return None
    return "it has one value at each place, as a field does"


def _frames_span(frames: Int[np.ndarray, " rows"], place: Column) -> bool:
    """Whether each frame reaches across half the domain, as the contours of a field seldom do."""
    order = np.argsort(frames, kind="stable")
    starts = np.flatnonzero(np.diff(frames[order], prepend=-1))
    extents = np.maximum.reduceat(place[order], starts) - np.minimum.reduceat(place[order], starts)
    return bool(2 * extents.min() >= np.ptp(place))


def _not_an_axis(
    roles: Roles, name: str, earlier: list[str], columns: Mapping[str, Column], times: list[Column]
) -> str | None:
    if not earlier:
        return None
    column = columns[name]
    places = [columns[axis] for axis in earlier]
    cells = _count([*times, *places])
    # It is needed to tell the cells apart.
    if _count([*times, *places, column]) >= _MOST * cells:
        return None
    distinct_places = _count(places)
    if cells >= _MOST * distinct_places and _count([*places, column]) >= _MOST * distinct_places:
        return f"it changes with time at a fixed {listing(earlier)}, and an axis does not"
    if is_doubtful(name) and not is_doubtful(earlier[0]):
        return f"{listing(earlier)} alone tells the cells apart"
    if len(earlier) == 2:
        rows = times[0] == times[0][0] if times else slice(None)
        return height_objection(roles, name, earlier, *(c[rows] for c in (*places, column)))
    return None


def _no_time(roles: Roles, columns: Mapping[str, Column], placed: list[str]) -> DataError:
    """The refusal of a table without times, which offers the columns that could hold them."""
    overruled = [reason for reason in roles.reasons if role_of(reason.name) == "t"]
    problem = f"{roles.where} has {listing(list(columns))}, and none is named like t or time"
    if overruled:
        problem = f"{roles.where}: {overruled[0].name} is not the time, since {overruled[0].why}"
    problem += ". If it is one step of a run, name the folder or a pattern of all the steps"
    free = [name for name in columns if name not in placed]
    possible = [name for name in free if 2 * _count([columns[name]]) <= len(columns[name])]
    possible = list(dict.fromkeys([*possible, *(reason.name for reason in overruled)]))
    if not possible:
        return DataError(f"{problem}; otherwise add a column t")
    return undecided(problem, [Reading(f"the times in {n}", {"time": n}) for n in possible])


def _is_surface(plane: Float[np.ndarray, "rows 2"], heights: Column) -> bool:
    """Whether the heights are a function of the place, and neither constant nor along a curve."""
    from scipy.spatial import KDTree

    points = np.unique(np.column_stack([plane, heights]), axis=0)
    if len(points) < 2 * _NEIGHBOURS or not np.isfinite(points).all():
        return False
    spread = points.std(axis=0)
    if not np.ptp(points, axis=0).all() or _count(list(points.T[:2])) < len(points):
        return False
    # One height at every node of a grid is a surface, however rough.
    if _count([points[:, 0]]) * _count([points[:, 1]]) == len(points):
        return True
    points = (points - points.mean(axis=0)) / spread
    probes = points[:: max(1, len(points) // _PROBES)]
    nearest = KDTree(points[:, :2]).query(probes[:, :2], _NEIGHBOURS + 1)[1][:, 1:]
    offsets = points[nearest] - probes[:, None]
    length, width = np.linalg.svd(offsets[..., :2], compute_uv=False).T
    if np.median(width / length) < _CURVE_WIDTH:
        return False
    design = np.concatenate([np.ones_like(offsets[..., :1]), offsets[..., :2]], axis=-1)
    misses = (np.linalg.pinv(design) @ offsets[..., 2:])[:, 0, 0]
    return bool(np.median(abs(misses)) < _SURFACE_MISS)
