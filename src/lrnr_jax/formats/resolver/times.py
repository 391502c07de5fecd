"""Which variable holds the times.

`Roles` ranks the claims: options, then what the file states, then names. This module supplies the
candidates, and rules out those that the data contradict, since the cells of a frame share one time.
"""

import numpy as np

from lrnr_jax.common.notices import notice
from lrnr_jax.formats.dataset import ROW, SPACE, Clock, Contents, Variable
from lrnr_jax.formats.resolver.cells import distinct_rows, is_line, recurs
from lrnr_jax.formats.resolver.conventions import time_attribute
from lrnr_jax.formats.roles import Stated, is_counter, is_doubtful, offer, role_of, undecided
from lrnr_jax.formats.source import DataError, check_frames

_ONE_STEP = "If it is one step of a run, name the folder or a pattern of all the steps"


def find_clock(file: Contents) -> Clock:
    """The times: a variable, a dimension to count along, or an attribute of one step."""
    options = file.options
    stamp = time_attribute(file.data.attrs, options.time) if options.step else None
    vectors = {v.name: v for v in file if file.is_bare or (len(v.dims) <= 1 and v.is_real)}
    timed = {v.dims for v in vectors.values() if v.role == "t"}
    dims = [dim for dim in file.sizes if dim == options.time or (dim,) not in timed]
    dims = [dim for dim in dims if dim not in vectors and dim != ROW]

    name = None
    if stamp is None or options.time in (None, *vectors, *dims):
        name = _choose(file, list(vectors.values()), dims)
    if name in vectors:
        return file.clock_in(vectors[name])
    if options.step and (name is None or file.sizes[name] == 1):
        if stamp is not None:
            file.record("an attribute of each step", "time", "the file states it")
        times = np.array([np.nan if stamp is None else stamp])
        return Clock(times, dim=ROW if file.is_table else name)
    if name is None and file.is_bare:
        return Clock()  # `order` may still say which axis counts the frames.
    if name is None:
        raise _no_time_column(file) if file.is_table else _no_time_dimension(file)
    check_frames(file.sizes[name], file.where)
    notice(f"{file.where} has no values for {name}; counting 0, 1, 2, ...")
    return Clock(np.arange(float(file.sizes[name])), dim=name)


def _choose(file: Contents, vectors: list[Variable], dims: list[str]) -> str | None:
    """The variable or the dimension of time, if there is one."""
    lengths = {v.name: v.size for v in vectors} | {dim: file.sizes[dim] for dim in dims}

    def objection(name: str) -> str | None:
        return None if name in dims else _against_time(file, file.variables[name])

    # A single number beside a vector of times is something else, such as a start time.
    claims = [v.name for v in vectors if v.role == "t"] + [d for d in dims if role_of(d) == "t"]
    for single in [name for name in claims if lengths[name] == 1 and not file.options.time]:
        sure = file.is_bare and not is_doubtful(single)
        rivals = [n for n in claims if lengths.get(n, 0) > 1 and not (sure and is_doubtful(n))]
        if any(objection(rival) is None for rival in rivals):
            del lengths[single]
    stated = _strongest([v for v in vectors if v.name in lengths])
    return file.time(list(lengths), stated, objection)


def _strongest(variables: list[Variable]) -> dict[str, Stated]:
    """The stated role of each variable. Of those stated to be times, only the best are kept."""
    own = [v for v in variables if v.is_own and v.role == "t" and not is_counter(v.name)]
    stated = {v.name: Stated("t", "it is the coordinate of the dimension of time") for v in own}
    stated |= {v.name: v.stated for v in variables if v.stated}

    def weakness(variable: Variable) -> tuple[bool, ...]:
        """The marks against a variable, the most serious first."""
        standard = variable.text("standard_name")
        return (
            standard == "forecast_period" or variable.from_text,
            not variable.is_own,
            standard == "forecast_reference_time",
            standard != "time" and variable.text("axis") != "T",
        )

    weaknesses = {v.name: weakness(v) for v in variables if v.name in stated and v.role == "t"}
    least = min(weaknesses.values(), default=())
    return {name: s for name, s in stated.items() if weaknesses.get(name, least) == least}


def _against_time(file: Contents, variable: Variable) -> str | None:
    """Why a variable cannot hold the times, or None if it can."""
    name, step = variable.name, file.options.step
    if file.is_table:
        return _against_time_column(file, variable)
    if file.is_bare and variable.size == 1:
        doubtful = is_doubtful(name) and not (step and is_counter(name))
        return "it is one number, such as the length of the run" if doubtful else None
    placed = {v.dims for v in file if v.dims and v.role in ("x", "y")}
    on_cells = variable.dims in placed and is_doubtful(name) and not variable.is_own
    along_space = any(role_of(dim) in SPACE for dim in variable.dims)
    if on_cells or along_space or not is_line(variable, file.where):
        return "it changes from cell to cell, and a frame's cells share their time"
    if step and is_doubtful(name) and variable.size > 1 and (file.is_bare or name[0].isupper()):
        return "a step has one time, and it holds many"
    return None


def _place_columns(file: Contents) -> list[Variable]:
    placed = [v for v in file if v.dims and v.role in SPACE]
    return [v for v in placed if not is_doubtful(v.name)] or placed


def _against_time_column(file: Contents, column: Variable) -> str | None:
    times = file.values(column)
    places = list(map(file.values, _place_columns(file)))
    in_order = bool((times[1:] >= times[:-1]).all())
    sure = not is_doubtful(column.name) or is_counter(column.name)
    if (sure and in_order) or not places or distinct_rows(*places) == 1:
        return None
    sizes = np.unique(times, return_counts=True)[1]
    # Some place has two values in this column, which a field of a single frame never has.
    if np.median(sizes) > 1 and distinct_rows(*places, times) > distinct_rows(*places):
        return None
    # No place recurs. These may still be frames of points that move.
    if sizes.min() == 1:
        return "a frame's cells would share their time, and these rows do not"
    # Such frames each reach across half the domain, which the contours of a field seldom do.
    points = np.column_stack(places)[np.argsort(times)]
    starts = np.cumsum(sizes) - sizes
    extents = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
    regular = len(sizes) > 1 and (in_order or sizes.min() == sizes.max())
    if sure or (regular and (2 * extents >= np.ptp(points, axis=0)).all()):
        return None
    return "it has one value at each place, as a field does"


def _no_time_column(file: Contents) -> DataError:
    """The error for a table without times. It offers the columns that could hold them."""
    overruled = [reason for reason in file.reasons if role_of(reason.name) == "t"]
    problem = f"{file.where} has {file.summary()}, and none is named like t or time"
    if overruled:
        problem = f"{file.where}: {overruled[0].name} is not the time, since {overruled[0].why}"
    others = [v for v in file if v.dims and v not in _place_columns(file)]
    possible = [v.name for v in others if recurs(file.values(v))] + [r.name for r in overruled]
    offers = [offer(f"the times in {name}", time=name) for name in possible]
    return undecided(f"{problem}. {_ONE_STEP}", offers, "; otherwise add a column t")


def _no_time_dimension(file: Contents) -> DataError:
    widest = max((v.dims for v in file), key=len)
    placed = {dim for v in file if v.role in SPACE and len(v.dims) < len(widest) for dim in v.dims}
    free = [dim for dim in widest if len(widest) > 1 and dim not in placed and not role_of(dim)]
    offers = [offer(f"frames along {dim}", time=dim) for dim in free]
    return undecided(f"{file.where} has no times among {file.summary()}. {_ONE_STEP}", offers)
