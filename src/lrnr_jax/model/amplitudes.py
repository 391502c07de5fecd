"""The amplitudes aₖ of a correction's modes, as functions of scaled time and parameters."""

import jax
from flax import struct
from jaxtyping import Float

from lrnr_jax.common.arrays import HostOrDevice, namespace


@struct.dataclass
class Spline:
    """A piecewise polynomial of time, which is constant beyond its ends.

    Attributes:
        knots: The rising ends of its M intervals.
        pieces: In each, the coefficients of the fraction of the interval that has passed, from
            the highest power down.
    """

    knots: Float[HostOrDevice, " M+1"]
    pieces: Float[HostOrDevice, "M powers K"]

    def __call__(self, inputs: Float[HostOrDevice, "T k"]) -> Float[HostOrDevice, "T K"]:
        times = inputs[:, 0]
        xp = namespace(times, self.pieces)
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


@struct.dataclass
class Pins:
    """Values that hold at F inputs, and fade to nothing around each: Σ (1 - r²)₊² values.

    Attributes:
        inputs: The time and parameters of each training frame.
        reach: r is the distance from one in these units, so that no other is within r = 1.
        values: The amplitudes there.
    """

    inputs: Float[HostOrDevice, "F k"]
    reach: Float[HostOrDevice, "F k"]
    values: Float[HostOrDevice, "F K"]

    def __call__(self, inputs: Float[HostOrDevice, "T k"]) -> Float[HostOrDevice, "T K"]:
        xp = namespace(inputs, self.values)
        centres, reach, values = (
            xp.asarray(array, inputs.dtype) for array in (self.inputs, self.reach, self.values)
        )
        squares = (((inputs[:, None] - centres[None]) / reach[None]) ** 2).sum(axis=2)
        with jax.default_matmul_precision("highest"):
            return xp.maximum(1 - squares, 0) ** 2 @ values
