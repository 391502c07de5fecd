"""Measuring a model's own error, to be stored with it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree
from scipy.special import ndtr

from lrnr_jax.common.arrays import or_one
from lrnr_jax.data.snapshots import Snapshots, matched
from lrnr_jax.model.accuracy import (
    DEVIATIONS,
    PRIOR_PRECISION,
    RESIDUAL_CAP,
    SPAN,
    Accuracy,
    OwnError,
)
from lrnr_jax.model.band import scaled_fields
from lrnr_jax.model.errors import Errors, model_errors
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.model.units import Design, varying

# The size of the sample: runs, frames per run, sets of trial gauges (divided among the runs), and
# gauges per set. Each gauge is one cell.
_RUNS = 16
_FRAMES = 12
_SETS = 640
_GAUGES = 3
# The step of the difference quotients, in scaled inputs: above rounding, below any wave's width.
_STEP = 4e-3

# A wave has reached a cell once a field has changed by this fraction of its largest change.
REACHED = 0.01
# The band holds this fraction of the errors.
_COVERAGE = 0.95
_SHIFTS = np.concatenate([[0.0], np.geomspace(1e-4, 0.2, 45)])  # Candidates for `OwnError.shift`.

# The trial gauges are weighted as `estimate` would weight them at this noise, in scaled units.
_GAUGE_NOISE = 0.01
# Some sets of gauges carry little information, which `estimate` detects by itself. So the
# allowance is only this quantile of their errors: one standard deviation of a normal variable.
_ONE_DEVIATION = 0.68
# A lower bound on deviations and misfits, which are divisors and are 0 for an exact model.
_TINY = 1e-6


class _RunErrors(NamedTuple):
    """One run at T frames and N cells. Errors and slopes are in scaled units."""

    values: Float[np.ndarray, "T N C"]
    fitted: Float[np.ndarray, "T N C"]
    errors: Float[np.ndarray, "T N C"]
    slopes: Float[np.ndarray, "T N C k"]


def calibrate(model: Model, withheld: Snapshots) -> Model:
    """Measure the error of `model` on unseen data, and return the model with that `accuracy`.

    `fit` does this with its `validation`. For a family, pass whole runs at other parameters.
    `Model.band`, `propagate`, `estimate` and `reconstruct` then allow for the error.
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
        withheld: Frames that the model never saw. With None, a family is measured on `training`.
        errors: The model's errors on `withheld`, if they are already known.
        training: The training data. A family's model records these runs as its design.
    """
    if training is not None:
        model = with_design(model, training)
    if withheld is None:
        if training is None or not model.parameter_names:
            return model
        if model.is_corrected and model.accuracy:
            return model
        # A correction interpolates the training runs, so they show only the network's error.
        samples = _samples(model.uncorrected, training)
        l1, l2 = (_relative(samples, order) for order in (1, 2))
        return replace(model, accuracy=Accuracy(l1, l2, _own_error(samples, withheld=False)))

    errors = errors or model_errors(model, withheld)
    unseen = ~was_fitted(model, withheld)
    measured = withheld[unseen] if unseen.any() else withheld
    own = _own_error(_samples(model, measured), withheld=bool(unseen.any()))
    if model.units.design:
        distance = np.median(model.units.design.distances(model.units.frame_inputs(measured)))
        own = replace(own, distance=max(float(distance), own.distance))
    accuracy = Accuracy(tuple(errors.l1.tolist()), tuple(errors.l2.tolist()), own)
    return replace(model, accuracy=accuracy)


def with_design(model: Model, data: Snapshots) -> Model:
    """A family's model, with the runs of `data` added to its record of training runs."""
    if not model.parameter_names:
        return model
    inputs = model.units.frame_inputs(data)
    design = Design.of([inputs[run] for run in data.runs()], model.units.design)
    return replace(model, units=replace(model.units, design=design))


def was_fitted(model: Model, data: Snapshots) -> Bool[np.ndarray, " frames"]:
    """Which frames belong to runs that a family's model is known to have been fitted to."""
    known = set(model.units.design.parameters if model.units.design else ())
    return np.array([tuple(row[1:]) in known for row in model.units.frame_inputs(data)])


def reached(values: Float[np.ndarray, "T N C"]) -> Bool[np.ndarray, "T N"]:
    """Where and when the waves of one run have changed any field from its first frame."""
    change = abs(values - values[0])
    return (change > REACHED * change.max(axis=(0, 1))).any(axis=2)


def _samples(model: Model, data: Snapshots) -> list[_RunErrors]:
    rng = np.random.default_rng(0)
    runs = data.runs()
    chosen = np.sort(rng.permutation(len(runs))[:_RUNS])
    return [_sample(model, data[runs[i]], _SETS // len(chosen), rng) for i in chosen]


def _sample(model: Model, run: Snapshots, sets: int, rng: np.random.Generator) -> _RunErrors:
    """Sample the cells nearest to fixed random points, in the first frame and a few others."""
    units = model.units
    frames = [0, *np.sort(1 + rng.permutation(len(run) - 1)[: _FRAMES - 1])]
    mesh, _, volumes = run.frame(0)
    cells = rng.choice(len(mesh), sets * _GAUGES, p=volumes / volumes.sum())
    places = units.points.to_scaled(mesh[cells], float)
    steps = np.pad(np.diag(_STEP * varying(units)), ((1, 0), (0, 0)))
    rows = []
    for i, inputs in zip(frames, model.units.frame_inputs(run)[frames], strict=True):
        points, values, volumes = run.frame(i)
        if not np.array_equal(points, mesh):
            mesh = points
            cells = KDTree(units.points.to_scaled(points, float)).query(places)[1]
        x = np.asarray(units.scaled_points(points[cells], model.network.gains.dtype))
        y, terms = scaled_fields(model, inputs + steps, x, volumes[cells])
        errors = y[0] - terms.to_scaled(values[cells].astype(float))
        slopes = np.moveaxis(y[1:] - y[0], 0, -1) / _STEP
        rows.append((values[cells], terms.from_scaled(y[0]), errors, slopes))
    return _RunErrors(*map(np.stack, zip(*rows, strict=True)))


def _relative(samples: list[_RunErrors], order: int) -> tuple[float, ...]:
    """Each field's relative error in the sample; absolute for a field that is zero."""
    values = np.concatenate([sample.values for sample in samples], dtype=float)
    errors = np.concatenate([sample.fitted for sample in samples]) - values
    error, norm = ((abs(a) ** order).mean(axis=(0, 1)) ** (1 / order) for a in (errors, values))
    return tuple((error / or_one(norm)).tolist())


def _own_error(samples: list[_RunErrors], *, withheld: bool) -> OwnError:
    shift, scatter = _shift_and_scatter(samples)
    own = OwnError(shift, tuple(scatter.tolist()), (), withheld)
    if samples[0].slopes.shape[-1] == 1:  # One run has no parameters to estimate.
        return own
    trials = zip(*(_trial_gauges(sample, own) for sample in samples), strict=True)
    mistakes, misfits = map(np.concatenate, trials)
    allowance = np.quantile(abs(mistakes), _ONE_DEVIATION, axis=0) / SPAN
    sizes = np.maximum(np.quantile(misfits, ndtr([0, DEVIATIONS])), _TINY)
    return replace(own, allowance=tuple(allowance.tolist()), misfit=tuple(sizes.tolist()))


def _shift_and_scatter(samples: list[_RunErrors]) -> tuple[float, Float[np.ndarray, " C"]]:
    """The shift and scatter whose band holds 95% of each field's errors, by best interval score."""
    masks = [reached(sample.values) for sample in samples]
    if not any(mask.any() for mask in masks):
        masks = [~mask for mask in masks]
    pairs = list(zip(samples, masks, strict=True))
    sizes = np.concatenate([abs(sample.errors[mask]) for sample, mask in pairs])
    steepness = np.concatenate([(sample.slopes[mask] ** 2).sum(axis=-1) for sample, mask in pairs])

    def scatter_for(shift: float) -> Float[np.ndarray, " C"]:
        needed = (sizes / DEVIATIONS) ** 2 - shift**2 * steepness
        return np.sqrt(np.maximum(np.quantile(needed, _COVERAGE, axis=0), 0))

    def score(shift: float) -> float:
        reach = DEVIATIONS * np.sqrt(scatter_for(shift) ** 2 + shift**2 * steepness)
        return float(np.mean(reach + np.maximum(sizes - reach, 0) / (1 - _COVERAGE)))

    shift = float(min(_SHIFTS, key=score))
    return shift, scatter_for(shift)


def _trial_gauges(
    sample: _RunErrors, own: OwnError
) -> tuple[Float[np.ndarray, "sets k"], Float[np.ndarray, " N"]]:
    """Estimate the parameters from each set of exact gauges, with the model linearised.

    Returns:
        The error in each set's parameters, and the misfit that is left at each gauge.
    """
    frames, cells, fields = sample.errors.shape
    errors = sample.errors.swapaxes(0, 1).reshape(cells // _GAUGES, -1)
    slopes = sample.slopes[..., 1:].swapaxes(0, 1).reshape(*errors.shape, -1)
    # The weights of Student's t with four degrees of freedom.
    weighted = slopes / (_GAUGE_NOISE**2 + errors**2 / 4)[..., None]
    precision = weighted.mT @ slopes + PRIOR_PRECISION * np.eye(slopes.shape[-1])
    mistakes = np.linalg.solve(precision, weighted.mT @ errors[..., None])
    variances = own.variances(slopes, np.tile(np.arange(fields), frames * _GAUGES))
    squares = (errors - (slopes @ mistakes)[..., 0]) ** 2 / (variances + _TINY**2)
    return mistakes[..., 0], np.sqrt(
        np.minimum(squares, RESIDUAL_CAP**2).reshape(cells, -1).mean(axis=1)
    )
