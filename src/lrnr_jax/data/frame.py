"""One frame: its cells, and the mesh that they came from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt64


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


def cell_edges(centres: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    """Edges midway between monotonic centres; a lone centre gets a cell of width 1."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    half = np.diff(centres) / 2
    return np.concatenate([centres[:1] - half[0], centres[:-1] + half, centres[-1:] + half[-1]])


def grid_points(axes: list[Float[np.ndarray, " _"]]) -> Float[np.ndarray, "N d"]:
    """Every point of a tensor grid, the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


class CellKeys:
    """Gives each cell a number that the rounding of its centre from frame to frame leaves alone."""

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
