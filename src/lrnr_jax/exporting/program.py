"""What every exported format needs to know of a model."""

import json
import textwrap

import jax
import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax import __version__
from lrnr_jax.model.fitted import locate, tables_of
from lrnr_jax.model.model import Model
from lrnr_jax.model.units import Units
from lrnr_jax.reduction.fast import FastLRNR, sites_of, uncompressed

_COMMENT_WIDTH = 92


class Program:
    """A model at its own gauges, or at `points`, or else at points that the caller will give.

    Attributes:
        fast: The model in the form of a FastLRNR.
        units: The model's.
        at_gauges: Whether its points are fixed.
        sites: The network and the terms: at the gauges, or else at one point, with their mesh.
        names: The names of each kind: "field", "parameter", and "gauge" or "axis".
        size: About how many numbers it holds.
        description: Short lines of ASCII that are safe in a comment of any language.
    """

    def __init__(
        self, model: Model | FastLRNR, points: ArrayLike | None, labels: tuple[str, ...] | None
    ) -> None:
        self.fast = fast = uncompressed(model) if isinstance(model, Model) else model
        self.units = fast.units
        self.at_gauges = points is not None or bool(fast.scope.gauges)
        self.names = {"field": fast.fields, "parameter": fast.parameter_names}
        lines = _ranges(fast.units)
        if self.at_gauges:
            self.sites = sites_of(fast, points)
            numbers = tuple(str(i + 1) for i in range(self.sites.count))
            self.names["gauge"] = labels or fast.labels or numbers
            where = fast.gauges if points is None else np.asarray(points, float)
            named = zip(self.names["gauge"], where.reshape(len(numbers), -1).tolist(), strict=True)
            lines += [
                f"Gauge {i}: {_quoted(name)} at {at}" for i, (name, at) in enumerate(named, 1)
            ]
        else:
            origin = np.zeros((1, len(fast.axes)), fast.network.gains.dtype)
            self.sites = fast._sites(tables_of(fast), locate(fast, origin))
            self.names["axis"] = fast.axes
        self.size = sum(map(np.size, jax.tree.leaves(self.sites)))
        lines += [
            "",
            *_notes(model),
            "Inputs are not checked; outside these ranges it extrapolates.",
        ]
        wrapped = (textwrap.wrap(line, _COMMENT_WIDTH) or [""] for line in lines)
        # A backslash that ends a line would join the next one to it.
        self.description = [
            part + " ." * part.endswith("\\") for parts in wrapped for part in parts
        ]


def _ranges(units: Units) -> list[str]:
    """The names, ranges and units of what the code takes and gives."""
    metadata = units.metadata
    lines = [f"Written by lrnr-jax {__version__}, in the units of the model's data.", ""]
    lower, upper = units.time.bounds
    lines.append(f"Time: {lower[0]:.12g} to {upper[0]:.12g}{_unit(metadata.time_units)}")
    if metadata.calendar:
        lines.append(f"Calendar: {_quoted(metadata.calendar)}")
    for kind, affine in (("Parameter", units.parameters), ("Axis", units.points)):
        for i, (name, low, high) in enumerate(zip(affine.names, *affine.bounds, strict=True), 1):
            unit = _unit(metadata.unit(name))
            lines.append(f"{kind} {i}: {_quoted(name)}, {low:.12g} to {high:.12g}{unit}")
    for i, name in enumerate(units.values.names, 1):
        lines.append(f"Field {i}: {_quoted(name)}{_unit(metadata.unit(name))}")
    return lines


def _notes(model: Model | FastLRNR) -> list[str]:
    """Sentences on where a FastLRNR holds, and how well."""
    if isinstance(model, Model):
        return []
    notes = [f"A FastLRNR, within {model.error.max():.1e} of its model in relative L2."]
    if model.region is not None:
        notes.append(f"It holds only in the box from {' to '.join(map(str, model.scope.region))}.")
    if not model.met:
        notes.append(f"Its compression did not meet the tolerance of {model.scope.tol:g}.")
    return notes


def _quoted(name: str) -> str:
    """A name as a JSON string, without the marks that could end a comment or form a trigraph."""
    return json.dumps(name).replace("*", r"\u002a").replace("??", r"\u003f\u003f")


def _unit(unit: str) -> str:
    return f", in {_quoted(unit)}" if unit else ""
