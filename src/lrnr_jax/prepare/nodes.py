"""Frames of data on the nodes of a model's mesh."""

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.data.frame import Frame, Patch
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.geometry.remap import Remap, same_points
from lrnr_jax.geometry.stencil import Stencil
from lrnr_jax.model.units import Units


class NodeMap:
    """Finds a frame's cells in a mesh. Frames in a row that share their cells are found once.

    Attributes:
        mesh: The mesh.
        cells: Its nodes' centres and volumes in the user's units, as a frame without fields.
    """

    def __init__(self, mesh: Mesh, units: Units) -> None:
        self.mesh = mesh
        self._units = units
        x, volumes = mesh.cells()
        space = units.points
        self.cells = Frame(space.from_scaled(x), np.empty((len(x), 0)), volumes * space.unit.prod())
        self._last: tuple[Frame, Stencil] | None = None

    def stencil(self, frame: Frame) -> Stencil:
        """The place of each of the frame's cells."""
        last = self._last
        if last is None or not same_points(last[0], frame):
            x = np.asarray(self._units.scaled_points(frame.points))
            stencil = self.mesh.locate(x, self._units.scaled_volumes(frame.volumes))
            last = self._last = frame, stencil
        return last[1]

    def own_nodes(self, frame: Frame) -> Int[np.ndarray, " N"]:
        """The node that each cell is, or is nearest to."""
        return np.asarray(self.stencil(frame).nodes[:, 0])

    def seen(self, frame: Frame) -> Float[np.ndarray, "nodes C"]:
        """The frame's values at the nodes that it has, and NaN at the others."""
        if self.mesh.moving:
            return Remap(frame).onto(self.cells)
        values = np.full((len(self.mesh), frame.values.shape[1]), np.nan)
        values[self.own_nodes(frame)] = frame.values
        return values

    def filled(self, frame: Frame, patches: tuple[Patch, ...]) -> Float[np.ndarray, "nodes C"]:
        """`seen`, with the other nodes averaged from finer cells, or else interpolated."""
        values = self.seen(frame)
        missing = np.flatnonzero(np.isnan(values[:, 0]))
        if len(missing):
            wanted = Frame(*(array[missing] for array in self.cells))
            values[missing] = Remap(frame, patches).onto(wanted, patches)
        return values
