"""Checks of simple arguments. Each error names the argument, what is allowed and what was given."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real


def is_whole(value: object, least: int = 1, most: int | None = None) -> bool:
    """Whether `value` is a whole number from `least` to `most`. Booleans do not count."""
    if not isinstance(value, Integral) or isinstance(value, bool):
        return False
    return least <= int(value) and (most is None or int(value) <= most)


def check_whole(value: object, name: str, least: int = 1, most: int | None = None) -> int:
    """`value` as an int, if it is a whole number from `least` to `most`."""
    if not (isinstance(value, Integral) and is_whole(value, least, most)):
        span = f"of {least} or more" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {span}, but is {value!r}")
    return int(value)


def as_real(value: object) -> float:
    """`value` as a float. Anything but a real number gives NaN, which fails every comparison."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan


def check_positive(value: object, name: str) -> float:
    """`value` as a float, if it is finite and above zero."""
    number = as_real(value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive number, but is {value!r}")
    return number


def check_fraction(value: object, name: str, *, zero: bool = False) -> float:
    """A relative tolerance as a float, if it is in (0, 1), or in [0, 1) if `zero` is allowed."""
    number = as_real(value)
    if not (0 < number < 1 or (zero and number == 0)):
        least = "0 or more" if zero else "above 0"
        raise ValueError(f"{name} is relative and must be {least} and below 1, but is {value!r}")
    return number


def newer_format(path: object, version: object, newest: int) -> ValueError:
    """The error for a stored file that a later release wrote."""
    return ValueError(
        f"{path} has format version {version}, and this release reads up to {newest}; "
        "upgrade lrnr-jax"
    )


def positions(wanted: Iterable[str | int], names: Sequence[str], name: str) -> list[int]:
    """The index in `names` of each entry of `wanted`, which may be a name or an index.

    >>> positions(["v", 0], ["u", "v"], "fields")
    [1, 0]
    """
    known = {key: i for i, own in enumerate(names) for key in (i, own)}
    wanted = list(wanted)
    if not wanted or any(key not in known for key in wanted):
        raise ValueError(f"{name} is {wanted}; choose among {list(names)}")
    return [known[key] for key in wanted]


def evenly(count: int, most: int) -> list[int]:
    """At most `most` evenly spaced indices of `count` items, including the first and the last.

    >>> evenly(9, 3), evenly(2, 3)
    ([0, 4, 8], [0, 1])
    """
    return sorted({round(i * ((count - 1) / max(most - 1, 1))) for i in range(most)})
