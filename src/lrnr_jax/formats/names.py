"""The names that people give to times and coordinates."""

import re
from collections.abc import Sequence

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.source import DataError

_SPELLINGS = {
    "t": "t tt ts time times timestamp datetime date tspan zeit temps tiempo",
    "x": "x xx xs xc lon long longitude easting",
    "y": "y yy ys yc lat latitude northing",
    "z": "z zz zs zc",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_SUFFIX = re.compile(
    r"[-_ .]?(coordinates?|coords?|grid|star|values?|vec|axis|pos|position|cent(er|re)s?)$"
    r"|[_ ](s|ms|sec|seconds|min|h|hours|days|utc|m|mm|cm|km|deg)$"
)
_GEOGRAPHIC = ("lon", "lat", "east", "north")


def role_of(name: str) -> str | None:
    """Which of t, x, y and z a name stands for, if any. `grid/x` and `X_star` are both x."""
    word = name.rpartition("/")[2].strip().lower()
    return _ROLES.get(word) or _ROLES.get(_SUFFIX.sub("", word))


def axis_name(name: str) -> str:
    """The name that a stored coordinate gets as an axis: x for `x-coordinate`, but lon for lon."""
    word = name.rpartition("/")[2]
    return word if word.lower().startswith(_GEOGRAPHIC) else role_of(word) or word


def find_name(wanted: str, names: Sequence[str], where: object, option: str) -> str:
    """The stored name that an option refers to; its group, and else its case, may be left out."""
    for found in (
        [name for name in names if name == wanted],
        [name for name in names if name.rpartition("/")[2] == wanted],
        [name for name in names if name.casefold() == wanted.casefold()],
    ):
        if len(found) == 1:
            return found[0]
    raise DataError(f"`{option}` names {wanted!r}, but {where} has {listing(names)}")


def find_time(names: Sequence[str], given: str | None, where: object) -> str | None:
    """The name that holds the times."""
    if given is not None:
        return find_name(given, names, where, "time")
    return _only("t", names, where, "time")


def find_axes(names: Sequence[str], given: Sequence[str] | None, where: object) -> list[str]:
    """The names that hold the coordinates, x first."""
    if given is None:
        return [name for role in "xyz" if (name := _only(role, names, where, "axes"))]
    found = [find_name(name, names, where, "axes") for name in given]
    if len(set(found)) < len(found):
        raise DataError(f"`axes` names a coordinate twice: {listing(given)}")
    return found


def _only(role: str, names: Sequence[str], where: object, option: str) -> str | None:
    found = [name for name in names if role_of(name) == role]
    # Beside t or x, a capital T is a temperature, and X a mesh of x.
    found = [n for n in found if n.rpartition("/")[2] != role.upper()] or found
    if len(found) > 1:
        raise DataError(f"{where}: {role} could be any of {listing(found)}; choose with `{option}`")
    return found[0] if found else None
