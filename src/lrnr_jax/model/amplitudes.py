"""The amplitudes aₖ of a correction's modes, as functions of scaled time and parameters."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arrays import HostOrDevice, namespace


@dataclass(frozen=True, eq=False)
class Spline:
    """A piecewise polynomial of time, which is constant beyond its ends.

    Attributes:
        knots: The rising ends of its M intervals.
        pieces: In each, the coefficients of the share of the interval that has passed, from the
            highest power down.
    """

    knots: Float[np.ndarray, " M+1"]
    pieces: Float[np.ndarray, "M powers K"]

    def __call__(self, times: Float[HostOrDevice, " T"]) -> Float[HostOrDevice, "T K"]:
        xp = namespace(times)
        knots = xp.asarray(self.knots, times.dtype)
        interval = xp.searchsorted(knots[1:-1], times, side="right")
        passed = (times - knots[interval]) / (knots[interval + 1] - knots[interval])
        # Unlike `clip`, this keeps the whole derivative at the first and last frame.
        passed = xp.where(passed < 0, 0, xp.where(passed > 1, 1, passed))[:, None]
        pieces = xp.asarray(self.pieces, times.dtype)
        total = pieces[interval, 0]
        for power in range(1, pieces.shape[1]):
            total = total * passed + pieces[interval, power]
        return total


@dataclass(frozen=True, eq=False)
class Pins:
    """Values that hold at F inputs, and fade to nothing around each: Σ (1 - r²)₊² values.

    Attributes:
        inputs: The time and parameters of each training frame.
        reach: r is the distance from one in these units, so that no other is within r = 1.
        values: The amplitudes there.
    """

    inputs: Float[np.ndarray, "F k"]
    reach: Float[np.ndarray, "F k"]
    values: Float[np.ndarray, "F K"]

    def __call__(self, inputs: Float[HostOrDevice, "T k"]) -> Float[HostOrDevice, "T K"]:
        xp = namespace(inputs)
        centres, reach, values = (
            xp.asarray(array, inputs.dtype) for array in (self.inputs, self.reach, self.values)
        )
        squares = (((inputs[:, None] - centres[None]) / reach[None]) ** 2).sum(axis=2)
        with jax.default_matmul_precision("highest"):
            return xp.maximum(1 - squares, 0) ** 2 @ values
