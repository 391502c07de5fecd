"""FastLRNR (§6): a narrow network that stands in for a model at gauges or in a region."""

# Pickles name a class by its module, and released ones name these two here.
from lrnr_jax.reduction.fast.evaluator import FastLRNR, Scope

__all__ = ["FastLRNR", "Scope"]
