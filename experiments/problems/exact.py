"""Solutions in closed form, against which `experiments.theory` measures the theorems of §3."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

# The wave starts with one Gaussian pulse as its displacement, and another as its velocity.
SPEED = 1.0
SPREAD = 0.35
PUSH_CENTRE = np.array([0.3, -0.2, 0.1])
# The pulse's spectrum falls to e⁻³² at this wavenumber, and Gauss's rule resolves it to rounding.
_LAST_WAVENUMBER = 8 / SPREAD
_GAUSS_NODES = 64

# Burgers' equation starts from LEVELS[i] between JUMPS[i] and JUMPS[i + 1], and from 0 elsewhere.
JUMPS = np.array([0.1, 0.3, 0.45])
LEVELS = np.array([2.0, 1.0])


def pulse(x: Float[np.ndarray, "*N d"], centre: ArrayLike = 0.0) -> Float[np.ndarray, "*N"]:
    """A Gaussian of height 1."""
    return np.exp(-((x - np.asarray(centre)) ** 2).sum(axis=-1) / (2 * SPREAD**2))


def wave(
    times: Float[np.ndarray, " T"], x: Float[np.ndarray, "N d"]
) -> Float[np.ndarray, "T N d+2"]:
    """u, ∂ₜu and ∇u for the displacement `pulse(x)` and the velocity `pulse(x, PUSH_CENTRE)`.

    A Gaussian is an integral over k of radial standing waves ₀F₁(d/2; -k²r²/4), each of which
    oscillates at the frequency ck. The integral is taken by Gauss's rule.
    """
    d = x.shape[1]
    nodes, weights = special.roots_legendre(_GAUSS_NODES)
    k = (nodes + 1) / 2 * _LAST_WAVENUMBER
    weights = weights * k ** (d - 1) * np.exp(-((k * SPREAD) ** 2) / 2)
    weights /= weights.sum()
    omega = SPEED * k
    cos = np.cos(np.outer(times, omega))
    sin = np.sin(np.outer(times, omega))

    def spreading(y: np.ndarray, swing: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """A pulse about y = 0 whose standing waves have these amplitudes and time derivatives."""
        z = -np.outer(k**2, (y**2).sum(axis=1)) / 4
        shape = weights[:, None] * special.hyp0f1(d / 2, z)
        slope = -(weights * k**2 / d)[:, None] * special.hyp0f1(d / 2 + 1, z)
        return np.dstack([swing @ shape, rate @ shape, (swing @ slope)[..., None] * y])

    displaced = spreading(x, cos, -omega * sin)
    pushed = spreading(x - PUSH_CENTRE[:d], sin / omega, cos)
    return displaced + pushed


def burgers(
    times: Float[np.ndarray, " T"], edges: Float[np.ndarray, " N+1"]
) -> Float[np.ndarray, "T N"]:
    """Cell averages of the entropy solution, by the formula of Hopf and Lax.

    The integral of u is the minimum of U₀(y) + (x - y)² / 2t over y. On each piece where u₀ is
    constant, the minimum is at the foot of the characteristic or else at an end of the piece.
    """
    integral_at_jumps = np.concatenate([[0], np.cumsum(LEVELS * np.diff(JUMPS))])
    ends = np.r_[-np.inf, JUMPS, np.inf]
    levels = np.r_[0, LEVELS, 0]
    x = edges[:, None]

    def integral(t: float) -> Float[np.ndarray, " N+1"]:
        if t == 0:
            return np.interp(edges, JUMPS, integral_at_jumps)
        y = np.clip(x - t * levels, ends[:-1], ends[1:])
        return (np.interp(y, JUMPS, integral_at_jumps) + (x - y) ** 2 / (2 * t)).min(axis=1)

    return np.array([np.diff(integral(t)) / np.diff(edges) for t in times])
