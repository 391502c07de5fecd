"""`forecast`: a model continued past its last frame, with the error to expect."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from lrnr_jax.common.arguments import check_positive
from lrnr_jax.common.arrays import is_traced
from lrnr_jax.common.notices import warn
from lrnr_jax.common.types import Json
from lrnr_jax.data.compatibility import matched
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.forecasting.backtest import MEMORIES, backtest, backtest_split, choose
from lrnr_jax.forecasting.continuation import METHODS, SAME_TIME, Past
from lrnr_jax.model.errors import model_errors, whole_over_moving
from lrnr_jax.model.model import Model, check_model, predict_frame
from lrnr_jax.model.units import Parameters, show_time, time_numbers
from lrnr_jax.training.config import Config

# Past the backtest the stated error grows with the lead at least to this power,
_LEAST_GROWTH = 2.0
# and no horizon lies further ahead than this many backtests.
_FURTHEST = 3.0


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` returns. Errors are relative L1 errors of whole frames, as fractions.

    Attributes:
        model: The model that it continues.
        method: The method that won the backtest.
        tol: `predict` warns beyond the horizon of this tolerance.
        step: The time between the last frames.
        leads: Times past the last frame, from 0 to the length of the backtest.
        expected: The error to expect at each of them, by field.
        backtest: Each method's error in the backtest, as the mean over leads and fields.
    """

    model: Model
    method: str
    tol: float
    step: float
    leads: Float[np.ndarray, " L"]
    expected: Float[np.ndarray, "L C"]
    backtest: dict[str, float]
    _memories: Float[np.ndarray, " C"] = field(repr=False)
    _last: Frame | None = field(repr=False)
    _data: Snapshots | None = field(repr=False, default=None)

    @property
    def origin(self) -> float:
        """The time of the last frame."""
        return self.model.time_range[1]

    def predict(
        self, times: ArrayLike, points: ArrayLike, *, parameters: Parameters = None
    ) -> Float[np.ndarray, "T ... C"]:
        """The fields at (T,) times or dates and (N, d) points; up to `origin`, the model's own.

        A family also takes the `parameters` of one run. It warns of times beyond `horizon()`.
        """
        if is_traced((times, points, parameters)):
            raise ValueError("a forecast works on the host, and so not under jit, vmap or grad")
        times = time_numbers(self.model.units, times, "times")
        warn_beyond(self, times)
        # The model checks the points and parameters, and warns of what lies outside its data.
        at_origin = np.asarray(self.model.predict(self.origin, points, parameters=parameters))[0]
        rows: np.ndarray = np.ma.filled(np.ma.asarray(points, float), 0).reshape(
            -1, len(self.model.axes)
        )
        values = self._fields(times, rows, parameters).reshape(len(times), *at_origin.shape)
        return np.where(np.isnan(at_origin), np.nan, values)

    def error(self, times: ArrayLike) -> Float[np.ndarray, "T C"]:
        """The error to expect at each time, by field. It never falls with time."""
        leads = time_numbers(self.model.units, times, "times") - self.origin
        within = np.stack([np.interp(leads, self.leads, column) for column in self.expected.T], 1)
        return within * np.maximum(leads / self.leads[-1], 1)[:, None] ** self._growth

    def horizon(self, tol: float | None = None) -> float:
        """The last time at which every field's expected error is within `tol`.

        A field with a background or a large mean is judged by what moves in it. The horizon is
        `origin` if no time passes, and at most three lengths of the backtest later.
        """
        tol = self.tol if tol is None else check_positive(tol, "tol")

        def excess(lead: float) -> float:
            return self._worst_error(self.origin + lead) - tol

        furthest = _FURTHEST * float(self.leads[-1])
        if excess(0) >= 0:
            return self.origin
        if excess(furthest) <= 0:
            return self.origin + furthest
        # Stopping just short keeps the error at the horizon itself within the tolerance.
        slack = 1e-9 * furthest
        return self.origin + max(brentq(excess, 0, furthest, xtol=slack) - 2 * slack, 0)

    def frame_times(self) -> Float[np.ndarray, " T"]:
        """The times of the frames to come, up to the horizon; at least the next one."""
        count = math.floor((self.horizon() - self.origin) / self.step + SAME_TIME)
        return self.origin + self.step * np.arange(1, max(count, 1) + 1)

    def as_dict(self) -> Json:
        """The method, the horizon and the expected errors, ready for JSON."""
        return {
            "method": self.method,
            "origin": self.origin,
            "step": self.step,
            "tol": self.tol,
            "horizon": self.horizon(),
            "fields": list(self.model.fields),
            "leads": self.leads.tolist(),
            "expected": self.expected.tolist(),
            "backtest": self.backtest,
        }

    def __str__(self) -> str:
        horizon = self.horizon()
        lines = [
            f"Forecast from t = {self._show(self.origin)} by the {self.method}.",
            f"The expected error stays within {100 * self.tol:.3g}% until t = "
            f"{self._show(horizon)}, {(horizon - self.origin) / self.step:.1f} frames ahead.",
            "frames ahead  expected error  in the worst field",
        ]
        for lead, errors in zip(self.leads[1:], self.expected[1:], strict=True):
            worst = self.model.fields[errors.argmax()]
            lines.append(f"{lead / self.step:12.3g}  {100 * errors.max():13.3g}%  {worst}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Forecast({self.method}, from {self.origin:.12g}, horizon {self.horizon():.12g})"

    def _worst_error(self, time: float) -> float:
        # A tenth of the depth of a sea would let any wave go.
        return float((self.error(time) * self._whole_over_moving).max())

    @cached_property
    def _whole_over_moving(self) -> Float[np.ndarray, " C"]:
        return whole_over_moving(self.model)

    @cached_property
    def _growth(self) -> Float[np.ndarray, " C"]:
        """The power of the lead by which each error grew over the backtest's second half."""
        half = np.array([np.interp(self.leads[-1] / 2, self.leads, e) for e in self.expected.T])
        ratios = np.divide(self.expected[-1], half, out=np.ones_like(half), where=half > 0)
        return np.maximum(np.log2(ratios), _LEAST_GROWTH)

    @cached_property
    def _pasts(self) -> dict[bytes, Past]:
        """The run that was last continued, which holds its fitted dynamics."""
        return {}

    def _past(self, parameters: Parameters) -> Past:
        units = self.model.units
        inputs = np.asarray(units.scaled_inputs(self.origin, parameters, float, quiet=True))
        mu = units.parameters.from_scaled(inputs[0, 1 : 1 + len(self.model.parameter_names)])
        past = self._pasts.get(mu.tobytes())
        if past is None:
            self._pasts.clear()
            past = Past(self.model, mu, self.origin, self.step, self._last, self._data)
        return self._pasts.setdefault(mu.tobytes(), past)

    def _fields(
        self,
        times: Float[np.ndarray, " T"],
        points: Float[np.ndarray, "N d"],
        parameters: Parameters,
    ) -> Float[np.ndarray, "T N C"]:
        leads = (times - self.origin) / self.step
        ahead = leads > SAME_TIME
        values = np.empty((len(times), len(points), len(self.model.fields)))
        for i in np.flatnonzero(~ahead):
            values[i] = predict_frame(self.model, times[i], points, parameters)
        if ahead.any():
            past = self._past(parameters)
            continued, residual = past.parts(self.method, leads[ahead], points)
            values[ahead] = past.joined(continued, residual, self._memories, leads[ahead])
        return values

    def _show(self, time: float) -> str:
        return show_time(self.model.units, time)


def forecast(
    model: Model,
    train: Snapshots,
    *,
    tol: float = 0.1,
    frames: int | None = None,
    refit: Config | Model | None = None,
    withheld: Snapshots | None = None,
) -> Forecast:
    """Continue a model's hypermode coordinates (§5.3) past its data, in the way that tests best.

    The model has seen every frame of `train`, so a backtest on those would flatter it. A second
    model of the same shape is therefore fitted from a random start, without the last frames.
    Its forecasts of those frames choose the method, and give the error to expect.

    Args:
        model: A fitted model, corrected or not, of one run or of a family.
        train: The frames that it was fitted to.
        tol: `predict` warns beyond the horizon of this relative error.
        frames: How many the backtest withholds; by default 6, but from a tenth to a third of all.
        refit: The settings of the second fit, by default 2000 steps or a minute; or a model
            that was already fitted to the earlier frames alone.
        withheld: Frames after the model's last. If you have them, they are the backtest, and
            nothing is refitted.
    """
    check_model(model)
    train = matched(model, train, "train")
    tol = check_positive(tol, "tol")
    split = backtest_split(model, train, frames, refit, withheld)
    scores = backtest(split, list(METHODS))
    choice = choose(scores)
    errors = choice.errors(scores)
    if split.model is not model:
        # This backtest flatters, but it shows if the model is worse than the refitted one.
        own = backtest(split._replace(model=model), [choice.method])
        errors = np.maximum(errors, choice.errors(own))

    return Forecast(
        model=model,
        method=choice.method,
        tol=tol,
        step=split.step,
        leads=split.step * np.concatenate([[0], scores.leads]),
        expected=_expected(model, train, errors),
        backtest=scores.means(),
        _memories=np.array(MEMORIES)[list(choice.memories)],
        _last=None if model.parameter_names else train.frame(len(train) - 1),
        _data=None if model.parameter_names else train,
    )


def _expected(
    model: Model, train: Snapshots, errors: Float[np.ndarray, "L C"]
) -> Float[np.ndarray, "L+1 C"]:
    """The backtest's errors, after the model's own at lead 0, and never falling."""
    own = model_errors(model, train[int(train.times.argmax())]).l1
    if model.parameter_names and model.accuracy:
        # The backtest knew its runs, where a forecast is mostly for other parameters.
        errors = np.maximum(errors, model.accuracy.l1)
    return np.maximum.accumulate(np.vstack([np.minimum(own, errors[0]), errors]))


def forecast_frame(
    ahead: Forecast, time: float, points: Float[np.ndarray, "N d"], parameters: Parameters = None
) -> Float[np.ndarray, "N C"]:
    """`predict` for one time, with no warning."""
    return ahead._fields(np.array([time], float), points, parameters)[0]


def warn_beyond(ahead: Forecast, times: Float[np.ndarray, " T"]) -> bool:
    """Warn of times before the first frame or past the horizon. True if none is past it."""
    ahead.model.units.time.warn_outside(np.minimum(times, ahead.origin)[:, None])
    horizon = ahead.horizon()
    if times.max() <= horizon + SAME_TIME * ahead.step:
        return True
    error = ahead._worst_error(times.max())
    cause = "the backtest says too little of such a lead"
    if error > ahead.tol:
        cause = f"an error of {100 * error:.3g}% is expected there, where `tol` is {ahead.tol:.3g}"
    warn(
        f"t = {ahead._show(times.max())} lies beyond the forecast's horizon, "
        f"{ahead._show(horizon)}; {cause}"
    )
    return False
