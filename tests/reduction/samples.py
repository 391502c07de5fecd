"""Small models that need no training."""

import functools

import numpy as np

import lrnr_jax as lrnr
from lrnr_jax.network.units import Affine, Units

GAUGES = [[0.3], [0.7]]


def units(*, dimension=1, parameters=(), scale=(2.0, 0.5), start=0.0):
    """Times in [start, start + 2], the unit cube, and parameters in [1, 3]."""
    k = len(parameters)
    return Units(
        Affine.spanning(["t"], [start], [start + 2]),
        Affine.spanning(parameters, [1] * k, [3] * k),
        Affine.spanning("xyz"[:dimension], [0] * dimension, [1] * dimension),
        Affine.of(["p", "u"], [scale[0] / 2, 0], scale),
    )


@functools.cache
def random_model(*, head="linear", ranks=((3, 12), (6, 12), (4, 3)), **options):
    found = units(**options)
    network = lrnr.init(
        1,
        widths=[len(found.points.names), 48, 40, 2],
        ranks=ranks,
        activations=["tanh", "tanh"],
        inputs=1 + len(found.parameters.names),
        hyper_widths=[7],
        head=head,
        time_scale=1.5,
    )
    return lrnr.Model(network, found)


def data_of(model, times=None, cells=64, parameters=None):
    """The model's own fields, with a ripple so that its error is not zero."""
    times = np.linspace(*model.time_range, 9) if times is None else times
    axes = [np.linspace(0, 1, cells)] * len(model.axes)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    values = np.asarray(model.predict(times, points, parameters=parameters), float)
    values *= 1 + 1e-3 * np.sin(40 * points[:, :1])
    return lrnr.Snapshots.from_points(times, points, values, fields=model.fields)


def distance(values, truth):
    """The largest relative L2 distance of any field."""
    values, truth = np.asarray(values, float), np.asarray(truth, float)
    return (np.linalg.norm(values - truth, axis=(0, 1)) / np.linalg.norm(truth, axis=(0, 1))).max()
