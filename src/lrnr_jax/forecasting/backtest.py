"""Forecasts from an earlier time, scored on the frames that followed, and the choice among them."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arguments import check_whole
from lrnr_jax.correction.correct import correct
from lrnr_jax.data.compatibility import matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.forecasting.continuation import (
    FIELD_DYNAMICS,
    LAST_FRAME,
    SAME_TIME,
    USUAL_FRAMES,
    Past,
    usual_frames,
)
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.training.config import Config
from lrnr_jax.training.fit import fit
from lrnr_jax.training.setup import shaped_like

# Two frames to refit on and to continue, and two more so that something can be withheld.
FEWEST_FRAMES = 4
# Enough for the methods to rank as they do on a longer fit, and for errors about twice its own.
REFIT = Config(steps=2000, seconds=60)
# How many frames the last frame's residual may take to fade: at once, soon, slowly or never.
MEMORIES = (0.25, 2.0, 8.0, np.inf)

# The sample that is scored: some runs, some frames of each, and cells drawn by volume.
_RUNS = 6
_FRAMES = 8
_CELLS = 2048
# Among so many methods one may beat the last frame by luck, so it must do so by this ratio.
_CLEAR_GAIN = 0.8
# A forecast with this error may be nearer to zero than to the truth.
_FAILED = 0.5
# Errors below this are the rounding of float32, and say nothing about a method.
_NEGLIGIBLE = 1e-6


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


class Choice(NamedTuple):
    """A method, and each field's position in `MEMORIES`."""

    method: str
    memories: tuple[int, ...]

    def errors(self, scores: BacktestErrors) -> Float[np.ndarray, "L C"]:
        """Its errors among `scores`."""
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
        return BacktestSplit(model, train, _later_frames(model, withheld, frames, refit), step)
    cut = _cut(times, frames, refit)
    earlier = train[train.times <= cut]
    blind = _refitted(model, earlier, refit)
    if model.is_corrected and not blind.is_corrected:
        blind = correct(blind, earlier)
    return BacktestSplit(blind, earlier, train[train.times > cut], step)


def backtest(split: BacktestSplit, methods: Sequence[str]) -> BacktestErrors:
    """Continue a model from the end of the earlier frames, and score it on the later ones."""
    model, earlier, later, step = split
    end = float(earlier.times.max())
    own = (None, None) if model.parameter_names else (earlier.frame(len(earlier) - 1), earlier)
    runs = later.runs()
    longest = max(runs, key=lambda frames: later.times[frames[-1]])
    leads = (later.times[_evenly(longest, _FRAMES)] - end) / step
    by_run = []
    for run in _evenly(np.arange(len(runs)), _RUNS):
        frames = later[_evenly(runs[run], _FRAMES)]
        errors = _errors(Past(model, frames.parameters[0], end, step, *own), frames, methods)
        # Runs may have different times, so each gives the errors of its nearest frames.
        own_leads = (frames.times - end) / step
        by_run.append(errors[:, :, abs(own_leads - leads[:, None]).argmin(axis=1)])
    return BacktestErrors(leads, dict(zip(methods, np.mean(by_run, axis=0), strict=True)))


def choose(scores: BacktestErrors) -> Choice:
    """The method with the least error, each lead and field measured against the last frame's."""
    # A flow that turns back passes through its last frame again. That lead must not outweigh all.
    floored = {method: np.maximum(e, _NEGLIGIBLE) for method, e in scores.errors.items()}
    persistence = np.maximum.accumulate(floored[LAST_FRAME][-1])
    # The mean over the fields is what users compare, but each lead should count alike.
    costs = {
        method: (errors / persistence.mean(axis=1, keepdims=True)).mean(axis=1)
        for method, errors in floored.items()
    }
    best = min(costs, key=lambda method: costs[method].min(axis=0).mean())
    if scores.means()[best] >= _FAILED:
        # Failures rank by chance. Only this method tests itself again, on all the frames.
        best = FIELD_DYNAMICS
    if best == LAST_FRAME or costs[best].min(axis=0).mean() > _CLEAR_GAIN:
        return Choice(LAST_FRAME, (len(MEMORIES) - 1,) * persistence.shape[1])
    return Choice(best, tuple(costs[best].argmin(axis=0).tolist()))


def _errors(
    past: Past, frames: Snapshots, methods: Sequence[str]
) -> Float[np.ndarray, "methods M L C"]:
    leads = (frames.times - past.end) / past.step
    errors = np.empty((len(methods), len(MEMORIES), len(leads), len(frames.fields)))
    # One cell from each of these equal parts of the volume, which misses no large feature.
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
    # If all the times are multiples of it, their whole span gives it without their rounding.
    even = np.allclose(gaps / step, np.rint(gaps / step), rtol=0, atol=10 * SAME_TIME)
    return float(np.ptp(times) / np.rint(gaps / step).sum() if even else step)


def _evenly(items: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of `items`, the first and the last among them."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]


def _run_times(model: Model, train: Snapshots) -> Float[np.ndarray, " T"]:
    """The times of the run that lasts longest, which must end where the model does."""
    longest = max(train.runs(), key=lambda run: (train.times[run[-1]], len(run)))
    times = train.times[longest]
    if len(times) < FEWEST_FRAMES:
        raise ValueError(
            f"train has {len(times)} frames in a run, but a forecast needs {FEWEST_FRAMES} for its "
            "backtest; pass all that the model was fitted to, or fit more"
        )
    end = model.time_range[1]
    if abs(times[-1] - end) > SAME_TIME * (times[-1] - times[-2]):
        raise ValueError(
            f"train ends at t = {times[-1]:.12g}, but the model at {end:.12g}; pass the frames "
            "that it was fitted to, and any later ones as withheld="
        )
    return times


def _cut(times: Float[np.ndarray, " T"], frames: int | None, refit: Config | Model | None) -> float:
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


def _refitted(model: Model, earlier: Snapshots, refit: Config | Model | None) -> Model:
    if isinstance(refit, Model):
        check_model(refit)
        matched(refit, earlier, "train")
        return refit
    if not isinstance(refit, Config | None):
        raise ValueError(f"refit must be a Config or a Model, not {type(refit).__name__}")
    return fit(earlier, shaped_like(refit or REFIT, model)).model


def _later_frames(
    model: Model, withheld: Snapshots, frames: int | None, refit: Config | Model | None
) -> Snapshots:
    if frames is not None or refit is not None:
        raise ValueError("withheld is the backtest, so frames and refit cannot be given with it")
    withheld = matched(model, withheld, "withheld")
    end = model.time_range[1]
    later = (withheld.times > end) & ~np.isclose(withheld.times, end, rtol=1e-14, atol=0)
    if not later.any():
        raise ValueError(
            f"withheld has no frame after the model's last, at t = {end:.12g}; leave it out, and "
            "the backtest refits"
        )
    return withheld[later]
