"""Nek5000's field files. VTK's reader of these misreads some without a word."""

import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyvista

from lrnr_jax.formats.meshes.kinds import NEK_STEP
from lrnr_jax.formats.meshes.pipeline import Steps
from lrnr_jax.formats.source import MAX_FRAMES, DataError

# 132 characters, and then the float32 6.54321, which shows the byte order.
_HEADER_BYTES = 136
_HEADER = re.compile(
    rb"#std (?P<width>[48]) +(?P<nx>\d+) +(?P<ny>\d+) +(?P<nz>\d+) +(?P<elements>\d+)"
    rb" +(?P<total>\d+) +(?P<time>\S+) +\d+ +\d+ +\d+ *(?P<tags>X?U?P?T?)(S ?(?P<scalars>\d\d?))?"
)
_NAMES = {"X": "nodes", "U": "Velocity", "P": "Pressure", "T": "Temperature"}


class Header(NamedTuple):
    """The time of a step, its elements and their nodes in z, y and x, and each array's width."""

    time: float
    shape: tuple[int, ...]
    dtype: np.dtype
    components: dict[str, int]


def open_nek5000(path: Path) -> Steps:
    """The steps that a .nek5000 index lists; or `path`, if it is a step itself."""
    files = step_files(path)

    @cache
    def earlier_mesh() -> tuple[np.ndarray, np.ndarray]:
        """Often only the first step of a run stores the nodes."""
        name = NEK_STEP.fullmatch(files[0].name)
        before = [
            files[0].with_suffix(f".f{i:05d}") for i in range(int(name["step"]) if name else 0)
        ]
        for file in filter(Path.is_file, [files[0], *before]):
            if "nodes" in read_header(file).components:
                numbers, arrays = _arrays(file)
                return numbers, arrays["nodes"]
        raise DataError(
            "has no mesh, and neither has an earlier step; copy the run's first file too"
        )

    def read(step: int) -> list[pyvista.DataSet]:
        numbers, arrays = _arrays(files[step])
        wanted, nodes = (numbers, arrays.pop("nodes")) if "nodes" in arrays else earlier_mesh()
        _, nz, ny, nx = shape = read_header(files[step]).shape
        if nodes[..., 0].size != np.prod(shape) or set(numbers) != set(wanted):
            raise DataError("has other elements than the step that holds the mesh")
        # A restart on other processes stores the elements in another order.
        order = np.argsort(numbers)[np.argsort(np.argsort(wanted))]
        nodes = np.concatenate(nodes)
        first = np.arange(len(nodes)).reshape(shape)[:, : max(nz - 1, 1), :-1, :-1].reshape(-1, 1)
        face = np.array([0, 1, nx + 1, nx])
        cells = {pyvista.CellType.QUAD: first + face}
        if nz > 1:
            cells = {pyvista.CellType.HEXAHEDRON: first + np.r_[face, face + nx * ny]}
        # In float32, neighbouring elements agree on their shared nodes however those were made.
        points = np.pad(nodes, [(0, 0), (0, 3 - nodes.shape[1])]).astype(np.float32)
        mesh = pyvista.UnstructuredGrid(cells, points)
        mesh.point_data.update({name: np.concatenate(own[order]) for name, own in arrays.items()})
        return [mesh]

    return Steps([read_header(file).time for file in files], read)


def step_files(path: Path) -> list[Path]:
    """The file of each step."""
    if NEK_STEP.fullmatch(path.name):
        return [path]
    keys = ("filetemplate", "firsttimestep", "numtimesteps")
    text = path.read_text(errors="replace")
    entries = {key.lower(): value for key, value in re.findall(r"(\w+):\s*(\S+)", text)}
    template, first, count = (entries.get(key, "") for key in keys)
    counted = first.isdecimal() and count.isdecimal() and 0 < int(count) <= MAX_FRAMES
    if not (counted and re.fullmatch(r"[^%]*%\d?\d?d[^%]*%\d?\d?d[^%]*", template)):
        raise DataError(f"needs {', '.join(keys)}; write it again with visnek")
    return [path.parent / (template % (0, int(first) + step)) for step in range(int(count))]


def read_header(file: Path) -> Header:
    """The header of one step."""
    if not file.is_file():
        raise DataError(f"needs {file}, which is missing; copy it, or lower numtimesteps")
    with file.open("rb") as stream:
        head = stream.read(_HEADER_BYTES)
    order = {np.array(6.54321, f"{own}f4").tobytes(): own for own in "<>"}.get(head[132:])
    if order is None or (match := _HEADER.match(head)) is None:
        raise DataError(f"needs {file}, which has no Nek5000 header; copy or write it again")
    if match["elements"] != match["total"]:
        raise DataError("is split over several files per step; write it again with one")
    shape = tuple(int(match[key]) for key in ("elements", "nz", "ny", "nx"))
    dimension = 3 if shape[1] > 1 else 2
    components = {_NAMES[tag]: dimension if tag in "XU" else 1 for tag in match["tags"].decode()}
    components |= {f"S{i + 1:02d}": 1 for i in range(int(match["scalars"] or 0))}
    dtype = np.dtype(f"{order}f{int(match['width'])}")
    return Header(float(match["time"]), shape, dtype, components)


def _arrays(file: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The number of each element, and each array over (element, node, component)."""
    _, (elements, nz, ny, nx), dtype, components = read_header(file)
    size = elements * nz * ny * nx
    needed = _HEADER_BYTES + 4 * elements + sum(components.values()) * size * dtype.itemsize
    if file.stat().st_size < needed:
        raise DataError(f"needs {file}, which is incomplete, as a killed run leaves it")
    arrays = {}
    with file.open("rb") as stream:
        stream.seek(_HEADER_BYTES)
        numbers = np.fromfile(stream, f"{dtype.byteorder}i4", elements)
        for name, count in components.items():
            stored = np.fromfile(stream, dtype, count * size).reshape(elements, count, -1)
            arrays[name] = stored.swapaxes(1, 2).astype(float)
    return numbers, arrays
