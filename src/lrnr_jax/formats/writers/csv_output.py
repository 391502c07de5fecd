"""Output as a table, with a row for each time and point."""

import csv
import io
from itertools import repeat
from pathlib import Path

import numpy as np

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.tables.header import label_cell, text_cell
from lrnr_jax.formats.writers.payload import Legend, Series

# Python's floats take several times the memory of an array, so rows are converted in parts.
_ROWS_AT_ONCE = 10_000


def write_csv(path: Path, series: Series) -> None:
    """Write the columns t, the axes, the fields and, where they are known, gauge and date."""
    legend = series.legend
    labels = [f",{_quoted(label_cell(label))}" for label in legend.labels or ()]
    dates = [""] * len(series.times)
    if legend.metadata.dated:
        dates = [f",{date.isoformat()}" for date in legend.metadata.dates(series.times).tolist()]
    times = [*zip(map(repr, series.times.tolist()), dates, strict=True)]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(_header(legend))
        for i, values in series.frames():
            numbers = np.hstack([series.points, values.reshape(len(series.points), -1)])
            starts = range(0, len(numbers), _ROWS_AT_ONCE)
            rows = (
                row for start in starts for row in numbers[start : start + _ROWS_AT_ONCE].tolist()
            )
            own_times = repeat(times[i]) if isinstance(i, int) else times
            for (time, date), row, label in zip(
                own_times, rows, labels or repeat(""), strict=False
            ):
                file.write(f"{time},{','.join(map(repr, row))}{label}{date}\n")


def _header(legend: Legend) -> str:
    names = [*legend.axes, *legend.fields]
    names.insert(0, "time" if "t" in names else "t")
    if legend.labels is not None:
        names.append("gauge")
    if legend.metadata.dated:
        names.append("date")
    if len(set(names)) < len(names):
        raise ValueError(f"the columns {listing(names)} repeat a name; write npz or NetCDF")
    return ",".join(_quoted(text_cell(name)) for name in names) + "\n"


def _quoted(cell: str) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow([cell])
    return line.getvalue().removesuffix("\r\n")
