"""Lines of text as rows of cells."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from lrnr_jax.formats.source import DataError

# As a delimiter, this stands for any run of spaces and tabs.
SPACES = " "
COMMENT_MARKS = ("#", "%")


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
    """The number of cells, less the empty ones that spreadsheets leave at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def is_comment(cells: Sequence[str], width: int) -> bool:
    """Whether a row is a comment, as opposed to a full row that starts with #DIV/0! or #1."""
    first = cells[0]
    if not first.startswith(COMMENT_MARKS):
        return False
    return not first[1:2].isalnum() or filled_width(cells) < width
