"""How far the true parameters may lie from the best fit, in scaled units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.inversion.minima import FREEDOM, Minima, weights
from lrnr_jax.inversion.observations import Observations

# A 95% interval reaches this many deviations to either side.
DEVIATIONS = 2.0
# Scaled parameters run from -1 to 1.
SPAN = 2.0
# The inverse of the variance of a parameter that is uniform over that range.
PRIOR_PRECISION = 3.0

# Another minimum is a rival if its log likelihood is within this of the best: odds of 1 to 20.
_RIVAL = 3.0
# Readings of one gauge within one of this many stretches of the record share the model's errors.
_STRETCHES = 8


class Posterior(NamedTuple):
    """What the readings say of the parameters.

    Attributes:
        rivals: The best fit, and then every other minimum that is nearly as likely.
        covariance: Of the best fit.
    """

    rivals: Float[np.ndarray, "R k"]
    covariance: Float[np.ndarray, "k k"]

    @property
    def best(self) -> Float[np.ndarray, " k"]:
        """The most likely parameters."""
        return self.rivals[0]

    @property
    def interval(self) -> Float[np.ndarray, "2 k"]:
        """The lower and the upper ends at 95%, which span the rivals too."""
        reach = DEVIATIONS * self.covariance.diagonal() ** 0.5
        return np.clip([self.rivals.min(axis=0) - reach, self.rivals.max(axis=0) + reach], -1, 1)


def posterior(
    minima: Minima,
    observed: Observations,
    free: Float[np.ndarray, " k"],
    allowance: Float[np.ndarray, " k"],
) -> Posterior:
    """The posterior about `minima`, with a further deviation of `allowance` of each range.

    A parameter that is not `free` is the same in all runs, and so is known exactly.
    """
    ranks = np.argsort(np.argsort(observed.t))
    stretches = ranks[observed.rows] * _STRETCHES // len(ranks)
    covariance = _covariance(minima, _STRETCHES * observed.gauges + stretches)
    rivals = minima.points[minima.costs < minima.costs[0] + _RIVAL]
    covariance += np.diag(SPAN * allowance) ** 2
    return Posterior(rivals, covariance * np.outer(free, free))


def _covariance(minima: Minima, groups: Int[np.ndarray, " N"]) -> Float[np.ndarray, "k k"]:
    """The best point's covariance, were the parameters uniform over their range beforehand.

    In each direction it is the larger of two estimates. One takes the readings as independent.
    The other is a sandwich over `groups` of readings, and so sees errors that they share.
    """
    z, slopes = minima.residuals, minima.slopes
    unknowns = slopes.shape[1]
    # The Fisher information of Student's t about its centre.
    information = (FREEDOM + 1) / (FREEDOM + 3)
    precision = information * slopes.T @ slopes + PRIOR_PRECISION * np.eye(unknowns)
    sizes, axes = np.linalg.eigh(precision)
    root = axes / np.sqrt(sizes)

    # In the coordinates of `root` the first estimate is the identity.
    scores = np.zeros((groups.max() + 1, unknowns))
    np.add.at(scores, groups, (weights(z) * z)[:, None] * slopes @ root)
    sandwich, turn = np.linalg.eigh(scores.T @ scores)
    root = root @ turn * np.sqrt(np.maximum(sandwich, 1))
    return root @ root.T
