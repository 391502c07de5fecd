"""`estimate` and `reconstruct`: a family's parameters, and its whole field, from gauge readings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from lrnr_jax.common.arguments import check_fraction, check_whole
from lrnr_jax.common.arrays import DIFFERENCE_STEP
from lrnr_jax.common.notices import listing, warn
from lrnr_jax.common.types import Json
from lrnr_jax.data.validation import names_for
from lrnr_jax.inversion.plausibility import conversions, plausibility
from lrnr_jax.inversion.response import Observations, Response, check_family
from lrnr_jax.inversion.search import (
    MOST_STARTS,
    Posterior,
    default_starts,
    overshoot,
    posterior,
    search,
)
from lrnr_jax.model.accuracy import DEVIATIONS, SPAN, USUAL_ALLOWANCE, OwnError, own_error
from lrnr_jax.model.band import Band, band
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.model.units import show_time, time_numbers
from lrnr_jax.reduction.fast import FastLRNR, sites_of

# A parameter is undetermined if its interval covers more than this fraction of its range.
_WIDEST_USEFUL = 1 / 3

# A start time shifts every wave and narrows the minima, so the starts are multiplied by this.
_MORE_STARTS = 4


class _Default(float):
    """A default value that can be distinguished from the same number passed by the user."""


_DEFAULT_ALLOWANCE = _Default(USUAL_ALLOWANCE)


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` returns, in the user's units.

    Attributes:
        names: The parameters' names.
        parameters: The best fit.
        interval: The 95% interval of each parameter. It also spans other fits that are plausible.
        covariance: The covariance of the parameters at the best fit.
        residual: The root mean square misfit, as a fraction of each field's deviation.
        predicted: The fields at the times and gauges under the best fit.
        undetermined: The parameters whose interval covers over a third of their range.
        at_edge: The parameters whose best fit is an end of their range; the truth may lie beyond.
        fixed: The parameters that have one value in all runs, and so were not estimated.
        misfit: For each gauge, the residual divided by the size expected from noise and the model's
            own error. It is 0 for a gauge without readings.
        misfit_limit: For readings from the family, the largest misfit rarely exceeds this.
        widening: The factor by which the model's own error was raised to account for the
            residuals. The intervals and the band of `reconstruct` include it.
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
    misfit: tuple[float, ...] = ()
    misfit_limit: float = 3.0
    widening: float = 1.0

    @property
    def explained(self) -> bool:
        """Whether a member of the family explains every gauge. If not, no interval holds."""
        return max(self.misfit, default=0) <= self.misfit_limit

    @property
    def deviation(self) -> Float[np.ndarray, " k"]:
        """Each parameter's standard deviation."""
        return np.sqrt(self.covariance.diagonal())

    def as_dict(self) -> Json:
        """Every attribute except `predicted`, ready for JSON."""
        facts = {k: np.asarray(v).tolist() for k, v in vars(self).items() if k != "predicted"}
        return facts | {"explained": self.explained}

    def __str__(self) -> str:
        lines = [_parameter_line(self, i) for i in range(len(self.names))]
        lines.append(f"residual {self.residual:.2%} of the fields' deviation")
        return "\n".join([*lines, _misfit_line(self, self.misfit)])


def estimate(
    fast: FastLRNR | Model,
    times: ArrayLike | None,
    readings: ArrayLike,
    *,
    noise: ArrayLike | None = None,
    gauges: ArrayLike | None = None,
    starts: int | None = None,
    allowance: float = _DEFAULT_ALLOWANCE,
) -> Estimate:
    """Find the μ that minimises Σ log(1 + ((û(t, x; μ) - reading) / σ)² / 4) within its range.

    Shocks make this misfit non-convex, so many starts are scored at once, and the best eight
    are refined by Gauss-Newton steps. It warns if no member of the family explains the readings,
    and if they leave a parameter undetermined.

    Args:
        fast: A family's FastLRNR, or its full `Model`.
        times: (T,) numbers or dates, in any order; None for a steady family.
        readings: (T, P, C), masked or NaN where nothing was observed.
        noise: σ in the fields' units, as anything that broadcasts to `readings`. By default
            each field's noise is estimated from the residuals.
        gauges: (P, d), only if `fast` is of a region or is a full `Model`.
        starts: The number of starting points; by default 128, doubled per extra parameter to 1024.
        allowance: An extra standard deviation for each parameter, as a fraction of its range. It
            covers model errors that look like a change of parameters and so leave no residual.
            By default it is the value measured on withheld runs, if the model has one.
    """
    check_family(fast, "fast")
    if (gauges is None) != (isinstance(fast, FastLRNR) and fast.region is None):
        raise ValueError(
            "gauges must be given for a Model or a region's FastLRNR, and left out for a "
            "FastLRNR that has its own"
        )
    response = Response(sites_of(fast, gauges))
    observed = Observations(response.sites, times, readings, noise)
    fast.units.time.warn_outside(observed.times[observed.rows, None])
    count = len(fast.parameter_names)
    starts = default_starts(count) if starts is None else starts
    check_whole(starts, "starts", most=MOST_STARTS)

    own = own_error(fast.accuracy, fast.units)
    if allowance is not _DEFAULT_ALLOWANCE or not own.withheld:
        own = replace(own, allowance=(check_fraction(allowance, "allowance", zero=True),) * count)
    labels = [str(i + 1) for i in range(response.sites.count)]
    if isinstance(fast, FastLRNR):
        # The compression error is relative to the moving part, as scaled values are.
        own = replace(own, scatter=tuple(np.hypot(own.scatter, fast.error).tolist()))
        labels = list(fast.labels or labels)
    return _invert(response, observed, own, starts, labels)[0]


def _invert(
    response: Response, observed: Observations, own: OwnError, starts: int, labels: Sequence[str]
) -> tuple[Estimate, Posterior]:
    """The search, the check of its result, and the warnings of `estimate` and `reconstruct`."""
    minima = search(response, observed, starts)
    best = minima.points[:1]
    inputs = response.inputs(observed.t, best)[0, observed.rows]
    remoteness = float(own.widening(response.units, inputs).max())
    misfit, limit, widening = plausibility(observed, minima, own.widened(remoteness))
    own = own.widened(remoteness * widening)
    allowance = list(own.allowance)
    if response.start is not None:
        allowance.append(own.shift / (abs(response.to_inputs[0, -1]) or 1.0) / SPAN)
    belief = posterior(minima, observed, response.free, np.array(allowance))

    def named(chosen: Bool[np.ndarray, " k"]) -> tuple[str, ...]:
        return tuple(response.names[i] for i in np.flatnonzero(chosen))

    above, below = (response.from_scaled(best + sign * DIFFERENCE_STEP) for sign in (1, -1))
    slopes = (above - below) / (2 * DIFFERENCE_STEP)
    # The search has compiled this call for these shapes; `values` would need a new compilation.
    predicted, _ = response.linearised(observed.t, minima.points)
    found = Estimate(
        names=response.names,
        parameters=response.from_scaled(best)[0],
        interval=response.from_scaled(belief.interval).T,
        covariance=belief.covariance * np.outer(slopes, slopes),
        residual=float(np.sqrt(np.mean((minima.residuals * minima.noise) ** 2))),
        predicted=response.sites.from_scaled(predicted[0]),
        undetermined=named(np.ptp(belief.interval, axis=0) > _WIDEST_USEFUL * SPAN),
        at_edge=named(abs(belief.best) == 1),
        fixed=named(response.free == 0),
        misfit=tuple(misfit.tolist()),
        misfit_limit=limit,
        widening=remoteness * widening,
    )
    response.units.warn_far(inputs)
    if not found.explained:
        _warn_unexplained(found, labels, conversions(response, observed, best))
        return found, belief
    reach = DEVIATIONS * np.sqrt(belief.covariance.diagonal())
    if beyond := named((abs(belief.best) == 1) & (overshoot(minima) > reach)):
        warn(f"{listing(beyond)} may lie beyond the fitted range, and so outside the interval")
    if found.undetermined:
        names = ", ".join(found.undetermined)
        warn(f"the readings do not determine {names}; add gauges, fields or times")
    return found, belief


def _warn_unexplained(found: Estimate, labels: Sequence[str], causes: list[str]) -> None:
    pairs = zip(labels, found.misfit, strict=True)
    gauges = [label for label, misfit in pairs if misfit > found.misfit_limit]
    if not causes:
        edge = f"{listing(found.at_edge)} may lie beyond the fitted range, " * bool(found.at_edge)
        causes = [
            f"{edge}the event may be of another kind, or the gauges' places, their clock or "
            "`noise` may be wrong"
        ]
    warn(
        f"no member of the family explains the readings of gauge {listing(gauges)}, whose misfit "
        f"is up to {max(found.misfit):.1f} where a member's is under {found.misfit_limit:.1f}, so "
        f"the result is not to be trusted; {'; '.join(causes)}"
    )


def _misfit_line(found: Estimate, misfit: Sequence[float]) -> str:
    """The summary's line on whether the readings are explained."""
    worst = max(misfit, default=0)
    line = (
        f"{'A' if worst <= found.misfit_limit else 'No'} member of the family explains the "
        f"readings: the worst gauge's misfit is {worst:.1f}, and the limit is "
        f"{found.misfit_limit:.1f}."
    )
    widened = f" The model's own error was taken as {found.widening:.1f} times its usual size."
    return line + widened * (round(found.widening, 1) > 1)


def _parameter_line(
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


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """What `reconstruct` returns. All its times are on the readings' clock.

    Attributes:
        model: The family's model.
        estimate: The parameters with their intervals, and then the start time if one was passed.
        labels: The gauges' names.
        misfit: For each gauge, the residual divided by the size expected from noise and the model's
            own error. It is 0 for a gauge without readings.
    """

    model: Model
    estimate: Estimate
    labels: tuple[str, ...]
    misfit: Float[np.ndarray, " P"]
    _response: Response = field(repr=False)
    _belief: Posterior = field(repr=False)

    @property
    def parameters(self) -> Float[np.ndarray, " k"]:
        """The physical parameters that fit best."""
        return self.estimate.parameters[: len(self.model.parameter_names)]

    @property
    def start(self) -> float:
        """The time of the model's first frame, on the readings' clock."""
        shifted = self._response.start is not None
        return float(self.estimate.parameters[-1]) if shifted else self.model.time_range[0]

    @property
    def time_range(self) -> tuple[float, float]:
        """The times of the model's first and last frames, on the readings' clock."""
        first, last = self.model.time_range
        return self.start, last + (self.start - first)

    @property
    def explained(self) -> bool:
        """Whether a member of the family explains every gauge. If not, the band does not hold."""
        return bool(self.misfit.max() <= self.estimate.misfit_limit)

    def predict(self, times: ArrayLike | None, points: ArrayLike) -> Float[Array, "T ... C"]:
        """The fields at (T,) times or dates and (N, d) points."""
        return self.model.predict(model_times(self, times), points, parameters=self.parameters)

    def band(self, times: ArrayLike | None, points: ArrayLike) -> Band:
        """The 95% band around `predict`, for the noise, the search and the model's own error."""
        model, response = self.model, self._response
        numbers = model_times(self, times)
        model.units.time.warn_outside(numbers[:, None])
        elapsed = numbers - model.time_range[0]
        t = model.units.time.to_scaled((self.start + elapsed)[:, None], float)[:, 0]
        covariance = response.to_inputs @ self._belief.covariance @ response.to_inputs.T
        fits = response.inputs(t, self._belief.rivals)
        return band(model, fits, points, covariance, self.estimate.widening)

    def as_dict(self) -> Json:
        """The estimate and the verdict on it, ready for JSON."""
        return self.estimate.as_dict() | {
            "start": self.start,
            "explained": self.explained,
            "misfit": dict(zip(self.labels, self.misfit.tolist(), strict=True)),
        }

    def __str__(self) -> str:
        lines = [_parameter_line(self.estimate, i) for i in range(len(self.parameters))]
        if self._response.start is not None:
            lines.append(_parameter_line(self.estimate, -1, partial(show_time, self.model.units)))
        return "\n".join([*lines, _misfit_line(self.estimate, self.misfit.tolist())])

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name} {value:.6g}"
            for name, value in zip(self.estimate.names, self.estimate.parameters, strict=True)
        )
        return f"Reconstruction({values}, explained {self.explained})"


def reconstruct(
    model: Model,
    gauges: ArrayLike,
    times: ArrayLike | None,
    readings: ArrayLike,
    *,
    noise: ArrayLike | None = None,
    start: ArrayLike | None = None,
    labels: Sequence[str] | None = None,
) -> Reconstruction:
    """Find the member of a family that fits the readings so far, and with it the whole field.

    It searches as `estimate` does. It warns if no member explains the readings, and if they
    leave a parameter undetermined.

    Args:
        model: A family's model. Its band is reliable if `fit` had withheld runs as `validation`.
        gauges: (P, d), where the readings were taken.
        times: (T,) numbers or dates, in any order; None for a steady family.
        readings: (T, P, C), masked or NaN for gaps and for fields that were not observed.
        noise: σ in the fields' units, as anything that broadcasts to `readings`. By default
            each field's noise is estimated from the residuals.
        start: The time of the model's first frame on the readings' clock: a time, a pair
            (earliest, latest), or "unknown". By default the two clocks are the same.
        labels: The gauges' names, for messages; by default 1, 2, ...
    """
    check_model(model)
    check_family(model, "model")
    if gauges is None:
        raise ValueError("gauges is missing; pass the (P, d) points of the readings")
    sites = sites_of(model, gauges)
    names = names_for(labels, [str(i + 1) for i in range(sites.count)], "labels")
    observed = Observations(sites, times, readings, noise)
    response = Response(sites, _start_range(model, observed, start))
    count = len(model.parameter_names)
    starts = default_starts(count) * (_MORE_STARTS if response.free[count:].any() else 1)
    own = own_error(model.accuracy, model.units)
    found, belief = _invert(response, observed, own, starts, names)
    result = Reconstruction(model, found, names, np.array(found.misfit), response, belief)
    model.units.time.warn_outside(model_times(result, observed.times[observed.rows])[:, None])
    return result


def _start_range(
    model: Model, observed: Observations, start: ArrayLike | None
) -> tuple[float, float] | None:
    if start is None:
        return None
    if isinstance(start, str) and start == "unknown":
        times = observed.times[observed.rows]
        first, last = model.time_range
        # The run began before the last reading, and lasts until then if it is long enough.
        return float(min(times.max() - (last - first), times.min())), float(times.max())
    wanted = 'start must be a time, a pair (earliest, latest) or "unknown"'
    try:
        ends = time_numbers(model.units, start, "start")
    except ValueError as error:
        raise ValueError(f"{wanted}, but is {start!r}") from error
    if len(ends) > 2 or ends[0] > ends[-1]:
        raise ValueError(f"{wanted}, but is {start!r}")
    return float(ends[0]), float(ends[-1])


def model_times(field: Reconstruction, times: ArrayLike | None) -> Float[np.ndarray, " T"]:
    """Convert times from the readings' clock to the model's. Before the start, nothing moves."""
    numbers = time_numbers(field.model.units, times, "times")
    if field._response.start is None:
        return numbers
    return field.model.time_range[0] + np.maximum(numbers - field.start, 0)
