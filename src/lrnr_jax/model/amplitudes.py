"""The amplitudes aₖ of a correction's modes, as functions of scaled time and parameters."""

import jax
from flax import struct
from jaxtyping import Float

from lrnr_jax.common.arrays import HostOrDevice, namespace
from lrnr_jax.common.gaussian_process import kernel_and_slope


@struct.dataclass
class Spline:
    """A piecewise polynomial of time, which is constant beyond its ends.

    Attributes:
        knots: The ends of the M intervals, in increasing order.
        pieces: The polynomial of each interval in the local coordinate in [0, 1], highest power
            first.
    """

    knots: Float[HostOrDevice, " M+1"]
    pieces: Float[HostOrDevice, "M powers K"]

    def __call__(self, inputs: Float[HostOrDevice, "T k"]) -> Float[HostOrDevice, "T K"]:
        times = inputs[:, 0]
        xp = namespace(times, self.pieces)
        knots = xp.asarray(self.knots, times.dtype)
        interval = xp.searchsorted(knots[1:-1], times, side="right")
        passed = (times - knots[interval]) / (knots[interval + 1] - knots[interval])
        # Unlike `clip`, this does not halve the derivative at the first and last frame.
        passed = xp.where(passed < 0, 0, xp.where(passed > 1, 1, passed))[:, None]
        pieces = xp.asarray(self.pieces, times.dtype)
        total = pieces[interval, 0]
        for power in range(1, pieces.shape[1]):
            total = total * passed + pieces[interval, power]
        return total


@struct.dataclass
class Pins:
    """Bump functions with given values at F inputs, and zero far from them: Σ (1 - r²)₊² values.

    Attributes:
        inputs: The time and parameters of each training frame.
        reach: The radii of each bump, which are the units of r. No other input has r < 1.
        values: The amplitudes at the inputs.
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


@struct.dataclass
class AcrossRuns:
    """The products of J functions of a family's parameters with the columns of a spline in time.

    The functions are the mean of a Gaussian process: kernel(μ) @ weights + mean.

    Attributes:
        design: The centres of the R kernels, starting with the parameters of the runs.
        length_scales: The kernel's length scale for each parameter.
        weights: The weight of each kernel in each function.
        mean: Each function's value far from every run.
        spline: The factors in time.
        kernel: "gaussian" or "matern", as in `GaussianProcess`.
    """

    design: Float[HostOrDevice, "R p"]
    length_scales: Float[HostOrDevice, " p"]
    weights: Float[HostOrDevice, "R J"]
    mean: Float[HostOrDevice, " J"]
    spline: Spline
    kernel: str = struct.field(pytree_node=False)

    def __call__(self, inputs: Float[HostOrDevice, "T k"]) -> Float[HostOrDevice, "T K"]:
        products = self.of_parameters(inputs[:, 1:])[:, :, None] * self.spline(inputs)[:, None]
        return products.reshape(-1, len(self.mean) * self.spline.pieces.shape[2])

    def of_parameters(self, mu: Float[HostOrDevice, "T p"]) -> Float[HostOrDevice, "T J"]:
        """The J functions, in the precision of `mu`."""
        xp = namespace(mu, self.weights)
        design, lengths, weights, mean = (
            xp.asarray(array, mu.dtype)
            for array in (self.design, self.length_scales, self.weights, self.mean)
        )
        squares = (((mu[:, None] - design[None]) / lengths[None, None]) ** 2).sum(axis=2)
        kernel, _ = kernel_and_slope(self.kernel, squares)
        with jax.default_matmul_precision("highest"):
            return kernel @ weights + mean[None]
