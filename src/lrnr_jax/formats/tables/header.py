"""The header of a table: where it stands, and what it says about the columns.

Most headers only name the columns. A wide header gives each column a time, as COMSOL's exports and
pivoted spreadsheets do.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.roles import role_of
from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.tables.text import is_value, to_number

# As a delimiter, this stands for any run of spaces and tabs.
SPACES = " "
_COMMENT_MARKS = ("#", "%")
# In order of preference: commas and spaces also turn up inside cells.
_DELIMITERS = ("\t", ";", ",", "|", SPACES)
# Among bare numbers a comma may be a decimal mark, so there it comes last.
_BARE_DELIMITERS = ("\t", ";", SPACES, ",")
# No title or preamble is longer than this.
_HEAD_LINES = 200
_NUMERIC_CHARACTERS = "0123456789 \t.,;|+-eE"
_ZEROS = str.maketrans("123456789", "0" * 9)

_UNIT_AFTER_NAME = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^][]*\])$")
_BRACKETED = re.compile(r"\([^()]*\)|\[[^][]*\]")
_UNIT_ALONE = re.compile(r"\(.*\)|\[.*\]|-?|s|ms|sec|seconds|h|min|m|cm|mm|km|deg|utc", re.I)
# A row with one of these is the row of names, even if its h or m could be a unit.
_SURE_NAMES = {"t", "time", "x"}

_UNNAMED_FIELD = "q0"
# A wide header has a row of names, and perhaps a row of units.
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
# A quick first test: a wide header has a letter outside any number, and later a digit.
_MAY_HOLD_TIMES = re.compile(r"[\W\deE]*+[^\W\d]\D*+\d")


class Row(NamedTuple):
    """The trimmed cells of a row, and the number of its last line, from 1."""

    line: int
    cells: list[str]


class Timed(NamedTuple):
    """What the header says of a column that holds one field at one time."""

    field: str
    time: float
    time_unit: str | None = None
    sweep: str = ""


class Header(NamedTuple):
    """How a table is laid out.

    Attributes:
        delimiter: What separates its cells.
        cells: The header's cells, as written.
        end: The number of lines before the first row of values.
        units: The cells of a row of units, if there is one.
        timed: In a wide header, the field and time of each cell that gives them.
    """

    delimiter: str
    cells: list[str]
    end: int
    units: Sequence[str] = ()
    timed: Sequence[Timed | None] = ()

    def rows(self, lines: list[str], where: object) -> list[Row]:
        """The rows of values among the file's `lines`, each as wide as the header."""
        width = len(self.cells)
        needed = _filled_width(self.cells)
        names = _uncommented(self.cells)
        rows = []
        for line, cells in _split_rows(lines[self.end :], self.delimiter):
            # Files that were joined end to end repeat their header.
            if cells == self.cells:
                continue
            if _is_comment(cells, needed):
                own = _uncommented(cells)
                if own != names and sorted(own) == sorted(names):
                    raise DataError(
                        f"{where}, line {self.end + line}: the header is repeated with its columns "
                        "in another order; give every part the same order, or its own file"
                    )
                continue
            if len(cells) != width:
                if len(cells) < needed or _filled_width(cells) > width:
                    raise DataError(
                        f"{where}, line {self.end + line}: {len(cells)} cells "
                        f"({listing(cells, 6)}), but the header has {needed}; complete or remove "
                        "that line"
                    )
                cells = (cells + [""] * width)[:width]
            rows.append(Row(self.end + line, cells))
        if not rows:
            raise DataError(f"{where} has a header but no rows; write it again")
        return rows


def find_header(
    lines: Sequence[str], where: object, *, wide: bool = False, optional: bool = False
) -> Header:
    """The widest row of names, by any delimiter, that has a row of values under it.

    With `wide`, a wide header is looked for first. If the header is `optional`, the columns of a
    table of bare numbers are "0", "1", ...
    """
    head = _head_of(lines)
    # Digits do not matter here, and without them the files of a series have the same head.
    shape = (row if row.strip(_NUMERIC_CHARACTERS) else row.translate(_ZEROS) for row in head)
    if header := (_wide_header(head) if wide else None) or _widest_header(tuple(shape)):
        for line, cells in _split_rows(head[: header.end], header.delimiter):
            if _count_filled(cells) > 1 and all(map(is_value, filter(None, cells))):
                notice(
                    f"{where}: left out the values from line {line} on that are above the header"
                )
                break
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


def _split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Each row that is not empty."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield Row(reader.line_num, cells)


def _filled_width(cells: Sequence[str]) -> int:
    """The number of cells, without the empty ones that spreadsheets leave at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _is_comment(cells: Sequence[str], width: int) -> bool:
    """Whether a row is a comment, as opposed to a full row that starts with #DIV/0! or #1."""
    first = cells[0]
    if not first.startswith(_COMMENT_MARKS):
        return False
    return not first[1:2].isalnum() or _filled_width(cells) < width


def _uncommented(cells: Sequence[str]) -> list[str]:
    """The cells of a row that hold more than a comment mark, without that mark."""
    return [name for cell in cells if (name := cell.lstrip("#% "))]


def _head_of(lines: Sequence[str]) -> tuple[str, ...]:
    """The lines in which a header may stand, and two rows of plain numbers after them."""
    lines = lines[:_HEAD_LINES]
    text = "\n".join(lines).encode(errors="replace")
    # Deleting the characters of numbers is much faster than searching for the others.
    words = text.translate(None, _NUMERIC_CHARACTERS.encode()).rstrip(b"\n")
    end = words.count(b"\n") + 1
    rows = (i for i in range(end, len(lines)) if any(map(str.isdigit, lines[i])))
    return tuple(lines[: max(islice(rows, 2), default=end) + 1])


@lru_cache(maxsize=64)
def _widest_header(head: tuple[str, ...]) -> Header | None:
    headers = (header for delimiter in _DELIMITERS for header in _candidates(head, delimiter))
    return max(headers, key=lambda header: _count_filled(header.cells), default=None)


def _candidates(lines: Sequence[str], delimiter: str) -> Iterator[Header]:
    """Every row of names that fits the row of values under it."""
    above: list[Row] = []  # The rows without values since the last row with some.
    for line, cells in _split_rows(lines, delimiter):
        comment = _is_comment(cells, _filled_width(above[-1].cells) if above else 0)
        if delimiter == SPACES:
            cells = _words_as_cells(cells)
        if not any(map(is_value, cells)):
            above.append(Row(line, cells))
        elif above and not comment:
            header = _header_among(above, delimiter)
            # Spaces cannot mark an empty cell, so there the counts must agree.
            agree = delimiter != SPACES or len(cells) == _count_filled(header.cells)
            if agree and _filled_width(cells) <= len(header.cells):
                yield header
            above = []


def _words_as_cells(words: list[str]) -> list[str]:
    """The cells of a row like "# t (s) x": comment marks are dropped, and units join a name."""
    words = [word for word in words if word and word not in _COMMENT_MARKS]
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
        return _filled_width(cells) < _filled_width(above) and not above[0].startswith("#")
    if _SURE_NAMES & {column_name(cell).lower() for cell in cells}:
        return False
    same_columns = len(above) == len(cells) > 1 and _count_filled(above) >= _count_filled(cells)
    return same_columns and any(_UNIT_ALONE.fullmatch(c) or _is_rule(c) for c in cells if c)


def _is_rule(cell: str) -> bool:
    return not cell.strip("-=:")


def _count_filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _numbered_columns(lines: Sequence[str]) -> Header | None:
    """A header for a table whose first row holds values alone."""
    uncommented = [line for line in lines if not line.startswith("#")]
    for delimiter in _BARE_DELIMITERS:
        first = next(_split_rows(uncommented, delimiter), None)
        if first is None:
            continue
        clean = all(is_value(cell) and not cell.endswith(",") for cell in first.cells)
        # A single column suits every delimiter, so it is left to the last.
        if clean and (len(first.cells) > 1 or delimiter == _BARE_DELIMITERS[-1]):
            return Header(delimiter, [str(i) for i in range(len(first.cells))], end=0)
    return None


def _wide_header(head: Sequence[str]) -> Header | None:
    """A header whose cells give times, as "x,u @ t=0.1" and "x,0,0.1" do, if there is one."""
    if not any(map(_MAY_HOLD_TIMES.match, head)):
        return None
    for header in _rows_above_values(head):
        timed = [_timed(cell) if "=" in cell else None for cell in header.cells]
        if not any(timed):
            timed = _pivoted(header.cells)
        static = {column_name(c) for c, time in zip(header.cells, timed, strict=True) if not time}
        if any(timed) and static and not static & {"t", "time", "Time"}:
            return header._replace(timed=timed)
    return None


def _rows_above_values(head: Sequence[str]) -> Iterator[Header]:
    """For each delimiter, the rows just above the first that starts with a value, if as wide."""
    for delimiter in _DELIMITERS:
        above: list[Row] = []
        for row in _split_rows(head, delimiter):
            if len(row.cells) > 1 and is_value(row.cells[0]):
                break
            above.append(row)
        else:
            continue
        width = _filled_width(row.cells)
        for line, cells in reversed(above[-_HEADER_ROWS:]):
            cells = cells[: _filled_width(cells)]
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
