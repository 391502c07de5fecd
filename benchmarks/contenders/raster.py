"""Frames as images on one tensor grid, which warping, DMD and SZ3 all need."""

import math

import numpy as np
from jaxtyping import Float

from lrnr_jax import Snapshots
from lrnr_jax.data.frame import Frame, Patch, grid_points
from lrnr_jax.evaluation.baselines import common_mesh
from lrnr_jax.geometry.remap import Remap

# A grid that replaces scattered points has this many pixels per point.
_PIXELS_PER_POINT = 4


class Raster:
    """The training frames on one tensor grid.

    A grid is kept as it is, AMR goes to its finest level, and scattered points get square pixels.

    Attributes:
        times: The time of each frame.
        axes: The pixels' centres along each axis.
        images: (T, nx, ny, ..., C).
    """

    def __init__(self, train: Snapshots) -> None:
        self.times = train.times
        mesh, self._patches = common_mesh(train)
        self.axes = [np.unique(x) for x in mesh.points.T]
        if math.prod(map(len, self.axes)) > _PIXELS_PER_POINT * len(mesh.points):
            self.axes = _even_axes(mesh.points)
        points = grid_points(self.axes)
        volumes = np.full(len(points), mesh.volumes.mean())
        self._mesh = Frame(points, np.empty((len(points), 0)), volumes)
        shape = (*map(len, self.axes), len(train.fields))
        remaps = (Remap(train.frame(i), train.patches(i)) for i in range(len(train)))
        self.images = np.stack([r.onto(self._mesh, self._patches).reshape(shape) for r in remaps])

    def onto(
        self, image: Float[np.ndarray, "*grid C"], frame: Frame, patches: tuple[Patch, ...]
    ) -> Float[np.ndarray, "N C"]:
        """An image's values on the cells of `frame`."""
        source = self._mesh._replace(values=image.reshape(-1, image.shape[-1]))
        return Remap(source, self._patches).onto(frame, patches)


def _even_axes(points: Float[np.ndarray, "N d"]) -> list[Float[np.ndarray, " _"]]:
    """Axes of square pixels over the bounding box of scattered points."""
    sides = np.ptp(points, axis=0)
    pixel = (sides.prod() / (_PIXELS_PER_POINT * len(points))) ** (1 / len(sides))
    return [np.linspace(x.min(), x.max(), math.ceil(np.ptp(x) / pixel) + 1) for x in points.T]
