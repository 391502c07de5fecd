"""Output as a table, with a row for each time and point."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.tables.heading import label_cell, text_cell
from lrnr_jax.formats.writers.payload import Legend, Series, TrackRows

# Python's floats take several times the memory of an array, so rows are converted in parts.
_ROWS_AT_ONCE = 10_000


def write_csv(path: Path, series: Series) -> None:
    """Write the columns t, the axes, the fields and, where they are known, gauge and date."""
    legend = series.legend
    labels = _label_cells(legend, len(series.points))
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(_header(legend))
        dates = _date_cells(legend, series.times)
        for (time, values), date in zip(series.frames(), dates, strict=True):
            numbers = np.hstack([series.points, values.reshape(len(series.points), -1)])
            file.writelines(_lines(repeat(repr(time)), numbers, labels, repeat(date)))


def write_csv_track(path: Path, track: TrackRows) -> None:
    """Write the same columns, with one row for each point of a track."""
    times = map(repr, track.times.tolist())
    numbers = np.hstack([track.points, track.values])
    labels = _label_cells(track.legend, len(numbers))
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(_header(track.legend))
        file.writelines(_lines(times, numbers, labels, _date_cells(track.legend, track.times)))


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


def _lines(
    times: Iterable[str],
    numbers: Float[np.ndarray, "N columns"],
    labels: Sequence[str],
    dates: Iterable[str],
) -> Iterator[str]:
    starts = range(0, len(numbers), _ROWS_AT_ONCE)
    rows = (row for start in starts for row in numbers[start : start + _ROWS_AT_ONCE].tolist())
    for time, row, label, date in zip(times, rows, labels, dates, strict=False):
        yield f"{time},{','.join(map(repr, row))}{label}{date}\n"


def _label_cells(legend: Legend, count: int) -> list[str]:
    """Each point's label with the comma before it, or nothing."""
    if legend.labels is None:
        return [""] * count
    return [f",{_quoted(label_cell(label))}" for label in legend.labels]


def _date_cells(legend: Legend, times: Float[np.ndarray, " T"]) -> list[str]:
    """Each time's date with the comma before it, or nothing."""
    if not legend.metadata.dated:
        return [""] * len(times)
    return [f",{date.isoformat()}" for date in legend.metadata.dates(times).tolist()]


def _quoted(cell: str) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow([cell])
    return line.getvalue().removesuffix("\r\n")
