"""A text table as a `Dataset`, with what its header states about the columns."""

import re
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from lrnr_jax.common.notices import notice
from lrnr_jax.data.metadata import UNIX_SECONDS
from lrnr_jax.formats.dataset import ROW, Dataset, Variable
from lrnr_jax.formats.names import role_of
from lrnr_jax.formats.roles import Stated
from lrnr_jax.formats.source import NAME_KEY, DataError, Options
from lrnr_jax.formats.tables.header import find_header, splitting
from lrnr_jax.formats.tables.spelling import from_serial
from lrnr_jax.formats.tables.table import Table, is_label, parse_table, read_lines
from lrnr_jax.formats.tables.wide import find_wide_header, long_table

# ParaView writes "Points:0" from Save Data, and "Points_0" from the spreadsheet view.
_PARAVIEW_AXIS = re.compile(r"Points[:_]([012])", re.IGNORECASE)
_PARAVIEW_EXTRA = re.compile(
    r"vtk(?!ValidPointMask)[A-Z]\w*|Points_Magnitude|arc_length|(Point|Cell) (ID|Type)"
    r"|Block Number|Process ID|Structured Coordinates[:_][012]"
)


def open_table(path: Path, options: Options) -> Dataset:
    """The columns of a table, with a row for each time and point."""
    lines = read_lines(path, options.encoding)
    with splitting(path):
        if wide := find_wide_header(lines):
            table, stated = long_table(lines, wide, str(path), options.decimal)
        else:
            table = parse_table(lines, find_header(lines, path), str(path), options.decimal)
            stated = {}
    if len(table.names) < 2:
        raise DataError(f"{path} has just one column; a table needs a header such as t,x,u")

    columns = {name: _column(table, name, stated.get(name)) for name in table.names}
    points = list(filter(None, map(_PARAVIEW_AXIS.fullmatch, columns)))
    for match in points:
        role = Stated("xyz"[int(match[1])], "ParaView writes coordinates under this name")
        title = {NAME_KEY: role.role} if options.axes is None else {}
        columns[match[0]] = replace(columns[match[0]].having(**title), role=role)
    for name in filter(_PARAVIEW_EXTRA.fullmatch, columns if points else ()):
        columns[name] = replace(columns[name], skip="ParaView added it")
    if twins := table.time_twins():
        kept, spare = twins[::-1] if twins[1] in options.named else twins
        columns[spare] = replace(columns[spare], skip=f"it gives the same times as {kept}")
    nbytes = 8 * len(columns) * len(table.lines)
    return Dataset("table", columns, lines=table.lines, padded=bool(points), nbytes=nbytes)


def _column(table: Table, name: str, role: Stated | None) -> Variable:
    """A column that is converted on first use, so that a fault matters only if it is wanted."""
    if not table.is_numeric(name):
        return Variable.unreadable("it holds no numbers")
    timed = table.is_timed(name)
    whole = cache(partial(table.times, name) if timed else partial(table.numbers, name, gaps=True))
    unit = table.time_units(name) if timed else table.units.get(name)
    is_date = "date" in name.lower() and role_of(name) == "t"
    if is_date and not unit and (seconds := from_serial(whole())) is not None:
        notice(
            f"{table.where}: {name} is read as a spreadsheet's serial dates. To keep the numbers, "
            f"give the column a unit, as in '{name} (days)'"
        )
        return Variable.of(seconds, [ROW], {"units": UNIX_SECONDS})
    if name.lower() == "volume":
        role = Stated("volume", "its name says so")
    return Variable(
        (len(table.lines),),
        np.dtype(float),
        lambda key: whole()[key],
        (ROW,),
        {"units": unit or ""},
        role,
        skip="it only labels the rows" if is_label(name) else "",
        from_text=timed,
    )
