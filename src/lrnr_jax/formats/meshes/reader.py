"""Snapshots from meshes: VTK, XDMF, OpenFOAM, Exodus, EnSight, Nek5000 and CGNS."""

import glob
import importlib.util
import json
import math
import re
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import gathered, listing, notice
from lrnr_jax.common.types import Json
from lrnr_jax.data.frame import Cells, Frame, Layout, Loaded
from lrnr_jax.formats import worker
from lrnr_jax.formats.meshes import kinds
from lrnr_jax.formats.roles import Roles, is_doubtful, offer, role_of, undecided
from lrnr_jax.formats.series import distinct_names, in_numeric_order, pattern_of, times_from_names
from lrnr_jax.formats.source import (
    VERSION_KEY,
    Damaged,
    DataError,
    Options,
    Source,
    check_version,
    parsing,
)
from lrnr_jax.formats.writers.payload import with_units

DIRECTIONS = "xyz"
# The field-data array of each file that holds its stamp, as JSON.
STAMP_ARRAY = "lrnr_stamp"
# Solvers leave rounding noise of about this fraction of a vector in the direction that they skip.
NEGLIGIBLE = 1e-12

# By number of components. Six are a symmetric tensor, in VTK's order.
_COMPONENTS = {
    2: ["x", "y"],
    3: list(DIRECTIONS),
    6: ["xx", "yy", "zz", "xy", "yz", "xz"],
    9: [row + column for row in DIRECTIONS for column in DIRECTIONS],
}
# What VTK, ParaView and OpenFOAM's mesh tools add for their own use.
_OF_THE_MESH = re.compile(
    r"vtk[A-Z]\w*|Normals|TCoords|Texture ?Coordinates|(cell|point)Level|cellToRegion|cellDist"
)
# Arrays that VTK or our writer adds, which are no variables of the run.
_BOOKKEEPING = ("vtkGhostType", "ispatch", "issurface", "Base/Zone", STAMP_ARRAY)


@dataclass(frozen=True)
class Array:
    """An array, as the sampled frames show it.

    Attributes:
        name: As VTK gives it.
        on_cells: Whether it has a value for each cell, and not for each node.
        components: The name of each component, where the file gives one.
        largest: The largest magnitude of each component.
        integer: Whether it is stored as integers.
        whole: Whether its values are whole numbers.
        everywhere: Whether every block of the mesh has it.
        throughout: Whether the first frame has it, and not only that one.
        steady: Whether its largest magnitudes are the same at the start and the end.
        title: Its name as the solver had it.
        unit: Its unit, if it has one.
        fields: The name of each component as a field.
    """

    name: str
    on_cells: bool
    components: list[str | None]
    largest: list[float]
    integer: bool
    whole: bool
    everywhere: bool
    throughout: bool = True
    steady: bool = True
    title: str = ""
    unit: str = ""
    fields: tuple[str, ...] = ()


class Choice(NamedTuple):
    """How every frame is read.

    Attributes:
        arrays: The arrays to fetch. Their components, end to end, are the columns.
        on_cells: Whether the points are the centres of cells, and not nodes.
        flat: The directions in which nothing varies.
        fields: The column of each field.
        idle: The same for components along a flat direction that were zero, and so are left out.
        known: The names of all the arrays that were considered, and of their components.
    """

    arrays: list[Array]
    on_cells: bool
    flat: list[int]
    fields: dict[str, int]
    idle: dict[str, int]
    known: set[str]


def choose(samples: Sequence[Json], kind: str, roles: Roles) -> Choice:
    """Decide from the `contents` of a run's first, middle and last frames."""
    asked = roles.options.fields or ()
    found = [_named(array, kind, asked) for array in _merged(samples)]
    # Converters add a copy on the nodes of what the solver had on its cells.
    on_cells = {array.name for array in found if array.on_cells}
    copies = [array for array in found if not array.on_cells and array.name in on_cells]
    if copies and not asked:
        titles = listing([array.title for array in copies])
        notice(f"{roles.where} has {titles} on both cells and nodes; reading those on the cells")
    chosen = _usable([array for array in found if array not in copies], roles)
    at_nodes = [array for array in chosen if not array.on_cells]
    if 0 < len(at_nodes) < len(chosen):
        notice(
            f"{roles.where}: averaged {listing([own.title for own in at_nodes])} from the nodes "
            "over each cell, where the other fields are. Set "
            f"`fields`={','.join(own.title for own in at_nodes)!r} to read at the nodes"
        )
    key = "flat_for_nodes" if at_nodes == chosen else "flat_for_cells"
    always_flat = sorted(set.intersection(*(set(sample[key]) for sample in samples)))
    flat = [i for i in always_flat if DIRECTIONS[i] not in (roles.options.axes or ())]

    known = {name for own in found for name in (own.name, own.title, *own.fields, *own.components)}
    choice = Choice(chosen, at_nodes != chosen, flat, {}, {}, set(filter(None, known)))
    components = [(own, i, name) for own in chosen for i, name in enumerate(own.fields)]
    for column, (own, i, name) in enumerate(components):
        if name in choice.fields or name in choice.idle:
            raise DataError(f"{roles.where} has two fields called {name!r}; rename one")
        if _is_idle(own, i, flat) and name not in asked:
            choice.idle[name] = column
        else:
            choice.fields[name] = column
            place = "cells" if own.on_cells else "nodes"
            roles.record(name, "field", f"it is an array on the {place}")
    if not asked:
        roles.leave_out([*choice.idle], "it is zero, along a direction in which the mesh is flat")
    return choice


def _merged(samples: Sequence[Json]) -> list[Array]:
    """One record per array, from its records in the sampled frames."""
    seen: dict[tuple[str, bool], list[Json]] = {}
    for sample in samples:
        for record in sample["arrays"]:
            seen.setdefault((record["name"], record["on_cells"]), []).append(record)
    arrays = []
    for records in seen.values():
        first = records[0]
        sizes = [own["largest"] for own in records if len(own["largest"]) == len(first["largest"])]
        overall = {
            "largest": np.max(sizes, axis=0).tolist(),
            "whole": all(own["whole"] for own in records),
            # An array that only a later frame lacks stays, so that the frame counts as damaged.
            "throughout": first in samples[0]["arrays"] and len(records) >= min(2, len(samples)),
            "steady": sizes[0] == sizes[-1],
        }
        arrays.append(Array(**first | overall))
    return arrays


def _named(array: Array, kind: str, asked: Sequence[str | int]) -> Array:
    """`array` with its title, its unit and the names of its fields."""
    count = len(array.components)
    # VTK calls Exodus's vel_x and vel_y vel_, and puts OpenFOAM's dimensions after the name.
    title, unit = array.name.removesuffix("_") if count > 1 else array.name, ""
    if kind == kinds.OPENFOAM and (match := re.fullmatch(r"(.+) \[([^]]*)\]", array.name)):
        title, unit = match[1], "" if match[2] == "-" else match[2]
    labels = _COMPONENTS.get(count) or list(map(str, range(count)))
    given = [label or "" for label in array.components]
    distinct = all(given) and len(set(given)) == count
    if kind != kinds.EXODUS and distinct and [label.lower() for label in given] != labels:
        labels = given
    names = [f"{title}_{label}" for label in labels] if count > 1 else [title]
    if kind == kinds.EXODUS:
        # The file's own names hold, but `fields` may still ask for those that VTK's imply.
        for i, own in enumerate(given):
            by_title = title in asked and not own.startswith(f"{title}_")
            if own and (names[i] in given or own in asked or not (by_title or names[i] in asked)):
                names[i] = own
    return replace(array, title=title, unit=unit, fields=tuple(names))


def _usable(arrays: list[Array], roles: Roles) -> list[Array]:
    """The arrays that `fields` names, or else those that can serve as fields of the whole run."""
    if not arrays:
        raise DataError(f"{roles.where} holds a mesh, but no arrays on its cells or nodes")
    asked = set(roles.options.fields or ())
    named = [own for own in arrays if asked & {own.title, *own.fields}]
    all_found = asked <= {name for own in named for name in (own.title, *own.fields)}
    if named and all_found and roles.options.dry_tolerance is None:
        return named

    # Codes with fields on nodes store each cell's material or process as a float.
    has_nodal = any(not own.on_cells and not own.integer for own in arrays)
    objections: dict[str, Callable[[Array], bool]] = {
        "it describes the mesh": lambda own: bool(_OF_THE_MESH.fullmatch(own.title)),
        "its whole numbers look like labels; name it in `fields` to keep it": lambda own: (
            own.integer or (has_nodal and own.on_cells and own.whole and own.steady)
        ),
        "some frames lack it; to keep it, name it in `fields` and set `skip_damaged`": lambda own: (
            not own.throughout
        ),
        "only part of the mesh has it; name it in `fields` to read that part": lambda own: (
            not own.everywhere
        ),
    }
    for why, applies in objections.items():
        unfit = [own for own in arrays if applies(own) and own not in named]
        if len(unfit) < len(arrays):
            own_names = [
                own.fields if own.fields[0] in own.components else [own.title] for own in unfit
            ]
            roles.leave_out([name for names in own_names for name in names], why)
            arrays = [own for own in arrays if own not in unfit]
    if len(arrays) > 1 and not named and not any(own.everywhere for own in arrays):
        offers = [offer(f"the part that has {own.title}", fields=own.title) for own in arrays]
        raise undecided(f"{roles.where} has no field that covers the whole mesh", offers)
    return arrays


def _is_idle(array: Array, component: int, flat: list[int]) -> bool:
    """Whether a component of a vector or tensor is zero, and lies along a flat direction."""
    count = len(array.components)
    if count < len(DIRECTIONS) or count not in _COMPONENTS:
        return False
    label = _COMPONENTS[count][component]
    if count == 6 and array.components[component]:  # Files order these in more than one way.
        label = str(array.components[component])[-2:].lower()
    along_flat = any(DIRECTIONS[i] in label for i in flat)
    return along_flat and array.largest[component] <= NEGLIGIBLE * max(array.largest)


class Step(NamedTuple):
    """Where a frame is: the file and step of each part. Its time is NaN if no file states it."""

    parts: list[tuple[Path, int]]
    time: float

    @property
    def label(self) -> str:
        """What messages call it."""
        file = self.parts[0][0]
        return str(file) if math.isnan(self.time) else f"{file}, t = {self.time:.12g}"


class Run:
    """The frames in some mesh files, and requests about them to the worker."""

    def __init__(
        self, files: Sequence[Path], options: Options, damaged: Damaged | None = None
    ) -> None:
        files = _with_sequels(files)
        where = files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1:,} more"
        if importlib.util.find_spec("pyvista") is None:
            need("pyvista", f"Reading {where}", "meshes")
        self.roles = Roles(where, options)
        self.kind = str(kinds.kind_of(files[0]))
        self.time_units: str | None = None
        self._visit = uuid.uuid4().hex
        self._said: set[str] = set()
        self._absolute = {file: file.absolute() for file in files}
        self._carries_time = True
        by_file, errors = [], []
        for file in [files[i] for i in in_numeric_order(distinct_names(files))]:
            try:
                by_file.append(self._steps_of(file))
            except DataError as error:
                errors.append(error)
        for fault in errors:
            if damaged is None or not by_file:
                raise fault
            damaged(fault)
        self.steps = self._joined(by_file)

    def ask(self, request: str, step: Step, *args: object) -> Any:
        """Call a function of `requests` for a frame. Each kind of notice is passed on once."""
        parts = [(self._absolute[file], i) for file, i in step.parts]
        name = f"lrnr_jax.formats.meshes.requests:{request}"
        args = (self._visit, parts, *args)
        try:
            with gathered() as notices:
                answer = worker.call(name, parts[0][0], *args, kind=self.kind, where=step.label)
        except DataError as error:
            if str(error).startswith(step.label):
                raise
            raise DataError(f"{step.label} {error}") from None
        for message in notices:
            self.say(step, message)
        return answer

    def say(self, step: Step, message: str) -> None:
        """Give a notice, unless one that differs only in its numbers was given."""
        if pattern_of(message) not in self._said:
            self._said.add(pattern_of(message))
            notice(f"{step.label} {message}")

    def samples(self) -> list[Json]:
        """The contents of the first, middle and last frames, or of sound ones close to them."""
        errors: list[DataError] = []
        samples = []
        for candidates in (self.steps, self.steps[len(self.steps) // 2 : -1], self.steps[:0:-1]):
            for step in candidates[:3]:
                # Two crashes show a fault in what the frames share, such as their mesh.
                if sum(isinstance(error, worker.CrashError) for error in errors) > 1:
                    break
                try:
                    samples.append(self.ask("contents", step))
                    break
                except DataError as error:
                    errors.append(error)
        if not samples:
            raise errors[0]
        return samples

    def _steps_of(self, file: Path) -> list[Step]:
        """A file's frames, with the times that it lists or carries as field data."""
        if not kinds.is_mesh(file):
            raise DataError(f"{file} is no mesh file, unlike the others; leave it out")
        times = self.ask("times", Step([(file, 0)], math.nan))
        if not np.isfinite(times).all():
            raise DataError(f"{file} lists a time that is NaN or infinite; correct it")
        steps = [Step([(file, i)], time) for i, time in enumerate(times or [math.nan])]
        given = self.roles.options.time is not None
        if times and not given:
            self.roles.record("times", "time", "the file lists them")
            return steps
        # If the first file carries no time, the others need not be read to see.
        for i, step in enumerate(steps if self._carries_time else ()):
            facts = self.ask("field_data", step)
            numbers = [name for name, value in facts.items() if isinstance(value, float)]
            name = self.roles.time([n for n in numbers if given or _is_time(n)])
            steps[i] = step._replace(time=math.nan if name is None else facts[name])
            self._carries_time = name is not None
        return steps

    def _joined(self, by_file: list[list[Step]]) -> list[Step]:
        """One run, from files that are its steps or stretches, or that each hold some fields."""
        steps = [step for own in by_file for step in own]
        files = [own[0].parts[0][0] for own in by_file]
        times = np.array([step.time for step in steps])
        numbered_steps = len(steps) == len(files) and len({pattern_of(f.name) for f in files}) == 1
        if self.kind in (kinds.VTK_SERIES, kinds.XDMF) and len(files) > 1 and not numbered_steps:
            # Files that follow each other have the same fields, and do not all start together.
            first, *others = map(self._arrays_in, by_file)
            alike = all(first & names for names in others)
            if not alike or all(own[0].time == times[0] for own in by_file):
                return self._side_by_side(by_file)
        if len(steps) == len(files) > 1 and (np.isnan(times).any() or np.ptp(times) == 0):
            named = times_from_names(distinct_names(files), self.roles.where)
            self.roles.record(*named.reason)
            self.time_units = named.units
            return [s._replace(time=t) for s, t in zip(steps, named.times.tolist(), strict=True)]
        return steps

    def _arrays_in(self, steps: list[Step]) -> set[str]:
        return {array["name"] for array in self.ask("contents", steps[0])["arrays"]}

    def _side_by_side(self, by_file: list[list[Step]]) -> list[Step]:
        """FEniCS writes one series per field, and often a single step with the mesh's labels."""
        longest = max(by_file, key=len)
        series = [own for own in by_file if len(own) > 1 or len(longest) == 1]
        if single := [own[0].parts[0][0].name for own in by_file if own not in series]:
            notice(f"{self.roles.where}: left out {listing(single)}, with only one time")
        if any(one & other for one, other in combinations(map(self._arrays_in, series), 2)):
            names = listing([own[0].parts[0][0] for own in series])
            raise DataError(
                f"{names} have the same fields at the same time; name one of these files"
            )
        # Where a file repeats a time, all but its first such frame are left to be reported.
        by_time = [{step.time: step for step in reversed(own)} for own in series]
        shared = set.intersection(*map(set, by_time))
        if lone := sorted(set().union(*by_time) - shared):
            notice(f"{self.roles.where}: left out t = {listing(lone)}, which some files lack")
        times = [step.time for step in longest if step.time in shared]
        return [Step([own[time].parts[0] for own in by_time], time) for time in times]


def open_mesh(files: Sequence[Path], options: Options, damaged: Damaged | None = None) -> Source:
    """Index one mesh file or case, or the several files of one run."""
    run = Run(files, options, damaged)
    roles = run.roles
    samples = run.samples()
    stamp = _stamp(samples[0]["field_data"], roles.where)
    choice = choose(samples, run.kind, roles)
    axes = _axes(choice, stamp, roles)
    others = _others([name for sample in samples for name in sample["variables"]], choice, roles)
    roles.leave_out(others, "it is no array of numbers on the cells or nodes of the domain")
    why = "has its own size" if choice.on_cells else "shares its size among its nodes"
    roles.record("volumes", "volume", f"each cell {why}")
    source = Source(
        format=run.kind.removeprefix("a "),
        times=np.array([step.time for step in run.steps]),
        load=_Loader(run, choice, list(axes.values())).load,
        label=lambda i: run.steps[i].label,
        fields=list(choice.fields),
        axes=list(axes),
        nan="mask" if stamp else "gap",
        close=worker.release,
        reasons=roles.reasons,
        units={name: own.unit for own in choice.arrays for name in own.fields if own.unit},
        time_units=run.time_units,
    )
    return with_units(source, stamp) if stamp else source


def directions_of(axes: Sequence[str]) -> list[int]:
    """Which of VTK's three directions each axis is: a slice in x and z stays upright."""
    if len(axes) > len(DIRECTIONS):
        raise ValueError(f"VTK holds 3 coordinates at most, not {len(axes)}; write .nc or .npz")
    if set(axes) <= set(DIRECTIONS):
        return [DIRECTIONS.index(axis) for axis in axes]
    return list(range(len(axes)))


def _with_sequels(files: Sequence[Path]) -> list[Path]:
    """An Exodus file stands for its whole run, which goes on in out.e-s002 and so on."""
    if len(files) > 1 or kinds.kind_of(files[0]) != kinds.EXODUS:
        return list(files)
    beside = files[0].parent.glob(f"{glob.escape(files[0].name)}-s*")
    if sequels := sorted(file for file in beside if kinds.EXODUS_SEQUEL.fullmatch(file.name)):
        notice(f"{files[0]}: also reading {listing([file.name for file in sequels], 3)}")
    return [*files, *sequels]


def _is_time(name: str) -> bool:
    return role_of(name) == "t" and not is_doubtful(name)


def _stamp(field_data: Json, where: object) -> Json:
    """The names and units in a file that was written here; empty for any other."""
    if STAMP_ARRAY not in field_data:
        return {}
    with parsing(where, "VTK"):
        stamp = json.loads(field_data[STAMP_ARRAY])
        check_version(stamp[VERSION_KEY], where)
        return {**stamp, "axes": list(map(str, stamp["axes"]))}


def _axes(choice: Choice, stamp: Json, roles: Roles) -> dict[str, int]:
    """The direction of each axis, by its name."""
    names = stamp.get("axes") or list(DIRECTIONS)
    known = dict(zip(names, directions_of(names), strict=True))
    if roles.options.axes is not None:
        return {name: known[name] for name in roles.axes(list(known))}
    for name, direction in known.items():
        if direction in choice.flat and not stamp:
            roles.record(name, "left out", "the mesh is flat, or one cell thick, in this direction")
        else:
            roles.record(name, "axis", "the mesh extends in this direction")
    return known if stamp else {n: i for n, i in known.items() if i not in choice.flat}


def _others(variables: Iterable[str], choice: Choice, roles: Roles) -> list[str]:
    """The variables that nothing has accounted for so far. They count as known from now on."""
    new = [name for name in dict.fromkeys(variables) if name not in choice.known]
    choice.known.update(new)
    taken = (*_BOOKKEEPING, *(reason.name for reason in roles.reasons))
    return [
        name
        for name in new
        if name not in taken and not _is_time(name) and not roles.options.fields
    ]


class _Loader:
    """Reads frames. Those on one mesh share their points, volumes and cells."""

    def __init__(self, run: Run, choice: Choice, directions: list[int]) -> None:
        self._run = run
        self._choice = choice
        self._directions = directions
        self._digest: str | None = None
        self._points = self._volumes = np.empty(0)
        self._cells: Layout = ()

    def load(self, i: int) -> Loaded:
        run, step, choice = self._run, self._run.steps[i], self._choice
        names = [array.name for array in choice.arrays]
        partial = not all(array.everywhere for array in choice.arrays)
        answer = run.ask("frame", step, names, choice.on_cells, choice.flat, partial, self._digest)
        values = answer["values"]
        if values.shape[1] != len(choice.fields) + len(choice.idle):
            raise DataError(f"{step.label} has other components than the first frame; remove it")
        if answer["digest"] != self._digest:
            self._use_mesh(answer, step)
        if others := _others(answer["variables"], choice, run.roles):
            notice(f"{step.label}: left out {listing(others)}, which other frames lack")
        # A component that was zero in the sampled frames may not be so here.
        for array in choice.arrays:
            for name in set(array.fields) & set(choice.idle):
                kept = [choice.fields[own] for own in array.fields if own in choice.fields]
                size = np.fmax.reduce(abs(values[:, kept]), axis=None, initial=0)
                if (abs(values[:, choice.idle[name]]) > NEGLIGIBLE * size).any():
                    run.say(
                        step, f"shows that {name} is not zero here; name it in `fields` to keep it"
                    )
        return Frame(self._points, values[:, [*choice.fields.values()]], self._volumes), self._cells

    def _use_mesh(self, answer: Json, step: Step) -> None:
        points = np.ascontiguousarray(answer["points"][:, self._directions])
        lost = set(range(len(DIRECTIONS))) - {*self._directions, *self._choice.flat}
        if lost and len(np.unique(points, axis=0)) < len(points):
            raise DataError(
                f"{step.label} has cells that differ only in "
                f"{listing([DIRECTIONS[i] for i in sorted(lost)])}; add that to `axes`"
            )
        self._digest, self._points, self._volumes = answer["digest"], points, answer["volumes"]
        earlier, self._cells, cells = self._cells, (), answer["cells"]
        # The cells of a surface in space do not fill a domain.
        if cells is None or cells["simplices"].shape[1] != len(self._directions) + 1:
            return
        simplices = cells["simplices"]
        if isinstance(earlier, Cells) and np.array_equal(earlier.simplices, simplices):
            simplices = earlier.simplices  # The mesh has only moved.
        if self._choice.on_cells:
            self._cells = Cells(
                cells["vertices"][:, self._directions], simplices, points, cells["owners"]
            )
        else:
            self._cells = Cells(points, simplices)
