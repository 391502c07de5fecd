"""`truncate`: lower the ranks of a model's weights and biases (§5)."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from lrnr_jax.common.arguments import check_fraction, check_whole
from lrnr_jax.core.factors import coefficient_slices
from lrnr_jax.data.compatibility import matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model import blocks
from lrnr_jax.model.model import Model, check_model, predict_frame
from lrnr_jax.model.quasirandom import covering, sample_count, varying
from lrnr_jax.reduction.pruning import Pruning, with_terms
from lrnr_jax.training.config import Config
from lrnr_jax.training.fit import fit

# The fraction of the tolerance to aim for, which leaves room for cells and times not checked.
_AIM = 0.8
# Before recovery the model is cut to these multiples of the tolerance, the deeper cut first.
_DEEPER_CUTS = (4, 2)
# The learning rate of recovery, as a fraction of the tolerance: one step must not undo the fit.
_RECOVERY_RATE = 1 / 20


def truncate(
    model: Model,
    data: Snapshots | None = None,
    tol: float = 1e-3,
    *,
    steps: int = 0,
    threshold: float | None = None,
) -> Model:
    """Drop the rank-1 terms that the output can do without.

    A layer is y = [U B] a, where a lists diag(s₁)Vᵀz and s₂ (6.1). Entries of a are kept in the
    order of their effect on the output, and U and B are refitted by least squares so that those
    stand in for the rest. If nothing can be dropped, `model` itself comes back. A background
    and a correction are kept.

    Args:
        model: A fitted model.
        data: Its cells and times are where the change is measured; its values are not used.
        tol: The relative, volume-weighted L2 change allowed in each field. A field with a
            background, or a mean that dwarfs its deviation, counts by what moves.
        steps: Cut deeper, then train this many steps towards the original model's output. The
            result is used only if it meets `tol`.
        threshold: Use the paper's rule instead, which needs no data and bounds no error: drop a
            coefficient that never reaches this fraction of the largest in its weight or bias.

    >>> from lrnr_jax import example
    >>> data = example("euler1d")[::40]
    >>> model = fit(data, Config(width=8, rank=6, depth=2, steps=1)).model
    >>> truncate(model, data, tol=1e-3).ranks < model.ranks
    True
    """
    check_model(model)
    check_fraction(tol, "tol")
    check_whole(steps, "steps", 0)
    if threshold is not None:
        check_fraction(threshold, "threshold")
        if steps:
            raise ValueError("steps recovers towards tol, which threshold ignores; pass only one")
        network = with_terms(model.network, _above(model, threshold))
        return replace(model, network=network, accuracy=None)
    if data is None:
        raise ValueError("data is missing; pass the Snapshots that were fitted, or threshold=")
    data = matched(model, data)
    pruning = Pruning(model, data)
    best = pruning.within(_AIM * tol)
    if not steps:
        return best
    for multiple in _DEEPER_CUTS:
        deeper = pruning.within(multiple * tol)
        if deeper.network.gains.size < best.network.gains.size:
            deeper = _recovered(deeper, model, data, steps, tol)
            if pruning.change(deeper.network) <= _AIM * tol:
                return deeper
    return best


def _above(model: Model, threshold: float) -> Bool[np.ndarray, " n"]:
    """The coefficients that the paper's rule keeps."""
    network = model.network
    active = varying(model.units)
    inputs = covering(sample_count(len(active)), len(active)) * active
    s = blocks.coefficients(network, inputs.astype(network.gains.dtype))
    peaks = abs(np.asarray(s)).max(axis=0)
    parts = [peaks[part] for pair in coefficient_slices(network.factors) for part in pair]
    return np.concatenate([part > threshold * part.max(initial=0) for part in parts])


def _recovered(small: Model, model: Model, data: Snapshots, steps: int, tol: float) -> Model:
    """`small`, trained on `model`'s own output, since the data is further from it than `tol`."""
    config = Config(
        steps=steps,
        learning_rate=_RECOVERY_RATE * tol,
        misfit="mse",
        mollifier=0.0,
        orthogonality=0.0,
        parameter_smoothness=0.0,
    )
    # Only the networks take part. The background, correction and floor stay as they are.
    units = replace(model.units, nonnegative=(), log_fields=())
    taught = _predicted(Model(model.network, units), data)
    result = fit(taught, config, start=Model(small.network, units), progress=False)
    return replace(small, network=result.model.network)


def _predicted(model: Model, data: Snapshots) -> Snapshots:
    """`data` with the model's fields in place of its own."""
    runs = []
    for numbers in data.runs():
        times = data.times[numbers]
        parameters = data.parameters[numbers[0]]
        points, _, volumes = zip(*map(data.frame, numbers), strict=True)
        values = [
            predict_frame(model, t, x, parameters) for t, x in zip(times, points, strict=True)
        ]
        runs.append(
            Snapshots.from_points(
                times, points, values, volumes=volumes, fields=data.fields, axes=data.axes
            )
        )
    if not data.parameter_names:
        return runs[0]
    table = [data.parameters[numbers[0]] for numbers in data.runs()]
    return Snapshots.from_runs(runs, table, names=data.parameter_names)
