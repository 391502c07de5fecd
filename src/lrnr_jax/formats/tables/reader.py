"""A text table as a `Dataset`, whether it has a row or a column for each time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.metadata import UNIX_SECONDS
from lrnr_jax.formats.dataset import ROW, Dataset, Variable
from lrnr_jax.formats.roles import Stated, role_of
from lrnr_jax.formats.source import NAME_KEY, DataError, Options
from lrnr_jax.formats.tables.table import (
    DELIMITERS,
    SPACES,
    Header,
    Row,
    Table,
    column_name,
    column_units,
    filled_width,
    find_header,
    head_of,
    is_label,
    parse_table,
    read_lines,
    split_rows,
    splitting,
)
from lrnr_jax.formats.tables.text import from_serial, is_value, to_number

# ParaView writes "Points:0" from Save Data, and "Points_0" from the spreadsheet view.
_PARAVIEW_AXIS = re.compile(r"Points[:_]([012])", re.IGNORECASE)
_PARAVIEW_EXTRA = re.compile(
    r"vtk(?!ValidPointMask)[A-Z]\w*|Points_Magnitude|arc_length|(Point|Cell) (ID|Type)"
    r"|Block Number|Process ID|Structured Coordinates[:_][012]"
)

_UNNAMED_FIELD = "q0"
# The names, and perhaps a row of units.
_HEADER_ROWS = 2
_TIME = r"(?:t|time)\s*=\s*(?P<time>[+-]?(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:e[+-]?\d+)?)"
_UNIT = r"(?:[mµun]?s|sec|min|h|d|a|days?)"
# A sweep adds the values of its parameters, as in "u @ t=0, speed=2".
_SWEEP = r"(?P<sweep>(?:, ?\w+=[^\s,]+)*)"
# "t=0.1s", "u(t=0.1)", "u_t=0.1" or "u (m/s) @ t=0.1".
_TIMED_CELL = re.compile(
    rf"(?:(?P<field>.*?)(?:\s*@\s*|\s*[(\[]|[\s_]))?{_TIME} ?(?P<unit>{_UNIT})?{_SWEEP}[)\]]?"
    r"(?P<field_unit>\s*(?:\(.*\)|\[.*\]))?",
    re.IGNORECASE,
)
# Where such a cell ends in a line. COMSOL pads its columns, but a long name fills the padding.
_END_OF_CELL = re.compile(
    rf"(?<![a-z]){_TIME}(?:{_UNIT}\b| {_UNIT}(?=  |$))?{_SWEEP}[)\]]?", re.IGNORECASE
)
# Such a header has a letter that is in no number, and later a digit.
_MAY_HOLD_TIMES = re.compile(r"[\W\deE]*+[^\W\d]\D*+\d")
_COMSOL_FACT = re.compile(r'%\s*(Dimension|Length unit)[:,]\s*"?([^\s"]+)')


class Timed(NamedTuple):
    """What the header says of a column that holds one field at one time."""

    field: str
    time: float
    time_unit: str | None = None
    sweep: str = ""


class WideHeader(NamedTuple):
    """A header, and for each of its cells the field and time, if it gives them."""

    header: Header
    timed: list[Timed | None]


def open_table(path: Path, options: Options) -> Dataset:
    """The columns of a table, with a row for each time and point."""
    lines = read_lines(path, options.encoding)
    with splitting(path):
        if wide := find_wide_header(lines):
            table, stated = long_table(lines, wide, str(path), options.decimal)
        else:
            table = parse_table(lines, find_header(lines, path), str(path), options.decimal)
            stated = {}
    if len(table.names) < 2:
        raise DataError(f"{path} has just one column; a table needs a header such as t,x,u")

    columns = {name: _column(table, name, stated.get(name)) for name in table.names}
    points = list(filter(None, map(_PARAVIEW_AXIS.fullmatch, columns)))
    for match in points:
        role = Stated("xyz"[int(match[1])], "ParaView writes coordinates under this name")
        title = {NAME_KEY: role.role} if options.axes is None else {}
        columns[match[0]] = replace(columns[match[0]].having(**title), role=role)
    for name in filter(_PARAVIEW_EXTRA.fullmatch, columns if points else ()):
        columns[name] = replace(columns[name], skip="ParaView added it")
    if twins := table.time_twins():
        kept, spare = twins[::-1] if twins[1] in options.named else twins
        columns[spare] = replace(columns[spare], skip=f"it gives the same times as {kept}")
    nbytes = 8 * len(columns) * len(table.lines)
    return Dataset("table", columns, lines=table.lines, padded=bool(points), nbytes=nbytes)


def _column(table: Table, name: str, role: Stated | None) -> Variable:
    """A column that is converted on first use, so that a fault matters only if it is wanted."""
    if not table.is_numeric(name):
        return Variable.unreadable("it holds no numbers")
    timed = table.is_timed(name)
    whole = cache(partial(table.times, name) if timed else partial(table.numbers, name, gaps=True))
    unit = table.time_units(name) if timed else table.units.get(name)
    is_date = "date" in name.lower() and role_of(name) == "t"
    if is_date and not unit and (seconds := from_serial(whole())) is not None:
        notice(
            f"{table.where}: {name} is read as a spreadsheet's serial dates. To keep the numbers, "
            f"give the column a unit, as in '{name} (days)'"
        )
        return Variable.of(seconds, [ROW], {"units": UNIX_SECONDS})
    if name.lower() == "volume":
        role = Stated("volume", "its name says so")
    return Variable(
        (len(table.lines),),
        np.dtype(float),
        lambda key: whole()[key],
        (ROW,),
        {"units": unit or ""},
        role,
        skip="it only labels the rows" if is_label(name) else "",
        from_text=timed,
    )


def find_wide_header(lines: Sequence[str]) -> WideHeader | None:
    """A header whose cells give times, as "x,u @ t=0.1" and "x,0,0.1" do, if there is one."""
    head = head_of(lines)
    if not any(map(_MAY_HOLD_TIMES.match, head)):
        return None
    for header in _rows_above_values(head):
        timed = [_timed(cell) if "=" in cell else None for cell in header.cells]
        if not any(timed):
            timed = _pivoted(header.cells)
        static = [cell for cell, column in zip(header.cells, timed, strict=True) if not column]
        has_time_column = any(column_name(cell) in ("t", "time", "Time") for cell in static)
        if any(timed) and static and not has_time_column:
            return WideHeader(header, timed)
    return None


def long_table(
    lines: list[str], wide: WideHeader, where: str, decimal: str | None
) -> tuple[Table, dict[str, Stated]]:
    """The same data with a row for each time and point, and what the file says of its columns."""
    header, timed = wide
    # Each timed column gets a name of its own, which errors about its cells then show.
    cells = [
        f"'{cell} (column {i + 1})" if column else cell
        for i, (cell, column) in enumerate(zip(header.cells, timed, strict=True))
    ]
    table = parse_table(lines, header._replace(cells=cells), where, decimal)
    sources = {
        column_name(cell): column for cell, column in zip(cells, timed, strict=True) if column
    }
    time_unit = _only_time_unit(list(sources.values()), where)
    times, by_field = _by_field_and_time(sources, where)

    static = [name for name in table.names if name not in sources]
    columns: dict[str, Sequence[str] | np.ndarray] = {}
    for name in static:
        stored = table.columns[name]
        is_array = isinstance(stored, np.ndarray)
        columns[name] = np.tile(stored, len(times)) if is_array else list(stored) * len(times)
    for field, names in by_field.items():
        if column_name(field) in columns:
            raise DataError(f"{where}: two columns are named {column_name(field)!r}; rename one")
        columns[column_name(field)] = np.concatenate(
            [table.numbers(names[time], gaps=True) for time in times]
        )
    time_name = "time" if "t" in columns else "t"
    columns[time_name] = np.repeat(times, len(table.lines))

    units = {**table.units, **column_units(Header(header.delimiter, list(by_field), 0))}
    if time_unit:
        units[time_name] = time_unit
    stated = {time_name: Stated("t", "the header gives each column's time")}
    matches = filter(None, map(_COMSOL_FACT.match, lines[: header.end]))
    facts = {match[1]: match[2] for match in matches}
    if facts.get("Dimension") == str(len(static)):
        for name, role in zip(static, "xyz", strict=False):
            stated[name] = Stated(role, "COMSOL writes the coordinates first")
            if "Length unit" in facts:
                units.setdefault(name, facts["Length unit"])
    return Table(where, columns, list(table.lines) * len(times), table.decimal, units), stated


def _rows_above_values(head: Sequence[str]) -> Iterator[Header]:
    """For each delimiter, the rows just above the first that starts with a value, if as wide."""
    for delimiter in DELIMITERS:
        above: list[Row] = []
        for row in split_rows(head, delimiter):
            if len(row.cells) > 1 and is_value(row.cells[0]):
                break
            above.append(row)
        else:
            continue
        width = filled_width(row.cells)
        for line, cells in reversed(above[-_HEADER_ROWS:]):
            cells = cells[: filled_width(cells)]
            if delimiter == SPACES and "=" in head[line - 1]:
                cells = _spaced_cells(head[line - 1], width)
            if len(cells) == width or (delimiter != SPACES and 1 < width < len(cells)):
                # A row with numbers is data, even if its first cell is faulty, and no row of units.
                is_data = any(map(is_value, above[-1].cells))
                yield Header(delimiter, cells, line if is_data else above[-1].line)
                # Only a row of units may stand between the header and the values.
                if any(role_of(column_name(cell)) for cell in cells):
                    break


def _spaced_cells(line: str, width: int) -> list[str]:
    """Split "% X  Y  u (m/s) @ t=0  u (m/s) @ t=1", whose cells hold spaces themselves."""
    line = line.lstrip("#% \t")
    ends = [match.end() for match in _END_OF_CELL.finditer(line)]
    cells = [line[start:end].strip() for start, end in pairwise([0, *ends])]
    if not cells:
        return []
    # The coordinates come before the first time, each a word and perhaps a unit.
    coordinates = []
    for _ in range(width - len(cells)):
        word = re.match(r"\S+(?: (?:\([^()]*\)|\[[^][]*\]))?\s+", cells[0])
        if word is None:
            return []
        coordinates.append(word[0].strip())
        cells[0] = cells[0][word.end() :]
    return [*coordinates, *cells]


def _pivoted(cells: list[str]) -> list[Timed | None]:
    """The times in a header of coordinates and then rising numbers; otherwise none."""
    axes = list(takewhile(lambda cell: role_of(column_name(cell)) in ("x", "y", "z"), cells))
    try:
        times = [_time_in(cell) for cell in cells[len(axes) :]] if axes else []
    except ValueError:
        times = []
    if len(times) < 2 or not all(earlier < later for earlier, later in pairwise(times)):
        return [None] * len(cells)
    return [*[None] * len(axes), *(Timed(_UNNAMED_FIELD, time) for time in times)]


def _time_in(text: str) -> float:
    return to_number(text, "," if "," in text else ".")


def _timed(cell: str) -> Timed | None:
    match = _TIMED_CELL.fullmatch(cell)
    if match is None:
        return None
    field = (match["field"] or _UNNAMED_FIELD) + (match["field_unit"] or "")
    return Timed(field, _time_in(match["time"]), match["unit"], match["sweep"].lstrip(", "))


def _by_field_and_time(
    sources: dict[str, Timed], where: str
) -> tuple[list[float], dict[str, dict[float, str]]]:
    """All the times, and the column of each field at each of them."""
    sweeps = list(dict.fromkeys(column.sweep for column in sources.values()))
    if len(sweeps) > 1:
        raise DataError(
            f"{where} holds a sweep over {listing(sweeps, 4)}; export a file for each run"
        )
    by_field: dict[str, dict[float, str]] = {}
    repeats = []
    for name, column in sources.items():
        if by_field.setdefault(column.field, {}).setdefault(column.time, name) != name:
            repeats.append(name)
    if repeats:
        notice(f"{where}: left out {listing(repeats, 4)}: an earlier column has the same time")
    times = sorted({column.time for column in sources.values()})
    for field, names in by_field.items():
        if missing := [time for time in times if time not in names]:
            raise DataError(
                f"{where} has no column of {field} at t = {listing(missing, 4)}; export every "
                "field at the same times"
            )
    return times, by_field


def _only_time_unit(columns: list[Timed], where: str) -> str | None:
    units = sorted({column.time_unit for column in columns if column.time_unit})
    if len(units) > 1:
        raise DataError(f"{where} gives times in {listing(units)}; write them all in one unit")
    return units[0] if units else None
