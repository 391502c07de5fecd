"""A program as an ONNX model, which evaluates many times at once.

The library's own code is traced by JAX, together with its derivatives, and each of JAX's primitives
is then written as ONNX operators. So a new term or interpolant needs no code here. Inputs, outputs
and the final sum are float64, and the rest is float32, as in `predict`.
"""

import copy
import hashlib
import itertools
import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, DTypeLike

from lrnr_jax import __version__
from lrnr_jax.common.extras import need
from lrnr_jax.exporting.program import Program
from lrnr_jax.model.terms import Location, Tables
from lrnr_jax.reduction.fast import FastLRNR

if TYPE_CHECKING:
    from onnx import NodeProto, TensorProto, ValueInfoProto

# These date from 2022, so that runtimes of some age can load the file.
_OPSET = 17
_IR_VERSION = 8

# The primitives that are one operator on the same inputs. Most have the same name.
_SAME_NAME = "abs add and cos div exp floor log max min mul neg not or round sign sin sqrt sub tanh"
_OPERATORS = {name: name.capitalize() for name in _SAME_NAME.split()} | {
    "add_any": "Add",
    "eq": "Equal",
    "ge": "GreaterOrEqual",
    "gt": "Greater",
    "le": "LessOrEqual",
    "le_to": "LessOrEqual",
    "lt": "Less",
    "lt_to": "Less",
}


def onnx_bytes(program: Program, name: str) -> bytes:
    """The contents of the file."""
    graph = _Graph()
    helper = graph.onnx.helper
    names = program.names
    times, points = jax.export.symbolic_shape("T, N")
    shapes: dict[str, tuple[object, ...]] = {"time": (times,)}
    if names["parameter"]:
        shapes["parameters"] = (times, len(names["parameter"]))
    if "axis" in names:
        shapes["points"] = (points, len(names["axis"]))

    given = {key: jax.ShapeDtypeStruct(shape, np.float64) for key, shape in shapes.items()}
    tables, where = program.sites.tables, program.sites.where
    if tables.background is not None:
        # In float32 the rounding of a sea bed would rival a wave.
        tables = replace(tables, background=tables.background.astype(float))
    with jax.enable_x64(), jax.numpy_dtype_promotion("standard"):
        trace = jax.make_jaxpr(partial(_fields, program.fast), return_shape=True)
        jaxpr, results = trace(tables, where, given)
    graph.sizes[times] = graph.add("Shape", "time")
    if "points" in given:
        graph.sizes[points] = graph.add("Shape", "points", end=1)
    # JAX takes the entries of a dictionary in the order of their names.
    inputs = [*map(graph.constant, jax.tree.leaves((tables, where))), *sorted(given)]
    for key, value in zip(sorted(results), graph.run(jaxpr, inputs), strict=True):
        graph.nodes.append(helper.make_node("Identity", [value], [key]))

    outputs = [key for key in ("values", "by_time", "by_parameters") if key in results]
    model = helper.make_model(
        helper.make_graph(
            graph.nodes,
            name,
            [graph.declared(key, float, shape) for key, shape in shapes.items()],
            [graph.declared(key, float, results[key].shape) for key in outputs],
            [graph.constants[key] for key in sorted(graph.used & graph.constants.keys())],
        ),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="lrnr-jax",
        producer_version=__version__,
        doc_string="\n".join(program.description),
    )
    lists = {
        "fields": names["field"],
        "parameters": names["parameter"],
        "axes": program.units.points.names,
        "gauges": names.get("gauge", ()),
    }
    helper.set_model_props(model, {key: json.dumps(value) for key, value in lists.items()})
    return model.SerializeToString()


def _fields(
    fast: FastLRNR, tables: Tables, where: Location, given: dict[str, Array]
) -> dict[str, Array]:
    """The graph's outputs. The library sees one time and one point, whatever T and N are."""
    units, dtype = fast.units, fast.network.gains.dtype

    def fields(time: Array, parameters: Array | None, point: Array | None) -> Float[Array, "_ C"]:
        own = where if point is None else replace(where, x=units.scaled_points(point, dtype))
        inputs = units.scaled_inputs(time, parameters, dtype)
        terms, y = fast._sites(tables, own).terms_and_output(inputs)
        return jnp.asarray(terms.fields(y.astype(float)))[0]

    def at_time(time: Array, parameters: Array | None) -> dict[str, Array]:
        def values(inputs: Array) -> tuple[Array, Array]:
            at_point = partial(fields, inputs[0], None if parameters is None else inputs[1:])
            u = jax.vmap(at_point)(given["points"])[:, 0] if "points" in given else at_point(None)
            return u, u

        inputs = time[None] if parameters is None else jnp.append(time, parameters)
        slopes, u = jax.jacfwd(values, has_aux=True)(inputs)
        results = {"values": u, "by_time": slopes[..., 0]}
        return results if parameters is None else results | {"by_parameters": slopes[..., 1:]}

    return jax.vmap(at_time)(given["time"], given.get("parameters"))


class _Graph:
    """An ONNX graph that is being written. Values are known by name, and all integers are int64.

    Attributes:
        used: The values that some node reads.
        sizes: The value that holds each symbolic length.
    """

    def __init__(self) -> None:
        self.onnx = need("onnx", "Export to ONNX", "onnx")
        self.nodes: list[NodeProto] = []
        self.constants: dict[str, TensorProto] = {}
        self.used: set[str] = set()
        self.sizes: dict[object, str] = {}
        self._known: dict[str, str] = {}
        self._names = (f"v{i}" for i in itertools.count())

    def add(self, operator: str, *inputs: str | ArrayLike, **attributes: object) -> str:
        """The output of an operator. Its inputs are the names of values, or else constants."""
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        key = f"{operator}{names}{attributes}"
        if key not in self._known:
            (self._known[key],) = self._node(operator, names, 1, **attributes)
        return self._known[key]

    def constant(self, array: ArrayLike) -> str:
        """A stored array. Equal ones share a name."""
        array = np.asarray(array)
        tensor = self.onnx.numpy_helper.from_array(array.astype(_widened(array.dtype)))
        tensor.name = "c" + hashlib.sha256(tensor.SerializeToString()).hexdigest()[:16]
        return self.constants.setdefault(tensor.name, tensor).name

    def declared(self, name: str, dtype: DTypeLike, shape: Sequence[object]) -> "ValueInfoProto":
        """An input or an output."""
        axes = [size if isinstance(size, int) else str(size) for size in shape]
        return self.onnx.helper.make_tensor_value_info(name, self._code(dtype), axes)

    def run(self, closed: ClosedJaxpr, inputs: Sequence[str]) -> list[str]:
        """Write the nodes of a traced function, and give its outputs."""
        jaxpr = closed.jaxpr
        known = [*map(self.constant, closed.consts), *inputs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], known, strict=True))

        def read(atom: Var | Literal) -> str:
            if isinstance(atom, Literal):
                return self.constant(np.asarray(atom.val, _type(atom).dtype))
            return values[atom]

        for eqn in jaxpr.eqns:
            outputs = self._translated(eqn, list(map(read, eqn.invars)))
            values.update(
                zip(eqn.outvars, [outputs] if isinstance(outputs, str) else outputs, strict=True)
            )
        return list(map(read, jaxpr.outvars))

    def _node(
        self, operator: str, inputs: list[str], count: int, **attributes: object
    ) -> list[str]:
        outputs = list(itertools.islice(self._names, count))
        self.used.update(inputs)
        self.nodes.append(self.onnx.helper.make_node(operator, inputs, outputs, **attributes))
        return outputs

    def _translated(self, eqn: JaxprEqn, inputs: list[str]) -> str | list[str]:
        """The output, or outputs, of one primitive."""
        add, options, name = self.add, eqn.params, eqn.primitive.name
        x = inputs[0] if inputs else ""
        shape, dtype = _type(eqn.outvars[0]).shape, _type(eqn.outvars[0]).dtype
        match name:
            case _ if name in _OPERATORS:
                # ONNX Runtime is a hundred times slower if a scalar meets a last axis of length 1.
                ones = np.ones(len(shape), int)
                pairs = zip(inputs, map(_type, eqn.invars), strict=True)
                alike = (x if own.ndim else add("Reshape", x, ones) for x, own in pairs)
                return add(_OPERATORS[name], *alike)
            case "custom_jvp_call" if options["call_jaxpr"].jaxpr.debug_info.func_name == "tanh":
                return add("Tanh", x)
            case "copy" | "optimization_barrier" | "stop_gradient":
                return inputs
            case "jit" | "custom_jvp_call":
                return self.run(options.get("jaxpr") or options["call_jaxpr"], inputs)
            case "ne":
                return add("Not", add("Equal", *inputs))
            case "clamp":
                return add("Min", add("Max", x, inputs[1]), inputs[2])
            case "integer_pow" | "square":
                return add("Pow", x, np.array(options.get("y", 2), dtype))
            case "select_n":
                return self._where(x, inputs[2], inputs[1], dtype)
            case "convert_element_type":
                return self._cast(x, dtype)
            case "reshape" | "squeeze":
                return add("Reshape", x, self._shape(shape), allowzero=1)
            case "broadcast_in_dim":
                return self._broadcast(x, shape, options["broadcast_dimensions"])
            case "iota":
                return self._cast(self._iota(shape, options["dimension"]), dtype)
            case "transpose":
                return add("Transpose", x, perm=options["permutation"])
            case "concatenate":
                return add("Concat", *inputs, axis=options["dimension"])
            case "stack":
                parts = (add("Unsqueeze", part, [options["axis"]]) for part in inputs)
                return add("Concat", *parts, axis=options["axis"])
            case "slice":
                ends = map(self._shape, (options["start_indices"], options["limit_indices"]))
                strides = options["strides"] or [1] * len(shape)
                return add("Slice", x, *ends, np.arange(len(shape)), strides)
            case "split":
                spans = itertools.pairwise(itertools.accumulate(options["sizes"], initial=0))
                return [add("Slice", x, [start], [end], [options["axis"]]) for start, end in spans]
            case "tile":
                return add("Tile", x, options["reps"])
            case "rev":
                for axis in options["dimensions"]:
                    x = add("Gather", x, np.arange(shape[axis])[::-1], axis=axis)
                return x
            case "reduce_sum":
                return add("ReduceSum", x, options["axes"], keepdims=0) if options["axes"] else x
            case "reduce_max" | "reduce_or":
                return self._extreme("ReduceMax", x, options["axes"], dtype)
            case "reduce_min" | "reduce_and":
                return self._extreme("ReduceMin", x, options["axes"], dtype)
            case "argmax" | "argmin":
                return add("Arg" + name[3:].capitalize(), x, axis=options["axes"][0], keepdims=0)
            case "sort":
                axis = options["dimension"]
                count = self.constant([shape[axis]])
                _, order = self._node("TopK", [x, count], 2, axis=axis, largest=0)
                return [add("GatherElements", part, order, axis=axis) for part in inputs]
            case "dot_general":
                return self._product(eqn, inputs)
            case "gather":
                return self._gather(eqn, *inputs)
            case "scan":
                fixed, state = inputs[: options["num_consts"]], inputs[options["num_consts"] :]
                for _ in range(options["length"]):
                    state = self.run(options["jaxpr"], fixed + state)
                return state
            case "while":
                return self._loop(eqn, inputs)
        raise NotImplementedError(
            f"JAX {jax.__version__} computes this model with {name!r}, which has no form in ONNX "
            "here; export it as C instead"
        )

    def _product(self, eqn: JaxprEqn, inputs: list[str]) -> str:
        """A `dot_general`, as the product of two stacks of matrices."""
        result = _type(eqn.outvars[0])
        if any(0 in _type(atom).shape for atom in eqn.invars):
            return self.add("Expand", np.zeros((), result.dtype), self._shape(result.shape))
        stacks: list[str] = []
        operands = zip(inputs, eqn.invars, *eqn.params["dimension_numbers"], strict=True)
        for x, atom, summed, batch in operands:
            shape = _type(atom).shape
            free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
            groups = (batch, summed, free) if stacks else (batch, free, summed)
            lengths = (self._shape([1, *(shape[axis] for axis in group)]) for group in groups)
            sizes = self.add("Concat", *(self.add("ReduceProd", own) for own in lengths), axis=0)
            x = self.add("Transpose", x, perm=list(itertools.chain(*groups)))
            stacks.append(self.add("Reshape", x, sizes, allowzero=1))
        product = self.add("MatMul", *stacks)
        return self.add("Reshape", product, self._shape(result.shape), allowzero=1)

    def _gather(self, eqn: JaxprEqn, table: str, indices: str) -> str:
        """XLA's gather, from the coordinates in the table of each entry of the result."""
        numbers, sizes = eqn.params["dimension_numbers"], eqn.params["slice_sizes"]
        whole, shape = _type(eqn.invars[0]).shape, _type(eqn.outvars[0]).shape
        dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        sliced = [axis for axis in range(len(whole)) if axis not in dropped]
        batch = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
        # The axes of the table that count along an axis of the result.
        along = dict(zip(sliced, numbers.offset_dims, strict=True))
        paired = (batch[axis] for axis in numbers.start_indices_batching_dims)
        along.update(zip(numbers.operand_batching_dims, paired, strict=True))
        # Last axes that are taken whole need no coordinates.
        rank = len(whole)
        while (
            rank > 1
            and along.get(rank - 1) == len(shape) - 1
            and sizes[rank - 1] == whole[rank - 1]
        ):
            rank, shape = rank - 1, shape[:-1]
        shape = (*shape, 1)

        columns = []
        for axis in range(rank):
            parts = [self._iota(shape, along[axis])] if axis in along else []
            if axis in numbers.start_index_map:
                start = self.add("Gather", indices, numbers.start_index_map.index(axis), axis=-1)
                start = self.add("Clip", start, 0, whole[axis] - sizes[axis])
                parts.append(self._broadcast(start, shape, batch))
            columns.append(self.add("Add", *parts) if len(parts) > 1 else parts[0])
        return self.add("GatherND", table, self.add("Concat", *columns, axis=-1))

    def _loop(self, eqn: JaxprEqn, inputs: list[str]) -> list[str]:
        """A `while_loop` under `vmap`, which goes on until every entry has finished."""
        options, types = eqn.params, list(map(_type, eqn.outvars))
        fixed, first = inputs[: -len(types)], inputs[-len(types) :]
        tested, stepped = fixed[: options["cond_nconsts"]], fixed[options["cond_nconsts"] :]
        axes = range(options["cond_jaxpr"].out_avals[0].ndim)

        body = copy.copy(self)
        body.nodes, body._known = [], {}
        count, again, *old = itertools.islice(self._names, 2 + len(types))
        (unfinished,) = body.run(options["cond_jaxpr"], tested + old)
        proposed = body.run(options["body_jaxpr"], stepped + old)
        new = [
            body._where(body._broadcast(unfinished, own.shape, axes), after, before, own.dtype)
            for after, before, own in zip(proposed, old, types, strict=True)
        ]
        goes_on = body._extreme("ReduceMax", unfinished, axes, np.bool_)

        def declared(flag: str, state: list[str]) -> list["ValueInfoProto"]:
            values = (self.declared(n, a.dtype, a.shape) for n, a in zip(state, types, strict=True))
            return [self.declared(flag, bool, ()), *values]

        given = [self.declared(count, int, ()), *declared(again, old)]
        step = self.onnx.helper.make_graph(body.nodes, count, given, declared(goes_on, new))
        return self._node("Loop", ["", self.constant(True), *first], len(types), body=step)

    def _shape(self, shape: Sequence[object]) -> str:
        if all(size not in self.sizes for size in shape):
            return self.constant(np.array(shape, int))
        return self.add("Concat", *(self.sizes.get(n) or self._shape([n]) for n in shape), axis=0)

    def _broadcast(self, x: str, shape: Sequence[object], axes: Sequence[int]) -> str:
        """`x` in this shape, where its own axes become `axes`."""
        if new := [axis for axis in range(len(shape)) if axis not in axes]:
            x = self.add("Unsqueeze", x, new)
        return self.add("Expand", x, self._shape(shape))

    def _iota(self, shape: Sequence[object], axis: int) -> str:
        count = self.add("Squeeze", self._shape([shape[axis]]))
        return self._broadcast(self.add("Range", 0, count, 1), shape, [axis])

    # ONNX Runtime can neither choose between booleans nor reduce them, so they go as integers.
    def _where(self, condition: str, chosen: str, otherwise: str, dtype: DTypeLike) -> str:
        if dtype != np.bool_:
            return self.add("Where", condition, chosen, otherwise)
        chosen, otherwise = self._cast(chosen, int), self._cast(otherwise, int)
        return self._cast(self.add("Where", condition, chosen, otherwise), bool)

    def _extreme(self, operator: str, x: str, axes: Sequence[int], dtype: DTypeLike) -> str:
        x = self._cast(x, int if dtype == np.bool_ else dtype)
        return self._cast(self.add(operator, x, axes=list(axes), keepdims=0), dtype)

    def _cast(self, x: str, dtype: DTypeLike) -> str:
        return self.add("Cast", x, to=self._code(dtype))

    def _code(self, dtype: DTypeLike) -> int:
        return self.onnx.helper.np_dtype_to_tensor_dtype(_widened(dtype))


def _type(atom: Var | Literal) -> ShapedArray:
    assert isinstance(atom.aval, ShapedArray)
    return atom.aval


def _widened(dtype: DTypeLike) -> np.dtype:
    return np.dtype(np.int64 if np.issubdtype(dtype, np.integer) else dtype)
