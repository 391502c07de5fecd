"""Which files and folders hold meshes. VTK goes by their names, and so does this."""

import re
from pathlib import Path

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.source import DataError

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
MESH_SUFFIXES = tuple(_KINDS)

# These name other files, and so stand for the folder that they are in.
_INDEXES = (VTK_SERIES, XDMF, ENSIGHT, NEK5000, OPENFOAM)
# eddy0.f00001: the run, the number of the writer, and the step.
NEK_STEP = re.compile(r"(?P<run>.+\d)\.f(?P<step>\d{5})")
# Exodus starts a file like out.e-s002 whenever the mesh changes.
_EXODUS_SEQUEL = re.compile(r".+\.(e|exo|ex2)-s\d+")
# out.e.16.03 is the part that one of 16 processes wrote.
EXODUS_PART = re.compile(r".+\.(e|exo|ex2)\.\d+\.\d+")


def kind_of(path: Path) -> str | None:
    """The format of a mesh file, or of a folder that is an OpenFOAM case."""
    if path.is_dir():
        return OPENFOAM if _is_case(path) else None
    if path.name == "controlDict" and _is_case(path.absolute().parents[1]):
        return OPENFOAM
    if NEK_STEP.fullmatch(path.name):
        return NEK5000
    if _EXODUS_SEQUEL.fullmatch(path.name) or EXODUS_PART.fullmatch(path.name):
        return EXODUS
    return _KINDS.get(path.suffix.lower())


def is_mesh(path: Path) -> bool:
    """Whether `open_mesh` reads this file or folder."""
    return kind_of(path) is not None


def mesh_index(folder: Path) -> Path | None:
    """The one file that stands for all the steps in a folder, if there is such a file."""
    if _is_case(folder):
        return folder
    files = sorted(file for file in folder.iterdir() if not file.name.startswith("."))
    for kind in _INDEXES:
        indexes = [f for f in files if _KINDS.get(f.suffix.lower()) == kind and f.is_file()]
        if len(indexes) == 1:
            return indexes[0]
        # Some codes write an XDMF file a step; those are a series like any other.
        if len({re.sub(r"[\d.]+", "", index.name) for index in indexes}) > 1:
            names = listing([index.name for index in indexes])
            raise DataError(f"{folder} holds {names}; name one of these files")
    return None


def mesh_files(path: Path) -> list[Path]:
    """`path` if it is a mesh; else the index in that folder, or its mesh files in numeric order."""
    if is_mesh(path):
        return [path]
    if not path.is_dir():
        return []
    if index := mesh_index(path):
        return [index]
    files = [file for file in path.iterdir() if file.is_file() and is_mesh(file)]
    return sorted(files, key=lambda file: [int(n) for n in re.findall(r"\d+", file.name)])


def _is_case(folder: Path) -> bool:
    meshes = ("constant/polyMesh", "processor0/constant/polyMesh")
    return (folder / "system/controlDict").is_file() or any((folder / m).is_dir() for m in meshes)
