"""Checks on the arrays that users hand to `Snapshots`."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lrnr_jax.data.frame import Frame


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


def check_parameters(table: np.ndarray, runs: int) -> Float[np.ndarray, "R k"]:
    """A table with one finite, distinct row of physical parameters for each run."""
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
    return table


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
        self._sound: tuple[np.ndarray, np.ndarray] | tuple[None, None] = None, None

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
        if points is not self._sound[0] and not np.isfinite(points).all():
            raise ValueError(f"{label}: points hold NaN or infinity; remove those points")
        if volumes is not self._sound[1] and not 0 < volumes.min() <= volumes.max() < np.inf:
            raise ValueError(f"{label}: volumes must be positive and finite; remove empty cells")
        self._sound = points, volumes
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
