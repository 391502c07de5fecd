"""Whether the best member of a family explains the readings, in scaled units."""

import numpy as np
from jaxtyping import Float

from lrnr_jax.inversion.minima import DEVIATION_PER_MEDIAN, Minima
from lrnr_jax.inversion.observations import Observations
from lrnr_jax.model.accuracy import OwnError

# A gauge is explained while its residuals are at most this many times what is expected. Chance
# alone stays far below it, but the model's error at one gauge can be twice its usual size.
MOST_MISFIT = 3.0
# No one reading counts for more deviations than this, so that a few spikes raise no alarm.
_SPIKE = 10.0
# Unless the user says so, noise is not believed to exceed this share of the field's deviation.
# Otherwise readings that are nothing but noise would be explained by any member.
_MOST_NOISE = 0.1
# Below this, residuals are those of rounding.
_LEAST_NOISE = 1e-4


def misfits(
    observed: Observations, minima: Minima, own: OwnError, parameters: int
) -> Float[np.ndarray, " P"]:
    """Each gauge's root mean square residual, over what noise and the model's error account for.

    The search's own noise level would not do, since it grows with any misfit.
    """
    residuals = minima.residuals * minima.noise
    slopes = minima.slopes[:, :parameters] * minima.noise[:, None]
    noise = _white_noise(observed, residuals) if observed.noise is None else observed.noise
    variances = np.maximum(noise, _LEAST_NOISE) ** 2 + own.variances(slopes, observed.fields)
    squares = np.minimum(residuals**2 / variances, _SPIKE**2)
    gauges = observed.seen.shape[1]
    counts = np.bincount(observed.gauges, minlength=gauges)
    return np.sqrt(np.bincount(observed.gauges, squares, gauges) / np.maximum(counts, 1))


def _white_noise(
    observed: Observations, residuals: Float[np.ndarray, " N"]
) -> Float[np.ndarray, " N"]:
    """Each reading's noise, from the part of its series' residual that changes at every step."""
    noise = np.zeros(len(residuals))
    readings = observed.target[observed.seen]
    for field in np.unique(observed.fields):
        of_field = observed.fields == field
        series = [
            np.flatnonzero(of_field & (observed.gauges == gauge))
            for gauge in np.unique(observed.gauges[of_field])
        ]
        in_time = [own[np.argsort(observed.t[observed.rows[own]])] for own in series]
        steps = [np.diff(residuals[own]) for own in in_time]
        # A short series may look quiet by chance, so it gets at least the level of all gauges.
        pooled = _deviation(np.concatenate(steps))
        for own, own_steps in zip(series, steps, strict=True):
            most = _MOST_NOISE * max(1.0, readings[own].std())
            noise[own] = min(max(_deviation(own_steps), pooled), most)
    return noise


def _deviation(steps: Float[np.ndarray, " n"]) -> float:
    """The deviation of independent values whose differences are `steps`; infinite if unknown."""
    return DEVIATION_PER_MEDIAN * np.median(abs(steps)) / np.sqrt(2) if len(steps) else np.inf
