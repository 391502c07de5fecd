"""Sums of plane waves (3.17), and the one nearest to a given function."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import linalg, special

from lrnr_jax.data.validation import finite_vector, real_array
from lrnr_jax.model.quasirandom import spread

_SAMPLES_PER_WAVE = 16
_LEAST_SAMPLES = 4096
_BLOCK = 2048
# Keeps small the amplitudes of waves that few samples see; large ones would cancel in float32.
_DAMPING = 1e-10


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """The function Σ aᵢ g(wᵢ·x + bᵢ) of (3.17).

    The profile g is the ReLU. For the initial velocity of a wave it is the unit step.

    Attributes:
        amplitudes: The aᵢ.
        directions: The wᵢ, of any length but zero. In 1d a vector will do.
        offsets: The bᵢ.

    >>> hat = PlaneWaves([1, -2, 1], [1, 1, 1], [1, 0, -1])
    >>> hat.directions.shape
    (3, 1)
    """

    amplitudes: Float[np.ndarray, " m"]
    directions: Float[np.ndarray, "m d"]
    offsets: Float[np.ndarray, " m"]

    def __post_init__(self) -> None:
        a = finite_vector(self.amplitudes, "amplitudes")
        b = finite_vector(self.offsets, "offsets")
        w = real_array(self.directions, "directions")
        w = w.reshape(-1, 1) if w.ndim < 2 else w
        if w.ndim != 2 or not len(a) == len(w) == len(b):
            raise ValueError(
                "amplitudes, directions and offsets must have shapes (m,), (m, d) and (m,), but "
                f"have {a.shape}, {w.shape} and {b.shape}"
            )
        if not (np.isfinite(w).all() and w.any(axis=1).all()):
            raise ValueError("directions has a row that is zero or not finite; drop that wave")
        for name, array in (("amplitudes", a), ("directions", w), ("offsets", b)):
            object.__setattr__(self, name, array)


def fit_plane_waves(
    function: Callable[[np.ndarray], ArrayLike],
    name: str,
    box: Float[np.ndarray, "d 2"],
    *,
    count: int,
    margin: float = 0.0,
    steps: bool = False,
) -> PlaneWaves:
    """`count` waves that match `function`, by least squares, within `margin` of `box`.

    The planes wᵢ·x + bᵢ = 0 are spread evenly over all that cut the region, so that only the
    amplitudes are unknown. The profile is the ReLU, or with `steps` the unit step. `name` is the
    function's name in error messages.
    """
    centre = box.mean(axis=1)
    half = (box[:, 1] - box[:, 0]) / 2
    w, b = _planes(count, half, margin, steps)
    x = _samples(max(_SAMPLES_PER_WAVE * count, _LEAST_SAMPLES), half, margin)
    values = real_array(function(x + centre), f"the result of {name}")
    if values.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(
            f"{name} must map points of shape {x.shape} to shape {(len(x),)}, but returned "
            f"{values.shape}"
        )
    values = values.ravel()
    if not np.isfinite(values).all():
        point = (x + centre)[~np.isfinite(values)][0]
        raise ValueError(
            f"{name} is not finite at {point.tolist()}; define it wherever a wave can start and "
            "reach the domain in time"
        )

    gram, moments = np.zeros((count, count)), np.zeros(count)
    for start in range(0, len(x), _BLOCK):
        y = x[start : start + _BLOCK] @ w.T + b
        profiles = (y > 0).astype(float) if steps else np.maximum(y, 0)
        gram += profiles.T @ profiles
        moments += values[start : start + _BLOCK] @ profiles
    gram[np.diag_indices(count)] += _DAMPING * np.trace(gram) / count
    return PlaneWaves(linalg.cho_solve(linalg.cho_factor(gram), moments), w, b - w @ centre)


def _planes(
    count: int, half: Float[np.ndarray, " d"], margin: float, steps: bool
) -> tuple[Float[np.ndarray, "m d"], Float[np.ndarray, " m"]]:
    """Unit normals and offsets, about the centre of the region.

    The first few planes only touch the region, and their waves span the affine functions (the
    constants, for steps). With those, w and -w give the same span, so half of the sphere suffices.
    """
    axes = np.eye(len(half))
    touching = -axes[:1] if steps else np.vstack([-axes[:1], axes])
    cube = _lattice(count - len(touching), len(half))
    w = np.vstack([touching, _half_sphere((cube[:, 1:] + 1) / 2)])
    position = np.concatenate([np.ones(len(touching)), cube[:, 0]])
    return w, position * (abs(w) @ half + margin)


def _samples(count: int, half: Float[np.ndarray, " d"], margin: float) -> Float[np.ndarray, "N d"]:
    """At least `count` evenly spread points within `margin` of a box about the origin."""
    drawn = count
    while True:
        x = _lattice(drawn, len(half)) * (half + margin)
        x = x[np.linalg.norm(np.maximum(abs(x) - half, 0), axis=1) <= margin]
        if len(x) >= count:
            return x
        drawn += drawn // 4


def _lattice(count: int, dimension: int) -> Float[np.ndarray, "count dimension"]:
    """Even points in [-1, 1]ᵈ: equal steps along one axis, and irrational ones along the rest."""
    return np.column_stack([(2 * np.arange(count) + 1) / count - 1, spread(count, dimension - 1)])


def _half_sphere(cube: Float[np.ndarray, "m k"]) -> Float[np.ndarray, "m k+1"]:
    """Map the unit cube onto half of the unit sphere, keeping areas."""
    if cube.shape[1] == 0:
        return np.ones((len(cube), 1))
    w = np.column_stack([np.cos(np.pi * cube[:, 0]), np.sin(np.pi * cube[:, 0])])
    for k, column in enumerate(cube.T[1:], start=2):
        height = 2 * special.betaincinv(k / 2, k / 2, column) - 1
        w = np.column_stack([w * np.sqrt(1 - height**2)[:, None], height])
    return w
