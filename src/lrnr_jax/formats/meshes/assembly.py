"""From the tree of blocks that a reader gives to one mesh of the solver's own cells."""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np
import pyvista
from jaxtyping import Int
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkDataSetAttributes

from lrnr_jax.common.notices import listing
from lrnr_jax.common.types import Json
from lrnr_jax.formats.source import DataError, check_size

_GHOSTS = "vtkGhostType"
# Cells that another process owns, that finer cells cover, or that are blanked.
_NOT_OWN = (
    vtkDataSetAttributes.DUPLICATECELL
    | vtkDataSetAttributes.REFINEDCELL
    | vtkDataSetAttributes.HIDDENCELL
)


def blocks_of(data: pyvista.DataObject) -> list[pyvista.DataSet]:
    """The blocks that fill the domain, without boundaries, ghost cells or repeats of a mesh."""
    leaves = [_sound(leaf) for leaf in _leaves(data) if leaf.n_points]
    # A mesh is often stored once on its own, and again with each field.
    leaves = [leaf for leaf in leaves if _has_arrays(leaf)] or leaves
    if not leaves:
        raise DataError("has no cells; is the mesh missing, or the run not yet written?")
    dimensions = [cell_dimensions(leaf) for leaf in leaves]
    top = max(int(own.max(initial=0)) for own in dimensions)
    blocks = [
        _own_cells(leaf, own == top)
        for leaf, own in zip(leaves, dimensions, strict=True)
        if own.max(initial=0) == top
    ]
    blocks = [block for block in blocks if block.n_points]
    if len(blocks) == 1:
        return blocks
    distinct: dict[str, pyvista.DataSet] = {}
    for block in blocks:
        first = distinct.setdefault(digest(block), block)
        for arrays, more in (
            (first.GetPointData(), block.GetPointData()),
            (first.GetCellData(), block.GetCellData()),
        ):
            for i in range(more.GetNumberOfArrays() if block is not first else 0):
                arrays.AddArray(more.GetAbstractArray(i))
    return list(distinct.values())


def cell_dimensions(mesh: pyvista.DataSet) -> Int[np.ndarray, " n"]:
    """The dimension of each cell; for a grid, whose cells are alike, of one."""
    if not isinstance(mesh, pyvista.UnstructuredGrid):
        return np.array([sum(n > 1 for n in mesh.dimensions)])
    _, first, kind = np.unique(mesh.celltypes, return_index=True, return_inverse=True)
    return np.array([mesh.GetCell(i).GetCellDimension() for i in first.tolist()], int)[kind]


def joined(blocks: Sequence[pyvista.DataSet]) -> pyvista.DataSet:
    """One mesh, with the arrays that all the blocks have."""
    if len(blocks) == 1:
        return blocks[0]
    return pyvista.MultiBlock(list(blocks)).combine(merge_points=False)


def holding(
    blocks: Sequence[pyvista.DataSet], names: Sequence[str], *, partial: bool
) -> list[pyvista.DataSet]:
    """The blocks that have all the arrays. Unless `partial`, all must."""

    def lacks(block: pyvista.DataSet) -> list[str]:
        return [n for n in names if n not in block.point_data and n not in block.cell_data]

    kept = [block for block in blocks if not lacks(block)]
    if not kept or (len(kept) < len(blocks) and not partial):
        missing = next(filter(None, map(lacks, blocks)))
        raise DataError(f"lacks {listing(missing)}, which other frames have; choose other `fields`")
    return kept


def digest(mesh: pyvista.DataSet) -> str:
    """A fingerprint of the nodes and cells."""
    if isinstance(mesh, pyvista.RectilinearGrid):
        parts = [np.array(mesh.dimensions), mesh.x, mesh.y, mesh.z]
    else:
        parts = [mesh.points, mesh.celltypes, *connectivity(mesh)]
    fingerprint = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        fingerprint.update(np.ascontiguousarray(part).data)
    return fingerprint.hexdigest()


def connectivity(mesh: pyvista.DataSet) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of all the cells of an unstructured mesh, and where each cell's begin."""
    cells = mesh.GetCells()
    return vtk_to_numpy(cells.GetConnectivityArray()), vtk_to_numpy(cells.GetOffsetsArray())


def inventory(blocks: Sequence[pyvista.DataSet]) -> list[Json]:
    """The fields of `choice.Array` for each array of the blocks."""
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


def field_data(data: pyvista.DataObject) -> Json:
    """The single numbers and strings that a frame carries, such as its time."""
    found: Json = {}
    for holder in (data, *_leaves(data)):
        arrays = holder.GetFieldData()
        for array in map(arrays.GetAbstractArray, range(arrays.GetNumberOfArrays())):
            if array.GetNumberOfValues() != 1 or not array.GetName():
                continue
            if array.IsA("vtkStringArray"):
                found[array.GetName()] = str(array.GetValue(0))
            elif array.IsA("vtkDataArray"):
                # Going through its spelling keeps a float32 0.1 from becoming 0.10000000149.
                found[array.GetName()] = float(str(vtk_to_numpy(array).ravel()[0]))
    return found


def _leaves(data: pyvista.DataObject | None) -> Iterator[pyvista.DataSet]:
    if isinstance(data, pyvista.DataSet):
        yield data
    elif isinstance(data, pyvista.MultiBlock | pyvista.PartitionedDataSet):
        for child in data:
            yield from _leaves(child)


def _has_arrays(mesh: pyvista.DataSet) -> bool:
    return bool(mesh.GetPointData().GetNumberOfArrays() + mesh.GetCellData().GetNumberOfArrays())


def _sound(mesh: pyvista.DataSet) -> pyvista.DataSet:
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
    """The `wanted` cells that are no ghosts."""
    wanted = np.broadcast_to(wanted, mesh.n_cells)
    if _GHOSTS in mesh.cell_data:
        wanted = wanted & (np.asarray(mesh.cell_data[_GHOSTS]).astype(int) & _NOT_OWN == 0)
    mesh.GetCellData().RemoveArray(_GHOSTS)
    mesh.GetPointData().RemoveArray(_GHOSTS)
    if wanted.all():
        return mesh
    kept = mesh.extract_cells(np.flatnonzero(wanted).tolist())
    kept.GetCellData().RemoveArray("vtkOriginalCellIds")
    kept.GetPointData().RemoveArray("vtkOriginalPointIds")
    return kept
