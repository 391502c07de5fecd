"""Which of a mesh's arrays become fields, where they stand, and what they are called."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.meshes import kinds
from lrnr_jax.formats.roles import Reading, Roles, undecided
from lrnr_jax.formats.source import DataError, Options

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


def choose(samples: Sequence[Sample], kind: str, roles: Roles) -> Choice:
    """Decide from a run's first and last frames, since the first is often blank."""
    options = roles.options
    arrays = _usable(samples, kind, roles)
    on_cells = any(array.on_cells for array in arrays)
    if on_cells and (averaged := [_title(a, kind) for a in arrays if not a.on_cells]):
        notice(
            f"{roles.where}: averaged {listing(averaged)} from the nodes over each cell, where the "
            f"other fields are. Set `fields`={','.join(_names(a, kind)[0] for a in arrays if not a.on_cells)!r} to read at the nodes"
        )
    flats = [set(s.flat_for_cells if on_cells else s.flat_for_nodes) for s in samples]
    flat = sorted(set.intersection(*flats))
    flat = [i for i in flat if DIRECTIONS[i] not in (options.axes or ())]

    choice = Choice(arrays, on_cells, flat, {}, {}, {})
    column = 0
    for array in arrays:
        stored = _WITH_UNIT.fullmatch(array.name) if kind == kinds.OPENFOAM else None
        for i, name in enumerate(_names(array, kind)):
            if name in choice.fields:
                raise DataError(f"{roles.where} has two fields called {name!r}; rename one")
            idle = _is_idle(array, i, flat) and name not in (options.fields or ())
            (choice.idle if idle else choice.fields)[name] = column
            column += 1
            if not idle:
                roles.record(
                    name, "field", f"it is an array on the {'cells' if array.on_cells else 'nodes'}"
                )
            if not idle and stored and stored["unit"].strip("-"):
                choice.units[name] = stored["unit"]
    if options.fields is None:
        roles.leave_out(
            list(choice.idle), "it is zero, along a direction in which the mesh is flat"
        )
    return choice


def _usable(samples: Sequence[Sample], kind: str, roles: Roles) -> list[Array]:
    """The arrays that `fields` names, or else those that can serve as fields of the whole run."""
    seen: dict[tuple[str, bool], list[Array]] = {}
    for sample in samples:
        for array in sample.arrays:
            seen.setdefault((array.name, array.on_cells), []).append(array)
    # Converters add a copy on the nodes of what the solver had on its cells.
    seen = {key: own for key, own in seen.items() if key[1] or (key[0], True) not in seen}
    arrays = [_over_frames(own) for own in seen.values()]
    if not arrays:
        raise DataError(f"{roles.where} holds a mesh, but no arrays on its cells or nodes")
    named = [array for array in arrays if _is_named(array, kind, roles.options)]
    by_name_alone = named and all(isinstance(f, str) for f in roles.options.fields or ())
    if by_name_alone and roles.options.dry_tolerance is None:
        return named

    def unless(why: str, unfit: list[Array]) -> None:
        """Leave out the `unfit` arrays, unless they were asked for or are all that there is."""
        unfit = [array for array in unfit if array not in named]
        if len(unfit) < len(arrays):
            roles.leave_out([_title(array, kind) for array in unfit], why)
            arrays[:] = [array for array in arrays if array not in unfit]

    def frames_of(array: Array) -> list[Array]:
        return seen[array.name, array.on_cells]

    unless("VTK added it", [a for a in arrays if a.name.startswith("vtk")])
    unless(
        "it holds integer labels; name it in `fields` to keep it", [a for a in arrays if a.integer]
    )
    if not all(array.on_cells for array in arrays):
        # Codes with fields on nodes store each cell's material or process as a float.
        steady = [a for a in arrays if frames_of(a)[0].largest == frames_of(a)[-1].largest]
        labels = [array for array in steady if array.on_cells and array.whole]
        unless(
            "it holds whole numbers that label the cells; name it in `fields` to keep it", labels
        )
    unless("some frames lack it", [a for a in arrays if len(frames_of(a)) < len(samples)])
    unless(
        "only part of the mesh has it; name it in `fields` to read that part",
        [a for a in arrays if not a.everywhere],
    )
    if len(arrays) > 1 and not any(array.everywhere for array in arrays):
        readings = [
            Reading(f"the part that has {_title(a, kind)}", {"fields": _names(a, kind)[0]})
            for a in arrays
        ]
        raise undecided(f"{roles.where} has no field that covers the whole mesh", readings)
    return arrays


def _over_frames(frames: list[Array]) -> Array:
    alike = [frame for frame in frames if len(frame.largest) == len(frames[0].largest)]
    return frames[0]._replace(
        largest=np.max([frame.largest for frame in alike], axis=0).tolist(),
        whole=all(frame.whole for frame in frames),
    )


def _is_named(array: Array, kind: str, options: Options) -> bool:
    return bool({_title(array, kind), *_names(array, kind)} & set(options.fields or ()))


def _title(array: Array, kind: str) -> str:
    """An array's name as the solver had it."""
    if kind == kinds.OPENFOAM and (match := _WITH_UNIT.fullmatch(array.name)):
        return match["name"]
    # VTK joins Exodus's vel_x and vel_y into a vector that it calls vel_.
    return array.name.removesuffix("_") if len(array.components) > 1 else array.name


def _names(array: Array, kind: str) -> list[str]:
    """The name of each component as a field."""
    title = _title(array, kind)
    count = len(array.components)
    if count == 1:
        return [title]
    labels = _COMPONENTS.get(count) or list(map(str, range(count)))
    given = [label or "" for label in array.components]
    if all(given) and len(set(given)) == count and [g.lower() for g in given] != labels:
        labels = given
    return [f"{title}_{label}" for label in labels]


def _is_idle(array: Array, component: int, flat: list[int]) -> bool:
    count = len(array.components)
    if count < len(DIRECTIONS) or count not in _COMPONENTS:
        return False
    along_flat = any(DIRECTIONS[i] in _COMPONENTS[count][component] for i in flat)
    return along_flat and array.largest[component] <= NEGLIGIBLE * max(array.largest)
