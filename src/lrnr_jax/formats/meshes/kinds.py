"""Which files and folders hold meshes. VTK goes by their names, and so does this."""

import re
from pathlib import Path

VTK = "VTK"
VTK_SERIES = "a VTK series"
XDMF = "XDMF"
OPENFOAM = "OpenFOAM"
EXODUS = "Exodus"
ENSIGHT = "EnSight"
NEK5000 = "Nek5000"
CGNS = "CGNS"

_SUFFIXES = {
    VTK: ".vtk .vtu .vti .vtr .vts .vtp .vtm .vtmb .pvtu .pvti .pvtr .pvts .pvtp .vtkhdf",
    VTK_SERIES: ".pvd .series",
    XDMF: ".xdmf .xmf .xdmf2 .xmf2 .xdmf3 .xmf3",
    OPENFOAM: ".foam .openfoam",
    EXODUS: ".e .exo .ex2 .exii",
    ENSIGHT: ".case .encas",
    NEK5000: ".nek5000",
    CGNS: ".cgns",
}
_KINDS = {suffix: kind for kind, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
HDF_SUFFIXES = (".hdf", ".hdf5", ".h5")

# eddy0.f00001: the run, the number of the writer, and the step.
NEK_STEP = re.compile(r"(?P<run>.+\d)\.f(?P<step>\d{5})")
# Exodus starts a file like out.e-s002 whenever the mesh changes.
EXODUS_CONTINUED = re.compile(r"(?P<run>.+\.(e|exo|ex2))-s\d+")
# out.e.16.03 is the part that one of 16 processes wrote.
EXODUS_PART = re.compile(r".+\.(e|exo|ex2)(-s\d+)?\.\d+\.\d+")


def kind_of(path: Path) -> str | None:
    """The format of a mesh file, or of a folder that is an OpenFOAM case."""
    if path.is_dir():
        return OPENFOAM if _is_case(path) else None
    if path.name == "controlDict" and _is_case(path.absolute().parents[1]):
        return OPENFOAM
    if NEK_STEP.fullmatch(path.name):
        return NEK5000
    if EXODUS_CONTINUED.fullmatch(path.name) or EXODUS_PART.fullmatch(path.name):
        return EXODUS
    if path.suffix.lower() in HDF_SUFFIXES and path.is_file():
        # HDF5 stores the name of the first group near the start of the file.
        with path.open("rb") as file:
            return VTK if b"VTKHDF" in file.read(4096) else None
    return _KINDS.get(path.suffix.lower())


def is_mesh(path: Path) -> bool:
    """Whether `open_mesh` reads this file or folder."""
    return kind_of(path) is not None


def mesh_index(folder: Path) -> list[Path]:
    """A folder's index files, such as one .pvd per field; of an OpenFOAM case, the folder."""
    if _is_case(folder):
        return [folder]
    files = [file for file in sorted(folder.glob("[!.]*")) if file.is_file()]
    for kind in (VTK_SERIES, XDMF, ENSIGHT, NEK5000, OPENFOAM):
        if indexes := [file for file in files if _KINDS.get(file.suffix.lower()) == kind]:
            return indexes
    runs = {match["run"] for file in files if (match := EXODUS_CONTINUED.fullmatch(file.name))}
    return [file for file in files if runs == {file.name}]


def mesh_files(folder: Path) -> list[Path]:
    """The index files of a folder, or else its mesh files without the pieces of parallel runs."""
    if indexes := mesh_index(folder):
        return indexes
    files = [file for file in sorted(folder.glob("[!.]*")) if file.is_file() and is_mesh(file)]
    return [file for file in files if file.suffix.startswith((".pvt", ".vtm"))] or files


def _is_case(folder: Path) -> bool:
    meshes = ("constant/polyMesh", "processor0/constant/polyMesh")
    return (folder / "system/controlDict").is_file() or any((folder / m).is_dir() for m in meshes)
