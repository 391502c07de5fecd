"""An ONNX graph that is built by writing arithmetic, as with NumPy arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lrnr_jax.common.arrays import or_one
from lrnr_jax.common.extras import need

if TYPE_CHECKING:
    from onnx import NodeProto, TensorProto

Operand: TypeAlias = "Tensor | ArrayLike"


class Graph:
    """The nodes and constants so far."""

    def __init__(self) -> None:
        self.onnx = need("onnx", "Export to ONNX", "onnx")
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def constant(self, array: ArrayLike, dtype: DTypeLike = np.float64) -> "Tensor":
        """A stored array."""
        name = f"constant{len(self.constants)}"
        self.constants.append(self.onnx.numpy_helper.from_array(np.asarray(array, dtype), name))
        return Tensor(self, name, np.dtype(dtype))

    def node(
        self,
        operator: str,
        inputs: Sequence["Tensor"],
        dtype: DTypeLike,
        name: str | None = None,
        **attributes: int | Sequence[int],
    ) -> "Tensor":
        """The first output of an operator."""
        name = name or f"{operator}{len(self.nodes)}"
        outputs = [name, f"{name}_indices"] if operator == "TopK" else [name]
        names = [tensor.name for tensor in inputs]
        self.nodes.append(self.onnx.helper.make_node(operator, names, outputs, **attributes))
        return Tensor(self, name, np.dtype(dtype))


@dataclass(frozen=True, eq=False)
class Tensor:
    """A value in a graph. Plain numbers combined with it take its type, and axes broadcast."""

    graph: Graph
    name: str
    dtype: np.dtype

    def apply(self, operator: str, *others: Operand, **attributes: int | Sequence[int]) -> "Tensor":
        """An operator whose inputs and output have this type."""
        inputs = [self, *map(self.like, others)]
        return self.graph.node(operator, inputs, self.dtype, None, **attributes)

    def like(self, other: Operand) -> "Tensor":
        """`other` as a tensor. An array or a number becomes a constant of this tensor's type."""
        return other if isinstance(other, Tensor) else self.graph.constant(other, self.dtype)

    def astype(self, dtype: DTypeLike) -> "Tensor":
        """The same numbers in another type."""
        code = self.graph.onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        return self.graph.node("Cast", [self], dtype, to=code)

    def where(self, chosen: "Tensor", otherwise: Operand) -> "Tensor":
        """`chosen` where this tensor is true, and `otherwise` elsewhere."""
        return self.graph.node("Where", [self, chosen, chosen.like(otherwise)], chosen.dtype)

    def take(self, indices: Operand, axis: int = 0) -> "Tensor":
        """The entries at `indices` along an axis."""
        return self.apply("Gather", self._as_int64(indices), axis=axis)

    def unsqueeze(self, *axes: int) -> "Tensor":
        """Insert new axes of length 1."""
        return self.apply("Unsqueeze", self._as_int64(axes))

    def reshape(self, *shape: int) -> "Tensor":
        """Change the shape. A 0 keeps that axis's length."""
        return self.apply("Reshape", self._as_int64(shape))

    def unflattened(self, model: "Tensor", axes: int) -> "Tensor":
        """Reshape this matrix, so that its rows take the shape of `model`'s first `axes` axes."""
        leading = self.graph.node("Shape", [model], np.int64, end=axes)
        last = self.graph.node("Shape", [self], np.int64, start=1)
        return self.apply("Reshape", joined([leading, last], 0))

    def sum(self, axis: int, *, keep: bool = False) -> "Tensor":
        """The sum along an axis."""
        return self.apply("ReduceSum", self._as_int64([axis]), keepdims=int(keep))

    def clip(self, lower: Operand, upper: Operand) -> "Tensor":
        """Limit the values to [lower, upper]."""
        return self.apply("Max", lower).apply("Min", upper)

    def count_passed(self, table: np.ndarray, *, inclusive: bool) -> "Tensor":
        """How many entries of a sorted table are below each value, or equal if `inclusive`."""
        # ONNX has no `searchsorted`, so this bisects in a table padded to a power of two.
        steps = len(table).bit_length()
        largest = np.iinfo(self.dtype).max if self.dtype.kind == "i" else np.inf
        padded = np.full(2**steps, largest, self.dtype)
        padded[: len(table)] = table
        entries = self.like(padded)
        count = (self > self).astype(np.int64)
        for step in 2 ** np.arange(steps)[::-1]:
            entry = entries.take(count + (step - 1))
            count = (self >= entry if inclusive else self > entry).where(count + step, count)
        return count.apply("Min", len(table))

    def _as_int64(self, numbers: Operand) -> "Tensor":
        return numbers if isinstance(numbers, Tensor) else self.graph.constant(numbers, np.int64)

    def _compare(self, operator: str, other: Operand) -> "Tensor":
        return self.graph.node(operator, [self, self.like(other)], bool)

    def __add__(self, other: Operand) -> "Tensor":
        return self.apply("Add", other)

    def __sub__(self, other: Operand) -> "Tensor":
        return self.apply("Sub", other)

    def __rsub__(self, other: float) -> "Tensor":
        return self.like(other) - self

    def __mul__(self, other: Operand) -> "Tensor":
        return self.apply("Mul", other)

    def __truediv__(self, other: Operand) -> "Tensor":
        return self.apply("Div", other)

    def __matmul__(self, other: Operand) -> "Tensor":
        return self.apply("MatMul", other)

    def __abs__(self) -> "Tensor":
        return self.apply("Abs")

    def __and__(self, other: "Tensor") -> "Tensor":
        return self.apply("And", other)

    def __or__(self, other: "Tensor") -> "Tensor":
        return self.apply("Or", other)

    def __invert__(self) -> "Tensor":
        return self.apply("Not")

    def __gt__(self, other: Operand) -> "Tensor":
        return self._compare("Greater", other)

    def __ge__(self, other: Operand) -> "Tensor":
        return self._compare("GreaterOrEqual", other)

    def __lt__(self, other: Operand) -> "Tensor":
        return self._compare("Less", other)

    def __le__(self, other: Operand) -> "Tensor":
        return self._compare("LessOrEqual", other)


def joined(tensors: Sequence[Tensor], axis: int) -> Tensor:
    """Concatenate the tensors along an axis."""
    return tensors[0].apply("Concat", *tensors[1:], axis=axis)


def wrapped(x: Tensor, periods: ArrayLike) -> Tensor:
    """The periodic copy of x that is nearest to 0. A period of 0 leaves that axis unchanged."""
    periods = np.asarray(periods, float)
    if not periods.any():
        return x
    return x - (x / or_one(periods)).apply("Round") * periods
