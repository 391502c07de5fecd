"""The output that needs no other library: .npz, CSV, and ASCII frames that PyClaw reads."""

import json
import zipfile
from collections.abc import Iterable, Sequence
from itertools import repeat
from pathlib import Path
from typing import TextIO

import numpy as np
from jaxtyping import Float
from numpy.lib import format as npy

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.tables.table import label_cell, text_cell
from lrnr_jax.formats.writers.payload import Series

# Clawpack's frames hold no names or units, so those lie beside them.
NAMES_FILE = "fort.json"

_LETTERS = "xyz"
# Centres that went through float32 are even only to about this fraction of a cell.
_EVEN_TO = 1e-4


def write_npz(path: Path, series: Series) -> None:
    """Write `times`, `values` with the fields last, and `points` or `axis0`, `axis1`, ..."""
    arrays = {**series.stamp(), "times": series.times}
    if series.grid is None:
        arrays["points"] = series.points
    else:
        arrays |= {f"axis{i}": centres for i, centres in enumerate(series.grid)}
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, np.asarray(array), allow_pickle=False)
        # `numpy.savez` would need every frame in memory at once.
        with archive.open("values.npy", "w", force_zip64=True) as file:
            shape = (*series.shape, len(series.fields))
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            npy.write_array_header_1_0(file, header)
            for _, values in series.frames():
                file.write(values.astype("<f8", copy=False).tobytes())


def write_csv(path: Path, series: Series) -> None:
    """Write the columns t, the axes, the fields and, where they are known, gauge and date."""
    labels = [f",{_quoted(label_cell(label))}" for label in series.labels or ()]
    dates = [""] * len(series.times)
    if series.metadata.dated:
        dates = [f",{date.isoformat()}" for date in series.metadata.dates(series.times).tolist()]
    times = [*zip(map(repr, series.times.tolist()), dates, strict=True)]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(_header(series))
        for i, values in series.frames():
            numbers = np.hstack([series.points, values.reshape(len(series.points), -1)])
            cells = zip(repeat(times[i]) if isinstance(i, int) else times, numbers, strict=False)
            for ((time, date), row), label in zip(cells, labels or repeat(""), strict=False):
                file.write(f"{time},{','.join(map(repr, row.tolist()))}{label}{date}\n")


def _header(series: Series) -> str:
    names = [*series.axes, *series.fields]
    names.insert(0, "time" if "t" in names else "t")
    if series.labels is not None:
        names.append("gauge")
    if series.metadata.dated:
        names.append("date")
    if len(set(names)) < len(names):
        raise ValueError(f"the columns {listing(names)} repeat a name; write npz or NetCDF")
    return ",".join(_quoted(text_cell(name)) for name in names) + "\n"


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if set(cell) & set(',"\r\n') or not cell else cell


def write_clawpack(folder: Path, series: Series) -> None:
    """Write fort.tNNNN and fort.qNNNN for each time, with one patch."""
    grid = series.grid
    if grid is None or len(grid) > len(_LETTERS):
        raise ValueError("Clawpack frames hold a grid in 1d, 2d or 3d; write .csv, .nc or .npz")
    patch_header = _patch_header(grid, series.axes)
    folder.mkdir()
    for i, values in series.frames():
        time_header = {
            "time": f"{series.times[i]:.16e}",
            "meqn": len(series.fields),
            "ngrids": 1,
            "naux": 0,
            "ndim": len(grid),
            "nghost": 0,
            "format": "ascii",
        }
        (folder / f"fort.t{i:04d}").write_text(_labelled(time_header.items()))
        with (folder / f"fort.q{i:04d}").open("w") as file:
            file.write(patch_header + "\n")
            _write_cells(file, values)
    (folder / NAMES_FILE).write_text(json.dumps(series.stamp()))


def _patch_header(grid: Sequence[np.ndarray], axes: Sequence[str]) -> str:
    counts, corners, spacings = [], [], []
    for letter, name, centres in zip(_LETTERS, axes, grid, strict=False):
        spacing = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else 1.0
        if spacing <= 0 or not np.allclose(np.diff(centres), spacing, rtol=_EVEN_TO, atol=0):
            raise ValueError(f"Clawpack frames need {name} to rise evenly; write .nc or .npz")
        counts.append((f"m{letter}", str(len(centres))))
        corners.append((f"{letter}low", f"{centres[0] - spacing / 2:.16e}"))
        spacings.append((f"d{letter}", f"{spacing:.16e}"))
    return _labelled([("grid_number", "1"), ("AMR_level", "1"), *counts, *corners, *spacings])


def _labelled(entries: Iterable[tuple[str, object]]) -> str:
    return "".join(f"{value!s:>24}    {label}\n" for label, value in entries)


def _write_cells(file: TextIO, values: Float[np.ndarray, "*cells C"]) -> None:
    """One line per cell, x fastest. PyClaw expects a blank line after each x row and z plane."""
    dimension = values.ndim - 1
    count = values.shape[-1]
    line = "%25.16e" * count + "\n"
    in_3d = values.reshape(*values.shape[:-1], *[1] * (len(_LETTERS) - dimension), count)
    for plane in in_3d.transpose(2, 1, 0, 3):
        for row in plane:
            file.write(line * len(row) % tuple(row.ravel()) + "\n")
        if dimension == len(_LETTERS):
            file.write("\n")
