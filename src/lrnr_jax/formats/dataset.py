"""What a reader yields: named arrays, their dimensions, and what the file states about them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import EllipsisType
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.roles import Stated, role_of
from lrnr_jax.formats.source import NAME_KEY, DataError, check_size

Key: TypeAlias = tuple[int | slice, ...] | EllipsisType

# The one dimension of a table's columns.
ROW = "(row)"
# Beyond this a coordinate is a fill value, and products of spacings could overflow.
_LARGEST_COORDINATE = 1e100


@dataclass(frozen=True)
class Variable:
    """An array that may still be in its file.

    Attributes:
        shape: Its shape.
        dtype: Its type as stored.
        take: Reads the part that a key indexes, already masked and unpacked.
        dims: The name of each dimension; empty if the format has no such names.
        attrs: Its attributes, such as `units`.
        role: What the format says that it is: t, x, y, z, "field" or "volume".
        skip: Why it is not read unless the user names it; empty for most variables.
        components: The names of its components, if the format gives them.
        from_text: Whether it holds times that were stored as text.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    take: Callable[[Key], np.ndarray]
    dims: tuple[str, ...] = ()
    attrs: Mapping[str, object] = field(default_factory=dict)
    role: Stated | None = None
    skip: str = ""
    components: Sequence[str] = ()
    from_text: bool = False

    @classmethod
    def of(
        cls, values: ArrayLike, dims: Sequence[str] = (), attrs: Mapping[str, object] | None = None
    ) -> "Variable":
        """An array that is in memory already."""
        array = np.asarray(values)
        return cls(array.shape, array.dtype, lambda key: array[key], tuple(dims), attrs or {})

    @classmethod
    def unreadable(cls, why: str) -> "Variable":
        """An item that is no array of numbers, so that the user hears of it."""
        return replace(cls.of(np.empty(0, object)), skip=why)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def is_real(self) -> bool:
        """Whether it holds real numbers."""
        return self.dtype.kind in "fiu"

    @property
    def is_numeric(self) -> bool:
        """Whether it could be a field: real, complex or true and false."""
        return self.dtype.kind in "fiubc"

    @property
    def is_vector(self) -> bool:
        """Whether at most one axis is longer than 1, as in MATLAB's rows and columns."""
        return sum(n > 1 for n in self.shape) <= 1

    def text(self, attribute: str) -> str:
        """An attribute as text; empty if there is none."""
        return str(self.attrs.get(attribute, "")).strip()

    def title(self, default: str) -> str:
        """Its name in the result, where that is not its name in the file."""
        return str(self.attrs.get(NAME_KEY, default))

    def having(self, **attrs: object) -> "Variable":
        """The same variable with more attributes."""
        return replace(self, attrs={**self.attrs, **attrs})

    def whole(self, what: object) -> np.ndarray:
        """All of it, if the limits on size allow."""
        check_size(self.size, what)
        return np.asarray(self.take(...))


@dataclass(frozen=True)
class Dataset:
    """The contents of a file.

    Attributes:
        kind: The format, in words.
        variables: By name. A slash in a name follows a group.
        attrs: The attributes of the file.
        group_attrs: The attributes of each group.
        options: The options of `read` that the format settles, such as `order`.
        lines: For a table from a text file, the line of each row.
        padded: Whether the format stores three coordinates even for flat data.
        scattered: Whether the points are stated to be no grid, even in 1d.
        nbytes: The memory that it holds, if the whole file has been parsed.
        close: Releases the file.
    """

    kind: str
    variables: Mapping[str, Variable]
    attrs: Mapping[str, object] = field(default_factory=dict)
    group_attrs: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    options: Mapping[str, object] = field(default_factory=dict)
    lines: Sequence[int] | None = None
    padded: bool = False
    scattered: bool = False
    nbytes: int = 0
    close: Callable[[], None] = lambda: None

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The length of each named dimension."""
        variables = self.variables.values()
        return {dim: n for v in variables for dim, n in zip(v.dims, v.shape, strict=False)}

    @property
    def is_bare(self) -> bool:
        """Whether the arrays have only names and shapes, and no named dimensions."""
        return not self.sizes

    @property
    def is_table(self) -> bool:
        """Whether the arrays are columns, with a row for each time and point."""
        return ROW in self.sizes

    def contents(self) -> str:
        """Each variable with its dimensions or its shape, for a message."""
        if self.is_table:
            return listing(list(self.variables))
        return listing(
            [
                f"{name}({', '.join(v.dims)})" if self.sizes else f"{name} {v.shape}"
                for name, v in self.variables.items()
            ]
        )

    def is_own(self, name: str) -> bool:
        """Whether a variable is the coordinate of the dimension that has its name."""
        return name in self.variables and self.variables[name].dims == (name,)

    def role(self, name: str) -> str | None:
        """What a variable or dimension is stated to be, or else is named like."""
        stated = self.variables[name].role if name in self.variables else None
        return stated.role if stated else role_of(name)

    def coordinate(self, name: str, where: object) -> np.ndarray:
        """A whole variable as finite times or coordinates."""
        values = self.variables[name].whole(f"{where}: {name}")
        if self.lines is not None and values.dtype.kind == "f" and np.isnan(values).any():
            line = self.lines[int(np.isnan(values).argmax())]
            raise DataError(
                f"{where}, line {line}, column {name!r} has no number; fill it in, or remove "
                "the row"
            )
        return real_coordinate(values, f"{where}: {name}")


def real_coordinate(array: np.ndarray, what: str) -> np.ndarray:
    """Times or coordinates in float64; dates become seconds since 1970."""
    if array.dtype.kind in "Mm":
        start = np.datetime64(0, "s") if array.dtype.kind == "M" else np.timedelta64(0, "s")
        array = np.asarray((array - start) / np.timedelta64(1, "s"))
    if array.dtype.kind not in "fiu" or array.size == 0:
        raise DataError(f"{what} must hold real numbers, but is {array.dtype} {array.shape}")
    with np.errstate(invalid="ignore"):
        array = array.astype(np.float64)
    if not abs(array).max() < _LARGEST_COORDINATE:
        raise DataError(f"{what} holds NaN, infinity or a missing value; remove those entries")
    return array


def choose_sample(count: int, sample: int | None, where: object) -> int:
    """The run to read out of `count`."""
    if sample is None and count == 1:
        return 0
    if sample is None or not 0 <= sample < count:
        raise DataError(
            f"{where} holds {count} separate runs; choose one from `sample`=0 to {count - 1}"
        )
    return sample
