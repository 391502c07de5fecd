"""Checking the arrays that users pass to `Snapshots`, and turning them into times and frames."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Frame, cell_edges, grid_points
from lrnr_jax.data.metadata import UNIX_SECONDS, Metadata

# One array for all frames, or a list with one array per frame.
PerFrame: TypeAlias = ArrayLike | Sequence[ArrayLike]


def real_array(value: object, name: str) -> np.ndarray:
    """A float64 copy of `value`, with masked entries as NaN."""
    return np.asarray(np.ma.filled(real_view(value, name).astype(np.float64), np.nan))


def real_view(value: object, name: str) -> np.ndarray:
    """`value` as an array of real numbers, not copied if it is one."""
    try:
        array = np.asanyarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; pass a regular array") from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex; pass its real and imaginary parts as two fields")
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}; convert it first")
    return array


def finite_vector(value: object, name: str) -> Float[np.ndarray, " n"]:
    """A non-empty vector of finite numbers; a single row or column counts as one."""
    array = real_array(value, name)
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise ValueError(f"{name} must be a non-empty vector, but has shape {array.shape}")
    array = array.ravel()
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        raise ValueError(f"{name}[{bad[0]}] is {array[bad[0]]}; every entry must be finite")
    return array


def check_rising(times: Float[np.ndarray, " T"]) -> None:
    """Refuse repeated or unsorted times."""
    bad = np.flatnonzero(np.diff(times) <= 0)
    if not bad.size:
        return
    i = bad[0]
    if times[i] == times[i + 1]:
        raise ValueError(
            f"times: frames {i} and {i + 1} repeat the time {times[i]:.12g}; drop one of them "
            "(or, if the times were rounded to float32, pass them as float64)"
        )
    raise ValueError(
        f"times must increase, but frame {i} is at {times[i]:.12g} and frame {i + 1} at "
        f"{times[i + 1]:.12g}; sort the frames by time"
    )


def parameter_table(
    parameters: ArrayLike | Mapping[str, ArrayLike], names: Sequence[str] | None, runs: int
) -> tuple[Float[np.ndarray, "R k"], tuple[str, ...]]:
    """One finite, distinct row of physical parameters for each run, and the columns' names."""
    if isinstance(parameters, Mapping):
        coded = _coded_categories(parameters)
        names, parameters = names or list(coded), real_array([*coded.values()], "parameters").T
    table = _as_columns(real_array(parameters, "parameters"))
    if table.ndim != 2 or len(table) != runs or table.size == 0:
        raise ValueError(
            f"parameters must have shape ({runs}, k), a row for each run, but has {table.shape}"
        )
    seen: dict[tuple[float, ...], int] = {}
    for i, row in enumerate(table.tolist()):
        if not np.isfinite(row).all():
            raise ValueError(f"parameters of run {i} are {row}; every one must be finite")
        if seen.setdefault(tuple(row), i) != i:
            raise ValueError(
                f"runs {seen[tuple(row)]} and {i} have the same parameters, {row}; drop one, or "
                "add the parameter that tells them apart"
            )
    return table, names_for(names, [f"mu{i}" for i in range(table.shape[1])], "names")


def names_for(
    given: Sequence[str] | None, default: Sequence[str], argument: str
) -> tuple[str, ...]:
    """As many distinct names as `default` has: the given ones, or else those."""
    if given is None:
        return tuple(default)
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(names) != len(default) or len(set(names)) != len(names):
        raise ValueError(f"{argument} must be {len(default)} distinct names, but is {names}")
    return names


class FrameCheck:
    """Refuses a frame of the wrong shape, or one that is not finite, and freezes the others.

    Points and volumes that a frame shares with the one before are not checked again.
    """

    def __init__(self, fields: Sequence[str], dimension: int) -> None:
        self._fields, self._dimension = fields, dimension
        self._checked: tuple[np.ndarray, np.ndarray] | tuple[None, None] = None, None

    def __call__(self, frame: Frame, label: str, *, finite: bool = False) -> Frame:
        """`frame`, read-only. With `finite`, the caller has already checked its values."""
        points, values, volumes = frame
        n = len(points)
        if n == 0:
            raise ValueError(f"{label} has no points; drop that frame")
        shapes = (n, self._dimension), (n, len(self._fields)), (n,)
        if (points.shape, values.shape, volumes.shape) != shapes:
            raise ValueError(
                f"{label}: expected points {shapes[0]}, values {shapes[1]} and volumes "
                f"{shapes[2]}, but got {points.shape}, {values.shape} and {volumes.shape}"
            )
        if points is not self._checked[0] and not np.isfinite(points).all():
            raise ValueError(f"{label}: points hold NaN or infinity; remove those points")
        if volumes is not self._checked[1] and not 0 < volumes.min() <= volumes.max() < np.inf:
            raise ValueError(f"{label}: volumes must be positive and finite; remove empty cells")
        self._checked = points, volumes
        if not (finite or np.isfinite(values).all()):
            cell, field = np.argwhere(~np.isfinite(values))[0]
            kind = "NaN" if np.isnan(values[cell, field]) else "infinity"
            raise ValueError(
                f"{label}, field {self._fields[field]!r}: {kind} at point "
                f"{points[cell].tolist()}; drop the frame, or leave such cells out and use "
                "Snapshots.from_points"
            )
        for array in frame:
            array.flags.writeable = False
        return frame


def times_of(
    times: ArrayLike, metadata: Metadata | None
) -> tuple[Float[np.ndarray, " T"], Metadata]:
    """The times as numbers, and the metadata that says which dates those stand for."""
    metadata = metadata or Metadata()
    first = next(iter(np.asarray(times, object).flat), None)
    is_date = isinstance(first, np.datetime64) or hasattr(first, "year")
    if is_date or getattr(times, "dtype", np.dtype(float)).kind == "M":
        if not metadata.dated:
            calendar = metadata.calendar or getattr(first, "calendar", "")
            metadata = replace(metadata, time_units=UNIX_SECONDS, calendar=calendar)
        times = metadata.numbers(times)
    return finite_vector(times, "times"), metadata


def grid_centres(coordinates: Sequence[ArrayLike]) -> list[Float[np.ndarray, " _"]]:
    """The cell centres along each axis of a tensor grid, checked."""
    if len(coordinates) == 0 or np.ndim(coordinates[0]) == 0:
        raise ValueError("coordinates must be a list with one vector an axis: [x] or [x, y]")
    centres = [finite_vector(c, f"coordinates[{i}]") for i, c in enumerate(coordinates)]
    for i, steps in enumerate(map(np.diff, centres)):
        if not ((steps > 0).all() or (steps < 0).all()):
            raise ValueError(
                f"coordinates[{i}] must rise or fall strictly; sort it with the values, or "
                "use Snapshots.from_points"
            )
    return centres


def grid_frames(
    count: int, coordinates: Sequence[ArrayLike], values: np.ndarray
) -> Callable[[int], Frame]:
    """Gives each of the `count` frames that the arguments of `Snapshots.from_grid` describe."""
    centres = grid_centres(coordinates)
    shape = (count, *map(len, centres))
    if shape not in (values.shape, values.shape[:-1]) or values.size == 0:
        raise ValueError(
            f"values has shape {values.shape}, but the times and coordinates call for "
            f"{shape}, with or without a last axis of fields; put time first"
        )
    points = grid_points(centres)
    volumes = reduce(np.multiply.outer, [abs(np.diff(cell_edges(c))) for c in centres]).ravel()
    return lambda i: _unmasked_frame(points, values[i].reshape(len(points), -1), volumes)


def point_frames(
    count: int, points: PerFrame, values: PerFrame, volumes: PerFrame | None
) -> list[Frame]:
    """The `count` frames that the arguments of `Snapshots.from_points` describe."""
    each_values = [_as_columns(array) for array in _by_frame(values, count, "values")]
    if _is_by_frame(points, each_values):
        each_points = [
            _as_columns(real_array(p, "points")) for p in _by_frame(points, count, "points")
        ]
    else:
        each_points = [_as_columns(real_array(points, "points"))] * count
    if volumes is None:
        equal = {n: np.ones(n) / n for n in map(len, each_points)}
        each_volumes = [equal[len(p)] for p in each_points]
    elif (entries := _entries(volumes)) and np.ndim(entries[0]):
        each_volumes = [real_array(v, "volumes") for v in _by_frame(volumes, count, "volumes")]
    else:
        each_volumes = [real_array(volumes, "volumes")] * count
    return list(map(_unmasked_frame, each_points, each_values, each_volumes))


def _unmasked_frame(points: np.ndarray, values: np.ndarray, volumes: np.ndarray) -> Frame:
    """A float64 frame without the cells in which any field is masked.

    Arrays that do not fit together are passed on, for `FrameCheck` to refuse.
    """
    frame = Frame(points, real_array(values, "values"), volumes)
    fits = values.ndim == 2 and points.shape[:1] == values.shape[:1] == volumes.shape
    if not (np.ma.is_masked(values) and fits):
        return frame
    kept = ~np.ma.getmaskarray(values).any(axis=1)
    return Frame(points[kept], frame.values[kept], volumes[kept])


def _coded_categories(parameters: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
    """Replace each parameter of text by indicators: one for each category but the first."""
    coded: dict[str, ArrayLike] = {}
    for name, values in parameters.items():
        cells = _entries(values)
        if not cells or not all(isinstance(cell, str) for cell in cells):
            coded[name] = values
            continue
        first, *others = dict.fromkeys(map(str, cells))
        indicators = {f"{name}_{other}": np.array(cells) == other for other in others}
        if not others:
            raise ValueError(f"the parameter {name!r} is {first!r} in every run; leave it out")
        if taken := indicators.keys() & {*parameters, *coded}:
            raise ValueError(f"the categories of {name!r} need the name {min(taken)!r}; rename it")
        coded |= indicators
        notice(
            f"{name!r} holds categories, and is coded as {listing(list(indicators))}: 1 for that "
            f"category, and 0 for any other, such as {first!r}. If it is no parameter, remove it"
        )
    return coded


def _as_columns(array: np.ndarray) -> np.ndarray:
    """A vector as a table of one column; any other array as it is."""
    return array.reshape(-1, 1) if array.ndim < 2 else array


def _entries(value: PerFrame) -> list[ArrayLike]:
    """What lies along the first axis; nothing for a number."""
    try:
        return list(value)  # type: ignore[arg-type]
    except TypeError:
        return []


def _by_frame(arrays: PerFrame, count: int, name: str) -> list[np.ndarray]:
    entries = _entries(arrays)
    if len(entries) != count:
        raise ValueError(
            f"{name} has {len(entries)} frames but there are {count} times; put time first"
        )
    return [real_view(array, f"{name}[{i}]") for i, array in enumerate(entries)]


def _is_by_frame(points: PerFrame, values: list[np.ndarray]) -> bool:
    """Whether `points` holds one array per frame, as opposed to one (N, d) array for all."""
    if not isinstance(points, list | tuple):
        return getattr(points, "ndim", 0) == 3
    if not points or np.ndim(points[0]) != 1:
        return bool(points) and np.ndim(points[0]) == 2
    # A list of vectors: N points of d coordinates, or T frames of 1d points.
    by_frame = list(map(len, points)) == list(map(len, values))
    if by_frame and all(len(v) == len(points) > 1 for v in values):
        raise ValueError(
            "points could be one list of points or a list per frame; pass one (N, d) array, or "
            "a list of (N, 1) arrays"
        )
    return by_frame or len(set(map(len, points))) > 1
