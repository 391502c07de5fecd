"""`reconstruct`: a whole field, past and future, from the readings of a few gauges."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lrnr_jax.common.types import Json
from lrnr_jax.data.validation import names_for
from lrnr_jax.inversion.estimation import Estimate, invert, misfit_line, parameter_line
from lrnr_jax.inversion.observations import Observations
from lrnr_jax.inversion.response import Response, check_family
from lrnr_jax.inversion.search import Posterior, default_starts
from lrnr_jax.model.accuracy import own_error
from lrnr_jax.model.band import Band, band
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.model.units import show_time, time_numbers
from lrnr_jax.reduction.fast.evaluator import sites_of

# A start time moves every wave, so its basins are narrow, and the search needs more starts.
_MORE_STARTS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """What `reconstruct` returns. All its times are on the readings' clock.

    Attributes:
        model: The family's model.
        estimate: The parameters with their intervals, and then the start time if one was passed.
        labels: The gauges' names.
        misfit: For each gauge, the residual over what noise and the model's own error account
            for. It is 0 for a gauge without readings.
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
        """When the model's first frame falls."""
        shifted = self._response.start is not None
        return float(self.estimate.parameters[-1]) if shifted else self.model.time_range[0]

    @property
    def time_range(self) -> tuple[float, float]:
        """From the start to the model's last frame."""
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
        """The 95% band about `predict`, for the noise, the search and the model's own error."""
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
        lines = [parameter_line(self.estimate, i) for i in range(len(self.parameters))]
        if self._response.start is not None:
            lines.append(parameter_line(self.estimate, -1, partial(show_time, self.model.units)))
        return "\n".join([*lines, misfit_line(self.estimate, self.misfit.tolist())])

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
            each field's is estimated from the residuals.
        start: When the model's first frame falls on the readings' clock: a time, a pair
            (earliest, latest), or "unknown". By default the two clocks are the same.
        labels: The gauges' names, for messages; by default 1, 2, ...
    """
    check_model(model)
    check_family(model, "model")
    if gauges is None:
        raise ValueError("gauges is missing; pass the (P, d) points of the readings")
    sites = sites_of(model, gauges)
    names = names_for(labels, [str(i + 1) for i in range(sites.count)], "labels")
    observed = Observations.of(sites, model.units, times, readings, noise)
    response = Response(sites, model.units, _start_range(model, observed, start))
    count = len(model.parameter_names)
    starts = default_starts(count) * (_MORE_STARTS if response.free[count:].any() else 1)
    found, belief = invert(
        response, observed, own_error(model.accuracy, model.units), starts, names
    )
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
    """Times of the readings' clock on the model's. Until a start time, nothing moves."""
    numbers = time_numbers(field.model.units, times, "times")
    if field._response.start is None:
        return numbers
    return field.model.time_range[0] + np.maximum(numbers - field.start, 0)
