"""The numbers in the names of a run's steps: which names belong together, and their times."""

import datetime
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.metadata import UNIX_SECONDS
from lrnr_jax.formats.source import DataError, Reason

# Such as 12, -0.5, 2.5e-03, and 0p25 for 0.25.
NUMBER = re.compile(r"(-?\d+(?:[.p]\d+)?(?:[eE][-+]?\d{1,3}(?!\d))?)")
_DATE = re.compile(
    r"(?<!\d)((?:19|20|21)\d\d)-?(\d\d)-?(\d\d)(?:[T_ -]?(\d\d)(?:[:_-]?(\d\d))?(?:[:_-]?(\d\d))?)?"
    r"(?![\d]|\.\d)"
)
_TIME_LABEL = re.compile(r"(?i)(?<![a-z])t(ime)?[=_ ]?$")
_NO_OTHER = "the steps state no times of their own"


class NamedTimes(NamedTuple):
    """Times read from names, their unit if they were dates, and how they were found."""

    times: Float[np.ndarray, " T"]
    units: str | None
    reason: Reason


def pattern_of(name: str) -> str:
    """A name with a star for each number, which the steps of one run share."""
    return re.sub(r"\*+", "*", NUMBER.sub("*", name))


def by_pattern(names: Iterable[str]) -> dict[str, list[str]]:
    """The names that share their pattern with another."""
    groups = defaultdict(list)
    for name in names:
        groups[pattern_of(name)].append(name)
    return {pattern: group for pattern, group in groups.items() if len(group) > 1}


def in_numeric_order(names: Sequence[str]) -> list[int]:
    """The positions of the names, such that u_9 comes before u_10. Mixed names keep their order."""
    if len(set(map(pattern_of, names))) > 1:
        return list(range(len(names)))
    counters = [counter.values for counter in _counters(names)]
    return np.lexsort(counters[::-1]).tolist() if counters else list(range(len(names)))


def times_from_names(names: Sequence[str], where: object) -> NamedTimes:
    """The times of steps that state none: the date or the number in each name, or else a count."""
    if (dates := _dates(names)) is not None:
        return NamedTimes(dates, UNIX_SECONDS, Reason("the date in each name", "time", _NO_OTHER))
    counters = _counters(names) if len(set(map(pattern_of, names))) == 1 else []
    if not counters:
        notice(f"{where} has no times, in the data or the names; counting 0, 1, 2, ...")
        reason = Reason("the place in the list", "time", _NO_OTHER)
        return NamedTimes(np.arange(float(len(names))), None, reason)

    best = [c for c in counters if c.labelled] or [c for c in counters if not c.whole] or counters
    if len(best) > 1 or len(np.unique(best[0].values)) < len(names):
        raise DataError(
            f"{where}: more than one number changes among {listing(names, 3)}, so the names do "
            "not give the times. Name the steps of one run with a pattern that has one *, or "
            "store the time in each"
        )
    if best[0].whole and not best[0].labelled:
        notice(f"{where} states no times; taking the numbers in the names, which may count steps")
    return NamedTimes(best[0].values, None, Reason("the number in each name", "time", _NO_OTHER))


class _Counter(NamedTuple):
    """A number that changes from name to name. It is labelled if t or time stands before it."""

    values: Float[np.ndarray, " T"]
    whole: bool
    labelled: bool


def _counters(names: Sequence[str]) -> list[_Counter]:
    """Each number that changes among names of one pattern."""
    parts = [NUMBER.split(name) for name in names]
    if len(set(map(len, parts))) > 1:
        return []
    counters = []
    # The split leaves the numbers at the odd places.
    for place in range(1, len(parts[0]), 2):
        words = [part[place].replace("p", ".") for part in parts]
        before = parts[0][place - 1]
        if all(word.startswith("-") for word in words) and not before.endswith(("_", "=", "/")):
            words = [word[1:] for word in words]  # a hyphen, as in u-001
        labelled = _TIME_LABEL.search(before) is not None
        counters += [
            _Counter(np.array(column, float), "".join(column).isdecimal(), labelled)
            for column in _split_pairs(words)
        ]
    return [counter for counter in counters if np.ptp(counter.values) > 0]


def _split_pairs(words: list[str]) -> list[list[str]]:
    """Two whole numbers where 0.1 and 0.10 both occur, as in ParaView's block.step; else one."""
    pairs = [word.split(".") for word in words]
    if len(set(map(float, words))) < len(set(words)) and all(len(pair) == 2 for pair in pairs):
        return [list(column) for column in zip(*pairs, strict=True)]
    return [words]


def _dates(names: Sequence[str]) -> Float[np.ndarray, " T"] | None:
    """Seconds since 1970, if each name has a date of its own."""
    seconds = []
    for name in names:
        found = _DATE.findall(name)
        if not found:
            return None
        year, month, day, hour, minute, second = (int(part or 0) for part in found[-1])
        try:
            date = datetime.datetime(year, month, day, hour, minute, second, tzinfo=datetime.UTC)
        except ValueError:
            return None
        seconds.append(date.timestamp())
    return np.array(seconds) if len(set(seconds)) == len(names) else None
