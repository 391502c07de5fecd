"""The data's own cells as VTK meshes, for output that lies exactly over the data in ParaView."""

import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import product
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.common.notices import gathered, listing
from lrnr_jax.data.frame import Cells, Frame, Layout, between_frames, cell_sides
from lrnr_jax.data.snapshots import Snapshots, layout_of
from lrnr_jax.formats import worker
from lrnr_jax.formats.meshes import kinds
from lrnr_jax.formats.meshes.choice import DIRECTIONS, choose
from lrnr_jax.formats.meshes.reader import Run
from lrnr_jax.formats.source import Options
from lrnr_jax.formats.writers.payload import Legend, shaped_values
from lrnr_jax.formats.writers.vtk_output import (
    Step,
    directions_of,
    in_space,
    load_pyvista,
    vertices,
)
from lrnr_jax.geometry.grids import find_grid

if TYPE_CHECKING:
    import pyvista

# A moving mesh is interpolated through four frames.
_FRAMES_HELD = 4

# Gives the fields at one time and some points (N, d).
ValuesAt: TypeAlias = Callable[[float, np.ndarray], ArrayLike]


class OwnCells(NamedTuple):
    """A frame's mesh, and the points on it at which values are wanted: its centres or its nodes.

    Frames with the same `topology`, unless that is None, have one mesh whose nodes may move.
    """

    mesh: "pyvista.RectilinearGrid | pyvista.UnstructuredGrid"
    points: Float[np.ndarray, "N d"]
    on_cells: bool
    topology: object


class OwnMesh(NamedTuple):
    """The times of the data's frames, and a function that gives the cells of frame i."""

    times: Float[np.ndarray, " T"]
    cells: Callable[[int], OwnCells]

    def at(self, time: float) -> OwnCells:
        """The cells of the nearest frame. If the mesh moves, its nodes are those at `time`."""
        nearest = self.cells(int(np.argmin(abs(self.times - time))))
        if nearest.topology is None:
            return nearest

        def moved(coordinates: Callable[[OwnCells], np.ndarray]) -> np.ndarray:
            def of_frame(i: int) -> np.ndarray:
                same = self.cells(i).topology == nearest.topology
                return np.asarray(coordinates(self.cells(i)) if same else [])

            return between_frames(self.times, of_frame, time)

        points = moved(attrgetter("points"))
        if np.array_equal(points, nearest.points):
            return nearest
        mesh = nearest.mesh.copy()
        for name in DIRECTIONS if mesh.IsA("vtkRectilinearGrid") else ["points"]:
            setattr(mesh, name, moved(attrgetter(f"mesh.{name}")))
        return nearest._replace(mesh=mesh, points=points)

    def steps(self, times: Sequence[float], values: ValuesAt, legend: Legend) -> Iterator[Step]:
        """Each time with its cells, and the values on them."""
        for time in times:
            mesh, points, on_cells, _ = self.at(time)
            rows = shaped_values(values(time, points), time, (len(points),), legend)
            yield Step(time, mesh, rows, on_cells)
        worker.release()


def mesh_of_files(files: Sequence[Path], axes: Sequence[str], time: str | None = None) -> OwnMesh:
    """The cells of a run's mesh files. Values go where the files have their own."""
    if not all(map(kinds.is_mesh, files)):
        raise ValueError(f"{files[0]} is in no mesh format; pass what `lrnr.read` gives for it")
    with gathered():  # The notices concern fields, and none is read.
        run = Run(files, Options(time=time))
        samples = run.samples()
        on_cells = bool(samples[0]["arrays"]) and choose(samples, run.kind, run.roles).on_cells
    extended = [i for i in range(len(DIRECTIONS)) if i not in samples[0]["flat_for_cells"]]
    directions = directions_of(axes) if set(axes) <= set(DIRECTIONS) else extended
    # A model may lack the height of a surface, or have been given a flat direction too.
    nested = set(directions) <= set(extended) or set(extended) <= set(directions)
    if len(directions) != len(axes) or not nested:
        raise ValueError(
            f"{files[0]} extends in {listing([DIRECTIONS[i] for i in extended])}, but the axes are "
            f"{listing(axes)}; give the mesh of the data that was fitted"
        )
    times, order = np.unique(np.nan_to_num([step.time for step in run.steps]), return_index=True)
    latest: dict[str, OwnCells] = {}

    @lru_cache(_FRAMES_HELD)
    def cells(i: int) -> OwnCells:
        with tempfile.TemporaryDirectory() as folder, gathered():
            topology, name = run.ask("save_cells", run.steps[order[i]], Path(folder), [*latest])
            if name not in latest:
                mesh = load_pyvista().read(Path(folder, name))
                points = np.asarray((mesh.cell_centers() if on_cells else mesh).points, float)
                latest.clear()
                latest[name] = OwnCells(mesh, points[:, directions], on_cells, topology)
        return latest[name]

    return OwnMesh(times, cells)


def mesh_of_data(data: Snapshots, axes: Sequence[str]) -> OwnMesh:
    """Boxes for AMR's leaf cells and for grids, and bare points for any other data."""
    if data.dimension != len(axes):
        raise ValueError(f"mesh is in {data.dimension}d, but the axes are {listing(axes)}")
    times, order = np.unique(data.times, return_index=True)
    latest: list[OwnCells] = []

    @lru_cache(_FRAMES_HELD)
    def cells(i: int) -> OwnCells:
        index = int(order[i])
        frame, layout = data.frame(index), layout_of(data, index)
        if not latest or latest[0].points is not frame.points:
            corners = _corners(frame, layout)
            mesh = _boxes(*corners, axes) if corners else vertices(frame.points, axes)
            # Only a file's own cells tell that the points of two frames are the same nodes.
            topology = (
                zlib.crc32(layout.simplices.ravel().data) if isinstance(layout, Cells) else None
            )
            latest[:] = [OwnCells(mesh, frame.points, bool(corners), topology)]
        return latest[0]

    return OwnMesh(times, cells)


def _corners(frame: Frame, layout: Layout) -> tuple[np.ndarray, np.ndarray] | None:
    """The lower and upper corner of each cell of AMR or of a grid; None for any other mesh."""
    if (sides := cell_sides(frame, layout)) is not None:
        return frame.points - sides / 2, frame.points + sides / 2
    grid = find_grid(frame.points)
    return grid.corners() if grid else None


def _boxes(
    lower: Float[np.ndarray, "N d"], upper: Float[np.ndarray, "N d"], axes: Sequence[str]
) -> "pyvista.UnstructuredGrid":
    pyvista = load_pyvista()
    count, dimension = lower.shape
    # VTK numbers a box's corners with x fastest, whichever axis that is.
    rank = np.argsort(np.argsort(directions_of(axes)))
    is_upper = np.array(list(product([False, True], repeat=dimension)))[:, ::-1][:, rank]
    corners = np.where(is_upper, upper[:, None], lower[:, None]).reshape(-1, dimension)
    nodes, cells = np.unique(corners, axis=0, return_inverse=True)
    types = pyvista.CellType
    kind = (types.LINE, types.PIXEL, types.VOXEL)[dimension - 1]
    return pyvista.UnstructuredGrid({kind: cells.reshape(count, -1)}, in_space(nodes, axes))
