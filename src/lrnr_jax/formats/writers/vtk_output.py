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
from lrnr_jax.formats.meshes.choice import DIRECTIONS
from lrnr_jax.formats.source import VERSION_KEY
from lrnr_jax.formats.writers.payload import Legend, Series, stamp

if TYPE_CHECKING:
    import pyvista

# The field-data array of each file that holds its stamp, as JSON.
STAMP_ARRAY = "lrnr_stamp"
STEP_NAME = re.compile(r"lrnr_\d+\.vt[ru]")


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
    if len(axes) > len(DIRECTIONS):
        raise ValueError(f"VTK holds 3 coordinates at most, not {len(axes)}; write .nc or .npz")
    if set(axes) <= set(DIRECTIONS):
        return [DIRECTIONS.index(axis) for axis in axes]
    return list(range(len(axes)))


def in_space(points: Float[np.ndarray, "N d"], axes: Sequence[str]) -> Float[np.ndarray, "N 3"]:
    """`points` with zeros for the directions that they lack."""
    nodes = np.zeros((len(points), len(DIRECTIONS)))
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


def write_vtk(index: Path, folder: Path, name: str, steps: Iterable[Step], legend: Legend) -> None:
    """Write one file per step in `folder`, and an `index` that finds them in the folder `name`."""
    stamped = stamp(legend, needs_version_2=True)
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    root.set(VERSION_KEY, str(stamped[VERSION_KEY]))
    collection = ElementTree.SubElement(root, "Collection")
    folder.mkdir()
    for i, (time, cells, values, on_cells) in enumerate(steps):
        mesh = cells.copy(deep=False)
        # VTK writes a name like <u> into its XML as it is, so the names go in afterwards.
        for c, column in enumerate(values.T):
            arrays = mesh.cell_data if on_cells else mesh.point_data
            arrays.set_array(np.ascontiguousarray(column, float), f"lrnr_field_{c}")
        mesh.field_data["TimeValue"] = [time]
        mesh.field_data[STAMP_ARRAY] = [json.dumps(stamped)]
        text = re.sub(
            r'"lrnr_field_(\d+)"', lambda match: quoteattr(legend.fields[int(match[1])]), _xml(mesh)
        )
        file = f"lrnr_{i:04d}.vt{'r' if mesh.IsA('vtkRectilinearGrid') else 'u'}"
        (folder / file).write_text(text, encoding="utf-8")
        entry = {"timestep": repr(time), "part": "0", "file": f"{name}/{file}"}
        ElementTree.SubElement(collection, "DataSet", entry)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(index, encoding="utf-8", xml_declaration=True)


def _xml(mesh: "pyvista.DataSet") -> str:
    """A mesh as text. Python writes the file, since VTK would only print its failures."""
    xml = need("vtkmodules.vtkIOXML", "Writing VTK", "meshes")
    writer = xml.vtkXMLDataObjectWriter.NewWriter(mesh.GetDataObjectType())
    writer.SetInputData(mesh)
    writer.SetDataModeToBinary()
    writer.SetHeaderTypeToUInt64()
    writer.WriteToOutputStringOn()
    writer.Write()
    return writer.GetOutputString()
