"""Snapshots from meshes: VTK, XDMF, OpenFOAM, Exodus, EnSight, Nek5000 and CGNS."""

import glob
import importlib.util
import math
import re
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import replace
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
from lrnr_jax.formats.source import Damaged, DataError, Options, Source, read_stamp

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
_MESH_ARRAYS = re.compile(
    r"vtk[A-Z]\w*|Normals|TCoords|Texture ?Coordinates|(cell|point)Level|cellToRegion|cellDist"
)
# Arrays that VTK or our writer adds, which are no variables of the run.
_BOOKKEEPING = ("vtkGhostType", "ispatch", "issurface", "Base/Zone", STAMP_ARRAY)


class Array:
    """An array on the cells or the nodes, from its summary in each sampled frame that has it."""

    def __init__(self, records: list[Json], samples: Sequence[Json], run: "Run") -> None:
        first = records[0]
        self.name: str = first["name"]  # As VTK gives it.
        self.on_cells: bool = first["on_cells"]
        self.components: list[str] = first["components"]  # Their names; empty if there are none.
        self.integer: bool = first["integer"]
        self.in_all_blocks: bool = first["everywhere"]
        # An array that only a later frame lacks stays, so that the frame counts as damaged.
        self.in_all_frames = first in samples[0]["arrays"] and len(records) >= min(2, len(samples))
        count = len(self.components)
        sizes = [record["largest"] for record in records if len(record["largest"]) == count]
        self.largest = np.max(sizes, axis=0)  # The magnitude of each component.
        self.whole_and_steady = all(record["whole"] for record in records) and sizes[0] == sizes[-1]

        # The title is the solver's name for it. VTK calls Exodus's vel_x and vel_y vel_, and puts
        # OpenFOAM's dimensions after the name.
        self.title, self.unit = self.name.removesuffix("_") if count > 1 else self.name, ""
        if run.kind == kinds.OPENFOAM and (match := re.fullmatch(r"(.+) \[([^]]*)\]", self.name)):
            self.title, self.unit = match[1], "" if match[2] == "-" else match[2]
        self.fields = self._field_names(run.kind == kinds.EXODUS, run.roles.options.fields or ())

    def is_unused(self, component: int, flat: list[int]) -> bool:
        """Whether a component of a vector or tensor is zero, and lies along a flat direction."""
        count = len(self.components)
        if count < len(DIRECTIONS) or count not in _COMPONENTS:
            return False
        label = _COMPONENTS[count][component]
        if count == 6 and self.components[component]:  # Files order these in more than one way.
            label = self.components[component][-2:].lower()
        along_flat = any(DIRECTIONS[i] in label for i in flat)
        return along_flat and bool(self.largest[component] <= NEGLIGIBLE * self.largest.max())

    def _field_names(self, is_exodus: bool, asked: Sequence[str | int]) -> list[str]:
        given, title, count = self.components, self.title, len(self.components)
        labels = _COMPONENTS.get(count) or list(map(str, range(count)))
        distinct = all(given) and len(set(given)) == count
        if not is_exodus and distinct and [label.lower() for label in given] != labels:
            labels = given
        names = [f"{title}_{label}" for label in labels] if count > 1 else [title]
        # An Exodus file's names are used, unless `fields` asks for those that VTK's name implies.
        for i, stored in enumerate(given if is_exodus else ()):
            by_title = title in asked and not stored.startswith(f"{title}_")
            vtk_name_asked = (by_title or names[i] in asked) and stored not in asked
            if stored and (names[i] in given or not vtk_name_asked):
                names[i] = stored
        return names


def arrays_in(samples: Sequence[Json], run: "Run") -> list[Array]:
    """Every array in the `contents` of some frames."""
    seen: dict[tuple[str, bool], list[Json]] = {}
    for sample in samples:
        for record in sample["arrays"]:
            seen.setdefault((record["name"], record["on_cells"]), []).append(record)
    return [Array(records, samples, run) for records in seen.values()]


def choose(arrays: list[Array], roles: Roles) -> list[Array]:
    """The arrays that `fields` names, or else those that can serve as fields of the whole run."""
    if not arrays:
        raise DataError(f"{roles.where} holds a mesh, but no arrays on its cells or nodes")
    asked = set(roles.options.fields or ())
    # Converters add a copy on the nodes of what the solver had on its cells.
    on_cells = {array.name for array in arrays if array.on_cells}
    copies = [array for array in arrays if not array.on_cells and array.name in on_cells]
    if copies and not asked:
        titles = listing([array.title for array in copies])
        notice(f"{roles.where} has {titles} on both cells and nodes; reading those on the cells")
    arrays = [array for array in arrays if array not in copies]
    named = [array for array in arrays if asked & {array.title, *array.fields}]
    all_found = asked <= {name for array in named for name in (array.title, *array.fields)}
    if named and all_found and roles.options.dry_tolerance is None:
        return named

    # Codes with fields on nodes store each cell's material or process as a float.
    has_nodal = any(not array.on_cells and not array.integer for array in arrays)
    objections = {
        "it describes the mesh": [array for array in arrays if _MESH_ARRAYS.fullmatch(array.title)],
        "its whole numbers look like labels; name it in `fields` to keep it": [
            a for a in arrays if a.integer or (has_nodal and a.on_cells and a.whole_and_steady)
        ],
        "some frames lack it; to keep it, name it in `fields` and set `skip_damaged`": [
            array for array in arrays if not array.in_all_frames
        ],
        "only part of the mesh has it; name it in `fields` to read that part": [
            array for array in arrays if not array.in_all_blocks
        ],
    }
    for why, suspects in objections.items():
        unfit = [array for array in arrays if array in suspects and array not in named]
        if len(unfit) < len(arrays):
            groups = [a.fields if a.fields[0] in a.components else [a.title] for a in unfit]
            roles.leave_out([name for group in groups for name in group], why)
            arrays = [array for array in arrays if array not in unfit]
    if len(arrays) > 1 and not named and not any(array.in_all_blocks for array in arrays):
        offers = [offer(f"the part that has {array.title}", fields=array.title) for array in arrays]
        raise undecided(f"{roles.where} has no field that covers the whole mesh", offers)
    return arrays


class Step(NamedTuple):
    """Where a frame is: the file and step of each part. Its time is NaN if no file states it."""

    parts: list[tuple[Path, int]]
    time: float

    @property
    def file(self) -> Path:
        """The file of its first part."""
        return self.parts[0][0]

    @property
    def label(self) -> str:
        """What messages call it."""
        return str(self.file) if math.isnan(self.time) else f"{self.file}, t = {self.time:.12g}"


class Run:
    """The frames in some mesh files, and requests about them to the worker."""

    def __init__(
        self, files: Sequence[Path], options: Options, damaged: Damaged | None = None
    ) -> None:
        files = _with_later_files(files)
        where = files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1:,} more"
        if importlib.util.find_spec("pyvista") is None:
            need("pyvista", f"Reading {where}", "meshes")
        self.roles = Roles(where, options)
        self.kind = str(kinds.kind_of(files[0]))
        self.time_units: str | None = None
        self._token = uuid.uuid4().hex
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
        args = ((self._token, parts), *args)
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
        """The contents of the first, middle and last frames, or of undamaged ones near them."""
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
        """Join files that follow each other in time, or that each hold some of the fields."""
        steps = [step for of_file in by_file for step in of_file]
        files = [of_file[0].file for of_file in by_file]
        times = np.array([step.time for step in steps])
        numbered_steps = len(steps) == len(files) and len({pattern_of(f.name) for f in files}) == 1
        if self.kind in (kinds.VTK_SERIES, kinds.XDMF) and len(files) > 1 and not numbered_steps:
            # Files that follow each other have the same fields, and do not all start together.
            first, *others = map(self._arrays_in, by_file)
            alike = all(first & names for names in others)
            if not alike or all(of_file[0].time == times[0] for of_file in by_file):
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
        """Join one series per field, as FEniCS writes. A single step holds the mesh's labels."""
        longest = max(by_file, key=len)
        series = [of_file for of_file in by_file if len(of_file) > 1 or len(longest) == 1]
        if single := [of_file[0].file.name for of_file in by_file if of_file not in series]:
            notice(f"{self.roles.where}: left out {listing(single)}, with only one time")
        if any(one & other for one, other in combinations(map(self._arrays_in, series), 2)):
            names = listing([of_file[0].file for of_file in series])
            raise DataError(
                f"{names} have the same fields at the same time; name one of these files"
            )
        # If a file repeats a time, its first frame is used. `collect` reports the repeat.
        by_time = [{step.time: step for step in reversed(of_file)} for of_file in series]
        shared = set.intersection(*map(set, by_time))
        if not shared:
            raise DataError(f"{self.roles.where}: the files share no time; name one of them")
        if lone := sorted(set().union(*by_time) - shared):
            notice(f"{self.roles.where}: left out t = {listing(lone)}, which some files lack")
        times = [step.time for step in longest if step.time in shared]
        return [Step([of_file[time].parts[0] for of_file in by_time], time) for time in times]


class _Reader:
    """Chooses the fields and axes from a sample of a run's frames, and then reads any frame."""

    def __init__(self, run: Run) -> None:
        self.run, roles, options = run, run.roles, run.roles.options
        samples = run.samples()
        text = samples[0]["field_data"].get(STAMP_ARRAY)
        self.stamp = {} if text is None else read_stamp(text, roles.where, "VTK")
        found = arrays_in(samples, run)
        self.arrays = choose(found, roles)
        self.on_cells = any(array.on_cells for array in self.arrays)
        if self.on_cells and (
            nodal := [array.title for array in self.arrays if not array.on_cells]
        ):
            notice(
                f"{roles.where}: averaged {listing(nodal)} from the nodes over each cell, where "
                f"the other fields are. Set `fields`={','.join(nodal)!r} to read at the nodes"
            )
        key = "flat_for_cells" if self.on_cells else "flat_for_nodes"
        always_flat = sorted(set.intersection(*(set(sample[key]) for sample in samples)))
        self.flat = [i for i in always_flat if DIRECTIONS[i] not in (options.axes or ())]

        # The components of all the arrays, end to end, are the columns that the worker sends.
        self.columns = [name for array in self.arrays for name in array.fields]
        self.fields = self._fields()
        self.axes = self._axes()
        self._known = {n for a in found for n in (a.name, a.title, *a.fields, *a.components)}
        others = self._new_variables(name for sample in samples for name in sample["variables"])
        roles.leave_out(others, "it is no array of numbers on the cells or nodes of the domain")
        why = "has its own size" if self.on_cells else "shares its size among its nodes"
        roles.record("volumes", "volume", f"each cell {why}")

        # Frames on one mesh share their points, volumes and cells.
        self._digest: str | None = None
        self._points = self._volumes = np.empty(0)
        self._cells: Layout = ()

    def load(self, i: int) -> Loaded:
        step = self.run.steps[i]
        wanted = {
            "names": [array.name for array in self.arrays],
            "on_cells": self.on_cells,
            "flat": self.flat,
            "partial": not all(array.in_all_blocks for array in self.arrays),
        }
        answer = self.run.ask("frame", step, wanted, self._digest)
        values = answer["values"]
        if values.shape[1] != len(self.columns):
            raise DataError(f"{step.label} has other components than the first frame; remove it")
        if answer["digest"] != self._digest:
            self._use_mesh(answer, step)
        if others := self._new_variables(answer["variables"]):
            notice(f"{step.label}: left out {listing(others)}, which other frames lack")

        # A component that was zero in the sampled frames may not be so here.
        largest = {
            n: np.fmax.reduce(abs(values[:, c]), initial=0) for c, n in enumerate(self.columns)
        }
        for array in self.arrays:
            size = max((largest[name] for name in array.fields if name in self.fields), default=0)
            for name in array.fields:
                if name not in self.fields and largest[name] > NEGLIGIBLE * size:
                    advice = "name it in `fields` to keep it"
                    self.run.say(step, f"shows that {name} is not zero here; {advice}")
        values = values[:, list(map(self.columns.index, self.fields))]
        return Frame(self._points, values, self._volumes), self._cells

    def _fields(self) -> list[str]:
        """The columns, without the components along a flat direction that are zero."""
        roles, asked = self.run.roles, self.run.roles.options.fields or ()
        unused = []
        for array in self.arrays:
            for i, name in enumerate(array.fields):
                if self.columns.count(name) > 1:
                    raise DataError(f"{roles.where} has two fields called {name!r}; rename one")
                if array.is_unused(i, self.flat) and name not in asked:
                    unused.append(name)
                else:
                    place = "cells" if array.on_cells else "nodes"
                    roles.record(name, "field", f"it is an array on the {place}")
        if not asked:
            roles.leave_out(unused, "it is zero, along a direction in which the mesh is flat")
        return [name for name in self.columns if name not in unused]

    def _axes(self) -> dict[str, int]:
        """The direction of each axis, by its name."""
        roles, names = self.run.roles, self.stamp.get("axes") or list(DIRECTIONS)
        known = dict(zip(names, directions_of(names), strict=True))
        if roles.options.axes is not None:
            return {name: known[name] for name in roles.axes(names)}
        axes = {name: i for name, i in known.items() if self.stamp or i not in self.flat}
        for name in names:
            if name in axes:
                roles.record(name, "axis", "the mesh extends in this direction")
            else:
                why = "the mesh is flat, or one cell thick, in this direction"
                roles.record(name, "left out", why)
        return axes

    def _new_variables(self, variables: Iterable[str]) -> list[str]:
        """The variables that the user should be told of, because nothing has mentioned them yet."""
        roles = self.run.roles
        self._known.update(_BOOKKEEPING, (reason.name for reason in roles.reasons))
        new = [name for name in dict.fromkeys(variables) if name not in self._known]
        self._known.update(new)
        return [] if roles.options.fields else [name for name in new if not _is_time(name)]

    def _use_mesh(self, answer: Json, step: Step) -> None:
        directions = list(self.axes.values())
        points = np.ascontiguousarray(answer["points"][:, directions])
        lost = [name for i, name in enumerate(DIRECTIONS) if i not in (*directions, *self.flat)]
        if lost and len(np.unique(points, axis=0)) < len(points):
            raise DataError(
                f"{step.label} has cells that differ only in {listing(lost)}; add that to `axes`"
            )
        self._digest, self._points, self._volumes = answer["digest"], points, answer["volumes"]
        simplices = answer.get("simplices", np.empty((0, 0), int))
        if isinstance(self._cells, Cells) and np.array_equal(self._cells.simplices, simplices):
            simplices = self._cells.simplices  # The mesh has only moved.
        if simplices.shape[1] != len(directions) + 1:
            self._cells = ()  # A grid needs none, and a surface in space does not fill a domain.
        elif self.on_cells:
            vertices = answer["vertices"][:, directions]
            self._cells = Cells(vertices, simplices, points, answer["owners"])
        else:
            self._cells = Cells(points, simplices)


def open_mesh(files: Sequence[Path], options: Options, damaged: Damaged | None = None) -> Source:
    """Index one mesh file or case, or the several files of one run."""
    run = Run(files, options, damaged)
    reader = _Reader(run)
    source = Source(
        format=run.kind.removeprefix("a "),
        times=np.array([step.time for step in run.steps]),
        load=reader.load,
        label=lambda i: run.steps[i].label,
        close=worker.release,
        reasons=run.roles.reasons,
        units={name: array.unit for array in reader.arrays for name in array.fields if array.unit},
        time_units=run.time_units,
    )
    return replace(replace(source, **reader.stamp), fields=reader.fields, axes=list(reader.axes))


def directions_of(axes: Sequence[str]) -> list[int]:
    """Which of VTK's three directions each axis is: a slice in x and z stays upright."""
    if len(axes) > len(DIRECTIONS):
        raise ValueError(f"VTK holds 3 coordinates at most, not {len(axes)}; write .nc or .npz")
    if set(axes) <= set(DIRECTIONS):
        return [DIRECTIONS.index(axis) for axis in axes]
    return list(range(len(axes)))


def _with_later_files(files: Sequence[Path]) -> list[Path]:
    """An Exodus file with those that continue its run, such as out.e-s002."""
    if len(files) > 1 or kinds.kind_of(files[0]) != kinds.EXODUS:
        return list(files)
    beside = files[0].parent.glob(f"{glob.escape(files[0].name)}-s*")
    if later := sorted(file for file in beside if kinds.EXODUS_CONTINUED.fullmatch(file.name)):
        notice(f"{files[0]}: also reading {listing([file.name for file in later], 3)}")
    return [*files, *later]


def _is_time(name: str) -> bool:
    return role_of(name) == "t" and not is_doubtful(name)
