"""`estimate`: a family's physical parameters from gauge readings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from lrnr_jax.common.arguments import check_fraction, check_whole
from lrnr_jax.common.notices import warn
from lrnr_jax.common.types import Json
from lrnr_jax.inversion.intervals import SPAN, Posterior, posterior
from lrnr_jax.inversion.minima import MOST_STARTS, Minima, default_starts, search
from lrnr_jax.inversion.observations import Observations
from lrnr_jax.inversion.response import Response, check_family
from lrnr_jax.model.accuracy import OwnError
from lrnr_jax.model.model import Model
from lrnr_jax.reduction.fast.evaluator import FastLRNR
from lrnr_jax.reduction.fast.sites import sites_of

# A parameter is undetermined if its interval covers more than this share of its range.
_WIDEST_USEFUL = 1 / 3


class _Default(float):
    """A default that can be told from the same number passed by the user."""


# For a model whose own error was never measured. It suited the blast-wave and shallow-water
# families, whose errors are a few in a thousand.
USUAL_ALLOWANCE = _Default(0.0025)
# And its scatter: a hundredth of each field's deviation.
_USUAL_SCATTER = 0.01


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
        fixed: Those that have one value in all runs, and so were not estimated.
    """

    names: tuple[str, ...]
    parameters: Float[np.ndarray, " k"]
    interval: Float[np.ndarray, "k 2"]
    covariance: Float[np.ndarray, "k k"]
    residual: float
    predicted: Float[np.ndarray, "T P C"]
    undetermined: tuple[str, ...]
    at_edge: tuple[str, ...]
    fixed: tuple[str, ...] = ()

    @property
    def deviation(self) -> Float[np.ndarray, " k"]:
        """Each parameter's standard deviation."""
        return np.sqrt(self.covariance.diagonal())

    def as_dict(self) -> Json:
        """All but `predicted`, ready for JSON."""
        return {k: np.asarray(v).tolist() for k, v in vars(self).items() if k != "predicted"}

    def __str__(self) -> str:
        lines = [parameter_line(self, i) for i in range(len(self.names))]
        return "\n".join([*lines, f"residual {self.residual:.2%} of the fields' deviation"])


def estimate(
    fast: FastLRNR | Model,
    times: ArrayLike,
    readings: ArrayLike,
    *,
    noise: ArrayLike | None = None,
    gauges: ArrayLike | None = None,
    starts: int | None = None,
    allowance: float = USUAL_ALLOWANCE,
) -> Estimate:
    """Find the μ that minimises Σ log(1 + ((û(t, x; μ) - reading) / σ)² / 4) within its range.

    Shocks make this misfit non-convex, so many starts are scored at once, and the best eight
    are refined by Gauss-Newton steps. A warning names any parameter left undetermined.

    Args:
        fast: A family's FastLRNR, or its full `Model`.
        times: (T,) numbers or dates, in any order.
        readings: (T, P, C), masked or NaN where nothing was observed.
        noise: σ in the fields' units, as anything that broadcasts to `readings`. By default
            each field's is estimated from the residuals.
        gauges: (P, d), only if `fast` is of a region or is a full `Model`.
        starts: How many to score; by default 128 for one parameter, doubling up to 1024.
        allowance: A standard deviation added to each parameter's, as a share of its range, for
            errors of the model that look like a change of parameters and so leave no residual.
            If it is left out, and the model's own was measured on withheld runs, that is used.
    """
    _check_model(fast, gauges)
    response = Response(sites_of(fast, gauges), fast.units)
    observed = Observations.of(response.sites, fast.units, times, readings, noise)
    fast.units.time.warn_outside(observed.times[observed.rows, None])
    unknowns = len(response.free)
    starts = default_starts(unknowns) if starts is None else starts
    check_whole(starts, "starts", most=MOST_STARTS)

    minima = search(response, observed, starts)
    belief = posterior(minima, observed, response.free, _allowances(fast, allowance))
    return summarised(response, observed, minima, belief)


def summarised(
    response: Response, observed: Observations, minima: Minima, belief: Posterior
) -> Estimate:
    """The outcome of a search in the user's units, with a warning of what it left open."""
    unknowns = response.unknowns
    lower, upper = belief.interval

    def named(chosen: Bool[np.ndarray, " k"]) -> tuple[str, ...]:
        return tuple(unknowns.names[i] for i in np.flatnonzero(chosen))

    undetermined = named(upper - lower > _WIDEST_USEFUL * SPAN)
    if undetermined:
        warn(
            f"the readings do not determine {', '.join(undetermined)}; add gauges, fields or times"
        )
    # The search has compiled this call for these shapes, where `values` would compile anew.
    predicted, _ = response.linearised(observed.t, minima.points)
    return Estimate(
        names=unknowns.names,
        parameters=unknowns.from_scaled(belief.best),
        interval=unknowns.from_scaled(belief.interval).T,
        covariance=belief.covariance * np.outer(unknowns.scale, unknowns.scale),
        residual=float(np.sqrt(np.mean((minima.residuals * minima.noise) ** 2))),
        predicted=response.sites.from_scaled(predicted[0]),
        undetermined=undetermined,
        at_edge=named(abs(belief.best) == 1),
        fixed=named(response.free == 0),
    )


def own_error(model: Model | FastLRNR) -> OwnError | None:
    """What was measured of a family's own error, if anything was."""
    return model.accuracy.own_error if model.accuracy else None


def own_error_or_usual(model: Model) -> OwnError:
    """The measured error, or else that of a good fit."""
    return own_error(model) or OwnError(
        shift=SPAN * USUAL_ALLOWANCE,
        scatter=(_USUAL_SCATTER,) * len(model.fields),
        allowance=(USUAL_ALLOWANCE,) * len(model.parameter_names),
        withheld=False,
    )


def _allowances(fast: Model | FastLRNR, given: float) -> Float[np.ndarray, " k"]:
    measured = own_error(fast)
    if given is USUAL_ALLOWANCE and measured and measured.withheld:
        return np.array(measured.allowance)
    return np.full(len(fast.parameter_names), check_fraction(given, "allowance", zero=True))


def _check_model(fast: FastLRNR | Model, gauges: ArrayLike | None) -> None:
    if not isinstance(fast, FastLRNR | Model):
        raise ValueError(f"fast must be a FastLRNR, not {type(fast).__name__}; see lrnr.compress")
    check_family(fast, "fast")
    if (gauges is None) != (isinstance(fast, FastLRNR) and fast.region is None):
        raise ValueError(
            "gauges must be given for a Model or a region's FastLRNR, and left out for a "
            "FastLRNR that has its own"
        )


def parameter_line(
    found: Estimate, index: int, show: Callable[[float], str] = "{:.6g}".format
) -> str:
    """One parameter's line of the summary, with its numbers written by `show`."""
    name = found.names[index]
    low, high = found.interval[index]
    line = f"{name} = {show(found.parameters[index])}"
    if name in found.fixed:
        return f"{line} (fixed, so not estimated)"
    line += f", 95% from {show(low)} to {show(high)}"
    if name in found.undetermined:
        line += " (not determined by these readings)"
    if name in found.at_edge:
        line += " (at the edge of the fitted range)"
    return line
