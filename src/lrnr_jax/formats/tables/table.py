"""Text files and tables as people save them, from any editor, spreadsheet or country."""

import csv
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.tables.delimited import SPACES, filled_width, is_comment, split_rows
from lrnr_jax.formats.tables.heading import column_name, find_header
from lrnr_jax.formats.tables.spelling import (
    MISSING,
    day_comes_first,
    decimal_marks,
    is_value,
    to_number,
    to_seconds,
)
from lrnr_jax.formats.tables.text import read_text

_HEAD_LINES = 200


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
        delimiter, header, start = find_header(lines[:_HEAD_LINES], path, headless)
        names = list(map(column_name, header))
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


def _plain_numbers(lines: list[str], delimiter: str, width: int) -> np.ndarray | None:
    """The rows by NumPy's fast parser, if they are nothing but numbers."""
    with suppress(ValueError):
        separator = None if delimiter == SPACES else delimiter
        numbers = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
        if numbers.shape == (len(lines), width):
            return numbers
    return None


def _body(
    lines: list[str], start: int, delimiter: str, header: list[str], path: object
) -> tuple[list[int], list[list[str]]]:
    numbers, rows = [], []
    width, needed = len(header), filled_width(header)
    for line, cells in split_rows(lines[start:], delimiter):
        if cells == header or is_comment(cells, needed):
            continue
        if len(cells) != width and not (needed <= len(cells) and filled_width(cells) <= width):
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
