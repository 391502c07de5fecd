"""A program as an ONNX model, which evaluates many times at once.

Inputs and outputs are float64, and the network between them is float32, as in JAX. Every quantity
that depends on time has a first axis of 1 + D rows: its value, and its derivative with respect to
each of the D inputs, which are time and then the parameters.
"""

import json
import math

import numpy as np

from lrnr_jax import __version__
from lrnr_jax.core.network import PERIODIC_RADIUS, cubic_pieces
from lrnr_jax.exporting.onnx_nodes import Graph, Tensor, joined, wrapped
from lrnr_jax.exporting.onnx_terms import spline_rows, terms
from lrnr_jax.exporting.program import Program
from lrnr_jax.model.amplitudes import Spline

# These versions date from 2022, so that older runtimes can load the file.
_OPSET = 17
_IR_VERSION = 8
_GELU_ROOT = math.sqrt(2 / math.pi)
_GELU_CUBIC = 0.044715


def onnx_bytes(program: Program, name: str) -> bytes:
    """The contents of the file."""
    graph = Graph()
    helper = graph.onnx.helper
    units = program.units
    parameters = len(units.parameters.names)
    shape = ["T", len(program.gauges.labels) if program.gauges else "N", len(program.gain)]
    inputs: dict[str, list[int | str]] = {"time": ["T"]}
    outputs = {"values": shape, "by_time": shape}
    if parameters:
        inputs["parameters"] = ["T", parameters]
        outputs["by_parameters"] = [*shape, parameters]
    if not program.gauges:
        inputs["points"] = ["N", len(program.periods)]

    given = {key: Tensor(graph, key, np.dtype(float)) for key in inputs}
    rows = _fields(program, given)
    graph.node("Identity", [rows.take(0)], float, "values")
    graph.node("Identity", [rows.take(1)], float, "by_time")
    if parameters:
        slopes = rows.take(np.arange(2, 2 + parameters))
        graph.node("Transpose", [slopes], float, "by_parameters", perm=[1, 2, 3, 0])

    double = graph.onnx.TensorProto.DOUBLE
    model = helper.make_model(
        helper.make_graph(
            graph.nodes,
            name,
            [helper.make_tensor_value_info(key, double, axes) for key, axes in inputs.items()],
            [helper.make_tensor_value_info(key, double, axes) for key, axes in outputs.items()],
            graph.constants,
        ),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="lrnr-jax",
        producer_version=__version__,
        doc_string="\n".join(program.description()),
    )
    names = {
        "fields": units.values.names,
        "parameters": units.parameters.names,
        "axes": units.points.names,
        "gauges": program.gauges.labels if program.gauges else (),
    }
    helper.set_model_props(model, {key: json.dumps(value) for key, value in names.items()})
    return model.SerializeToString()


def _fields(program: Program, given: dict[str, Tensor]) -> Tensor:
    """The (1 + D, T, P, C) fields and their derivatives, in the user's units."""
    units, scaling = program.units, program.input_map
    columns = given["time"].unsqueeze(1)
    if "parameters" in given:
        columns = joined([columns, given["parameters"]], 1)
    if any(scaling.logs):
        # The derivative of the logarithm is 1 / `divisors`. Columns without a logarithm hold 1.
        divisors = columns * scaling.logs + np.logical_not(scaling.logs)
        columns = columns * np.logical_not(scaling.logs) + divisors.apply("Log")
    inputs = (columns - scaling.centre) / scaling.unit
    if program.gauges:
        x, features = None, inputs.like(program.gauges.features)
    else:
        x = wrapped(given["points"] - units.points.centre, units.wraps) / units.points.unit
        features = _features(x, program.periods).unsqueeze(0)
    correction, background = terms(program, inputs, x)
    rows = sum(correction, _network(program, inputs, features).astype(float) * program.gain)
    rows = rows + _in_first_row(background + units.values.centre, program, 3)
    if any(units.log_fields):
        factors = (rows.take([0]) * units.log_fields).apply("Exp")
        value = rows.take([0]) * np.logical_not(units.log_fields) + factors * units.log_fields
        rows = joined([value, _slopes(rows, program) * factors], 0)
    if any(scaling.logs):
        slopes = _slopes(rows, program) / divisors.apply("Transpose").unsqueeze(2, 3)
        rows = joined([rows.take([0]), slopes], 0)
    if any(units.nonnegative):
        rows = (rows.take([0]) >= np.where(units.nonnegative, 0, -np.inf)).where(rows, 0)
    return rows


def _network(program: Program, inputs: Tensor, features: Tensor) -> Tensor:
    """(1 + D, T, P, C) outputs for (T, D) inputs and (G, Q, n_in) features."""
    folded, count = program.folded, len(program.input_map.names)
    seeds = np.vstack([np.zeros(count), np.diag(1 / program.input_map.unit)])
    h = (_in_first_row(inputs, program, 2) + seeds[:, None]).astype(np.float32)
    if folded.amplitudes is not None:
        pieces = cubic_pieces(folded.amplitudes)
        spline = Spline(np.linspace(-1, 1, len(pieces) + 1), pieces)
        h = joined([h, spline_rows(spline, inputs, program).astype(np.float32)], 2)

    def affine(matrix: np.ndarray, h: Tensor, axes: int) -> Tensor:
        weights, bias = np.split(matrix.mT, [-1], axis=-2)
        return h @ weights + _in_first_row(h.like(bias), program, axes)

    for matrix, name in zip(folded.trunk, folded.trunk_activations, strict=True):
        h = _activated(affine(np.asarray(matrix), h, 2), name, program)

    # From here on the axes are (1 + D, G, Q, T, neurons).
    h = h.unsqueeze(1, 2)
    z = _in_first_row(features.astype(np.float32).unsqueeze(2), program, 4)
    every_point = z.take([0]).take([0], 4) * 0
    for layer, name in zip(folded.layers, (*folded.activations, "linear"), strict=True):
        u, vt, b = (np.asarray(part)[:, None] for part in (layer.U, layer.Vt, layer.B))
        if layer.H2 is None:
            y = affine(b, h, 4)
        elif len(layer.H2):
            s2 = _activated(affine(np.asarray(layer.H2), h, 4), folded.head_activation, program)
            y = s2 @ b.mT
        else:
            y = h.take([0], 4) * np.zeros(b.shape[2])
        if len(layer.H1):
            s1 = _activated(affine(np.asarray(layer.H1), h, 4), folded.head_activation, program)
            y = y + _product(s1, z @ vt.mT, program) @ u.mT
        z = _activated(y, name, program)
    by_time = (z + every_point).apply("Transpose", perm=[0, 3, 1, 2, 4])
    if program.gauges:
        return by_time.reshape(0, 0, len(program.gauges.labels), len(program.gain))
    return by_time.take(0, 2)


def _features(x: Tensor, periods: tuple[float, ...]) -> Tensor:
    columns = []
    for axis, period in enumerate(periods):
        column = x.take([axis], 1).astype(np.float32)
        if period:
            angle = column * (2 * math.pi / period)
            columns += [angle.apply("Cos") * PERIODIC_RADIUS, angle.apply("Sin") * PERIODIC_RADIUS]
        else:
            columns.append(column)
    return joined(columns, 1)


def _activated(rows: Tensor, name: str, program: Program) -> Tensor:
    if name == "linear":
        return rows
    y = rows.take([0])
    if name == "tanh":
        value = y.apply("Tanh")
        slope = 1 - value * value
    elif name == "relu":
        value = y.apply("Relu")
        slope = (y > 0).astype(y.dtype)
    elif name == "sine":
        value = y.apply("Sin")
        slope = y.apply("Cos")
    else:
        t = (y * (y * y * _GELU_CUBIC + 1) * _GELU_ROOT).apply("Tanh")
        value = y * (t + 1) / 2
        slope = (t + 1 + y * (1 - t * t) * (y * y * (3 * _GELU_CUBIC) + 1) * _GELU_ROOT) / 2
    return joined([value, _slopes(rows, program) * slope], 0)


def _product(a: Tensor, b: Tensor, program: Program) -> Tensor:
    slopes = _slopes(a, program) * b.take([0]) + a.take([0]) * _slopes(b, program)
    return joined([a.take([0]) * b.take([0]), slopes], 0)


def _slopes(rows: Tensor, program: Program) -> Tensor:
    return rows.take(1 + np.arange(len(program.input_map.names)))


def _in_first_row(value: Tensor, program: Program, axes: int) -> Tensor:
    """Give `value` the axis of 1 + D rows, with zero derivatives. `axes` axes follow that one."""
    return value * np.eye(1 + len(program.input_map.names), 1).reshape(-1, *[1] * axes)
