"""From the blocks that a reader gives to one mesh of the solver's own cells."""

import hashlib
from collections.abc import Sequence

import numpy as np
import pyvista
from jaxtyping import Bool, Int
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkDataSetAttributes

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.common.types import Json
from lrnr_jax.formats.source import DataError, check_size

_GHOSTS = "vtkGhostType"


def blocks_of(leaves: Sequence[pyvista.DataSet]) -> list[pyvista.DataSet]:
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
        if (first := distinct.setdefault(digests(block)[1], block)) is block:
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


def covered(blocks: Sequence[pyvista.DataSet]) -> Bool[np.ndarray, " cells"]:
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


def digests(mesh: pyvista.DataSet) -> tuple[str, str]:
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


def field_data(leaves: Sequence[pyvista.DataSet]) -> Json:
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
    hidden = (
        np.asarray(mesh.point_data.get(_GHOSTS, 0)).astype(int) & vtkDataSetAttributes.HIDDENPOINT
    )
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
