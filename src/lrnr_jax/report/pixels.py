"""Which cell of a frame each pixel shows."""

import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.common.affine import Affine
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.geometry.meshing import CellUnion


def nearest_cells(
    data: Snapshots, index: int, pixels: Float[np.ndarray, "P d"]
) -> tuple[Int[np.ndarray, " P"], Bool[np.ndarray, " P"]]:
    """A cell of the frame for each pixel, and whether it covers the pixel or is merely nearest.

    The rule is that of `Model.covers`, but for this frame alone, so that dry cells show too.
    """
    frame = data.frame(index)
    space = Affine.spanning(data.axes, frame.points.min(axis=0), frame.points.max(axis=0))
    cells = CellUnion()
    cells.add(frame, data.patches(index))
    mesh = cells.mesh(space)
    own = mesh.locate(space.to_scaled(frame.points), frame.volumes / space.unit.prod())
    cell_of_node = np.zeros(len(mesh), int)
    cell_of_node[own.nodes[:, 0]] = np.arange(len(frame.points))
    under = mesh.locate(space.to_scaled(pixels))
    return cell_of_node[under.nodes[:, 0]], np.asarray(under.covered)
