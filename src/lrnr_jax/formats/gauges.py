"""Gauges: where they stand, and what they recorded."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.clawpack.recordings import gauge_files, read_gauge
from lrnr_jax.formats.names import axis_name, find_axes, find_name, find_time, role_of
from lrnr_jax.formats.source import DataError, check_size
from lrnr_jax.formats.tables.rows import LABEL_COLUMNS, field_columns
from lrnr_jax.formats.tables.table import Table, read_table


class Gauges(NamedTuple):
    """Gauge locations, with a label for each."""

    points: Float[np.ndarray, "P d"]
    labels: tuple[str, ...]


class Readings(NamedTuple):
    """Time series at gauges; `readings` is NaN where nothing was observed."""

    times: Float[np.ndarray, " T"]
    points: Float[np.ndarray, "P d"]
    readings: Float[np.ndarray, "T P C"]
    fields: tuple[str, ...]
    labels: tuple[str, ...]


class _Rows(NamedTuple):
    """Observations in any order, each with the position of its gauge in `gauges`."""

    times: Float[np.ndarray, " R"]
    gauge: np.ndarray
    values: Float[np.ndarray, "R C"]
    gauges: Gauges
    fields: Sequence[str]


def read_gauges(
    path: str | os.PathLike[str],
    *,
    axes: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Gauges:
    """Read gauge locations from a table with a row a gauge, or from Clawpack's gauge files.

    Args:
        path: A table, whose header may be left out; a `gaugeNNNNN.txt`; or a folder of those.
        axes: The model's coordinates, to find among the columns; by default x, y, z or the like.
        encoding: The text encoding, if it is not Unicode or Windows-1252.
        decimal: The decimal mark, if the table leaves it in doubt.
    """
    if files := gauge_files(Path(path)):
        gauges = _clawpack_rows(files).gauges
    else:
        table = read_table(path, encoding=encoding, decimal=decimal, headless=True)
        names = table.names if table.names[0] == "0" else _axis_columns(table, table.names, axes)
        if not names:
            raise DataError(
                f"{path} has the columns {listing(table.names)}; name the coordinates "
                f"{listing(axes or ['x', 'y', 'z'])}"
            )
        points = np.stack([table.numbers(name) for name in names], axis=1)
        label = _label_column(table)
        labels = table.strings(label) if label else map(str, range(1, len(points) + 1))
        gauges = Gauges(points, tuple(labels))
        if gauges.labels[-1].lower() in ("total", "sum", "mean", "average"):
            raise DataError(f"{path}, line {table.lines[-1]} is a summary, not a gauge; remove it")
    _check_dimension(gauges, axes, path)
    return gauges


def read_readings(
    path: str | os.PathLike[str],
    *,
    gauges: Gauges | Float[np.ndarray, "P d"] | None = None,
    fields: Sequence[str] | None = None,
    axes: Sequence[str] | None = None,
    time: str | None = None,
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
        encoding: The text encoding, if it is not Unicode or Windows-1252.
        decimal: The decimal mark, if the table leaves it in doubt.
    """
    if gauges is not None and not isinstance(gauges, Gauges):
        points = np.asarray(gauges, np.float64).reshape(len(gauges), -1)
        gauges = Gauges(points, tuple(map(str, range(1, len(points) + 1))))
    if files := gauge_files(Path(path)):
        rows = _clawpack_rows(files)
    else:
        table = read_table(path, encoding=encoding, decimal=decimal)
        rows = _table_rows(table, gauges, axes, time)
    _check_dimension(rows.gauges, axes, path)
    if gauges is not None and rows.gauges is not gauges:
        rows = rows._replace(gauge=_match(rows.gauges, gauges, path)[rows.gauge], gauges=gauges)
    if fields is not None:
        rows = _select(rows, fields, path)
    times, at = np.unique(rows.times, return_inverse=True)
    shape = (len(times), len(rows.gauges.points), len(rows.fields))
    check_size(shape[0] * shape[1] * shape[2], path)
    readings = np.full(shape, np.nan)
    row, column = np.nonzero(~np.isnan(rows.values))
    index = (at[row], rows.gauge[row], column)
    readings[index] = rows.values[row, column]
    for i in row[readings[index] != rows.values[row, column]][:1]:
        raise DataError(
            f"{path}: gauge {rows.gauges.labels[rows.gauge[i]]} has different readings at "
            f"t = {rows.times[i]:.12g}; keep one of them"
        )
    return Readings(times, rows.gauges.points, readings, tuple(rows.fields), rows.gauges.labels)


def _check_dimension(gauges: Gauges, axes: Sequence[str] | None, path: object) -> None:
    if axes is not None and gauges.points.shape[1] != len(axes):
        raise DataError(
            f"{path} gives {gauges.points.shape[1]} coordinates a gauge; give {listing(axes)}"
        )


def _label_column(table: Table) -> str | None:
    return next((n for key in LABEL_COLUMNS for n in table.names if n.lower() == key), None)


def _axis_columns(table: Table, names: list[str], axes: Sequence[str] | None) -> list[str]:
    """The columns named as `axes` are, or else like x, y, z; so lon stands for x."""
    if axes is not None and {a.casefold() for a in axes} <= {n.casefold() for n in names}:
        return find_axes(names, axes, table.where)
    found = find_axes(names, None, table.where)
    by_role = {role_of(name): name for name in found}
    if axes is None or len(found) != len(axes):
        return found
    if {role_of(axis) for axis in axes} != by_role.keys():
        return []
    return [by_role[role_of(axis)] for axis in axes]


def _table_rows(
    table: Table, gauges: Gauges | None, axes: Sequence[str] | None, time: str | None
) -> _Rows:
    time = find_time(table.names, time, table.where)
    if time is None:
        raise DataError(f"{table.where} has no column of times among {listing(table.names)}; add t")
    rest = [name for name in table.names if name != time]
    coordinates, label = _axis_columns(table, rest, axes), _label_column(table)
    fields = field_columns(table, [name for name in rest if name not in coordinates])
    if coordinates:
        places = np.stack([table.numbers(name) for name in coordinates], axis=1)
        points, first, gauge = np.unique(places, axis=0, return_index=True, return_inverse=True)
        labels = np.array(table.strings(label))[first] if label else range(1, len(points) + 1)
        gauges = Gauges(points, tuple(map(str, labels)))
    elif gauges is not None and label is not None:
        known = {_plain(name): i for i, name in enumerate(gauges.labels)}
        if len(known) < len(gauges.labels):
            raise DataError(f"the gauge labels {listing(gauges.labels)} repeat; make them distinct")
        given = table.strings(label)
        gauge = np.array([known.get(_plain(name), -1) for name in given])
        for row in np.flatnonzero(gauge < 0)[:1]:
            raise DataError(
                f"{table.where}, line {table.lines[row]}: there is no gauge {given[row]!r}; the "
                f"gauges are {listing(gauges.labels)}"
            )
    elif gauges is not None and len(gauges.points) == 1:
        gauge = np.zeros(len(table.lines), int)
    else:
        raise DataError(
            f"{table.where} has the columns {listing(table.names)}, which do not say where each "
            f"reading was taken; add {listing([axis_name(a) for a in axes or 'x'])}, or a column "
            "gauge together with a file of gauge locations"
        )
    values = np.stack([table.numbers(name, gaps=True) for name in fields], axis=1)
    return _Rows(table.times(time), gauge.ravel(), values, gauges, fields)


def _plain(label: str) -> str:
    """A label without its case and leading zeros."""
    return label.casefold().lstrip("0")


def _match(found: Gauges, known: Gauges, path: object) -> np.ndarray:
    """For each gauge found, the known one that stands there, to the digits that files keep."""
    if found.points.shape[1] != known.points.shape[1]:
        raise DataError(
            f"{path} gives {found.points.shape[1]} coordinates a gauge, but the gauges have "
            f"{known.points.shape[1]}; give them all"
        )
    from scipy.spatial import KDTree

    scale = abs(known.points).max(axis=0)
    scale[scale == 0] = 1
    distance, nearest = KDTree(known.points / scale).query(found.points / scale, p=np.inf)
    for i in np.flatnonzero(distance > 1e-6)[:1]:
        raise DataError(
            f"{path} has readings at {found.points[i].tolist()}, where there is no gauge; the "
            f"nearest is at {known.points[nearest[i]].tolist()}. Add the gauge, or remove them"
        )
    return nearest


def _select(rows: _Rows, fields: Sequence[str], path: object) -> _Rows:
    values = np.full((len(rows.times), len(fields)), np.nan)
    unused = []
    for name, column in zip(rows.fields, rows.values.T, strict=True):
        try:
            values[:, list(fields).index(find_name(name, fields, path, "fields"))] = column
        except DataError:
            unused.append(name)
    if len(unused) == len(rows.fields):
        raise DataError(f"{path} has {listing(unused)}; name its columns like {listing(fields)}")
    if unused:
        notice(f"{path}: left out {listing(unused)}, not among the fields {listing(fields)}")
    return rows._replace(values=values, fields=fields)


def _clawpack_rows(files: list[Path]) -> _Rows:
    labels, points, names, series = zip(*map(read_gauge, files), strict=True)
    if len(set(map(len, points))) > 1:
        raise DataError(f"{files[0].parent}: the gauges differ in dimension; remove the old ones")
    fields = list(dict.fromkeys(name for group in names for name in group))
    gauge = np.repeat(np.arange(len(files)), list(map(len, series)))
    values = np.full((len(gauge), len(fields)), np.nan)
    for i, (group, rows) in enumerate(zip(names, series, strict=True)):
        values[np.ix_(gauge == i, list(map(fields.index, group)))] = rows[:, 1:]
    times = np.concatenate([rows[:, 0] for rows in series])
    return _Rows(times, gauge, values, Gauges(np.array(points), labels), fields)
