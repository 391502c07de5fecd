"""A model's static background, which scores and pictures take off to see what moves."""

import numpy as np
from jaxtyping import Bool, Float

from lrnr_jax.model.model import Model


def has_background(model: Model) -> Bool[np.ndarray, " C"]:
    """Which fields have a background."""
    if model.terms is None or model.terms.background is None:
        return np.zeros(len(model.fields), bool)
    return np.asarray(model.terms.background.any(axis=0))


def background(
    model: Model, points: Float[np.ndarray, "N d"], volumes: Float[np.ndarray, " N"] | None = None
) -> Float[np.ndarray, "N C"]:
    """The background at `points`, which are cells if they have `volumes`; 0 if there is none."""
    still = np.zeros((1, len(points), len(model.fields)))
    if model.terms is None or model.terms.background is None:
        return still[0]
    x = np.asarray(model.units.scaled_points(points))
    stencil = model.terms.mesh.locate(x, model.units.scaled_volumes(volumes))
    return np.asarray(model.terms.tables(x).at(stencil, None, still))[0]
