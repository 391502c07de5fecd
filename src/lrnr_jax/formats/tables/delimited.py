"""Lines of text as rows of cells."""

import csv
from collections.abc import Iterable, Iterator, Sequence

SPACES = " "


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The number of the last line and the trimmed cells of each row that is not empty."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def filled_width(cells: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def is_comment(cells: Sequence[str], width: int) -> bool:
    """Whether a row is a comment, as opposed to a full row that starts with #DIV/0! or #1."""
    first = cells[0]
    return first.startswith(("#", "%")) and (
        not first[1:2].isalnum() or filled_width(cells) < width
    )
