"""Measuring a model's own error, to be stored with it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from lrnr_jax.data.compatibility import matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.accuracy import Accuracy, OwnError
from lrnr_jax.model.errors import Errors, model_errors
from lrnr_jax.model.model import Model, check_model, predict_frame
from lrnr_jax.model.quasirandom import varying

# The sample: some runs, some frames of each, and cells that act as sets of three gauges.
_RUNS = 16
_FRAMES = 12
_SETS = 40
_GAUGES = 3
# The step of the difference quotients, in scaled inputs: above rounding, below any wave's width.
_STEP = 4e-3

# A wave has reached a cell once a field has changed by this share of its largest change in the run.
REACHED = 0.01
# The band holds this share of the errors within this many deviations.
_HELD = 0.95
_DEVIATIONS = 2.0
_SHIFTS = np.concatenate([[0.0], np.geomspace(1e-4, 0.2, 45)])

# The trial gauges are weighted as `estimate` would weight them at this noise, in scaled units.
_GAUGE_NOISE = 0.01
# Some sets of gauges say little, and `estimate` sees that by itself. So the allowance comes from
# this quantile of their errors, which is one deviation of a normal variable.
_ONE_DEVIATION = 0.68


class _Sample(NamedTuple):
    """One run at T frames and N cells. Errors and slopes are in scaled units."""

    values: Float[np.ndarray, "T N C"]
    errors: Float[np.ndarray, "T N C"]
    slopes: Float[np.ndarray, "T N C k"]


def calibrate(model: Model, withheld: Snapshots) -> Model:
    """`model` with its error measured on data that it never saw, as its `accuracy`.

    `fit` does this with its `validation`. For a family, pass whole runs at other parameters: the
    band of `reconstruct` and the intervals of `estimate` then allow for what they show.
    """
    check_model(model)
    return calibrated(model, matched(model, withheld, "withheld"))


def calibrated(
    model: Model,
    withheld: Snapshots | None,
    errors: Errors | None = None,
    training: Snapshots | None = None,
) -> Model:
    """`calibrate` for checked arguments.

    Args:
        model: Any model.
        withheld: Frames that it never saw. Without any, a family is measured on `training`.
        errors: Its errors on them, if they are known.
        training: What it was fitted to, which tells withheld runs from withheld frames.
    """
    if withheld is None:
        if training is None or not model.parameter_names:
            return model
        samples = _samples(model, training)
        l1, l2 = (_relative(model, samples, order) for order in (1, 2))
        return replace(model, accuracy=Accuracy(l1, l2, _own_error(samples, withheld=False)))
    errors = errors or model_errors(model, withheld)
    own = None
    if model.parameter_names:
        known = set() if training is None else set(map(tuple, training.parameters))
        unseen = np.array([tuple(row) not in known for row in withheld.parameters])
        samples = _samples(model, withheld[unseen] if unseen.any() else withheld)
        own = _own_error(samples, withheld=bool(unseen.any()))
    accuracy = Accuracy(tuple(errors.l1.tolist()), tuple(errors.l2.tolist()), own)
    return replace(model, accuracy=accuracy)


def reached(values: Float[np.ndarray, "T N C"]) -> Bool[np.ndarray, "T N"]:
    """Where and when the waves of one run have changed any field from its first frame."""
    change = abs(values - values[0])
    return (change > REACHED * change.max(axis=(0, 1))).any(axis=2)


def _samples(model: Model, data: Snapshots) -> list[_Sample]:
    rng = np.random.default_rng(0)
    runs = data.runs()
    chosen = np.sort(rng.permutation(len(runs))[:_RUNS])
    return [_sample(model, data[runs[i]], rng) for i in chosen]


def _sample(model: Model, run: Snapshots, rng: np.random.Generator) -> _Sample:
    """The cells nearest some fixed places, in the first frame and in a few others."""
    units = model.units
    frames = [0, *np.sort(1 + rng.permutation(len(run) - 1)[: _FRAMES - 1])]
    mesh, _, volumes = run.frame(0)
    cells = rng.choice(len(mesh), _SETS * _GAUGES, p=volumes / volumes.sum())
    places = mesh[cells] / units.points.unit
    steps = np.diag(_STEP * np.array([*units.time.unit, *units.parameters.unit]))
    rows = []
    for i in frames:
        points, values, volumes = run.frame(i)
        if not np.array_equal(points, mesh):
            mesh = points
            cells = KDTree(points / units.points.unit).query(places)[1]
        inputs = np.array([run.times[i], *run.parameters[i]])
        fitted, *moved = (
            predict_frame(model, row[0], points[cells], row[1:], volumes[cells])
            for row in (inputs, *(inputs + steps * varying(units)))
        )
        slopes = np.stack([(other - fitted) / units.values.unit for other in moved], -1) / _STEP
        rows.append((values[cells], (fitted - values[cells]) / units.values.unit, slopes))
    return _Sample(*map(np.stack, zip(*rows, strict=True)))


def _relative(model: Model, samples: list[_Sample], order: int) -> tuple[float, ...]:
    """Each field's relative error in the sample; absolute for a field that is zero."""
    values = np.concatenate([sample.values for sample in samples])
    errors = np.concatenate([sample.errors for sample in samples]) * model.units.values.unit
    error, norm = ((abs(a) ** order).mean(axis=(0, 1)) ** (1 / order) for a in (errors, values))
    return tuple((error / np.where(norm > 0, norm, 1)).tolist())


def _own_error(samples: list[_Sample], *, withheld: bool) -> OwnError:
    shift, scatter = _shift_and_scatter(samples)
    shifts = np.concatenate([_parameter_errors(sample) for sample in samples])
    # A scaled parameter has a range of 2.
    allowance = np.quantile(abs(shifts), _ONE_DEVIATION, axis=0) / 2
    return OwnError(shift, tuple(scatter.tolist()), tuple(allowance.tolist()), withheld)


def _shift_and_scatter(samples: list[_Sample]) -> tuple[float, Float[np.ndarray, " C"]]:
    """The pair whose band holds 95% of each field's errors, and has the best interval score."""
    masks = [reached(sample.values) for sample in samples]
    if not any(mask.any() for mask in masks):
        masks = [~mask for mask in masks]
    pairs = list(zip(samples, masks, strict=True))
    sizes = np.concatenate([abs(sample.errors[mask]) for sample, mask in pairs])
    steepness = np.concatenate([(sample.slopes[mask] ** 2).sum(axis=-1) for sample, mask in pairs])

    def scatter_for(shift: float) -> Float[np.ndarray, " C"]:
        needed = (sizes / _DEVIATIONS) ** 2 - shift**2 * steepness
        return np.sqrt(np.maximum(np.quantile(needed, _HELD, axis=0), 0))

    def score(shift: float) -> float:
        reach = _DEVIATIONS * np.sqrt(scatter_for(shift) ** 2 + shift**2 * steepness)
        return float(np.mean(reach + np.maximum(sizes - reach, 0) / (1 - _HELD)))

    shift = float(min(_SHIFTS, key=score))
    return shift, scatter_for(shift)


def _parameter_errors(sample: _Sample) -> Float[np.ndarray, "sets k"]:
    """The change of parameters that each set of gauges would mistake the model's errors for."""
    errors = sample.errors.swapaxes(0, 1).reshape(_SETS, -1)
    slopes = sample.slopes[..., 1:].swapaxes(0, 1).reshape(*errors.shape, -1)
    # Student's weights, and the precision of a parameter that is uniform on [-1, 1].
    weighted = slopes / (_GAUGE_NOISE**2 + errors**2 / 4)[..., None]
    precision = weighted.mT @ slopes + 3 * np.eye(slopes.shape[-1])
    return np.linalg.solve(precision, weighted.mT @ errors[..., None])[..., 0]
