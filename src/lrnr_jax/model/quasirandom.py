"""Evenly spread samples of a model's inputs (t, μ), in scaled units."""

import numpy as np
from jaxtyping import Float

from lrnr_jax.model.units import Units


def spread(count: int, dimension: int, *, skip: int = 0) -> Float[np.ndarray, "count dimension"]:
    """Points of an additive recurrence in [-1, 1]ᵈ, after its first `skip`.

    The steps are powers of the generalised golden ratio, so any stretch of the sequence fills
    the cube evenly, never repeats a point, and shares no period with the frames of the data.
    """
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return 2 * ((0.5 + np.outer(np.arange(skip, skip + count), steps)) % 1) - 1


def covering(count: int, dimension: int) -> Float[np.ndarray, "count dimension"]:
    """`spread`, denser near the faces and corners, where a fit would otherwise extrapolate."""
    even = spread(count, dimension)
    return 0.3 * even + 0.7 * np.sin(np.pi / 2 * even)


def varying(units: Units) -> Float[np.ndarray, " k"]:
    """1 for time and each parameter, but 0 for one that never changes in the data."""
    return np.sign([*units.time.scale, *units.parameters.scale])


def sample_count(dimension: int) -> int:
    """How many samples resolve a function of `dimension` inputs."""
    return 2048 * 2 ** min(dimension - 1, 3)


def middle_parameters(units: Units) -> Float[np.ndarray, " k"] | None:
    """The centre of a family's range, in the user's units; None for one run."""
    count = len(units.parameters.names)
    return units.parameters.from_scaled(np.zeros(count)) if count else None
