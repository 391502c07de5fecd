"""Output as ASCII frames that PyClaw and VisClaw read."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
from jaxtyping import Float

from lrnr_jax.formats.writers.payload import Series
from lrnr_jax.formats.writers.stamp import stamp

# Frames hold no names or units, so those lie beside them.
NAMES_FILE = "fort.json"

_LETTERS = "xyz"
# Centres that went through float32 are even only to about this fraction of a cell.
_EVEN_TO = 1e-4


def write_clawpack(folder: Path, series: Series) -> None:
    """Write fort.tNNNN and fort.qNNNN for each time, with one patch."""
    grid = series.grid
    if grid is None or len(grid) > len(_LETTERS):
        raise ValueError("Clawpack frames hold a grid in 1d, 2d or 3d; write .csv, .nc or .npz")
    patch_header = _patch_header(grid, series.legend.axes)
    folder.mkdir()
    for i, values in series.frames():
        time_header = {
            "time": f"{series.times[i]:.16e}",
            "meqn": len(series.legend.fields),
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
    (folder / NAMES_FILE).write_text(json.dumps(stamp(series.legend)))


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
    """A line a cell, x fastest. PyClaw expects a blank line after each x row and z plane."""
    dimension = values.ndim - 1
    count = values.shape[-1]
    line = "%25.16e" * count + "\n"
    in_3d = values.reshape(*values.shape[:-1], *[1] * (len(_LETTERS) - dimension), count)
    for plane in in_3d.transpose(2, 1, 0, 3):
        for row in plane:
            file.write(line * len(row) % tuple(row.ravel()) + "\n")
        if dimension == len(_LETTERS):
            file.write("\n")
