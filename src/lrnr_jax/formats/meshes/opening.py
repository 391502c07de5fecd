"""VTK's reader for each kind of file, set to give the solver's own cells, values and names."""

import glob
import json
import re
import shutil
import tempfile
from collections import Counter
from contextlib import chdir
from functools import cache
from itertools import groupby, islice, product
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyvista
from scipy.io import netcdf_file
from vtkmodules.vtkIOExodus import vtkExodusIIReader
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLPPolyDataReader, vtkXMLPStructuredGridReader

from lrnr_jax.common.extras import need
from lrnr_jax.formats.meshes import kinds
from lrnr_jax.formats.meshes.nek import open_nek5000
from lrnr_jax.formats.meshes.openfoam import open_openfoam
from lrnr_jax.formats.meshes.pipeline import Steps, steps_of, watching
from lrnr_jax.formats.source import DataError

# PyVista has no wrapper for these.
_BARE_READERS = {".pvts": vtkXMLPStructuredGridReader, ".pvtp": vtkXMLPPolyDataReader}
_XINCLUDE = "://www.w3.org/2001/XInclude"


def open_steps(path: Path) -> Steps:
    """Open any file or folder that `kinds.is_mesh` accepts."""
    openers = {
        kinds.VTK: _vtk,
        kinds.VTK_SERIES: _series,
        kinds.XDMF: _xdmf,
        kinds.OPENFOAM: open_openfoam,
        kinds.EXODUS: _exodus,
        kinds.ENSIGHT: _ensight,
        kinds.NEK5000: open_nek5000,
        kinds.CGNS: lambda path: steps_of(pyvista.CGNSReader(path).reader),
    }
    return openers[str(kinds.kind_of(path))](path)


def _vtk(path: Path) -> Steps:
    suffix = path.suffix.lower()
    if suffix in _BARE_READERS:
        reader = _BARE_READERS[suffix]()
        reader.SetFileName(str(path))
        return steps_of(reader)
    if suffix == ".vtk":  # VTK's reader lists the time 0, whatever the file holds.
        return Steps([], lambda step: _legacy(path))
    suffix = ".vtkhdf" if suffix in kinds.HDF_SUFFIXES else suffix
    return steps_of(pyvista.get_reader(path, force_ext=suffix).reader)


def _legacy(path: Path) -> list[pyvista.DataSet]:
    """If text was cut inside a number, VTK misses that more are lacking. So it gets a newline."""
    with tempfile.TemporaryDirectory() as folder, path.open("rb") as file:
        is_text = b"\nASCII" in file.read(4096).upper()
        file.seek(max(path.stat().st_size - 1, 0))
        if is_text and not file.read(1).isspace():
            path = Path(shutil.copyfile(path, Path(folder, path.name)))
            with path.open("ab") as copy:
                copy.write(b"\n")
        return steps_of(pyvista.VTKDataSetReader(path).reader).read(0)


def _series(path: Path) -> Steps:
    """A list of files and times. PyVista's readers of these open a file of any type they name."""
    if path.suffix.lower() == ".pvd":
        entries = [dataset.attrib for dataset in ElementTree.parse(path).iter("DataSet")]
    else:
        listed = json.loads(path.read_bytes())["files"]
        entries = [{"timestep": entry["time"], "file": entry["name"]} for entry in listed]
    if not entries:
        raise DataError("lists no files; has the run written any?")
    # The files of one time are its parts. But a part that comes again later is from a rerun.
    frames: dict[tuple[float, int], dict[Path, None]] = {}
    seen: Counter[object] = Counter()
    for time, group in groupby(entries, lambda entry: float(entry.get("timestep", 0))):
        parts = {e["file"]: (time, *map(e.get, ("part", "group", "name"))) for e in group}
        files = frames.setdefault((time, max(seen[part] for part in parts.values())), {})
        files |= dict.fromkeys(path.parent / name.replace("\\", "/") for name in parts)
        seen.update(set(parts.values()))
    keys = list(frames)

    def read(step: int) -> list[pyvista.DataSet]:
        blocks = []
        for file in frames[keys[step]]:
            if not file.is_file():
                raise DataError(f"is in {file}, which is missing; copy it too")
            if kinds.kind_of(file) != kinds.VTK:
                raise DataError(f"is in {file}, which is no VTK file; save it as .vtu")
            with watching(file):
                blocks += _vtk(file).read(0)
        return blocks

    return Steps([time for time, _ in keys], read)


def _xdmf(path: Path) -> Steps:
    # PyVista's wrapper fails on a file without times.
    reader = vtkXdmfReader()
    text = path.read_bytes().decode(errors="replace")
    # DOLFINx writes the namespace with https, on which VTK's reader crashes.
    if f"https{_XINCLUDE}" in text:
        reader.ReadFromInputStringOn()
        reader.SetInputString(text.replace(f"https{_XINCLUDE}", f"http{_XINCLUDE}"))
    else:
        reader.SetFileName(str(path))
    with chdir(path.parent):  # Text has no folder of its own in which to find the HDF5 files.
        steps = steps_of(reader)
    is_2d = "2dcorectmesh" in text.lower()

    def read(step: int) -> list[pyvista.DataSet]:
        with chdir(path.parent):
            return [_laid_flat(block) if is_2d else block for block in steps.read(step)]

    return steps._replace(read=read)


def _laid_flat(data: pyvista.DataSet) -> pyvista.DataSet:
    """VTK stands XDMF's even 2d grids up in y and z. This lays them back in x and y."""
    if not isinstance(data, pyvista.ImageData) or data.dimensions[0] > 1:
        return data
    grid = pyvista.ImageData(
        dimensions=(*data.dimensions[1:], 1),
        spacing=(*data.spacing[1:], 1),
        origin=(*data.bounds[2::2], 0),
    )
    grid.copy_attributes(data)
    return grid


def _exodus(path: Path) -> Steps:
    if kinds.EXODUS_PART.fullmatch(path.name):
        raise DataError("is one process's part of an Exodus file; join them with SEACAS's epu")
    names = _exodus_variables(path)
    reader = vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.ApplyDisplacementsOff()  # They are fields like any other, over the mesh at rest.
    reader.GenerateObjectIdCellArrayOff()
    steps = steps_of(reader)
    # VTK joins neighbouring variables into vectors and tensors, and forgets their names and order.
    components = {}
    for place, key in ((reader.NODAL, "name_nod_var"), (reader.ELEM_BLOCK, "name_elem_var")):
        reader.SetAllArrayStatus(place, 1)
        own = iter(names.get(key, ()))
        for i in range(reader.GetNumberOfObjectArrays(place)):
            count = reader.GetNumberOfObjectArrayComponents(place, i)
            components[place, reader.GetObjectArrayName(place, i)] = [*islice(own, count)]

    def read(step: int) -> list[pyvista.DataSet]:
        blocks = steps.read(step)
        for block, ((place, name), labels) in product(blocks, components.items()):
            arrays = block.GetPointData() if place == reader.NODAL else block.GetCellData()
            for i, label in enumerate(labels if arrays.HasArray(name) else ()):
                arrays.GetArray(name).SetComponentName(i, label)
            block.clear_field_data()  # VTK's own notes.
        return blocks

    return Steps(steps.times, read, lambda step: [name for own in names.values() for name in own])


def _exodus_variables(path: Path) -> dict[str, list[str]]:
    """The names of the variables on nodes, on elements, on sets and for the whole mesh."""
    with path.open("rb") as file:
        classic = file.read(4) in (b"CDF\1", b"CDF\2")
    # VTK and netCDF4 fill a classic file that was cut short with zeros, but SciPy refuses it.
    opened = netcdf_file if classic else need("netCDF4", f"Reading {path}", "meshes").Dataset
    with opened(path) as dataset:
        return {
            key: [bytes(row).split(b"\0")[0].decode(errors="replace").strip() for row in rows]
            for key, variable in dataset.variables.items()
            if re.fullmatch(r"name_\w+_var", key)
            for rows in [np.array(np.ma.filled(variable[:], b""))]
        }


def _ensight(path: Path) -> Steps:
    steps = steps_of(pyvista.EnSightReader(path).reader)
    # VTK fills a file that was cut short with zeros. On a fixed mesh, all steps are equally long.
    text = path.read_text(errors="replace")
    patterns = re.findall(r"^\s*\w[\w ]* per (?:node|element):.*?([^\s\"]*\*[^\s\"]*)", text, re.M)
    variables = []
    for pattern in [] if re.search(r"^\s*model:.*\*", text, re.M) else patterns:
        files = sorted(path.parent.glob("[0-9]".join(map(glob.escape, pattern.split("*")))))
        # Otherwise the variable has times of its own, or an earlier run has left files.
        if len(files) == len(steps.times):
            variables.append((files, max(files, key=lambda file: file.stat().st_size)))

    @cache
    def length(file: Path) -> int:
        """The bytes of a binary file, or the lines of text, whose numbers may differ in width."""
        content = file.read_bytes()
        return len(content) if b"\0" in content else content.count(b"\n")

    def read(step: int) -> list[pyvista.DataSet]:
        for files, largest in variables:
            if length(files[step]) < length(largest):
                raise DataError(f"needs {files[step]}, which is shorter than the other steps")
        return steps.read(step)

    # VTK keeps these times in float32, and their shortest spelling is the file's own.
    return Steps([float(str(np.float32(time))) for time in steps.times], read)
