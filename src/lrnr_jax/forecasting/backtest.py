"""Forecasts from an earlier time, scored on the frames that followed, and the choice among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.forecasting.continuation import LAST_FRAME, Past
from lrnr_jax.forecasting.outlook import Outlook
from lrnr_jax.forecasting.rehearsal import Rehearsal

# How many frames the last frame's residual may take to fade: at once, soon, slowly or never.
MEMORIES = (0.25, 2.0, 8.0, np.inf)

# The sample that is scored: some runs, some frames of each, and cells drawn by volume.
_RUNS = 6
_FRAMES = 8
_CELLS = 2048
_FAMILY_CELLS = 512
# Among so many methods one may beat the last frame by luck, so it must do so by this ratio.
_CLEAR_GAIN = 0.8
# Errors below this are rounding, and say nothing about a method.
_NEGLIGIBLE = 1e-7


class Scores(NamedTuple):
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

    def errors(self, scores: Scores) -> Float[np.ndarray, "L C"]:
        """Its errors among `scores`."""
        fields = np.arange(len(self.memories))
        return scores.errors[self.method][list(self.memories), :, fields].T


def backtest(rehearsal: Rehearsal, methods: Sequence[str]) -> Scores:
    """Continue a model from the end of the earlier frames, and score it on the later ones."""
    model, earlier, later, step = rehearsal
    end = float(earlier.times.max())
    last = None if model.parameter_names else earlier.frame(len(earlier) - 1)
    runs = later.runs()
    longest = max(runs, key=lambda frames: later.times[frames[-1]])
    leads = (later.times[_evenly(longest, _FRAMES)] - end) / step
    rng = np.random.default_rng(0)
    by_run = []
    for run in _evenly(np.arange(len(runs)), _RUNS):
        frames = later[_evenly(runs[run], _FRAMES)]
        outlook = Outlook(Past(model, frames.parameters[0], end, step), last)
        errors = _errors(outlook, frames, methods, rng)
        # Runs may have different times, so each gives the errors of its nearest frames.
        own_leads = (frames.times - end) / step
        by_run.append(errors[:, :, abs(own_leads - leads[:, None]).argmin(axis=1)])
    return Scores(leads, dict(zip(methods, np.mean(by_run, axis=0), strict=True)))


def choose(scores: Scores) -> Choice:
    """The method with the least error, each lead and field measured against the last frame's."""
    # A flow that turns back passes through its last frame again. That lead must not outweigh all.
    persistence = np.maximum.accumulate(scores.errors[LAST_FRAME][-1]) + _NEGLIGIBLE
    # The mean over the fields is what users compare, but each lead should count alike.
    costs = {
        method: (errors / persistence.mean(axis=1, keepdims=True)).mean(axis=1)
        for method, errors in scores.errors.items()
    }
    best = min(costs, key=lambda method: costs[method].min(axis=0).mean())
    if best == LAST_FRAME or costs[best].min(axis=0).mean() > _CLEAR_GAIN:
        return Choice(LAST_FRAME, (len(MEMORIES) - 1,) * persistence.shape[1])
    return Choice(best, tuple(costs[best].argmin(axis=0).tolist()))


def _errors(
    outlook: Outlook, frames: Snapshots, methods: Sequence[str], rng: np.random.Generator
) -> Float[np.ndarray, "methods M L C"]:
    past = outlook.past
    count = _FAMILY_CELLS if outlook.last is None else _CELLS
    leads = (frames.times - past.end) / past.step
    errors = np.empty((len(methods), len(MEMORIES), len(leads), len(frames.fields)))
    for row, lead in enumerate(leads[:, None]):
        points, values, volumes = frames.frame(row)
        cells = _cells(volumes, count, rng)
        norms = abs(values[cells]).mean(axis=0)
        for i, method in enumerate(methods):
            continued, missed = outlook.parts(method, lead, points[cells])
            for j, memory in enumerate(MEMORIES):
                predicted = outlook.joined(continued, missed, np.full(len(norms), memory), lead)[0]
                error = abs(predicted - values[cells]).mean(axis=0)
                errors[i, j, row] = error / np.where(norms > 0, norms, 1)
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def _cells(volumes: Float[np.ndarray, " N"], count: int, rng: np.random.Generator) -> np.ndarray:
    """One cell from each of `count` equal shares of the volume, which misses no large feature."""
    shares = (np.arange(count) + rng.random(count)) / count
    return np.searchsorted(np.cumsum(volumes)[:-1], shares * volumes.sum())


def _evenly(items: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of `items`, the first and the last among them."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]
