"""A model at fixed points, as one small function of scaled inputs, for searches under `jit`."""

from numpy.typing import ArrayLike

from lrnr_jax.model.model import Model
from lrnr_jax.reduction.fast.evaluator import FastLRNR, uncompressed
from lrnr_jax.reduction.fast.series import Sites

__all__ = ["Sites", "sites_of"]


def sites_of(model: Model | FastLRNR, points: ArrayLike | None = None) -> Sites:
    """`model` at its own gauges, or at (P, d) `points` if it has none."""
    fast = uncompressed(model) if isinstance(model, Model) else model
    return fast._at(points)
