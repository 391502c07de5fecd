"""The LRNRs of Theorems 3.2 and 3.3: two layers, and d + 3 coefficients linear in time."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.common.affine import Affine
from lrnr_jax.common.arguments import check_positive, check_whole
from lrnr_jax.constructions.plane_waves import PlaneWaves, fit_plane_waves
from lrnr_jax.core.factors import Layer
from lrnr_jax.core.network import Network
from lrnr_jax.data.snapshots import axis_names
from lrnr_jax.data.validation import finite_vector, real_array
from lrnr_jax.model.model import Model
from lrnr_jax.model.units import Units

Initial = PlaneWaves | Callable[[np.ndarray], ArrayLike]

# The least-squares problem has a dense matrix with this many rows and columns at most.
_MOST_WAVES = 8192


def wave_model(
    displacement: Initial | None,
    velocity: Initial | None = None,
    *,
    speed: float,
    domain: ArrayLike,
    duration: float,
    width: int = 1024,
) -> Model:
    """The LRNR (3.26) that solves ∂ₜₜu = c²Δu in free space, from u = u₀ and ∂ₜu = v₀.

    By (A.11), with y = w·x + b and |w| = 1, each plane wave becomes two neurons:

        a σ(y) in u₀   gives   a/2  [σ(y + ct) + σ(y - ct)],
        a σ′(y) in v₀  gives   a/2c [σ(y + ct) - σ(y - ct)].

    `PlaneWaves` give the exact solution, everywhere and at all times. A function is first replaced
    by the plane waves nearest to it within c × `duration` of `domain`.

    Args:
        displacement: u₀: `PlaneWaves`, a function from (N, d) points to (N,) values, or None for 0.
        velocity: v₀, likewise. Its plane waves are steps.
        speed: c.
        domain: (lower, upper) along each axis.
        duration: The model covers the times from 0 to this.
        width: The neurons shared between the functions. `PlaneWaves` bring their own.

    >>> hat = PlaneWaves([1, -2, 1], [1, 1, 1], [1, 0, -1])
    >>> model = wave_model(hat, speed=2, domain=[(-4, 4)], duration=1)
    >>> model.ranks, model.predict([1.0], [-2.0, 0.0, 2.0]).ravel().tolist()
    (((1, 2), (1, 0)), [0.5, 0.0, 0.5])
    """
    box = _box(domain)
    c = check_positive(speed, "speed")
    duration = check_positive(duration, "duration")
    if displacement is None and velocity is None:
        raise ValueError("displacement and velocity are both None; pass at least one of them")
    # Each plane wave becomes two neurons, and the functions share the width.
    cost = 2 * sum(map(callable, (displacement, velocity)))
    neurons = []
    for name, initial in (("displacement", displacement), ("velocity", velocity)):
        if initial is None:
            continue
        steps = name == "velocity"
        waves = _plane_waves(initial, name, box, width, cost, margin=c * duration, steps=steps)
        length = np.linalg.norm(waves.directions, axis=1)
        for sign in (1, -1):
            a = waves.amplitudes / 2 * (sign / (c * length) if steps else 1)
            neurons.append((a, waves.directions, waves.offsets, sign * c * length))
    a, w, b, rates = map(np.concatenate, zip(*neurons, strict=True))
    return _travelling(PlaneWaves(a, w, b), rates, box, duration)


def advection_model(
    initial: Initial, *, velocity: ArrayLike, domain: ArrayLike, duration: float, width: int = 1024
) -> Model:
    """The LRNR of Theorem 3.3 that solves ∂ₜu + v·∇u = 0, from u = u₀.

    Each plane wave a σ(w·x + b) of u₀ becomes the neuron a σ(w·x + b - (w·v) t).

    Args:
        initial: u₀: `PlaneWaves`, which give the exact solution; or a function from (N, d) points
            to (N,) values, which is replaced by the plane waves nearest to it.
        velocity: v, with d entries.
        domain: (lower, upper) along each axis.
        duration: The model covers the times from 0 to this.
        width: The neurons for a function. `PlaneWaves` bring their own.

    >>> bump = lambda x: np.exp(-8 * x[:, 0] ** 2)
    >>> model = advection_model(bump, velocity=[0.5], domain=[(-1, 1)], duration=1, width=256)
    >>> round(model.predict([1.0], [0.5]).item(), 2)
    1.0
    """
    box = _box(domain)
    duration = check_positive(duration, "duration")
    v = finite_vector(velocity, "velocity")
    if len(v) != len(box):
        raise ValueError(f"velocity has {len(v)} entries; pass {len(box)}, one for each axis")
    swept = np.hstack([box, box - duration * v[:, None]])
    upstream = np.column_stack([swept.min(axis=1), swept.max(axis=1)])
    waves = _plane_waves(initial, "initial", upstream, width, 1)
    return _travelling(waves, -waves.directions @ v, box, duration)


def _travelling(
    waves: PlaneWaves, rates: Float[np.ndarray, " M"], box: Float[np.ndarray, "d 2"], end: float
) -> Model:
    """Σ aᵢ σ(wᵢ·x + bᵢ + rateᵢ t) as a `Model` whose coefficients are (1, ..., 1, t, 1)."""
    d = len(box)
    w = waves.directions
    points = Affine.spanning(axis_names(None, d), *box.T)
    biases = np.column_stack([waves.offsets + w @ points.centre, rates])
    hidden = Layer(U=jnp.asarray(w * points.scale), V=jnp.eye(d), B=jnp.asarray(biases))
    output = Layer(
        U=jnp.ones((1, 1)), V=jnp.asarray(waves.amplitudes[:, None]), B=jnp.zeros((1, 0))
    )
    # The hypernetwork's slopes and then its constants. One coefficient is t = end (scaled + 1) / 2.
    line = np.vstack([np.zeros(d + 3), np.ones(d + 3)])
    line[:, d + 1] = end / 2
    units = Units(
        Affine.spanning(["t"], [0.0], [end]), Affine((), (), ()), points, Affine.of(["u"], [0], [1])
    )
    return Model(Network.build((hidden, output), ["relu"], [(line, "linear")]), units)


def _plane_waves(
    initial: Initial,
    name: str,
    box: Float[np.ndarray, "d 2"],
    width: int,
    cost: int,
    *,
    margin: float = 0.0,
    steps: bool = False,
) -> PlaneWaves:
    """`initial` as it is, or fitted with one wave for every `cost` neurons of `width`."""
    if isinstance(initial, PlaneWaves):
        if initial.directions.shape[1] != len(box):
            raise ValueError(
                f"{name} has directions of shape {initial.directions.shape}, but domain is "
                f"{len(box)}d; give them shape (m, {len(box)})"
            )
        return initial
    if not callable(initial):
        raise ValueError(
            f"{name} must be PlaneWaves or a function of (N, d) points, not "
            f"{type(initial).__name__}; wrap values on a grid in an interpolator"
        )
    # It takes d + 1 waves to span the affine functions, and one more to do anything else.
    check_whole(width, "width", least=cost * (len(box) + 2), most=cost * _MOST_WAVES)
    return fit_plane_waves(initial, name, box, count=width // cost, margin=margin, steps=steps)


def _box(domain: ArrayLike) -> Float[np.ndarray, "d 2"]:
    box = np.atleast_2d(real_array(domain, "domain"))
    pairs = box.shape[1:] == (2,) and box.size and np.isfinite(box).all()
    if not (pairs and (box[:, 0] < box[:, 1]).all()):
        raise ValueError(
            "domain must hold a finite (lower, upper) with lower < upper for each axis, such as "
            f"[(0, 1), (0, 2)], but is {box.tolist()}"
        )
    return box
