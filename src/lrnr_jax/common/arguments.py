"""Checks of the arguments that the reductions share."""

from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from lrnr_jax.network.model import Model


def check_model(model: Any) -> None:
    """Refuse anything but a `Model` whose numbers are finite."""
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be a Model, not {type(model).__name__}; pass fit(data).model or load one"
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        raise ValueError("model holds NaN or infinity; fit it again with a lower learning_rate")


def check_fraction(value: Any, name: str, *, zero: bool = False) -> None:
    """Refuse a relative tolerance outside (0, 1), or outside [0, 1) if `zero` is allowed."""
    real = isinstance(value, Real | np.floating) and not isinstance(value, bool)
    if not (real and (0 < float(value) < 1 or (zero and value == 0))):
        least = "0 or more" if zero else "above 0"
        raise ValueError(f"{name} is relative and must be {least} and below 1, but is {value!r}")


def check_whole(value: Any, name: str, least: int = 1, most: int | None = None) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or int(value) < least or (most is not None and int(value) > most):
        span = f"{least} or more" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number, {span}, but is {value!r}")
