"""The 95% band of a reconstructed field, in scaled units.

A band from derivatives would be far too wide on a shock and far too narrow beside it. This one
evaluates the model itself at the ends of each principal axis of the uncertainty in (t, μ).
"""

import math

import numpy as np
from jaxtyping import Float

from lrnr_jax.inversion.intervals import DEVIATIONS, Posterior
from lrnr_jax.inversion.response import Response, values_at
from lrnr_jax.model.accuracy import OwnError
from lrnr_jax.model.quasirandom import varying

# A wave could pass unseen between the ends of a long axis, so it is sampled at about this spacing,
_SPACING = 0.06
# but no more often than this to either side.
_MOST_STEPS = 6


def reaches(
    response: Response, t: Float[np.ndarray, " T"], belief: Posterior, own: OwnError
) -> tuple[Float[np.ndarray, "T P C"], Float[np.ndarray, "T P C"]]:
    """How far the band reaches below and above the best fit.

    The axes and the model's scatter are independent, so their reaches add in squares. For a field
    that is linear in (t, μ), that gives two standard deviations exactly.
    """
    inputs = response.inputs(t, belief.rivals)
    fits = values_at(response.sites, inputs)
    best = fits[0]
    below = np.broadcast_to((DEVIATIONS * np.array(own.scatter)) ** 2, best.shape).copy()
    above = below.copy()
    # The model's own shift may lead a little beyond the fitted range; nothing else should.
    limit = np.maximum(1, abs(inputs[0])) + DEVIATIONS * own.shift
    for axis in _axes(response, belief, own.shift):
        steps = min(math.ceil(np.linalg.norm(axis) / _SPACING), _MOST_STEPS)
        shares = np.arange(1, steps + 1) / steps
        moves = np.outer(np.concatenate([shares, -shares]), axis)
        members = values_at(response.sites, np.clip(inputs[0] + moves[:, None], -limit, limit))
        below += np.maximum(best - members.min(axis=0), 0) ** 2
        above += np.maximum(members.max(axis=0) - best, 0) ** 2
    # Like the parameters' intervals, the band spans every rival fit.
    return np.sqrt(below) + best - fits.min(axis=0), np.sqrt(above) + fits.max(axis=0) - best


def _axes(response: Response, belief: Posterior, shift: float) -> Float[np.ndarray, "axes k"]:
    """The half axes of the 95% ellipsoid of (t, μ): the posterior's, and the model's own shift."""
    covariance = response.to_inputs @ belief.covariance @ response.to_inputs.T
    covariance += np.diag(shift * varying(response.units)) ** 2
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > np.finfo(float).eps
    return (DEVIATIONS * np.sqrt(variances[kept]) * directions[:, kept]).T
