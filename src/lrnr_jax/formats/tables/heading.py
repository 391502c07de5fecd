"""A table's header: where it stands, and what its columns are called."""

import re
from itertools import islice

from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.tables.delimited import SPACES, filled_width, is_comment, split_rows
from lrnr_jax.formats.tables.spelling import (
    is_value,
)

_UNIT = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^][]*\])$")

_UNITS_ROW = re.compile(r"\(.*\)|\[.*\]|-?|s|ms|sec|seconds|h|min|m|cm|mm|km|deg|utc", re.I)


def text_cell(name: str) -> str:
    """A column name that spreadsheets show as text, and that `read_table` gives back unchanged."""
    risky = name.startswith(("=", "+", "-", "@", "\t", "\r", "#", "'"))
    return f"'{name}" if risky or is_value(name) or column_name(name) != name else name


def column_name(cell: str) -> str:
    if cell.startswith("'"):
        return cell[1:-1] if cell.endswith("'") else cell[1:]
    return " ".join(_UNIT.sub("", cell.lstrip("#%")).split())


def find_header(lines: list[str], path: object, headless: bool) -> tuple[str, list[str], int]:
    """The delimiter, the header and the line before the data.

    The header is the widest row of names that has a row of values under it.
    """
    best: tuple[int, str, list[str], int] | None = None
    for delimiter in ("\t", ";", ",", "|", SPACES):
        names: list[tuple[int, list[str]]] = []
        for line, cells in split_rows(lines, delimiter):
            comment = is_comment(cells, filled_width(names[-1][1]) if names else 0)
            if delimiter == SPACES:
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
            fits = filled_width(cells) <= len(header) and (
                delimiter != SPACES or len(cells) == score
            )
            if fits and (best is None or score > best[0]):
                best = score, delimiter, header, end
            names = []
    if best is not None:
        return best[1:]
    for delimiter in ("\t", ";", SPACES, ",") if headless else ():
        for _, cells in islice(
            split_rows((s for s in lines if not s.startswith("#")), delimiter), 1
        ):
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
        return filled_width(cells) < filled_width(above) and not above[0].startswith("#")
    units = [
        cell for cell in cells if cell and (_UNITS_ROW.fullmatch(cell) or not cell.strip("-=:"))
    ]
    named = {"t", "time", "x"} & {column_name(cell).lower() for cell in cells}
    return (
        bool(units)
        and not named
        and sum(map(bool, above)) >= sum(map(bool, cells)) > 0
        and len(above) == len(cells) > 1
    )
