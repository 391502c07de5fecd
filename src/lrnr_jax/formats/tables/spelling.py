"""Numbers and dates as people type them in the cells of a table."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—", "?"])

_PLAIN = str.maketrans("−dD", "-ee", " \u00a0\u202f\u2009'’")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[ '’](?!\d{3}(\D|$))")
_OTHER = {".": ",", ",": "."}
_YEAR_FIRST = re.compile(r"(\d{4})[/.-](\d\d?)[/.-](\d\d?)(.*)")
_YEAR_LAST = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4})(.*)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = re.compile(
    rf"(?:(\d\d?)[ -])?({'|'.join(_MONTHS)})[a-z]*(?(1)| (\d\d?)),?[ -](\d{{4}}),?(.*)",
    re.IGNORECASE,
)
_HALF_DAY = re.compile(r" +(\d\d?)(:[\d:.]+) ?([aApP])[mM]")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_LIKE_A_DATE = re.compile(r"\d{1,4}[/.-]\d\d?[/.-]\d{1,4}\b|\d+:\d\d")


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, as opposed to a name."""
    number = _NUMBER.fullmatch(cell.translate(_PLAIN)) and not _SPACED.search(cell)
    return bool(number or _LIKE_A_DATE.match(cell) or _MONTH_NAME.fullmatch(cell))


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """The marks that some cell proves to be decimal, and a cell like 1,234 that could be either."""
    proven, doubtful = set(), None
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last < 0 or (cell[last] in proven and _OTHER[cell[last]] not in cell):
            continue
        mark, plain = cell[last], cell.translate(_PLAIN)
        if not _NUMBER.fullmatch(plain):
            continue
        if not _GROUPED[mark].fullmatch(plain):
            proven |= {mark} if plain.count(mark) == 1 else set()
        elif plain.count(mark) > 1:
            proven.add(_OTHER[mark])
        elif mark == ",":
            doubtful = cell
    return proven, doubtful


def to_number(cell: str, decimal: str) -> float:
    """The number in a cell, or NaN for an empty one. Anything else raises ValueError."""
    if _OTHER[decimal] not in cell and "_" not in cell:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            pass
    if cell.lower() in MISSING:
        return math.nan
    plain = cell.translate(_PLAIN)
    if not _NUMBER.fullmatch(plain) or _SPACED.search(cell):
        raise ValueError(cell)
    whole, mark, fraction = plain.partition(decimal)
    if _GROUPED[_OTHER[decimal]].fullmatch(whole):
        whole = whole.replace(_OTHER[decimal], "")
    if _OTHER[decimal] in whole + fraction:
        raise ValueError(cell)
    return float(f"{whole}.{fraction}" if mark else whole)


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """The order in dates like 14/03/2024, if a day over 12 shows it and no date contradicts it."""
    dates = [match for cell in set(cells) if (match := _YEAR_LAST.fullmatch(cell))]
    first, second = (any(int(date[i]) > 12 for date in dates) for i in (1, 3))
    return None if first == second else first


def to_seconds(cell: str, day_first: bool | None = None) -> float:
    """A date as seconds since 1970 (UTC unless it has a zone), or h:mm:ss as seconds.

    Without `day_first`, a date such as 01/02/2024 raises ValueError.
    """
    if clock := _CLOCK.fullmatch(cell):
        return (
            3600 * int(clock[1]) + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
        )
    if match := _YEAR_FIRST.fullmatch(cell):
        year, month, day, rest = match.groups()
    elif match := _MONTH_NAME.fullmatch(cell):
        day, year, rest = match[1] or match[3], match[4], match[5]
        month = str(_MONTHS.index(match[2].lower()) + 1)
    elif (match := _YEAR_LAST.fullmatch(cell)) and (match[2] == "." or day_first is not None):
        day, _, month, year, rest = match.groups()
        day, month = (month, day) if day_first is False else (day, month)
    else:
        raise ValueError(cell)
    if half := _HALF_DAY.fullmatch(rest):
        rest = f" {int(half[1]) % 12 + 12 * (half[3] in 'pP')}{half[2]}"
    rest = re.sub(r"^ +(\d):", r" 0\1:", re.sub(r" ?(UTC|GMT)$", "Z", rest))
    date = datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{rest}")
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
