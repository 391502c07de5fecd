"""A model's terms in ONNX. As in `onnx_graph.py`, results have 1 + D rows along a first axis."""

from functools import singledispatch
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.exporting.onnx_mesh import Located, locate
from lrnr_jax.exporting.onnx_nodes import Tensor, joined
from lrnr_jax.exporting.program import END_SLACK, Program
from lrnr_jax.model.amplitudes import Pins, Spline
from lrnr_jax.model.terms import Modes, Series


class _Query(NamedTuple):
    """(T, D) scaled inputs, and (N, d) scaled points with their stencil unless at gauges."""

    program: Program
    inputs: Tensor
    x: Tensor | None
    located: Located | None

    def read(self, table: Float[np.ndarray, "rows columns"]) -> Tensor:
        """The (N, columns) values of a table at the points."""
        return self.located.interpolate(table) if self.located else self.inputs.like(table)


def terms(program: Program, inputs: Tensor, x: Tensor | None) -> tuple[list[Tensor], Tensor]:
    """Each (1 + D, T, N, C) term of the correction, and the (N, C) background."""
    located = locate(program.mesh, x) if program.mesh is not None and x else None
    query = _Query(program, inputs, x, located)
    tables = program.tables
    to_fields = np.eye(len(tables.weight))
    parts = [_rows(term, query) @ to_fields[list(term.fields)] for term in tables.terms]
    if tables.background is None:
        return parts, inputs.like(0.0)
    # Where no node is near, the mean stands in.
    mean = np.asarray(tables.mean_background, float)
    return parts, query.read(np.asarray(tables.background) - mean) + mean


@singledispatch
def _rows(term: object, query: _Query) -> Tensor:
    """A term as (1 + D, T, N, c), or amplitudes as (1 + D, T, K)."""
    raise NotImplementedError(f"{type(term).__name__} has no form in ONNX")


@_rows.register(Modes)
def _modes(term: Modes, query: _Query) -> Tensor:
    rows, count, width = term.modes.shape
    modes = query.read(np.reshape(term.modes, (rows, -1))).reshape(0, count, width)
    amplitudes = _rows(term.amplitudes, query)
    return (amplitudes.unsqueeze(1) @ modes).apply("Transpose", perm=[0, 2, 1, 3])


@_rows.register(Series)
def _series(term: Series, query: _Query) -> Tensor:
    width = len(term.fields)
    return _rows(term.spline, query).reshape(0, 0, term.spline.pieces.shape[2] // width, width)


@_rows.register(Spline)
def _spline(spline: Spline, query: _Query) -> Tensor:
    return spline_rows(spline, query.inputs, query.program)


def spline_rows(spline: Spline, inputs: Tensor, program: Program) -> Tensor:
    """The (1 + D, T, K) values and derivatives of a spline in time, for (T, D) scaled inputs."""
    times, unit = inputs.take(0, 1), program.input_map.unit
    interval = times.count_passed(np.asarray(spline.knots[1:-1]), inclusive=True)
    knots = spline.knots.astype(float)
    lengths = times.like(np.diff(knots)).take(interval)
    passed = ((times - times.like(knots).take(interval)) / lengths).clip(0, 1).unsqueeze(1)
    within = (times >= knots[0] - END_SLACK) & (times <= knots[-1] + END_SLACK)
    rate = (within.astype(float) / (lengths * unit[0])).unsqueeze(1)
    pieces = times.like(spline.pieces).take(interval)
    value = pieces.take(0, 1)
    slope = value * 0
    for power in range(1, spline.pieces.shape[1]):
        slope = slope * passed + value * rate
        value = value * passed + pieces.take(power, 1)
    rows = np.eye(1 + len(unit))[:, :, None, None]
    return value * rows[0] + slope * rows[1]


@_rows.register(Pins)
def _pins(pins: Pins, query: _Query) -> Tensor:
    inputs, unit = query.inputs, query.program.input_map.unit
    # The axes are (D, T, pins).
    reach = pins.reach.T[:, None].astype(float)
    offsets = (inputs.apply("Transpose").unsqueeze(2) - pins.inputs.T[:, None]) / reach
    left = (1 - (offsets * offsets).sum(0, keep=True)).apply("Max", 0)
    slopes = left * offsets * (-4 / (reach * unit[:, None, None]))
    return joined([left * left, slopes], 0) @ pins.values
