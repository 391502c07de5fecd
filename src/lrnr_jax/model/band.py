"""The 95% band around a model's prediction.

A band from derivatives would be far too wide on a shock and far too narrow beside it. This one
evaluates the model itself along each principal axis of the uncertainty in its inputs (t, μ).
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.common.arrays import memory_blocks
from lrnr_jax.common.notices import warn
from lrnr_jax.model import blocks
from lrnr_jax.model.accuracy import DEVIATIONS, own_error
from lrnr_jax.model.model import Model, sum_at
from lrnr_jax.model.terms import Sum
from lrnr_jax.model.units import varying

# A wave could be missed between the ends of a long axis, so the axis is sampled at this spacing.
_SPACING = 0.06
# The maximum number of samples on each side of an axis, which bounds the cost.
_MOST_STEPS = 6
# No band is narrower than the rounding of a network in float32.
_ROUNDING = 1e-5


class Band(NamedTuple):
    """The ends of a 95% band, in the user's units."""

    lower: Float[np.ndarray, "T ... C"]
    upper: Float[np.ndarray, "T ... C"]


def band(
    model: Model,
    fits: Float[np.ndarray, "R T k"],
    points: ArrayLike,
    covariance: Float[np.ndarray, "k k"] | float = 0.0,
    widening: float = 1.0,
) -> Band:
    """The band around the first of `fits`, made wide enough to contain the other fits too.

    The axes and the model's scatter are independent, so their contributions add in squares. For
    a field that is linear in (t, μ), that gives two standard deviations exactly.

    Args:
        model: Any model.
        fits: Rows of scaled inputs: the best fit, and any that are nearly as likely.
        points: The points, in the user's units and shape.
        covariance: The covariance of the best fit's scaled inputs, without the model's own shift.
        widening: The minimum factor on the model's own error. Far from the runs it is larger.
    """
    _warn_unless_measured(model)
    own = own_error(model.accuracy, model.units)
    factors = np.maximum(own.widening(model.units, fits[0]), widening)
    query = model._query(points)
    query.warn_outside()
    x = np.asarray(query.x)

    ends = np.empty((2, fits.shape[1], len(x), len(model.fields)))
    for i, factor in enumerate(factors):
        widened = own.widened(factor)
        moved = _along_axes(fits[0, i], covariance, widened.shift * varying(model.units))
        rows = np.vstack([fits[:, i], *moved])
        starts = np.cumsum([len(fits), *map(len, moved)])[:-1]
        scatter = np.hypot(DEVIATIONS * np.array(widened.scatter), _ROUNDING)
        for block in memory_blocks(len(x), len(rows) * len(model.fields)):
            values, terms = scaled_fields(model, rows, x[block])
            rivals, *axes = np.split(values, starts)
            for end, sign in zip(ends, (-1, 1), strict=True):
                reaches = (np.maximum(sign * (axis - rivals[0]), 0).max(axis=0) for axis in axes)
                reach = np.sqrt(scatter**2 + sum(part**2 for part in reaches))
                scaled = sign * ((sign * rivals).max(axis=0) + reach)
                end[i, block] = model.units.floored(terms.from_scaled(scaled))
    if query.masked is not None:
        ends[:, :, query.masked] = np.nan
    return Band(*ends.reshape(2, len(factors), *query.shape, len(model.fields)))


def scaled_fields(
    model: Model,
    inputs: Float[np.ndarray, "R k"],
    x: Float[np.ndarray, "N d"],
    volumes: Float[np.ndarray, " N"] | None = None,
) -> tuple[Float[np.ndarray, "R N C"], Sum]:
    """The scaled fields at scaled inputs and points, and the terms that convert them."""
    y = np.array([blocks.evaluate_ragged(model.network, row, x) for row in inputs.astype(x.dtype)])
    terms = sum_at(model, inputs, x, volumes)
    return np.asarray(terms.scaled(y.astype(float))), terms


def _along_axes(
    best: Float[np.ndarray, " k"],
    covariance: Float[np.ndarray, "k k"] | float,
    shifts: Float[np.ndarray, " k"],
) -> list[Float[np.ndarray, "_ k"]]:
    """Inputs along each axis of the 95% ellipsoid around `best`."""
    variances, directions = np.linalg.eigh(covariance + np.diag(shifts**2))
    kept = variances > np.finfo(float).eps
    # Only the model's own shift may take the inputs a little beyond the fitted range.
    limit = np.maximum(1, abs(best)) + DEVIATIONS * shifts
    moved = []
    for axis in (DEVIATIONS * np.sqrt(variances[kept]) * directions[:, kept]).T:
        steps = min(math.ceil(np.linalg.norm(axis) / _SPACING), _MOST_STEPS)
        fractions = np.delete(np.linspace(-1, 1, 2 * steps + 1), steps)
        moved.append(np.clip(best + np.outer(fractions, axis), -limit, limit))
    return moved


def _warn_unless_measured(model: Model) -> None:
    own = model.accuracy and model.accuracy.own_error
    if not (own and own.withheld):
        source = "measured on its training runs" if own else "only a guess"
        warn(
            f"the model's own error is {source}, so the band may be too narrow; fit with "
            "withheld data as validation, or call lrnr.calibrate(model, withheld)"
        )
