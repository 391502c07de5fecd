"""Tables as people save them, from any editor, spreadsheet or country."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.common.types import PathLike
from lrnr_jax.data.metadata import UNIX_SECONDS, Metadata
from lrnr_jax.formats.names import is_doubtful, role_of
from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.tables.header import (
    SPACES,
    Header,
    Row,
    column_name,
    column_units,
    filled_width,
    find_header,
    is_comment,
    split_rows,
    splitting,
)
from lrnr_jax.formats.tables.spelling import (
    MISSING,
    day_comes_first,
    decimal_marks,
    is_date_or_duration,
    is_duration,
    is_value,
    to_iso,
    to_number,
    to_seconds,
)
from lrnr_jax.formats.tables.text import read_text

# In order of preference, as the name of a gauge.
LABEL_COLUMNS = ("gauge", "gauge id", "gauge_id", "station", "sensor", "point", "name", "id")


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
    """

    where: str
    columns: Mapping[str, Sequence[str] | np.ndarray]
    lines: Sequence[int]
    decimal: str
    units: Mapping[str, str]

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
        return isinstance(column, np.ndarray) or any(map(is_value, column))

    def numeric(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that hold numbers. If some do, the others get a notice."""
        kept = [name for name in names if self.is_numeric(name) and not self.is_timed(name)]
        if kept and len(kept) < len(names):
            text = [name for name in names if name not in kept]
            notice(f"{self.where}: left out columns without numbers: {listing(text)}")
        return kept

    def numbers(self, name: str, *, gaps: bool = False) -> Float[np.ndarray, " rows"]:
        """A column of finite numbers. With `gaps`, empty cells and NA are NaN."""
        expected = f"a number with the decimal mark {self.decimal!r}; correct it, or set `decimal`"
        return self._convert(name, partial(to_number, decimal=self.decimal), expected, gaps=gaps)

    def times(self, name: str, metadata: Metadata | None = None) -> Float[np.ndarray, " rows"]:
        """A column of numbers or dates.

        Dates become seconds since 1970, or the time numbers of `metadata` if those are dates.
        """
        if self._starts_with_number(name):
            return self.numbers(name)
        day_first = day_comes_first(self.strings(name))

        @cache  # A frame's rows share their date.
        def convert(cell: str) -> float:
            if metadata is not None and metadata.dated:
                return float(metadata.numbers(to_iso(cell, day_first)))
            return to_seconds(cell, day_first)

        calendar = f" of the {metadata.calendar} calendar" if metadata and metadata.calendar else ""
        expected = (
            f"a number or an unambiguous date{calendar}; write dates like 2024-02-01 13:30:00"
        )
        return self._convert(name, convert, expected)

    def holds_dates(self, name: str) -> bool:
        """Whether a column holds dates, as opposed to numbers, durations or text."""
        return self.is_timed(name) and not is_duration(str(self.columns[name][0]))

    def is_timed(self, name: str) -> bool:
        """Whether a column holds dates or durations."""
        return not self._starts_with_number(name) and is_date_or_duration(self.columns[name][0])

    def time_units(self, name: str) -> str | None:
        """The unit of `times(name)`, if it is known."""
        if self.holds_dates(name):
            return UNIX_SECONDS
        return self.units.get(name) if self._starts_with_number(name) else "s"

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

    def _starts_with_number(self, name: str) -> bool:
        first = self.columns[name][0]
        if isinstance(first, str) and first.lower() not in MISSING:
            try:
                to_number(first, self.decimal)
            except ValueError:
                return False
        return True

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
) -> Table:
    """Read a header and its rows, separated by commas, semicolons, tabs, bars or spaces.

    Titles above the header, units, empty rows and columns, and lines that start with # are left
    out. With `headless`, a table of bare numbers is accepted, and its columns are "0", "1", ...
    """
    lines = read_lines(path, encoding)
    with splitting(path):
        return parse_table(lines, find_header(lines, path, optional=headless), str(path), decimal)


def read_lines(path: PathLike, encoding: str | None) -> list[str]:
    """The lines of a text file, without the empty ones at its end."""
    return read_text(path, encoding=encoding).rstrip("\n").split("\n")


def parse_table(lines: list[str], header: Header, where: str, decimal: str | None) -> Table:
    """The rows under `header`."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}")
    names = _distinct_names(header, where)
    plain = None if decimal == "," else _plain_table(lines, header, names, where)
    return plain or _spelled_table(lines, header, names, where, decimal)


def _distinct_names(header: Header, where: str) -> list[str]:
    names = [column_name(cell) for cell in header.cells]
    seen: set[str] = set()
    for name in filter(None, names):
        if name in seen:
            raise DataError(f"{where}: two columns are named {name!r}; rename one")
        seen.add(name)
    return names


def _plain_table(lines: list[str], header: Header, names: list[str], where: str) -> Table | None:
    """The table by NumPy's fast parser, if its rows are nothing but numbers."""
    body = lines[header.end :]
    separator = None if header.delimiter == SPACES else header.delimiter
    try:
        numbers = np.loadtxt(body, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    if numbers.shape != (len(body), len(names)) or "" in names[1:]:
        return None
    columns = {name: column for name, column in zip(names, numbers.T, strict=True) if name}
    return Table(where, columns, range(header.end + 1, len(lines) + 1), ".", column_units(header))


def _spelled_table(
    lines: list[str], header: Header, names: list[str], where: str, decimal: str | None
) -> Table:
    """The table cell by cell, for dates, text, gaps and other countries' numbers."""
    rows = _body(lines, header, where)
    cells = list(zip(*(row.cells for row in rows), strict=True))
    # An unnamed first column is a row index, as pandas and R write it.
    for i in range(1, len(names)):
        if not names[i] and any(cells[i]):
            raise DataError(
                f"{where}: column {i + 1} has values but no name in the header; name it"
            )
    columns = {name: column for name, column in zip(names, cells, strict=True) if name}
    decimal = decimal or _decimal(chain.from_iterable(columns.values()), header.delimiter, where)
    return Table(where, columns, [row.line for row in rows], decimal, column_units(header))


def _body(lines: list[str], header: Header, where: str) -> list[Row]:
    """The rows of values, each as wide as the header."""
    width = len(header.cells)
    needed = filled_width(header.cells)
    rows = []
    for line, cells in split_rows(lines[header.end :], header.delimiter):
        # Files that were joined end to end repeat their header.
        if cells == header.cells or is_comment(cells, needed):
            continue
        if len(cells) != width:
            if len(cells) < needed or filled_width(cells) > width:
                raise DataError(
                    f"{where}, line {header.end + line}: {len(cells)} cells "
                    f"({listing(cells, 6)}), but the header has {needed}; complete or remove "
                    "that line"
                )
            cells = (cells + [""] * width)[:width]
        rows.append(Row(header.end + line, cells))
    if not rows:
        raise DataError(f"{where} has a header but no rows; write it again")
    return rows


def _decimal(cells: Iterable[str], delimiter: str, where: str) -> str:
    proven, doubtful = decimal_marks(cells)
    if proven or doubtful is None:
        return "," if proven == {","} else "."
    # Spreadsheets separate by semicolons just where the comma is the decimal mark.
    if delimiter == ";":
        return ","
    raise DataError(
        f"{where}: the comma in {doubtful!r} could mark decimals or thousands; set `decimal` to "
        "',' or '.'"
    )
