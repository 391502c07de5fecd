"""`Mesh`: every cell that a model's data had, with one search and one interpolant for all kinds."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lrnr_jax.common.arrays import HostOrDevice, memory_blocks, namespace, whole_periods
from lrnr_jax.common.types import Json
from lrnr_jax.geometry.cloud import Cloud
from lrnr_jax.geometry.lattice import Lattice
from lrnr_jax.geometry.simplices import Motion, Triangulation
from lrnr_jax.geometry.stencil import Nearest, Stencil, pytree

if TYPE_CHECKING:
    from lrnr_jax.geometry.quadratics import Quadratics

_MOTION_ARRAYS = ("times", "amplitudes", "shapes", "simplices")

Found = TypeVar("Found", Nearest, Stencil)


@pytree("levels", "cloud", static=("periods", "moving", "cubic", "motion"))
@dataclass(frozen=True, eq=False)
class Mesh:
    """Lattices from the coarsest to the finest, or else scattered nodes, in scaled coordinates.

    Values at the nodes give those at any points x as
    `mesh.locate(x).interpolate(mesh.table(values))`.

    Attributes:
        levels: One lattice for a grid, or one per AMR level. Nodes are numbered level by level.
        cloud: The nodes if there are no levels, with the simplices between them if there are any.
        periods: The scaled period of each axis, or 0.
        moving: Whether the frames had different points. The nodes are then only a sample of them.
        cubic: Whether lattices use cubic splines. In formats 1 and 2 they are multilinear.
        motion: The domain at each time, if its boundary moves.
    """

    levels: tuple[Lattice, ...]
    cloud: Triangulation | Cloud | None
    periods: tuple[float, ...]
    moving: bool = False
    cubic: bool = False
    motion: Motion | None = None

    def __post_init__(self) -> None:
        levels = tuple(
            level if level.periods == self.periods else replace(level, periods=self.periods)
            for level in self.levels
        )
        object.__setattr__(self, "levels", levels)

    def __setstate__(self, state: dict[str, object]) -> None:
        # The lattices in older pickles do not know their periods.
        vars(self).update(state)
        self.__post_init__()

    def __len__(self) -> int:
        return len(self.cloud) if self.cloud else sum(map(len, self.levels))

    @property
    def rows(self) -> int:
        """The length of a `table`."""
        if isinstance(self.cloud, Triangulation):
            return len(self.cloud.positions) + len(self.cloud.edges)
        return len(self) + sum(level.derivative_count for level in self.levels if self.cubic)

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

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def on_device(self) -> "Mesh":
        """The mesh with its search tables on the device, to pass to a jitted function."""
        # The first use may be under `jit`, and what is cached must outlive that trace.
        with jax.ensure_compile_time_eval():
            return jax.tree.map(jnp.asarray, replace(self, motion=None))

    def cells(self) -> tuple[Float[np.ndarray, "nodes d"], Float[np.ndarray, " nodes"]]:
        """The scaled centre and volume of each node; scattered ones all have volume 1."""
        if self.cloud:
            return self.cloud.points, np.ones(len(self.cloud))
        centres, volumes = zip(*(level.cells() for level in self.levels), strict=True)
        return np.concatenate(centres), np.concatenate(volumes)

    def table(
        self, values: Float[np.ndarray, "nodes *rest"], *, limited: bool = False
    ) -> Float[np.ndarray, "rows *rest"]:
        """The table that a `Stencil` reads: `values`, followed by rows that give their curvature.

        Args:
            values: The values at the nodes. The table has their dtype, and is linear in them.
            limited: Apply a limiter against overshoot next to jumps. The table is then nonlinear.
        """
        if self.rows == len(self):
            return values
        if not values.size:
            return np.empty((self.rows, *values.shape[1:]), values.dtype)
        columns = values.reshape(len(values), -1)
        table = np.empty((self.rows, columns.shape[1]), values.dtype)
        table[: len(self)] = columns
        # A few columns at a time, since the working arrays are several times their size.
        for group in memory_blocks(columns.shape[1], len(self)):
            if isinstance(self.cloud, Triangulation):
                parts = self._quadratics.rows(columns[:, group], limited=limited)
            else:
                each = np.split(columns[:, group], self.first_nodes[1:])
                parts = [
                    rows
                    for level, own in zip(self.levels, each, strict=True)
                    for rows in level.derivative_rows(own, limited=limited)
                ]
            np.concatenate(parts, out=table[len(self) :, group])
        return table.reshape(self.rows, *values.shape[1:])

    def covers(self, x: Float[HostOrDevice, "N d"]) -> Bool[HostOrDevice, " N"]:
        """Whether each point lies in a cell."""
        return self.nearest(x).covered

    def nearest(
        self, x: Float[HostOrDevice, "N d"], volumes: Float[np.ndarray, " N"] | None = None
    ) -> Nearest:
        """The cell of each point, chosen as in `locate` and at a fraction of its cost."""
        x = self._wrapped(x)
        if self.cloud:
            return self.cloud.nearest(x)
        each = []
        for level, first in zip(self.levels, self.first_nodes, strict=True):
            found = level.nearest(x)
            each.append((found._replace(node=found.node + first), found.centred))
        return self._finest(each, volumes)

    def locate(
        self, x: Float[HostOrDevice, "N d"], volumes: Float[np.ndarray, " N"] | None = None
    ) -> Stencil:
        """The stencil of each point, on the finest level that has a cell there.

        A point exactly at the centre of a coarser cell uses that cell. Where levels share centres,
        as at odd refinement ratios, the points' scaled `volumes` distinguish them. On the host the
        weights are float64, and if all the points are nodes then each stencil has one entry.
        """
        if isinstance(x, np.ndarray) and self.cubic and not isinstance(self.cloud, Cloud):
            if self.nearest(x[:: len(x) // 8 + 1]).centred.all():
                node, covered, centred = self.nearest(x, volumes)
                if centred.all():
                    return Stencil(node[:, None], np.ones((len(x), 1)), covered)
            x = x.astype(float)
        x = self._wrapped(x)
        if self.cloud:
            return self.cloud.locate(x)
        each = []
        for level, first, extra in zip(
            self.levels, self.first_nodes, self.first_extras, strict=True
        ):
            if self.cubic:
                each.append(level.locate_cubic(x, first, extra))
            else:
                stencil, centred = level.locate(x)
                each.append((stencil._replace(nodes=stencil.nodes + first), centred))
        return self._finest(each, volumes)

    @property
    def first_nodes(self) -> list[int]:
        """The index of each level's first node."""
        return _starts(0, map(len, self.levels))

    @property
    def first_extras(self) -> list[int]:
        """Where each level's `derivative_rows` begin in a table."""
        return _starts(len(self), (level.derivative_count for level in self.levels))

    def pack(self) -> tuple[Json, dict[str, np.ndarray]]:
        """JSON facts and named arrays. The names are part of the stored format."""
        facts: Json = {"levels": len(self.levels), "periods": self.periods, "moving": self.moving}
        arrays: dict[str, np.ndarray] = {}
        if self.cubic:
            facts["cubic"] = True
        for i, level in enumerate(self.levels):
            arrays |= {f"level{i}_axis{axis}": line for axis, line in enumerate(level.lines)}
            if level.keys is not None:
                arrays[f"level{i}_keys"] = level.keys
        if isinstance(self.cloud, Cloud):
            arrays |= {"cloud_points": self.cloud.points, "cloud_stretch": self.cloud.stretch}
        elif self.cloud:
            facts |= {"nodes": len(self.cloud), "margin": self.cloud.margin}
            arrays |= {"positions": self.cloud.positions, "simplices": self.cloud.simplices}
        if self.motion:
            facts["motion_margin"] = self.motion.margin
            arrays |= {f"motion_{name}": getattr(self.motion, name) for name in _MOTION_ARRAYS}
        return facts, arrays

    @classmethod
    def unpack(cls, facts: Json, arrays: dict[str, np.ndarray]) -> "Mesh":
        """The inverse of `pack`."""
        periods = tuple(facts["periods"])
        levels = tuple(
            Lattice(
                tuple(arrays[f"level{i}_axis{axis}"] for axis in range(len(periods))),
                arrays.get(f"level{i}_keys"),
            )
            for i in range(facts["levels"])
        )
        cloud: Triangulation | Cloud | None = None
        if "margin" in facts:
            points, vertices = np.split(arrays["positions"], [facts["nodes"]])
            cloud = Triangulation(points, vertices, arrays["simplices"], facts["margin"])
        elif not levels:
            cloud = Cloud(arrays["cloud_points"], arrays["cloud_stretch"])
        motion = None
        if "motion_margin" in facts:
            times, amplitudes, shapes, simplices = (arrays[f"motion_{n}"] for n in _MOTION_ARRAYS)
            motion = Motion(times, amplitudes, shapes, simplices, facts["motion_margin"])
        return cls(levels, cloud, periods, facts["moving"], facts.get("cubic", False), motion)

    @cached_property
    def _quadratics(self) -> "Quadratics":
        # Imported late: it needs SciPy, which is slow to import and not needed on a grid.
        from lrnr_jax.geometry.quadratics import Quadratics

        assert isinstance(self.cloud, Triangulation)
        return Quadratics(self.cloud)

    def _wrapped(self, x: Float[HostOrDevice, "N d"]) -> Float[HostOrDevice, "N d"]:
        return x - whole_periods(x, self.periods) if any(self.periods) else x

    def _finest(
        self, each: list[tuple[Found, HostOrDevice]], volumes: Float[np.ndarray, " N"] | None
    ) -> Found:
        """Choose each point's level, given each level's result and the points at its centres."""
        best, settled = each[0]
        xp = namespace(settled)
        for coarser, level, (finer, centred) in zip(
            self.levels, self.levels[1:], each[1:], strict=False
        ):
            if volumes is not None:
                centred = centred & (volumes < math.sqrt(coarser.volume * level.volume))
            better = centred | (finer.covered & ~settled)
            settled = settled | centred
            pairs = zip(finer, best, strict=True)
            chosen = [xp.where(better[:, None] if a.ndim > 1 else better, a, b) for a, b in pairs]
            best = type(best)(*chosen)
        return best


def _starts(first: int, lengths: Iterable[int]) -> list[int]:
    return list(itertools.accumulate(lengths, initial=first))[:-1]
