"""The times of labelled data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.arrays.cf import Labelled, LabelledFile, statement
from lrnr_jax.formats.arrays.h5items import time_attribute
from lrnr_jax.formats.names import is_counter, is_doubtful, role_of
from lrnr_jax.formats.roles import Reading, Roles, Stated, undecided
from lrnr_jax.formats.source import MAX_FRAMES, DataError

# Set on times that were stored as text, which yield to numbers.
FROM_TEXT_KEY = "lrnr_from_text"


class Clock(NamedTuple):
    """The times, the variable and dimension that hold them if any do, and their meaning."""

    times: Float[np.ndarray, " T"]
    name: str | None = None
    dim: str | None = None
    units: str | None = None
    calendar: str | None = None


def find_clock(roles: Roles, file: LabelledFile) -> Clock:
    """The times of a file: a variable, a dimension to count along, or a step's attribute."""
    options = roles.options
    vectors = {name: v for name, v in file.variables.items() if len(v.dims) <= 1 and v.is_real}
    stamp = time_attribute(file.attrs, options.time) if options.step else None
    if stamp is not None and options.time is not None:
        return _stamped(roles, stamp)

    # A dimension with no times of its own is counted, if it is named like time or asked for.
    timed = {v.dims for name, v in vectors.items() if file.role(name) == "t"}
    bare = [
        dim
        for dim in file.sizes
        if dim not in vectors and (dim == options.time or (dim,) not in timed)
    ]
    lengths = {name: v.array.size for name, v in vectors.items()}
    lengths |= {dim: file.sizes[dim] for dim in bare}

    placed = {v.dims for name, v in vectors.items() if v.dims and file.role(name) in ("x", "y")}

    def objection(name: str) -> str | None:
        if name not in vectors:
            return None
        dims = vectors[name].dims
        on_cells = dims in placed and is_doubtful(name) and not file.is_own(name)
        if on_cells or any(role_of(dim) in ("x", "y", "z") for dim in dims):
            return "it changes along an axis of space, and a frame's cells share their time"
        if name[0].isupper() and is_doubtful(name) and options.step and lengths[name] > 1:
            return "a step has one time, and it holds many"
        return None

    claims = [n for n in lengths if (file.role(n) if n in vectors else role_of(n)) == "t"]
    longest = max((lengths[name] for name in claims if objection(name) is None), default=0)
    # One number beside a vector of times is a forecast's start, or the like.
    names = [name for name in lengths if options.time or lengths[name] > 1 or longest <= 1]
    name = roles.time(names, _strongest(file, [n for n in names if n in vectors]), objection)

    if name in vectors:
        variable = vectors[name]
        times = variable.array.coordinate(f"{roles.where}: {name}").ravel()
        dim = variable.dims[0] if variable.dims else None
        return Clock(times, name, dim, _time_units(variable), variable.text("calendar") or None)
    if options.step and (name is None or lengths[name] == 1):
        untimed = Clock(np.array([np.nan])) if stamp is None else _stamped(roles, stamp)
        return untimed._replace(dim=name)
    if name is None:
        raise _no_time(roles, file)
    if not 0 < lengths[name] <= MAX_FRAMES:
        raise DataError(f"{roles.where} has {lengths[name]:,} frames, not 1 to {MAX_FRAMES:,}")
    notice(f"{roles.where} has no values for {name}; counting 0, 1, 2, ...")
    return Clock(np.arange(float(lengths[name])), dim=name)


def _stamped(roles: Roles, time: float) -> Clock:
    roles.record("an attribute of each step", "time", "the file states it")
    return Clock(np.array([time]))


def _strongest(file: LabelledFile, names: list[str]) -> dict[str, Stated]:
    """What is stated of each variable, less the weaker of its statements about time."""
    stated = {name: s for name in names if (s := statement(file.variables[name]))}
    for name in names:
        if file.is_own(name) and role_of(name) == "t" and not is_counter(name):
            stated.setdefault(name, Stated("t", "it is the coordinate of the dimension of time"))

    def weakness(name: str) -> tuple[bool, ...]:
        variable = file.variables[name]
        standard = variable.text("standard_name")
        return (
            standard == "forecast_period" or FROM_TEXT_KEY in variable.attrs,
            not file.is_own(name),
            standard == "forecast_reference_time",
            standard != "time" and variable.text("axis") != "T",
        )

    weaknesses = {name: weakness(name) for name, s in stated.items() if s.role == "t"}
    least = min(weaknesses.values(), default=())
    return {name: s for name, s in stated.items() if weaknesses.get(name, least) == least}


def _time_units(variable: Labelled) -> str | None:
    """The unit, without an origin that is no date, as in WRF's "minutes since simulation start"."""
    unit, _, origin = variable.text("units").partition(" since ")
    return variable.text("units") if origin.strip()[:1].isdigit() else unit or None


def _no_time(roles: Roles, file: LabelledFile) -> DataError:
    problem = (
        f"{roles.where} has no times among {listing(file.contents())}. If it is one step of a "
        "run, name the folder or a pattern of all the steps"
    )
    widest = max((v.dims for v in file.variables.values()), key=len, default=())
    placed = {
        dim
        for name, variable in file.variables.items()
        if file.role(name) in ("x", "y", "z") and len(variable.dims) < len(widest)
        for dim in variable.dims
    }
    free = [dim for dim in widest if dim not in placed and role_of(dim) is None]
    if len(widest) < 2 or not free:
        return DataError(problem)
    return undecided(problem, [Reading(f"frames along {dim}", {"time": dim}) for dim in free])
