"""What a tolerance is relative to: a field itself, or only what moves in it."""

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.affine import Affine
from lrnr_jax.model.model import Model

# A mean this many times a field's deviation is a still level, like a flat sea bed. Measured
# against that, a tolerance of a few percent would let all of the motion go.
_DWARFS = 10


def still_level(values: Affine) -> Float[np.ndarray, " C"]:
    """Each field's mean if that dwarfs its deviation, and otherwise 0.

    A change is measured relative to the field less this level and less any background.

    >>> still_level(Affine.of(["depth", "speed"], [4000, 0.1], [0.02, 0.3])).tolist()
    [4000.0, 0.0]
    """
    centre = np.array(values.centre)
    return np.where(abs(centre) > _DWARFS * np.array(values.scale), centre, 0.0)


def own_errors(model: Model) -> Float[np.ndarray, " C"] | None:
    """The L2 errors in `model.accuracy`, relative to what a tolerance is; None without any."""
    if model.accuracy is None:
        return None
    return np.array(model.accuracy.l2) * whole_over_moving(model)


def whole_over_moving(model: Model) -> Float[np.ndarray, " C"]:
    """How many times larger each field is than what moves in it, which for most is 1."""
    values = model.units.values
    background = np.zeros((1, len(model.fields)))
    if model.terms is not None and model.terms.background is not None:
        background = model.terms.background.astype(float)
    whole = np.hypot(np.sqrt(((background + values.centre) ** 2).mean(axis=0)), values.scale)
    moving = np.hypot(values.centre - still_level(values), values.scale)
    return whole / np.where(moving > 0, moving, np.inf)
