"""`estimate`: a family's physical parameters from gauge readings."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.common.arguments import check_fraction, check_whole
from lrnr_jax.common.notices import warn
from lrnr_jax.common.types import Json
from lrnr_jax.inference.intervals import SPAN, Posterior, posterior
from lrnr_jax.inference.observations import Observations, Response
from lrnr_jax.inference.search import Minima, default_starts, search
from lrnr_jax.network.model import Model
from lrnr_jax.network.quasirandom import varying
from lrnr_jax.reduction.fast.evaluator import FastLRNR

# A parameter is undetermined if its interval covers more than this share of its range.
_WIDEST_USEFUL = 1 / 3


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

    def as_dict(self) -> Json:
        """All but `predicted`, ready for JSON."""
        return {k: np.asarray(v).tolist() for k, v in vars(self).items() if k != "predicted"}

    def __str__(self) -> str:
        lines = []
        for name, value, (low, high) in zip(
            self.names, self.parameters, self.interval, strict=True
        ):
            line = f"{name} = {value:.6g}, 95% from {low:.6g} to {high:.6g}"
            if name in self.undetermined:
                line += " (not determined by these readings)"
            if name in self.at_edge:
                line += " (at the edge of the fitted range)"
            lines.append(line)
        return "\n".join([*lines, f"residual {self.residual:.2%} of the fields' deviation"])


def estimate(
    fast: FastLRNR | Model,
    times: ArrayLike,
    readings: ArrayLike,
    *,
    noise: ArrayLike | None = None,
    gauges: ArrayLike | None = None,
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
    response = Response.of(fast, gauges)
    observed = Observations.of(response, times, readings, noise)
    free = varying(fast.units)[1:]
    starts = default_starts(len(free)) if starts is None else check_whole(starts, "starts")
    allowance = check_fraction(allowance, "allowance", zero=True)

    minima = search(response, observed, starts)
    belief = posterior(minima, observed, allowance * free)
    result = _in_user_units(response, observed, minima, belief)
    if result.undetermined:
        names = ", ".join(result.undetermined)
        warn(f"the readings do not determine {names}; add gauges, fields or times")
    return result


def _in_user_units(
    response: Response, observed: Observations, minima: Minima, belief: Posterior
) -> Estimate:
    mu = response.units.parameters
    lower, upper = belief.interval
    # The search has compiled this call for these shapes, where `values` would compile anew.
    predicted, _ = response.linearised(observed.t, minima.points)
    return Estimate(
        names=mu.names,
        parameters=mu.from_scaled(belief.best),
        interval=mu.from_scaled(belief.interval).T,
        covariance=belief.covariance * np.outer(mu.scale, mu.scale),
        residual=float(np.sqrt(np.mean((minima.residuals * minima.noise) ** 2))),
        predicted=response.units.values.from_scaled(predicted[0]),
        undetermined=tuple(
            mu.names[i] for i in np.flatnonzero(upper - lower > _WIDEST_USEFUL * SPAN)
        ),
        at_edge=tuple(mu.names[i] for i in np.flatnonzero(abs(belief.best) == 1)),
    )
