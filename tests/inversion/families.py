"""An exact family: a front placed by `a`, and a ripple whose phase `b` makes many minima."""

import functools

import jax.numpy as jnp
import numpy as np

import lrnr_jax as lrnr
from lrnr_jax.common.affine import Affine
from lrnr_jax.core.factors import Layer
from lrnr_jax.core.network import Network
from lrnr_jax.model.units import Units

TIMES = np.linspace(0, 2, 40)
GAUGES = np.array([[0.3], [0.7]])
CELLS = np.linspace(0, 1, 81)


def exact(a, b, times=TIMES, points=GAUGES):
    t = np.asarray(times)[:, None] - 1
    x = 2 * np.ravel(points) - 1
    front = np.tanh(20 * (x - t + 0.3 * (a - 2)))
    ripple = np.sin(np.tanh(0.1 * (x + t + b - 2)) * 80)
    return np.stack([1 + 2 * np.sin(front), 0.5 * ripple], axis=-1)


@functools.cache
def exact_model():
    """The network that is `exact`, for times in [0, 2], x in [0, 1], and a and b in [1, 3]."""
    eye, none = jnp.eye(2), jnp.zeros((2, 0))
    factors = (Layer(eye, jnp.ones((1, 2)), eye), Layer(eye, eye, none), Layer(eye, eye, none))
    head = np.zeros((4, 8), np.float32)
    head[3] = 20, 0.1, 0, 0, 1, 80, 1, 1
    head[:3, 2:4] = [[-20, 0.1], [6, 0], [0, 0.1]]
    units = Units(
        Affine.spanning(["t"], [0], [2]),
        Affine.spanning(["a", "b"], [1, 1], [3, 3]),
        Affine.spanning(["x"], [0], [1]),
        Affine.of(["p", "u"], [1, 0], [2, 0.5]),
    )
    return lrnr.Model(Network.build(factors, ["tanh", "sine"], [(head, "linear")]), units)


def rough(a, b, times=TIMES, points=CELLS):
    """A truth that the model misses, by waves a little out of place and by a fine ripple."""
    x, t = np.ravel(points), np.asarray(times)[:, None]
    wobble = 0.004 * np.sin(17 * x + 9 * a + 5 * b)
    ripple = 0.01 * np.sin(90 * x + 31 * t + 40 * a)
    return exact(a, b, times, x + wobble) + ripple[..., None] * [2, 0.5]


def family(truth, parameters, times=TIMES):
    runs = [
        lrnr.Snapshots.from_grid(times, [CELLS], truth(*row, times, CELLS), fields=["p", "u"])
        for row in parameters
    ]
    return lrnr.Snapshots.from_runs(runs, parameters, names=["a", "b"])


def drawn(count, seed):
    return np.random.default_rng(seed).uniform(1.1, 2.9, (count, 2))


@functools.cache
def rough_model():
    """`exact_model`, with its error measured on runs of `rough`."""
    return lrnr.calibrate(exact_model(), family(rough, drawn(4, 0)))


def noisy(values, seed=0, level=0.01):
    return values + level * np.random.default_rng(seed).standard_normal(values.shape)
