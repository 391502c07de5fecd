"""What the user's process may ask the worker about a mesh.

Each function takes the file, and a `visit` that tells one reading of it from a later one. A frame
is given by its `parts`: the file and step of each, since a run may have one file per field.
"""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pyvista
from jaxtyping import Bool
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkDataSetAttributes

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.common.types import Json
from lrnr_jax.formats import worker
from lrnr_jax.formats.meshes import measures
from lrnr_jax.formats.meshes.measures import cell_dimensions, connectivity
from lrnr_jax.formats.meshes.opening import Steps, open_steps, watching
from lrnr_jax.formats.source import DataError, check_size

Parts: TypeAlias = Sequence[tuple[Path, int]]
T = TypeVar("T")
_GHOSTS = "vtkGhostType"


class _Frame(NamedTuple):
    """The blocks that fill a frame's domain, its field data, and the names of all its variables."""

    blocks: list[pyvista.DataSet]
    field_data: Json
    variables: list[str]


def times(path: Path, visit: str, parts: Parts) -> list[float]:
    """The times that a file lists, if it lists any."""
    return _open(path, visit, 0).times


def field_data(path: Path, visit: str, parts: Parts) -> Json:
    """The single numbers and strings that a frame carries, by name."""
    return _read(visit, parts).field_data


def contents(path: Path, visit: str, parts: Parts) -> Json:
    """A frame's arrays and field data, the names of all its variables, and its flat directions."""
    own = _read(visit, parts)
    facts = {"field_data": own.field_data, "variables": own.variables}
    return {"arrays": _inventory(own.blocks), **facts, **measures.flatness(_joined(own.blocks))}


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
    own = _read(visit, parts)
    lacking = [
        [n for n in names if n not in b.point_data and n not in b.cell_data] for b in own.blocks
    ]
    blocks = [block for block, missing in zip(own.blocks, lacking, strict=True) if not missing]
    if not blocks or (any(lacking) and not partial):
        missing = next(filter(None, lacking))
        raise DataError(f"lacks {listing(missing)}, which other frames have; choose other `fields`")
    mesh = _joined(blocks)
    topology, digest = _digests(mesh)
    places = _remembered(
        "places",
        (visit, digest),
        lambda: measures.places(mesh, _covered(blocks), on_cells=on_cells, flat=flat),
    )
    columns = [measures.columns(mesh, name, on_cells=on_cells) for name in names]
    answer: Json = {"digest": digest, "values": places.gather(np.hstack(columns))}
    answer["variables"] = own.variables
    if digest != known:
        pieces = _remembered("pieces", (visit, topology), lambda: measures.cut(mesh, flat))
        answer |= {"points": places.points, "volumes": places.volumes}
        answer["cells"] = pieces and places.cells(mesh, *pieces, on_cells=on_cells)
    return answer


def save_cells(path: Path, visit: str, parts: Parts, folder: Path, known: list[str]) -> list[str]:
    """Save a frame's cells without their data, unless they are `known`. Return two digests."""
    mesh = _joined(_read(visit, parts).blocks).copy(deep=False)
    topology, digest = _digests(mesh)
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


def _read(visit: str, parts: Parts) -> _Frame:
    def read() -> _Frame:
        leaves, names = [], []
        for i, (path, step) in enumerate(parts):
            steps = _open(path, visit, i)
            with watching(path):
                leaves += steps.read(step)
            names += steps.variables(step)
        worker.limit_time(None)  # A small file may hold a large grid, which takes time to measure.
        blocks = _blocks_of(leaves)
        for leaf in leaves:
            names += [*leaf.cell_data.keys(), *leaf.point_data.keys(), *leaf.field_data.keys()]
        return _Frame(blocks, _field_data(leaves), list(dict.fromkeys(names)))

    worker.limit_time(None)
    return _remembered("frame", (visit, parts), read)


def _blocks_of(leaves: Sequence[pyvista.DataSet]) -> list[pyvista.DataSet]:
    """The blocks that fill the domain, without boundaries, ghost cells or repeats of a mesh."""
    leaves = [_checked(leaf) for leaf in leaves if leaf.n_points]
    # A mesh is often stored once on its own, and again with each field.
    leaves = [leaf for leaf in leaves if leaf.point_data or leaf.cell_data] or leaves
    if not leaves:
        raise DataError("has no cells; is the mesh missing, or the run not yet written?")
    dimensions = [np.broadcast_to(cell_dimensions(leaf), leaf.n_cells) for leaf in leaves]
    top = max(int(own.max(initial=0)) for own in dimensions)
    if count := sum((own < top).sum() for own in dimensions):
        notice(f"has {count:,} cells of fewer dimensions, such as boundaries, which are left out")
    pairs = zip(leaves, dimensions, strict=True)
    blocks = [_own_cells(leaf, own == top) for leaf, own in pairs if top in own]
    blocks = [block for block in blocks if block.n_points]
    if len(blocks) == 1:
        return blocks
    distinct: dict[str, pyvista.DataSet] = {}
    for block in blocks:
        if (first := distinct.setdefault(_digests(block)[1], block)) is block:
            continue
        for arrays, more in (
            (first.point_data, block.point_data),
            (first.cell_data, block.cell_data),
        ):
            for name in more.keys():  # noqa: SIM118
                if name not in arrays:
                    arrays.VTKObject.AddArray(more.VTKObject.GetAbstractArray(name))
                elif not np.array_equal(arrays[name], more[name]):
                    notice(f"has {name} twice on the same cells; the first is read")
    return list(distinct.values())


def _covered(blocks: Sequence[pyvista.DataSet]) -> Bool[np.ndarray, " cells"]:
    """Which cells have their centre in a finer block, as where AMR levels overlap."""
    masks = [np.zeros(block.n_cells, bool) for block in blocks]
    if len(blocks) == 1 or not cell_dimensions(blocks[0]).any():
        return np.concatenate(masks)
    order = np.argsort([block.GetCell(0).GetLength2() for block in blocks], kind="stable")
    lower, upper = np.reshape([block.bounds for block in blocks], (-1, 3, 2)).transpose(2, 0, 1)
    for place, i in enumerate(order):
        finer = order[:place]
        finer = finer[((lower[finer] <= upper[i]) & (lower[i] <= upper[finer])).all(axis=1)]
        if not finer.size:
            continue
        centres = blocks[i].cell_centers(pass_cell_data=False).points
        for j in finer:
            near = np.flatnonzero(((lower[j] <= centres) & (centres <= upper[j])).all(axis=1))
            if near.size:
                found = pyvista.PolyData(centres[near]).sample(blocks[j], 1e-9 * blocks[j].length)
                masks[i][near] |= found["vtkValidPointMask"] > 0
    if count := sum(map(np.count_nonzero, masks)):
        notice(f"has {count:,} cells that those of a finer block cover, which are left out")
    return np.concatenate(masks)


def _joined(blocks: Sequence[pyvista.DataSet]) -> pyvista.DataSet:
    """One mesh, with the arrays that all the blocks have."""
    if len(blocks) == 1:
        return blocks[0]
    return pyvista.MultiBlock(list(blocks)).combine(merge_points=False)


def _digests(mesh: pyvista.DataSet) -> tuple[str, str]:
    """A fingerprint of how the nodes are connected, and one of that and their positions."""
    if isinstance(mesh, pyvista.RectilinearGrid):
        cells, nodes = [np.array(mesh.dimensions)], [mesh.x, mesh.y, mesh.z]
    else:
        cells, nodes = [np.array(mesh.n_points), mesh.celltypes, *connectivity(mesh)], [mesh.points]
    fingerprint = hashlib.sha1(usedforsecurity=False)

    def after(parts: list[np.ndarray]) -> str:
        for part in parts:
            fingerprint.update(np.ascontiguousarray(part).data)
        return fingerprint.hexdigest()

    return after(cells), after(nodes)


def _inventory(blocks: Sequence[pyvista.DataSet]) -> list[Json]:
    """The fields of `reader.Array` for each array of the blocks."""
    found: dict[tuple[str, bool], list[np.ndarray]] = {}
    labels: dict[tuple[str, bool], list[str | None]] = {}
    for block in blocks:
        for on_cells, arrays in ((True, block.GetCellData()), (False, block.GetPointData())):
            for array in map(arrays.GetArray, range(arrays.GetNumberOfArrays())):
                if array is None or not array.GetName() or array.GetName() == _GHOSTS:
                    continue
                key = (array.GetName(), on_cells)
                count = array.GetNumberOfComponents()
                found.setdefault(key, []).append(vtk_to_numpy(array).reshape(-1, count))
                labels[key] = [array.GetComponentName(i) for i in range(count)]
    entries = []
    for (name, on_cells), parts in found.items():
        values = np.concatenate(parts)
        entries.append(
            {
                "name": name,
                "on_cells": on_cells,
                "components": labels[name, on_cells],
                "largest": np.fmax.reduce(abs(values.astype(float)), initial=0).tolist(),
                "integer": values.dtype.kind != "f",
                "whole": bool((values == np.round(values)).all()),
                "everywhere": len(parts) == len(blocks),
            }
        )
    return entries


def _field_data(leaves: Sequence[pyvista.DataSet]) -> Json:
    """The single numbers and strings that a frame carries, such as its time."""
    found: Json = {}
    for arrays in [leaf.GetFieldData() for leaf in leaves]:
        for array in map(arrays.GetAbstractArray, range(arrays.GetNumberOfArrays())):
            if array.GetNumberOfValues() != 1 or not array.GetName():
                continue
            if array.IsA("vtkStringArray"):
                found[array.GetName()] = str(array.GetValue(0))
            elif array.IsA("vtkDataArray"):
                # Going through its spelling keeps a float32 0.1 from becoming 0.10000000149.
                found[array.GetName()] = float(str(vtk_to_numpy(array).ravel()[0]))
    return found


def _checked(mesh: pyvista.DataSet) -> pyvista.DataSet:
    """A checked mesh of one of two types. A tensor grid stays one, which saves most of its size."""
    check_size(3 * mesh.n_points, "has a mesh that")
    for arrays, count in ((mesh.GetPointData(), mesh.n_points), (mesh.GetCellData(), mesh.n_cells)):
        for array in map(arrays.GetAbstractArray, range(arrays.GetNumberOfArrays())):
            if array.GetNumberOfTuples() != count:
                raise ValueError(f"{array.GetName()} does not match the mesh in length")
    if isinstance(mesh, pyvista.ImageData) and np.array_equal(mesh.direction_matrix, np.eye(3)):
        return mesh.cast_to_rectilinear_grid()
    if isinstance(mesh, pyvista.RectilinearGrid):
        return mesh.copy(deep=False)
    if isinstance(mesh, pyvista.UnstructuredGrid):
        mesh = mesh.copy(deep=False)
    else:
        mesh = mesh.cast_to_unstructured_grid()
    if not mesh.n_cells:
        cloud = pyvista.PolyData(mesh.points).cast_to_unstructured_grid()
        cloud.GetPointData().ShallowCopy(mesh.GetPointData())
        return cloud
    nodes, offsets = connectivity(mesh)
    if nodes.min() < 0 or nodes.max() >= mesh.n_points or (np.diff(offsets) < 0).any():
        raise ValueError("a cell has a node that does not exist")
    return mesh


def _own_cells(mesh: pyvista.DataSet, wanted: np.ndarray) -> pyvista.DataSet:
    """The `wanted` cells, less those that are blanked or that another block owns or refines."""
    flags = np.asarray(mesh.cell_data.get(_GHOSTS, 0)).astype(int)
    blanked = np.broadcast_to(flags & vtkDataSetAttributes.HIDDENCELL > 0, mesh.n_cells)
    node_flags = np.asarray(mesh.point_data.get(_GHOSTS, 0)).astype(int)
    hidden = node_flags & vtkDataSetAttributes.HIDDENPOINT
    if hidden.any():  # A blanked node blanks the cells around it.
        nodes, offsets = connectivity(mesh.cast_to_unstructured_grid())
        blanked = blanked | np.logical_or.reduceat(hidden[nodes] > 0, offsets[:-1])
    if blanked.any():
        notice(f"has {blanked.sum():,} blanked cells, which are left out")
    others = flags & (vtkDataSetAttributes.DUPLICATECELL | vtkDataSetAttributes.REFINEDCELL) > 0
    wanted = wanted & ~blanked & ~others
    mesh.GetCellData().RemoveArray(_GHOSTS)
    mesh.GetPointData().RemoveArray(_GHOSTS)
    if wanted.all():
        return mesh
    kept = mesh.extract_cells(np.flatnonzero(wanted).tolist())
    kept.GetCellData().RemoveArray("vtkOriginalCellIds")
    kept.GetPointData().RemoveArray("vtkOriginalPointIds")
    return kept
