"""A small exact problem and settings that many tests share, so that they compile once."""

import numpy as np

import lrnr_jax as lrnr

SMALL = {"width": 16, "rank": 6, "depth": 3, "hyper_width": 8, "hyper_depth": 1}
TIMES, X = np.linspace(0, 1, 21), np.linspace(0, 1, 64)


def exact(t, x):
    """A front that moves right, and a pulse that moves left: (T, N, 2)."""
    t = np.reshape(t, (-1, 1))
    return np.stack(
        [2 + np.tanh(40 * (x - 0.2 - 0.6 * t)), np.exp(-((12 * (x - 0.8 + 0.6 * t)) ** 2))], axis=-1
    )


def wave(times=TIMES, x=X, values=None):
    values = exact(TIMES, X) if values is None else values
    return lrnr.Snapshots.from_grid(times, [x], values, fields=["front", "pulse"])


def small(**settings):
    return lrnr.Config(**SMALL | settings)
