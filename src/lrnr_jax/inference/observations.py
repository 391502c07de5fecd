"""Gauge readings, checked and scaled, and the model's answer at those gauges."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from lrnr_jax.data.validation import finite_vector
from lrnr_jax.network import blocks
from lrnr_jax.network.meta import Network
from lrnr_jax.network.model import Model
from lrnr_jax.network.units import Units
from lrnr_jax.reduction.fast.evaluator import FastLRNR, evaluate_sites, uncompressed


@dataclass(frozen=True, eq=False)
class Response:
    """A family's scaled fields at P gauges, as a function of time and S rows of parameters."""

    network: Network
    sites: Float[np.ndarray, "G Q d"]
    units: Units

    @classmethod
    def of(cls, fast: FastLRNR | Model, gauges: ArrayLike | None) -> "Response":
        """That of a family's model at `gauges`, or of its FastLRNR at its own."""
        if not isinstance(fast, FastLRNR | Model):
            raise ValueError(
                f"fast must be a FastLRNR, not {type(fast).__name__}; see lrnr.compress"
            )
        if not fast.parameter_names:
            raise ValueError(
                "fast is of one run and has no parameters to estimate; fit a family made by "
                "Snapshots.from_runs"
            )
        if (gauges is None) != (isinstance(fast, FastLRNR) and fast.region is None):
            raise ValueError(
                "gauges must be given for a Model or a region's FastLRNR, and left out for a "
                "FastLRNR that has its own"
            )
        fast = uncompressed(fast) if isinstance(fast, Model) else fast
        return cls(fast.network, np.asarray(fast._sites(gauges)), fast.units)

    @property
    def count(self) -> int:
        """The number of gauges."""
        return self.sites.shape[0] * self.sites.shape[1]

    def values(
        self, t: Float[np.ndarray, " T"], mu: Float[np.ndarray, "S k"]
    ) -> Float[np.ndarray, "S T P C"]:
        """The fields at scaled times, for each row of scaled parameters."""
        dtype = self.network.gains.dtype
        y = _values(self.network, self.sites, t.astype(dtype), mu.astype(dtype))
        return np.asarray(y, float)

    def linearised(
        self, t: Float[np.ndarray, " T"], mu: Float[np.ndarray, "S k"]
    ) -> tuple[Float[np.ndarray, "S T P C"], Float[np.ndarray, "S T P C k"]]:
        """`values`, and their derivatives by each row's own parameters."""
        dtype = self.network.gains.dtype
        slopes, y = _slopes(self.network, self.sites, t.astype(dtype), mu.astype(dtype))
        return np.asarray(y, float), np.asarray(slopes, float)


@dataclass(frozen=True, eq=False)
class Observations:
    """Readings in scaled units.

    Attributes:
        t: The scaled times.
        target: The scaled readings.
        seen: Which of them were observed, in a field that varies. These are the N readings.
        noise: The scaled noise of each of those, if the user gave it.
    """

    t: Float[np.ndarray, " T"]
    target: Float[np.ndarray, "T P C"]
    seen: Bool[np.ndarray, "T P C"]
    noise: Float[np.ndarray, " N"] | None

    @classmethod
    def of(
        cls, response: Response, times: ArrayLike, readings: ArrayLike, noise: ArrayLike | None
    ) -> "Observations":
        """Check and scale the user's arguments."""
        units = response.units
        times = finite_vector(times, "times")
        scale = np.array(units.values.scale)
        readings = _checked_readings(readings, (len(times), response.count, len(scale)))
        seen = ~np.isnan(readings) & (scale > 0)
        if not seen.any():
            raise ValueError("readings holds no value of any field that varies; pass at least one")
        units.time.warn_outside(times[seen.any(axis=(1, 2)), None])
        levels = None if noise is None else _checked_noise(noise, seen) / scale[seen.nonzero()[2]]
        t = units.time.to_scaled(times[:, None], float)[:, 0]
        return cls(t, units.values.to_scaled(readings, float), seen, levels)

    @property
    def rows(self) -> Int[np.ndarray, " N"]:
        """The position in `t` of each reading."""
        return self.seen.nonzero()[0]

    @property
    def gauges(self) -> Int[np.ndarray, " N"]:
        """The gauge of each reading."""
        return self.seen.nonzero()[1]

    @property
    def fields(self) -> Int[np.ndarray, " N"]:
        """The field of each reading."""
        return self.seen.nonzero()[2]


@jax.jit
def _values(
    network: Network, x: Float[Array, "G Q d"], t: Float[Array, " T"], mu: Float[Array, "S k"]
) -> Float[Array, "S T P C"]:
    def run(row: Array) -> Array:
        inputs = jnp.hstack([t[:, None], jnp.broadcast_to(row, (len(t), len(row)))])
        return evaluate_sites(network, blocks.coefficients(network, inputs), x)

    return jax.vmap(run)(mu)


@jax.jit
def _slopes(
    network: Network, x: Float[Array, "G Q d"], t: Float[Array, " T"], mu: Float[Array, "S k"]
) -> tuple[Float[Array, "S T P C k"], Float[Array, "S T P C"]]:
    # Rows are independent, so one shift that all share gives each its own derivative.
    def shifted(shift: Array) -> tuple[Array, Array]:
        y = _values(network, x, t, mu + shift[None])
        return y, y

    return jax.jacfwd(shifted, has_aux=True)(jnp.zeros_like(mu[0]))


def _checked_readings(
    readings: ArrayLike, shape: tuple[int, int, int]
) -> Float[np.ndarray, "T P C"]:
    array = np.ma.asarray(readings)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"readings must hold real numbers, not {array.dtype}; mark gaps with NaN")
    if array.shape != shape and (*array.shape, 1) != shape:
        raise ValueError(
            f"readings has shape {array.shape}, but the times, gauges and fields call for "
            f"{shape}; fill what was not observed with NaN"
        )
    filled = np.ma.filled(array.astype(float), np.nan).reshape(shape)
    if np.isinf(filled).any():
        raise ValueError("readings holds infinity; mark bad readings with NaN")
    return filled


def _checked_noise(noise: ArrayLike, seen: Bool[np.ndarray, "T P C"]) -> Float[np.ndarray, " N"]:
    try:
        levels = np.broadcast_to(np.asarray(noise, float), seen.shape)[seen]
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if not (np.isfinite(levels) & (levels > 0)).all():
        raise ValueError(
            f"noise must be positive standard deviations that broadcast to {seen.shape}: one "
            "number, or one for each field"
        )
    return levels
