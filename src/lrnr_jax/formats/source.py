"""What all readers share: their options, the index of unread frames, errors and limits."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Literal, NamedTuple, SupportsInt

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arguments import newer_format
from lrnr_jax.common.machine import memory_bytes
from lrnr_jax.common.notices import DataWarning
from lrnr_jax.common.types import Json
from lrnr_jax.data.frame import Loaded

FORMAT_VERSION = 3
# Our own attributes: the format version, a variable's exact name, and the order of the axes.
VERSION_KEY = "lrnr_format_version"
NAME_KEY = "lrnr_name"
AXES_KEY = "lrnr_axes"

# Limits far above real use, so that a damaged header is refused before anything is allocated.
MAX_NUMBERS = 2**31
MAX_FRAMES = 10**6
MAX_TEXT_BYTES = 2**31

# Finding the limit reads several files, and every frame is checked against it.
_memory_bytes = cache(memory_bytes)


class DataError(ValueError):
    """A file cannot be read as asked. The message names the file, the cause and the fix."""


@dataclass(frozen=True)
class Options:
    """The keyword options of `read`, which documents them.

    `step` is internal. It tells a reader that the file is one step of a series, and so may have
    no time. The reader then gives one frame, whose time is NaN.
    """

    fields: Sequence[str | int] | None = None
    dry_tolerance: float | None = None
    missing: Sequence[float] | None = None
    prefix: str | None = None
    frames: tuple[int, int] | None = None
    time: str | None = None
    axes: Sequence[str] | None = None
    order: Sequence[str] | None = None
    sample: int | None = None
    group: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    step: bool = False

    @property
    def named(self) -> set[str]:
        """The variables that the user named. No guess overrules these."""
        names = (*(self.fields or ()), *(self.axes or ()), self.time)
        return {name for name in names if isinstance(name, str)}

    def asks_for(self, variable: str) -> bool:
        """Whether `fields` may ask for a stored variable, or for one of its components."""
        return self.fields is None or any(
            not isinstance(name, str) or name == variable or name.startswith(f"{variable}_")
            for name in self.fields
        )

    def wants(self, variable: str) -> bool:
        """Whether a variable has to be read. With `dry_tolerance`, any may be the depth."""
        return self.dry_tolerance is not None or self.asks_for(variable)


class Reason(NamedTuple):
    """What a variable was taken for (time, axis, field, volume, mask, left out, ...), and why."""

    name: str
    role: str
    why: str


@dataclass(frozen=True)
class Source:
    """An index of frames. `load(i)` reads one of them, and nothing else.

    Attributes:
        format: The kind of file, in words.
        times: As stored: they may repeat or be unsorted. A lone NaN means that the file has none.
        load: The float64 cells of frame i, and its patches or its own cells.
        label: Names frame i and its file in a message.
        fields: Names of the fields, if the file has any.
        axes: Names of the coordinates, if the file has any.
        nan: Whether NaN is damage, a gap worth a notice, or the mask in a file that we wrote.
        notes: Facts for `describe`.
        close: Releases the files and buffers that `load` holds; it can still be called after.
        reasons: Why each variable was taken for what it was; see `roles.Roles`.
        units: The unit of each field and axis that has one, by its name in `fields` or `axes`.
        time_units: Such as "s" or "days since 2000-01-01".
        calendar: The CF calendar of such dates.
        depth: The field that the file states to be the depth of water.
        nbytes: The memory that it holds, if the whole file has been parsed.
    """

    format: str
    times: Float[np.ndarray, " T"]
    load: Callable[[int], Loaded]
    label: Callable[[int], str]
    fields: Sequence[str] | None = None
    axes: Sequence[str] | None = None
    nan: Literal["damage", "gap", "mask"] = "gap"
    notes: tuple[str, ...] = ()
    close: Callable[[], None] = lambda: None
    reasons: tuple[Reason, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    time_units: str | None = None
    calendar: str | None = None
    depth: str | None = None
    nbytes: int = 0


# Called with the error of each frame that cannot be read. If it returns, the frame is skipped.
Damaged = Callable[[ValueError], None]


@contextmanager
def parsing(name: object, kind: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into one `DataError`."""
    try:
        yield
    except (DataError, DataWarning, ImportError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(
            f"{name}: cannot be read as {kind} ({cause}); it is damaged or incomplete, so copy "
            "or write it again"
        ) from error


def check_size(numbers: int, what: object) -> None:
    """Refuse more numbers than the limit, or than this machine's memory holds in float64."""
    limit = int(min(MAX_NUMBERS, _memory_bytes() / 8))
    if numbers > limit:
        reason = (
            "the limit is" if limit == MAX_NUMBERS else "this machine's memory sets the limit at"
        )
        raise DataError(
            f"{what} is too large: {numbers:,} numbers, and {reason} {limit:,}; choose fewer "
            "`fields`, save a coarser grid, or read it lazily from .npy, HDF5 or NetCDF"
        )


def check_frames(count: int, where: object) -> None:
    """Refuse a run with no frames, or with more than the limit."""
    if not 0 < count <= MAX_FRAMES:
        raise DataError(f"{where} has {count:,} frames, and the limit is 1 to {MAX_FRAMES:,}")


def check_version(version: SupportsInt, name: object) -> None:
    """Refuse a file that a later release wrote."""
    if int(version) > FORMAT_VERSION:
        raise DataError(str(newer_format(name, int(version), FORMAT_VERSION)))


def read_stamp(text: str | bytes, where: object, kind: str) -> Json:
    """The attributes of a `Source` that our writers store as JSON: names, units and calendar."""
    with parsing(where, kind):
        stamp = json.loads(text)
        check_version(stamp[VERSION_KEY], where)
        return {
            **{key: list(map(str, stamp[key])) for key in ("fields", "axes")},
            **{key: str(stamp.get(key, "")) or None for key in ("time_units", "calendar")},
            "units": {str(name): str(unit) for name, unit in stamp.get("units", ())},
            "nan": "mask",  # These files hold NaN outside a model's domain.
        }
