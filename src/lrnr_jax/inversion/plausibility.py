"""Whether the best member of a family explains the readings, and if not, why not."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.arrays import spread
from lrnr_jax.inversion.response import Observations, Response
from lrnr_jax.inversion.search import DEVIATION_PER_MEDIAN, Minima, scan, scanned_rows
from lrnr_jax.model.accuracy import RESIDUAL_CAP, OwnError

# The misfit is compared with that of simulated members: (batches, batch size), to bound memory.
_SIMULATED = (4, 100)
# The fraction of the simulated members that would be called unexplained.
_FALSE_ALARMS = 0.005
# The fraction of them that would get a wider band, and the widening factors that are tried.
_WIDENED = 0.2
_WIDENINGS = np.geomspace(1, 100, 49)
# Estimated noise is capped at this fraction of the field's deviation. Otherwise any member would
# explain readings that are pure noise.
_MOST_NOISE = 0.1
# Residuals below this are rounding errors.
_LEAST_NOISE = 1e-4

# Wrong units are suspected if converting the readings divides the residual by this factor.
_CONVERSION_GAIN = 3
# The number of members among which the best fit to the converted readings is sought.
_CONVERTED_MEMBERS = 1024


class Plausibility(NamedTuple):
    """Each gauge's misfit, its limit, and the factor on the model's error that would explain it."""

    misfit: Float[np.ndarray, " P"]
    limit: float
    widening: float


def plausibility(observed: Observations, minima: Minima, own: OwnError) -> Plausibility:
    """Compare the residuals with those that members of the family would leave at these gauges.

    A gauge's misfit is its root mean square residual, divided by the size expected from the noise
    and the model's error. A simulated member's residuals are white noise plus a model error, whose
    size at each gauge is drawn from the distribution measured on withheld runs.
    """
    residuals = (minima.residuals * minima.noise)[None]
    slopes = minima.slopes[:, : len(own.allowance)] * minima.noise[:, None]
    errors = np.sqrt(own.variances(slopes, observed.fields))
    noise = _noise(observed, residuals)
    triples = _triples(observed.series)
    counts = np.maximum(observed.seen.sum(axis=(0, 2)), 1)

    def misfits(residuals: np.ndarray, noise: np.ndarray, errors: np.ndarray) -> np.ndarray:
        # A running median of three removes single spikes, and keeps a lasting difference.
        a, b, c = (residuals / np.hypot(noise, errors)).T[triples]
        squares = np.minimum(np.clip(c, np.minimum(a, b), np.maximum(a, b)) ** 2, RESIDUAL_CAP**2)
        sums = np.zeros((len(counts), squares.shape[1]))
        np.add.at(sums, observed.gauges, squares)
        return np.sqrt(sums.T / counts)

    rng, worst = np.random.default_rng(0), []
    batches, size = _SIMULATED
    for _ in range(batches):
        sizes = own.misfit_at(rng.standard_normal((size, len(counts))))[:, observed.gauges]
        simulated = noise * rng.standard_normal(sizes.shape) + sizes * errors
        worst.append(misfits(simulated, _noise(observed, simulated), errors).max(axis=1))
    usual, limit = np.quantile(worst, [1 - _WIDENED, 1 - _FALSE_ALARMS])

    widened = misfits(residuals, noise, np.outer(_WIDENINGS, errors))
    enough = min((widened.max(axis=1) > usual).sum(), len(_WIDENINGS) - 1)
    return Plausibility(widened[0], float(limit), float(_WIDENINGS[enough]))


def _triples(series: list[Int[np.ndarray, " _"]]) -> Int[np.ndarray, "3 N"]:
    """For each reading, itself and its two nearest neighbours in its series, if it has two."""
    triples = np.tile(np.arange(sum(map(len, series))), (3, 1))
    for own in series:
        if len(own) >= 3:
            triples[:, own] = own[np.clip(np.arange(len(own)), 1, len(own) - 2) + np.c_[-1:2]]
    return triples


def _noise(observed: Observations, residuals: Float[np.ndarray, "M N"]) -> Float[np.ndarray, "M N"]:
    """Each reading's noise: as given, or estimated from differences of consecutive residuals.

    The search's own noise level is unsuitable, since it grows with any misfit.
    """
    if observed.noise is not None:
        return np.broadcast_to(np.maximum(observed.noise, _LEAST_NOISE), residuals.shape)

    def deviation(steps: np.ndarray) -> np.ndarray:
        if not steps.size:
            return np.full((len(steps), 1), np.inf)
        return DEVIATION_PER_MEDIAN * np.median(abs(steps), axis=1, keepdims=True) / np.sqrt(2)

    noise = np.zeros_like(residuals)
    readings = observed.target[observed.seen]
    for field in np.unique(observed.fields):
        series = [own for own in observed.series if observed.fields[own[0]] == field]
        steps = [np.diff(residuals[:, own]) for own in series]
        # A short series may look quiet by chance, so it gets at least the level of all gauges.
        pooled = deviation(np.hstack(steps))
        for own, own_steps in zip(series, steps, strict=True):
            most = _MOST_NOISE * max(1.0, readings[own].std())
            noise[:, own] = np.clip(np.maximum(deviation(own_steps), pooled), _LEAST_NOISE, most)
    return noise


def conversions(
    response: Response, observed: Observations, best: Float[np.ndarray, "1 u"]
) -> list[str]:
    """A remark for each field whose readings would fit a member after an offset or a factor."""
    sites, rows = response.sites, scanned_rows(observed)
    readings = np.ma.masked_invalid(sites.from_scaled(observed.target[rows]))
    members = np.vstack([best, spread(_CONVERTED_MEMBERS - 1, best.shape[1]) * response.free])
    batches = [
        _regressions(readings, np.ma.asarray(sites.from_scaled(values)) + 0 * readings)
        for values in scan(response, observed.t[rows], members)
    ]
    remarks = []
    for name, (residuals, factors, offsets) in zip(
        response.units.values.names, np.concatenate(batches, axis=-1), strict=True
    ):
        # Choose the simplest conversion that is clearly better than every simpler one.
        least, remark = residuals[0].min(), ""
        for kind in range(1, len(residuals)):
            i = residuals[kind].argmin()
            if _CONVERSION_GAIN * residuals[kind, i] < least and factors[kind, i]:
                least = residuals[kind, i]
                remark = _REMARKS[kind].format(factors[kind, i], offsets[kind, i])
        if remark:
            remarks.append(f"the readings of {name} {remark}")
    return remarks


_REMARKS = (
    "",
    "may lack an offset, since they differ from a member's by constants of up to {1:.3g}",
    "may be in other units, since they are about {0:.3g} times a member's",
    "may be in other units and lack an offset, since they vary {0:.3g} times as much as a member's",
)


def _regressions(
    readings: Float[np.ndarray, "T P C"], members: Float[np.ndarray, "S T P C"]
) -> Float[np.ndarray, "C 3 kinds S"]:
    """The residual, factor and largest offset of readings ≈ factor × member + offset per gauge.

    The four kinds of fit use: neither factor nor offset, only the offset, only the factor, both.
    """
    fits = []
    for scaled, shifted in ((False, False), (False, True), (True, False), (True, True)):
        y, x = (a - shifted * a.mean(axis=-3, keepdims=True) for a in (readings, members))
        factor = np.ones((len(x), 1, 1, x.shape[-1]))
        if scaled:
            factor = (x * y).sum((1, 2), keepdims=True) / (x * x).sum((1, 2), keepdims=True)
        offset = abs((readings - factor * members).mean(axis=1)).max(axis=1)
        residual = np.ma.sqrt(((y - factor * x) ** 2).mean(axis=(1, 2)))
        # Reject a conversion whose residual is still large beside the variation of the readings.
        useless = (scaled or shifted) & (
            _CONVERSION_GAIN * residual >= np.ma.anom(readings, 0).std((0, 1))
        )
        parts = (np.ma.masked_where(useless, residual), factor[:, 0, 0], offset)
        fits.append([np.ma.filled(part, np.inf) for part in parts])
    return np.transpose(fits, (3, 1, 0, 2))
