"""Which variable holds the times.

`Roles` ranks the claims: options, then what the file states, then names. This module supplies the
candidates, and rules out those that the data contradict, since the cells of a frame share one time.
"""

import numpy as np

from lrnr_jax.common.notices import notice
from lrnr_jax.formats.dataset import ROW, SPACE, Clock, Contents
from lrnr_jax.formats.resolver.cells import distinct_rows, is_line
from lrnr_jax.formats.resolver.conventions import time_attribute
from lrnr_jax.formats.roles import Reading, Stated, is_counter, is_doubtful, role_of, undecided
from lrnr_jax.formats.source import DataError, check_frames

_ONE_STEP = "If it is one step of a run, name the folder or a pattern of all the steps"


def find_clock(file: Contents) -> Clock:
    """The times: a variable, a dimension to count along, or an attribute of one step."""
    options = file.options
    stamp = time_attribute(file.data.attrs, options.time) if options.step else None
    vectors = {
        name: variable
        for name, variable in file.variables.items()
        if file.is_bare or (len(variable.dims) <= 1 and variable.is_real)
    }
    lengths = {name: variable.size for name, variable in vectors.items()}
    timed = {v.dims for name, v in vectors.items() if file.role(name) == "t"}
    for dim in file.sizes.keys() - {*vectors, ROW}:
        if dim == options.time or (dim,) not in timed:
            lengths[dim] = file.sizes[dim]

    def objection(name: str) -> str | None:
        return _against_time(file, name) if name in vectors else None

    name = None
    if stamp is None or options.time is None or options.time in lengths:
        claims = [name for name in lengths if file.role(name) == "t"]
        # A single number beside a vector of times is something else, such as a start time.
        for single in (name for name in claims if lengths[name] == 1 and not options.time):
            sure = file.is_bare and not is_doubtful(single)
            rivals = [n for n in claims if lengths.get(n, 0) > 1 and not (sure and is_doubtful(n))]
            if any(objection(rival) is None for rival in rivals):
                del lengths[single]
        stated = _strongest(file, [name for name in lengths if name in vectors])
        name = file.time(list(lengths), stated, objection)

    if name in vectors:
        return file.clock_in(name)
    if options.step and (name is None or lengths[name] == 1):
        clock = Clock(dim=ROW if file.is_table else name)
        if stamp is None:
            return clock
        file.record("an attribute of each step", "time", "the file states it")
        return clock._replace(times=np.array([stamp]))
    if name is None and file.is_bare:
        return Clock()  # `order` may still say which axis counts the frames.
    if name is None:
        raise _no_time_column(file) if file.is_table else _no_time_dimension(file)
    check_frames(lengths[name], file.where)
    notice(f"{file.where} has no values for {name}; counting 0, 1, 2, ...")
    return Clock(np.arange(float(lengths[name])), dim=name)


def _strongest(file: Contents, names: list[str]) -> dict[str, Stated]:
    """The stated role of each variable. Of those stated to be times, only the best are kept."""
    stated = file.stated(names)
    for name in names:
        if file.is_own(name) and role_of(name) == "t" and not is_counter(name):
            stated.setdefault(name, Stated("t", "it is the coordinate of the dimension of time"))

    def weakness(name: str) -> tuple[bool, ...]:
        """The marks against a variable, the most serious first."""
        variable = file.variables[name]
        standard = variable.text("standard_name")
        return (
            standard == "forecast_period" or variable.from_text,
            not file.is_own(name),
            standard == "forecast_reference_time",
            standard != "time" and variable.text("axis") != "T",
        )

    weaknesses = {name: weakness(name) for name, s in stated.items() if s.role == "t"}
    least = min(weaknesses.values(), default=())
    return {name: s for name, s in stated.items() if weaknesses.get(name, least) == least}


def _against_time(file: Contents, name: str) -> str | None:
    """Why a variable cannot hold the times, or None if it can."""
    variable = file.variables[name]
    step = file.options.step
    if file.is_table:
        return _against_time_column(file, name)
    if file.is_bare and variable.size == 1:
        doubtful = is_doubtful(name) and not (step and is_counter(name))
        return "it is one number, such as the length of the run" if doubtful else None
    placed = {v.dims for n, v in file.variables.items() if v.dims and file.role(n) in ("x", "y")}
    on_cells = variable.dims in placed and is_doubtful(name) and not file.is_own(name)
    along_space = any(role_of(dim) in SPACE for dim in variable.dims)
    if on_cells or along_space or not is_line(variable, file.where):
        return "it changes from cell to cell, and a frame's cells share their time"
    if step and is_doubtful(name) and variable.size > 1 and (file.is_bare or name[0].isupper()):
        return "a step has one time, and it holds many"
    return None


def _place_columns(file: Contents) -> list[str]:
    placed = [n for n, v in file.variables.items() if v.dims and file.role(n) in SPACE]
    return [name for name in placed if not is_doubtful(name)] or placed


def _against_time_column(file: Contents, name: str) -> str | None:
    times = file.values(name)
    places = list(map(file.values, _place_columns(file)))
    in_order = bool((times[1:] >= times[:-1]).all())
    sure = not is_doubtful(name) or is_counter(name)
    if (sure and in_order) or not places or distinct_rows(*places) == 1:
        return None
    sizes = np.unique(times, return_counts=True)[1]
    # Some place has two values in this column, which a field of a single frame never has.
    if np.median(sizes) > 1 and distinct_rows(*places, times) > distinct_rows(*places):
        return None
    # No place recurs. These may still be frames of points that move.
    if sizes.min() == 1:
        return "a frame's cells would share their time, and these rows do not"
    if sure:
        return None
    # Such frames each reach across half the domain, which the contours of a field seldom do.
    points = np.column_stack(places)[np.argsort(times)]
    starts = np.cumsum(sizes) - sizes
    extents = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
    regular = len(sizes) > 1 and (in_order or sizes.min() == sizes.max())
    if regular and (2 * extents >= np.ptp(points, axis=0)).all():
        return None
    return "it has one value at each place, as a field does"


def _no_time_column(file: Contents) -> DataError:
    """The error for a table without times. It offers the columns that could hold them."""
    overruled = [reason for reason in file.reasons if role_of(reason.name) == "t"]
    problem = f"{file.where} has {file.summary()}, and none is named like t or time"
    if overruled:
        problem = f"{file.where}: {overruled[0].name} is not the time, since {overruled[0].why}"
    possible = [
        name
        for name, column in file.variables.items()
        if column.dims and name not in _place_columns(file)
        if 2 * distinct_rows(file.values(name)) <= column.size
    ]
    possible = list(dict.fromkeys([*possible, *(reason.name for reason in overruled)]))
    if not possible:
        return DataError(f"{problem}. {_ONE_STEP}; otherwise add a column t")
    readings = [Reading(f"the times in {name}", {"time": name}) for name in possible]
    return undecided(f"{problem}. {_ONE_STEP}", readings)


def _no_time_dimension(file: Contents) -> DataError:
    problem = f"{file.where} has no times among {file.summary()}. {_ONE_STEP}"
    widest = max((v.dims for v in file.variables.values()), key=len)
    placed = {
        dim
        for name, variable in file.variables.items()
        if file.role(name) in SPACE and len(variable.dims) < len(widest)
        for dim in variable.dims
    }
    free = [dim for dim in widest if dim not in placed and role_of(dim) is None]
    if len(widest) < 2 or not free:
        return DataError(problem)
    return undecided(problem, [Reading(f"frames along {dim}", {"time": dim}) for dim in free])
