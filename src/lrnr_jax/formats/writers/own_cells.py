"""The data's own cells as VTK meshes, for output that lies exactly over the data in ParaView."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.common.notices import DataWarning, listing
from lrnr_jax.data.frame import Frame, Patch, cell_edges
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats.meshes import kinds
from lrnr_jax.formats.meshes.channel import release
from lrnr_jax.formats.meshes.choice import DIRECTIONS, choose
from lrnr_jax.formats.meshes.reader import list_frames, sample_frames
from lrnr_jax.formats.roles import Roles
from lrnr_jax.formats.source import Options
from lrnr_jax.formats.writers.payload import Legend, shaped_values
from lrnr_jax.formats.writers.vtk_output import (
    Step,
    directions_of,
    from_xml,
    in_space,
    load_pyvista,
    vertices,
)

if TYPE_CHECKING:
    import pyvista

# Scattered points have N² crossings of their coordinates, so this tells them from a masked grid.
_SPARSEST_GRID = 4

# Gives the fields at one time and some points (N, d).
ValuesAt: TypeAlias = Callable[[float, np.ndarray], ArrayLike]


class Cells(NamedTuple):
    """A mesh, and the points on it at which values are wanted: its centres or its nodes."""

    mesh: "pyvista.RectilinearGrid | pyvista.UnstructuredGrid"
    points: Float[np.ndarray, "N d"]
    on_cells: bool


# Gives the cells that the data has at, or nearest to, a time.
CellsAt: TypeAlias = Callable[[float], Cells]


def mesh_steps(
    cells_at: CellsAt, times: Float[np.ndarray, " T"], values: ValuesAt, legend: Legend
) -> Iterator[Step]:
    """Each time with its cells, and the values on them."""
    for time in times.tolist():
        mesh, points, on_cells = cells_at(time)
        rows = shaped_values(values(time, points), time, (len(points),), legend)
        yield Step(time, mesh, rows, on_cells)
    release()


def cells_of_file(path: Path, axes: Sequence[str]) -> CellsAt:
    """The cells of a mesh file, case or folder. Values go where the file has its own."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    files = kinds.mesh_files(path)
    if not files:
        raise ValueError(f"{path} is in no mesh format; pass what `lrnr.read` gives for it")
    roles = Roles(path, Options())
    frames = list_frames(files, roles)
    samples, _ = sample_frames(frames)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # They concern fields, and none is read.
        on_cells = bool(samples[0].arrays) and choose(samples, frames[0].kind, roles).on_cells
    flat = samples[0].flat_for_cells
    extended = [i for i in range(len(DIRECTIONS)) if i not in flat]
    named = set(axes) <= set(DIRECTIONS)
    directions = directions_of(axes) if named else extended
    # A model may lack the height of a surface, or have been given a flat direction too.
    nested = set(directions) <= set(extended) or set(extended) <= set(directions)
    if len(directions) != len(axes) or not nested:
        raise ValueError(
            f"{path} extends in {listing([DIRECTIONS[i] for i in extended])}, but the axes are "
            f"{listing(axes)}; give the mesh of the data that was fitted"
        )
    times = np.nan_to_num([frame.time for frame in frames])
    held: dict[str, Cells] = {}

    def cells_at(time: float) -> Cells:
        frame = frames[int(np.argmin(abs(times - time)))]
        facts, arrays = frame.ask("geometry", known=next(iter(held), None))
        if facts["digest"] not in held:
            mesh = from_xml(facts["suffix"], arrays["xml"].tobytes().decode())
            places = mesh.cell_centers().points if on_cells else mesh.points
            held.clear()
            held[facts["digest"]] = Cells(mesh, np.asarray(places, float)[:, directions], on_cells)
        return held[facts["digest"]]

    return cells_at


def cells_of_data(data: Snapshots, axes: Sequence[str]) -> CellsAt:
    """Boxes for AMR's leaf cells and for grids, and bare points for any other data."""
    if data.dimension != len(axes):
        raise ValueError(f"mesh is in {data.dimension}d, but the axes are {listing(axes)}")
    held: list[Cells] = []

    def cells_at(time: float) -> Cells:
        i = int(np.argmin(abs(data.times - time)))
        frame = data.frame(i)
        if not held or held[0].points is not frame.points:
            corners = _leaf_corners(frame, data.patches(i)) or _grid_corners(frame)
            mesh = _boxes(*corners, axes) if corners else vertices(frame.points, axes)
            held[:] = [Cells(mesh, frame.points, on_cells=bool(corners))]
        return held[0]

    return cells_at


def _leaf_corners(frame: Frame, patches: Sequence[Patch]) -> tuple[np.ndarray, np.ndarray] | None:
    """The lower and upper corner of each leaf cell, whose volume tells its level."""
    if not patches:
        return None
    spacings = np.array(list({patch.level: patch.spacing for patch in patches}.values()))
    misfit = abs(np.log(frame.volumes[:, None] / spacings.prod(axis=1)))
    half = spacings[misfit.argmin(axis=1)] / 2
    return frame.points - half, frame.points + half


def _grid_corners(frame: Frame) -> tuple[np.ndarray, np.ndarray] | None:
    """The same for points that fill most of a tensor grid, as a sea does around its land."""
    lines = [np.unique(column, return_inverse=True) for column in frame.points.T]
    if np.prod([float(len(centres)) for centres, _ in lines]) > _SPARSEST_GRID * len(frame.points):
        return None
    edges = [(cell_edges(centres), index) for centres, index in lines]
    lower, upper = (np.column_stack([e[index + side] for e, index in edges]) for side in (0, 1))
    return lower, upper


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
