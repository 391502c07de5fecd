"""Snapshots from a table with a row for each time and point."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Frame, Patch
from lrnr_jax.formats.arrays.grid import grid_volumes, real_coordinate
from lrnr_jax.formats.names import axis_name, find_axes, find_time
from lrnr_jax.formats.source import MAX_FRAMES, DataError, Options, Source
from lrnr_jax.formats.tables.table import Table, read_table

LABEL_COLUMNS = ("gauge", "gauge id", "gauge_id", "station", "sensor", "point", "name", "id")


def open_table(path: Path, options: Options) -> Source:
    """Index a CSV or TSV file. Columns other than time, coordinates and `volume` are fields."""
    table = read_table(path, encoding=options.encoding, decimal=options.decimal)
    time = find_time(table.names, options.time, path)
    axes = find_axes([name for name in table.names if name != time], options.axes, path)
    if time is None or not axes:
        raise DataError(
            f"{path} has the columns {listing(table.names)}, and none is named like "
            f"{'x' if time else 't or time'}; name it with `{'axes' if time else 'time'}`. A table "
            "needs a row for each time and point"
        )
    volume = [name for name in table.names if name.lower() == "volume"][:1]
    rest = [name for name in table.names if name not in (time, *axes, *volume)]
    if not rest:
        rest, volume = volume, []
    fields = field_columns(table, [name for name in rest if options.wants(name)] or rest)
    columns = [table.times(time), *map(table.numbers, axes)]
    columns += [table.numbers(name, gaps=True) for name in fields]
    volumes = table.numbers(volume[0]) if volume else None
    if volumes is not None and not (volumes > 0).all():
        line = table.lines[int(np.argmin(volumes))]
        raise DataError(f"{path}, line {line}: the volume must be positive; remove empty cells")
    names = list(map(axis_name, axes))
    return rows_source("table", path, np.stack(columns, axis=1), names, fields, volumes)


def field_columns(table: Table, names: Sequence[str]) -> list[str]:
    """Those of `names` that hold numbers and are not labels."""
    names = [name for name in names if name.lower() not in (*LABEL_COLUMNS, "index")]
    fields = [name for name in names if table.is_numeric(name)]
    if not fields:
        raise DataError(
            f"{table.where} has the columns {listing(table.names)}, with none left for the values "
            "of a field; add one, or say which are coordinates with `axes`"
        )
    if text := [name for name in names if name not in fields]:
        notice(f"{table.where}: left out columns without numbers: {listing(text)}")
    return fields


def rows_source(
    kind: str,
    where: object,
    rows: Float[np.ndarray, "rows columns"],
    axes: Sequence[str],
    fields: Sequence[str],
    volumes: Float[np.ndarray, " rows"] | None = None,
) -> Source:
    """Group rows of time, coordinates and values into frames, whatever their order."""
    keys = 1 + len(axes)
    real_coordinate(rows[:, :keys], f"{where}: a time or coordinate")
    order = np.lexsort(rows[:, :keys].T[::-1])
    rows = rows[order]
    again = np.flatnonzero((rows[1:, :keys] == rows[:-1, :keys]).all(axis=1)) + 1
    this, before = rows[again], rows[again - 1]
    for row in this[((this != before) & ~(np.isnan(this) & np.isnan(before))).any(axis=1)][:1]:
        raise DataError(
            f"{where} has different values for t = {row[0]:.12g} at {listing(axes)} = "
            f"{row[1:keys].tolist()}; keep one row, or name all the coordinates with `axes`"
        )
    if again.size:
        notice(f"{where}: dropped {again.size:,} rows that repeat another")
        rows, order = np.delete(rows, again, axis=0), np.delete(order, again)
    times, starts = np.unique(rows[:, 0], return_index=True)
    if len(times) > MAX_FRAMES:
        raise DataError(f"{where} has {len(times):,} times, over the limit of {MAX_FRAMES:,}")
    stops = [*starts[1:], len(rows)]
    shared: list[np.ndarray] = []

    def load(i: int) -> tuple[Frame, tuple[Patch, ...]]:
        span = slice(starts[i], stops[i])
        points, values = rows[span, 1:keys], rows[span, keys:].copy()
        if not shared or not np.array_equal(shared[0], points):
            shared[:] = points.copy(), _volumes(points)
        return Frame(shared[0], values, shared[1] if volumes is None else volumes[order[span]]), ()

    return Source(kind, times, load, lambda i: f"{where}, t = {times[i]:.12g}", fields, axes)


def _volumes(points: Float[np.ndarray, "N d"]) -> Float[np.ndarray, " N"]:
    """Cell volumes if the points fill most of a tensor grid, and otherwise equal shares of 1."""
    centres, indices = zip(*(np.unique(c, return_inverse=True) for c in points.T), strict=True)
    shape = tuple(map(len, centres))
    if math.prod(shape) < 2 * len(points):
        volumes = grid_volumes(centres).reshape(shape)[indices]
        if (volumes > 0).all():
            return volumes
    return np.full(len(points), 1 / len(points))
