"""How much of a fit is done, and how many steps to take next."""

import math

from lrnr_jax.training.config import Config

# Under a time limit no chunk takes more than this share of it, so that the rate follows the clock.
_LARGEST_SHARE = 0.05


class Budget:
    """Steps and seconds spent. With `steps` alone, nothing that it decides depends on the clock."""

    def __init__(self, config: Config, step: int = 0, seconds: float = 0.0) -> None:
        self._most_steps = config.steps or math.inf
        self._most_seconds = config.seconds or math.inf
        self.step = step
        self.seconds = seconds

    @property
    def done(self) -> float:
        """The share of the fit that is over."""
        return max(self.step / self._most_steps, self.seconds / self._most_seconds)

    @property
    def pace(self) -> float:
        """The share that one more step is expected to take."""
        return max(1 / self._most_steps, self.seconds / max(self.step, 1) / self._most_seconds)

    def next_steps(self, most: int) -> int:
        """The steps of the next chunk, which can take `most`."""
        steps = min(most, self._most_steps - self.step)
        if self._most_seconds == math.inf:
            return int(steps)
        if self.step == 0:  # One step alone measures the pace.
            return 1
        return math.ceil(min(steps, min(1 - self.done, _LARGEST_SHARE) / self.pace))

    def spend(self, steps: int, seconds: float) -> None:
        """Count a finished chunk."""
        self.step += steps
        self.seconds += seconds
