"""Snapshots from a text table: which columns are the time, the axes and the fields."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import notice
from lrnr_jax.formats.arrays.grid import across_seam
from lrnr_jax.formats.names import axis_name, is_doubtful, is_longitude, role_of
from lrnr_jax.formats.roles import Roles, Stated
from lrnr_jax.formats.source import DataError, Options, Source
from lrnr_jax.formats.structure import key_columns
from lrnr_jax.formats.tables import paraview
from lrnr_jax.formats.tables.columns import field_columns, is_label, time_twins
from lrnr_jax.formats.tables.delimited import splitting
from lrnr_jax.formats.tables.grouping import rows_source
from lrnr_jax.formats.tables.heading import find_header
from lrnr_jax.formats.tables.table import Table, parse_table, read_lines
from lrnr_jax.formats.tables.wide import find_wide_header, long_table


def open_table(path: Path, options: Options) -> Source:
    """Index a table. Columns other than the time, the axes, labels and `volume` are fields."""
    table, stated = _read(path, options)
    roles = Roles(path, options)
    names = _without_extras(table, roles)
    columns = _as_numbers(table, names, {*stated, *(options.axes or ()), options.time})
    time, axes, counters = key_columns(roles, columns, stated, timeless=options.step)
    rest = [name for name in names if name not in (time, *axes, *counters)]
    roles.leave_out([name for name in rest if is_label(name)], "it only labels the rows")
    volume = _volume_column(rest, roles)
    rest = [name for name in rest if name != volume]
    fields = field_columns(table, [name for name in rest if options.wants(name)] or rest)

    def numbers(name: str, *, gaps: bool = False) -> np.ndarray:
        # Converting a faulty column again raises the error that gives its line.
        column = columns.get(name)
        if column is not None and (gaps or np.isfinite(column).all()):
            return column
        return table.numbers(name, gaps=gaps)

    times = np.zeros(len(table.lines)) if time is None else numbers(time)
    points = np.column_stack([numbers(name) for name in axes])
    values = np.column_stack([numbers(name, gaps=True) for name in fields])
    if paraview.MASK_COLUMN in table.names and paraview.MASK_COLUMN not in names:
        roles.record(paraview.MASK_COLUMN, "mask", "ParaView sets it to 0 outside the mesh")
        values[table.numbers(paraview.MASK_COLUMN) == 0] = np.nan
    for i, name in enumerate(axes):
        if is_longitude(name, table.units.get(name, "")):
            points[:, i] = _in_one_piece(points[:, i], name, path)
    titles = {name: axis_name(name) for name in axes}
    if options.axes is None and (own := paraview.stated_axes(axes)):
        flat = paraview.flat_axes(points, np.column_stack([times, values]))
        roles.leave_out([axes[i] for i in flat], "nothing varies in this direction")
        titles |= {name: said.role for name, said in own.items()}
        axes = [name for i, name in enumerate(axes) if i not in flat]
        points = np.delete(points, flat, axis=1)

    source = rows_source(
        "table",
        path,
        np.column_stack([times, points, values]),
        [titles[name] for name in axes],
        fields,
        None if volume is None else _volumes(table, volume),
        stored=axes,
    )
    units = {titles.get(n, n): table.units[n] for n in (*axes, *fields) if n in table.units}
    source = replace(source, reasons=roles.reasons, units=units)
    if time is None:
        return replace(source, times=np.array([np.nan]), label=lambda _: str(path))
    return replace(source, time_units=table.time_units(time))


def _read(path: Path, options: Options) -> tuple[Table, dict[str, Stated]]:
    """The table with a row for each time and point, and what its format says of the columns."""
    lines = read_lines(path, options.encoding)
    with splitting(path):
        if wide := find_wide_header(lines):
            return long_table(lines, wide, str(path), options.decimal)
        table = parse_table(lines, find_header(lines, path), str(path), options.decimal)
    if len(table.names) < 2:
        raise DataError(f"{path} has just one column; a table needs a header such as t,x,u")
    return table, paraview.stated_axes(table.names)


def _as_numbers(table: Table, names: list[str], keys: set[str | None]) -> dict[str, np.ndarray]:
    """The columns that convert. A fault in another matters only if that turns out to be wanted."""
    columns = {}
    for name in filter(table.is_numeric, names):
        try:
            timed = table.is_timed(name)
            columns[name] = table.times(name) if timed else table.numbers(name, gaps=True)
        except DataError:
            if name in keys or (role_of(name) and not is_doubtful(name)):
                raise
    return columns


def _in_one_piece(
    longitudes: Float[np.ndarray, " rows"], name: str, where: object
) -> Float[np.ndarray, " rows"]:
    # Rows come in any order, so a jump from one to the next shows nothing.
    distinct, index = np.unique(longitudes, return_inverse=True)
    joined = across_seam(distinct)
    if not np.array_equal(joined, distinct):
        notice(
            f"{where}: {name} crosses the seam of its range, and is read as running from "
            f"{joined.min():g} to {joined.max():g}"
        )
    return joined[index]


def _without_extras(table: Table, roles: Roles) -> list[str]:
    """The columns, less those that repeat or only accompany the others."""
    options = roles.options
    asked = {*(options.fields or ()), *(options.axes or ()), options.time}
    extras = []
    if paraview.stated_axes(table.names):
        extras = [name for name in paraview.bookkeeping(table.names) if name not in asked]
        roles.leave_out(
            [name for name in extras if name != paraview.MASK_COLUMN], "ParaView added it"
        )
    if twins := time_twins(table):
        numbers, dates = twins
        kept, spare = (dates, numbers) if dates in asked else twins
        if spare not in asked:
            roles.leave_out([spare], f"it gives the same times as {kept}")
            extras.append(spare)
    return [name for name in table.names if name not in extras]


def _volume_column(names: list[str], roles: Roles) -> str | None:
    """The column `volume`, unless it is the only field."""
    name = next((name for name in names if name.lower() == "volume"), None)
    if name is None or len(names) == 1:
        return None
    roles.record(name, "volume", "its name says so")
    return name


def _volumes(table: Table, name: str) -> Float[np.ndarray, " rows"]:
    volumes = table.numbers(name)
    if not (volumes > 0).all():
        line = table.lines[int(np.argmin(volumes))]
        raise DataError(
            f"{table.where}, line {line}: the volume must be positive; remove empty cells"
        )
    return volumes
