"""What a reader returns: named arrays, their dimensions, and what the file states about them."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import EllipsisType
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.metadata import UNIX_SECONDS
from lrnr_jax.formats.roles import PLAIN_FIELD, Roles, Stated, role_of, short_name, suggestion
from lrnr_jax.formats.source import AXES_KEY, NAME_KEY, DataError, Options, check_size

Key: TypeAlias = tuple[int | slice, ...] | EllipsisType

# The one dimension of a table's columns.
ROW = "(row)"
SPACE = ("x", "y", "z")
# Beyond this a coordinate is a fill value, and products of spacings could overflow.
_LARGEST_COORDINATE = 1e100


@dataclass(frozen=True, eq=False)
class Variable:
    """An array that may still be in its file.

    Attributes:
        shape: Its shape.
        dtype: Its type as stored.
        take: Reads the part that a key indexes, already masked and unpacked.
        dims: The name of each dimension; empty if the format has no such names.
        attrs: Its attributes, such as `units`.
        stated: What the format says that it is: t, x, y, z, "field" or "volume".
        skip: Why it is not read unless the user names it; empty for most variables.
        components: The names of its components, if the format gives them.
        from_text: Whether it holds times that were stored as text.
        name: Its key in the dataset. `Dataset` fills this in.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    take: Callable[[Key], np.ndarray]
    dims: tuple[str, ...] = ()
    attrs: Mapping[str, object] = field(default_factory=dict)
    stated: Stated | None = None
    skip: str = ""
    components: Sequence[str] = ()
    from_text: bool = False
    name: str = ""

    @classmethod
    def of(
        cls, values: ArrayLike, dims: Sequence[str] = (), attrs: Mapping[str, object] | None = None
    ) -> "Variable":
        """An array that is in memory already. Where it is masked, it is NaN."""
        array = np.asarray(values)
        if np.ma.is_masked(values) and array.dtype.kind in "fiubc":
            array = np.where(np.ma.asarray(values).mask, np.nan, array)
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

    @property
    def is_own(self) -> bool:
        """Whether it is the coordinate of the dimension that has its name."""
        return self.dims == (self.name,)

    @property
    def role(self) -> str | None:
        """The role that the file states for it, or else the one that its name suggests."""
        return self.stated.role if self.stated else role_of(self.name)

    @property
    def title(self) -> str:
        """Its name in the result."""
        return str(self.attrs.get(NAME_KEY, self.name))

    def text(self, attribute: str) -> str:
        """An attribute as text; empty if there is none."""
        return str(self.attrs.get(attribute, "")).strip()

    @property
    def unit(self) -> str:
        """Its unit, once dates and durations are converted to seconds; empty if unknown."""
        return {"M": UNIX_SECONDS, "m": "s"}.get(self.dtype.kind, self.text("units"))

    def having(self, **attrs: object) -> "Variable":
        """The same variable with more attributes."""
        return replace(self, attrs={**self.attrs, **attrs})

    def at(self, axis: int, index: int) -> "Variable":
        """Its slice at one index of an axis, which is read no sooner than the variable is."""
        shape = (*self.shape[:axis], *self.shape[axis + 1 :])

        def take(key: Key) -> np.ndarray:
            parts = (slice(None),) * len(shape) if key is ... else key
            return self.take((*parts[:axis], index, *parts[axis:]))

        return replace(self, shape=shape, take=take, dims=self.dims[:axis] + self.dims[axis + 1 :])

    def whole(self, where: object) -> np.ndarray:
        """All of it, if the limits on size allow."""
        check_size(self.size, f"{where}: {self.name or 'an array'}")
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

    def __post_init__(self) -> None:
        named = {n: v if v.name == n else replace(v, name=n) for n, v in self.variables.items()}
        object.__setattr__(self, "variables", named)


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
    """The variables of a dataset that is being resolved, and the decisions made about them.

    Attributes:
        sizes: The length of each named dimension.
        is_bare: Whether the arrays have only names and shapes, and no named dimensions.
        is_table: Whether the arrays are columns, with a row for each time and point.
        clock: The times, once they are found.
    """

    def __init__(self, data: Dataset, where: object, options: Options) -> None:
        super().__init__(where, options)
        self.data = data
        self.variables = data.variables
        self.sizes = sizes_of(data.variables.values())
        self.is_bare = not self.sizes
        self.is_table = ROW in self.sizes
        self.clock = Clock()

    def __iter__(self) -> Iterator[Variable]:
        return iter(self.variables.values())

    def summary(self) -> str:
        """Each variable with its dimensions or its shape, for a message."""
        if self.is_table:
            return listing(list(self.variables))
        if self.is_bare:
            return listing([f"{v.name} {v.shape}" for v in self])
        return listing([f"{v.name}({', '.join(v.dims)})" for v in self])

    def values(self, variable: Variable) -> np.ndarray:
        """A whole variable."""
        return variable.whole(self.where)

    def at_frame(self, variable: Variable, frame: int = 0) -> np.ndarray:
        """A variable at one time, or all of it if it has no dimension of time."""
        key = tuple(frame if dim == self.clock.dim else slice(None) for dim in variable.dims)
        return np.asarray(variable.take(key))

    def coordinate(self, variable: Variable) -> np.ndarray:
        """A whole variable as finite times or coordinates."""
        values = self.values(variable)
        if self.data.lines is not None and values.dtype.kind == "f" and np.isnan(values).any():
            line = self.data.lines[int(np.isnan(values).argmax())]
            raise DataError(
                f"{self.where}, line {line}, column {variable.name!r} has no number; fill it in, "
                "or remove the row"
            )
        return real_coordinate(values, f"{self.where}: {variable.name}")

    def clock_in(self, variable: Variable) -> Clock:
        """The times in a variable."""
        step, _, origin = variable.unit.partition(" since ")
        # An origin that is no date is dropped, as in WRF's "minutes since simulation start".
        units = variable.unit if origin.strip()[:1].isdigit() else step
        times = np.atleast_1d(self.coordinate(variable))
        dim = variable.dims[0] if variable.dims else None
        return Clock(times, variable.name, dim, units or None, variable.text("calendar") or None)

    def given_axes(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that the user gives as the axes, or that the file lists as such."""
        if self.options.axes is not None:
            return self.axes(names)
        listed = self.data.attrs.get(AXES_KEY, [])
        listed = listed if isinstance(listed, list) else json.loads(str(listed))
        axes = [name for name in listed if name in names]
        self.record_all(axes, "axis", "the file lists it as one")
        return axes

    def axes_among(
        self, variables: Sequence[Variable], objection: Callable[..., str | None]
    ) -> list[Variable]:
        """The axes, x first. `objection` takes the file, a variable and the axes before it."""

        def against(name: str, earlier: list[str]) -> str | None:
            return objection(self, self.variables[name], [self.variables[n] for n in earlier])

        names = names_of(variables)
        stated = {v.name: v.stated for v in variables if v.stated}
        found = self.given_axes(names) or self.axes(names, stated, against)
        return [self.variables[name] for name in found]

    def accept(self, fields: Iterable[Variable], masks: Iterable[Variable]) -> None:
        """Record the fields, and the masks that apply to them."""
        for name in names_of(fields):
            earlier = self._reasons.get(name)
            self.record(name, "field", earlier.why if earlier else PLAIN_FIELD)
        if names := names_of(masks):
            self.record_all(names, "mask", "it marks dry or invalid cells")
            notice(
                f"{self.where}: leaving out the cells that are dry or invalid by {listing(names)}. "
                "To keep them, name that in `fields`"
            )

    def no_field(self) -> NoFieldError:
        """The error for a file in which nothing that is asked for can be a field."""
        known = [short_name(name) for v in self for name in (v.title, *v.components)]
        return NoFieldError(
            f"{self.where} has no field over time and space to read; it holds {self.summary()}. "
            f"Check `fields` and `axes`{suggestion(self.options.fields or (), known)}"
        )


def names_of(variables: Iterable[Variable]) -> list[str]:
    """The name of each variable."""
    return [variable.name for variable in variables]


def sizes_of(variables: Iterable[Variable]) -> dict[str, int]:
    """The length of each named dimension."""
    return {dim: n for v in variables for dim, n in zip(v.dims, v.shape, strict=False)}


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
