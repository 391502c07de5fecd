"""Which of a mesh's arrays become fields, where they stand, and what they are called."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.meshes import kinds
from lrnr_jax.formats.roles import Reading, Roles, undecided
from lrnr_jax.formats.source import DataError

DIRECTIONS = "xyz"
# Solvers leave rounding noise of about this share of a vector in the direction that they skip.
NEGLIGIBLE = 1e-12

# By number of components. Six are a symmetric tensor, in VTK's order.
_COMPONENTS = {
    2: ["x", "y"],
    3: list(DIRECTIONS),
    6: ["xx", "yy", "zz", "xy", "yz", "xz"],
    9: [row + column for row in DIRECTIONS for column in DIRECTIONS],
}
# What VTK and ParaView add to a mesh for their own use.
_FOR_DRAWING = re.compile(r"vtk[A-Z]\w*|Normals|TCoords|Texture ?Coordinates")
# VTK's OpenFOAM reader puts a field's dimensions after its name.
_WITH_UNIT = re.compile(r"(?P<name>.+) \[(?P<unit>[^]]*)\]")


class Array(NamedTuple):
    """An array of one frame.

    Attributes:
        name: As VTK gives it.
        on_cells: Whether it has a value for each cell, and not for each node.
        components: The name of each component, where the file gives one.
        largest: The largest magnitude of each component.
        integer: Whether it is stored as integers.
        whole: Whether its values are whole numbers.
        everywhere: Whether every block of the mesh has it.
    """

    name: str
    on_cells: bool
    components: list[str | None]
    largest: list[float]
    integer: bool
    whole: bool
    everywhere: bool


class Choice(NamedTuple):
    """How every frame is read.

    Attributes:
        arrays: The arrays to fetch. Their components, end to end, are the columns.
        on_cells: Whether the points are the centres of cells, and not nodes.
        flat: The directions in which nothing varies.
        fields: The column of each field.
        idle: The same for components along a flat direction that were zero, and so are left out.
        units: The unit of each field that has one.
    """

    arrays: list[Array]
    on_cells: bool
    flat: list[int]
    fields: dict[str, int]
    idle: dict[str, int]
    units: dict[str, str]


class Sample(NamedTuple):
    """What one frame holds."""

    arrays: list[Array]
    flat_for_cells: list[int]
    flat_for_nodes: list[int]


class _Candidate(NamedTuple):
    """An array as the sampled frames show it, with the names that it would get as fields."""

    array: Array
    title: str
    names: list[str]
    unit: str
    throughout: bool
    steady: bool

    def is_among(self, fields: Sequence[str | int] | None) -> bool:
        return bool({self.title, *self.names} & set(fields or ()))


def choose(samples: Sequence[Sample], kind: str, roles: Roles) -> Choice:
    """Decide from a run's first, middle and last frames, since the first is often blank."""
    options = roles.options
    chosen = _usable(_candidates(samples, kind), roles)
    on_cells = any(candidate.array.on_cells for candidate in chosen)
    at_nodes = [candidate for candidate in chosen if not candidate.array.on_cells]
    if on_cells and at_nodes:
        notice(
            f"{roles.where}: averaged {listing([own.title for own in at_nodes])} from the nodes "
            "over each cell, where the other fields are. Set "
            f"`fields`={','.join(own.names[0] for own in at_nodes)!r} to read at the nodes"
        )
    flats = [set(s.flat_for_cells if on_cells else s.flat_for_nodes) for s in samples]
    flat = [
        i for i in sorted(set.intersection(*flats)) if DIRECTIONS[i] not in (options.axes or ())
    ]

    choice = Choice([candidate.array for candidate in chosen], on_cells, flat, {}, {}, {})
    components = [(own, i, name) for own in chosen for i, name in enumerate(own.names)]
    for column, (own, i, name) in enumerate(components):
        if name in choice.fields or name in choice.idle:
            raise DataError(f"{roles.where} has two fields called {name!r}; rename one")
        if _is_idle(own.array, i, flat) and name not in (options.fields or ()):
            choice.idle[name] = column
            continue
        choice.fields[name] = column
        place = "cells" if own.array.on_cells else "nodes"
        roles.record(name, "field", f"it is an array on the {place}")
        if own.unit:
            choice.units[name] = own.unit
    if options.fields is None:
        roles.leave_out(
            list(choice.idle), "it is zero, along a direction in which the mesh is flat"
        )
    return choice


def _candidates(samples: Sequence[Sample], kind: str) -> list[_Candidate]:
    seen: dict[tuple[str, bool], list[Array]] = {}
    for sample in samples:
        for array in sample.arrays:
            seen.setdefault((array.name, array.on_cells), []).append(array)
    candidates = []
    for (name, on_cells), frames in seen.items():
        # Converters add a copy on the nodes of what the solver had on its cells.
        if not on_cells and (name, True) in seen:
            continue
        sizes = [frame.largest for frame in frames if len(frame.largest) == len(frames[0].largest)]
        array = frames[0]._replace(
            largest=np.max(sizes, axis=0).tolist(), whole=all(frame.whole for frame in frames)
        )
        # An array that only a later frame lacks stays, so that the frame is reported as damaged.
        throughout = frames[0] in samples[0].arrays and len(frames) >= min(2, len(samples))
        title, unit = _title_and_unit(array, kind)
        candidates.append(
            _Candidate(
                array,
                title,
                _component_names(array, title),
                unit,
                throughout=throughout,
                steady=sizes[0] == sizes[-1],
            )
        )
    return candidates


def _usable(candidates: list[_Candidate], roles: Roles) -> list[_Candidate]:
    """The arrays that `fields` names, or else those that can serve as fields of the whole run."""
    if not candidates:
        raise DataError(f"{roles.where} holds a mesh, but no arrays on its cells or nodes")
    fields = roles.options.fields
    named = [own for own in candidates if own.is_among(fields)]
    by_name = all(any(own.is_among([field]) for own in named) for field in fields or ())
    if named and by_name and roles.options.dry_tolerance is None:
        return named

    # Codes with fields on nodes store each cell's material or process as a float.
    has_nodal = any(not own.array.on_cells and not own.array.integer for own in candidates)
    objections: dict[str, Callable[[_Candidate], bool]] = {
        "VTK added it": lambda own: bool(_FOR_DRAWING.fullmatch(own.title)),
        "its whole numbers look like labels; name it in `fields` to keep it": lambda own: (
            own.array.integer
            or (has_nodal and own.array.on_cells and own.array.whole and own.steady)
        ),
        "some frames lack it": lambda own: not own.throughout,
        "only part of the mesh has it; name it in `fields` to read that part": lambda own: (
            not own.array.everywhere
        ),
    }
    for why, applies in objections.items():
        unfit = [own for own in candidates if applies(own) and own not in named]
        if len(unfit) < len(candidates):
            roles.leave_out([own.title for own in unfit], why)
            candidates = [own for own in candidates if own not in unfit]
    if len(candidates) > 1 and not named and not any(own.array.everywhere for own in candidates):
        readings = [
            Reading(f"the part that has {own.title}", {"fields": own.names[0]})
            for own in candidates
        ]
        raise undecided(f"{roles.where} has no field that covers the whole mesh", readings)
    return candidates


def _title_and_unit(array: Array, kind: str) -> tuple[str, str]:
    """An array's name as the solver had it, and its unit if it has one."""
    if kind == kinds.OPENFOAM and (match := _WITH_UNIT.fullmatch(array.name)):
        return match["name"], "" if match["unit"] == "-" else match["unit"]
    # VTK joins Exodus's vel_x and vel_y into a vector that it calls vel_.
    return array.name.removesuffix("_") if len(array.components) > 1 else array.name, ""


def _component_names(array: Array, title: str) -> list[str]:
    count = len(array.components)
    if count == 1:
        return [title]
    labels = _COMPONENTS.get(count) or list(map(str, range(count)))
    given = [label or "" for label in array.components]
    if all(given) and len(set(given)) == count and [label.lower() for label in given] != labels:
        labels = given
    return [f"{title}_{label}" for label in labels]


def _is_idle(array: Array, component: int, flat: list[int]) -> bool:
    count = len(array.components)
    if count < len(DIRECTIONS) or count not in _COMPONENTS:
        return False
    along_flat = any(DIRECTIONS[i] in _COMPONENTS[count][component] for i in flat)
    return along_flat and array.largest[component] <= NEGLIGIBLE * max(array.largest)
