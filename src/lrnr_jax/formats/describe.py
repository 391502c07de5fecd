"""What a file or folder holds, and what to know before fitting it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.common.notices import gathered, listing
from lrnr_jax.common.types import Json
from lrnr_jax.data.domain import DRY_DEPTH, is_shallow_water
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats.read import read_with_source
from lrnr_jax.formats.recognise import Input, name_of
from lrnr_jax.formats.roles import PLAIN_FIELD
from lrnr_jax.formats.source import Reason

# The wording of each role that is not simply "the <role>".
_ROLE_WORDS = {
    "axis": "an axis",
    "field": "a field",
    "components": "components",
    "left out": "left out",
    "no coordinate": "no time or axis",
}


def describe(path: Input, **options: Any) -> Json:
    """Summarise what `read(path, **options)` gives, in types that JSON can hold.

    The keys are path, format, frames, runs, times, dimension, cells and patches (min and max over
    the frames), levels, bounds (by axis), fields and parameters (min and max by name), units (by
    name), time_units, calendar, reasons (the name, role and why of each variable) and notes. The
    reader's notices become notes, and are not warned of.
    """
    with gathered() as notices:
        data, source = read_with_source(path, **options)
        tally = _Tally(data)
    if tally.dry:
        notices.append(
            f"{100 * tally.dry / sum(tally.cells):.2g}% of the cells are dry, and there eta is the "
            "height of the land. The command lrnr fit leaves out the cells that are never wet. To "
            "leave out every dry cell of every frame, use --dry-tolerance 1e-3 (dry_tolerance=1e-3 "
            "in Python)."
        )
    reasons = list(source.reasons)
    if not any(reason.role == "field" for reason in reasons):
        reasons += [Reason(name, "field", PLAIN_FIELD) for name in source.fields or data.fields]
    return {
        "path": name_of(path),
        "format": source.format,
        "frames": len(data),
        "runs": len(data.runs()),
        "parameters": _ranges(data.parameter_names, data.parameters),
        "times": data.times.tolist(),
        "dimension": data.dimension,
        "cells": _range(tally.cells),
        "patches": _range(tally.patches) if tally.levels else None,
        "levels": sorted(tally.levels),
        "bounds": _ranges(data.axes, tally.extent),
        "fields": _ranges(data.fields, tally.values),
        "units": dict(data.metadata.units),
        "time_units": data.metadata.time_units,
        "calendar": data.metadata.calendar,
        "reasons": [reason._asdict() for reason in reasons],
        "notes": [*source.notes, *notices, *_advice(data, tally)],
    }


def as_text(summary: Json) -> str:
    """The result of `describe`, as lines for a terminal."""
    times = _span(_range(summary["times"]), ".12g")
    times = " ".join(filter(None, [times, summary["time_units"]]))
    if summary["calendar"]:
        times += f", in the {summary['calendar']} calendar"
    rows = [
        ("format", summary["format"]),
        ("frames", f"{summary['frames']}, at t = {times}"),
        ("cells", f"{_span(summary['cells'], ',')} per frame, in {summary['dimension']}d"),
    ]
    if summary["parameters"]:
        rows.insert(1, ("runs", f"{summary['runs']}, as one family"))
        if summary["runs"] == summary["frames"] and not any(summary["times"]):
            rows[2] = ("frames", "one for each run, with no time")
    if summary["patches"]:
        levels = _span(_range(summary["levels"]), "d")
        rows.append(("patches", f"{_span(summary['patches'], ',')} per frame, level {levels}"))
    kinds = {"bounds": "axis", "parameters": "parameter", "fields": "field"}
    for key, kind in kinds.items():
        style = ".6g" if kind == "field" else ".9g"
        for name, span in summary[key].items():
            unit = summary["units"].get(name, "")
            rows.append((f"{kind} {name}", f"{_span(span, style)} {'' if unit == '1' else unit}"))
    rows = [(_printable(name), _printable(value.strip())) for name, value in rows]
    width = max(len(name) for name, _ in rows)
    return "\n".join(
        [
            summary["path"],
            *(f"  {name:{width}}  {value}" for name, value in rows),
            *(f"why: {_printable(line)}" for line in _explained(summary["reasons"])),
            *(f"note: {_printable(note)}" for note in summary["notes"]),
        ]
    )


def notes(data: Snapshots) -> list[str]:
    """Advice for someone about to fit `data`, a sentence or two each.

    Of lazy data it reads the first frame only, and so says nothing of constant fields.
    """
    return _advice(data, _Tally(data[0] if data.lazy else data))


def _explained(reasons: list[Json]) -> list[str]:
    """A line for each reason, with all the variables that share it."""
    names: dict[tuple[str, str], list[str]] = {}
    for reason in reasons:
        names.setdefault((reason["role"], reason["why"]), []).append(reason["name"])
    return [
        f"{listing(group)}: {_ROLE_WORDS.get(role, f'the {role}')}; {why}"
        for (role, why), group in names.items()
    ]


def _printable(text: str) -> str:
    """Text from a file, with any control characters spelled out."""
    return text if text.isprintable() else repr(text)


def _advice(data: Snapshots, tally: "_Tally") -> list[str]:
    found = []
    for name, span in _ranges(data.fields, tally.values).items():
        if span["min"] == span["max"] and len(tally.cells) == len(data):
            found.append(f"The field {name!r} is {span['min']:.6g} everywhere, in every frame.")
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
        self.dry = 0
        last = None
        shallow_water = is_shallow_water(data)
        for i in range(len(data)):
            points, values, _ = data.frame(i)
            mesh = data.patches(i)
            self.cells.append(len(points))
            self.patches.append(len(mesh))
            self.levels.update(patch.level for patch in mesh)
            if points is not last:
                corners = [corner for patch in mesh for corner in (patch.lower, patch.upper)]
                self.extent += _extremes(np.array(corners) if mesh else points)
            self.values += _extremes(values)
            if shallow_water:
                self.dry += int((values[:, data.fields.index("h")] <= DRY_DEPTH).sum())
            last = points


def _extremes(array: np.ndarray) -> list[np.ndarray]:
    """The smallest and largest entry of each column. This is faster than `min(axis=0)`."""
    return [np.array([pick(column) for column in array.T]) for pick in (np.min, np.max)]


def _range(numbers: ArrayLike) -> dict[str, float]:
    return {"min": np.min(numbers).item(), "max": np.max(numbers).item()}


def _ranges(names: Sequence[str], rows: ArrayLike) -> dict[str, dict[str, float]]:
    return dict(zip(names, map(_range, np.transpose(rows)), strict=True))


def _span(span: dict[str, float], style: str) -> str:
    low, high = (format(span[key], style) for key in ("min", "max"))
    return low if low == high else f"{low} to {high}"
