"""One frame: its cells, the mesh that they came from, and reading it only when it is used."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int, UInt64


class Frame(NamedTuple):
    """The leaf cells of one frame: centres, values and volumes."""

    points: Float[np.ndarray, "N d"]
    values: Float[np.ndarray, "N C"]
    volumes: Float[np.ndarray, " N"]


@dataclass(frozen=True)
class Patch:
    """A box of equal cells in an AMR hierarchy; level 1 is the coarsest."""

    level: int
    lower: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]

    @property
    def upper(self) -> tuple[float, ...]:
        """The corner opposite `lower`."""
        return tuple(
            low + n * step
            for low, n, step in zip(self.lower, self.shape, self.spacing, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Cells:
    """A file's own cells, each cut into simplices: segments, triangles or tetrahedra.

    They are matched to a frame's points by position. So they stay valid when rows of the frame
    are masked or reordered, and cells without values are then no part of the domain. Frames with
    the same mesh should share one `Cells`.

    Attributes:
        vertices: The corners of the cells, on the same axes as the frame's points.
        simplices: The numbers of each simplex's vertices, in any order.
        centres: For values on cells, the frame's point for each cell. None if the values are at
            the vertices, which are then the frame's points.
        owners: With `centres`, the number of the cell that each simplex is a part of.
        staggered: Whether the vertices may be the centres of the solver's own cells, so that the
            domain reaches half a cell beyond them.
    """

    vertices: Float[np.ndarray, "V d"]
    simplices: Int[np.ndarray, "M corners"]
    centres: Float[np.ndarray, "N d"] | None = None
    owners: Int[np.ndarray, " M"] | None = None
    staggered: bool = False

    @classmethod
    def from_polygons(
        cls,
        vertices: Float[np.ndarray, "V d"],
        polygons: Int[np.ndarray, "N K"],
        centres: Float[np.ndarray, "N d"] | None = None,
    ) -> "Cells":
        """From each polygon's vertices in order around it; negative numbers pad the short rows."""
        fans = [polygons[:, [0, k - 1, k]] for k in range(2, polygons.shape[1])]
        triangles = np.stack(fans, axis=1)
        real = (triangles >= 0).all(axis=2)
        owners = None if centres is None else np.nonzero(real)[0]
        return cls(vertices, triangles[real], centres, owners)

    @classmethod
    def from_curvilinear(cls, vertices: Float[np.ndarray, "*shape d"]) -> "Cells":
        """From the points of a curvilinear grid, with the values at those points."""
        shape = vertices.shape[:-1]
        numbers = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
        strides = np.array(numbers.strides, np.int32) // numbers.itemsize
        # Each path along the edges from a box's first corner to its last spans one simplex.
        paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(strides)]
        first = numbers[(slice(-1),) * len(shape)].reshape(-1, 1, 1)
        simplices = (first + np.array(paths, np.int32)).reshape(-1, len(shape) + 1)
        return cls(vertices.reshape(numbers.size, -1), simplices, staggered=True)


# What a file says of a frame's mesh: AMR patches, its own cells, or nothing, which is ().
Layout: TypeAlias = tuple[Patch, ...] | Cells
Loaded: TypeAlias = tuple[Frame, Layout]


def cell_sides(frame: Frame, layout: Layout) -> Float[np.ndarray, "N d"] | None:
    """The sides of each AMR cell, from the patches whose cells have its volume; else None."""
    if isinstance(layout, Cells) or not layout:
        return None
    spacings = np.array(list({patch.level: patch.spacing for patch in layout}.values()))
    mismatch = abs(np.log(frame.volumes[:, None] / spacings.prod(axis=1)))
    return spacings[mismatch.argmin(axis=1)]


def cell_edges(centres: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    """Edges midway between monotonic centres; a lone centre gets a cell of width 1."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    half = np.diff(centres) / 2
    return np.concatenate([centres[:1] - half[0], centres[:-1] + half, centres[-1:] + half[-1]])


def grid_points(axes: list[Float[np.ndarray, " _"]]) -> Float[np.ndarray, "N d"]:
    """Every point of a tensor grid, the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def between_frames(
    times: Float[np.ndarray, " T"], of_frame: Callable[[int], np.ndarray], time: float
) -> np.ndarray:
    """The vertices at `time`, on the cubic through the four nearest frames.

    Frames with another number of vertices than the nearest one, as after remeshing, are not used.
    Before the first frame and after the last, the mesh stays where it is.

    Args:
        times: Those of the frames, rising.
        of_frame: Gives the vertices of frame i.
        time: The time wanted.

    >>> between_frames(np.arange(4.0), lambda i: np.array([i**2]), 1.5)
    array([2.25])
    """
    time = float(np.clip(time, times[0], times[-1]))
    nearest = int(abs(times - time).argmin())
    origin = np.asarray(of_frame(nearest), float)
    if times[nearest] == time:
        return origin
    first = max(min(int(np.searchsorted(times, time)) - 2, len(times) - 4), 0)
    frames = {i: of_frame(i) for i in range(first, min(first + 4, len(times))) if i != nearest}
    used = [nearest, *(i for i, vertices in frames.items() if vertices.shape == origin.shape)]
    result = origin
    for i in used[1:]:
        others = times[[j for j in used if j != i]]
        result = result + np.prod((time - others) / (times[i] - others)) * (frames[i] - origin)
    return result


class CellKeys:
    """Gives each cell a key that stays the same when its centre is rounded differently."""

    # A large odd number mixes the bits of one column before the next is added.
    _MIXER = np.uint64(0x9E3779B97F4A7C15)

    def __init__(self, points: Float[np.ndarray, "N d"]) -> None:
        # An origin outside these points, so that float32 resolves every cell's offset alike.
        self._origin = points.min(axis=0) - np.ptp(points, axis=0)

    def __call__(
        self, points: Float[np.ndarray, "N d"], volumes: Float[np.ndarray, " N"] | None = None
    ) -> UInt64[np.ndarray, " N"]:
        """With `volumes`, cells of different sizes around one centre differ too."""
        keys = np.zeros(len(points), np.uint64)
        for column in (*(points - self._origin).T, *([] if volumes is None else [volumes])):
            keys = keys * self._MIXER + column.astype(np.float32).view(np.uint32)
        return keys


@dataclass(frozen=True, eq=False)
class Deferred:
    """A frame not yet read.

    Attributes:
        load: Reads and checks it.
        release: Frees the buffers that `load` keeps; equal for all frames of one file.
    """

    load: Callable[[], Loaded]
    release: Callable[[], None] | None = None


class Latest:
    """Holds the frame last read, so that only one run of a family holds buffers."""

    def __init__(self) -> None:
        self._held: tuple[Deferred, Loaded] | None = None

    def get(self, frame: Loaded | Deferred) -> Loaded:
        """The cells and layout of `frame`. Any thread may call it."""
        if not isinstance(frame, Deferred):
            return frame
        held = self._held
        if held is None or held[0] is not frame:
            if held and held[0].release and held[0].release != frame.release:
                held[0].release()
            held = self._held = frame, frame.load()
        return held[1]

    def __reduce__(self) -> tuple[type["Latest"], tuple[()]]:
        return Latest, ()
