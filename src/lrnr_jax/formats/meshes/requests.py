"""What the user's process may ask the worker about a mesh.

Each function takes the file, and a `visit` that tells one reading of it from a later one. A frame
is given by its `parts`: the file and step of each, since a run may have one file per field.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np
import pyvista

from lrnr_jax.common.types import Json
from lrnr_jax.formats import worker
from lrnr_jax.formats.meshes import assembly, measures
from lrnr_jax.formats.meshes.opening import open_steps
from lrnr_jax.formats.meshes.pipeline import Steps, watching

Parts: TypeAlias = Sequence[tuple[Path, int]]
T = TypeVar("T")


def times(path: Path, visit: str) -> list[float]:
    """The times that a file lists, if it lists any."""
    return _open(path, visit, 0).times


def field_data(path: Path, visit: str, parts: Parts) -> Json:
    """The single numbers and strings that a frame carries, by name."""
    return assembly.field_data(_read(visit, parts)[0])


def contents(path: Path, visit: str, parts: Parts) -> Json:
    """A frame's arrays and field data, the names of all its variables, and its flat directions."""
    leaves, blocks = _read(visit, parts)
    return {
        "arrays": assembly.inventory(blocks),
        "field_data": assembly.field_data(leaves),
        "variables": _variables(visit, parts),
        **measures.flatness(assembly.joined(blocks)),
    }


def frame(
    path: Path,
    visit: str,
    parts: Parts,
    names: list[str],
    on_cells: bool,
    flat: list[int],
    partial: bool,
    known: str | None,
) -> Json:
    """The arrays `names`, and unless the mesh has the `known` digest, its points and cells.

    With `partial`, the blocks that lack one of the arrays are left out.
    """
    blocks = assembly.holding(_read(visit, parts)[1], names, partial=partial)
    mesh = assembly.joined(blocks)
    topology, digest = assembly.digests(mesh)
    places = _remembered(
        "places",
        (visit, digest),
        lambda: measures.places(mesh, assembly.covered(blocks), on_cells=on_cells, flat=flat),
    )
    columns = [measures.columns(mesh, name, on_cells=on_cells) for name in names]
    answer: Json = {"digest": digest, "values": places.gather(np.hstack(columns))}
    answer["variables"] = _variables(visit, parts)
    if digest != known:
        pieces = _remembered("pieces", (visit, topology), lambda: measures.cut(mesh, flat))
        answer |= {"points": places.points, "volumes": places.volumes}
        answer["cells"] = pieces and places.cells(mesh, *pieces, on_cells=on_cells)
    return answer


def save_cells(path: Path, visit: str, parts: Parts, folder: Path, known: list[str]) -> list[str]:
    """Save a frame's cells without their data, unless their digest is known; see `digests`."""
    mesh = assembly.joined(_read(visit, parts)[1]).copy(deep=False)
    topology, digest = assembly.digests(mesh)
    name = digest + (".vtr" if isinstance(mesh, pyvista.RectilinearGrid) else ".vtu")
    if name not in known:
        mesh.clear_data()
        mesh.save(folder / name)
    return [topology, name]


def _remembered(name: str, key: object, make: Callable[[], T]) -> T:
    """The latest value of this name if it has the same key, and otherwise a new one."""
    if worker.cache.get(name, (None,))[0] != key:
        worker.cache.pop(name, None)  # The old one is freed first.
        worker.cache[name] = key, make()
    return worker.cache[name][1]


def _open(path: Path, visit: str, part: int) -> Steps:
    def opened() -> Steps:
        with watching(path):
            return open_steps(path)

    return _remembered(f"file {part}", (visit, path), opened)


def _read(visit: str, parts: Parts) -> tuple[list[pyvista.DataSet], list[pyvista.DataSet]]:
    """A frame's blocks as the reader gives them, and those that fill the domain."""

    def blocks() -> tuple[list[pyvista.DataSet], list[pyvista.DataSet]]:
        leaves = []
        for i, (path, step) in enumerate(parts):
            steps = _open(path, visit, i)
            with watching(path):
                leaves += steps.read(step)
        worker.limit_time(None)  # A small file may hold a large grid, which takes time to measure.
        return leaves, assembly.blocks_of(leaves)

    worker.limit_time(None)
    return _remembered("frame", (visit, parts), blocks)


def _variables(visit: str, parts: Parts) -> list[str]:
    """The name of every variable of a frame, wherever it is."""
    listed = [_open(path, visit, i).variables(step) for i, (path, step) in enumerate(parts)]
    for leaf in _read(visit, parts)[0]:
        listed += [own.keys() for own in (leaf.cell_data, leaf.point_data, leaf.field_data)]
    return list(dict.fromkeys(name for names in listed for name in names))
