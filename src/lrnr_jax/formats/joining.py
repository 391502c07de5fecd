"""One run from many parts: a file, a group or a dataset for each step, in any format."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import gathered, listing, notice
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.lazy import Loaded
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.formats.numbering import in_numeric_order, pattern_of, times_from_names
from lrnr_jax.formats.source import MAX_FRAMES, Damaged, DataError, Source

# If this many parts in a row cannot be opened, the options are at fault, and not the parts.
_FIRST_TRIES = 8


class Part(NamedTuple):
    """A step or a stretch of a run. Its name may hold its time; `where` names it in messages."""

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
    if len(parts) > MAX_FRAMES:
        raise DataError(f"{where} has {len(parts):,} steps, over the limit of {MAX_FRAMES:,}")
    order = in_numeric_order([part.name for part in parts])
    series = _Series([parts[i] for i in order])
    first = series.first
    if not np.isnan(first.times).all():
        source = series.source(_own_times(series, damaged))
        if len(source.times) < 2 or np.ptp(source.times) > 0:
            return source
        if len(source.times) != len(parts):
            raise SeparateRunsError(f"{where}: every frame has the time {first.times[0]:.12g}")
        notice(f"{where}: every step has the time {first.times[0]:.12g}, so that is not used")
    source = series.source({k: np.array([np.nan]) for k in range(len(parts))})
    if times is not None:
        return replace(source, times=times[order])
    return timed_by_name(source, [part.name for part in series.parts], where)


def timed_by_name(source: Source, names: Sequence[str], where: object) -> Source:
    """`source`, which has a frame for each name, with the times that the names give."""
    named = times_from_names(names, where)
    reasons = (named.reason, *(reason for reason in source.reasons if reason.role != "time"))
    return replace(
        source, times=named.times, time_units=named.units, calendar=None, reasons=reasons
    )


def _own_times(series: "_Series", damaged: Damaged) -> dict[int, Float[np.ndarray, " _"]]:
    """The times of each sound part, in the unit of the first."""
    times = {}
    starts: dict[float, str] = {}
    for k, part in enumerate(series.parts):
        try:
            times[k] = _in_units_of(series.first, series.open(k), part.where)
        except DataError as error:
            damaged(error)
            continue
        start = float(times[k].min())
        if len(times[k]) > 1 and starts.setdefault(start, part.where) != part.where:
            raise SeparateRunsError(
                f"{starts[start]} and {part.where} both start at t = {start:.12g}, so they are "
                "no steps of one run; read each by itself"
            )
    return times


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
        self._current: tuple[int, Source] | None = None
        self._cells: Frame | None = None
        self._told: set[str] = set()
        self.first = self._open_first()

    def open(self, k: int) -> Source:
        """Part k, in place of the one that was open."""
        if self._current is None or self._current[0] != k:
            self.close()
            with gathered() as notices:
                self._current = k, self.parts[k].open()
            self._tell(notices)
        return self._current[1]

    def close(self) -> None:
        """Close the open part."""
        if self._current is not None:
            self._current[1].close()
            self._current = None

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
            close=self.close,
        )

    def _open_first(self) -> Source:
        errors = []
        for k in range(min(len(self.parts), _FIRST_TRIES)):
            try:
                return self.open(k)
            except DataError as error:
                errors.append(error)
        raise errors[0]

    def _tell(self, notices: list[str]) -> None:
        """Pass on each kind of notice once, and not once for every step."""
        for message in notices:
            if (kind := pattern_of(message)) not in self._told:
                self._told.add(kind)
                notice(message)

    def _load(self, k: int, i: int) -> Loaded:
        source = self.open(k)
        where = self.parts[k].where
        if np.isnan(self.first.times).all() and len(source.times) > 1:
            raise DataError(f"{where} has {len(source.times)} frames, unlike the steps before it")
        with gathered() as notices:
            (points, values, volumes), patches = source.load(i)
        self._tell(notices)
        if tuple(source.axes or ()) != tuple(self.first.axes or ()):
            raise DataError(
                f"{where} has the axes {listing(source.axes or ())}, but the first step has "
                f"{listing(self.first.axes or ())}; is it from another run?"
            )
        values = self._as_first(values, list(source.fields or ()), where)

        # Steps on one mesh share its arrays, which saves memory and lets later stages see it.
        last = self._cells
        if last and np.array_equal(last.points, points) and np.array_equal(last.volumes, volumes):
            points, volumes = last.points, last.volumes
        self._cells = Frame(points, values, volumes)
        return self._cells, patches

    def _as_first(
        self, values: Float[np.ndarray, "N stored"], fields: list[str], where: str
    ) -> Float[np.ndarray, "N C"]:
        """The values of the first step's fields, in its order."""
        wanted = list(self.first.fields or ())
        if fields == wanted:
            return values
        if not set(wanted) <= set(fields):
            raise DataError(
                f"{where} has the fields {listing(fields)}, but the first step has "
                f"{listing(wanted)}; choose those that all steps have with `fields`"
            )
        extra = listing([name for name in fields if name not in wanted])
        if len(fields) > len(wanted):
            self._tell([f"{where}: left out {extra}, which the first step lacks"])
        return values[:, [fields.index(name) for name in wanted]]
