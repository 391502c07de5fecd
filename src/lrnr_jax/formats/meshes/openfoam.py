"""OpenFOAM cases: which time folders hold results, and where VTK is to look for each."""

import gzip
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import pyvista
from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.meshes.pipeline import Steps, steps_of, watching
from lrnr_jax.formats.source import DataError

# The tools that make or move a mesh write these beside it.
_OF_THE_MESH = {"cellLevel", "pointLevel", "meshPhi"}


def open_openfoam(path: Path) -> Steps:
    """A case, reconstructed or decomposed or partly both, with all its regions."""
    case = path if path.is_dir() else path.parents[path.name == "controlDict"]
    # The root with more times goes first, and the other supplies those that it lacks.
    roots = {root: _time_folders(root) for root in (case, case / "processor0")}
    folders: dict[float, Path] = {}
    for own in sorted(roots.values(), key=len, reverse=True):
        folders = {time: folder for time, folder in own.items() if _fields_in(folder)} | folders
    if bare := sorted({time for own in roots.values() for time in own} - set(folders)):
        notice(f"has no fields at t = {listing(bare)}; those times are left out")
    times = sorted(folders)
    collated = {time for root in case.glob("processors*") for time in _time_folders(root)}
    if lost := sorted(collated - set(times)):
        problem = f"has t = {listing(lost)} only in collated form, which VTK cannot read"
        if len(times) < 2:
            raise DataError(f"{problem}; run reconstructPar first")
        notice(f"{problem}; run reconstructPar to keep those times")
    if not times:
        raise DataError("has no time folder with fields; has the solver run?")
    # After splitMeshRegions, the unsplit mesh and its initial fields lie beside the regions.
    split = all(file.parent != folders[times[-1]] for file in _fields_in(folders[times[-1]]))
    if split and (case / "constant/polyMesh").is_dir():
        notice("has results only for its regions, so the unsplit mesh is left out")

    @cache
    def steps_in(root: Path) -> Steps:
        reader = vtkPOpenFOAMReader()
        reader.SetFileName(str(case / "case.foam"))  # This file need not exist.
        reader.SetCaseType(reader.RECONSTRUCTED_CASE if root == case else reader.DECOMPOSED_CASE)
        reader.CreateCellToPointOff()
        reader.SkipZeroTimeOff()
        reader.AddDimensionsToArrayNamesOn()
        reader.UpdateInformation()
        for name in map(reader.GetPatchArrayName, range(reader.GetNumberOfPatchArrays())):
            reader.SetPatchArrayStatus(name, name.endswith("/" * split + "internalMesh"))
        return steps_of(reader)

    def read(step: int) -> list[pyvista.DataSet]:
        folder = folders[times[step]]
        steps = steps_in(folder.parent)
        if times[step] not in steps.times:
            raise ValueError(f"VTK does not find the folder {folder.name}")
        blocks = steps.read(steps.times.index(times[step]))
        pieces = [folder] if folder.parent == case else [*case.glob(f"processor*/{folder.name}")]
        return [_with_tensors_in_order(block, pieces) for block in blocks]

    # People write the first folder by hand, with directives that only OpenFOAM understands.
    if len(times) > 1:
        try:
            with watching(case):
                read(0)
        except ValueError as error:
            notice(
                f"has initial fields that VTK cannot read ({error}); t = {times[0]:g} is left out"
            )
            del times[0]
            steps_in.cache_clear()

    def variables(step: int) -> list[str]:
        folder = folders[times[step]]
        clouds = [f"lagrangian/{cloud.name}" for cloud in folder.glob("lagrangian/*")]
        return [file.name.removesuffix(".gz") for file in _fields_in(folder)] + clouds

    return Steps(times, read, variables)


def _time_folders(root: Path) -> dict[float, Path]:
    number = re.compile(r"-?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
    return {float(own.name): own for own in root.glob("*/") if number.fullmatch(own.name)}


def _fields_in(folder: Path) -> list[Path]:
    """The files of a time folder, and those of its regions."""
    regions = [mesh.parent.name for mesh in folder.parent.glob("constant/*/polyMesh")]
    files = [file for name in ("", *regions) for file in sorted((folder / name).glob("[!.]*"))]
    return [f for f in files if f.is_file() and f.name.removesuffix(".gz") not in _OF_THE_MESH]


def _with_tensors_in_order(block: pyvista.DataSet, folders: Sequence[Path]) -> pyvista.DataSet:
    """VTK puts a list of symmetric tensors in its own order, but not a `uniform` one."""
    block = block.copy(deep=False)
    block.clear_field_data()  # VTK's own notes.
    for name, values in [*block.cell_data.items()]:
        if values.shape[1:] != (6,):
            continue
        names = [name.partition(" [")[0] + suffix for suffix in ("", ".gz")]
        ordered = np.array(values)
        for file in [
            file for folder in folders for file in _fields_in(folder) if file.name in names
        ]:
            with (gzip.open if file.suffix == ".gz" else open)(file, "rb") as stream:
                match = re.search(rb"internalField\s+uniform\s*\(([^)]*)\)", stream.read(2**14))
            if match:
                tensor = np.array(match[1].split(), float)
                ordered[np.isclose(values, tensor, atol=0).all(axis=1)] = tensor[[0, 3, 5, 1, 4, 2]]
        block.cell_data[name] = ordered
    return block
