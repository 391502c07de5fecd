"""Snapshots from meshes: VTK, XDMF, OpenFOAM, Exodus, EnSight, Nek5000 and CGNS."""

import glob
import importlib.util
import json
import math
import uuid
from collections.abc import Iterable, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import gathered, listing, notice
from lrnr_jax.common.types import Json
from lrnr_jax.data.frame import Cells, Frame, Layout
from lrnr_jax.data.lazy import Loaded
from lrnr_jax.formats import worker
from lrnr_jax.formats.meshes import kinds
from lrnr_jax.formats.meshes.choice import DIRECTIONS, NEGLIGIBLE, Choice, choose
from lrnr_jax.formats.names import is_doubtful, role_of
from lrnr_jax.formats.roles import Roles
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
from lrnr_jax.formats.writers.vtk_output import STAMP_ARRAY, directions_of

# Arrays that VTK or our writer adds, which are no variables of the run.
_BOOKKEEPING = ("vtkGhostType", "ispatch", "issurface", "Base/Zone", STAMP_ARRAY)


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
        args = () if request == "times" else (parts, *args)
        try:
            with gathered() as notices:
                answer = worker.call(
                    name, parts[0][0], self._visit, *args, kind=self.kind, where=step.label
                )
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
