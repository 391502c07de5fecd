"""When a fit ends: at the end of its budget, at a stated error, or when the error stalls.

The error falls by half or more as the learning rate anneals, so it can only be judged afterwards.
A fit with `tol` therefore runs in rounds that each anneal. A stalled fit anneals before it ends.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lrnr_jax.training.config import Config

# No chunk takes more than this fraction of a time limit, so that the rate follows the clock.
_LARGEST_FRACTION = 0.05

_FIRST_ROUND_STEPS = 500  # The length of the first round of a fit with `tol`.
# Later rounds start half-way down the schedule: at half the rate, and with no mollifier.
_RESTART_PROGRESS = 0.5
# The error falls about as the steps to this power, which gives the length of the next round.
_ERROR_EXPONENT = -0.5
# A round aims at this fraction of `tol`. Its length lies between these multiples of earlier steps.
_AIM = 0.9
_SHORTEST_ROUND = 0.5
_LONGEST_ROUND = 4.0

# A fit has stalled if doubling its steps leaves over this fraction of its error; 0.75 is healthy.
_STALLED_FRACTION = 0.98
# Before this many steps, a fit may still leave a plateau.
_PATIENCE_STEPS = 2000
# Before this much progress, the noise from a high rate would look like a stall.
_PATIENCE_PROGRESS = 0.15
# The misfit is noisy, so it is averaged over this last fraction of the steps.
_WINDOW = 0.25
# An ℓ1 misfit below this, relative to the fields' variation, is far below any simulation's error.
_NEGLIGIBLE_MISFIT = 1e-4
# Annealing after a stall takes this fraction of the steps before it.
_ANNEALING_FRACTION = 0.5
# The check for a stall reads much of the history, so it is done once in this many chunks.
_CHUNKS_PER_CHECK = 10


class Stage(NamedTuple):
    """A range of steps over which the schedule runs to its end, ahead of the budget.

    Attributes:
        start: The step at which it begins.
        steps: The number of steps that it takes.
        progress: The schedule's progress at its start, which rises to 1 at its end.
        error: With `tol`, the error at the end of the previous stage.
    """

    start: int
    steps: int
    progress: float
    error: float | None = None

    @property
    def end(self) -> int:
        """The step at which it is over."""
        return self.start + self.steps

    @property
    def pace(self) -> float:
        """The progress that each step makes."""
        return (1 - self.progress) / self.steps


class Budget:
    """Steps and seconds spent. With `steps` alone, no decision depends on the clock.

    The rate falls to zero as `progress` rises to 1. Progress follows the budget, or the `stage` if
    that is further ahead. So a fit that stops early still anneals.
    """

    def __init__(
        self, config: Config, step: int = 0, seconds: float = 0.0, stage: Stage | None = None
    ) -> None:
        self._most_steps = config.steps or math.inf
        self._most_seconds = config.seconds or math.inf
        self.step = step
        self.seconds = seconds
        self.stage = stage

    @property
    def spent(self) -> float:
        """The fraction of the budget that is gone."""
        return max(self.step / self._most_steps, self.seconds / self._most_seconds)

    @property
    def progress(self) -> float:
        """How far the schedule of the rate has run."""
        if self.stage is None:
            return self.spent
        return max(
            self.spent, self.stage.progress + (self.step - self.stage.start) * self.stage.pace
        )

    @property
    def pace(self) -> float:
        """The progress that one more step is expected to make."""
        if self.stage and self.progress > self.spent:
            return self.stage.pace
        return self._fraction_per_step

    @property
    def _fraction_per_step(self) -> float:
        return max(1 / self._most_steps, self.seconds / max(self.step, 1) / self._most_seconds)

    def next_steps(self, most: int) -> int:
        """The number of steps in the next chunk, which is at most `most`."""
        end = min(self._most_steps, self.stage.end if self.stage else math.inf)
        steps = min(most, end - self.step)
        if self._most_seconds == math.inf:
            return int(steps)
        if self.step == 0:  # The first chunk is one step, to measure the speed.
            return 1
        return math.ceil(
            min(steps, min(1 - self.spent, _LARGEST_FRACTION) / self._fraction_per_step)
        )

    def spend(self, steps: int, seconds: float) -> None:
        """Count a finished chunk."""
        self.step += steps
        self.seconds += seconds


class HistoryRow(NamedTuple):
    """The history's entry for one chunk of steps. `FitResult.history` has these columns."""

    step: float
    seconds: float
    radius: float
    loss: float
    misfit: float
    orthogonality: float
    sparsity: float
    rate: float
    alpha: float


def first_stage(config: Config) -> Stage | None:
    """The stage that a new fit starts in."""
    return None if config.tol is None else Stage(0, _FIRST_ROUND_STEPS, 0.0)


def decide(
    config: Config, budget: Budget, rows: Sequence[HistoryRow], error: Callable[[], float]
) -> str | Stage | None:
    """Return the reason to end the fit now, or a new stage to begin, or None to go on.

    Args:
        config: The resolved settings.
        budget: What has been spent, and the current stage.
        rows: The history so far.
        error: Gives the current network's error, to compare with `tol`.
    """
    stage = budget.stage
    out_of_budget = budget.spent >= 1
    if not out_of_budget and stage is None:
        if config.stop_early and _has_stalled(rows, budget.progress):
            return Stage(budget.step, math.ceil(_ANNEALING_FRACTION * budget.step), budget.progress)
        return None
    if not out_of_budget and stage and budget.step < stage.end:
        return None

    # The rate has annealed.
    reached = math.inf if config.tol is None else error()
    if config.tol is not None and reached <= config.tol:
        return "tol"
    if out_of_budget or stage is None:
        return "steps" if budget.step == config.steps else "seconds"
    if config.tol is None or (config.stop_early and _gained_nothing(stage, reached)):
        return "stall"
    return _next_round(budget.step, reached, config.tol)


def _next_round(step: int, error: float, tol: float) -> Stage:
    with np.errstate(over="ignore"):
        needed = np.float64(_AIM * tol / error) ** (1 / _ERROR_EXPONENT) - 1
    steps = math.ceil(step * np.clip(needed, _SHORTEST_ROUND, _LONGEST_ROUND))
    return Stage(step, steps, _RESTART_PROGRESS, error)


def _gained_nothing(stage: Stage, error: float) -> bool:
    if stage.error is None or stage.end < _PATIENCE_STEPS:
        return False
    return error > _STALLED_FRACTION ** math.log2(stage.end / stage.start) * stage.error


def _has_stalled(rows: Sequence[HistoryRow], progress: float) -> bool:
    """Whether the misfit is negligible, or has hardly fallen since half as many steps."""
    if not rows or len(rows) % _CHUNKS_PER_CHECK or rows[-1].step < _PATIENCE_STEPS:
        return False
    earlier = _window(rows, rows[-1].step / 2)
    latest = _window(rows, rows[-1].step)
    misfit = np.mean([row.misfit for row in latest])
    if latest[0].alpha == 1 and misfit < _NEGLIGIBLE_MISFIT:
        return True
    # A new radius of the mollifier, or the switch of the misfit, changes what is measured.
    comparable = (earlier[0].radius, earlier[0].alpha) == (rows[-1].radius, rows[-1].alpha)
    if not comparable or progress < _PATIENCE_PROGRESS:
        return False
    return bool(misfit > _STALLED_FRACTION * np.mean([row.misfit for row in earlier]))


def _window(rows: Sequence[HistoryRow], end: float) -> Sequence[HistoryRow]:
    first = bisect.bisect_left(rows, (1 - _WINDOW) * end, key=lambda row: row.step)
    last = bisect.bisect_left(rows, end, key=lambda row: row.step)
    return rows[first : last + 1]
