"""Everything that an exported model computes, as plain arrays that every format reads."""

import json
import textwrap
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax import __version__
from lrnr_jax.common.affine import Affine
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.model.fitted import tables_of
from lrnr_jax.model.model import Model
from lrnr_jax.model.terms import Tables
from lrnr_jax.model.units import Units
from lrnr_jax.reduction.fast import FastLRNR, sites_of, uncompressed
from lrnr_jax.reduction.folding import Folded, fold

_COMMENT_WIDTH = 92
# A scaled time up to this far outside the range counts as inside: times are rounded to float32.
END_SLACK = 1e-7
# The finite difference step for a `Flow`'s time derivative, as a fraction of the frame interval.
FLOW_STEP = 0.004


@dataclass(frozen=True)
class AtGauges:
    """The fixed points of a program that takes no points as input.

    Attributes:
        points: The gauges, in the user's units.
        labels: The gauges' names.
        features: The first layer's inputs: Q points for each set of factors.
    """

    points: Float[np.ndarray, "P d"]
    labels: tuple[str, ...]
    features: Float[np.ndarray, "G Q n_in"]


@dataclass(frozen=True)
class Program:
    """The sum of `model/terms.py`: centre + gain × network + terms + background, then transformed.

    Attributes:
        units: The model's units.
        folded: The network, with NumPy leaves.
        periods: The scaled period of each axis that the network takes as a circle, or 0.
        tables: The terms. At gauges they have one row per gauge.
        gauges: None if the caller gives the points.
        mesh: The mesh that the tables are interpolated on. None at gauges, or without tables.
        notes: Sentences on where the program is valid, and how accurate it is.
    """

    units: Units
    folded: Folded
    periods: tuple[float, ...]
    tables: Tables
    gauges: AtGauges | None
    mesh: Mesh | None
    notes: tuple[str, ...]

    @property
    def gain(self) -> Float[np.ndarray, " C"]:
        """The scale of each field, times the network's weight in it."""
        return np.multiply(self.units.values.scale, self.tables.weight)

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        return sum(map(np.size, jax.tree.leaves((self.folded, self.tables, self.mesh))))

    @property
    def input_map(self) -> Affine:
        """The scaling of time and then of each parameter."""
        time, parameters = self.units.time, self.units.parameters
        return Affine(
            time.names + parameters.names,
            time.centre + parameters.centre,
            time.scale + parameters.scale,
            (False, *parameters.logs) if parameters.logs else (),
        )

    def description(self) -> list[str]:
        """Short lines of ASCII that are safe in a comment of any language."""
        units = self.units
        lines = [f"Written by lrnr-jax {__version__}, in the units of the model's data.", ""]
        lower, upper = units.time.bounds
        lines.append(f"Time: {lower[0]:.12g} to {upper[0]:.12g}{_unit(units.metadata.time_units)}")
        if units.metadata.calendar:
            lines.append(f"Calendar: {quoted(units.metadata.calendar)}")
        lines += self._ranges("Parameter", units.parameters) + self._ranges("Axis", units.points)
        for i, name in enumerate(units.values.names, 1):
            lines.append(f"Field {i}: {quoted(name)}{_unit(units.metadata.unit(name))}")
        if self.gauges:
            named = zip(self.gauges.labels, self.gauges.points.tolist(), strict=True)
            lines += [f"Gauge {i}: {quoted(name)} at {at}" for i, (name, at) in enumerate(named, 1)]
        lines += ["", *self.notes, "Inputs are not checked; outside these ranges it extrapolates."]
        wrapped = (textwrap.wrap(line, _COMMENT_WIDTH) or [""] for line in lines)
        # A backslash that ends a line would join the next one to it.
        return [part + " ." * part.endswith("\\") for parts in wrapped for part in parts]

    def _ranges(self, kind: str, affine: Affine) -> list[str]:
        return [
            f"{kind} {i}: {quoted(name)}, {lower:.12g} to {upper:.12g}"
            + _unit(self.units.metadata.unit(name))
            for i, (name, lower, upper) in enumerate(
                zip(affine.names, *affine.bounds, strict=True), 1
            )
        ]


def program_of(
    model: Model | FastLRNR, points: ArrayLike | None, labels: tuple[str, ...] | None
) -> Program:
    """`model` at its own gauges, or at `points`, or else at points that the caller will give."""
    fast = uncompressed(model) if isinstance(model, Model) else model
    gauges = mesh = None
    if points is not None or fast.scope.gauges:
        sites = sites_of(fast, points)
        folded, tables = sites.folded, sites.tables
        where = fast.gauges if points is None else np.asarray(points, float)
        names = labels or fast.labels or tuple(str(i + 1) for i in range(sites.count))
        features = np.asarray(sites.x, float)[..., 0].mT
        gauges = AtGauges(where.reshape(sites.count, -1), names, features)
    else:
        folded, tables = fold(fast.network), tables_of(fast)
        mesh = None if fast.terms is None or tables.is_empty else fast.terms.mesh
    periods = fast.network.periods or (0.0,) * len(fast.axes)
    folded = jax.tree.map(np.asarray, folded)
    return Program(fast.units, folded, periods, tables, gauges, mesh, _notes(model))


def quoted(name: str) -> str:
    """A name as a JSON string, with characters escaped that could end a comment or be trigraphs."""
    return json.dumps(name).replace("*", r"\u002a").replace("??", r"\u003f\u003f")


def _unit(unit: str) -> str:
    return f", in {quoted(unit)}" if unit else ""


def _notes(model: Model | FastLRNR) -> tuple[str, ...]:
    if isinstance(model, Model):
        return ()
    notes = [f"A FastLRNR, within {model.error.max():.1e} of its model in relative L2."]
    if model.region is not None:
        notes.append(f"It holds only in the box from {' to '.join(map(str, model.scope.region))}.")
    if not model.met:
        notes.append(f"Its compression did not meet the tolerance of {model.scope.tol:g}.")
    return tuple(notes)
