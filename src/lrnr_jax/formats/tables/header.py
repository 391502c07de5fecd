"""A table's rows and header: where that stands, and what the columns are called."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.tables.spelling import is_value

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
