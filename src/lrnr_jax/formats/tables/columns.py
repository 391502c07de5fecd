"""What the columns of a table are for, whether it holds snapshots, gauges or readings."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.formats.names import is_counter, is_doubtful, role_of
from lrnr_jax.formats.roles import Roles
from lrnr_jax.formats.source import DataError, Options
from lrnr_jax.formats.tables.heading import label_of
from lrnr_jax.formats.tables.table import Table

# In order of preference, as the name of a gauge.
LABEL_COLUMNS = ("gauge", "gauge id", "gauge_id", "station", "sensor", "point", "name", "id")
_TIME_UNITS = {
    "milliseconds": "ms millisecond",
    "seconds": "s sec second",
    "minutes": "min minute",
    "hours": "h hr hour",
    "days": "d day",
}
_TIME_UNIT_OF = {word: unit for unit, words in _TIME_UNITS.items() for word in words.split()}


def is_label(name: str) -> bool:
    """Whether a column names or numbers the rows, and so is no field."""
    return name.lower() in (*LABEL_COLUMNS, "index")


def labels_of(table: Table) -> list[str] | None:
    """The name of each row's gauge, if a column gives it."""
    by_lower_case = {name.lower(): name for name in reversed(table.names)}
    for key in LABEL_COLUMNS:
        if key in by_lower_case:
            return [label_of(cell) for cell in table.strings(by_lower_case[key])]
    return None


def field_columns(table: Table, names: Sequence[str]) -> list[str]:
    """Those of `names` that hold numbers and are not labels."""
    fields = table.numeric([name for name in names if not is_label(name)])
    if not fields:
        raise DataError(
            f"{table.where} has the columns {listing(table.names)}, with none left for the values "
            "of a field; add one, or say which are coordinates with `axes`"
        )
    return fields


def time_twins(table: Table) -> tuple[str, str] | None:
    """A column of times and a column of dates that say the same, as in our own CSV output."""
    named = [name for name in table.names if role_of(name) == "t" and not is_doubtful(name)]
    dates = [name for name in named if table.holds_dates(name)]
    if len(named) != 2 or len(dates) != 1:
        return None
    [time] = set(named) - set(dates)
    first, second = table.strings(time), table.strings(dates[0])
    one_to_one = len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))
    return (time, dates[0]) if one_to_one else None


def gauge_axes(table: Table, names: Sequence[str], axes: Sequence[str] | None) -> list[str]:
    """The columns named as a model's `axes` are, or else like x, y, z; so lon stands for x."""
    if axes is not None and {a.casefold() for a in axes} <= {n.casefold() for n in names}:
        return Roles(table.where, Options(axes=axes)).axes(names)
    found = Roles(table.where, Options()).axes(names)
    if axes is None or len(found) != len(axes):
        return found
    by_role = {role_of(name): name for name in found}
    if {role_of(axis) for axis in axes} != by_role.keys():
        return []
    return [by_role[role_of(axis)] for axis in axes]


def gauge_time(table: Table, names: Sequence[str], given: str | None) -> str | None:
    """Which of `names` holds the times of readings or of a track, if any does."""

    def objection(name: str) -> str | None:
        if not table.is_numeric(name):
            return "it holds no numbers or dates"
        if not is_doubtful(name) or is_counter(name):
            return None
        # A T is as often a temperature. Times rise, or start again with each gauge.
        times = table.times(name)
        rising = (np.diff(times) >= 0).all()
        shared = 2 * len(np.unique(times)) <= len(times)
        labels = np.array(labels_of(table) or [""] * len(times))
        by_gauge = ((np.diff(times) > 0) | (labels[1:] != labels[:-1])).all()
        if rising or shared or (by_gauge and len(set(labels)) < len(labels)):
            return None
        return "its values neither rise nor repeat, as times would"

    return Roles(table.where, Options(time=given)).time(names, objection=objection)


def model_times(table: Table, name: str, metadata: Metadata | None) -> Float[np.ndarray, " rows"]:
    """A column of times, with its dates as the time numbers of a model that has `metadata`."""
    if metadata is None:
        return table.times(name)
    if table.holds_dates(name) and not metadata.dated:
        notice(
            f"{table.where}: {name} holds dates, but the model's times are not known to be dates; "
            "they are read as seconds since 1970"
        )
    elif not table.holds_dates(name):
        own = Metadata(time_units=table.time_units(name) or "", calendar=metadata.calendar)
        if own.dated and metadata.dated and own.time_units != metadata.time_units:
            return metadata.numbers(own.dates(table.times(name)))
        units = [_time_unit(known.time_units) for known in (own, metadata)]
        if all(units) and units[0] != units[1]:
            notice(
                f"{table.where}: {name} is in {units[0]}, but the model's times are in "
                f"{units[1]}; they are not converted"
            )
        return table.times(name)
    return table.times(name, metadata)


def _time_unit(text: str) -> str | None:
    word = text.partition(" since ")[0].strip().lower()
    return word if word in _TIME_UNITS else _TIME_UNIT_OF.get(word)
