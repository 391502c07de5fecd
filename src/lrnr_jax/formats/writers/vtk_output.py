"""Output as a VTK series: a .pvd index that ParaView opens, and a folder with one file per time."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.extras import need
from lrnr_jax.formats.source import VERSION_KEY
from lrnr_jax.formats.writers.payload import Legend, Series
from lrnr_jax.formats.writers.stamp import stamp

if TYPE_CHECKING:
    import pyvista

# The field-data array of each file that holds its stamp, as JSON.
STAMP_ARRAY = "lrnr_stamp"
# ParaView takes a file's time from the field-data array of this name.
TIME_ARRAY = "TimeValue"
STEP_NAME = re.compile(r"lrnr_\d+\.vt[ru]")

_DIRECTIONS = "xyz"
# VTK writes a name like <u> into its XML as it is, so the names go in afterwards.
_PLACEHOLDER = re.compile(r'Name="lrnr_field_(\d+)"')


class Step(NamedTuple):
    """The mesh of one time, and the fields on its cells or its nodes."""

    time: float
    mesh: "pyvista.RectilinearGrid | pyvista.UnstructuredGrid"
    values: Float[np.ndarray, "N C"]
    on_cells: bool


def load_pyvista() -> ModuleType:
    """PyVista, or an error that names the extra."""
    return need("pyvista", "Writing VTK", "meshes")


def steps_folder(index: Path) -> Path:
    """Where the files of the series `index` lie."""
    return index.with_name(f"{index.name}.steps")


def directions_of(axes: Sequence[str]) -> list[int]:
    """Which of VTK's three directions each axis is: a slice in x and z stays upright."""
    if len(axes) > len(_DIRECTIONS):
        raise ValueError(f"VTK holds 3 coordinates at most, not {len(axes)}; write .nc or .npz")
    if set(axes) <= set(_DIRECTIONS):
        return [_DIRECTIONS.index(axis) for axis in axes]
    return list(range(len(axes)))


def in_space(points: Float[np.ndarray, "N d"], axes: Sequence[str]) -> Float[np.ndarray, "N 3"]:
    """`points` with zeros for the directions that they lack."""
    nodes = np.zeros((len(points), len(_DIRECTIONS)))
    nodes[:, directions_of(axes)] = points
    return nodes


def vertices(points: Float[np.ndarray, "N d"], axes: Sequence[str]) -> "pyvista.UnstructuredGrid":
    """Bare points, each a cell of its own so that ParaView draws it."""
    return load_pyvista().PolyData(in_space(points, axes)).cast_to_unstructured_grid()


def series_steps(series: Series) -> Iterator[Step]:
    """A grid or gauges, with the values at nodes that stand exactly at the points."""
    axes = series.legend.axes
    if series.grid is None:
        mesh = vertices(series.points, axes)
        if series.legend.labels is not None and "gauge" not in series.legend.fields:
            # PyVista's own way to add text is limited to ASCII.
            labels = need("vtkmodules.vtkCommonCore", "Writing VTK", "meshes").vtkStringArray()
            labels.SetName("gauge")
            for label in series.legend.labels:
                labels.InsertNextValue(label)
            mesh.GetPointData().AddArray(labels)
        order = [0]
    else:
        directions = directions_of(axes)
        lines = dict(zip(directions, series.grid, strict=True))
        mesh = load_pyvista().RectilinearGrid(*(lines.get(i, np.zeros(1)) for i in range(3)))
        order = np.argsort(directions)[::-1].tolist()  # VTK's x runs fastest.
    for i, values in series.frames():
        rows = values.transpose(*order, -1).reshape(len(series.points), -1)
        yield Step(float(series.times[i]), mesh, rows, on_cells=False)


def write_vtk(
    index: Path, folder: Path, folder_name: str, steps: Iterable[Step], legend: Legend
) -> None:
    """Write one file per step in `folder`, and an `index` that finds them in `folder_name`."""
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    root.set(VERSION_KEY, str(stamp(legend, True)[VERSION_KEY]))
    collection = ElementTree.SubElement(root, "Collection")
    folder.mkdir()
    for i, step in enumerate(steps):
        suffix, text = _as_xml(_with_fields(step, legend))
        text = _PLACEHOLDER.sub(
            lambda match: f"Name={quoteattr(legend.fields[int(match[1])])}", text
        )
        name = f"lrnr_{i:04d}{suffix}"
        (folder / name).write_text(text, encoding="utf-8")
        entry = {"timestep": repr(step.time), "part": "0", "file": f"{folder_name}/{name}"}
        ElementTree.SubElement(collection, "DataSet", entry)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(index, encoding="utf-8", xml_declaration=True)


def _with_fields(step: Step, legend: Legend) -> "pyvista.DataSet":
    mesh = step.mesh.copy(deep=False)
    arrays = mesh.cell_data if step.on_cells else mesh.point_data
    for i, column in enumerate(step.values.T):
        arrays.set_array(np.ascontiguousarray(column, float), f"lrnr_field_{i}")
    mesh.field_data[TIME_ARRAY] = [step.time]
    mesh.field_data[STAMP_ARRAY] = [json.dumps(stamp(legend, True))]
    return mesh


def _as_xml(mesh: "pyvista.DataSet") -> tuple[str, str]:
    """A mesh's suffix and text. Python writes the file, since VTK only prints its failures."""
    xml = need("vtkmodules.vtkIOXML", "Writing VTK", "meshes")
    if mesh.IsA("vtkRectilinearGrid"):
        suffix, writer = ".vtr", xml.vtkXMLRectilinearGridWriter()
    else:
        suffix, writer = ".vtu", xml.vtkXMLUnstructuredGridWriter()
    writer.SetInputData(mesh)
    writer.SetDataModeToBinary()
    writer.SetHeaderTypeToUInt64()
    writer.WriteToOutputStringOn()
    writer.Write()
    return suffix, writer.GetOutputString()
