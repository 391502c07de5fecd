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
from lrnr_jax.model.amplitudes import Pins, Spline
from lrnr_jax.model.model import Model
from lrnr_jax.model.terms import Correction
from lrnr_jax.model.units import Units
from lrnr_jax.reduction.fast.evaluator import FastLRNR, uncompressed
from lrnr_jax.reduction.fast.folding import Folded, fold
from lrnr_jax.reduction.fast.sites import sites_of

_COMMENT_WIDTH = 92
# A scaled time this far beyond the last is the last, since the model rounds times to float32.
END_SLACK = 1e-7


@dataclass(frozen=True)
class AtGauges:
    """The points of a program that takes none.

    Attributes:
        points: In the user's units.
        labels: Their names.
        features: The first layer's inputs: Q for each set of factors.
        background: What does not move there.
    """

    points: Float[np.ndarray, "P d"]
    labels: tuple[str, ...]
    features: Float[np.ndarray, "G Q n_in"]
    background: Float[np.ndarray, "P C"]


@dataclass(frozen=True)
class OnMesh:
    """What a program that takes points looks up there, in the user's units."""

    mesh: Mesh
    background: Float[np.ndarray, "nodes C"] | None
    modes: Float[np.ndarray, "nodes K C"] | None


@dataclass(frozen=True)
class Program:
    """u = max(floor, centre + gain × network + correction + background).

    The correction's spline and pins have the same columns, and are added. At gauges those are
    the correction itself, for each gauge and field. On a mesh they are the modes' amplitudes.

    Attributes:
        units: The model's.
        folded: The network, with NumPy leaves.
        periods: The scaled period of each axis that the network takes as a circle, or 0.
        gain: The scale of each field, times the share of it that a correction keeps.
        spline: None if the correction has none.
        pins: Likewise.
        gauges: None if the caller gives the points.
        on_mesh: None at gauges, and if there is no background or correction.
        notes: Sentences on where the program holds, and how well.
    """

    units: Units
    folded: Folded
    periods: tuple[float, ...]
    gain: Float[np.ndarray, " C"]
    spline: Spline | None
    pins: Pins | None
    gauges: AtGauges | None
    on_mesh: OnMesh | None
    notes: tuple[str, ...]

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        arrays = jax.tree.leaves(self.folded)
        arrays += [self.spline and self.spline.pieces, self.pins and self.pins.values]
        if self.on_mesh:
            arrays += [self.on_mesh.background, self.on_mesh.modes]
        return sum(array.size for array in arrays if array is not None)

    @property
    def input_map(self) -> Affine:
        """The scaling of time and then of each parameter."""
        time, parameters = self.units.time, self.units.parameters
        return Affine(
            time.names + parameters.names,
            time.centre + parameters.centre,
            time.scale + parameters.scale,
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
    units, terms = fast.units, fast.terms
    correction = terms.correction if terms else None
    gauges = on_mesh = modes = None
    if points is not None or fast.scope.gauges:
        sites = sites_of(fast, points)
        folded = sites.folded
        where = fast.gauges if points is None else np.asarray(points, float)
        names = labels or fast.labels or tuple(str(i + 1) for i in range(sites.count))
        features = np.asarray(sites.x, float)[..., 0].mT
        background = np.asarray(sites.background, float)
        gauges = AtGauges(where.reshape(sites.count, -1), names, features, background)
        if correction:
            modes = np.asarray(fast._modes(fast._scaled(points)), float).reshape(
                -1, background.size
            )
    else:
        folded = fold(fast.network)
        if terms and (terms.background is not None or correction):
            on_mesh = OnMesh(terms.mesh, terms.background, correction.modes if correction else None)
    spline, pins = _in_common_columns(correction, modes) if correction else (None, None)
    return Program(
        units,
        jax.tree.map(np.asarray, folded),
        fast.network.periods or (0.0,) * len(fast.axes),
        np.multiply(units.values.scale, terms.share if terms else 1),
        spline,
        pins,
        gauges,
        on_mesh,
        _notes(model),
    )


def quoted(name: str) -> str:
    """A name as a JSON string, without the marks that could end a comment or form a trigraph."""
    return json.dumps(name).replace("*", r"\u002a").replace("??", r"\u003f\u003f")


def _unit(unit: str) -> str:
    return f", in {quoted(unit)}" if unit else ""


def _in_common_columns(
    correction: Correction, modes: Float[np.ndarray, "K columns"] | None
) -> tuple[Spline | None, Pins | None]:
    """The spline and the pins times their own rows of `modes`, or else of the identity."""
    spline, pins = correction.spline, correction.pins
    in_time = spline.pieces.shape[2]
    modes = np.eye(correction.modes.shape[1]) if modes is None else modes
    return (
        Spline(spline.knots, spline.pieces @ modes[:in_time]) if in_time else None,
        Pins(pins.inputs, pins.reach, pins.values @ modes[in_time:]) if pins.values.size else None,
    )


def _notes(model: Model | FastLRNR) -> tuple[str, ...]:
    if isinstance(model, Model):
        return ()
    notes = [f"A FastLRNR, within {model.error.max():.1e} of its model in relative L2."]
    if model.region is not None:
        notes.append(f"It holds only in the box from {' to '.join(map(str, model.scope.region))}.")
    if not model.met:
        notes.append(f"Its compression did not meet the tolerance of {model.scope.tol:g}.")
    return tuple(notes)
