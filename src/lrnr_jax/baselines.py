"""A released import path, for the linear methods that a model is compared with."""

from lrnr_jax.evaluation.baselines import between_runs, compare, in_time, pod

__all__ = ["between_runs", "compare", "in_time", "pod"]
