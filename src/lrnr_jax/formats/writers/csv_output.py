"""Output as a table, with a row for each time and point."""

import csv
from pathlib import Path

import numpy as np

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.tables.heading import text_cell
from lrnr_jax.formats.writers.output import Output


def write_csv(path: Path, output: Output) -> None:
    names = [*output.axes, *output.fields]
    header = ["time" if "t" in names else "t", *names]
    if len(set(header)) < len(header):
        raise ValueError(f"the columns {listing(header)} repeat a name; write npz or NetCDF")
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(map(text_cell, header))
        for time, values in output.frames():
            rows = np.hstack([output.points, values.reshape(len(output.points), -1)])
            for start in range(0, len(rows), 10_000):
                part = rows[start : start + 10_000].tolist()
                file.writelines(f"{time!r},{','.join(map(repr, row))}\n" for row in part)
