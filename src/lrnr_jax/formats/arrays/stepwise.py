"""Bare arrays that hold a run: whole, or with a dataset, a group or a .npy file for each step."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from lrnr_jax.common.notices import gathered, listing, notice
from lrnr_jax.formats.arrays.layout import UnmatchedError, arrays_source, with_time_units
from lrnr_jax.formats.arrays.matching import is_vector
from lrnr_jax.formats.arrays.variables import TIME, Stored
from lrnr_jax.formats.joining import Part, SeparateRunsError, joined
from lrnr_jax.formats.names import is_doubtful, role_of, short_name
from lrnr_jax.formats.numbering import NUMBER, in_numeric_order
from lrnr_jax.formats.roles import Reading, Roles, undecided
from lrnr_jax.formats.source import Damaged, DataError, Options, Source

# The step's number in a name, alone and with the word that leads it in: _0001, _t0.5 or /step_3.
_NUMBER = re.compile(r"[-_ .=#/]*\*")
_LED_NUMBER = re.compile(rf"(?:(?:^|[-_ ./])(?:t|(?i:time|step|frame|iter)))?{_NUMBER.pattern}")
# Without stated times, a longer last axis is more likely to be time than components.
_MOST_COMPONENTS = 3

# For each name with a star in place of the step's number: the full name, by that number.
Families = dict[str, dict[str, str]]


def run_source(
    kind: str,
    where: object,
    arrays: Mapping[str, Stored],
    options: Options,
    damaged: Damaged,
    stamps: Mapping[str, float] | None = None,
) -> Source:
    """Index a run. `stamps` are the times that attributes give to datasets and groups."""
    stamps = stamps or {}
    if options.group is not None:
        arrays = _in_group(where, arrays, options.group)
    families = _families(arrays)
    if not families or options.time in {n for family in families.values() for n in family.values()}:
        return arrays_source(kind, where, arrays, options)
    steps = _Steps(kind, where, arrays, families, options, stamps)
    if steps.are_evident():
        return steps.source(damaged)

    # Numbered arrays may as well be the fields of a whole run, such as q0, q1 and q2.
    try:
        with gathered() as notices:
            source = arrays_source(kind, where, arrays, options)
    except UnmatchedError as error:
        with gathered() as notices:
            source = steps.source(damaged)
        many_components = len(source.fields or ()) > _MOST_COMPONENTS * len(families)
        if many_components and steps.times is None and not options.order:
            raise error from None
    for message in notices:
        notice(message)
    return source


def _in_group(where: object, arrays: Mapping[str, Stored], group: str) -> dict[str, Stored]:
    """The arrays of a group, and the coordinates that lie above it and that it lacks."""
    start = f"{group.strip('/')}/"
    inside = {name[len(start) :]: a for name, a in arrays.items() if name.startswith(start)}
    if not inside:
        groups = sorted({name.rpartition("/")[0] for name in arrays} - {""})
        raise DataError(f"`group` is {group!r}, but the groups of {where} are {listing(groups)}")
    own_roles = set(map(role_of, inside)) | {None}
    for name, array in arrays.items():
        if role_of(name) not in own_roles and start.startswith(name.removesuffix(short_name(name))):
            inside[short_name(name)] = array
    return inside


def _families(names: Iterable[str]) -> Families:
    """The names that differ only in one number, if those numbers are the same for all."""
    everything: Families = defaultdict(dict)
    patterns: dict[str, list[str]] = defaultdict(list)
    for name in names:
        for number in NUMBER.finditer(name):
            pattern = f"{name[: number.start()]}*{name[number.end() :]}"
            everything[pattern][number[0]] = name
            patterns[name].append(pattern)
    # In step_7/u2 the step is the number that takes more values.
    chosen = [max(own, key=lambda p: len(everything[p])) for own in patterns.values()]
    families = {pattern: everything[pattern] for pattern in chosen if len(everything[pattern]) > 1}
    numbers = max(families.values(), key=len, default={}).keys()
    # A field that lacks the last steps still belongs; the steps without it are then damaged.
    return {
        pattern: family
        for pattern, family in families.items()
        if family.keys() <= numbers and 2 * len(family) > len(numbers)
    }


class _Steps:
    """The arrays of each step: its own, under names without the number, and those of all steps."""

    def __init__(
        self,
        kind: str,
        where: object,
        arrays: Mapping[str, Stored],
        families: Families,
        options: Options,
        stamps: Mapping[str, float],
    ) -> None:
        self._kind = kind
        self._where = where
        self._arrays = arrays
        self._families = families
        self._stamps = stamps
        self._longest = max(families.values(), key=len)
        numbers = list(self._longest)
        self._numbers = [numbers[i] for i in in_numeric_order(list(self._longest.values()))]
        members = {name for family in families.values() for name in family.values()}
        self._shared = {name: _kept(a, where) for name, a in arrays.items() if name not in members}
        self._roles = Roles(where, options)
        self._names = {pattern: self._plain_name(pattern) for pattern in families}
        self._timed = any(
            _is_time(name) or short_name(name) == options.time for name in self._names.values()
        )
        self._time = None if self._timed else self._shared_time()

    @property
    def times(self) -> np.ndarray | None:
        """The time of each step, if attributes or one vector give them."""
        stamped = [self._stamp(self._longest[number]) for number in self._numbers]
        if self._roles.options.time is None and None not in stamped and len(set(stamped)) > 1:
            return np.array(stamped, float)
        if self._time is None:
            return None
        times = self._shared[self._time].coordinate(f"{self._where}: {self._time}").ravel()
        if len(times) != len(self._numbers):
            raise UnmatchedError(
                f"{self._where} has {len(times)} times in {self._time}, but "
                f"{len(self._numbers)} steps, {listing(list(self._longest.values()), 3)}; store "
                "one time for each step"
            )
        return times

    def are_evident(self) -> bool:
        """Whether each has a time or cells of its own, or is a vector with a time to match."""
        sizes = {
            self._names[p]: self._arrays[min(f.values())].size for p, f in self._families.items()
        }
        keys = {name for name in sizes if role_of(name) and not is_doubtful(name)}
        if not any(size > 1 for name, size in sizes.items() if name not in keys):
            return False  # parameters, such as x0 and x1
        if keys or len({self._stamp(name) for name in self._longest.values()}) > 1:
            return True
        count = len(self._numbers)
        first = self._arrays[self._longest[self._numbers[0]]]
        whole_run = any(count in a.shape and not is_vector(a.shape) for a in self._shared.values())
        counted = self._time is not None and self._shared[self._time].size == count
        return counted and is_vector(first.shape) and not whole_run

    def source(self, damaged: Damaged) -> Source:
        """The steps as one run."""
        parts = [
            Part(name, f"{self._where}: {name}", partial(self._open, number))
            for number in self._numbers
            for name in [self._longest[number]]
        ]
        times = self.times
        try:
            source = joined(self._where, parts, damaged, times)
        except SeparateRunsError:
            groups = [part.name.rpartition("/")[0] for part in parts]
            if len(set(groups)) < len(groups):
                raise
            readings = [Reading("that run", {"group": group}) for group in groups]
            raise undecided(f"{self._where} holds {len(groups)} separate runs", readings) from None
        if times is not None and self._time is None:
            self._roles.record("an attribute of each step", "time", "the file states it")
        elif times is not None and self._time is not None:
            source = with_time_units(source, self._shared[self._time])
        return replace(source, reasons=(*self._roles.reasons, *source.reasons))

    def _open(self, number: str) -> Source:
        arrays = {name: array for name, array in self._shared.items() if name != self._time}
        for pattern, family in self._families.items():
            if number in family:
                arrays[self._names[pattern]] = self._arrays[family[number]]
        options = replace(self._roles.options, step=True)
        if not self._timed:
            order = options.order and [word for word in options.order if word != TIME]
            if order and len(order) == 1 and order[0] not in arrays:
                order = [order[0].replace(TIME, "")]
            options = replace(options, time=None, order=order)
        where = f"{self._where}: {self._longest[number]}"
        return arrays_source(self._kind, where, arrays, options)

    def _plain_name(self, pattern: str) -> str:
        """u for u_*, u/* or step_*/u. Numbers under t/* are times, and arrays there a field."""
        if self._arrays[min(self._families[pattern].values())].size == 1:
            return _NUMBER.sub("", pattern).strip("/") or "t"
        return _LED_NUMBER.sub("", pattern).strip("/") or "q0"

    def _shared_time(self) -> str | None:
        vectors = [
            name
            for name, array in self._shared.items()
            if is_vector(array.shape) and array.size > 1
        ]
        count = len(self._numbers)

        def objection(name: str) -> str | None:
            misfit = is_doubtful(name) and self._shared[name].size != count
            return "it is not as long as the steps are many" if misfit else None

        if self._roles.options.time is not None and not vectors:
            return None
        return self._roles.time(vectors, objection=objection)

    def _stamp(self, name: str) -> float | None:
        """The time attribute of a dataset, or of the nearest group above it that has one."""
        while name and name not in self._stamps:
            name = name.rpartition("/")[0]
        return self._stamps.get(name) if name else None


def _is_time(name: str) -> bool:
    return role_of(name) == "t" and not is_doubtful(name)


def _kept(array: Stored, where: object) -> Stored:
    """An array that is read whole only once, since every step asks for the coordinates."""
    whole = cache(lambda: array.whole(where))
    return replace(array, take=lambda key: whole() if key is ... else array.take(key))
