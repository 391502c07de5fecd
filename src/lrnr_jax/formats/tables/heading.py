"""A table's header: where it stands, and what its columns are called."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.tables.delimited import (
    COMMENT_MARKS,
    SPACES,
    Row,
    filled_width,
    is_comment,
    split_rows,
)
from lrnr_jax.formats.tables.spelling import is_value

# In order of preference: commas and spaces also turn up inside cells.
_DELIMITERS = ("\t", ";", ",", "|", SPACES)
# Among bare numbers a comma may be a decimal mark, so there it comes last.
_BARE_DELIMITERS = ("\t", ";", SPACES, ",")
# No title or preamble is longer than this.
_HEAD_LINES = 200

_UNIT_AFTER_NAME = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^][]*\])$")
_UNIT_ALONE = re.compile(r"\(.*\)|\[.*\]|-?|s|ms|sec|seconds|h|min|m|cm|mm|km|deg|utc", re.I)
# A row that holds one of these names columns, even if its h or m could be a unit.
_SURE_NAMES = {"t", "time", "x"}
# A spreadsheet runs a cell that starts so, or our reader takes it for a comment or a quote.
_RISKY_STARTS = ("=", "+", "-", "@", "\t", "\r", "#", "'")


class Header(NamedTuple):
    """How a table is laid out.

    Attributes:
        delimiter: What separates its cells.
        cells: The header's cells, as written.
        end: The number of lines before the first row of values.
    """

    delimiter: str
    cells: list[str]
    end: int


def find_header(lines: Sequence[str], where: object, *, optional: bool = False) -> Header:
    """The widest row of names, by any delimiter, that has a row of values under it.

    If the header is `optional`, the columns of a table of bare numbers are "0", "1", ...
    """
    head = lines[:_HEAD_LINES]
    candidates = [header for delimiter in _DELIMITERS for header in _candidates(head, delimiter)]
    if candidates:
        return max(candidates, key=lambda header: _count_filled(header.cells))
    if optional and (header := _numbered_columns(head)):
        return header
    first = next((line for line in head if line.strip()), None)
    if first is None:
        raise DataError(f"{where} is empty; write it again")
    raise DataError(
        f"{where} has no row of column names with a row of as many numbers under it (it starts "
        f"with {first[:60]!r}); a table needs a header such as t,x,u"
    )


def column_name(cell: str) -> str:
    """The name in a header's cell, without its unit. A leading ' keeps the rest as it is."""
    if cell.startswith("'"):
        return cell[1:].removesuffix("'")
    return " ".join(_UNIT_AFTER_NAME.sub("", cell.lstrip("#%")).split())


def text_cell(name: str) -> str:
    """A column name that spreadsheets show as text, and that `column_name` gives back."""
    risky = name.startswith(_RISKY_STARTS) or is_value(name) or column_name(name) != name
    return f"'{name}" if risky else name


def _candidates(lines: Sequence[str], delimiter: str) -> Iterator[Header]:
    """Every row of names that fits the row of values under it."""
    above: list[Row] = []  # The rows without values since the last row with some.
    for line, cells in split_rows(lines, delimiter):
        comment = is_comment(cells, filled_width(above[-1].cells) if above else 0)
        if delimiter == SPACES:
            cells = _without_marks_and_units(cells)
        if not any(map(is_value, cells)):
            above.append(Row(line, cells))
        elif above and not comment:
            names = _row_of_names(above)
            if _fits(names, cells, delimiter):
                yield Header(delimiter, names, end=above[-1].line)
            above = []


def _without_marks_and_units(words: list[str]) -> list[str]:
    """Split at spaces, "# t (s) x" has words that head no column."""
    return [word for word in words if word not in COMMENT_MARKS and word[:1] not in "(["]


def _row_of_names(rows: list[Row]) -> list[str]:
    """The last of the rows above the values, passing over units, rules and comments."""
    last = len(rows) - 1
    while last and _belongs_under(rows[last].cells, rows[last - 1].cells):
        last -= 1
    return rows[last].cells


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
