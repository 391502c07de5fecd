"""How to carry the residual between frames, chosen from the training frames alone.

The network has seen those frames, so its error on them says nothing of the times between. The
choices rest on two things that can be measured: how rough the data is in time, and how far the
network strays between frames from the spline through its own values.

The constants were chosen on the suite's tuning runs, and on exact waves with 6 and 16 frames.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.correction.differences import (
    along_time,
    between,
    local_mean,
    midpoints,
    steady_degree,
    unpredicted,
)
from lrnr_jax.correction.residuals import Residuals

# The data's roughness is the size of its differences of this order.
_ORDER = 10
# Its smoothness is how many times larger the second differences are: 1 for shocks or noise.
_SMOOTHNESS = (1.2, 2.5, 5.0)
# At each of those, a bound on a spline's error between frames, as a share of the roughness.
_SPLINE_ERROR = (1.1, 0.65, 0.45)
# And the share of the data's local roughness that may be noise in the residual.
_NOISE_SHARE = (1.0, 0.7, 0.1)
# A spline's error is also taken to be at least this many times its distance from the next degree's.
_NEXT_DEGREE = 1.5
# A quintic spline pays if two more orders of differences shrink them to under this share.
_QUINTIC = 0.5
_LEAST_QUINTIC_FRAMES = 7
# Too few frames show nothing of a spline's error, and the network then stands.
_LEAST_FRAMES = 4
# Noise counts this many times over in the Wiener filter, since the errors that matter are L1.
_CAUTION = 1.5
# Training runs agree more with each other than with the runs between them, so a family's shared
# residual must leave under this share of theirs.
_LEFT_BY_SHARED = 0.85
_TINY = 1e-30


@dataclass(frozen=True)
class Recipe:
    """The choices for a lone run.

    Attributes:
        times: The frames' scaled times.
        degree: Of the spline in time.
        share: How much of the network each field keeps.
        noise_share: See `_NOISE_SHARE`.
        error: The mean error to expect between frames, in scaled units.
    """

    times: Float[np.ndarray, " T"]
    degree: int
    share: Float[np.ndarray, " C"]
    noise_share: Float[np.ndarray, " C"]
    error: Float[np.ndarray, " C"]

    def table(
        self, moving: Float[np.ndarray, "T N C"], missed: Float[np.ndarray, "T N C"]
    ) -> Float[np.ndarray, "T N C"]:
        """What the spline is to pass through: the lasting residual, and the network's ceded part.

        Behind a thin front the residual is unrelated from frame to frame, and would only add
        error. A Wiener filter shrinks it wherever both it and the data are rough in time.
        """
        mean = local_mean(len(self.times))

        def power(values: np.ndarray) -> np.ndarray:
            return along_time(mean, values**2)

        own_roughness = power(along_time(unpredicted(self.times, 4), missed))
        data_roughness = power(along_time(unpredicted(self.times, 8), moving))
        noise = np.minimum(own_roughness, self.noise_share.astype(np.float32) ** 2 * data_roughness)
        lasting = missed * np.maximum(1 - _CAUTION * noise / (power(missed) + _TINY), 0)
        return self.share * lasting + (1 - self.share) * moving


def choose_recipe(residuals: Residuals, *, may_give_way: bool) -> Recipe:
    """The recipe for a lone run. Unless it `may_give_way`, the whole network is kept."""
    times = residuals.inputs[:, 0].astype(float)
    moving = residuals.moving[:, residuals.sample].astype(float)
    missed = residuals.missed[:, residuals.sample].astype(float)

    def roughness(table: np.ndarray, order: int) -> Float[np.ndarray, " C"]:
        return residuals.size(along_time(unpredicted(times, order), table)) + _TINY

    order = min(_ORDER, len(times) - 1)
    highest = roughness(moving, order)
    decay = np.minimum(highest / roughness(moving, max(order - 2, 1)), 1)
    # With few frames the differences stop early, and part of their decay is taken to go on.
    rough = highest * decay ** ((_ORDER - order) / 6)
    smoothness = np.log(roughness(moving, 2) / rough)
    quintic = len(times) >= _LEAST_QUINTIC_FRAMES and np.median(decay) < _QUINTIC
    degree = steady_degree(times, 5 if quintic else 3)

    next_degree = between(times, moving, degree + 2) - between(times, moving, degree)
    spline_error = np.maximum(
        rough * np.interp(smoothness, np.log(_SMOOTHNESS), _SPLINE_ERROR),
        _NEXT_DEGREE * residuals.size(next_degree),
    )
    share = np.ones(moving.shape[2])
    if may_give_way and len(times) >= _LEAST_FRAMES:
        # The corrected network and the data's spline differ by `straying`. What the spline's own
        # error cannot account for is the network's, and they are blended by inverse variances.
        own_spline = between(times, residuals.network_at(times), degree)
        straying = residuals.size(residuals.network_at(midpoints(times)) - own_spline)
        share = np.minimum(spline_error / (straying + _TINY), 1) ** 2

    residual_error = _SPLINE_ERROR[-1] * roughness(missed, order)
    error = share * residual_error + (1 - share) * _SPLINE_ERROR[-1] * np.minimum(
        rough, spline_error
    )
    noise_share = np.interp(smoothness, np.log(_SMOOTHNESS), _NOISE_SHARE)
    return Recipe(times, degree, share.astype(np.float32), noise_share, error)


def shared_by_runs(missed: Float[np.ndarray, "R T N C"]) -> Float[np.ndarray, "T N C"]:
    """The part of the residual that the runs of a family agree on: their mean, less its noise."""
    mean = missed.mean(axis=0)
    noise = missed.var(axis=0, ddof=1) / len(missed)
    return mean * np.maximum(1 - _CAUTION**2 * noise / (mean**2 + _TINY), 0)


def runs_agree(residuals: Residuals, frames: Int[np.ndarray, "R T"]) -> bool:
    """Whether what every other run shares lowers the residual of the rest by enough to keep."""
    missed = residuals.missed[:, residuals.sample][frames]
    known, others = missed[::2], missed[1::2]
    before = abs(others).sum(axis=(0, 1, 2))
    after = abs(others - shared_by_runs(known)).sum(axis=(0, 1, 2))
    varies = before > 0
    return bool(varies.any() and np.mean(after[varies] / before[varies]) < _LEFT_BY_SHARED)
