"""How much of a fit is done, and how many steps to take next."""

import math
from typing import NamedTuple

from lrnr_jax.training.config import Config

# Under a time limit no chunk takes more than this share of it, so that the rate follows the clock.
_LARGEST_SHARE = 0.05


class Stage(NamedTuple):
    """A stretch of steps over which the schedule runs to its end, ahead of the budget.

    Attributes:
        start: The step at which it begins.
        steps: How many it takes.
        progress: The schedule's progress at its start, which rises to 1 at its end.
        error: Under `tol`, the error that the stage before it left.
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
    """Steps and seconds spent. With `steps` alone, nothing that it decides depends on the clock.

    The rate falls to zero as `progress` rises to 1. That follows the budget, or the `stage` where
    one is set and is further on, so that a fit which stops early still anneals.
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
        """The share of the budget that is gone."""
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
        return self._share_a_step

    @property
    def _share_a_step(self) -> float:
        return max(1 / self._most_steps, self.seconds / max(self.step, 1) / self._most_seconds)

    def next_steps(self, most: int) -> int:
        """The steps of the next chunk, which can take `most`."""
        end = min(self._most_steps, self.stage.end if self.stage else math.inf)
        steps = min(most, end - self.step)
        if self._most_seconds == math.inf:
            return int(steps)
        if self.step == 0:  # One step alone measures the pace.
            return 1
        return math.ceil(min(steps, min(1 - self.spent, _LARGEST_SHARE) / self._share_a_step))

    def spend(self, steps: int, seconds: float) -> None:
        """Count a finished chunk."""
        self.step += steps
        self.seconds += seconds
