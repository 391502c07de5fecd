"""`suggest_runs`: the parameters at which new runs should lower the model's error most."""

import numpy as np
from jaxtyping import Float
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from lrnr_jax.common.arguments import check_whole
from lrnr_jax.common.arrays import spread
from lrnr_jax.data.snapshots import Snapshots, matched
from lrnr_jax.inversion.response import check_family, values_at
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.model.units import varying
from lrnr_jax.reduction.fast import sites_of

# The numbers of candidate parameter sets, and of cells and times at which members are compared.
_CANDIDATES = 1024
_CELLS = 128
_TIMES = 6


def suggest_runs(model: Model, train: Snapshots, count: int) -> Float[np.ndarray, "count k"]:
    """The parameters to simulate next, in the order of `model.parameter_names`, best first.

    The model is least certain where it differs most from plain interpolation between the runs,
    since no run confirms that difference. A new run multiplies a nearby member's difference by
    (d / d₀)², where d and d₀ are its distances to the new run and to the nearest earlier run. Each
    suggestion is the candidate that reduces the total difference most, given those before it.

    Args:
        model: A family's model. All suggestions lie within its range.
        train: The runs that it was fitted to.
        count: How many runs to suggest.
    """
    check_model(model)
    check_family(model, "model")
    check_whole(count, "count", most=_CANDIDATES // 4)
    train = matched(model, train, "train")
    parameters = model.units.parameters
    table = train.parameters[[run[0] for run in train.runs()]]
    runs = parameters.to_scaled(table, float)
    candidates = spread(_CANDIDATES, runs.shape[1]) * varying(model.units)[1:]
    # A parameter that is only ever 0 or 1 stands for a category, and has no values between.
    categories = np.isin(table, (0, 1)).all(axis=0)
    candidates[:, categories] = np.resize(runs, candidates.shape)[:, categories]

    errors = _departures(model, train, runs, candidates)
    between = cdist(candidates, candidates, "sqeuclidean")
    nearest = cdist(candidates, runs, "sqeuclidean").min(axis=1)
    chosen = []
    for _ in range(count):
        remaining = np.divide(between, nearest, out=np.ones_like(between), where=between < nearest)
        best = int(((1 - remaining) @ errors).argmax())
        chosen.append(best)
        errors, nearest = errors * remaining[best], np.minimum(nearest, between[best])
    return parameters.from_scaled(candidates[chosen])


def _departures(
    model: Model,
    train: Snapshots,
    runs: Float[np.ndarray, "R k"],
    candidates: Float[np.ndarray, "S k"],
) -> Float[np.ndarray, " S"]:
    """For each candidate, the mean distance of the model from its interpolant between the runs."""
    points, _, volumes = train.frame(0)
    cells = np.random.default_rng(0).choice(len(points), _CELLS, p=volumes / volumes.sum())
    sites = sites_of(model, points[cells])
    members = np.vstack([runs, candidates])
    # A positive floor keeps the suggestions spread out if the fields do not vary at all.
    departures = np.full(len(candidates), np.finfo(float).eps)
    for t in np.unique(spread(_TIMES, 1) * varying(model.units)[0]):
        inputs = np.insert(members, 0, t, axis=1)[:, None]
        at_runs, others = np.split(values_at(sites, inputs).reshape(len(members), -1), [len(runs)])
        plain = RBFInterpolator(runs, at_runs, kernel="linear")(candidates)
        departures += abs(others - plain).mean(axis=1)
    return departures
