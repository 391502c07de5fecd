"""The points that a user hands to a model: their arrangement, and their place in its domain."""

from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike, DTypeLike

from lrnr_jax.common.arrays import HostOrDevice, is_traced, namespace
from lrnr_jax.common.notices import warn
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.geometry.stencil import Stencil
from lrnr_jax.model.units import EDGE_SLACK, Units


class Query:
    """Points of any shape (..., d), as N scaled rows.

    Attributes:
        x: The rows.
        shape: The points' own shape, without its last axis.
        masked: Which rows were masked; None if none was.
    """

    def __init__(
        self, units: Units, mesh: Mesh | None, points: ArrayLike, dtype: DTypeLike
    ) -> None:
        self._units, self._mesh = units, mesh
        d = len(units.points.names)
        array = jnp.asarray(points) if is_traced(points) else np.asanyarray(points)
        nested = array.ndim > 2 and array.shape[-1] == d
        rows = array.reshape(-1, d) if nested else array
        self.x = units.scaled_points(np.ma.filled(rows, 0) if np.ma.isMA(rows) else rows, dtype)
        self.shape = array.shape[:-1] if nested else self.x.shape[:1]
        self.masked: Bool[np.ndarray, " N"] | None = None
        if isinstance(rows, np.ma.MaskedArray) and np.ma.is_masked(rows):
            masked = np.asarray(np.ma.getmaskarray(rows).reshape(self.x.shape).any(axis=1))
            self.masked = masked
            self.x = np.where(masked[:, None], 0, self.x)

    @cached_property
    def stencil(self) -> Stencil:
        """Their place in the mesh."""
        assert self._mesh is not None
        return self._mesh.locate(self.x)

    @property
    def covered(self) -> Bool[HostOrDevice, " N"]:
        """Whether each lies in the domain."""
        if self._mesh is not None and not self._mesh.moving and not self._mesh.is_box:
            return self.stencil.covered
        xp = namespace(self.x)
        lower, upper = np.outer([-1, 1], np.full(self.x.shape[1], 1 + 2 * EDGE_SLACK))
        if self._mesh is not None and not self._mesh.moving:
            lower, upper = self._mesh.box(slack=True)
        above = self.x >= xp.asarray(lower[None], self.x.dtype)
        return (above & (self.x <= xp.asarray(upper[None], self.x.dtype))).all(axis=1)

    def warn_outside(self) -> None:
        """Warn if any concrete point is not covered."""
        if not isinstance(self.x, np.ndarray):
            return
        outside = ~np.asarray(self.covered)
        if self.masked is not None:
            outside &= ~self.masked
        if outside.any():
            first = ", ".join(
                f"{x:.8g}" for x in self._units.points.from_scaled(self.x[outside][0])
            )
            warn(
                f"{outside.sum():,} of {len(outside):,} points lie outside the data's domain, such "
                f"as ({first}); the model is not to be trusted there. See model.covers"
            )

    def arranged(self, values: Float[Array, "T N C"]) -> Float[Array, "T ... C"]:
        """Values at the rows, in the points' own shape and with NaN where those are masked."""
        if self.masked is not None:
            values = jnp.where(self.masked[None, :, None], jnp.nan, values)
        if len(self.shape) == 1:
            return values
        return values.reshape(len(values), *self.shape, values.shape[-1])
