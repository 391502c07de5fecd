"""One frame: its cells, and the mesh that they came from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float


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
