"""LRNRs that solve the wave and advection equations exactly, with no training (§3).

The LRNRs of Theorems 3.2 and 3.3 have two layers, and d + 3 coefficients that are linear in time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import linalg, special

from lrnr_jax.common.affine import Affine
from lrnr_jax.common.arguments import check_positive, check_whole
from lrnr_jax.common.arrays import memory_blocks, spread
from lrnr_jax.core.factors import Layer
from lrnr_jax.core.network import Network
from lrnr_jax.data.snapshots import axis_names
from lrnr_jax.data.validation import finite_vector, real_array
from lrnr_jax.model.model import Model
from lrnr_jax.model.units import Units

_SAMPLES_PER_WAVE = 16  # Least-squares samples per unknown amplitude.
_LEAST_SAMPLES = 4096
# Regularises the amplitudes of waves that few samples see. Large ones would cancel in float32.
_DAMPING = 1e-10
# The limit on the size of the dense least-squares matrix, which has a row per wave.
_MOST_WAVES = 8192


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """The function Σ aᵢ g(wᵢ·x + bᵢ) of (3.17).

    The profile g is the ReLU. For the initial velocity of a wave it is the unit step.

    Attributes:
        amplitudes: The aᵢ.
        directions: The wᵢ, of any nonzero length. In 1d they may be given as a vector.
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


def _fit_plane_waves(
    function: Callable[[np.ndarray], ArrayLike],
    name: str,
    box: Float[np.ndarray, "d 2"],
    *,
    count: int,
    margin: float = 0.0,
    steps: bool = False,
) -> PlaneWaves:
    """`count` waves that match `function`, by least squares, within `margin` of `box`.

    The planes wᵢ·x + bᵢ = 0 are fixed, and evenly spread among the planes that cut the region. So
    only the amplitudes are unknown. The profile is the ReLU, or with `steps` the unit step. `name`
    is the function's name in error messages.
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
    for block in memory_blocks(len(x), count):
        y = x[block] @ w.T + b
        profiles = (y > 0).astype(float) if steps else np.maximum(y, 0)
        gram += profiles.T @ profiles
        moments += values[block] @ profiles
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
    """Evenly spread points in [-1, 1]ᵈ: equal steps on one axis, irrational ones on the rest."""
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


Initial = PlaneWaves | Callable[[np.ndarray], ArrayLike]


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
        velocity: v₀, in the same forms. Its plane waves have a step profile.
        speed: c.
        domain: (lower, upper) along each axis.
        duration: The model covers the times from 0 to this.
        width: The total number of neurons for the functions. `PlaneWaves` add their own.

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
        width: The number of neurons for a function. `PlaneWaves` set their own number.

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
    return _fit_plane_waves(initial, name, box, count=width // cost, margin=margin, steps=steps)


def _box(domain: ArrayLike) -> Float[np.ndarray, "d 2"]:
    box = np.atleast_2d(real_array(domain, "domain"))
    pairs = box.shape[1:] == (2,) and box.size and np.isfinite(box).all()
    if not (pairs and (box[:, 0] < box[:, 1]).all()):
        raise ValueError(
            "domain must hold a finite (lower, upper) with lower < upper for each axis, such as "
            f"[(0, 1), (0, 2)], but is {box.tolist()}"
        )
    return box
