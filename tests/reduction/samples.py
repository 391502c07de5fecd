"""Small models that need no training."""

import functools
from dataclasses import replace

import jax
import numpy as np
from scipy.interpolate import CubicSpline

import lrnr_jax as lrnr
from lrnr_jax.common.affine import Affine
from lrnr_jax.model.amplitudes import Pins, Spline
from lrnr_jax.model.terms import Correction, MeshTerms
from lrnr_jax.model.units import Units
from lrnr_jax.training.setup import new_setup
from tests.meshes import TIMES, quick, sea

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


def in_numpy(fast, times):
    """The fields of a tanh FastLRNR at its gauges, by dense matrices in float64."""
    network = jax.tree.map(lambda array: np.asarray(array, float), fast.network)
    s = fast.units.scaled_inputs(times, dtype=float)
    for matrix, name in network.dense():
        s = s @ matrix[:-1] + matrix[-1]
        s = np.tanh(s) if name == "tanh" else np.maximum(s, 0) if name == "relu" else s
    s = s * network.gains
    z = np.tile(fast.units.scaled_points(fast.gauges, float), (len(times), 1, 1))
    for layer in network.factors:
        s1, s2, s = np.hsplit(s, np.cumsum([layer.U.shape[2], layer.B.shape[2]]))
        weights = np.einsum("gar,tr,gbr->tgab", layer.U, s1, layer.V)
        y = np.einsum("tgab,tgb->tga", weights, z) + np.einsum("gar,tr->tga", layer.B, s2)
        z = np.tanh(y)
    return fast.units.values.from_scaled(y)


def with_terms(model, kind="grid", *, pins=False, depth=4000.0, seed=0):
    """A 2d model on the mesh of a small sea, with a rough bed under field 0 and a correction.

    The correction is random, and about a tenth as large as the network's output.
    """
    rng = np.random.default_rng(seed)
    mesh = _mesh(kind)
    x = mesh.cells()[0]
    background = np.zeros((len(mesh), 2), np.float32)
    background[:, 0] = depth * (1 + 0.1 * np.sin(5 * x[:, 0] + 3 * x[:, 1]))
    k = 1 + len(model.parameter_names)
    knots = np.linspace(-1, 1, 7)
    pieces = CubicSpline(knots, rng.standard_normal((7, 4))).c.transpose(1, 0, 2)
    pieces = pieces * (np.diff(knots)[:, None] ** np.arange(3, -1, -1))[..., None]
    count = 5 * pins
    pinned = rng.uniform(-1, 1, (count, k)), np.full((count, k), 0.9), rng.random((count, 2 * pins))
    modes = 0.05 * rng.standard_normal((len(mesh), 4 + 2 * pins, 2)) * model.units.values.scale
    correction = Correction.of_version_2(
        np.float32([0.8, 1.0]),
        np.float32(modes),
        Spline(np.float32(knots), np.float32(pieces)),
        Pins(*map(np.float32, pinned)),
    )
    return replace(model, terms=MeshTerms(mesh, 2, background, correction))


@functools.cache
def _mesh(kind):
    return new_setup(sea(kind, TIMES[::8]), quick())[0].terms.mesh


@functools.cache
def sea_model(kind="grid", **options):
    """A wave of ten centimetres on four kilometres of water."""
    return with_terms(random_model(dimension=2, scale=(0.05, 0.5), **options), kind)


@functools.cache
def periodic_model():
    """It repeats along x with period 1, and its first field has a floor that it often meets."""
    network = lrnr.init(
        2, widths=[3, 24, 2], ranks=[(3, 8), (5, 2)], activations=["tanh"], hyper_widths=[7]
    )
    plain = units(dimension=2)
    model = lrnr.Model(replace(network, periods=(2.0, 0.0)), replace(plain, wraps=(1.0, 0.0)))
    middle = float(np.median(model.predict(np.linspace(0, 2, 9), [1.0, 0.45])[..., 0]))
    values = Affine.of(["p", "u"], [plain.values.centre[0] - middle, 0], plain.values.scale)
    return replace(model, units=replace(model.units, values=values, nonnegative=(True, False)))
