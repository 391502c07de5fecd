"""The one rule that says which variable is the time, and which are the axes, in every format.

1. The user's options, `time` and `axes`.
2. What the file states, such as CF attributes and dimension scales.
3. The structure of the data, which can rule a variable out.
4. Names, which only choose among the variables that are left.

Where two readings remain, the file is refused, and the message gives the options for each.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache
from typing import NamedTuple

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.source import DataError, Options, Reason

# Why a variable is a field, if there is no more specific reason.
PLAIN_FIELD = "it has a number for each frame and cell"
_OFFERS_SHOWN = 6

_SPELLINGS = {
    "t": "t tt ts time times timestamp datetime date tspan zeit temps tiempo sim_time simtime "
    "timevalue solutiontime",
    "x": "x xx xs xc lon long longitude easting",
    "y": "y yy ys yc lat latitude northing",
    "z": "z zz zs zc",
}
# These names number the frames, and replace the times if the file has none.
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


class Stated(NamedTuple):
    """A role that the file itself gives a variable, such as t or x, and where it does so."""

    role: str
    why: str


def offer(meaning: str, **options: str | int) -> str:
    """One way to read a file, and the options that ask for it. The command shows them as flags."""
    return " ".join(f"`{key}`={value!r}" for key, value in options.items()) + f" for {meaning}"


def undecided(problem: str, offers: Iterable[str], otherwise: str = "") -> DataError:
    """The error for a file that can be read in several ways. With no offers, `otherwise` ends it.

    >>> print(undecided("u is square", [offer("time first", order="t,x")]))
    u is square. Set `order`='t,x' for time first
    """
    shown = "; or ".join(list(dict.fromkeys(offers))[:_OFFERS_SHOWN])
    return DataError(f"{problem}. Set {shown}" if shown else problem + otherwise)


class Roles:
    """Applies the rule to one file, and keeps the reason for each decision.

    A reader supplies the evidence. `stated` holds the file's claims. An `objection` says why the
    structure of the data rules a variable out, or returns None; it is asked only about variables
    whose name or attributes suggest the role.
    """

    def __init__(self, where: object, options: Options) -> None:
        self.where = where
        self.options = options
        self._reasons: dict[str, Reason] = {}

    @property
    def reasons(self) -> tuple[Reason, ...]:
        """The decisions so far, for `Source.reasons`."""
        return tuple(self._reasons.values())

    def record(self, name: str, role: str, why: str) -> None:
        """Keep a decision: `name` is taken for `role`, because `why`."""
        self._reasons[name] = Reason(name, role, why)

    def record_all(self, names: Iterable[str], role: str, why: str) -> None:
        """Keep the same decision for several variables."""
        for name in names:
            self.record(name, role, why)

    def leave_out(self, names: Sequence[str], why: str) -> None:
        """Record that variables are not read, and tell the user."""
        for name in names:
            earlier = self._reasons.get(name)
            overruled = earlier is not None and earlier.role == "no coordinate"
            self.record(name, "left out", earlier.why if earlier and overruled else why)
        if names:
            notice(f"{self.where}: left out {listing(names)}: {why}")

    def time(
        self,
        names: Sequence[str],
        stated: Mapping[str, Stated] | None = None,
        objection: Callable[[str], str | None] = lambda name: None,
    ) -> str | None:
        """Which of `names` holds the times, if any does."""
        if self.options.time is not None:
            name = find_name(self.options.time, names, self.where, "time")
            self.record(name, "time", "`time` names it")
            return name
        best = self._best("t", names, stated or {}, objection)
        if len(best) > 1:
            offers = [offer(f"the times in {name}", time=name) for name in best]
            raise undecided(f"{self.where}: the time could be any of {listing(best)}", offers)
        return best[0] if best else None

    def axes(
        self,
        names: Sequence[str],
        stated: Mapping[str, Stated] | None = None,
        objection: Callable[[str, list[str]], str | None] = lambda name, earlier: None,
    ) -> list[str]:
        """Which of `names` hold the coordinates, x first.

        `objection` is also given the axes that are already chosen.
        """
        if self.options.axes is not None:
            axes = [find_name(name, names, self.where, "axes") for name in self.options.axes]
            if len(set(axes)) < len(axes):
                raise DataError(f"`axes` names a coordinate twice: {listing(self.options.axes)}")
            self.record_all(axes, "axis", "`axes` names it")
            return axes
        ties: list[list[str]] = []
        for role in "xyz":
            best = self._best(
                role, names, stated or {}, lambda name: objection(name, [tie[0] for tie in ties])
            )
            if best:
                ties.append(best)
        if (count := max(map(len, ties), default=0)) > 1:
            # Coordinates that belong together tend to be stored together, so pair them in order.
            sets = [",".join(r[min(i, len(r) - 1)] for r in ties) for i in range(count)]
            offers = [offer(f"cells at {axes}", axes=axes) for axes in sets]
            raise undecided(f"{self.where} has more than one set of coordinates", offers)
        return [best[0] for best in ties]

    def _best(
        self,
        role: str,
        names: Sequence[str],
        stated: Mapping[str, Stated],
        objection: Callable[[str], str | None],
    ) -> list[str]:
        """The variables with the best claim to a role. More than one is a tie."""
        claims = {n: stated[n].why for n in names if n in stated and stated[n].role == role}

        def upheld(name: str) -> bool:
            if (against := objection(name)) is not None:
                self.record(name, "no coordinate", against)
            return against is None

        # A single stated claim is believed. Several are tested against the data, as names are.
        if len(claims) > 1:
            claims = {name: why for name, why in claims.items() if upheld(name)}
        if not claims:
            # A variable that the user named for one role is not guessed to have another.
            free = [n for n in names if n not in stated and n not in self.options.named]
            why = f"the data allow it, and its name stands for {role}"
            claims = {name: why for name in free if role_of(name) == role and upheld(name)}
        doubts = {name: doubt_of(name, role) for name in claims}
        best = [name for name in claims if doubts[name] == min(doubts.values())]
        for name in best:
            self.record(name, "time" if role == "t" else "axis", claims[name])
        return best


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
    """How weakly a name suggests a role: 0 for t, 1 for T, 2 for step, and 3 for other names."""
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


def report_other_units(
    where: object, units: Mapping[str, str], expected: Mapping[str, str], whose: str
) -> None:
    """Tell the user of each variable whose unit is stated twice, and differently."""
    for name, unit in units.items():
        pair = unit, expected.get(name) or expected.get(name.lower(), "")
        if all(pair) and len({geographic_unit(name, own) or own for own in pair}) > 1:
            notice(
                f"{where}: {name} is in {unit}, but in {pair[1]} in {whose}; it is not converted"
            )


def axis_name(name: str) -> str:
    """The name that a stored coordinate gets as an axis: x for `x-coordinate`, but lon for lon."""
    word = short_name(name)
    return word if word.lower().startswith(_GEOGRAPHIC) else role_of(word) or word


def find_name(wanted: str, names: Sequence[str], where: object, option: str) -> str:
    """The stored name that an option refers to; its group or its case may differ."""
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
