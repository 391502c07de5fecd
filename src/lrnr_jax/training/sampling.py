"""Batches drawn on the device, stratified in time and space, and denser where the error is large.

The cells of a frame lie along a space-filling curve, which is cut into equal bins. Each bin has
a score: the running mean of its cells' errors, each divided by the mean error of its batch.
The scores are relative, so that an old score does not look large after all errors have fallen.

A cell from a bin with probability p, among K bins, has the weight 1 / (Kp). So the expected loss
is the same as with uniform sampling.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lrnr_jax.common.arrays import HostOrDevice
from lrnr_jax.training.config import Config
from lrnr_jax.training.losses import Batch

# The fraction of its old score that a bin keeps at each visit.
_MEMORY = 0.9
# In 2d and above, a bin is many cells wide, so a front stays in it for more than one frame.
# Each of the two neighbouring frames therefore adds its score with this weight.
_NEIGHBOUR_WEIGHT = 0.3
# Keeps the probabilities finite in a frame that is fitted exactly.
_LEAST_SCORE = 1e-12
# Limits on the bins per frame (each step sums their scores) and in total (each device holds all).
MOST_BINS_PER_FRAME = 512
_MOST_BINS = 2**21
_FEWEST_CELLS_PER_BIN = 4


class Pool(NamedTuple):
    """Frames laid end to end in scaled units, with no padding between them.

    Attributes:
        cells: For each cell its d coordinates, its C values and its weight.
        starts: Where each frame begins in `cells`.
        counts: The number of cells in each frame.
        frames: The index of each frame in the whole data.
        inputs: The time and parameters of each frame.
        used: How many of the F slots hold a frame.
        last: The index of the last frame of the whole data.
    """

    cells: Float[HostOrDevice, "N d+C+1"]
    starts: Int[HostOrDevice, " F"]
    counts: Int[HostOrDevice, " F"]
    frames: Int[HostOrDevice, " F"]
    inputs: Float[HostOrDevice, "F k"]
    used: Int[HostOrDevice, ""]
    last: Int[HostOrDevice, ""]


class DrawnBins(NamedTuple):
    """The frame and bin of each cell in a batch, and its weight before importance sampling."""

    frames: Int[Array, " T"]
    bins: Int[Array, "T P"]
    weights: Float[Array, "T P"]


def batch_shape(config: Config) -> tuple[int, int]:
    """(T, P): the frames of a batch, and the cells of each, under a resolved `config`."""
    return config.batch_times or 1, config.batch_points or 1


def first_scores(counts: Int[np.ndarray, " frames"]) -> Float[np.ndarray, "frames K"]:
    """The scores before training, for frames with these numbers of cells."""
    bins = min(np.median(counts) / _FEWEST_CELLS_PER_BIN, _MOST_BINS / len(counts))
    shape = len(counts), int(np.clip(bins, 1, MOST_BINS_PER_FRAME))
    return np.ones(shape, np.float32)


def draw(
    key: PRNGKeyArray,
    pool: Pool,
    scores: Float[Array, "frames K"],
    shape: tuple[int, int],
    dimension: int,
    importance: float,
) -> tuple[Batch, DrawnBins]:
    """A batch of `shape` = (T, P), with the fraction `importance` of its cells drawn by score."""
    times, points = shape
    on_device = jax.tree.map(jnp.asarray, pool)
    bins = scores.shape[1]
    # One call gives all the noise: for the frame, and for each cell's bin and place in it.
    noise = jax.random.uniform(key, (times, 1 + 2 * points), scores.dtype)
    slots = _index(_strata(noise[:, 0]), on_device.used)
    frames = on_device.frames[slots]
    quantiles = _strata(noise[:, 1::2])

    if importance:
        own_scores = (
            scores[frames] if dimension == 1 else _with_neighbours(scores, frames, on_device.last)
        )
        chosen, chances = _bins_by_score(own_scores, quantiles, importance)
        along_curve = (chosen.astype(noise.dtype) + noise[:, 2::2]) / bins
        correction = 1 / (bins * chances)
    else:
        chosen = _index(quantiles, bins)
        along_curve = quantiles
        correction = jnp.ones_like(quantiles)

    places = _index(along_curve, on_device.counts[slots, None])
    cells = on_device.cells[on_device.starts[slots, None] + places]
    weights = cells[..., -1]
    batch = Batch(
        inputs=on_device.inputs[slots],
        points=cells[..., :dimension],
        values=cells[..., dimension:-1],
        weights=weights * correction,
    )
    return batch, DrawnBins(frames, chosen, weights)


def _with_neighbours(
    scores: Float[Array, "frames K"], frames: Int[Array, " T"], last: Int[Array, ""]
) -> Float[Array, "T K"]:
    before = scores[jnp.maximum(frames - 1, 0)]
    after = scores[jnp.minimum(frames + 1, last)]
    return (1 - 2 * _NEIGHBOUR_WEIGHT) * scores[frames] + _NEIGHBOUR_WEIGHT * (before + after)


def _bins_by_score(
    scores: Float[Array, "T K"], quantiles: Float[Array, "T P"], importance: float
) -> tuple[Int[Array, "T P"], Float[Array, "T P"]]:
    """The bin at each quantile of its frame's distribution, and that bin's probability."""
    bins = scores.shape[1]
    scores = scores + _LEAST_SCORE
    chances = (1 - importance) / bins + importance * scores / scores.sum(axis=1, keepdims=True)
    search = jax.vmap(partial(jnp.searchsorted, method="scan_unrolled"))
    # Rounding can leave the last sum just under 1, and a quantile beyond it.
    chosen = jnp.minimum(search(jnp.cumsum(chances, axis=1), quantiles), bins - 1)
    return chosen, jnp.take_along_axis(chances, chosen, axis=1)


def relative(residuals: Float[Array, "T P"], batch: Batch) -> Float[Array, "T P"]:
    """Each cell's error divided by the batch's estimate of the mean error."""
    residuals = residuals.astype(batch.weights.dtype)
    return residuals / (jnp.mean(residuals * batch.weights) + _LEAST_SCORE)


def rescore(
    scores: Float[Array, "frames K"], drawn: DrawnBins, residuals: Float[Array, "T P"]
) -> Float[Array, "frames K"]:
    """Move the scores of the bins just visited towards the errors found in them."""
    place = (drawn.frames[:, None], drawn.bins)
    new = _MEMORY * scores[place] + (1 - _MEMORY) * residuals.astype(scores.dtype) * drawn.weights
    # Of several visits to one bin the largest counts, so the order does not matter.
    return scores.at[place].set(0).at[place].max(new)


def _strata(noise: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    """A stratified sample: one point in each of n equal parts of [0, 1)."""
    index = jax.lax.broadcasted_iota(noise.dtype, noise.shape, noise.ndim - 1)
    return (index + noise) / noise.shape[-1]


def _index(fraction: Float[Array, "*shape"], count: HostOrDevice | int) -> Int[Array, "*shape"]:
    """Which of `count` equal parts of [0, 1] holds `fraction`."""
    scaled = fraction * jnp.asarray(count, fraction.dtype)
    return jnp.minimum(scaled.astype(jnp.int32), count - 1)
