"""What a file says of its numbers: their units, and the dates that its times stand for."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from lrnr_jax.common.extras import need

# The unit of times that were dates in a table. It is the one that needs no cftime.
UNIX_SECONDS = "seconds since 1970-01-01"

_UNIX_EPOCH = np.datetime64("1970-01-01", "us")
_REAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")
_SPELLINGS = {
    "nanoseconds": "ns nsec",
    "microseconds": "us µs μs usec",
    "milliseconds": "ms msec millisec",
    "seconds": "s sec",
    "minutes": "min",
    "hours": "h hr",
    "days": "d",
    "years": "a y yr",
}
_TIME_STEPS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# Month and day may be any two digits, since a 360-day year has a 30 February.
_ISO_DATE = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d)(\.\d+)?)?)?)?(?:Z| ?UTC)?"
)


@dataclass(frozen=True)
class Metadata:
    """Units and the calendar. They go from a file to its model, and on to what that writes.

    Attributes:
        units: A (name, unit) pair for each field, axis or parameter whose unit is known.
        time_units: The unit of time. One like "days since 2000-01-01" makes the times dates.
        calendar: The CF calendar of those dates; empty for the standard one.

    >>> Metadata(time_units=UNIX_SECONDS).numbers(["1970-01-02", "1970-01-01T00:01"]).tolist()
    [86400.0, 60.0]
    """

    units: tuple[tuple[str, str], ...] = ()
    time_units: str = ""
    calendar: str = ""

    def __post_init__(self) -> None:
        # A model's metadata is hashed by `jit`, so a dict or JSON's lists become tuples.
        pairs = tuple((str(name), str(unit)) for name, unit in dict(self.units).items())
        object.__setattr__(self, "units", pairs)

    @property
    def dated(self) -> bool:
        """Whether the times stand for dates."""
        return " since " in self.time_units

    @property
    def time_step(self) -> str:
        """What one unit of time is, in one spelling: "hours" for "h" and for "Hours since 2000"."""
        word = self.time_units.partition(" since ")[0].strip().lower()
        known = _TIME_STEPS.get(word) or _TIME_STEPS.get(word.removesuffix("s"))
        return known or word + "s" * (len(word) > 3 and not word.endswith("s"))

    def unit(self, name: str) -> str:
        """The unit of a field, axis or parameter; empty if it is not known."""
        return dict(self.units).get(name, "")

    def numbers(self, times: ArrayLike | Iterable[object]) -> Float[np.ndarray, "..."]:
        """Times in `time_units`. Numbers stay; dates may be objects or ISO text, in UTC."""
        array = np.asarray(times)
        if array.dtype.kind in "fiu":
            return array.astype(float)
        if array.dtype.kind not in "MOU":
            raise ValueError(f"times must hold real numbers or dates, not {array.dtype}")
        if not self.dated:
            raise ValueError(
                f"times must hold real numbers, not {array.dtype}, since the data's times were "
                "not dates"
            )
        if array.dtype.kind == "M":
            array = array.astype("datetime64[us]").astype(object)
        return np.reshape([self._number(date) for date in array.flat], array.shape).astype(float)

    def dates(self, times: ArrayLike) -> Shaped[np.ndarray, "..."]:
        """The dates of `times`: NumPy's in a real calendar, and otherwise cftime's."""
        numbers = np.asarray(times, float)
        if not self.dated:
            raise ValueError("the times are not dates; their unit has no 'since'")
        if self._is_unix:
            return np.asarray(_UNIX_EPOCH + np.rint(numbers * 1e6).astype("timedelta64[us]"))
        cftime = need("cftime", "Converting dates")
        dates = np.asarray(
            cftime.num2date(
                numbers,
                self.time_units,
                self.calendar or "standard",
                only_use_cftime_datetimes=False,
            )
        )
        real = all(isinstance(date, datetime.datetime) for date in dates.flat)
        return dates.astype("datetime64[us]") if real else dates

    @property
    def _is_unix(self) -> bool:
        return self.time_units == UNIX_SECONDS and self.calendar in _REAL_CALENDARS

    def _number(self, date: object) -> float:
        try:
            parts = _parts(date)
            if self._is_unix:
                return datetime.datetime(*parts, tzinfo=datetime.UTC).timestamp()
            cftime = need("cftime", "Converting dates")
            calendar = self.calendar or "standard"
            moment = cftime.datetime(*parts, calendar=calendar)
            return float(cftime.date2num(moment, self.time_units, calendar))
        except (ValueError, TypeError):
            raise ValueError(
                f"times holds {str(date)!r}, which is no date of the "
                f"{self.calendar or 'standard'} calendar; write it like 2024-02-01T13:30"
            ) from None


def _parts(date: object) -> tuple[int, int, int, int, int, int, int]:
    """A date from its year to its microsecond, in UTC."""
    if isinstance(date, str):
        if match := _ISO_DATE.fullmatch(date.strip()):
            year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
            return year, month, day, hour, minute, second, int(float(match[7] or 0) * 1e6)
        date = datetime.datetime.fromisoformat(date.strip())
    if isinstance(date, np.datetime64):
        date = date.astype("datetime64[us]").item()
    if isinstance(date, datetime.datetime) and date.tzinfo is not None:
        date = date.astimezone(datetime.UTC)
    if not (hasattr(date, "year") and hasattr(date, "month") and hasattr(date, "day")):
        raise TypeError(date)
    hour, minute, second, microsecond = (
        getattr(date, name, 0) for name in ("hour", "minute", "second", "microsecond")
    )
    return date.year, date.month, date.day, hour, minute, second, microsecond
