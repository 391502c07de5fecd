"""Tables as people save them, from any editor, spreadsheet or country."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import chain
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.common.types import PathLike
from lrnr_jax.data.metadata import UNIX_SECONDS, Metadata
from lrnr_jax.formats.dataset import ROW, Dataset, Variable
from lrnr_jax.formats.roles import Stated, is_doubtful, role_of
from lrnr_jax.formats.source import NAME_KEY, DataError, Options
from lrnr_jax.formats.tables import text
from lrnr_jax.formats.tables.header import (
    SPACES,
    Header,
    Timed,
    column_name,
    column_units,
    find_header,
)

# In order of preference, as the name of a gauge.
LABEL_COLUMNS = ("gauge", "gauge id", "gauge_id", "station", "sensor", "point", "name", "id")

# A spreadsheet takes a cell that starts with one of these for a formula, or drops the quote.
_RISKY_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")

# ParaView writes "Points:0" from Save Data, and "Points_0" from the spreadsheet view.
_PARAVIEW_AXIS = re.compile(r"Points[:_]([012])", re.IGNORECASE)
_PARAVIEW_EXTRA = re.compile(
    r"vtk(?!ValidPointMask)[A-Z]\w*|Points_Magnitude|arc_length|(Point|Cell) (ID|Type)"
    r"|Block Number|Process ID|Structured Coordinates[:_][012]"
)
_DAY = 24 * 3600
_COMSOL_FACT = re.compile(r'(?m)^%\s*(Dimension|Length unit)[:,][ \t]*"?([^\s"]+)')


@dataclass(frozen=True)
class Table:
    """Named columns. Errors about a cell give its file, line and column.

    Attributes:
        where: The file.
        columns: Trimmed cells by column name, which has lost its unit. A table that holds
            nothing but plain numbers has arrays here; use the methods.
        lines: The line of each row, from 1.
        decimal: The decimal mark.
        units: The unit of each column whose header gives one.
        stated: The roles that a wide header gives to columns.
    """

    where: str
    columns: Mapping[str, Sequence[str] | np.ndarray]
    lines: Sequence[int]
    decimal: str
    units: Mapping[str, str]
    stated: Mapping[str, Stated] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The column names, in order."""
        return list(self.columns)

    def strings(self, name: str) -> list[str]:
        """A column as text."""
        column = self.columns[name]
        if isinstance(column, np.ndarray):
            return [repr(number).removesuffix(".0") for number in column.tolist()]
        return list(column)

    def is_numeric(self, name: str) -> bool:
        """Whether any cell of a column is a number or a date."""
        column = self.columns[name]
        return isinstance(column, np.ndarray) or any(map(text.is_value, column))

    def numbers(self, name: str, *, gaps: bool = False) -> Float[np.ndarray, " rows"]:
        """A column of finite numbers. With `gaps`, empty cells and NA are NaN."""
        expected = f"a number with the decimal mark {self.decimal!r}; correct it, or set `decimal`"
        return self._convert(
            name, partial(text.to_number, decimal=self.decimal), expected, gaps=gaps
        )

    def times(self, name: str, metadata: Metadata | None = None) -> Float[np.ndarray, " rows"]:
        """A column of numbers or dates.

        Dates become seconds since 1970, or the time numbers of `metadata` if those are dates.
        """
        first = str(self.columns[name][0])
        if not self.is_timed(name) and (text.is_value(first) or first.lower() in text.MISSING):
            return self.numbers(name)
        day_first = text.day_comes_first(self.strings(name))

        @cache  # A frame's rows share their date.
        def convert(cell: str) -> float:
            if text.is_duration(cell) != text.is_duration(first):
                raise ValueError(cell)
            if metadata is not None and metadata.dated:
                return float(metadata.numbers(text.to_iso(cell, day_first)))
            return text.to_seconds(cell, day_first)

        calendar = f" of the {metadata.calendar} calendar" if metadata and metadata.calendar else ""
        expected = (
            f"a number or an unambiguous date{calendar}; write dates like 2024-02-01 13:30:00"
        )
        times = self._convert(name, convert, expected)
        are_times_of_day = text.is_duration(first) and times.max() < _DAY
        if are_times_of_day and times.min() < times[0] and np.diff(times).min() < -_DAY / 2:
            notice(f"{self.where}: {name} may pass midnight, but is read as one day; add the dates")
        return times

    def holds_dates(self, name: str) -> bool:
        """Whether a column holds dates, as opposed to numbers, durations or text."""
        return self.is_timed(name) and not text.is_duration(str(self.columns[name][0]))

    def is_timed(self, name: str) -> bool:
        """Whether a column holds dates or durations."""
        return text.is_date_or_duration(str(self.columns[name][0]))

    def unit(self, name: str) -> str | None:
        """The unit of a column, if it is known. Dates and durations are read as seconds."""
        if self.holds_dates(name):
            return UNIX_SECONDS
        return "s" if self.is_timed(name) else self.units.get(name)

    def time_twins(self) -> tuple[str, str] | None:
        """A column of times and a column of dates that say the same, as in our own CSV output."""
        named = [name for name in self.names if role_of(name) == "t" and not is_doubtful(name)]
        dates = list(filter(self.holds_dates, named))
        if len(named) != 2 or len(dates) != 1:
            return None
        [time] = set(named) - set(dates)
        first, second = self.strings(time), self.strings(dates[0])
        pairs = set(zip(first, second, strict=True))
        return (time, dates[0]) if len(pairs) == len(set(first)) == len(set(second)) else None

    def _convert(
        self, name: str, convert: Callable[[str], float], expected: str, *, gaps: bool = False
    ) -> Float[np.ndarray, " rows"]:
        column = self.columns[name]
        if isinstance(column, np.ndarray):
            numbers = column
        else:
            numbers = np.empty(len(column))
            for row, cell in enumerate(column):
                try:
                    numbers[row] = convert(cell)
                except (ValueError, OverflowError):
                    raise self._fault(name, row, expected) from None
        bad = np.isinf(numbers) if gaps else ~np.isfinite(numbers)
        if bad.any():
            expected = "a finite number; fill it in, or remove the row"
            raise self._fault(name, int(bad.argmax()), expected)
        return numbers

    def _fault(self, name: str, row: int, expected: str) -> DataError:
        cell = str(self.columns[name][row])[:40]
        return DataError(
            f"{self.where}, line {self.lines[row]}, column {name!r}: {cell!r} is not {expected}"
        )


def is_label(name: str) -> bool:
    """Whether a column names or numbers the rows, and so is no field."""
    return name.lower() in (*LABEL_COLUMNS, "index")


def read_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    headless: bool = False,
    wide: bool = False,
) -> Table:
    """Read a header and its rows, separated by commas, semicolons, tabs, bars or spaces.

    Titles above the header, units, empty rows and columns, and lines that start with # are left
    out. With `headless`, a table of bare numbers is accepted, and its columns are "0", "1", ...
    With `wide`, one with a column per time is accepted, and gets a row per time and point.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}")
    lines = text.read_text(path, encoding=encoding).rstrip("\n").split("\n")
    try:
        header = find_header(lines, path, wide=wide, optional=headless)
        return (_parse_wide if header.timed else _parse)(lines, header, str(path), decimal)
    except csv.Error as error:
        raise DataError(f"{path} is not a readable table ({error}); check its quotes") from None


def open_table(path: Path, options: Options) -> Dataset:
    """The columns of a table, with a row for each time and point."""
    table = read_table(path, encoding=options.encoding, decimal=options.decimal, wide=True)
    if len(table.names) < 2:
        raise DataError(f"{path} has just one column; a table needs a header such as t,x,u")

    columns = {name: _column(table, name) for name in table.names}
    points = list(filter(None, map(_PARAVIEW_AXIS.fullmatch, columns)))
    for match in points:
        role = Stated("xyz"[int(match[1])], "ParaView writes coordinates under this name")
        title = {NAME_KEY: role.role} if options.axes is None else {}
        columns[match[0]] = replace(columns[match[0]].having(**title), stated=role)
    for name in filter(_PARAVIEW_EXTRA.fullmatch, columns if points else ()):
        columns[name] = replace(columns[name], skip="ParaView added it")
    if twins := table.time_twins():
        kept, spare = twins[::-1] if twins[1] in options.named else twins
        columns[spare] = replace(columns[spare], skip=f"it gives the same times as {kept}")
    nbytes = 8 * len(columns) * len(table.lines)
    return Dataset("table", columns, lines=table.lines, padded=bool(points), nbytes=nbytes)


def text_cell(name: str) -> str:
    """A column name that spreadsheets show as text, and that `column_name` gives back."""
    risky = name.startswith(_RISKY_STARTS) or text.is_value(name) or column_name(name) != name
    return f"'{name}" if risky else name


def label_cell(label: str) -> str:
    """A gauge's name that spreadsheets do not run, and that `label_of` gives back."""
    risky = label.startswith(_RISKY_STARTS) or label != label.strip()
    return f"'{label}" if risky else label


def label_of(cell: str) -> str:
    """The name in a cell of labels."""
    return cell.removeprefix("'")


def _column(table: Table, name: str) -> Variable:
    """A column that is converted on first use, so that a fault matters only if it is wanted."""
    if not table.is_numeric(name):
        return Variable.unreadable("it holds no numbers")
    timed = table.is_timed(name)
    whole = cache(partial(table.times, name) if timed else partial(table.numbers, name, gaps=True))
    unit = table.unit(name)
    is_date = "date" in name.lower() and role_of(name) == "t"
    if is_date and not unit and (seconds := text.from_serial(whole())) is not None:
        notice(
            f"{table.where}: {name} is read as a spreadsheet's serial dates. To keep the numbers, "
            f"give the column a unit, as in '{name} (days)'"
        )
        return Variable.of(seconds, [ROW], {"units": UNIX_SECONDS})
    role = Stated("volume", "its name says so") if name.lower() == "volume" else None
    return Variable(
        (len(table.lines),),
        np.dtype(float),
        lambda key: whole()[key],
        (ROW,),
        {"units": unit or ""},
        role or table.stated.get(name),
        skip="it only labels the rows" if is_label(name) else "",
        from_text=timed,
    )


def _parse(lines: list[str], header: Header, where: str, decimal: str | None) -> Table:
    """The rows under `header`. An unnamed first column is a row index, as pandas and R write it."""
    names = [column_name(cell) for cell in header.cells]
    _check_distinct(names, where)
    body = lines[header.end :]
    # NumPy's parser is fast, but takes no dates, text, gaps or other countries' numbers.
    if decimal != "," and all(names[1:]):
        with suppress(ValueError):
            separator = None if header.delimiter == SPACES else header.delimiter
            numbers = np.loadtxt(body, delimiter=separator, comments=None, ndmin=2)
            if numbers.shape == (len(body), len(names)) and (
                names[0] or not any(numbers[:, 0] % 1)
            ):
                arrays = {name: c for name, c in zip(names, numbers.T, strict=True) if name}
                numbered = range(header.end + 1, len(lines) + 1)
                return Table(where, arrays, numbered, ".", column_units(header))

    rows = header.rows(lines, where)
    cells = list(zip(*(row.cells for row in rows), strict=True))
    if unnamed := [i + 1 for i in range(1, len(names)) if not names[i] and any(cells[i])]:
        raise DataError(
            f"{where}: column {unnamed[0]} has values but no name in the header; name it"
        )
    if not names[0] and not all(cell.isdecimal() for cell in cells[0] if cell):
        notice(f"{where}: left out the first column, which has no name in the header")
    columns = {name: column for name, column in zip(names, cells, strict=True) if name}
    decimal = decimal or _decimal(chain.from_iterable(columns.values()), header.delimiter, where)
    return Table(where, columns, [row.line for row in rows], decimal, column_units(header))


def _check_distinct(names: Iterable[str], where: str) -> None:
    for name, count in Counter(names).items():
        if name and count > 1:
            raise DataError(f"{where}: two columns are named {name!r}; rename one")


def _decimal(cells: Iterable[str], delimiter: str, where: str) -> str:
    proven, doubtful = text.decimal_marks(cells)
    if proven or doubtful is None:
        return "," if proven == {","} else "."
    # Spreadsheets separate by semicolons just where the comma is the decimal mark.
    if delimiter == ";":
        return ","
    raise DataError(
        f"{where}: the comma in {doubtful!r} could mark decimals or thousands; set `decimal` to "
        "',' or '.'"
    )


def _parse_wide(lines: list[str], header: Header, where: str, decimal: str | None) -> Table:
    """The rows under a wide header, rearranged to give a row for each time and point."""
    cells = list(header.cells)
    sources = {}
    for i, timed in enumerate(header.timed):
        if timed:
            # The column gets a name of its own, which errors about its cells then show.
            cells[i] = f"'{cells[i]} (column {i + 1})"
            sources[column_name(cells[i])] = timed
    table = _parse(lines, header._replace(cells=cells), where, decimal)
    time_units = sorted({timed.time_unit for timed in sources.values() if timed.time_unit})
    if len(time_units) > 1:
        raise DataError(f"{where} gives times in {listing(time_units)}; write them all in one unit")
    times, by_field = _by_field_and_time(sources, where)

    static = [name for name in table.names if name not in sources]
    _check_distinct([*static, *map(column_name, by_field)], where)
    columns: dict[str, Sequence[str] | np.ndarray] = {}
    for name in static:
        stored = table.columns[name]
        is_array = isinstance(stored, np.ndarray)
        columns[name] = np.tile(stored, len(times)) if is_array else list(stored) * len(times)
    for cell, names in by_field.items():
        frames = [table.numbers(names[time], gaps=True) for time in times]
        columns[column_name(cell)] = np.concatenate(frames)
    time_name = "time" if "t" in columns else "t"
    columns[time_name] = np.repeat(times, len(table.lines))

    units = {**table.units, **column_units(Header(header.delimiter, list(by_field), 0))}
    if time_units:
        [units[time_name]] = time_units
    stated = {time_name: Stated("t", "the header gives each column's time")}
    facts = dict(_COMSOL_FACT.findall("\n".join(lines[: header.end])))
    if facts.get("Dimension") == str(len(static)):
        for name, role in zip(static, "xyz", strict=False):
            stated[name] = Stated(role, "COMSOL writes the coordinates first")
            units.setdefault(name, facts.get("Length unit", ""))
    return Table(where, columns, list(table.lines) * len(times), table.decimal, units, stated)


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
    for cell, names in by_field.items():
        if missing := [time for time in times if time not in names]:
            raise DataError(
                f"{where} has no column of {cell} at t = {listing(missing, 4)}; export every "
                "field at the same times"
            )
    return times, by_field
