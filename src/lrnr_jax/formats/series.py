"""One run from many parts in any format, and the numbers in their names that give their times."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import gathered, listing, notice
from lrnr_jax.data.frame import Loaded
from lrnr_jax.data.metadata import UNIX_SECONDS, Metadata
from lrnr_jax.formats.roles import report_other_units
from lrnr_jax.formats.source import Damaged, DataError, Reason, Source, check_frames
from lrnr_jax.formats.tables.text import to_seconds

# Such as 12, -0.5, 2.5e-03, and 0p25 for 0.25.
NUMBER = re.compile(r"(-?\d+(?:[.p]\d+)?(?:[eE][-+]?\d{1,3}(?!\d))?)")
_DATE = re.compile(
    r"(?<!\d)((?:19|20|21)\d\d)-?(\d\d)-?(\d\d)(?:[T_ -]?(\d\d)(?:[:_-]?(\d\d))?(?:[:_-]?(\d\d))?)?"
    r"(?![\d]|\.\d)"
)
_TIME_LABEL = re.compile(r"(?i)(?<![a-z])t(ime)?[=_ ]?$")
# In wrfout_d02_2024-03-14, d02 is one of WRF's nested domains, and no step.
_WRF_DOMAIN = re.compile(r"(.*?(?:wrf[a-z]*_|met_em\.)d\d\d)?")
# Parts that were parsed to find their times are kept for their values, up to this many bytes.
_KEPT_BYTES = 2**28
# If this many parts at the start cannot be opened, the options are taken to be wrong.
_FIRST_TRIES = 8


class NamedTimes(NamedTuple):
    """Times read from names, their unit if they were dates, and how they were found."""

    times: Float[np.ndarray, " T"]
    units: str | None
    reason: Reason


class Part(NamedTuple):
    """One or more frames of a run. Its name may hold its time; `where` names it in messages."""

    name: str
    where: str
    open: Callable[[], Source]


class SeparateRunsError(DataError):
    """The parts cover the same times, so they are no steps of one run."""


def joined(
    where: object,
    parts: Sequence[Part],
    damaged: Damaged,
    times: Float[np.ndarray, " parts"] | None = None,
) -> Source:
    """Index the frames of all parts, with one part open at a time.

    The times are the parts' own, or else `times`, or else those in the parts' names. Only in the
    first case is every part opened now.
    """
    check_frames(len(parts), where)
    order = in_numeric_order([part.name for part in parts])
    series = _Series([parts[i] for i in order])
    first = series.first
    if not np.isnan(first.times).all():
        source = series.source(series.own_times(damaged))
        if len(source.times) < 2 or np.ptp(source.times) > 0:
            return source
        if len(source.times) != len(parts):
            raise SeparateRunsError(f"{where}: every frame has the time {first.times[0]:.12g}")
        notice(f"{where}: every step has the time {first.times[0]:.12g}, so that is not used")
    source = series.source({k: np.array([np.nan]) for k in range(len(parts))})
    if times is not None:
        return replace(source, times=times[order])
    named = times_from_names([part.name for part in series.parts], where)
    reasons = (named.reason, *(reason for reason in source.reasons if reason.role != "time"))
    return replace(
        source, times=named.times, time_units=named.units, calendar=None, reasons=reasons
    )


def _in_units_of(first: Source, source: Source, where: str) -> Float[np.ndarray, " T"]:
    if np.isnan(source.times).any():
        raise DataError(f"{where} has no time, unlike the steps before it")
    if (source.time_units, source.calendar) == (first.time_units, first.calendar):
        return source.times
    own, wanted = (Metadata((), s.time_units or "", s.calendar or "") for s in (source, first))
    try:
        return wanted.numbers(own.dates(source.times))
    except (ValueError, OverflowError):
        raise DataError(
            f"{where} has times in {own.time_units!r}, but the steps before it in "
            f"{wanted.time_units!r}; is it from another run?"
        ) from None


class _Series:
    """Opens parts on demand, and makes their frames agree with those of the first."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts
        self._open: dict[int, Source] = {}  # at most one part
        self._parsed: dict[int, Source] = {}
        self._told: set[str] = set()
        errors = []
        for k in range(min(len(parts), _FIRST_TRIES)):
            try:
                self.first = self._part(k)
                return
            except DataError as error:
                errors.append(error)
        raise errors[0]

    def own_times(self, damaged: Damaged) -> dict[int, Float[np.ndarray, " _"]]:
        """The times of each undamaged part, in the unit of the first."""
        times = {}
        starts: dict[float, str] = {}
        room = _KEPT_BYTES
        for k, (_, where, _) in enumerate(self.parts):
            try:
                source = self._part(k)
                times[k] = _in_units_of(self.first, source, where)
            except DataError as error:
                damaged(error)
                continue
            if 0 < source.nbytes <= room:
                room -= source.nbytes
                self._parsed[k] = source
            start = float(times[k].min())
            if len(times[k]) > 1 and starts.setdefault(start, where) != where:
                raise SeparateRunsError(
                    f"{starts[start]} and {where} both start at t = {start:.12g}, so they are "
                    "no steps of one run; read each by itself"
                )
        return times

    def source(self, times: dict[int, Float[np.ndarray, " _"]]) -> Source:
        """The index of the parts that `times` lists."""
        places = [(k, i) for k, own in times.items() for i in range(len(own))]

        def label(frame: int) -> str:
            k, i = places[frame]
            return self.parts[k].where + (f", frame {i}" if len(times[k]) > 1 else "")

        return replace(
            self.first,
            format=f"{self.first.format}, in {len(times):,} parts",
            times=np.concatenate(list(times.values())),
            load=lambda frame: self._load(*places[frame]),
            label=label,
            close=self._release,
            nbytes=0,
        )

    def _part(self, k: int) -> Source:
        """Part k, in place of the one that was open."""
        if k not in self._open:
            if self._open:
                self._open.popitem()[1].close()
            with self._each_notice_once():
                self._open[k] = self._parsed.pop(k) if k in self._parsed else self.parts[k].open()
        return self._open[k]

    def _release(self) -> None:
        if self._open:
            self._open.popitem()[1].close()
        self._parsed.clear()

    @contextmanager
    def _each_notice_once(self) -> Iterator[None]:
        """Pass on each kind of notice once, and not once per step."""
        with gathered() as notices:
            yield
        for message in notices:
            if (kind := NUMBER.sub("*", message)) not in self._told:
                self._told.add(kind)
                notice(message)

    def _load(self, k: int, i: int) -> Loaded:
        """Frame i of part k, with the fields of the first part."""
        first, source, where = self.first, self._part(k), self.parts[k].where
        if np.isnan(first.times).all() and len(source.times) > 1:
            raise DataError(f"{where} has {len(source.times)} frames, unlike the steps before it")
        fields, wanted = list(source.fields or ()), list(first.fields or ())
        with self._each_notice_once():
            frame, layout = source.load(i)
            if tuple(source.axes or ()) != tuple(first.axes or ()):
                raise DataError(
                    f"{where} has the axes {listing(source.axes or ())}, but the first step has "
                    f"{listing(first.axes or ())}; is it from another run?"
                )
            if not set(wanted) <= set(fields):
                raise DataError(
                    f"{where} has the fields {listing(fields)}, but the first step has "
                    f"{listing(wanted)}; choose those that all steps have with `fields`"
                )
            if extra := [name for name in fields if name not in wanted]:
                notice(f"{where}: left out {listing(extra)}, which the first step lacks")
            if np.isnan(first.times).all() and not np.isnan(source.times).all():
                notice(f"{where}: left out its own time, since the first step has none")
            report_other_units(where, source.units, first.units, "the first step")
        if fields != wanted:
            frame = frame._replace(values=frame.values[:, list(map(fields.index, wanted))])
        return frame, layout


def pattern_of(name: str) -> str:
    """A name with a star for each number, which the steps of one run share."""
    _, kept, rest = _WRF_DOMAIN.split(name, maxsplit=1)
    return (kept or "") + re.sub(r"\*+", "*", NUMBER.sub("*", rest))


def by_pattern(names: Iterable[str]) -> dict[str, list[str]]:
    """The names that share their pattern with another."""
    groups = defaultdict(list)
    for name in names:
        groups[pattern_of(name)].append(name)
    return {pattern: group for pattern, group in groups.items() if len(group) > 1}


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """The paths below their common folder, since the name of a folder may hold the time."""
    whole = [path.absolute() for path in paths]
    shared = len(Path(os.path.commonpath([path.parent for path in whole])).parts)
    return ["/".join(path.parts[shared:]) for path in whole]


def in_numeric_order(names: Sequence[str]) -> list[int]:
    """The positions of the names, such that u_9 comes before u_10. Mixed names keep their order."""
    counters = [counter.values for counter in _counters(names)]
    return np.lexsort(counters[::-1]).tolist() if counters else list(range(len(names)))


def times_from_names(names: Sequence[str], where: object) -> NamedTimes:
    """The times of steps that state none: the date or the number in each name, or else a count."""
    reason = partial(Reason, role="time", why="the steps state no times of their own")
    if (dates := _dates(names)) is not None:
        return NamedTimes(dates, UNIX_SECONDS, reason("the date in each name"))
    counters = _counters(names)
    if not counters:
        notice(f"{where} has no times, in the data or the names; counting 0, 1, 2, ...")
        return NamedTimes(np.arange(float(len(names))), None, reason("the place in the list"))

    best = [c for c in counters if c.labelled] or [c for c in counters if not c.whole] or counters
    if len(best) > 1 or len(np.unique(best[0].values)) < len(names):
        raise DataError(
            f"{where}: more than one number changes among {listing(names, 3)}, so the names do "
            "not give the times. Name the steps of one run with a pattern that has one *, or "
            "store the time in each"
        )
    if best[0].whole and not best[0].labelled:
        notice(f"{where} states no times; taking the numbers in the names, which may count steps")
    return NamedTimes(best[0].values, None, reason("the number in each name"))


class _Counter(NamedTuple):
    """A number that changes from name to name. It is labelled if t or time stands before it."""

    values: Float[np.ndarray, " T"]
    whole: bool
    labelled: bool


def _counters(names: Sequence[str]) -> list[_Counter]:
    """Each number that changes among the names, if they have one pattern."""
    parts = [NUMBER.split(name) for name in names]
    if len(set(map(pattern_of, names))) > 1 or len(set(map(len, parts))) > 1:
        return []
    counters = []
    # The split leaves the numbers at the odd places.
    for place in range(1, len(parts[0]), 2):
        words = [part[place].replace("p", ".") for part in parts]
        before = parts[0][place - 1]
        if all(word.startswith("-") for word in words) and not before.endswith(("_", "=", "/")):
            words = [word[1:] for word in words]  # a hyphen, as in u-001
        # If both 0.1 and 0.10 occur, each is two numbers, as in ParaView's block.step.
        are_pairs = len(set(map(float, words))) < len(set(words)) and all("." in w for w in words)
        labelled = _TIME_LABEL.search(before) is not None
        for column in zip(
            *(word.split(".") if are_pairs else [word] for word in words), strict=True
        ):
            counters.append(
                _Counter(np.array(column, float), "".join(column).isdecimal(), labelled)
            )
    return [counter for counter in counters if np.ptp(counter.values) > 0]


def _dates(names: Sequence[str]) -> Float[np.ndarray, " T"] | None:
    """Seconds since 1970, if each name has a date of its own."""
    try:
        parts = ([part or "00" for part in _DATE.findall(name)[-1]] for name in names)
        seconds = [to_seconds("{}-{}-{} {}:{}:{}".format(*date)) for date in parts]
    except (IndexError, ValueError):  # A name has no date, or an impossible one.
        return None
    return np.array(seconds) if len(set(seconds)) == len(names) else None
