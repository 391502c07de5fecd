"""A reader for each kind of mesh file, set to give the solver's own cells, values and names."""

import glob
import gzip
import json
import math
import os
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir, contextmanager, suppress
from functools import cache
from itertools import groupby, islice, product
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyvista
from scipy.io import netcdf_file
from vtkmodules.vtkCommonExecutionModel import vtkAlgorithm, vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIOExodus import vtkExodusIIReader
from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLPPolyDataReader, vtkXMLPStructuredGridReader

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats import worker
from lrnr_jax.formats.meshes import kinds
from lrnr_jax.formats.source import MAX_FRAMES, DataError

_ERROR_LINE = re.compile(
    r"ERR\||\berror\b|could ?n.t|cannot|can't|unable|unexpected|premature|mismatch", re.IGNORECASE
)
# Colour, VTK's time stamp and source line, and the address of the object that reports.
_LOG_PREFIX = re.compile(r"^.*?(ERR|WARN)\| |\x1b\[[\d;]*m|\bvtk\w+ \((0x)?[\da-fA-F]+\): ")
_XINCLUDE = "://www.w3.org/2001/XInclude"
# OpenFOAM's tools that make or move a mesh write these beside it.
_MESH_FILES = {"cellLevel", "pointLevel", "meshPhi"}
# Nek5000's header has 132 characters, and then the float32 6.54321, which shows the byte order.
_NEK_HEADER_BYTES = 136
_NEK_HEADER = re.compile(
    rb"#std (?P<width>[48]) +(?P<nx>\d+) +(?P<ny>\d+) +(?P<nz>\d+) +(?P<elements>\d+)"
    rb" +(?P<total>\d+) +(?P<time>\S+) +\d+ +\d+ +\d+ *(?P<tags>X?U?P?T?)(S ?(?P<scalars>\d\d?))?"
)
_NEK_NAMES = {"X": "nodes", "U": "Velocity", "P": "Pressure", "T": "Temperature"}


class Steps(NamedTuple):
    """An open file. If it lists no times, it has the one step 0."""

    times: list[float]
    read: Callable[[int], list[pyvista.DataSet]]  # Gives the blocks of a step.
    variables: Callable[[int], list[str]] = lambda step: []  # Includes those that VTK skips.


def _steps_of(reader: vtkAlgorithm) -> Steps:
    """The steps of any VTK reader. Each block also gets the field data of the whole."""
    reader.UpdateInformation()
    listed = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    times = list(listed or ())
    output = reader.GetOutputDataObject(0)
    if output and (kind := re.search(r"\w*(AMR|HyperTree|Table)\w*", output.GetClassName())):
        raise DataError(
            f"holds a {kind[0]}, and that kind of data is not read here; convert it to an "
            "unstructured grid in ParaView, and save that as a .pvd series"
        )

    def read(step: int) -> list[pyvista.DataSet]:
        if times:
            reader.UpdateTimeStep(times[step])
        else:
            reader.Update()
        data = reader.GetOutputDataObject(0)
        if data is None:
            raise ValueError("VTK's reader gave nothing")
        leaves = [data]
        if data.IsA("vtkDataObjectTree"):
            leaves, cursor = [], data.NewIterator()
            cursor.InitTraversal()
            while not cursor.IsDoneWithTraversal():
                leaves.append(cursor.GetCurrentDataObject())
                leaves[-1].GetFieldData().PassData(data.GetFieldData())
                cursor.GoToNextItem()
        return [pyvista.wrap(leaf) for leaf in leaves]

    return Steps(times, read)


@contextmanager
def watching(path: Path) -> Iterator[None]:
    """Limit the time that VTK may spend on a file, and turn the errors that it prints into one.

    VTK's readers seldom fail outright. They print an error, and go on with what they have.
    """
    folder = path if path.is_dir() else path.parent
    worker.limit_time(worker.cached(f"bytes in {folder}", None, lambda: _bytes_in(folder)))
    with tempfile.TemporaryFile() as log:
        earlier = os.dup(2)
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(earlier, 1)
            os.dup2(earlier, 2)
            os.close(earlier)
            log.seek(0)
            lines = log.read(2**16).decode(errors="replace").splitlines()
            if error := next(filter(_ERROR_LINE.search, lines), None):
                worker.cache.clear()  # The reader may be left in any state.
                raise ValueError(_LOG_PREFIX.sub("", error))
    if warnings := [_LOG_PREFIX.sub("", line).strip() for line in lines if "WARN|" in line]:
        notice(f"makes VTK warn: {warnings[0]}")


def _bytes_in(folder: Path) -> int:
    """The size of a folder, or of its first 10,000 entries. A file may name any of them."""
    size = 0
    for entry in islice(folder.rglob("*"), 10_000):
        with suppress(OSError):  # A running solver may remove a file.
            size += entry.stat().st_size
    return size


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
        kinds.CGNS: lambda path: _steps_of(pyvista.CGNSReader(path).reader),
    }
    with watching(path):
        return openers[str(kinds.kind_of(path))](path)


def _vtk(path: Path) -> Steps:
    suffix = path.suffix.lower()
    if suffix == ".vtk":  # VTK's reader lists the time 0, whatever the file holds.
        return Steps([], lambda step: _legacy(path))
    if suffix in (".pvts", ".pvtp"):  # PyVista has no wrapper for these.
        reader = vtkXMLPStructuredGridReader() if suffix == ".pvts" else vtkXMLPPolyDataReader()
        reader.SetFileName(str(path))
        return _steps_of(reader)
    suffix = ".vtkhdf" if suffix in kinds.HDF_SUFFIXES else suffix
    return _steps_of(pyvista.get_reader(path, force_ext=suffix).reader)


def _legacy(path: Path) -> list[pyvista.DataSet]:
    """A .vtk file. VTK notices that text was cut short only if it ends in a newline."""
    with tempfile.TemporaryDirectory() as folder, path.open("rb") as file:
        is_text = b"\nASCII" in file.read(4096).upper()
        file.seek(max(path.stat().st_size - 1, 0))
        if is_text and not file.read(1).isspace():
            path = Path(shutil.copyfile(path, Path(folder, path.name)))
            with path.open("ab") as copy:
                copy.write(b"\n")
        return _steps_of(pyvista.VTKDataSetReader(path).reader).read(0)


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
    with chdir(path.parent):  # A reader of a string looks for the HDF5 files in this folder.
        steps = _steps_of(reader)
    is_2d = "2dcorectmesh" in text.lower()

    def read(step: int) -> list[pyvista.DataSet]:
        with chdir(path.parent):
            return [_in_xy_plane(block) if is_2d else block for block in steps.read(step)]

    return steps._replace(read=read)


def _in_xy_plane(data: pyvista.DataSet) -> pyvista.DataSet:
    """Move one of XDMF's even 2d grids to the x-y plane. VTK puts it in the y-z plane."""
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
    steps = _steps_of(reader)
    # VTK joins neighbouring variables into vectors and tensors, and forgets their names and order.
    components = {}
    for place, key in ((reader.NODAL, "name_nod_var"), (reader.ELEM_BLOCK, "name_elem_var")):
        reader.SetAllArrayStatus(place, 1)
        remaining = iter(names.get(key, ()))
        for i in range(reader.GetNumberOfObjectArrays(place)):
            count = reader.GetNumberOfObjectArrayComponents(place, i)
            components[place, reader.GetObjectArrayName(place, i)] = [*islice(remaining, count)]

    def read(step: int) -> list[pyvista.DataSet]:
        blocks = steps.read(step)
        for block, ((place, name), labels) in product(blocks, components.items()):
            arrays = block.GetPointData() if place == reader.NODAL else block.GetCellData()
            for i, label in enumerate(labels if arrays.HasArray(name) else ()):
                arrays.GetArray(name).SetComponentName(i, label)
            block.clear_field_data()  # VTK's own notes.
        return blocks

    return Steps(
        steps.times, read, lambda step: [name for group in names.values() for name in group]
    )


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
    steps = _steps_of(pyvista.EnSightReader(path).reader)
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


class _NekStep:
    """The file of one step of Nek5000. Only its header is read at first."""

    def __init__(self, file: Path) -> None:
        if not file.is_file():
            raise DataError(f"needs {file}, which is missing; copy it, or lower numtimesteps")
        with file.open("rb") as stream:
            head = stream.read(_NEK_HEADER_BYTES)
        order = {np.array(6.54321, f"{end}f4").tobytes(): end for end in "<>"}.get(head[132:])
        if order is None or (match := _NEK_HEADER.match(head)) is None:
            raise DataError(f"needs {file}, which has no Nek5000 header; copy or write it again")
        if match["elements"] != match["total"]:
            raise DataError("is split over several files per step; write it again with one")
        self.file, self.time = file, float(match["time"])
        self.shape = tuple(int(match[key]) for key in ("elements", "nz", "ny", "nx"))
        self.dtype = np.dtype(f"{order}f{int(match['width'])}")
        dimension = 3 if self.shape[1] > 1 else 2
        # The number of components of each array.
        self.widths = {_NEK_NAMES[t]: dimension if t in "XU" else 1 for t in match["tags"].decode()}
        self.widths |= {f"S{i + 1:02d}": 1 for i in range(int(match["scalars"] or 0))}

    def read(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The number of each element, and each array over (element, node, component)."""
        elements, nodes = self.shape[0], math.prod(self.shape)
        needed = 4 * elements + sum(self.widths.values()) * nodes * self.dtype.itemsize
        if self.file.stat().st_size < _NEK_HEADER_BYTES + needed:
            raise DataError(f"needs {self.file}, which is incomplete, as a killed run leaves it")
        arrays = {}
        with self.file.open("rb") as stream:
            stream.seek(_NEK_HEADER_BYTES)
            numbers = np.fromfile(stream, f"{self.dtype.byteorder}i4", elements)
            for name, width in self.widths.items():
                stored = np.fromfile(stream, self.dtype, width * nodes).reshape(elements, width, -1)
                arrays[name] = stored.swapaxes(1, 2).astype(float)
        return numbers, arrays


def _nek5000(path: Path) -> Steps:
    """The steps that an index lists, or the one step `path`. VTK's reader misreads some."""
    files = _nek_files(path)
    steps = list(map(_NekStep, files))

    @cache
    def earlier_mesh() -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Often only the first step of a run stores the nodes."""
        name = kinds.NEK_STEP.fullmatch(files[0].name)
        before = [
            files[0].with_suffix(f".f{i:05d}") for i in range(int(name["step"]) if name else 0)
        ]
        for step in map(_NekStep, filter(Path.is_file, [files[0], *before])):
            if "nodes" in step.widths:
                return step.read()
        raise DataError(
            "has no mesh, and neither has an earlier step; copy the run's first file too"
        )

    def read(step: int) -> list[pyvista.DataSet]:
        numbers, arrays = steps[step].read()
        wanted, with_nodes = (numbers, arrays) if "nodes" in arrays else earlier_mesh()
        nodes = np.concatenate(with_nodes["nodes"])
        _, nz, ny, nx = shape = steps[step].shape
        if len(nodes) != math.prod(shape) or set(numbers) != set(wanted):
            raise DataError("has other elements than the step that holds the mesh")
        first = np.arange(len(nodes)).reshape(shape)[:, : max(nz - 1, 1), :-1, :-1].reshape(-1, 1)
        face = np.array([0, 1, nx + 1, nx])
        cells = {pyvista.CellType.QUAD: first + face}
        if nz > 1:
            cells = {pyvista.CellType.HEXAHEDRON: first + np.r_[face, face + nx * ny]}
        # In float32, neighbouring elements agree on their shared nodes however those were made.
        points = np.pad(nodes, [(0, 0), (0, 3 - nodes.shape[1])]).astype(np.float32)
        mesh = pyvista.UnstructuredGrid(cells, points)
        # A restart on other processes stores the elements in another order.
        order = np.argsort(numbers)[np.argsort(np.argsort(wanted))]
        arrays.pop("nodes", None)
        mesh.point_data.update(
            {name: np.concatenate(table[order]) for name, table in arrays.items()}
        )
        return [mesh]

    return Steps([step.time for step in steps], read)


def _nek_files(path: Path) -> list[Path]:
    """The file of each step."""
    if kinds.NEK_STEP.fullmatch(path.name):
        return [path]
    keys = ("filetemplate", "firsttimestep", "numtimesteps")
    text = path.read_text(errors="replace")
    entries = {key.lower(): value for key, value in re.findall(r"(\w+):\s*(\S+)", text)}
    template, first, count = (entries.get(key, "") for key in keys)
    counted = first.isdecimal() and count.isdecimal() and 0 < int(count) <= MAX_FRAMES
    if not (counted and re.fullmatch(r"[^%]*%\d?\d?d[^%]*%\d?\d?d[^%]*", template)):
        raise DataError(f"needs {', '.join(keys)}; write it again with visnek")
    return [path.parent / (template % (0, int(first) + step)) for step in range(int(count))]


def _openfoam(path: Path) -> Steps:
    """A case, reconstructed or decomposed or partly both, with all its regions."""
    case = path if path.is_dir() else path.parents[path.name == "controlDict"]
    # The root with more times goes first, and the other supplies those that it lacks.
    roots = {root: _time_folders(root) for root in (case, case / "processor0")}
    folders: dict[float, Path] = {}
    for found in sorted(roots.values(), key=len, reverse=True):
        folders = {time: folder for time, folder in found.items() if _fields_in(folder)} | folders
    if bare := sorted({time for found in roots.values() for time in found} - set(folders)):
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
        return _steps_of(reader)

    def read(step: int) -> list[pyvista.DataSet]:
        folder = folders[times[step]]
        steps = steps_in(folder.parent)
        if times[step] not in steps.times:
            raise ValueError(f"VTK does not find the folder {folder.name}")
        blocks = steps.read(steps.times.index(times[step]))
        pieces = [folder] if folder.parent == case else [*case.glob(f"processor*/{folder.name}")]
        return [_with_tensors_in_order(block, pieces) for block in blocks]

    # Users write the first folder by hand, with directives that only OpenFOAM understands.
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
    return {float(entry.name): entry for entry in root.glob("*/") if number.fullmatch(entry.name)}


def _fields_in(folder: Path) -> list[Path]:
    """The files of a time folder, and those of its regions."""
    regions = [mesh.parent.name for mesh in folder.parent.glob("constant/*/polyMesh")]
    files = [file for name in ("", *regions) for file in sorted((folder / name).glob("[!.]*"))]
    return [f for f in files if f.is_file() and f.name.removesuffix(".gz") not in _MESH_FILES]


def _with_tensors_in_order(block: pyvista.DataSet, folders: Sequence[Path]) -> pyvista.DataSet:
    """VTK puts a list of symmetric tensors in its own order, but not a `uniform` one."""
    block = block.copy(deep=False)
    block.clear_field_data()  # VTK's own notes.
    for name, values in [*block.cell_data.items()]:
        if values.shape[1:] != (6,):
            continue
        names = [name.partition(" [")[0] + suffix for suffix in ("", ".gz")]
        ordered = np.array(values)
        files = [file for folder in folders for file in _fields_in(folder) if file.name in names]
        for file in files:
            with (gzip.open if file.suffix == ".gz" else open)(file, "rb") as stream:
                match = re.search(rb"internalField\s+uniform\s*\(([^)]*)\)", stream.read(2**14))
            if match:
                tensor = np.array(match[1].split(), float)
                ordered[np.isclose(values, tensor, atol=0).all(axis=1)] = tensor[[0, 3, 5, 1, 4, 2]]
        block.cell_data[name] = ordered
    return block
