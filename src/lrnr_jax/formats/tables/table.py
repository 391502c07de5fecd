"""Tables as people save them, from any editor, spreadsheet or country."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.common.types import PathLike
from lrnr_jax.data.metadata import UNIX_SECONDS, Metadata
from lrnr_jax.formats.roles import is_doubtful, role_of
from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.tables.text import (
    MISSING,
    day_comes_first,
    decimal_marks,
    is_date_or_duration,
    is_duration,
    is_value,
    read_text,
    to_iso,
    to_number,
    to_seconds,
)

# In order of preference, as the name of a gauge.
LABEL_COLUMNS = ("gauge", "gauge id", "gauge_id", "station", "sensor", "point", "name", "id")

# As a delimiter, this stands for any run of spaces and tabs.
SPACES = " "
COMMENT_MARKS = ("#", "%")
# In order of preference: commas and spaces also turn up inside cells.
DELIMITERS = ("\t", ";", ",", "|", SPACES)
# Among bare numbers a comma may be a decimal mark, so there it comes last.
_BARE_DELIMITERS = ("\t", ";", SPACES, ",")
# No title or preamble is longer than this.
_HEAD_LINES = 200
_NUMERIC_CHARACTERS = "0123456789 \t.,;|+-eE"
_ZEROS = str.maketrans("123456789", "0" * 9)

_UNIT_AFTER_NAME = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^][]*\])$")
_BRACKETED = re.compile(r"\([^()]*\)|\[[^][]*\]")
_UNIT_ALONE = re.compile(r"\(.*\)|\[.*\]|-?|s|ms|sec|seconds|h|min|m|cm|mm|km|deg|utc", re.I)
# A row that holds one of these names columns, even if its h or m could be a unit.
_SURE_NAMES = {"t", "time", "x"}
# A spreadsheet runs a cell that starts so, or takes the first character for a quote.
_RISKY_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


class Row(NamedTuple):
    """The trimmed cells of a row, and the number of its last line, from 1."""

    line: int
    cells: list[str]


class Header(NamedTuple):
    """How a table is laid out.

    Attributes:
        delimiter: What separates its cells.
        cells: The header's cells, as written.
        end: The number of lines before the first row of values.
        units: The cells of a row of units, if there is one.
    """

    delimiter: str
    cells: list[str]
    end: int
    units: Sequence[str] = ()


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


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Each row that is not empty."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield Row(reader.line_num, cells)


@contextmanager
def splitting(where: object) -> Iterator[None]:
    """Name the file in what `split_rows` raises."""
    try:
        yield
    except csv.Error as error:
        raise DataError(f"{where} is not a readable table ({error}); check its quotes") from None


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells, without the empty ones that spreadsheets leave at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def is_comment(cells: Sequence[str], width: int) -> bool:
    """Whether a row is a comment, as opposed to a full row that starts with #DIV/0! or #1."""
    first = cells[0]
    if not first.startswith(COMMENT_MARKS):
        return False
    return not first[1:2].isalnum() or filled_width(cells) < width


def head_of(lines: Sequence[str]) -> tuple[str, ...]:
    """The lines in which a header may stand, and two rows of plain numbers after them."""
    lines = lines[:_HEAD_LINES]
    text = "\n".join(lines).encode(errors="replace")
    # Deleting the characters of numbers is much faster than searching for the others.
    words = text.translate(None, _NUMERIC_CHARACTERS.encode()).rstrip(b"\n")
    end = words.count(b"\n") + 1
    rows = (i for i in range(end, len(lines)) if any(map(str.isdigit, lines[i])))
    return tuple(lines[: max(islice(rows, 2), default=end) + 1])


def find_header(lines: Sequence[str], where: object, *, optional: bool = False) -> Header:
    """The widest row of names, by any delimiter, that has a row of values under it.

    If the header is `optional`, the columns of a table of bare numbers are "0", "1", ...
    """
    head = head_of(lines)
    # Digits do not matter here, and without them the files of a series have the same head.
    shape = (row if row.strip(_NUMERIC_CHARACTERS) else row.translate(_ZEROS) for row in head)
    if header := _widest_header(tuple(shape)):
        return header
    if optional and (header := _numbered_columns(head)):
        return header
    first = next((line for line in head if line.strip()), None)
    if first is None:
        raise DataError(f"{where} is empty; write it again")
    raise DataError(
        f"{where} has no row of column names with a row of as many numbers under it (it starts "
        f"with {first[:60]!r}); a table needs a header such as t,x,u"
    )


@lru_cache(maxsize=1024)
def column_name(cell: str) -> str:
    """The name in a header's cell, without its unit. A leading ' keeps the rest as it is."""
    if cell.startswith("'"):
        return cell[1:].removesuffix("'")
    return " ".join(_UNIT_AFTER_NAME.sub("", cell.lstrip("#%")).split())


def column_units(header: Header) -> dict[str, str]:
    """The unit of each column that has one, after its name or in the row below."""
    names = [column_name(cell) for cell in header.cells]
    below = header.units or [""] * len(names)
    units = {}
    for name, cell, under in zip(names, header.cells, below, strict=True):
        written = None if cell.startswith("'") else _UNIT_AFTER_NAME.search(cell)
        unit = written[1] if written else under
        if _BRACKETED.fullmatch(unit):
            unit = unit[1:-1].strip()
        # In u(x, t) the brackets hold arguments.
        arguments = {part.strip() for part in unit.split(",")} <= set(names)
        if name and not _is_rule(unit) and not (arguments and cell.startswith(f"{name}(")):
            units[name] = unit
    return units


def text_cell(name: str) -> str:
    """A column name that spreadsheets show as text, and that `column_name` gives back."""
    risky = name.startswith(_RISKY_STARTS) or is_value(name) or column_name(name) != name
    return f"'{name}" if risky else name


def label_cell(label: str) -> str:
    """A gauge's name that spreadsheets do not run, and that `label_of` gives back."""
    risky = label.startswith(_RISKY_STARTS) or label != label.strip()
    return f"'{label}" if risky else label


def label_of(cell: str) -> str:
    """The name in a cell of labels."""
    return cell.removeprefix("'")


@lru_cache(maxsize=64)
def _widest_header(head: tuple[str, ...]) -> Header | None:
    headers = (header for delimiter in DELIMITERS for header in _candidates(head, delimiter))
    return max(headers, key=lambda header: _count_filled(header.cells), default=None)


def _candidates(lines: Sequence[str], delimiter: str) -> Iterator[Header]:
    """Every row of names that fits the row of values under it."""
    above: list[Row] = []  # The rows without values since the last row with some.
    for line, cells in split_rows(lines, delimiter):
        comment = is_comment(cells, filled_width(above[-1].cells) if above else 0)
        if delimiter == SPACES:
            cells = _words_as_cells(cells)
        if not any(map(is_value, cells)):
            above.append(Row(line, cells))
        elif above and not comment:
            header = _header_among(above, delimiter)
            if _fits(header.cells, cells, delimiter):
                yield header
            above = []


def _words_as_cells(words: list[str]) -> list[str]:
    """Split at spaces, "# t (s) x" has a mark that heads no column, and a unit on its own."""
    words = [word for word in words if word and word not in COMMENT_MARKS]
    if all(map(_BRACKETED.fullmatch, words)):
        return words
    cells: list[str] = []
    for word in words:
        if not word.startswith(("(", "[")):
            cells.append(word)
        elif cells and _BRACKETED.fullmatch(word) and not is_value(cells[-1]):
            cells[-1] += f" {word}"
    return cells


def _header_among(rows: list[Row], delimiter: str) -> Header:
    """The last of the rows above the values, passing over units, rules and comments."""
    units: Sequence[str] = ()
    last = len(rows) - 1
    while last and _belongs_under(rows[last].cells, rows[last - 1].cells):
        cells = rows[last].cells
        if not cells[0].startswith("#") and not all(map(_is_rule, cells)):
            units = cells
        last -= 1
    names = rows[last].cells
    return Header(delimiter, names, rows[-1].line, units if len(units) == len(names) else ())


def _belongs_under(cells: list[str], above: list[str]) -> bool:
    """Whether a row without values is units, a rule or a comment on the row above."""
    if cells and cells[0].startswith("#"):
        return filled_width(cells) < filled_width(above) and not above[0].startswith("#")
    if _SURE_NAMES & {column_name(cell).lower() for cell in cells}:
        return False
    same_columns = len(above) == len(cells) > 1 and _count_filled(above) >= _count_filled(cells)
    return same_columns and any(_UNIT_ALONE.fullmatch(c) or _is_rule(c) for c in cells if c)


def _is_rule(cell: str) -> bool:
    return not cell.strip("-=:")


def _fits(names: list[str], values: list[str], delimiter: str) -> bool:
    # Spaces cannot mark an empty cell, so there the counts must agree.
    if delimiter == SPACES and len(values) != _count_filled(names):
        return False
    return filled_width(values) <= len(names)


def _count_filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _numbered_columns(lines: Sequence[str]) -> Header | None:
    """A header for a table whose first row holds values alone."""
    uncommented = [line for line in lines if not line.startswith("#")]
    for delimiter in _BARE_DELIMITERS:
        first = next(split_rows(uncommented, delimiter), None)
        if first is None:
            continue
        clean = all(is_value(cell) and not cell.endswith(",") for cell in first.cells)
        # A single column suits every delimiter, so it is left to the last.
        if clean and (len(first.cells) > 1 or delimiter == _BARE_DELIMITERS[-1]):
            return Header(delimiter, [str(i) for i in range(len(first.cells))], end=0)
    return None
