"""Text files and tables as people save them, from any editor, spreadsheet or country."""

import codecs
import csv
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.source import MAX_TEXT_BYTES, DataError, check_size
from lrnr_jax.formats.tables.spelling import (
    MISSING,
    day_comes_first,
    decimal_marks,
    is_value,
    to_number,
    to_seconds,
)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile("[\0-\x08\x0e-\x1a]")
_UNIT = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^][]*\])$")
_UNITS_ROW = re.compile(r"\(.*\)|\[.*\]|-?|s|ms|sec|seconds|h|min|m|cm|mm|km|deg|utc", re.I)
_WHITESPACE = " "
_HEAD_LINES = 200


def decode_text(content: bytes, name: object, *, encoding: str | None = None) -> str:
    """Text with "\\n" line ends, from UTF-8, UTF-16, UTF-32 or, with a notice, Windows-1252."""
    chosen = encoding or next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    if chosen is None:
        even, odd = (content[start:400:2] for start in (0, 1))
        if odd.count(0) > len(odd) / 2 and not even.count(0):
            chosen = "utf-16-le"
        elif even.count(0) > len(even) / 2 and not odd.count(0):
            chosen = "utf-16-be"
    guessed = False
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError:
        raise DataError(f"`encoding` is {encoding!r}; use a name like utf-8 or cp1251") from None
    except UnicodeError as error:
        if chosen is not None:
            raise DataError(f"{name} is not {chosen} text ({error}); save it as UTF-8") from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text or _CONTROL.search(text, 0, 4096):
        raise DataError(f"{name} is neither text nor a known binary format; is it damaged?")
    if guessed:
        notice(f"{name} is not Unicode; read as Windows-1252. If names look wrong, set `encoding`")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str | os.PathLike[str], *, encoding: str | None = None) -> str:
    """The text of a file; see `decode_text`."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    if not path.is_file():
        raise DataError(f"{path} is not a file; name a text file")
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise DataError(f"{path} is over the limit of {MAX_TEXT_BYTES:,} bytes for text; use npz")
    check_size(path.stat().st_size // 2, path)
    return decode_text(path.read_bytes(), path, encoding=encoding)


@dataclass(frozen=True)
class Table:
    """Named columns. Errors about a cell give its file, line and column.

    Attributes:
        where: The file.
        columns: Trimmed cells by column name, which has lost its unit. A table that holds
            nothing but plain numbers has arrays here; use the methods.
        lines: The line of each row, from 1.
        decimal: The decimal mark.
    """

    where: str
    columns: dict[str, Sequence[str] | np.ndarray]
    lines: Sequence[int]
    decimal: str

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

    def numbers(self, name: str, *, gaps: bool = False) -> Float[np.ndarray, " rows"]:
        """A column of finite numbers. With `gaps`, empty cells and NA are NaN."""
        fix = f"a number with the decimal mark {self.decimal!r}; correct it, or set `decimal`"
        return self._convert(name, lambda cell: to_number(cell, self.decimal), fix, gaps)

    def times(self, name: str) -> Float[np.ndarray, " rows"]:
        """A column of numbers, or of dates, which become seconds since 1970."""
        first = self.columns[name][0]
        if isinstance(first, str) and first.lower() not in MISSING:
            try:
                to_number(first, self.decimal)
            except ValueError:
                fix = "a number or an unambiguous date; write dates like 2024-02-01 13:30:00"
                convert = partial(to_seconds, day_first=day_comes_first(self.strings(name)))
                return self._convert(name, convert, fix, False)
        return self.numbers(name)

    def _convert(
        self, name: str, convert: Callable[[str], float], expected: str, gaps: bool
    ) -> np.ndarray:
        column = self.columns[name]

        def fault(row: int, expected: str) -> DataError:
            return DataError(
                f"{self.where}, line {self.lines[row]}, column {name!r}: "
                f"{str(column[row])[:40]!r} is not {expected}"
            )

        numbers = column if isinstance(column, np.ndarray) else np.empty(len(column))
        if numbers is not column:
            for row, cell in enumerate(column):
                try:
                    numbers[row] = convert(cell)
                except (ValueError, OverflowError):
                    raise fault(row, expected) from None
        for row in np.flatnonzero(np.isinf(numbers) if gaps else ~np.isfinite(numbers))[:1]:
            raise fault(row, "a finite number; fill it in, or remove the row")
        return numbers


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    headless: bool = False,
) -> Table:
    """Read a header and its rows, separated by commas, semicolons, tabs, bars or spaces.

    Titles above the header, units, empty rows and columns, and lines that start with # are left
    out. With `headless`, a table of bare numbers is accepted, and its columns are "0", "1", ...
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}")
    lines = read_text(path, encoding=encoding).rstrip("\n").split("\n")
    try:
        delimiter, header, start = _find_header(lines[:_HEAD_LINES], path, headless)
        names = list(map(_column_name, header))
        if repeated := [name for name in names if name and names.count(name) > 1]:
            raise DataError(f"{path}: two columns are named {repeated[0]!r}; rename one")
        if (
            decimal != ","
            and (plain := _plain_numbers(lines[start:], delimiter, len(names))) is not None
        ):
            arrays = {name: column for name, column in zip(names, plain.T, strict=True) if name}
            if "" not in names[1:]:
                return Table(str(path), dict(arrays), range(start + 1, len(lines) + 1), ".")
        numbers, rows = _body(lines, start, delimiter, header, path)
    except csv.Error as error:
        raise DataError(f"{path} is not a readable table ({error}); check its quotes") from None
    cells = list(zip(*rows, strict=True))
    # An unnamed first column is a row index, as pandas and R write it.
    for i in (i for i, name in enumerate(names) if i and not name and any(cells[i])):
        raise DataError(f"{path}: column {i + 1} has values but no name in the header; name it")
    columns = {name: column for name, column in zip(names, cells, strict=True) if name}
    mark = decimal or _decimal(chain.from_iterable(columns.values()), delimiter, path)
    return Table(str(path), dict(columns), numbers, mark)


def text_cell(name: str) -> str:
    """A column name that spreadsheets show as text, and that `read_table` gives back unchanged."""
    risky = name.startswith(("=", "+", "-", "@", "\t", "\r", "#", "'"))
    return f"'{name}" if risky or is_value(name) or _column_name(name) != name else name


def _column_name(cell: str) -> str:
    if cell.startswith("'"):
        return cell[1:-1] if cell.endswith("'") else cell[1:]
    return " ".join(_UNIT.sub("", cell.lstrip("#%")).split())


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The number of the last line and the trimmed cells of each row that is not empty."""
    if delimiter == _WHITESPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _width(cells: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _is_comment(cells: Sequence[str], width: int) -> bool:
    """Whether a row is a comment, as opposed to a full row that starts with #DIV/0! or #1."""
    first = cells[0]
    return first.startswith(("#", "%")) and (not first[1:2].isalnum() or _width(cells) < width)


def _find_header(lines: list[str], path: object, headless: bool) -> tuple[str, list[str], int]:
    """The delimiter, the header and the line before the data.

    The header is the widest row of names that has a row of values under it.
    """
    best: tuple[int, str, list[str], int] | None = None
    for delimiter in ("\t", ";", ",", "|", _WHITESPACE):
        names: list[tuple[int, list[str]]] = []
        for line, cells in _rows(lines, delimiter):
            comment = _is_comment(cells, _width(names[-1][1]) if names else 0)
            if delimiter == _WHITESPACE:
                cells = [
                    c
                    for c in cells
                    if c not in ("#", "%") and not _UNIT.fullmatch(c) and c[:1] not in "(["
                ]
            if not any(map(is_value, cells)):
                names.append((line, cells))
                continue
            if comment or not names:
                continue
            # Under the header there may be a row of units, or comments.
            end = names[-1][0]
            while names[1:] and _is_under_header(names[-1][1], names[-2][1]):
                names.pop()
            header = names[-1][1]
            score = sum(map(bool, header))
            fits = _width(cells) <= len(header) and (
                delimiter != _WHITESPACE or len(cells) == score
            )
            if fits and (best is None or score > best[0]):
                best = score, delimiter, header, end
            names = []
    if best is not None:
        return best[1:]
    for delimiter in ("\t", ";", _WHITESPACE, ",") if headless else ():
        for _, cells in islice(_rows((s for s in lines if not s.startswith("#")), delimiter), 1):
            clean = all(is_value(cell) and not cell.endswith(",") for cell in cells)
            if clean and (len(cells) > 1 or delimiter == ","):
                return delimiter, [str(i) for i in range(len(cells))], 0
    first = next((line for line in lines if line.strip()), None)
    raise DataError(
        f"{path} is empty; write it again"
        if first is None
        else f"{path} has no row of column names with a row of as many numbers under it (it starts "
        f"with {first[:60]!r}); a table needs a header such as t,x,u"
    )


def _is_under_header(cells: list[str], above: list[str]) -> bool:
    """Whether a row without values is units, a rule or a comment that belongs to the row above."""
    if cells and cells[0].startswith("#"):
        return _width(cells) < _width(above) and not above[0].startswith("#")
    units = [
        cell for cell in cells if cell and (_UNITS_ROW.fullmatch(cell) or not cell.strip("-=:"))
    ]
    named = {"t", "time", "x"} & {_column_name(cell).lower() for cell in cells}
    return (
        bool(units)
        and not named
        and sum(map(bool, above)) >= sum(map(bool, cells)) > 0
        and len(above) == len(cells) > 1
    )


def _plain_numbers(lines: list[str], delimiter: str, width: int) -> np.ndarray | None:
    """The rows by NumPy's fast parser, if they are nothing but numbers."""
    with suppress(ValueError):
        separator = None if delimiter == _WHITESPACE else delimiter
        numbers = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
        if numbers.shape == (len(lines), width):
            return numbers
    return None


def _body(
    lines: list[str], start: int, delimiter: str, header: list[str], path: object
) -> tuple[list[int], list[list[str]]]:
    numbers, rows = [], []
    width, needed = len(header), _width(header)
    for line, cells in _rows(lines[start:], delimiter):
        if cells == header or _is_comment(cells, needed):
            continue
        if len(cells) != width and not (needed <= len(cells) and _width(cells) <= width):
            raise DataError(
                f"{path}, line {start + line}: {len(cells)} cells ({listing(cells, 6)}), but the "
                f"header has {needed}; complete or remove that line"
            )
        numbers.append(start + line)
        rows.append(cells if len(cells) == width else (cells + [""] * width)[:width])
    if not rows:
        raise DataError(f"{path} has a header but no rows; write it again")
    return numbers, rows


def _decimal(cells: Iterable[str], delimiter: str, path: object) -> str:
    proven, doubtful = decimal_marks(cells)
    if proven or doubtful is None:
        return "," if proven == {","} else "."
    if delimiter == ";":
        return ","
    raise DataError(
        f"{path}: the comma in {doubtful!r} could mark decimals or thousands; set `decimal` to "
        "',' or '.'"
    )
