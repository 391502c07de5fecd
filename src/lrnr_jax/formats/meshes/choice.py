"""Which of a mesh's arrays become fields, where they stand, and what they are called."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.common.types import Json
from lrnr_jax.formats.meshes import kinds
from lrnr_jax.formats.roles import Reading, Roles, undecided
from lrnr_jax.formats.source import DataError

DIRECTIONS = "xyz"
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
            roles.record(
                name, "field", f"it is an array on the {'cells' if own.on_cells else 'nodes'}"
            )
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
        first = Array(**records[0])
        sizes = [own["largest"] for own in records if len(own["largest"]) == len(first.largest)]
        # An array that only a later frame lacks stays, so that the frame is reported as damaged.
        throughout = records[0] in samples[0]["arrays"] and len(records) >= min(2, len(samples))
        whole, steady = all(own["whole"] for own in records), sizes[0] == sizes[-1]
        largest = np.max(sizes, axis=0).tolist()
        arrays.append(
            replace(first, largest=largest, whole=whole, throughout=throughout, steady=steady)
        )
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
        readings = [
            Reading(f"the part that has {own.title}", {"fields": own.title}) for own in arrays
        ]
        raise undecided(f"{roles.where} has no field that covers the whole mesh", readings)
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
