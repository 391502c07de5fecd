"""What a reader returns: named arrays, their dimensions, and what the file states about them."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import EllipsisType
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.common.notices import listing
from lrnr_jax.data.metadata import UNIX_SECONDS
from lrnr_jax.formats.roles import Roles, Stated, role_of, short_name, suggestion
from lrnr_jax.formats.source import AXES_KEY, NAME_KEY, DataError, Options, check_size

Key: TypeAlias = tuple[int | slice, ...] | EllipsisType

# The one dimension of a table's columns.
ROW = "(row)"
SPACE = ("x", "y", "z")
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
        """A placeholder for an item that is not an array of numbers, so that it is reported."""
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

    @property
    def unit(self) -> str:
        """Its unit, once dates and durations are converted to seconds; empty if unknown."""
        return {"M": UNIX_SECONDS, "m": "s"}.get(self.dtype.kind, self.text("units"))

    def title(self, default: str) -> str:
        """Its name in the result: the one that an attribute gives, or else `default`."""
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
        options: The options of `read` that the format fixes, such as `order`.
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


class Clock(NamedTuple):
    """The times as stored, and the variable and dimension that hold them. NaN means no time."""

    times: np.ndarray = np.array([np.nan])
    name: str | None = None
    dim: str | None = None
    units: str | None = None
    calendar: str | None = None


class NoFieldError(DataError):
    """No array spans the times and the cells. The arrays may be single steps instead."""


class Contents(Roles):
    """A dataset that is being resolved, with the decisions that have been made about it.

    Attributes:
        is_bare: Whether the arrays have only names and shapes, and no named dimensions.
        is_table: Whether the arrays are columns, with a row for each time and point.
        clock: The times, once they are found.
    """

    def __init__(self, data: Dataset, where: object, options: Options) -> None:
        super().__init__(where, options)
        self.data = data
        self.variables = data.variables
        self.sizes = data.sizes
        self.is_bare = not data.sizes
        self.is_table = ROW in data.sizes
        self.clock = Clock()

    def summary(self) -> str:
        """Each variable with its dimensions or its shape, for a message."""
        if self.is_table:
            return listing(list(self.variables))
        if self.is_bare:
            return listing([f"{name} {v.shape}" for name, v in self.variables.items()])
        return listing([f"{name}({', '.join(v.dims)})" for name, v in self.variables.items()])

    def is_own(self, name: str) -> bool:
        """Whether a variable is the coordinate of the dimension that has its name."""
        return name in self.variables and self.variables[name].dims == (name,)

    def role(self, name: str) -> str | None:
        """The role that the file states for a variable or dimension, or that its name suggests."""
        stated = self.variables[name].role if name in self.variables else None
        return stated.role if stated else role_of(name)

    def stated(self, names: Iterable[str]) -> dict[str, Stated]:
        """The roles that the file states for some of its variables."""
        return {name: role for name in names if (role := self.variables[name].role)}

    def values(self, name: str) -> np.ndarray:
        """A whole variable."""
        return self.variables[name].whole(f"{self.where}: {name}")

    def at_frame(self, name: str, frame: int = 0) -> np.ndarray:
        """A variable at one time, or all of it if it has no dimension of time."""
        variable = self.variables[name]
        key = tuple(frame if dim == self.clock.dim else slice(None) for dim in variable.dims)
        return np.asarray(variable.take(key))

    def coordinate(self, name: str) -> np.ndarray:
        """A whole variable as finite times or coordinates."""
        values = self.values(name)
        if self.data.lines is not None and values.dtype.kind == "f" and np.isnan(values).any():
            line = self.data.lines[int(np.isnan(values).argmax())]
            raise DataError(
                f"{self.where}, line {line}, column {name!r} has no number; fill it in, or remove "
                "the row"
            )
        return real_coordinate(values, f"{self.where}: {name}")

    def clock_in(self, name: str) -> Clock:
        """The times in a variable."""
        variable = self.variables[name]
        step, _, origin = variable.unit.partition(" since ")
        # An origin that is no date is dropped, as in WRF's "minutes since simulation start".
        units = variable.unit if origin.strip()[:1].isdigit() else step
        times = np.atleast_1d(self.coordinate(name))
        dim = variable.dims[0] if variable.dims else None
        return Clock(times, name, dim, units or None, variable.text("calendar") or None)

    def given_axes(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that the user gives as the axes, or that the file lists as such."""
        if self.options.axes is not None:
            return self.axes(names)
        listed = self.data.attrs.get(AXES_KEY, [])
        listed = listed if isinstance(listed, list) else json.loads(str(listed))
        axes = [name for name in listed if name in names]
        self.record_all(axes, "axis", "the file lists it as one")
        return axes

    def no_field(self) -> NoFieldError:
        """The error for a file in which nothing that is asked for can be a field."""
        known = [n for name, v in self.variables.items() for n in (v.title(name), *v.components)]
        hint = suggestion(self.options.fields or (), list(map(short_name, known)))
        return NoFieldError(
            f"{self.where} has no field over time and space to read; it holds {self.summary()}. "
            f"Check `fields` and `axes`{hint}"
        )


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
