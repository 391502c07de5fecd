"""Numbers, dates and FROM:TO:COUNT, as flags write them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.data.metadata import Metadata

# As many times as the writers take.
MOST_VALUES = 1_000_000

_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d(?::\d\d(?::\d\d(?:\.\d+)?)?)?)?Z?"
# A date has colons of its own, so the parts of a span are found by their form.
_DATED_SPAN = re.compile(rf"({_DATE}):({_DATE}):(\d+)")


class Span(NamedTuple):
    """The arguments of `numpy.linspace`, so that the size can be checked before it is called."""

    first: float
    last: float
    size: int


def parse_span(text: str, flag: str) -> Span:
    """FROM:TO:COUNT."""
    parts = _finite(text, ":", flag)
    if len(parts) != 3 or parts[2] < 1 or not parts[2].is_integer():
        raise _unreadable(text, flag)
    return Span(parts[0], parts[1], int(parts[2]))


def numbers(text: str, flag: str) -> Float[np.ndarray, " n"]:
    """Numbers joined by commas, or FROM:TO:COUNT."""
    if ":" not in text:
        return np.array(_finite(text, ",", flag))
    span = parse_span(text, flag)
    _check_count(span.size, flag)
    return np.linspace(*span)


def parse_times(texts: Sequence[str], metadata: Metadata, flag: str) -> Float[np.ndarray, " T"]:
    """Entries that are each as in `numbers`, with dates for numbers if the data had dates.

    >>> days = Metadata(time_units="seconds since 1970-01-01")
    >>> parse_times(["5", "1970-01-01T00:01:1970-01-01T00:02:3"], days, "--times").tolist()
    [5.0, 60.0, 90.0, 120.0]
    """
    parts = []
    count = 0
    for text in texts:
        if not re.match(_DATE, text):
            parts.append(numbers(text, flag))
        elif match := _DATED_SPAN.fullmatch(text):
            first, last = _of_dates(match.groups()[:2], metadata, flag).tolist()
            parts.append(numbers(f"{first!r}:{last!r}:{match[3]}", flag))
        else:
            parts.append(_of_dates(text.split(","), metadata, flag))
        count += len(parts[-1])
        _check_count(count, flag)
    return np.concatenate(parts)


def _of_dates(dates: Sequence[str], metadata: Metadata, flag: str) -> Float[np.ndarray, " n"]:
    if not metadata.dated:
        raise ValueError(f"{flag} has the date {dates[0]}, but the data's times were plain numbers")
    try:
        return metadata.numbers(dates)
    except ValueError as error:
        raise ValueError(f"{flag}: {error}") from None


def _finite(text: str, separator: str, flag: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        raise _unreadable(text, flag) from None
    if not all(map(math.isfinite, values)):
        raise _unreadable(text, flag)
    return values


def _check_count(count: int, flag: str) -> None:
    if count > MOST_VALUES:
        raise ValueError(f"{flag} asks for {count:,} values, and the limit is {MOST_VALUES:,}")


def _unreadable(text: str, flag: str) -> ValueError:
    return ValueError(f"{flag} is {text!r}; write numbers such as 0.5 or 0,0.5,1, or FROM:TO:COUNT")
