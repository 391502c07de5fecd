"""PyVista's reader for each kind of file, set to give the solver's own cells and values.

A `DataError` here is the rest of a sentence, which `channel` begins with the file's name.
"""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyvista
from vtkmodules.vtkCommonExecutionModel import vtkAlgorithm, vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLPPolyDataReader, vtkXMLPStructuredGridReader

from lrnr_jax.formats.meshes import completeness, kinds, nek
from lrnr_jax.formats.source import DataError

# PyVista has no wrapper for these.
_BARE_READERS = {".pvts": vtkXMLPStructuredGridReader, ".pvtp": vtkXMLPPolyDataReader}
# DOLFINx writes the namespace with https, and VTK's reader then crashes.
_XINCLUDE = "http://www.w3.org/2001/XInclude"
_MISSPELT_XINCLUDE = _XINCLUDE.replace("http", "https")


class Steps(NamedTuple):
    """An open file.

    Attributes:
        times: The times that it lists. If there are none, it has the one step 0.
        read: Gives the data of a step.
        members: The other files that a step is in, as far as they are known.
    """

    times: list[float]
    read: Callable[[int], pyvista.DataObject]
    members: Callable[[int], list[Path]] = lambda step: []


def open_steps(path: Path) -> Steps:
    """Open any file or folder that `kinds.is_mesh` accepts."""
    openers = {
        kinds.VTK: _vtk,
        kinds.VTK_SERIES: _series,
        kinds.XDMF: _xdmf,
        kinds.OPENFOAM: _openfoam,
        kinds.EXODUS: _exodus,
        kinds.ENSIGHT: _ensight,
        kinds.NEK5000: _nek5000,
        kinds.CGNS: _cgns,
    }
    return openers[str(kinds.kind_of(path))](path)


def _pipeline(reader: vtkAlgorithm) -> Steps:
    """The steps of any VTK reader."""
    reader.UpdateInformation()
    listed = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    times = list(listed or ())

    def read(step: int) -> pyvista.DataObject:
        if times:
            reader.UpdateTimeStep(times[step])
        else:
            reader.Update()
        data = pyvista.wrap(reader.GetOutputDataObject(0))
        if data is None:
            raise ValueError("VTK's reader gave nothing")
        return data

    return Steps(times, read)


def _vtk(path: Path) -> Steps:
    suffix = path.suffix.lower()
    if suffix in _BARE_READERS:
        reader = _BARE_READERS[suffix]()
        reader.SetFileName(str(path))
        return _pipeline(reader)
    if suffix == ".vtk":
        return _legacy(path)
    return _pipeline(pyvista.get_reader(path, force_ext=suffix).reader)


def _legacy(path: Path) -> Steps:
    def read(step: int) -> pyvista.DataObject:
        with completeness.with_final_newline(path) as file:
            return _pipeline(pyvista.VTKDataSetReader(file).reader).read(step)

    # VTK's reader lists the time 0, whatever the file holds.
    return Steps([], read)


def _series(path: Path) -> Steps:
    """A list of files and times. PyVista's readers of these open a file of any type they name."""
    if path.suffix.lower() == ".pvd":
        datasets = ElementTree.parse(path).iter("DataSet")
        entries = [(entry.get("timestep", 0), entry.attrib["file"]) for entry in datasets]
    else:
        entries = [
            (entry["time"], entry["name"]) for entry in json.loads(path.read_bytes())["files"]
        ]
    if not entries:
        raise DataError("lists no files; has the run written any?")
    files: dict[float, list[Path]] = {}
    for time, name in entries:
        files.setdefault(float(time), []).append(path.parent / name.replace("\\", "/"))
    times = sorted(files)

    def read(step: int) -> pyvista.MultiBlock:
        parts = dict.fromkeys(files[times[step]])  # A restart lists a file again.
        for file in parts:
            if not file.is_file():
                raise DataError(f"is in {file}, which is missing; copy it too")
            if kinds.kind_of(file) != kinds.VTK:
                raise DataError(f"is in {file}, which is no VTK file; save it as .vtu")
        return pyvista.MultiBlock([_vtk(file).read(0) for file in parts])

    return Steps(times, read, lambda step: files[times[step]])


def _xdmf(path: Path) -> Steps:
    # PyVista's wrapper fails on a file without times.
    reader = vtkXdmfReader()
    text = path.read_bytes().decode(errors="replace")
    if _MISSPELT_XINCLUDE in text:
        # Text has no folder of its own in which to find the HDF5 files.
        os.chdir(path.parent)
        reader.ReadFromInputStringOn()
        reader.SetInputString(text.replace(_MISSPELT_XINCLUDE, _XINCLUDE))
    else:
        reader.SetFileName(str(path))
    steps = _pipeline(reader)
    if "2dcorectmesh" not in text.lower():
        return steps
    return steps._replace(read=lambda step: _laid_flat(steps.read(step)))


def _laid_flat(data: pyvista.DataObject) -> pyvista.DataObject:
    """VTK stands XDMF's even 2d grids up in y and z. This lays them back in x and y."""
    if isinstance(data, pyvista.MultiBlock):
        return pyvista.MultiBlock([_laid_flat(block) for block in data])
    if not isinstance(data, pyvista.ImageData) or data.dimensions[0] > 1:
        return data
    grid = pyvista.ImageData(
        dimensions=(*data.dimensions[1:], 1),
        spacing=(*data.spacing[1:], 1),
        origin=(*data.bounds[2::2], 0),
    )
    grid.copy_attributes(data)
    return grid


def _openfoam(path: Path) -> Steps:
    case = path if path.is_dir() else path.parents[path.name == "controlDict"]
    reader = vtkPOpenFOAMReader()
    # The reader wants the name of a file in the case, which need not exist.
    reader.SetFileName(str(case / "case.foam"))
    decomposed = _count_times(case / "processor0") > _count_times(case)
    reader.SetCaseType(reader.DECOMPOSED_CASE if decomposed else reader.RECONSTRUCTED_CASE)
    reader.CreateCellToPointOff()
    reader.SkipZeroTimeOff()
    reader.AddDimensionsToArrayNamesOn()
    reader.UpdateInformation()
    for i in range(reader.GetNumberOfPatchArrays()):
        name = reader.GetPatchArrayName(i)
        reader.SetPatchArrayStatus(name, name.endswith("internalMesh"))
    return _pipeline(reader)


def _count_times(case: Path) -> int:
    folders = case.iterdir() if case.is_dir() else ()
    return sum(bool(re.fullmatch(r"-?[\d.]+(e[+-]?\d+)?", folder.name)) for folder in folders)


def _exodus(path: Path) -> Steps:
    if kinds.EXODUS_PART.fullmatch(path.name):
        raise DataError("is one process's part of an Exodus file; join them with SEACAS's epu")
    completeness.check_exodus(path)
    reader = pyvista.ExodusIIReader(path)
    # A displacement is a field like any other, over the mesh at rest.
    reader.disable_displacements()
    reader.reader.GenerateObjectIdCellArrayOff()
    return _pipeline(reader.reader)


def _ensight(path: Path) -> Steps:
    steps = _pipeline(pyvista.EnSightReader(path).reader)
    check = completeness.ensight_check(path, len(steps.times))

    def read(step: int) -> pyvista.DataObject:
        check(step)
        return steps.read(step)

    # VTK keeps these times in float32, and their shortest spelling is the file's own.
    return Steps([float(str(np.float32(time))) for time in steps.times], read)


def _cgns(path: Path) -> Steps:
    return _pipeline(pyvista.CGNSReader(path).reader)


def _nek5000(path: Path) -> Steps:
    files = nek.step_files(path)

    def read(step: int) -> pyvista.DataObject:
        with nek.private_index(files[step]) as index:
            reader = pyvista.Nek5000Reader(index)
            if "Velocity Magnitude" in reader.point_array_names:
                reader.disable_point_array("Velocity Magnitude")  # VTK derives it.
            return _pipeline(reader.reader).read(-1)

    return Steps([nek.read_header(file).time for file in files], read, lambda step: [files[step]])
