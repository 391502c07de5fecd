"""Snapshots from meshes: VTK, XDMF, OpenFOAM, Exodus, EnSight, Nek5000 and CGNS."""

import json
import math
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.common.types import Json
from lrnr_jax.data.frame import Frame, Patch
from lrnr_jax.formats.meshes import kinds
from lrnr_jax.formats.meshes.channel import CrashError, Message, ask, release
from lrnr_jax.formats.meshes.choice import DIRECTIONS, NEGLIGIBLE, Array, Choice, Sample, choose
from lrnr_jax.formats.names import is_doubtful, role_of
from lrnr_jax.formats.roles import Roles
from lrnr_jax.formats.source import (
    VERSION_KEY,
    DataError,
    Options,
    Source,
    check_version,
    parsing,
)
from lrnr_jax.formats.writers.stamp import with_units
from lrnr_jax.formats.writers.vtk_output import STAMP_ARRAY, directions_of

# How many frames from either end are tried before a run is given up as damaged.
_TRIES = 3


class MeshFrame(NamedTuple):
    """Where a frame is. Its time is NaN if no file states it."""

    file: Path
    kind: str
    visit: str
    step: int
    time: float

    @property
    def label(self) -> str:
        """What messages call it."""
        return str(self.file) if math.isnan(self.time) else f"{self.file}, t = {self.time:.12g}"

    def ask(self, request: str, **arguments: object) -> Message:
        """Have the server answer a request about this frame."""
        place = {"path": str(self.file.absolute()), "visit": self.visit, "step": self.step}
        return ask({"do": request, **place, **arguments}, self.label, self.kind)


def open_mesh(files: Sequence[Path], options: Options) -> Source:
    """Index one mesh file or case, or several as the steps of one run, in the order given."""
    where = files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1:,} more"
    roles = Roles(where, options)
    frames = list_frames(files, roles)
    kind = frames[0].kind
    samples, field_data = sample_frames(frames)
    stamp = _stamp(field_data, where)
    choice = choose(samples, kind, roles)
    axes = _axes(choice, stamp, roles)
    why = (
        "each cell has its own size"
        if choice.on_cells
        else "each cell shares its size among its nodes"
    )
    roles.record("volumes", "volume", why)
    source = Source(
        format=kind.removeprefix("a "),
        times=np.array([frame.time for frame in frames]),
        load=_Loader(frames, choice, list(axes.values())).load,
        label=lambda i: frames[i].label,
        fields=list(choice.fields),
        axes=list(axes),
        nan="mask" if stamp else "gap",
        close=release,
        reasons=roles.reasons,
        units=choice.units,
    )
    return with_units(source, stamp) if stamp else source


def list_frames(files: Sequence[Path], roles: Roles) -> list[MeshFrame]:
    """The frames of all the files, with the times that those list or carry as field data."""
    visit = uuid.uuid4().hex
    frames = []
    carried = True  # If the first file carries no time, the others need not be read to see.
    for file in files:
        kind = kinds.kind_of(file)
        if kind is None:
            raise DataError(f"{file} is no mesh file, unlike the others; leave it out")
        request = {"do": "times", "path": str(file.absolute()), "visit": visit}
        times = ask(request, file, kind).facts["times"]
        if not np.isfinite(times).all():
            raise DataError(f"{file} lists a time that is NaN or infinite; correct it")
        own = [MeshFrame(file, kind, visit, i, time) for i, time in enumerate(times or [math.nan])]
        if roles.options.time is not None or (carried and not times):
            own = [frame._replace(time=_carried_time(frame, roles)) for frame in own]
            carried = not math.isnan(own[0].time)
        elif times:
            roles.record("times", "time", "the file lists them")
        frames += own
    return frames


def sample_frames(frames: Sequence[MeshFrame]) -> tuple[list[Sample], Json]:
    """What the first, middle and last sound frames hold, and the field data of the first."""
    errors: list[DataError] = []

    def first_sound(candidates: Iterable[MeshFrame]) -> list[Json]:
        for frame in candidates:
            # Two crashes show a fault in what the frames share, such as their mesh.
            if sum(isinstance(error, CrashError) for error in errors) > 1:
                break
            try:
                return [frame.ask("contents").facts]
            except DataError as error:
                errors.append(error)
        return []

    contents = first_sound(frames[:_TRIES])
    contents += first_sound(frames[len(frames) // 2 : -1][:_TRIES])
    contents += first_sound(frames[:0:-1][:_TRIES])
    if not contents:
        raise errors[0]
    if said := list(dict.fromkeys(line for own in contents for line in own["warnings"])):
        notice(f"{frames[0].file}: VTK warns: {listing(said, 3)}")
    samples = [
        Sample([Array(**a) for a in own["arrays"]], own["flat_for_cells"], own["flat_for_nodes"])
        for own in contents
    ]
    return samples, contents[0]["field_data"]


def _carried_time(frame: MeshFrame, roles: Roles) -> float:
    """The time among a frame's field data, such as TIME or TimeValue; NaN if there is none."""
    facts = frame.ask("field_data").facts
    numbers = [name for name, value in facts.items() if isinstance(value, float)]
    if roles.options.time is None:
        numbers = [name for name in numbers if role_of(name) == "t" and not is_doubtful(name)]
    name = roles.time(numbers)
    return math.nan if name is None else facts[name]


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


class _Loader:
    """Reads frames. Those on one mesh share their points and volumes."""

    def __init__(self, frames: Sequence[MeshFrame], choice: Choice, directions: list[int]) -> None:
        self._frames = frames
        self._choice = choice
        self._directions = directions
        self._digest: str | None = None
        self._points = self._volumes = np.empty(0)
        self._said: set[str] = set()

    def load(self, i: int) -> tuple[Frame, tuple[Patch, ...]]:
        frame, choice = self._frames[i], self._choice
        facts, arrays = frame.ask(
            "frame",
            names=[array.name for array in choice.arrays],
            on_cells=choice.on_cells,
            flat=choice.flat,
            partial=not all(array.everywhere for array in choice.arrays),
            known=self._digest,
        )
        values = arrays["values"]
        if values.shape[1] != len(choice.fields) + len(choice.idle):
            raise DataError(f"{frame.label} has other components than the first frame; remove it")
        if facts["digest"] != self._digest:
            self._points = self._projected(arrays["points"], frame)
            self._volumes = arrays["volumes"]
            self._digest = facts["digest"]
        if facts["merged"]:
            self._say(
                "merged",
                frame,
                f"merged {facts['merged']:,} nodes that repeat another, and averaged their values",
            )
        if facts["empty"]:
            what = "cells that have no volume" if choice.on_cells else "nodes that are in no cell"
            self._say("empty", frame, f"left out {facts['empty']:,} {what}")
        self._watch_idle(values, frame)
        return Frame(self._points, values[:, list(choice.fields.values())], self._volumes), ()

    def _projected(
        self, points: Float[np.ndarray, "N 3"], frame: MeshFrame
    ) -> Float[np.ndarray, "N d"]:
        kept = np.ascontiguousarray(points[:, self._directions])
        lost = set(range(len(DIRECTIONS))) - {*self._directions, *self._choice.flat}
        if lost and len(np.unique(kept, axis=0)) < len(kept):
            raise DataError(
                f"{frame.label} has cells that differ only in "
                f"{listing([DIRECTIONS[i] for i in sorted(lost)])}; add that to `axes`"
            )
        return kept

    def _watch_idle(self, values: Float[np.ndarray, "N columns"], frame: MeshFrame) -> None:
        """Speak up if a component that was zero in the frames sampled is not so here."""
        for name, column in self._choice.idle.items():
            vector = name.rpartition("_")[0]
            own = [c for field, c in self._choice.fields.items() if field.startswith(f"{vector}_")]
            size = np.fmax.reduce(abs(values[:, own]), axis=None, initial=0)
            if (abs(values[:, column]) > NEGLIGIBLE * size).any():
                self._say(name, frame, f"{name} is not zero here; name it in `fields` to keep it")

    def _say(self, topic: str, frame: MeshFrame, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            notice(f"{frame.label}: {message}")
