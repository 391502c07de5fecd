"""Output as a VTK series: a .pvd index that ParaView opens, and a folder with one file per time.

The values are on a grid, at gauges, or on the data's own cells, so that they can be compared.
"""

import json
import re
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import product
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import gathered, listing
from lrnr_jax.data.frame import Cells, between_frames, cell_sides
from lrnr_jax.data.snapshots import Snapshots, layout_of
from lrnr_jax.formats import worker
from lrnr_jax.formats.meshes import kinds
from lrnr_jax.formats.meshes.reader import (
    DIRECTIONS,
    STAMP_ARRAY,
    Run,
    arrays_in,
    choose,
    directions_of,
)
from lrnr_jax.formats.source import VERSION_KEY, Options
from lrnr_jax.formats.writers import Series
from lrnr_jax.geometry.grids import find_grid

if TYPE_CHECKING:
    import pyvista

STEP_NAME = re.compile(r"lrnr_\d+\.vt[ru]")
# A moving mesh is interpolated through four frames.
_FRAMES_HELD = 4


class FrameMesh(NamedTuple):
    """A frame's mesh, and the points on it at which values are wanted: its centres or its nodes.

    Frames with the same `topology`, unless that is None, have one mesh whose nodes may move.
    """

    mesh: "pyvista.RectilinearGrid | pyvista.UnstructuredGrid"
    points: Float[np.ndarray, "N d"]
    on_cells: bool = False
    topology: object = None


class DataMesh:
    """The data's mesh at any time, from the `times` of its frames and the `cells` of frame i."""

    def __init__(self, times: Float[np.ndarray, " T"], cells: Callable[[int], FrameMesh]) -> None:
        self.times, order = np.unique(times, return_index=True)
        self.cells = lru_cache(_FRAMES_HELD)(lambda i: cells(int(order[i])))

    def at(self, time: float) -> FrameMesh:
        """The cells of the nearest frame. If the mesh moves, its nodes are those at `time`."""
        nearest = self.cells(int(np.argmin(abs(self.times - time))))
        if nearest.topology is None:
            return nearest

        def moved(attribute: str) -> np.ndarray:
            def of_frame(i: int) -> np.ndarray:
                same = self.cells(i).topology == nearest.topology
                return np.asarray(attrgetter(attribute)(self.cells(i)) if same else [])

            return between_frames(self.times, of_frame, time)

        points = moved("points")
        if np.array_equal(points, nearest.points):
            return nearest
        mesh = nearest.mesh.copy()
        for name in DIRECTIONS if mesh.IsA("vtkRectilinearGrid") else ["points"]:
            setattr(mesh, name, moved(f"mesh.{name}"))
        return nearest._replace(mesh=mesh, points=points)


def _vtk(module: str = "pyvista") -> ModuleType:
    return need(module, "Writing VTK", "meshes")


def steps_folder(index: Path) -> Path:
    """Where the files of the series `index` lie."""
    return index.with_name(f"{index.name}.steps")


def _in_space(points: Float[np.ndarray, "N d"], axes: Sequence[str]) -> Float[np.ndarray, "N 3"]:
    """`points` with zeros for the directions that they lack."""
    nodes = np.zeros((len(points), len(DIRECTIONS)))
    nodes[:, directions_of(axes)] = points
    return nodes


def _vertices(points: Float[np.ndarray, "N d"], axes: Sequence[str]) -> "pyvista.UnstructuredGrid":
    """Bare points, each a cell of its own so that ParaView draws it."""
    return _vtk().PolyData(_in_space(points, axes)).cast_to_unstructured_grid()


def _steps(series: Series, data_mesh: DataMesh | None) -> Iterator[tuple[FrameMesh, np.ndarray]]:
    """Each time's cells and values (N, C). A grid or gauges have nodes exactly at their points."""
    if data_mesh:
        for time in series.times.tolist():
            cells = data_mesh.at(time)
            yield cells, series.values(time, cells.points, (len(cells.points),))
        worker.release()
        return
    axes = series.axes
    if series.grid is None:
        mesh = _vertices(series.points, axes)
        if series.labels is not None and "gauge" not in series.fields:
            # PyVista's own way to add text is limited to ASCII.
            labels = _vtk("vtkmodules.vtkCommonCore").vtkStringArray()
            labels.SetName("gauge")
            for label in series.labels:
                labels.InsertNextValue(label)
            mesh.GetPointData().AddArray(labels)
        order = [0]
    else:
        directions = directions_of(axes)
        lines = dict(zip(directions, series.grid, strict=True))
        mesh = _vtk().RectilinearGrid(*(lines.get(i, np.zeros(1)) for i in range(3)))
        order = np.argsort(directions)[::-1].tolist()  # VTK's x runs fastest.
    for _, values in series.frames():
        rows = values.transpose(*order, -1).reshape(len(series.points), -1)
        yield FrameMesh(mesh, series.points), rows


def write_vtk(
    index: Path, folder: Path, name: str, series: Series, data_mesh: DataMesh | None
) -> None:
    """Write one file per step in `folder`, and an `index` that finds them in the folder `name`."""
    stamp = series.stamp() | {VERSION_KEY: 2}
    root = ElementTree.Element(
        "VTKFile", {"type": "Collection", "version": "1.0", VERSION_KEY: "2"}
    )
    collection = ElementTree.SubElement(root, "Collection")
    folder.mkdir()
    for i, (cells, values) in enumerate(_steps(series, data_mesh)):
        time, mesh = float(series.times[i]), cells.mesh.copy(deep=False)
        # VTK writes a name like <u> into its XML as it is, so the names go in afterwards.
        for c, column in enumerate(values.T):
            arrays = mesh.cell_data if cells.on_cells else mesh.point_data
            arrays.set_array(np.ascontiguousarray(column, float), f"lrnr_field_{c}")
        mesh.field_data["TimeValue"] = [time]
        mesh.field_data[STAMP_ARRAY] = [json.dumps(stamp)]
        text = re.sub(
            r'"lrnr_field_(\d+)"', lambda match: quoteattr(series.fields[int(match[1])]), _xml(mesh)
        )
        file = f"lrnr_{i:04d}.vt{'r' if mesh.IsA('vtkRectilinearGrid') else 'u'}"
        (folder / file).write_text(text, encoding="utf-8")
        entry = {"timestep": repr(time), "part": "0", "file": f"{name}/{file}"}
        ElementTree.SubElement(collection, "DataSet", entry)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(index, encoding="utf-8", xml_declaration=True)


def _xml(mesh: "pyvista.DataSet") -> str:
    """A mesh as text. Python writes the file, since VTK would only print its failures."""
    xml = _vtk("vtkmodules.vtkIOXML")
    writer = xml.vtkXMLDataObjectWriter.NewWriter(mesh.GetDataObjectType())
    writer.SetInputData(mesh)
    writer.SetDataModeToBinary()
    writer.SetHeaderTypeToUInt64()
    writer.WriteToOutputStringOn()
    writer.Write()
    return writer.GetOutputString()


def mesh_of_files(files: Sequence[Path], axes: Sequence[str], time: str | None = None) -> DataMesh:
    """The cells of a run's mesh files. Values go where the files have their own."""
    if not all(map(kinds.is_mesh, files)):
        raise ValueError(f"{files[0]} is in no mesh format; pass what `lrnr.read` gives for it")
    with gathered():  # The notices concern fields, and none is read.
        run = Run(files, Options(time=time))
        samples = run.samples()
        arrays = samples[0]["arrays"] and choose(arrays_in(samples, run), run.roles)
    on_cells = any(array.on_cells for array in arrays)
    extended = [i for i in range(len(DIRECTIONS)) if i not in samples[0]["flat_for_cells"]]
    directions = directions_of(axes) if set(axes) <= set(DIRECTIONS) else extended
    # A model may lack the height of a surface, or have been given a flat direction too.
    nested = set(directions) <= set(extended) or set(extended) <= set(directions)
    if len(directions) != len(axes) or not nested:
        raise ValueError(
            f"{files[0]} extends in {listing([DIRECTIONS[i] for i in extended])}, but the axes are "
            f"{listing(axes)}; give the mesh of the data that was fitted"
        )
    latest: dict[str, FrameMesh] = {}

    def cells(i: int) -> FrameMesh:
        with tempfile.TemporaryDirectory() as folder, gathered():
            topology, name = run.ask("save_cells", run.steps[i], Path(folder), [*latest])
            if name not in latest:
                mesh = _vtk().read(Path(folder, name))
                points = np.asarray((mesh.cell_centers() if on_cells else mesh).points, float)
                latest.clear()
                latest[name] = FrameMesh(mesh, points[:, directions], on_cells, topology)
        return latest[name]

    return DataMesh(np.nan_to_num([step.time for step in run.steps]), cells)


def mesh_of_data(data: Snapshots, axes: Sequence[str]) -> DataMesh:
    """Boxes for AMR's leaf cells and for grids, and bare points for any other data."""
    if data.dimension != len(axes):
        raise ValueError(f"mesh is in {data.dimension}d, but the axes are {listing(axes)}")
    latest: list[FrameMesh] = []

    def cells(i: int) -> FrameMesh:
        frame, layout = data.frame(i), layout_of(data, i)
        if latest and latest[0].points is frame.points:
            return latest[0]
        corners: tuple[np.ndarray, np.ndarray] | None = None
        if (sides := cell_sides(frame, layout)) is not None:
            corners = frame.points - sides / 2, frame.points + sides / 2
        elif grid := find_grid(frame.points):
            corners = grid.corners()
        mesh = _boxes(*corners, axes) if corners else _vertices(frame.points, axes)
        # Only a file's own cells tell that the points of two frames are the same nodes.
        topology = zlib.crc32(layout.simplices.ravel().data) if isinstance(layout, Cells) else None
        latest[:] = [FrameMesh(mesh, frame.points, bool(corners), topology)]
        return latest[0]

    return DataMesh(data.times, cells)


def _boxes(
    lower: Float[np.ndarray, "N d"], upper: Float[np.ndarray, "N d"], axes: Sequence[str]
) -> "pyvista.UnstructuredGrid":
    pyvista = _vtk()
    count, dimension = lower.shape
    # VTK numbers a box's corners with x fastest, whichever axis that is.
    rank = np.argsort(np.argsort(directions_of(axes)))
    is_upper = np.array(list(product([False, True], repeat=dimension)))[:, ::-1][:, rank]
    corners = np.where(is_upper, upper[:, None], lower[:, None]).reshape(-1, dimension)
    nodes, cells = np.unique(corners, axis=0, return_inverse=True)
    types = pyvista.CellType
    kind = (types.LINE, types.PIXEL, types.VOXEL)[dimension - 1]
    return pyvista.UnstructuredGrid({kind: cells.reshape(count, -1)}, _in_space(nodes, axes))
