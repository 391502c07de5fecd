"""Measurements that explain a poor score: noise, columns of flags, and a nearly steady flow."""

import math

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.special import ndtri

from lrnr_jax.common.arguments import evenly
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.scoreboard import CONSTANT, STILL
from lrnr_jax.evaluation.scores import Scores
from lrnr_jax.evaluation.verdict import GOOD, Causes
from lrnr_jax.model.errors import has_background
from lrnr_jax.model.model import Model, predict_frame

# The frames that are looked at, and the cells of each. They give the noise to about 2%.
_FRAMES = 4
_CELLS = 1024


def find_causes(model: Model, data: Snapshots, shown: Snapshots, trained: Scores) -> Causes:
    """Measure the causes on `data`. `trained` holds the scores on the training frames `shown`."""
    whole = np.ones(len(data.fields), bool)
    differences = []
    for i in evenly(len(data), _FRAMES):
        values = data.frame(i).values
        whole &= (values == np.rint(values)).all(axis=0)
        differences.append(_residual_differences(model.uncorrected, data, i))
    # The median ignores the few large differences at a shock. For Gaussian noise it gives the
    # standard deviation, and from that the mean size.
    deviation = np.median(abs(np.concatenate(differences)), axis=0) / ndtri(0.75)
    noise = deviation * math.sqrt(2 / math.pi)
    return Causes(noise, whole, _settling_times(model, shown, trained), float(shown.times.max()))


def _residual_differences(model: Model, data: Snapshots, index: int) -> Float[np.ndarray, "n C"]:
    """The residual at some cells less their neighbours' mean. White noise keeps its variance."""
    points, values, volumes = data.frame(index)
    count = min(2 * data.dimension + 1, len(points))
    if count == 1:
        return np.zeros(values.shape)
    cells = np.random.default_rng(index).permutation(len(points))[:_CELLS]
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    near = tree.query(points[cells], count)[1].ravel()
    time, mu = data.times[index], data.parameters[index]
    residual = values[near] - predict_frame(model, time, points[near], mu, volumes[near])
    residual = residual.reshape(len(cells), count, -1)
    return (residual[:, 0] - residual[:, 1:].mean(axis=1)) * math.sqrt(1 - 1 / count)


def _settling_times(model: Model, shown: Snapshots, trained: Scores) -> Float[np.ndarray, " C"]:
    """For each field, the time after which a steady picture is itself a good model."""
    times = np.full(len(shown.fields), np.nan)
    if shown.parameter_names:
        return times
    unsteady = trained.by_frame(STILL) > GOOD * trained.relative(CONSTANT)
    for c, known in enumerate(has_background(model)):
        first = np.flatnonzero(unsteady[:, c]).max(initial=-1) + 1
        # The flow must be steady for most of the record, and the fit must not have known it.
        if first < len(shown) / 2 and (first > 0 or not known):
            times[c] = shown.times[first]
    return times
