"""A model's terms in ONNX. As in `onnx_graph.py`, results have 1 + D rows along a first axis."""

import itertools
from functools import singledispatch
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.exporting.onnx_mesh import Located, locate
from lrnr_jax.exporting.onnx_nodes import Tensor, joined
from lrnr_jax.exporting.program import END_SLACK, FLOW_STEP, Program
from lrnr_jax.model.amplitudes import AcrossRuns, Pins, Spline
from lrnr_jax.model.flow import WINDOW, Flow
from lrnr_jax.model.terms import Modes, Series


class _Arguments(NamedTuple):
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
    query = _Arguments(program, inputs, x, located)
    tables = program.tables
    to_fields = np.eye(len(tables.weight))
    parts = [_rows(term, query) @ to_fields[list(term.fields)] for term in tables.terms]
    if tables.background is None:
        return parts, inputs.like(0.0)
    # Where no node is near, the mean background is used.
    mean = np.asarray(tables.mean_background, float)
    return parts, query.read(np.asarray(tables.background) - mean) + mean


@singledispatch
def _rows(term: object, query: _Arguments) -> Tensor:
    """A term as (1 + D, T, N, c), or amplitudes as (1 + D, T, K)."""
    raise NotImplementedError(f"{type(term).__name__} has no form in ONNX")


@_rows.register(Modes)
def _modes(term: Modes, query: _Arguments) -> Tensor:
    rows, count, width = term.modes.shape
    modes = query.read(np.reshape(term.modes, (rows, -1))).reshape(0, count, width)
    amplitudes = _rows(term.amplitudes, query)
    return (amplitudes.unsqueeze(1) @ modes).apply("Transpose", perm=[0, 2, 1, 3])


@_rows.register(Series)
def _series(term: Series, query: _Arguments) -> Tensor:
    width = len(term.fields)
    return _rows(term.spline, query).reshape(0, 0, term.spline.pieces.shape[2] // width, width)


@_rows.register(Flow)
def _flow(term: Flow, query: _Arguments) -> Tensor:
    """The axes are (3, S, T, N, ...): three nearby times, and the S frames of the window."""
    program, x, own = query.program, query.x, query.located
    assert program.mesh is not None and x is not None and own is not None
    count, rows, width = term.frames.shape
    times, given = np.asarray(term.times, float), query.inputs.take(0, 1)
    size = min(WINDOW, count)
    t = given.clip(times[0], times[-1])
    interval = t.count_passed(times[1:-1], inclusive=True)
    window = (interval - 1).clip(0, count - size) + np.arange(size)[:, None]
    nodes = t.like(times).take(window)
    step = t.like(FLOW_STEP * np.diff(times)).take(interval)
    elapsed = (t + step * np.array([[0], [-1], [1]])).unsqueeze(1) - nodes
    weights = []
    for i in range(size):
        weight = elapsed.take([i], 1) * 0 + 1
        for j in set(range(size)) - {i}:
            weight = weight * elapsed.take([j], 1) / (nodes.take(i) - nodes.take(j))
        weights.append(weight)

    guide = _read_grid(term, interval, x)
    d = len(program.periods)
    velocity, alpha = guide.take(np.arange(d), 2), guide.take(d + np.arange(width), 2)
    sources = x - elapsed.unsqueeze(3, 4) * velocity
    table = x.graph.constant(np.reshape(term.frames, (rows * count, width)), np.float32)
    frame = window.unsqueeze(2, 3)

    def read(nodes: Tensor, weights: Tensor) -> Tensor:
        return (table.take(frame * rows + nodes).astype(float) * weights.unsqueeze(-1)).sum(-2)

    moved = locate(program.mesh, sources.reshape(-1, d))
    carried = read(*(part.unflattened(sources, 4) for part in (moved.nodes, moved.weights)))
    blend = alpha * carried + (1 - alpha) * read(own.nodes, own.weights)
    values = (joined(weights, 1).unsqueeze(3, 4) * blend).sum(1)
    within = (given >= times[0] - END_SLACK) & (given <= times[-1] + END_SLACK)
    rate = within.astype(float) / (step * (2 * program.input_map.unit[0]))
    slope = (values.take(2) - values.take(1)) * rate.unsqueeze(1, 2)
    first_rows = np.eye(1 + len(program.input_map.unit))[:, :, None, None, None]
    return values.take(0) * first_rows[0] + slope * first_rows[1]


def _read_grid(term: Flow, interval: Tensor, x: Tensor) -> Tensor:
    """The (T, N, d + c) guide, as `flow.read_grid` gives it."""
    shape = np.array(term.guide.shape[1:-1])
    table = x.graph.constant(np.reshape(term.guide, (-1, term.guide.shape[-1])), np.float32)
    lower, upper = np.asarray(term.box, float)
    place = ((x - lower) / (upper - lower)).clip(0, 1) * (shape - 1)
    cell = place.apply("Floor").apply("Min", shape - 2)
    passed, first = place - cell, cell.astype(np.int64)
    total = x.like(0.0)
    for corner in itertools.product((0, 1), repeat=len(shape)):
        index, weight = interval.unsqueeze(1), x.like(1.0)
        for axis, across in enumerate(corner):
            index = index * shape[axis] + first.take(axis, 1) + across
            weight = weight * (passed.take([axis], 1) if across else 1 - passed.take([axis], 1))
        total = total + table.take(index).astype(float) * weight
    return total


@_rows.register(AcrossRuns)
def _across_runs(process: AcrossRuns, query: _Arguments) -> Tensor:
    unit, lengths = query.program.input_map.unit, np.asarray(process.length_scales)
    # The axes are (parameters, T, runs).
    parameters = query.inputs.take(np.arange(1, len(unit)), 1).apply("Transpose").unsqueeze(2)
    offsets = (parameters - process.design.T[:, None]) / lengths[:, None, None]
    squares = (offsets * offsets).sum(0, keep=True)
    if process.kernel == "gaussian":
        kernel = (squares * -0.5).apply("Exp")
        slope = kernel * -0.5
    else:
        r = (squares * 5).apply("Sqrt")
        decay = (r * -1).apply("Exp")
        kernel, slope = (r + r * r / 3 + 1) * decay, (r + 1) * decay * (-5 / 6)
    slopes = slope * offsets * (2 / (lengths * unit[1:]))[:, None, None]
    value = kernel @ process.weights + process.mean
    by_run = joined([value * 0, value * 0, slopes @ process.weights], 0).unsqueeze(3)
    in_time = _rows(process.spline, query).unsqueeze(2)
    return (value.unsqueeze(3) * in_time + by_run * in_time.take([0])).reshape(0, 0, -1)


@_rows.register(Spline)
def _spline(spline: Spline, query: _Arguments) -> Tensor:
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
def _pins(pins: Pins, query: _Arguments) -> Tensor:
    inputs, unit = query.inputs, query.program.input_map.unit
    # The axes are (D, T, pins).
    reach = pins.reach.T[:, None].astype(float)
    offsets = (inputs.apply("Transpose").unsqueeze(2) - pins.inputs.T[:, None]) / reach
    left = (1 - (offsets * offsets).sum(0, keep=True)).apply("Max", 0)
    slopes = left * offsets * (-4 / (reach * unit[:, None, None]))
    return joined([left * left, slopes], 0) @ pins.values
