"""What the user's process may ask the worker about a mesh.

Each function takes the file, and the `Address` of a frame.
"""

import hashlib
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pyvista
from jaxtyping import Bool, Float
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkAbstractArray, vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkDataSetAttributes, vtkFieldData

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.common.types import Json
from lrnr_jax.formats import worker
from lrnr_jax.formats.meshes.measures import Geometry, cell_dimensions, connectivity, without_data
from lrnr_jax.formats.meshes.opening import Steps, open_steps, watching
from lrnr_jax.formats.source import DataError, check_size

# A token that tells one reading of a run from a later one, and the file and step of each part of
# the frame. It has several parts if the run has one file per field.
Address: TypeAlias = tuple[str, list[tuple[Path, int]]]
_GHOSTS = "vtkGhostType"


class _Frame(NamedTuple):
    """The blocks that fill a frame's domain, its field data, and the names of all its variables."""

    blocks: list[pyvista.DataSet]
    field_data: Json
    variables: list[str]


def times(path: Path, address: Address) -> list[float]:
    """The times that a file lists, if it lists any."""
    return _open(path, address[0], 0).times


def field_data(path: Path, address: Address) -> Json:
    """The single numbers and strings that a frame carries, by name."""
    return _read(address).field_data


def contents(path: Path, address: Address) -> Json:
    """A frame's arrays and field data, the names of all its variables, and its flat directions."""
    blocks, field_data, variables = _read(address)
    facts = {"arrays": _inventory(blocks), "field_data": field_data, "variables": variables}
    return facts | Geometry(_joined(blocks)).flatness()


def frame(path: Path, address: Address, wanted: Json, known: str | None) -> Json:
    """The values of a frame, and unless its mesh has the `known` digest, its points and cells.

    `wanted` has the "names" of the arrays, whether they are read "on_cells", the "flat"
    directions, and whether a "partial" mesh will do: the blocks that have all those arrays.
    """
    names, on_cells, flat = wanted["names"], wanted["on_cells"], wanted["flat"]
    blocks, _, variables = _read(address)
    lacking = [[n for n in names if n not in b.point_data and n not in b.cell_data] for b in blocks]
    blocks = [block for block, missing in zip(blocks, lacking, strict=True) if not missing]
    if not blocks or (any(lacking) and not wanted["partial"]):
        missing = next(filter(None, lacking))
        raise DataError(f"lacks {listing(missing)}, which other frames have; choose other `fields`")
    mesh = _joined(blocks)
    token, (topology, digest) = address[0], _digests(mesh)
    places = worker.cached(
        "places", (token, digest), lambda: Geometry(mesh).places(_covered(blocks), on_cells, flat)
    )
    values = places.gather(np.hstack([_columns(mesh, name, on_cells) for name in names]))
    answer = {"digest": digest, "values": values, "variables": variables}
    if digest == known:
        return answer
    if cut := worker.cached("simplices", (token, topology), lambda: Geometry(mesh).simplices(flat)):
        simplices, owners = cut
        if on_cells:
            owners = places.numbers[owners]
            answer |= {"vertices": np.asarray(mesh.points, float), "owners": owners[owners >= 0]}
            answer["simplices"] = simplices[owners >= 0]
        else:
            simplices = places.numbers[simplices]
            answer["simplices"] = simplices[(simplices >= 0).all(axis=1)]
    return answer | {"points": places.points, "volumes": places.volumes}


def save_cells(path: Path, address: Address, folder: Path, known: list[str]) -> list[str]:
    """Save a frame's cells in `folder`, unless the file is `known`. Give its topology and name."""
    mesh = without_data(_joined(_read(address).blocks))
    topology, digest = _digests(mesh)
    name = digest + (".vtr" if isinstance(mesh, pyvista.RectilinearGrid) else ".vtu")
    if name not in known:
        mesh.save(folder / name)
    return [topology, name]


def _open(path: Path, token: str, part: int) -> Steps:
    return worker.cached(f"file {part}", (token, path), lambda: open_steps(path))


def _read(address: Address) -> _Frame:
    def read() -> _Frame:
        token, parts = address
        leaves, names = [], []
        for i, (path, step) in enumerate(parts):
            steps = _open(path, token, i)
            with watching(path):
                leaves += steps.read(step)
            names += steps.variables(step)
        worker.limit_time(None)  # A small file may hold a large grid, which takes time to measure.
        blocks = _blocks_of(leaves)
        for leaf in leaves:
            names += [*leaf.cell_data.keys(), *leaf.point_data.keys(), *leaf.field_data.keys()]
        return _Frame(blocks, _field_data(leaves), list(dict.fromkeys(names)))

    worker.limit_time(None)
    return worker.cached("frame", address, read)


def _arrays(data: vtkFieldData) -> list[vtkAbstractArray]:
    return list(map(data.GetAbstractArray, range(data.GetNumberOfArrays())))


def _columns(mesh: pyvista.DataSet, name: str, on_cells: bool) -> Float[np.ndarray, "n C"]:
    """An array on the cells or the nodes. If need be, node values are averaged over each cell."""
    if on_cells and name not in mesh.cell_data:
        bare = without_data(mesh)
        bare.point_data["values"] = np.asarray(mesh.point_data[name], float)
        values = bare.point_data_to_cell_data().cell_data["values"]
    else:
        values = (mesh.cell_data if on_cells else mesh.point_data)[name]
    return np.asarray(values, float).reshape(len(values), -1)


def _blocks_of(leaves: Sequence[pyvista.DataSet]) -> list[pyvista.DataSet]:
    """The blocks that fill the domain, without boundaries, ghost cells or repeats of a mesh."""
    leaves = [_checked(leaf) for leaf in leaves if leaf.n_points]
    # A mesh is often stored once on its own, and again with each field.
    leaves = [leaf for leaf in leaves if leaf.point_data or leaf.cell_data] or leaves
    if not leaves:
        raise DataError("has no cells; is the mesh missing, or the run not yet written?")
    dimensions = [np.broadcast_to(cell_dimensions(leaf), leaf.n_cells) for leaf in leaves]
    top = max(int(dims.max(initial=0)) for dims in dimensions)
    if count := sum((dims < top).sum() for dims in dimensions):
        notice(f"has {count:,} cells of fewer dimensions, such as boundaries, which are left out")
    pairs = zip(leaves, dimensions, strict=True)
    blocks = [_kept_cells(leaf, dims == top) for leaf, dims in pairs if top in dims]
    blocks = [block for block in blocks if block.n_points]
    if len(blocks) == 1:
        return blocks
    distinct: dict[str, pyvista.DataSet] = {}
    for block in blocks:
        if (first := distinct.setdefault(_digests(block)[1], block)) is block:
            continue
        for place in ("point_data", "cell_data"):
            arrays, more = getattr(first, place), getattr(block, place)
            for name in more:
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


def _digests(mesh: pyvista.DataSet) -> list[str]:
    """A fingerprint of how the nodes are connected, and one of that and their positions."""
    if isinstance(mesh, pyvista.RectilinearGrid):
        cells, nodes = [np.array(mesh.dimensions)], [mesh.x, mesh.y, mesh.z]
    else:
        cells, nodes = [np.array(mesh.n_points), mesh.celltypes, *connectivity(mesh)], [mesh.points]
    fingerprint = hashlib.sha1(usedforsecurity=False)
    digests = []
    for arrays in (cells, nodes):
        for array in arrays:
            fingerprint.update(np.ascontiguousarray(array).data)
        digests.append(fingerprint.hexdigest())
    return digests


def _inventory(blocks: Sequence[pyvista.DataSet]) -> list[Json]:
    """A summary of each array of numbers, from which `reader.Array` is made."""
    found: dict[tuple[str, bool], list[vtkAbstractArray]] = {}
    for block in blocks:
        for on_cells, data in ((True, block.GetCellData()), (False, block.GetPointData())):
            for array in _arrays(data):
                if array.IsA("vtkDataArray") and array.GetName():
                    found.setdefault((array.GetName(), on_cells), []).append(array)
    entries = []
    for (name, on_cells), arrays in found.items():
        count = arrays[-1].GetNumberOfComponents()
        values = np.concatenate([vtk_to_numpy(array) for array in arrays]).reshape(-1, count)
        entries.append(
            {
                "name": name,
                "on_cells": on_cells,
                "components": [arrays[-1].GetComponentName(i) or "" for i in range(count)],
                "largest": np.fmax.reduce(abs(values.astype(float)), initial=0).tolist(),
                "integer": values.dtype.kind != "f",
                "whole": bool((values == np.round(values)).all()),
                "everywhere": len(arrays) == len(blocks),
            }
        )
    return entries


def _field_data(leaves: Sequence[pyvista.DataSet]) -> Json:
    """The single numbers and strings that a frame carries, such as its time."""
    found: Json = {}
    for array in chain.from_iterable(_arrays(leaf.GetFieldData()) for leaf in leaves):
        if array.GetNumberOfValues() != 1 or not array.GetName():
            continue
        if isinstance(array, vtkStringArray):
            found[array.GetName()] = str(array.GetValue(0))
        elif array.IsA("vtkDataArray"):
            # Going through text keeps a float32 0.1 from becoming 0.10000000149.
            found[array.GetName()] = float(str(vtk_to_numpy(array).ravel()[0]))
    return found


def _checked(mesh: pyvista.DataSet) -> pyvista.DataSet:
    """`mesh` as a rectilinear grid, which takes little memory, or else an unstructured one."""
    check_size(3 * mesh.n_points, "has a mesh that")
    for data, count in ((mesh.GetPointData(), mesh.n_points), (mesh.GetCellData(), mesh.n_cells)):
        for array in _arrays(data):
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


def _kept_cells(mesh: pyvista.DataSet, wanted: np.ndarray) -> pyvista.DataSet:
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
