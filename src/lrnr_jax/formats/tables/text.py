"""Text from any editor or country: its encoding, and the numbers and dates that people type."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import notice
from lrnr_jax.common.types import PathLike
from lrnr_jax.formats.source import MAX_TEXT_BYTES, DataError, check_size

# UTF-32 comes first, since its little-endian byte-order mark begins with that of UTF-16.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
_CONTROL = re.compile("[\0-\x08\x0e-\x1a]")
# How much of a file shows whether it is UTF-16, and whether it is text at all.
_UTF16_SAMPLE = 400
_TEXT_SAMPLE = 4096
# The shortest number takes a digit and a separator.
_BYTES_PER_NUMBER = 2

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—", "?"])

# Replaces the typographic minus and Fortran's exponent, and removes what groups digits.
_PLAIN = str.maketrans("−dD", "-ee", " \u00a0\u202f\u2009'’")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_IN_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
# A space groups digits only if exactly three follow; otherwise it separates two numbers.
_STRAY_SPACE = re.compile(r"[ '’](?!\d{3}(\D|$))")
_OTHER_MARK = {".": ",", ",": "."}

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[/.-](?P<month>\d\d?)[/.-](?P<day>\d\d?)(?P<clock>.*)")
_YEAR_LAST = re.compile(
    r"(?P<first>\d\d?)(?P<mark>[/.-])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4})(?P<clock>.*)"
)
# 14 Mar 2024, or March 14, 2024.
_MONTH_BY_NAME = re.compile(
    rf"(?:(?P<before>\d\d?)[ -])?(?P<month>{'|'.join(_MONTHS)})[a-z]*"
    r"(?(before)| (?P<after>\d\d?)),?[ -](?P<year>\d{4}),?(?P<clock>.*)",
    re.IGNORECASE,
)
_AM_OR_PM = re.compile(r" +(?P<hour>\d\d?)(?P<rest>:[\d:.]+) ?(?P<half>[aApP])[mM]")
_DURATION = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_LIKE_A_DATE = re.compile(r"\d{1,4}[/.-]\d\d?[/.-]\d{1,4}(\b|T)|\d+:\d\d")
# Spreadsheets store a date as a count of days. These are the counts for 1950, 1970 and 2100.
_SERIAL_FIRST, _SERIAL_1970, _SERIAL_LAST = 18264, 25569, 73051


def read_text(path: PathLike, *, encoding: str | None = None) -> str:
    """The text of a file; see `decode_text`."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    if not path.is_file():
        raise DataError(f"{path} is not a file; name a text file")
    size = path.stat().st_size
    if size > MAX_TEXT_BYTES:
        raise DataError(f"{path} is over the limit of {MAX_TEXT_BYTES:,} bytes for text; use npz")
    check_size(size // _BYTES_PER_NUMBER, path)
    return decode_text(path.read_bytes(), path, encoding=encoding)


def decode_text(content: bytes, name: object, *, encoding: str | None = None) -> str:
    """Text with "\\n" line ends, from UTF-8, UTF-16, UTF-32 or, with a notice, Windows-1252."""
    known = encoding or _evident_encoding(content)
    guessed = False
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise DataError(f"`encoding` is {encoding!r}; use a name like utf-8 or cp1251") from None
    except UnicodeError as error:
        if known is not None:
            raise DataError(f"{name} is not {known} text ({error}); save it as UTF-8") from None
        text = content.decode("cp1252", errors="replace")
        guessed = True
    text = text.lstrip("\ufeff").rstrip("\x1a")  # the byte-order mark, and the end of file in DOS
    if "\0" in text or _CONTROL.search(text, 0, _TEXT_SAMPLE):
        raise DataError(
            f"{name} is in no format that can be read here; export it as CSV, NetCDF, HDF5 or VTK, "
            "or load it in Python and use Snapshots.from_grid"
        )
    if guessed:
        notice(f"{name} is not Unicode; read as Windows-1252. If names look wrong, set `encoding`")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _evident_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero in every second byte of UTF-16."""
    for encoding in _UNICODE:
        if content.startswith("\ufeff".encode(encoding)):
            return encoding
    even, odd = content[0:_UTF16_SAMPLE:2], content[1:_UTF16_SAMPLE:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return None


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, as opposed to a name."""
    return _is_number(cell) or is_date_or_duration(cell)


def is_date_or_duration(cell: str) -> bool:
    """Whether a cell looks like either, valid or not."""
    return bool(_LIKE_A_DATE.match(cell) or _MONTH_BY_NAME.fullmatch(cell))


def is_duration(cell: str) -> bool:
    """Whether a cell is h:mm or h:mm:ss, with no date."""
    return bool(_DURATION.fullmatch(cell))


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.translate(_PLAIN))) and not _STRAY_SPACE.search(cell)


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """The marks that some cell proves to be decimal, and a cell like 1,234 that could be either."""
    proven: set[str] = set()
    doubtful = None
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last < 0:
            continue
        mark = cell[last]
        if mark in proven and _OTHER_MARK[mark] not in cell:
            continue  # A shortcut for most cells, which can prove nothing new.
        plain = cell.translate(_PLAIN)
        if not _NUMBER.fullmatch(plain):
            continue
        once = plain.count(mark) == 1
        if not _IN_THOUSANDS[mark].fullmatch(plain):
            if once:
                proven.add(mark)
        elif not once:
            proven.add(_OTHER_MARK[mark])
        elif mark == ",":
            doubtful = cell
    return proven, doubtful


def to_number(cell: str, decimal: str) -> float:
    """The number in a cell, or NaN for an empty one. Anything else raises ValueError."""
    thousands = _OTHER_MARK[decimal]
    # Python's float is fast, but would also take 1_000.
    if thousands not in cell and "_" not in cell:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            pass
    if cell.lower() in MISSING:
        return math.nan
    if not _is_number(cell):
        raise ValueError(cell)
    whole, mark, fraction = cell.translate(_PLAIN).partition(decimal)
    if _IN_THOUSANDS[thousands].fullmatch(whole):
        whole = whole.replace(thousands, "")
    if thousands in whole + fraction:
        raise ValueError(cell)
    return float(f"{whole}.{fraction}" if mark else whole)


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """The order in dates like 14/03/2024, if a day over 12 shows it and no date contradicts it."""
    dates = [match for cell in set(cells) if (match := _YEAR_LAST.fullmatch(cell))]
    first_is_day = any(int(date["first"]) > len(_MONTHS) for date in dates)
    second_is_day = any(int(date["second"]) > len(_MONTHS) for date in dates)
    return None if first_is_day == second_is_day else first_is_day


def to_seconds(cell: str, day_first: bool | None = None) -> float:
    """A date as seconds since 1970 (UTC unless it has a zone), or h:mm:ss as seconds."""
    if duration := _DURATION.fullmatch(cell):
        hours, minutes, seconds = duration.groups("0")
        return 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))
    date = datetime.fromisoformat(to_iso(cell, day_first))
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()


def from_serial(numbers: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"] | None:
    """Seconds since 1970, to the millisecond, if all the numbers could be a spreadsheet's dates."""
    plausible = _SERIAL_FIRST <= numbers.min() <= numbers.max() <= _SERIAL_LAST
    return np.round((numbers - _SERIAL_1970) * 86400, 3) if plausible else None


def to_iso(cell: str, day_first: bool | None = None) -> str:
    """A date in the spelling of ISO 8601. Without `day_first`, 01/02/2024 raises ValueError."""
    if match := _YEAR_FIRST.fullmatch(cell):
        day, month = match["day"], match["month"]
    elif match := _MONTH_BY_NAME.fullmatch(cell):
        day = match["before"] or match["after"]
        month = str(_MONTHS.index(match["month"].lower()) + 1)
    elif (match := _YEAR_LAST.fullmatch(cell)) and (match["mark"] == "." or day_first is not None):
        # Where dots separate the parts of a date, the day comes first.
        day, month = match["first"], match["second"]
        if day_first is False:
            day, month = month, day
    else:
        raise ValueError(cell)
    clock = match["clock"]
    if twelve := _AM_OR_PM.fullmatch(clock):
        hour = int(twelve["hour"]) % 12 + (12 if twelve["half"] in "pP" else 0)
        clock = f" {hour}{twelve['rest']}"
    # ISO 8601 has Z for UTC, and two digits for the hour.
    clock = re.sub(r" ?(UTC|GMT)$", "Z", re.sub(r"^ +(\d):", r" 0\1:", clock))
    return f"{match['year']}-{month:0>2}-{day:0>2}{clock}"
