"""The names that people give to times and coordinates."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import lru_cache

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.source import DataError

_SPELLINGS = {
    "t": "t tt ts time times timestamp datetime date tspan zeit temps tiempo sim_time simtime "
    "timevalue solutiontime",
    "x": "x xx xs xc lon long longitude easting",
    "y": "y yy ys yc lat latitude northing",
    "z": "z zz zs zc",
}
# They number the frames, and stand in for the times when nothing better is there.
_COUNTERS = ("step", "steps", "timestep", "time_step", "time step", "iteration", "iter", "cycle")
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_ROLES |= dict.fromkeys(_COUNTERS, "t")
# These are as often a temperature, a mass fraction or a height.
_DOUBTFUL = ("T", "Ts", "TS", "X", "Xs", "Y", "Ys", "Z", "Zs")
_SUFFIX = re.compile(
    r"[-_ .]?(coordinates?|coords?|grid|star|values?|vec|axis|pos|position|cent(er|re)s?)$"
    r"|[_ ](s|ms|sec|seconds|min|h|hours|days|utc|m|mm|cm|km|deg|edges?)$"
)
_GEOGRAPHIC = ("lon", "lat", "east", "north")
_DEGREES = re.compile(r"(?:deg(?:rees?)?|°)[_ ]?(?P<towards>e(?:ast)?|n(?:orth)?)?")


def short_name(name: str) -> str:
    """A name without the groups that hold it."""
    return name.rpartition("/")[2]


@lru_cache(maxsize=1024)
def role_of(name: str) -> str | None:
    """Which of t, x, y and z a name stands for, if any. `grid/x` and `X_star` are both x."""
    word = short_name(name).strip().lower()
    return _ROLES.get(word) or _ROLES.get(_SUFFIX.sub("", word))


def is_counter(name: str) -> bool:
    """Whether a name is that of a step number."""
    return short_name(name).strip().lower() in _COUNTERS


def is_doubtful(name: str) -> bool:
    """Whether a name that stands for a time or coordinate often means something else."""
    return short_name(name).strip() in _DOUBTFUL or is_counter(name)


def doubt_of(name: str, role: str) -> int:
    """How poorly a name speaks for a role: t before T, T before step, and step before any other."""
    if role_of(name) != role:
        return 3
    return 2 if is_counter(name) else int(is_doubtful(name))


def geographic_unit(name: str, unit: str = "") -> str | None:
    """degrees_east for a longitude and degrees_north for a latitude, however they are spelled."""
    degrees = _DEGREES.fullmatch(unit.strip().lower())
    if unit and not degrees:
        return None
    if degrees and degrees["towards"]:
        return "degrees_east" if degrees["towards"].startswith("e") else "degrees_north"
    word = short_name(name).lower()
    if role_of(name) and word.startswith(("lon", "lat")):
        return "degrees_east" if word.startswith("lon") else "degrees_north"
    return None


def is_longitude(name: str, unit: str = "") -> bool:
    """Whether a coordinate is a longitude, by its unit or else its name."""
    return geographic_unit(name, unit) == "degrees_east"


def axis_name(name: str) -> str:
    """The name that a stored coordinate gets as an axis: x for `x-coordinate`, but lon for lon."""
    word = short_name(name)
    return word if word.lower().startswith(_GEOGRAPHIC) else role_of(word) or word


def find_name(wanted: str, names: Sequence[str], where: object, option: str) -> str:
    """The stored name that an option refers to; its group, and else its case, may be left out."""
    for found in (
        [name for name in names if name == wanted],
        [name for name in names if short_name(name) == wanted],
        [name for name in names if name.casefold() == wanted.casefold()],
    ):
        if len(found) == 1:
            return found[0]
    hint = suggestion([wanted], names)
    raise DataError(f"`{option}` names {wanted!r}, but {where} has {listing(names)}{hint}")


def suggestion(wanted: Iterable[object], names: Sequence[str]) -> str:
    """The end of a message about names that were not found, if some of `names` are close.

    >>> suggestion(["u", "Presure"], ["u", "pressure"])
    ". Did you mean 'pressure'?"
    """
    by_case = {name.casefold(): name for name in names}
    unknown = [name for name in wanted if isinstance(name, str) and name not in names]
    close = [by_case[n] for name in unknown for n in get_close_matches(name.casefold(), by_case, 1)]
    return f". Did you mean {' and '.join(map(repr, close))}?" if close else ""
