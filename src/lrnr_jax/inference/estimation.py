"""`estimate`: a family's physical parameters from gauge readings."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lrnr_jax.common.arguments import check_fraction, check_whole
from lrnr_jax.data.validation import finite_vector
from lrnr_jax.inference.search import best_apart, covariance, refine
from lrnr_jax.network import blocks
from lrnr_jax.network.meta import Network
from lrnr_jax.network.model import Model
from lrnr_jax.network.quasirandom import spread, varying
from lrnr_jax.reduction.fast.evaluator import FastLRNR, evaluate_sites, uncompressed

_SCANNED_TIMES = 64
_SCANNED_AT_ONCE = 32
# Another minimum is a rival if its log likelihood is within this of the best.
_RIVAL = 3.0
# The least noise assumed, as a share of a field's deviation: usually, and where the readings
# are too few for their residuals to show it.
_LEAST_NOISE, _UNKNOWN_NOISE = 1e-3, 5e-2


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` returns, in the user's units.

    Attributes:
        names: The parameters' names.
        parameters: The best fit.
        interval: A lower and an upper end for each, at 95%. It spans any rival fit too.
        covariance: Of the best fit.
        residual: The root mean square misfit, as a share of each field's deviation.
        predicted: The fields at the times and gauges under the best fit.
        undetermined: The parameters whose interval covers over a third of their range.
        at_edge: Those whose best fit is an end of the fitted range; the truth may lie beyond.
    """

    names: tuple[str, ...]
    parameters: Float[np.ndarray, " k"]
    interval: Float[np.ndarray, "k 2"]
    covariance: Float[np.ndarray, "k k"]
    residual: float
    predicted: Float[np.ndarray, "T P C"]
    undetermined: tuple[str, ...]
    at_edge: tuple[str, ...]

    @property
    def deviation(self) -> Float[np.ndarray, " k"]:
        """Each parameter's standard deviation."""
        return np.sqrt(self.covariance.diagonal())

    def as_dict(self) -> dict[str, Any]:
        """All but `predicted`, ready for JSON."""
        return {k: np.asarray(v).tolist() for k, v in vars(self).items() if k != "predicted"}

    def __str__(self) -> str:
        lines = [
            f"{name} = {value:.6g}, 95% from {low:.6g} to {high:.6g}"
            + " (not determined by these readings)" * (name in self.undetermined)
            + " (at the edge of the fitted range)" * (name in self.at_edge)
            for name, value, (low, high) in zip(
                self.names, self.parameters, self.interval, strict=True
            )
        ]
        return "\n".join([*lines, f"residual {self.residual:.2%} of the fields' deviation"])


def estimate(
    fast: FastLRNR | Model,
    times: Any,
    readings: Any,
    *,
    noise: Any = None,
    gauges: Any = None,
    starts: int | None = None,
    allowance: float = 0.0025,
) -> Estimate:
    """Find the μ that minimises Σ log(1 + ((û(t, x; μ) - reading) / σ)² / 4) within its range.

    Shocks make this misfit non-convex, so many starts are scored at once, and the best eight
    are refined by Gauss-Newton steps. A warning names any parameter left undetermined.

    Args:
        fast: A family's FastLRNR.
        times: (T,), in any order.
        readings: (T, P, C), with NaN where nothing was observed.
        noise: σ in the fields' units, as anything that broadcasts to `readings`. By default
            each field's is estimated from the residuals.
        gauges: (P, d), only if `fast` is of a region or is a full `Model`.
        starts: How many to score; by default 128 for one parameter, doubling up to 1024.
        allowance: A standard deviation added to each parameter's, as a share of its range, for
            errors of the model that look like a change of parameters and so leave no residual.
    """
    network, x = _network_at(fast, gauges)
    units, dtype = fast.units, network.gains.dtype
    times, scale = finite_vector(times, "times"), np.array(units.values.scale)
    readings = _readings(readings, (len(times), x.shape[0] * x.shape[1], len(scale)))
    seen = ~np.isnan(readings) & (scale > 0)
    if not seen.any():
        raise ValueError("readings holds no value of any field that varies; pass at least one")
    units.time.warn_outside(times[seen.any(axis=(1, 2)), None])
    t, target = units.time.to_scaled(times[:, None], dtype), units.values.to_scaled(readings, float)
    active, (rows, sites, fields) = varying(units)[1:], np.nonzero(seen)
    starts = 64 * 2 ** min(len(active), 4) if starts is None else starts
    check_whole(starts, "starts")
    check_fraction(allowance, "allowance", zero=True)
    given = None if noise is None else _noise(noise, seen) / scale[fields]

    def noise_of(residuals: np.ndarray) -> np.ndarray:
        if given is not None:
            return np.maximum(given, 1e-6)
        levels = np.zeros(len(scale))
        for field in np.unique(fields):
            own = abs(residuals[fields == field])
            least = _LEAST_NOISE if len(own) >= 5 * len(active) else _UNKNOWN_NOISE
            levels[field] = max(1.48 * np.median(own), least)
        return levels[fields]

    def linearise(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes, y = (np.asarray(a, float) for a in _slopes(network, x, t, points.astype(dtype)))
        return y[:, seen] - target[seen], slopes[:, seen] * active

    candidates = spread(-(-starts // _SCANNED_AT_ONCE) * _SCANNED_AT_ONCE, len(active)) * active
    observed = np.flatnonzero(seen.any(axis=(1, 2)))
    some = observed[np.linspace(0, len(observed) - 1, min(len(t), _SCANNED_TIMES)).astype(int)]
    scanned = [
        _values(network, x, t[some], part.astype(dtype))
        for part in np.split(candidates, len(candidates) // _SCANNED_AT_ONCE)
    ]
    costs = abs(np.concatenate(scanned) - target[some])[:, seen[some]].sum(axis=1)
    found = refine(linearise, best_apart(candidates, costs), noise_of)

    # Readings of one gauge within an eighth of the record share the model's errors.
    eighths = np.argsort(np.argsort(times))[rows] * 8 // len(times)
    scaled = covariance(found, 8 * sites + eighths) + np.diag(2 * allowance * active) ** 2
    rivals, reach = (
        found.points[found.costs < found.costs[0] + _RIVAL],
        2 * scaled.diagonal() ** 0.5,
    )
    ends = np.clip([rivals.min(axis=0) - reach, rivals.max(axis=0) + reach], -1, 1)
    best, mu = found.points[0], units.parameters
    y = np.asarray(_slopes(network, x, t, found.points.astype(dtype))[1], float)[0]
    result = Estimate(
        mu.names,
        mu.from_scaled(best),
        mu.from_scaled(ends).T,
        scaled * np.outer(mu.scale, mu.scale),
        float(np.sqrt(np.mean((found.residuals * found.noise) ** 2))),
        units.values.from_scaled(y),
        tuple(mu.names[i] for i in np.flatnonzero(ends[1] - ends[0] > 2 / 3)),
        tuple(mu.names[i] for i in np.flatnonzero(abs(best) == 1)),
    )
    if result.undetermined:
        warnings.warn(
            f"the readings do not determine {', '.join(result.undetermined)}; add gauges, "
            "fields or times",
            stacklevel=2,
        )
    return result


@jax.jit
def _values(
    network: Network, x: Float[Array, "G Q d"], t: Float[Array, "T 1"], mu: Float[Array, "S k"]
) -> Float[Array, "S T P C"]:
    def run(one: Array) -> Array:
        inputs = jnp.hstack([t, jnp.broadcast_to(one, (len(t), len(one)))])
        return evaluate_sites(network, blocks.coefficients(network, inputs), x)

    return jax.vmap(run)(mu)


@jax.jit
def _slopes(
    network: Network, x: Float[Array, "G Q d"], t: Float[Array, "T 1"], mu: Float[Array, "S k"]
) -> tuple[Float[Array, "S T P C k"], Float[Array, "S T P C"]]:
    """The derivative of `_values` by each row's own parameters, and the values."""

    def shifted(shift: Array) -> tuple[Array, Array]:
        y = _values(network, x, t, mu + shift[None])
        return y, y

    return jax.jacfwd(shifted, has_aux=True)(jnp.zeros_like(mu[0]))


def _network_at(fast: Any, gauges: Any) -> tuple[Network, Any]:
    """A network with stacked factors, and the scaled points of each set."""
    if not isinstance(fast, FastLRNR | Model):
        raise ValueError(f"fast must be a FastLRNR, not {type(fast).__name__}; see lrnr.compress")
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
    return fast.network, fast._sites(gauges)


def _readings(readings: Any, shape: tuple[int, int, int]) -> Float[np.ndarray, "T P C"]:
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


def _noise(noise: Any, seen: np.ndarray) -> Float[np.ndarray, " N"]:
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
