"""The map between the user's units and the network's."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lrnr_jax.common.notices import warn

# The fitted box ends at the outermost cell centres, short of the domain's edge. Points may lie
# this share of its side beyond it, which is half a cell of a mesh with eleven a side.
EDGE_SLACK = 0.05


@dataclass(frozen=True)
class Affine:
    """value = centre + scale × scaled, for each named column. A constant column has scale 0."""

    names: tuple[str, ...]
    centre: tuple[float, ...]
    scale: tuple[float, ...]

    @classmethod
    def of(cls, names: Any, centre: Any, scale: Any) -> "Affine":
        """From any sequences."""
        return cls(tuple(names), tuple(map(float, centre)), tuple(map(float, scale)))

    @classmethod
    def spanning(cls, names: Any, lower: Any, upper: Any) -> "Affine":
        """The map that takes the box from `lower` to `upper` onto [-1, 1]."""
        half = (np.asarray(upper, float) - np.asarray(lower, float)) / 2
        return cls.of(names, lower + half, half)

    @property
    def bounds(self) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
        """The values at scaled -1 and 1."""
        return np.subtract(self.centre, self.scale), np.add(self.centre, self.scale)

    def outside(self, values: Float[np.ndarray, "N k"], slack: float = 0.0) -> list[int]:
        """The columns in which a value lies beyond `bounds`, by over `slack` of their span."""
        rounding = 4 * np.spacing(np.abs(self.centre))
        reach = np.multiply(self.scale, 1 + 2 * slack + 1e-6) + rounding
        return np.flatnonzero((abs(values - self.centre) > reach).any(axis=0)).tolist()

    def warn_outside(self, values: Float[np.ndarray, "N k"], slack: float = 0.0) -> None:
        """Warn of each column that is `outside`."""
        lower, upper = self.bounds
        for i in self.outside(values, slack):
            warn(
                f"{self.names[i]!r} lies outside the fitted range, {lower[i]:.12g} to "
                f"{upper[i]:.12g}; the model extrapolates there, and is not to be trusted"
            )

    def to_scaled(self, values: Any, dtype: Any = np.float32) -> Any:
        """Scale (..., k) values: concrete ones in float64 on the host, traced ones as they are."""
        centre, scale = np.array(self.centre), np.array([s or 1.0 for s in self.scale])
        if is_traced(values):
            # The centre in two parts, so that rounding it does not shift the values.
            values = values.astype(jnp.promote_types(values.dtype, dtype))
            high = centre.astype(values.dtype)
            parts = (np.broadcast_to(a, values.shape[-1:]) for a in (high, centre - high, scale))
            most, rest, size = (jnp.array(a, values.dtype, ndmin=values.ndim) for a in parts)
            shifted = jax.lax.optimization_barrier(values - most) - rest
            return (shifted / size).astype(dtype)
        values = np.asarray(values)
        scaled = np.empty(values.shape, dtype)
        for start in range(0, len(values), 2**20):
            rows = slice(start, start + 2**20)
            scaled[rows] = (values[rows] - centre) / scale
        return scaled

    def from_scaled(self, scaled: Any) -> Any:
        """The inverse of `to_scaled`: NumPy arrays in float64, JAX arrays in their own type."""
        if isinstance(scaled, np.ndarray):
            return scaled * np.array(self.scale) + np.array(self.centre)
        scale, centre = (
            jnp.array(a, scaled.dtype, ndmin=scaled.ndim) for a in (self.scale, self.centre)
        )
        return scaled * scale + centre


@dataclass(frozen=True)
class Units:
    """Times, parameters and points span [-1, 1]; fields have mean 0 and deviation 1."""

    time: Affine
    parameters: Affine
    points: Affine
    values: Affine

    def scaled_inputs(
        self, times: Any, parameters: Any = None, dtype: Any = np.float32
    ) -> Float[Array | np.ndarray, "T k"]:
        """The hypernetwork's input for (T,) times, and (k,) or (T, k) physical parameters."""
        times = _numbers(times, "times")
        if times.ndim > 1:
            raise ValueError(f"times must have shape (T,), but has shape {times.shape}")
        scaled = self.time.to_scaled(times.reshape(-1, 1), dtype)
        names = self.parameters.names
        if parameters is None:
            if names:
                raise ValueError(f"this model is of a family; pass parameters= for {list(names)}")
            return scaled
        mu = _numbers(parameters, "parameters")
        mu = mu.reshape(1) if mu.ndim == 0 else mu
        if mu.shape not in ((len(names),), (scaled.shape[0], len(names))):
            wanted = f"one value for each of {list(names)}" if names else "none: it is of one run"
            raise ValueError(f"parameters has shape {mu.shape}, but the model takes {wanted}")
        mu = mu if mu.ndim == 2 else mu[None]
        if not is_traced(mu):
            self.parameters.warn_outside(mu)
        xp = jnp if is_traced(scaled) or is_traced(mu) else np
        mu = xp.broadcast_to(self.parameters.to_scaled(mu, dtype), (scaled.shape[0], len(names)))
        return xp.concatenate([scaled, mu], axis=1)

    def scaled_points(
        self, points: Any, dtype: Any = np.float32, name: str = "points"
    ) -> Float[Array | np.ndarray, "N d"]:
        """Scale (N, d) points. A vector is N points in 1d, and otherwise one point."""
        points, d = _numbers(points, name), len(self.points.names)
        if points.ndim < 2 and (d == 1 or points.size == d):
            points = points.reshape(-1, d)
        if points.ndim != 2 or points.shape[1] != d:
            raise ValueError(f"{name} must have shape (N, {d}), but has shape {points.shape}")
        return self.points.to_scaled(points, dtype)


def is_traced(value: Any) -> bool:
    """Whether `value` is, or holds, a value that JAX is tracing."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _numbers(value: Any, name: str) -> Any:
    if is_traced(value):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; every entry must be finite")
    return array
