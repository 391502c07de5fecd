"""The mapping of frames of data onto the nodes of a model's mesh."""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.data.frame import Frame, Layout
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.geometry.remap import Remap, same_points
from lrnr_jax.geometry.stencil import Stencil
from lrnr_jax.model.units import Units


class NodeMap:
    """Locates a frame's cells in a mesh. Consecutive frames with the same cells share the work."""

    def __init__(self, mesh: Mesh, units: Units) -> None:
        self.mesh = mesh
        self._units = units
        self._last: tuple[Frame, Stencil] | None = None

    @cached_property
    def cells(self) -> Frame:
        """The nodes' centres and volumes in the user's units, as a frame without fields."""
        x, volumes = self.mesh.cells()
        space = self._units.points
        return Frame(space.from_scaled(x), np.empty((len(x), 0)), volumes * space.unit.prod())

    def stencil(self, frame: Frame) -> Stencil:
        """The stencil that interpolates a `Mesh.table` at the frame's cells."""
        last = self._last
        if last is None or not same_points(last[0], frame):
            last = self._last = frame, self.mesh.locate(*self._scaled(frame))
        return last[1]

    def own_nodes(self, frame: Frame) -> Int[np.ndarray, " N"]:
        """The index of the node at or nearest to each cell."""
        rows = self.stencil(frame).nodes
        return np.asarray(
            rows[:, 0] if rows.shape[1] == 1 else self.mesh.nearest(*self._scaled(frame)).node
        )

    def seen(self, frame: Frame, layout: Layout = ()) -> Float[np.ndarray, "nodes C"]:
        """The frame's values at the nodes that it has, and NaN at the others."""
        if self.mesh.moving:
            return Remap(frame, layout).onto(self.cells)
        values = np.full((len(self.mesh), frame.values.shape[1]), np.nan)
        values[self.own_nodes(frame)] = frame.values
        return values

    def filled(self, frame: Frame, layout: Layout) -> Float[np.ndarray, "nodes C"]:
        """`seen`, with the other nodes averaged from finer cells, or else interpolated."""
        values = self.seen(frame, layout)
        missing = np.flatnonzero(np.isnan(values[:, 0]))
        if len(missing):
            wanted = Frame(*(array[missing] for array in self.cells))
            values[missing] = Remap(frame, layout).onto(wanted, layout)
        return values

    def _scaled(self, frame: Frame) -> tuple[np.ndarray, np.ndarray | None]:
        x = np.asarray(self._units.scaled_points(frame.points))
        return x, self._units.scaled_volumes(frame.volumes)
