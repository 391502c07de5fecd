"""The shrinking box mollifier of (4.11) and (4.12), in one dimension."""

import math

import numpy as np
from jaxtyping import Float

from lrnr_jax.data.frame import cell_edges

# Each new radius rewrites the data on the device, so it shrinks in stairs.
_STAIRS = 16


def radius_at(start: float, progress: float) -> float:
    """w₀ (1 - 2 progress)₊ of (4.12), rounded up to the next stair."""
    return start * math.ceil(_STAIRS * max(1 - 2 * progress, 0.0)) / _STAIRS


def mollify(
    x: Float[np.ndarray, " N"], values: Float[np.ndarray, "N C"], radius: float
) -> Float[np.ndarray, "N C"]:
    """The mean over [x - radius, x + radius] of the cells at the rising centres `x`.

    The cells may be uneven. The box is cut off at the ends of the domain.
    """
    if radius == 0 or x[0] == x[-1]:
        return values
    edges = cell_edges(x)
    integral = np.cumsum(np.pad(values * np.diff(edges)[:, None], ((1, 0), (0, 0))), axis=0)
    left = np.maximum(x - radius, edges[0])
    right = np.minimum(x + radius, edges[-1])
    sums = [np.interp(right, edges, field) - np.interp(left, edges, field) for field in integral.T]
    return np.stack(sums, axis=1) / (right - left)[:, None]
