"""`forecast`: a model continued past its last frame, with the error to expect."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from lrnr_jax.common.arguments import check_positive, check_whole, evenly
from lrnr_jax.common.arrays import is_traced
from lrnr_jax.common.notices import warn
from lrnr_jax.common.types import Json
from lrnr_jax.correction.correct import correct
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.snapshots import Snapshots, matched
from lrnr_jax.forecasting.continuation import (
    FIELD_DYNAMICS,
    LAST_FRAME,
    METHODS,
    SAME_TIME,
    USUAL_FRAMES,
    Past,
    usual_frames,
)
from lrnr_jax.model.errors import model_errors, whole_over_moving
from lrnr_jax.model.model import Model, check_model, predict_frame
from lrnr_jax.model.units import Parameters, show_time, time_numbers
from lrnr_jax.training.config import Config
from lrnr_jax.training.fit import fit
from lrnr_jax.training.setup import shaped_like

# Past the backtest, the stated error grows at least as this power of the lead.
_LEAST_GROWTH = 2.0
# The horizon is at most this many times the length of the backtest.
_FURTHEST = 3.0

# Two frames to refit on and to continue, and two more so that something can be withheld.
_FEWEST_FRAMES = 4
# Enough to rank the methods as a longer fit does. The errors are about twice that fit's.
REFIT = Config(steps=2000, seconds=60)
# Decay times of the last frame's residual, in frames: at once, soon, slowly or never.
MEMORIES = (0.25, 2.0, 8.0, np.inf)

# The backtest scores at most this many runs, frames per run, and cells (drawn by volume).
_RUNS = 6
_FRAMES = 8
_CELLS = 2048
# One of many methods may win by luck, so its error must be under this fraction of the last frame's.
_CLEAR_GAIN = 0.8
# A forecast with this error may be nearer to zero than to the truth.
_FAILED = 0.5
# Errors below this are the rounding of float32, and say nothing about a method.
_NEGLIGIBLE = 1e-6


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
        filled: np.ndarray = np.ma.filled(np.ma.asarray(points, float), 0)
        rows = filled.reshape(-1, len(self.model.axes))
        values = self._fields(times, rows, parameters).reshape(len(times), *at_origin.shape)
        return np.where(np.isnan(at_origin), np.nan, values)

    def error(self, times: ArrayLike) -> Float[np.ndarray, "T C"]:
        """The error to expect at each time, by field. It never falls with time."""
        leads = time_numbers(self.model.units, times, "times") - self.origin
        within = np.stack([np.interp(leads, self.leads, column) for column in self.expected.T], 1)
        return within * np.maximum(leads / self.leads[-1], 1)[:, None] ** self._growth

    def horizon(self, tol: float | None = None) -> float:
        """The last time at which every field's expected error is within `tol`.

        A field with a background or a large mean is judged by its moving part. The horizon is
        `origin` if no time meets `tol`, and at most three lengths of the backtest later.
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
        """The times of future frames, up to the horizon. The next frame is always included."""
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
        # Relative to the depth of a sea, any error in a wave would look small.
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

    def _past(self, parameters: Parameters) -> Past:
        """The run to continue. The latest `Past` is cached, since it holds the fitted dynamics."""
        units = self.model.units
        inputs = np.asarray(units.scaled_inputs(self.origin, parameters, float, quiet=True))
        mu = units.parameters.from_scaled(inputs[0, 1:])
        past = vars(self).get("_last_past")
        if past is None or not np.array_equal(past.parameters, mu):
            past = vars(self)["_last_past"] = Past(
                self.model, mu, self.origin, self.step, self._last, self._data
            )
        return past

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
    """Continue a model's hypermode coordinates (§5.3) past its data, by the best tested method.

    The model has seen every frame of `train`, so a backtest on those would be optimistic. A second
    model of the same shape is therefore fitted from a random start, without the last frames.
    Its forecasts of those frames choose the method, and give the error to expect.

    Args:
        model: A fitted model, corrected or not, of one run or of a family.
        train: The frames that it was fitted to.
        tol: `predict` warns beyond the horizon of this relative error.
        frames: How many the backtest withholds; by default 6, clipped to 1/10 to 1/3 of all.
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
        # The model saw these frames, so this is optimistic. It matters if the refit is better.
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
    """The model's own error at lead 0, then the backtest's errors, made non-decreasing."""
    own = model_errors(model, train[int(train.times.argmax())]).l1
    if model.parameter_names and model.accuracy:
        # The backtest used training runs, but most forecasts are for other parameters.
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


class BacktestSplit(NamedTuple):
    """A model that was fitted to the `earlier` frames, and never saw the `later` ones."""

    model: Model
    earlier: Snapshots
    later: Snapshots
    step: float


class BacktestErrors(NamedTuple):
    """Relative L1 errors by method, for each of `MEMORIES`, lead and field. Leads are in frames."""

    leads: Float[np.ndarray, " L"]
    errors: dict[str, Float[np.ndarray, "M L C"]]

    def means(self) -> dict[str, float]:
        """Each method's error with its best memories, as the mean over leads and fields."""
        return {name: float(e.mean(axis=1).min(axis=0).mean()) for name, e in self.errors.items()}


class ChosenMethod(NamedTuple):
    """A method, and each field's position in `MEMORIES`."""

    method: str
    memories: tuple[int, ...]

    def errors(self, scores: BacktestErrors) -> Float[np.ndarray, "L C"]:
        """This method's errors in `scores`, with the chosen memory for each field."""
        fields = np.arange(len(self.memories))
        return scores.errors[self.method][list(self.memories), :, fields].T


def backtest_split(
    model: Model,
    train: Snapshots,
    frames: int | None,
    refit: Config | Model | None,
    withheld: Snapshots | None,
) -> BacktestSplit:
    """The backtest that these arguments of `forecast` ask for."""
    times = _run_times(model, train)
    step = _time_step(times)
    if withheld is not None:
        if frames is not None or refit is not None:
            raise ValueError(
                "withheld is the backtest, so frames and refit cannot be given with it"
            )
        return BacktestSplit(model, train, _later_frames(model, withheld), step)
    cut = _backtest_origin(times, frames, refit)
    earlier = train[train.times <= cut]
    if isinstance(refit, Model):
        check_model(refit)
        matched(refit, earlier, "train")
    elif isinstance(refit, Config | None):
        refit = fit(earlier, shaped_like(refit or REFIT, model)).model
    else:
        raise ValueError(f"refit must be a Config or a Model, not {type(refit).__name__}")
    if model.is_corrected and not refit.is_corrected:
        refit = correct(refit, earlier)
    return BacktestSplit(refit, earlier, train[train.times > cut], step)


def backtest(split: BacktestSplit, methods: Sequence[str]) -> BacktestErrors:
    """Continue a model from the end of the earlier frames, and score it on the later ones."""
    model, earlier, later, step = split
    end = float(earlier.times.max())
    own = (None, None) if model.parameter_names else (earlier.frame(len(earlier) - 1), earlier)
    runs = later.runs()
    longest = max(runs, key=lambda frames: later.times[frames[-1]])
    leads = (later.times[longest][evenly(len(longest), _FRAMES)] - end) / step
    by_run = []
    for run in evenly(len(runs), _RUNS):
        frames = later[runs[run][evenly(len(runs[run]), _FRAMES)]]
        errors = _errors(Past(model, frames.parameters[0], end, step, *own), frames, methods)
        # Runs may have different times, so each gives the errors of its nearest frames.
        own_leads = (frames.times - end) / step
        by_run.append(errors[:, :, abs(own_leads - leads[:, None]).argmin(axis=1)])
    return BacktestErrors(leads, dict(zip(methods, np.mean(by_run, axis=0), strict=True)))


def choose(scores: BacktestErrors) -> ChosenMethod:
    """Choose the method with the smallest error relative to that of repeating the last frame."""
    # A flow that reverses passes through its last frame again. That lead must not dominate.
    floored = {method: np.maximum(e, _NEGLIGIBLE) for method, e in scores.errors.items()}
    persistence = np.maximum.accumulate(floored[LAST_FRAME][-1])
    # Users compare the mean over the fields, but all leads should count equally.
    costs = {
        method: (errors / persistence.mean(axis=1, keepdims=True)).mean(axis=1)
        for method, errors in floored.items()
    }
    best = min(costs, key=lambda method: costs[method].min(axis=0).mean())
    if scores.means()[best] >= _FAILED:
        # All methods failed, so their ranking is random. This one tunes itself again on all frames.
        best = FIELD_DYNAMICS
    if best == LAST_FRAME or costs[best].min(axis=0).mean() > _CLEAR_GAIN:
        return ChosenMethod(LAST_FRAME, (len(MEMORIES) - 1,) * persistence.shape[1])
    return ChosenMethod(best, tuple(costs[best].argmin(axis=0).tolist()))


def _errors(
    past: Past, frames: Snapshots, methods: Sequence[str]
) -> Float[np.ndarray, "methods M L C"]:
    leads = (frames.times - past.end) / past.step
    errors = np.empty((len(methods), len(MEMORIES), len(leads), len(frames.fields)))
    # Stratified sampling: one cell from each equal part of the volume, so no large feature is lost.
    draws = (np.arange(_CELLS) + np.random.default_rng(0).random(_CELLS)) / _CELLS
    samples = []
    for row in range(len(frames)):
        points, values, volumes = frames.frame(row)
        drawn = np.searchsorted(np.cumsum(volumes)[:-1], draws * volumes.sum())
        cells, weights = np.unique(drawn, return_counts=True)
        samples.append((points[cells], values[cells], weights))

    # Frames on one mesh are forecast together.
    for _, group in groupby(range(len(frames)), lambda row: samples[row][0].tobytes()):
        rows = list(group)
        points, _, weights = samples[rows[0]]
        values = np.array([samples[row][1] for row in rows])
        norms = weights @ abs(values)
        for i, method in enumerate(methods):
            with np.errstate(all="ignore"):
                continued, residual = past.parts(method, leads[rows], points)
                for j, memory in enumerate(MEMORIES):
                    memories = np.full(len(frames.fields), memory)
                    error = abs(past.joined(continued, residual, memories, leads[rows]) - values)
                    errors[i, j, rows] = weights @ error / np.where(norms > 0, norms, _CELLS)
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def _time_step(times: Float[np.ndarray, " T"]) -> float:
    """The usual time between the last frames."""
    gaps = np.diff(times)
    step = np.median(gaps[-USUAL_FRAMES:])
    # If all gaps are multiples of the step, the whole span gives the step with less rounding error.
    even = np.allclose(gaps / step, np.rint(gaps / step), rtol=0, atol=10 * SAME_TIME)
    return float(np.ptp(times) / np.rint(gaps / step).sum() if even else step)


def _run_times(model: Model, train: Snapshots) -> Float[np.ndarray, " T"]:
    """The times of the run that lasts longest, which must end where the model does."""
    longest = max(train.runs(), key=lambda run: (train.times[run[-1]], len(run)))
    times = train.times[longest]
    if len(times) < _FEWEST_FRAMES:
        raise ValueError(
            f"train has {len(times)} frames in a run, but a forecast needs {_FEWEST_FRAMES} for "
            "its backtest; pass all that the model was fitted to, or fit more"
        )
    end = model.time_range[1]
    if abs(times[-1] - end) > SAME_TIME * (times[-1] - times[-2]):
        raise ValueError(
            f"train ends at t = {times[-1]:.12g}, but the model at {end:.12g}; pass the frames "
            "that it was fitted to, and any later ones as withheld="
        )
    return times


def _backtest_origin(
    times: Float[np.ndarray, " T"], frames: int | None, refit: Config | Model | None
) -> float:
    """The last time that the backtest's model may see."""
    if isinstance(refit, Model):
        if frames is not None:
            raise ValueError("frames cannot be given with a model as refit, whose end sets them")
        nearest = abs(times - refit.time_range[1]).argmin()
        if not 0 < nearest < len(times) - 1:
            raise ValueError(
                f"refit ends at t = {refit.time_range[1]:.12g}; pass a model that was fitted "
                "without the last frames of train"
            )
        return float(times[nearest])
    if frames is None:
        frames = usual_frames(len(times))
    return float(times[-1 - check_whole(frames, "frames", most=len(times) - 2)])


def _later_frames(model: Model, withheld: Snapshots) -> Snapshots:
    withheld = matched(model, withheld, "withheld")
    end = model.time_range[1]
    later = (withheld.times > end) & ~np.isclose(withheld.times, end, rtol=1e-14, atol=0)
    if not later.any():
        raise ValueError(
            f"withheld has no frame after the model's last, at t = {end:.12g}; leave it out, and "
            "the backtest refits"
        )
    return withheld[later]
