"""`Mesh`: every cell that a model's data had, in any frame."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arrays import HostOrDevice, namespace
from lrnr_jax.geometry.cloud import Cloud
from lrnr_jax.geometry.lattice import Lattice
from lrnr_jax.geometry.stencil import Stencil


@dataclass(frozen=True, eq=False)
class Mesh:
    """Lattices from the coarsest to the finest, or else scattered nodes, in scaled coordinates.

    Attributes:
        levels: One lattice for a grid, and one a level for AMR. Nodes count through them in turn.
        cloud: The nodes, if there are no levels.
        periods: The scaled period of each axis, or 0.
        moving: Whether the frames had different points, of which these are only a sample.
    """

    levels: tuple[Lattice, ...]
    cloud: Cloud | None
    periods: tuple[float, ...]
    moving: bool = False

    def __len__(self) -> int:
        return len(self.cloud) if self.cloud else sum(map(len, self.levels))

    def box(self, *, slack: bool = False) -> Float[np.ndarray, "2 d"]:
        """The lower and upper corner of its cells, or of its scattered nodes."""
        if self.cloud:
            corners = self.cloud.points.astype(float)
        else:
            corners = np.concatenate([level.box(slack=slack) for level in self.levels])
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    @cached_property
    def is_box(self) -> bool:
        """Whether `box` alone says which points it covers."""
        return len(self.levels) == 1 and self.levels[0].is_box and not any(self.periods)

    def cells(self) -> tuple[Float[np.ndarray, "nodes d"], Float[np.ndarray, " nodes"]]:
        """The scaled centre and volume of each node; scattered ones all have volume 1."""
        if self.cloud:
            return self.cloud.points, np.ones(len(self.cloud))
        centres, volumes = zip(*(level.cells() for level in self.levels), strict=True)
        return np.concatenate(centres), np.concatenate(volumes)

    def table(self, values: Float[np.ndarray, "nodes *rest"]) -> Float[np.ndarray, "rows *rest"]:
        """What a stencil reads to interpolate these values at the nodes."""
        return values

    def locate(
        self, x: Float[HostOrDevice, "N d"], volumes: Float[np.ndarray, " N"] | None = None
    ) -> Stencil:
        """The stencil of each point, on the finest level that has a cell there.

        A point at the very centre of a coarser cell means that cell. Where levels share centres,
        as at odd refinement ratios, the points' scaled `volumes` tell them apart.
        """
        xp = namespace(x)
        if self.cloud:
            periods = xp.asarray(self.periods, x.dtype)[None]
            return self.cloud.locate(x - periods * xp.round(x / xp.where(periods > 0, periods, 1)))
        stencil, settled = self.levels[0].locate(x, self.periods)
        first_node = 0
        for coarser, level in zip(self.levels, self.levels[1:], strict=False):
            first_node += len(coarser)
            finer, centred = level.locate(x, self.periods)
            if volumes is not None:
                centred &= volumes < np.sqrt(_volume(coarser) * _volume(level))
            better = centred | (finer.covered & ~settled)
            settled |= centred
            stencil = Stencil(
                xp.where(better[:, None], finer.nodes + first_node, stencil.nodes),
                xp.where(better[:, None], finer.weights, stencil.weights),
                stencil.covered | finer.covered,
            )
        return stencil


def _volume(level: Lattice) -> float:
    """The volume of the cells of an AMR level."""
    return float(np.prod([line[2, 0] - line[0, 0] for line in level.lines], dtype=float))
