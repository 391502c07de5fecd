"""The error measure: volume-weighted norms, relative to a field or to its moving part.

The moving part ("what moves") is the field minus its state of rest. That state is the model's
background, plus the field's mean if the mean is much larger than the standard deviation. For a
field on a log scale, the moving part is the logarithm minus the background and the mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lrnr_jax.common.affine import Affine
from lrnr_jax.common.notices import warn
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.snapshots import Snapshots, matched
from lrnr_jax.model.model import Model, predict_frame, sum_at
from lrnr_jax.model.units import Units

# A method's values on the cells of frame i of some data.
Predictor = Callable[[int], Float[np.ndarray, "N C"]]

# A mean above this many standard deviations is a level at rest, like a flat sea bed. A tolerance
# of a few percent of such a mean would be larger than all of the motion.
_REST_LEVEL_RATIO = 10


@dataclass(frozen=True, eq=False)
class Errors:
    """Errors by field, as fractions of the data's own norm over all frames and cells.

    With e the error, u the data and v the cell volume: l1 = Σv|e| / Σv|u|,
    l2 = (Σve² / Σvu²)^½ and max = max|e| / max|u|. For a field that is zero everywhere they
    are absolute: the mean, root mean square and largest error.

    Attributes:
        l1_by_frame: Each frame's Σv|e| divided by the mean of Σv|u| over frames. Its mean is `l1`.
        mean: Σv|e| / Σv, in the field's own units.
        drift: The error in the field's integral: the largest |Σve| of any frame, divided by the
            mean of Σv|u| over frames.
    """

    fields: tuple[str, ...]
    l1: Float[np.ndarray, " C"]
    l2: Float[np.ndarray, " C"]
    max: Float[np.ndarray, " C"]
    l1_by_frame: Float[np.ndarray, "T C"]
    mean: Float[np.ndarray, " C"]
    drift: Float[np.ndarray, " C"]

    def as_dict(self) -> dict[str, list[float]]:
        """The three norms, ready for JSON."""
        return {"l1": self.l1.tolist(), "l2": self.l2.tolist(), "max": self.max.tolist()}


def errors(model: Model, data: Snapshots) -> Errors:
    """Compare a model with every cell of every frame of `data`, one frame at a time.

    It warns if `data` has times, parameters or cells outside those that the model was fitted to.
    """
    data = matched(model, data)
    model.units.time.warn_outside(data.times[:, None])
    model.units.parameters.warn_outside(data.parameters)
    predict = predictor(model, data)
    covered = []

    def watched(i: int) -> Float[np.ndarray, "N C"]:
        covered.append(np.mean(model.covers(data.frame(i).points)))
        return predict(i)

    found = errors_of(watched, data)
    if min(covered) < 1:
        warn(
            f"{100 * (1 - np.mean(covered)):.2g}% of the cells lie outside the fitted range or "
            "domain, such as on land, and count in these errors; leave them out with "
            "data.where(lambda points, _: model.covers(points))"
        )
    return found


def model_errors(model: Model, data: Snapshots) -> Errors:
    """`errors` without its warnings, for frames that were withheld on purpose."""
    data = matched(model, data)
    return errors_of(predictor(model, data), data)


def predictor(model: Model, data: Snapshots) -> Predictor:
    """The model's values on the frames of `data`."""

    def predict(i: int) -> Float[np.ndarray, "N C"]:
        points, _, volumes = data.frame(i)
        return predict_frame(model, data.times[i], points, data.parameters[i], volumes)

    return predict


def errors_of(predict: Predictor, data: Snapshots) -> Errors:
    """The errors of any method: `predict(i)` gives its values on the cells of frame i."""
    by_frame = []
    volume = 0.0
    for i in range(len(data)):
        frame = data.frame(i)
        by_frame.append(_frame_sums(np.asarray(predict(i), float), frame))
        volume += frame.volumes.sum()
    sums = _Sums(*np.swapaxes(by_frame, 0, 1))
    frame_norm = _or_else(sums.data.mean(axis=0), volume / len(data))
    l1_by_frame = sums.error / frame_norm
    squared_norm = _or_else(sums.data_squared.sum(axis=0), volume)
    return Errors(
        fields=data.fields,
        l1=l1_by_frame.mean(axis=0),
        l2=np.sqrt(sums.error_squared.sum(axis=0) / squared_norm),
        max=sums.error_peak.max(axis=0) / _or_else(sums.data_peak.max(axis=0), 1.0),
        l1_by_frame=l1_by_frame,
        mean=sums.error.sum(axis=0) / volume,
        drift=abs(sums.signed_error).max(axis=0) / frame_norm,
    )


def background(
    model: Model, points: Float[np.ndarray, "N d"], volumes: Float[np.ndarray, " N"] | None = None
) -> Float[np.ndarray, "N C"]:
    """The background at `points`, which are cells if they have `volumes`; 0 if there is none.

    The result is for subtraction from the fields, so it is also 0 for a field on a log scale.
    """
    still = np.zeros((len(points), len(model.fields)))
    if not has_background(model).any():
        return still
    x = np.asarray(model.units.scaled_points(points))
    return still + has_background(model) * np.asarray(sum_at(model, None, x, volumes).background)


def has_background(model: Model) -> Bool[np.ndarray, " C"]:
    """Which fields have a `background`."""
    if model.terms is None or model.terms.background is None:
        return np.zeros(len(model.fields), bool)
    return model.terms.background.any(axis=0) & ~np.array(model.units.log_fields or False)


def still_level(values: Affine) -> Float[np.ndarray, " C"]:
    """Each field's mean if that is much larger than its standard deviation, and otherwise 0.

    >>> still_level(Affine.of(["depth", "speed"], [4000, 0.1], [0.02, 0.3])).tolist()
    [4000.0, 0.0]
    """
    centre = np.array(values.centre)
    return np.where(abs(centre) > _REST_LEVEL_RATIO * np.array(values.scale), centre, 0.0)


def what_moves(units: Units, scaled: Float[np.ndarray, "*N C"]) -> Float[np.ndarray, "*N C"]:
    """The fields minus their state of rest, from values in the form that `Sum.scaled` gives."""
    level = np.where(units.log_fields or False, units.values.centre, still_level(units.values))
    return units.values.from_scaled(scaled) - level


def whole_over_moving(model: Model) -> Float[np.ndarray, " C"]:
    """The size of each field divided by the size of its moving part. For most fields this is 1.

    An entry of `Errors` times this ratio approximates the error relative to the moving part.
    """
    values = model.units.values
    still = np.zeros((1, len(model.fields)))
    if model.terms is not None and model.terms.background is not None:
        still = model.terms.background.astype(float)
    whole = np.hypot(np.sqrt(((still + values.centre) ** 2).mean(axis=0)), values.scale)
    # A relative error of a field is an absolute error of its logarithm.
    whole = np.where(model.units.log_fields or False, 1, whole)
    moving = np.hypot(what_moves(model.units, np.zeros(len(model.fields))), values.scale)
    return whole / np.where(moving > 0, moving, np.inf)


class _Sums(NamedTuple):
    """Integrals and peaks by field, of one frame or with one row per frame."""

    error: np.ndarray
    error_squared: np.ndarray
    error_peak: np.ndarray
    signed_error: np.ndarray
    data: np.ndarray
    data_squared: np.ndarray
    data_peak: np.ndarray


def _frame_sums(predicted: Float[np.ndarray, "N C"], frame: Frame) -> _Sums:
    error = predicted - frame.values
    return _Sums(
        error=frame.volumes @ abs(error),
        error_squared=frame.volumes @ error**2,
        error_peak=abs(error).max(axis=0),
        signed_error=frame.volumes @ error,
        data=frame.volumes @ abs(frame.values),
        data_squared=frame.volumes @ frame.values**2,
        data_peak=abs(frame.values).max(axis=0),
    )


def _or_else(norm: Float[np.ndarray, " C"], otherwise: float) -> Float[np.ndarray, " C"]:
    return np.where(norm > 0, norm, otherwise)
