"""What a file or folder holds, and what to know before fitting it."""

import warnings
from typing import Any

import numpy as np

from lrnr_jax.common.notices import DataWarning
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats.clawpack.frames import GEOCLAW_FIELDS
from lrnr_jax.formats.read import read_with_source
from lrnr_jax.formats.recognise import name_of

_DRY_TOLERANCE = 1e-3


def describe(path: Any, **options: Any) -> dict[str, Any]:
    """Summarise what `read(path, **options)` gives, in types that JSON can hold.

    The keys are path, format, frames, times, dimension, cells and patches (min and max over the
    frames), levels, bounds (by axis), fields (min and max by name) and notes. The reader's
    notices become notes, and are not warned of.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        data, source = read_with_source(path, **options)
        tally = _Tally(data)
    notices = [str(w.message) for w in caught if issubclass(w.category, DataWarning)]
    extent, values = np.array(tally.extent), np.array(tally.values)
    return {
        "path": name_of(path),
        "format": source.format,
        "frames": len(data),
        "times": data.times.tolist(),
        "dimension": data.dimension,
        "cells": _range(tally.cells),
        "patches": _range(tally.patches) if tally.levels else None,
        "levels": sorted(tally.levels),
        "bounds": dict(zip(data.axes, map(_range, extent.T), strict=True)),
        "fields": dict(zip(data.fields, map(_range, values.T), strict=True)),
        "notes": [*source.notes, *notices, *_advice(data, tally)],
    }


def as_text(summary: dict[str, Any]) -> str:
    """The result of `describe`, as lines for a terminal."""
    times = _span(_range(summary["times"]), ".12g")
    rows = [
        ("format", summary["format"]),
        ("frames", f"{summary['frames']}, at t = {times}"),
        ("cells", f"{_span(summary['cells'], ',')} a frame, in {summary['dimension']}d"),
    ]
    if summary["patches"]:
        levels = _span(_range(summary["levels"]), "d")
        rows.append(("patches", f"{_span(summary['patches'], ',')} a frame, level {levels}"))
    for kind, key, style in (("axis", "bounds", ".9g"), ("field", "fields", ".6g")):
        for name, span in summary[key].items():
            rows.append(
                (f"{kind} {name if name.isprintable() else repr(name)}", _span(span, style))
            )
    width = max(len(name) for name, _ in rows)
    lines = [f"  {name:{width}}  {value}" for name, value in rows]
    return "\n".join([summary["path"], *lines, *(f"note: {note}" for note in summary["notes"])])


def notes(data: Snapshots) -> list[str]:
    """Advice for someone about to fit `data`, a sentence or two each.

    Of lazy data it reads the first frame only, and so says nothing of constant fields.
    """
    return _advice(data, _Tally(data[0] if data.lazy else data))


def _advice(data: Snapshots, tally: "_Tally") -> list[str]:
    found = []
    if tally.dry:
        found.append(
            f"{100 * tally.dry / sum(tally.cells):.2g}% of the cells are dry, and there eta is the "
            "height of the land, which can dwarf the waves. Leave them out with --dry-tolerance "
            "1e-3 (dry_tolerance=1e-3 in Python)."
        )
    values = np.array(tally.values)
    for name, column in zip(data.fields, values.T, strict=True):
        if column.min() == column.max() and len(tally.cells) == len(data):
            found.append(f"The field {name!r} is {column[0]:.6g} everywhere, in every frame.")
    if len(data) == 1:
        found.append("There is only one frame, so nothing can be learnt about change in time.")
    return found


class _Tally:
    """Counts and extremes, from one pass that holds a frame at a time."""

    def __init__(self, data: Snapshots) -> None:
        self.cells: list[int] = []
        self.patches: list[int] = []
        self.levels: set[int] = set()
        self.extent: list[np.ndarray] = []
        self.values: list[np.ndarray] = []
        self.dry, last = 0, None
        shallow_water = {"h", "eta"} <= set(data.fields) <= set(GEOCLAW_FIELDS[2])
        for i in range(len(data)):
            (points, values, _), mesh = data.frame(i), data.patches(i)
            self.cells.append(len(points))
            self.patches.append(len(mesh))
            self.levels.update(patch.level for patch in mesh)
            if points is not last:
                corners = [corner for patch in mesh for corner in (patch.lower, patch.upper)]
                self.extent += _extremes(np.array(corners) if mesh else points)
            self.values += _extremes(values)
            if shallow_water:
                self.dry += int((values[:, data.fields.index("h")] <= _DRY_TOLERANCE).sum())
            last = points


def _extremes(array: np.ndarray) -> list[np.ndarray]:
    """The smallest and largest entry of each column."""
    return [np.array([pick(column) for column in array.T]) for pick in (np.min, np.max)]


def _range(numbers: Any) -> dict[str, float]:
    return {"min": np.min(numbers).item(), "max": np.max(numbers).item()}


def _span(span: dict[str, float], style: str) -> str:
    low, high = (format(span[key], style) for key in ("min", "max"))
    return low if low == high else f"{low} to {high}"
