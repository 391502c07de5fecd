"""Reading the locations of gauges, and the time series that they recorded."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.common.types import PathLike
from lrnr_jax.data.metadata import UNIX_SECONDS, Metadata
from lrnr_jax.formats.clawpack.recordings import gauge_files, read_gauge
from lrnr_jax.formats.roles import (
    Roles,
    axis_name,
    find_name,
    is_counter,
    is_doubtful,
    report_other_units,
    role_of,
)
from lrnr_jax.formats.source import DataError, Options, check_size
from lrnr_jax.formats.tables.table import LABEL_COLUMNS, Table, is_label, label_of, read_table
from lrnr_jax.formats.tables.text import from_serial

# A spreadsheet's last row may be one of these, and could be mistaken for a gauge.
_SUMMARIES = ("total", "sum", "mean", "average")
# Files and float32 keep about seven digits of a coordinate.
_SAME_PLACE = 1e-6


class Gauges(NamedTuple):
    """Gauge locations, with a label for each."""

    points: Float[np.ndarray, "P d"]
    labels: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...] | None:
        """The labels, or None if they only count the gauges from 1."""
        return None if self.labels == _counted(len(self.labels)) else self.labels


class Track(NamedTuple):
    """A time of its own for each point, as along a ship's course."""

    times: Float[np.ndarray, " N"]
    points: Float[np.ndarray, "N d"]
    labels: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...] | None:
        """The labels, or None if they only count the rows from 1."""
        return Gauges(self.points, self.labels).names


class Readings(NamedTuple):
    """Time series at gauges; `readings` is NaN where nothing was observed."""

    times: Float[np.ndarray, " T"]
    points: Float[np.ndarray, "P d"]
    readings: Float[np.ndarray, "T P C"]
    fields: tuple[str, ...]
    labels: tuple[str, ...]


class _Observations(NamedTuple):
    """Rows in any order, each with the position of its gauge in `gauges`."""

    times: Float[np.ndarray, " R"]
    gauge: Int[np.ndarray, " R"]
    values: Float[np.ndarray, "R C"]
    gauges: Gauges
    fields: Sequence[str]


def read_gauges(
    path: PathLike,
    *,
    axes: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Gauges:
    """Read gauge locations from a table with a row per gauge, or from Clawpack's gauge files.

    A table with times is a track: `read_places` reads it whole, and here it gets a notice.

    Args:
        path: A table, whose header may be left out; a `gaugeNNNNN.txt`; or a folder of those.
        axes: The model's coordinates, to find among the columns; by default x, y, z or the like.
        encoding: The text encoding, if it is not Unicode or Windows-1252.
        decimal: The decimal mark, if the table leaves it in doubt.
    """
    gauges, table = _locations(path, axes, encoding, decimal)
    if table is not None and (timed := _track_columns(table, axes)):
        notice(f"{path}: left out the times in {listing(timed)}; each row is taken for a gauge")
    return gauges


def read_places(
    path: PathLike,
    *,
    axes: Sequence[str] | None = None,
    time: str | None = None,
    metadata: Metadata | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Gauges | Track:
    """As `read_gauges`, but a table with a column of times gives a `Track`.

    `time` and `metadata` are as in `read_readings`.
    """
    gauges, table = _locations(path, axes, encoding, decimal)
    if table is None:
        return gauges
    if metadata is not None:
        report_other_units(path, table.units, dict(metadata.units), "the model")
    names = table.names if time is not None else _track_columns(table, axes)
    column = _time_column(table, names, time, metadata)
    if column is None:
        return gauges
    return Track(_model_times(table, column, metadata), gauges.points, gauges.labels)


def read_readings(
    path: PathLike,
    *,
    gauges: Gauges | ArrayLike | None = None,
    fields: Sequence[str] | None = None,
    axes: Sequence[str] | None = None,
    time: str | None = None,
    metadata: Metadata | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Readings:
    """Read gauge time series, on the union of all the gauges' times.

    Args:
        path: A table with a row for each time and gauge; a `gaugeNNNNN.txt`; or a folder of those.
            A row gives its gauge by coordinates, or by a label in a column such as `gauge`.
        gauges: Known gauges, which the result then follows in number and order. Readings are
            matched to them by position, or else by label; bare points have the labels 1, 2, ...
        fields: The fields wanted, in order; those that the file lacks are NaN.
        axes: The model's coordinates, to find among the columns; by default x, y, z or the like.
        time: The column of times, if its name is unusual.
        metadata: The model's. If its times are dates, the table's dates become its numbers, in
            its calendar. Otherwise they become seconds since 1970.
        encoding: The text encoding, if it is not Unicode or Windows-1252.
        decimal: The decimal mark, if the table leaves it in doubt.
    """
    known = gauges
    if known is not None and not isinstance(known, Gauges):
        points = np.asarray(known, np.float64)
        known = Gauges(points.reshape(len(points), -1), _counted(len(points)))
    if files := gauge_files(Path(path)):
        numbered = bool(fields) and all(re.fullmatch(r"q\d+", name) for name in fields or ())
        seen = _clawpack_observations(files, numbered=numbered)
    else:
        table = read_table(path, encoding=encoding, decimal=decimal)
        # A field that the model has is not the time, even if it is called T.
        names = [name for name in table.names if not (is_doubtful(name) and name in (fields or ()))]
        column = _time_column(table, table.names if time else names, time, metadata)
        if column is None:
            raise DataError(f"{path} has no column of times among {listing(table.names)}; add t")
        seen = _table_observations(table, column, metadata, known, axes)
        if metadata is not None:
            report_other_units(path, table.units, dict(metadata.units), "the model")
    _check_dimension(seen.gauges, axes, path)
    if known is not None and seen.gauges is not known:
        seen = _at_known_gauges(seen, known, path)
    if fields is not None:
        seen = _select(seen, list(fields), path)
    return _on_all_times(seen, path)


def _counted(count: int) -> tuple[str, ...]:
    return tuple(str(i + 1) for i in range(count))


def _locations(
    path: PathLike, axes: Sequence[str] | None, encoding: str | None, decimal: str | None
) -> tuple[Gauges, Table | None]:
    """A gauge for each file or row, and the table that they came from, if any."""
    table = None
    if files := gauge_files(Path(path)):
        gauges = _clawpack_observations(files).gauges
    else:
        table = read_table(path, encoding=encoding, decimal=decimal, headless=True)
        headless = table.names[0] == "0"
        columns = table.names if headless else _gauge_axes(table, table.names, axes)
        if not columns:
            raise DataError(
                f"{path} has the columns {listing(table.names)}; name the coordinates "
                f"{listing(axes or ['x', 'y', 'z'])}"
            )
        points = np.stack([table.numbers(name) for name in columns], axis=1)
        gauges = Gauges(points, tuple(_labels_of(table) or _counted(len(points))))
        if gauges.labels[-1].lower() in _SUMMARIES:
            raise DataError(f"{path}, line {table.lines[-1]} is a summary, not a gauge; remove it")
    _check_dimension(gauges, axes, path)
    return gauges, table


def _track_columns(table: Table, axes: Sequence[str] | None) -> list[str]:
    """The columns of a table of places that are named like times."""
    names = [name for name in table.names if role_of(name) == "t" and table.is_numeric(name)]
    names = [name for name in names if name not in (axes or ())]
    # With one row per place, T could be a temperature. It is a time only beside a capital X.
    if "T" in names and "X" not in table.names:
        names.remove("T")
        if not names:
            notice(f"{table.where}: T is not taken for a time; call it t if this is a track")
    return names


def _time_column(
    table: Table, names: Sequence[str], given: str | None, metadata: Metadata | None
) -> str | None:
    if given is None and (twins := table.time_twins()):
        numbers, dates = twins
        return dates if metadata is not None and metadata.dated else numbers

    def objection(name: str) -> str | None:
        if not table.is_numeric(name):
            return "it holds no numbers or dates"
        if not is_doubtful(name) or is_counter(name):
            return None
        # T is often a temperature. Times rise, or start again with each gauge.
        times = table.times(name)
        rising = (np.diff(times) >= 0).all()
        shared = 2 * len(np.unique(times)) <= len(times)
        labels = np.array(_labels_of(table) or [""] * len(times))
        by_gauge = ((np.diff(times) > 0) | (labels[1:] != labels[:-1])).all()
        if rising or shared or (by_gauge and len(set(labels)) < len(labels)):
            return None
        return "its values neither rise nor repeat, as times would"

    return Roles(table.where, Options(time=given)).time(names, objection=objection)


def _check_dimension(gauges: Gauges, axes: Sequence[str] | None, path: object) -> None:
    if axes is not None and gauges.points.shape[1] != len(axes):
        raise DataError(
            f"{path} gives {gauges.points.shape[1]} coordinates per gauge; give {listing(axes)}"
        )


def _table_observations(
    table: Table,
    time: str,
    metadata: Metadata | None,
    known: Gauges | None,
    axes: Sequence[str] | None,
) -> _Observations:
    rest = [name for name in table.names if name not in (time, *(table.time_twins() or ()))]
    coordinates = _gauge_axes(table, rest, axes)
    rest = [name for name in rest if name not in coordinates and not is_label(name)]
    fields = [name for name in rest if table.is_numeric(name) and not table.is_timed(name)]
    if not fields:
        raise DataError(f"{table.where} has only {listing(table.names)}; add a column of readings")
    if others := [name for name in rest if name not in fields]:
        notice(f"{table.where}: left out columns without numbers: {listing(others)}")
    labels = _labels_of(table)
    if coordinates:
        places = np.stack([table.numbers(name) for name in coordinates], axis=1)
        points, first, gauge = np.unique(places, axis=0, return_index=True, return_inverse=True)
        gauges = Gauges(points, tuple(labels[i] for i in first) if labels else _counted(len(first)))
    elif known is not None and labels is not None:
        gauges, gauge = known, _by_label(table, labels, known)
    elif known is not None and len(known.points) == 1:
        gauges, gauge = known, np.zeros(len(table.lines), int)
    else:
        raise DataError(
            f"{table.where} has the columns {listing(table.names)}, which do not say where each "
            f"reading was taken; add {listing([axis_name(a) for a in axes or 'x'])}, or a column "
            "gauge together with a file of gauge locations"
        )
    values = np.stack([table.numbers(name, gaps=True) for name in fields], axis=1)
    return _Observations(_model_times(table, time, metadata), gauge.ravel(), values, gauges, fields)


def _by_label(table: Table, labels: list[str], known: Gauges) -> Int[np.ndarray, " rows"]:
    """The known gauge that each row names, whatever the case and leading zeros."""

    def plain(label: str) -> str:
        return unicodedata.normalize("NFC", label).casefold().lstrip("0")

    position = {plain(label): i for i, label in enumerate(known.labels)}
    if len(position) < len(known.labels):
        raise DataError(f"the gauge labels {listing(known.labels)} repeat; make them distinct")
    for line, label in zip(table.lines, labels, strict=True):
        if plain(label) not in position:
            raise DataError(
                f"{table.where}, line {line}: there is no gauge {label!r}; the gauges are "
                f"{listing(known.labels)}"
            )
    return np.array([position[plain(label)] for label in labels])


def _clawpack_observations(files: list[Path], *, numbered: bool = False) -> _Observations:
    recordings = [read_gauge(file, numbered=numbered) for file in files]
    if len({len(recording.point) for recording in recordings}) > 1:
        raise DataError(f"{files[0].parent}: the gauges differ in dimension; remove the old ones")
    fields = list(dict.fromkeys(name for recording in recordings for name in recording.fields))
    blocks = []
    for recording in recordings:
        block = np.full((len(recording.times), len(fields)), np.nan)
        block[:, [fields.index(name) for name in recording.fields]] = recording.values
        blocks.append(block)
    points = np.array([recording.point for recording in recordings])
    return _Observations(
        times=np.concatenate([recording.times for recording in recordings]),
        gauge=np.repeat(np.arange(len(blocks)), [len(block) for block in blocks]),
        values=np.concatenate(blocks),
        gauges=Gauges(points, tuple(recording.label for recording in recordings)),
        fields=fields,
    )


def _at_known_gauges(seen: _Observations, known: Gauges, path: object) -> _Observations:
    """The observations, each assigned to the known gauge at its location."""
    from scipy.spatial import KDTree

    points = seen.gauges.points
    if points.shape[1] != known.points.shape[1]:
        raise DataError(
            f"{path} gives {points.shape[1]} coordinates per gauge, but the gauges have "
            f"{known.points.shape[1]}; give them all"
        )
    scale = abs(known.points).max(axis=0)
    scale[scale == 0] = 1
    distances, nearest = KDTree(known.points / scale).query(points / scale, p=np.inf)
    if (distances > _SAME_PLACE).any():
        i = np.argmax(distances > _SAME_PLACE)
        raise DataError(
            f"{path} has readings at {points[i].tolist()}, where there is no gauge; the "
            f"nearest is at {known.points[nearest[i]].tolist()}. Add the gauge, or remove them"
        )
    return seen._replace(gauge=nearest[seen.gauge], gauges=known)


def _select(seen: _Observations, fields: Sequence[str], path: object) -> _Observations:
    # Of the columns p and P, the field p takes the one that is spelled exactly as it is.
    taken: dict[str, str] = {}
    for name in sorted(seen.fields, key=lambda name: name not in fields):
        with suppress(DataError):
            taken.setdefault(find_name(name, fields, path, "fields"), name)
    values = np.full((len(seen.times), len(fields)), np.nan)
    for field, name in taken.items():
        values[:, fields.index(field)] = seen.values[:, seen.fields.index(name)]
    unused = [name for name in seen.fields if name not in taken.values()]
    if not taken:
        raise DataError(f"{path} has {listing(unused)}; name its columns like {listing(fields)}")
    if unused:
        notice(f"{path}: left out {listing(unused)}, not among the fields {listing(fields)}")
    return seen._replace(values=values, fields=fields)


def _on_all_times(seen: _Observations, path: object) -> Readings:
    times, frame = np.unique(seen.times, return_inverse=True)
    shape = (len(times), len(seen.gauges.points), len(seen.fields))
    check_size(math.prod(shape), path)
    readings = np.full(shape, np.nan)
    row, column = np.nonzero(~np.isnan(seen.values))
    slots = (frame[row], seen.gauge[row], column)
    readings[slots] = seen.values[row, column]
    # Of two readings for one slot, the later has overwritten the earlier.
    overwritten = row[readings[slots] != seen.values[row, column]]
    if overwritten.size:
        i = overwritten[0]
        raise DataError(
            f"{path}: gauge {seen.gauges.labels[seen.gauge[i]]} has different readings at "
            f"t = {seen.times[i]:.12g}; keep one of them"
        )
    return Readings(times, seen.gauges.points, readings, tuple(seen.fields), seen.gauges.labels)


def _labels_of(table: Table) -> list[str] | None:
    """The name of each row's gauge, if a column gives it."""
    by_lower_case = {name.lower(): name for name in reversed(table.names)}
    for key in LABEL_COLUMNS:
        if key in by_lower_case:
            return [label_of(cell) for cell in table.strings(by_lower_case[key])]
    return None


def _gauge_axes(table: Table, names: Sequence[str], axes: Sequence[str] | None) -> list[str]:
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


def _model_times(table: Table, name: str, metadata: Metadata | None) -> Float[np.ndarray, " rows"]:
    """A column of times, with its dates as the time numbers of a model that has `metadata`."""
    if metadata is None:
        return table.times(name)
    times = table.times(name, metadata)
    unit = table.unit(name) or ""
    if table.holds_dates(name):
        if not metadata.dated:
            notice(
                f"{table.where}: {name} holds dates, but the model's times are not known to be "
                "dates; they are read as seconds since 1970"
            )
        return times
    if metadata.dated and not unit and (seconds := from_serial(times)) is not None:
        dates = Metadata(time_units=UNIX_SECONDS).dates(seconds)
        # As seconds since 1970 they would all lie on the first day of that year.
        serial = "date" in name.lower() or metadata.time_units == UNIX_SECONDS
        notice(
            f"{table.where}: {name} is read as {'serial dates' if serial else metadata.time_units}"
            f". In a spreadsheet, {times[0]:.12g} is {dates[0].astype('datetime64[s]')}. To leave "
            f"no doubt, write dates as text, or head the column '{name} ({metadata.time_units})'"
        )
        return metadata.numbers(dates) if serial else times
    own = Metadata(time_units=unit, calendar=metadata.calendar)
    if own.dated and metadata.dated and own.time_units != metadata.time_units:
        return metadata.numbers(own.dates(times))
    units = own.time_step, metadata.time_step
    if all(units) and units[0] != units[1]:
        notice(
            f"{table.where}: {name} is in {units[0]}, but the model's times are in {units[1]}; "
            "they are not converted"
        )
    return times
