"""Batches drawn on the device, stratified in time and space, and denser where the error is.

The cells of a frame lie along a space-filling curve, which is cut into equal bins. Each bin has
a score: the running mean of its cells' errors, as training met them. A cell of a bin with chance
p, among K bins, is weighted by 1 / (Kp), so that the expected loss is that of uniform sampling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lrnr_jax.training.losses import Batch

_MEMORY = 0.9


class Pool(NamedTuple):
    """Frames laid end to end in scaled units, with no padding between them.

    Attributes:
        cells: For each cell its d coordinates, its C values and its weight.
        starts: Where each frame begins in `cells`.
        counts: How many cells each has.
        frames: The number of each in the whole data.
        inputs: The time and parameters of each.
        used: How many of the F places hold a frame.
    """

    cells: Float[Array, "N d+C+1"]
    starts: Int[Array, " F"]
    counts: Int[Array, " F"]
    frames: Int[Array, " F"]
    inputs: Float[Array, "F k"]
    used: Int[Array, ""]


class Origin(NamedTuple):
    """The frame and bin of each cell in a batch, and its weight before the sampling's."""

    frames: Int[Array, " T"]
    bins: Int[Array, "T P"]
    weights: Float[Array, "T P"]


def draw(
    key: PRNGKeyArray,
    pool: Pool,
    scores: Float[Array, "frames K"],
    shape: tuple[int, int],
    dimension: int,
    importance: float,
) -> tuple[Batch, Origin]:
    """A batch of `shape` = (T, P), with the share `importance` of its cells drawn by score."""
    (times, points), bins = shape, scores.shape[1]
    noise = jax.random.uniform(key, (times, 2 * points + 1), scores.dtype)
    slots = _below(_strata(noise[:, 0]) * pool.used, pool.used)
    frames, counts, u = pool.frames[slots], pool.counts[slots, None], _strata(noise[:, 1::2])

    if importance:
        score = scores[frames] + 1e-12
        chance = (1 - importance) / bins + importance * score / score.sum(axis=1, keepdims=True)
        find = jax.vmap(lambda cdf, u: jnp.searchsorted(cdf, u, method="scan_unrolled"))
        chosen = _below(find(jnp.cumsum(chance, axis=1), u), bins)
        u = (chosen + noise[:, 2::2]) / bins
        correction = 1 / (bins * jnp.take_along_axis(chance, chosen, axis=1))
    else:
        chosen, correction = _below(u * bins, bins), jnp.ones_like(u)

    cells = pool.cells[pool.starts[slots, None] + _below(u * counts, counts)]
    x, y, weights = cells[..., :dimension], cells[..., dimension:-1], cells[..., -1]
    return Batch(pool.inputs[slots], x, y, weights * correction), Origin(frames, chosen, weights)


def rescore(
    scores: Float[Array, "frames K"], origin: Origin, residuals: Float[Array, "T P"]
) -> Float[Array, "frames K"]:
    """Move the scores of the bins just visited towards the errors met there."""
    place = (origin.frames[:, None], origin.bins)
    new = _MEMORY * scores[place] + (1 - _MEMORY) * residuals * origin.weights
    # Of several visits to one bin the largest counts, so the result has no order to depend on.
    return scores.at[place].set(0).at[place].max(new.astype(scores.dtype))


def _strata(noise: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    """One point in each n-th of [0, 1)."""
    index = jax.lax.broadcasted_iota(noise.dtype, noise.shape, noise.ndim - 1)
    return (index + noise) / noise.shape[-1]


def _below(value: Array, limit: Array | int) -> Array:
    return jnp.minimum(value.astype(jnp.int32), limit - 1)
