"""Choose the group or the steps of a dataset that hold the run, and index its frames."""

import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from lrnr_jax.common.notices import gathered, listing, notice
from lrnr_jax.formats.dataset import Clock, Contents, Dataset, NoFieldError, Variable, sizes_of
from lrnr_jax.formats.resolver.bare import as_table, bare_source
from lrnr_jax.formats.resolver.conventions import describing, interpreted, time_attribute
from lrnr_jax.formats.resolver.named import named_source
from lrnr_jax.formats.resolver.rows import rows_source
from lrnr_jax.formats.resolver.times import find_clock
from lrnr_jax.formats.roles import Roles, is_doubtful, offer, role_of, short_name, undecided
from lrnr_jax.formats.series import (
    NUMBER,
    Part,
    SeparateRunsError,
    in_numeric_order,
    joined,
    pattern_of,
)
from lrnr_jax.formats.source import VERSION_KEY, Damaged, DataError, Options, Source, check_version

# The step's number in a name, alone and with the word before it: _0001, _t0.5 or /step_3.
_NUMBER = re.compile(r"[-_ .=#/]*\*")
_LABELLED_NUMBER = re.compile(rf"((^|[-_ ./])(t|(?i:time|step|frame|iter)))?{_NUMBER.pattern}")
# Without stated times, a longer last axis is more likely to be time than components.
_MOST_COMPONENTS = 3

# Numbered arrays by their plain name and their number, such as {"u": {"0": u_0, "1": u_1}}.
Families = dict[str, dict[str, Variable]]


def resolve(data: Dataset, where: object, options: Options, damaged: Damaged) -> Source:
    """Index the frames of a dataset. Every variable gets a role, or a reason for having none."""
    check_version(int(str(data.attrs.get(VERSION_KEY, 0))), where)
    settled: Mapping[str, Any] = data.options
    roles = Roles(where, replace(options, **settled))
    skipped = {n: v.skip for n, v in data.variables.items() if v.skip and n not in options.named}
    for why in dict.fromkeys(skipped.values()):
        roles.leave_out([name for name in skipped if skipped[name] == why], why)
    data = replace(data, variables={n: v for n, v in data.variables.items() if n not in skipped})
    if not sizes_of(data.variables.values()):
        source = _bare_run(data, where, roles.options, damaged)
    elif roles.options.order is not None:
        raise DataError(f"`order` does not apply to {where}, which names its dimensions; remove it")
    elif data.group_attrs or options.group is not None:
        source = _grouped_run(data, where, roles.options, damaged)
    else:
        source = _one_run(data, where, roles.options)

    def close() -> None:
        source.close()
        data.close()

    return replace(
        source,
        reasons=(*source.reasons, *roles.reasons),
        # In a file that we wrote, NaN stands outside the model's domain, and was never data.
        nan="mask" if VERSION_KEY in data.attrs else "gap",
        nbytes=data.nbytes,
        close=close,
    )


def _one_run(data: Dataset, where: object, options: Options) -> Source:
    """Find the time, the axes and the fields, and then account for the other variables."""
    stored = file = Contents(data, where, options)
    if stored.is_bare:
        file = as_table(stored)
    elif not stored.is_table:
        stored = file = Contents(interpreted(data, where), where, options)
    file.clock = find_clock(file)
    is_track = str(data.attrs.get("featureType", "")).lower() in ("point", "trajectory")
    if file.is_table or (is_track and file.clock.name and file.clock.dim):
        source = rows_source(file)
    else:
        source = bare_source(file) if file.is_bare else named_source(file)

    decided = {reason.name for reason in file.reasons if reason.role != "no coordinate"}
    helpers = describing(stored)
    unfit = []
    for name, variable in stored.variables.items():
        if name in decided:
            continue
        if name in helpers:
            file.record(name, "left out", "it describes other variables")
        elif variable.size <= 1 or variable.dtype.kind in "OSU":
            file.record(name, "left out", "it is one number, or text")
        elif not any(map(options.asks_for, (variable.title, short_name(name)))):
            file.record(name, "left out", "`fields` does not name it")
        else:
            unfit.append(name)
    file.leave_out(unfit, "no field over both the times and the cells")
    return replace(source, reasons=file.reasons)


def _grouped_run(data: Dataset, where: object, options: Options, damaged: Damaged) -> Source:
    """The group that is asked for, or the only one with fields, or numbered groups as steps."""
    groups: dict[str, dict[str, Variable]] = {"": {}} | {name: {} for name in data.group_attrs}
    for name, variable in data.variables.items():
        groups.setdefault(name.rpartition("/")[0], {})[short_name(name)] = variable
    placed = [v.name for v in data.variables.values() if v.dims not in ((), (short_name(v.name),))]
    with_fields = {name.rpartition("/")[0] for name in placed if not role_of(name)}
    sizes = {group: sizes_of(variables.values()).items() for group, variables in groups.items()}

    def open_group(name: str, options: Options) -> Source:
        # A group sees the coordinates above it, and those in groups that hold nothing else.
        parts = name.split("/")
        above = ["/".join(parts[:depth]) for depth in range(len(parts) + 1)]
        beside = [g for g in groups if g not in with_fields and sizes[g] <= sizes[name]]
        variables = {
            n: v
            for group in (*beside, *above)
            for n, v in groups.get(group, {}).items()
            if group == name or group not in with_fields or len(v.dims) < 2
        }
        attrs = dict(data.attrs)
        for group in above:
            attrs |= data.group_attrs.get(group, {})
        inner = replace(data, variables=variables, attrs=attrs)
        return _one_run(inner, f"{where}: /{name}" if name else where, options)

    inner = [name for name in groups if name and name in with_fields]
    if options.group is not None:
        if options.group.strip("/") not in groups:
            found = listing([f"/{name}" for name in groups])
            raise DataError(f"`group` is {options.group!r}, but the groups of {where} are {found}")
        return open_group(options.group.strip("/"), options)
    if not inner or ("" in with_fields and any(len(v.dims) > 1 for v in groups[""].values())):
        if inner:
            notice(f"{where}: left out the groups {listing(inner)}; choose one with `group`")
        return open_group("", options)
    if len(inner) == 1:
        return open_group(inner[0], options)
    if len(set(map(pattern_of, inner))) == 1:
        step = replace(options, step=True)
        steps = [Part(name, f"{where}: /{name}", partial(open_group, name, step)) for name in inner]
        with suppress(SeparateRunsError):
            return joined(where, steps, damaged)
    offers = [offer("that group", group=f"/{name}") for name in inner]
    raise undecided(f"{where} has fields in {len(inner)} groups", offers)


def _bare_run(data: Dataset, where: object, options: Options, damaged: Damaged) -> Source:
    """Bare arrays that hold a run: whole, or with an array or a group for each step."""
    if options.group is not None:
        data = _in_group(data, where, options.group)
    families = _families(data.variables)
    if not families or any(v.name == options.time for f in families.values() for v in f.values()):
        return _one_run(data, where, options)
    steps = _Steps(Contents(data, where, options), families)
    if steps.are_certain():
        return steps.source(damaged)

    # Numbered arrays may as well be the fields of a whole run, such as q0, q1 and q2.
    try:
        with gathered() as notices:
            source = _one_run(data, where, options)
    except NoFieldError as error:
        with gathered() as notices:
            source = steps.source(damaged)
        many_components = len(source.fields or ()) > _MOST_COMPONENTS * len(families)
        if many_components and steps.clock() is None and not options.order:
            raise error from None
    for message in notices:
        notice(message)
    return source


def _in_group(data: Dataset, where: object, group: str) -> Dataset:
    """The arrays of a group, and the coordinates that lie above it and that it lacks."""
    start = f"{group.strip('/')}/"
    inside = {n.removeprefix(start): v for n, v in data.variables.items() if n.startswith(start)}
    if not inside:
        groups = sorted({name.rpartition("/")[0] for name in data.variables} - {""})
        raise DataError(f"`group` is {group!r}, but the groups of {where} are {listing(groups)}")
    own_roles = set(map(role_of, inside)) | {None}
    for name, array in data.variables.items():
        if role_of(name) not in own_roles and start.startswith(name.removesuffix(short_name(name))):
            inside[short_name(name)] = array
    attrs = {n.removeprefix(start): a for n, a in data.group_attrs.items() if n.startswith(start)}
    return replace(data, variables=inside, group_attrs=attrs)


def _families(arrays: Mapping[str, Variable]) -> Families:
    """The arrays whose names differ only in one number, if those numbers are the same for all."""
    everything: Families = defaultdict(dict)
    patterns: dict[str, list[str]] = defaultdict(list)
    for name, array in arrays.items():
        for number in NUMBER.finditer(name):
            pattern = f"{name[: number.start()]}*{name[number.end() :]}"
            everything[pattern][number[0]] = array
            patterns[name].append(pattern)
    # In step_7/u2 the step is the number that takes more values.
    chosen = [max(own, key=lambda p: len(everything[p])) for own in patterns.values()]
    numbers = max((everything[pattern] for pattern in chosen), key=len, default={}).keys()
    families = {}
    for pattern in dict.fromkeys(chosen):
        family = everything[pattern]
        # A field that lacks the last steps still belongs; the steps without it are then damaged.
        if family.keys() <= numbers and 2 * len(family) > max(len(numbers), 2):
            # u for u_*, u/* or step_*/u. Under t/*, single numbers are t, and arrays are q0.
            name = _LABELLED_NUMBER.sub("", pattern).strip("/") or "q0"
            if _first(family).size == 1:
                name = _NUMBER.sub("", pattern).strip("/") or "t"
            families[pattern if name in families else name] = family
    return families


def _first(family: Mapping[str, Variable]) -> Variable:
    return family[min(family)]


class _Steps:
    """Numbered arrays as steps. Each has its own arrays, less their number, and the shared ones."""

    def __init__(self, file: Contents, families: Families) -> None:
        self._file = file
        self._families = families
        # The number of each step, in order, with the name of one array that it has.
        longest = [(number, v.name) for number, v in max(families.values(), key=len).items()]
        self._steps = dict(longest[i] for i in in_numeric_order([name for _, name in longest]))
        members = {v.name for family in families.values() for v in family.values()}
        self._shared = {v.name: _read_once(v) for v in file if v.name not in members}
        self._stamps = list(map(self._attribute_time, self._steps.values()))
        self._timed = any(
            (role_of(name) == "t" and not is_doubtful(name))
            or short_name(name) == file.options.time
            for name in families
        )
        self._time = None if self._timed else self._shared_time()

    def clock(self) -> Clock | None:
        """The time of each step, if attributes or one vector give them."""
        where = self._file.where
        stamped = None not in self._stamps and len(set(self._stamps)) > 1
        if stamped and (self._file.options.time is None or not (self._time or self._timed)):
            self._file.record("an attribute of each step", "time", "the file states it")
            times = np.array(self._stamps, float)
            if self._time and self._time.is_real:
                shared = self._file.values(self._time).ravel()
                if shared.size != times.size or not np.allclose(shared, times, atol=0):
                    self._file.leave_out([self._time.name], "each step states another time")
            return Clock(times)
        if self._time is not None and self._time.size != len(self._steps):
            raise NoFieldError(
                f"{where} has {self._time.size} times in {self._time.name}, but {len(self._steps)} "
                f"steps, {listing(list(self._steps.values()), 3)}; store one time for each step"
            )
        return self._file.clock_in(self._time) if self._time else None

    def are_certain(self) -> bool:
        """Whether the numbered arrays are certainly steps, and not the fields of a whole run.

        They are if each has its own time or coordinates, or if each is a vector and a shared vector
        gives one time per step.
        """
        keys = {name for name in self._families if role_of(name) and not is_doubtful(name)}
        if not any(_first(self._families[name]).size > 1 for name in self._families.keys() - keys):
            return False  # parameters, such as x0 and x1
        if keys or len(set(self._stamps)) > 1:
            return True
        count = len(self._steps)
        first = self._file.variables[next(iter(self._steps.values()))]
        whole_run = any(count in v.shape and not v.is_vector for v in self._shared.values())
        counted = self._time is not None and self._time.size == count
        return counted and first.is_vector and not whole_run

    def source(self, damaged: Damaged) -> Source:
        """The steps as one run."""
        where = self._file.where
        steps = self._steps.items()
        parts = [Part(name, f"{where}: {name}", partial(self._open, n)) for n, name in steps]
        clock = self.clock()
        hidden = [n for n, v in self._shared.items() if n in self._families and v is not self._time]
        self._file.leave_out(hidden, "each step has its own")
        try:
            source = joined(where, parts, damaged, clock.times.ravel() if clock else None)
        except SeparateRunsError:
            groups = [name.rpartition("/")[0] for _, name in steps]
            if len(set(groups)) < len(groups):
                raise
            offers = [offer("that run", group=group) for group in groups]
            raise undecided(f"{where} holds {len(groups)} separate runs", offers) from None
        if clock and clock.name:
            source = replace(source, time_units=clock.units, calendar=clock.calendar)
        return replace(source, reasons=(*self._file.reasons, *source.reasons))

    def _open(self, number: str) -> Source:
        arrays = {name: array for name, array in self._shared.items() if array is not self._time}
        arrays |= {name: own[number] for name, own in self._families.items() if number in own}
        options = replace(self._file.options, step=True)
        if not self._timed:
            order = options.order and [word for word in options.order if word not in ("t", "time")]
            if order and len(order) == 1 and order[0] not in arrays:
                order = [order[0].replace("t", "")]
            options = replace(options, time=None, order=order)
        where = f"{self._file.where}: {self._steps[number]}"
        return _one_run(Dataset(self._file.data.kind, arrays), where, options)

    def _shared_time(self) -> Variable | None:
        vectors = {name: v for name, v in self._shared.items() if v.is_vector and v.size > 1}

        def objection(name: str) -> str | None:
            misfit = is_doubtful(name) and vectors[name].size != len(self._steps)
            return "it is not as long as the steps are many" if misfit else None

        name = self._file.options.time
        if name is None or (vectors and None in self._stamps):
            name = self._file.time(list(vectors), objection=objection)
        return vectors.get(name or "")

    def _attribute_time(self, name: str) -> float | None:
        """The time attribute of a dataset, or of the nearest group above it that has one."""
        given = self._file.options.time
        time = time_attribute(self._file.variables[name].attrs, given)
        while time is None and (name := name.rpartition("/")[0]):
            time = time_attribute(self._file.data.group_attrs.get(name, {}), given)
        return time


def _read_once(variable: Variable) -> Variable:
    """A variable that is read whole only once, since every step asks for the coordinates."""
    whole = cache(lambda: variable.take(...))
    return replace(variable, take=lambda key: whole() if key is ... else variable.take(key))
