"""The errors of a model and its rivals on one set of frames, relative to what varies."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.baselines import Constants
from lrnr_jax.evaluation.scoreboard import CONSTANT, CORRECTED, NETWORK, STILL
from lrnr_jax.model.errors import Errors, Predictor, background, errors_of, model_errors
from lrnr_jax.model.model import Model

# A field that departs from a guess by less than this share of itself equals it but for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Scores:
    """Errors on one set of frames.

    Attributes:
        frames: How many frames the set has.
        errors: By method: "LRNR" is the network alone, and "LRNR, corrected" the whole of a
            corrected model. The others are its rivals.
        variation: What varies, in each field's units: the data's mean distance from each cell's
            median over time. For a field that does not move, from its median over space.
    """

    frames: int
    errors: dict[str, Errors]
    variation: Float[np.ndarray, " C"]

    def relative(self, method: str | None = None) -> Float[np.ndarray, " C"]:
        """A method's mean error as a fraction of what varies; by default the whole model's."""
        if method is None:
            method = CORRECTED if CORRECTED in self.errors else NETWORK
        return self.errors[method].mean / self.variation

    def as_dict(self) -> Json:
        """Every measure of every method, ready for JSON."""
        return {
            method: found.as_dict()
            | {
                "varying": self.relative(method).tolist(),
                "mean": found.mean.tolist(),
                "drift": found.drift.tolist(),
            }
            for method, found in self.errors.items()
        }


def constants_of(model: Model, train: Snapshots) -> Constants:
    """The constant guesses from `train`, which know the model's background."""
    return Constants(train, lambda frame: background(model, frame.points, frame.volumes))


def score(
    model: Model,
    data: Snapshots,
    constants: Constants,
    rivals: dict[str, Predictor],
    whole: Errors | None = None,
) -> Scores:
    """Score the network alone, the corrected model, `rivals` and the constants on `data`.

    `whole` is the errors of `model` itself, if they are known already.
    """
    errors = {NETWORK: whole or model_errors(model, data)}
    if model.is_corrected:
        errors = {NETWORK: model_errors(model.uncorrected, data), CORRECTED: errors[NETWORK]}
    guesses = rivals | {STILL: constants.in_time(data), CONSTANT: constants.everywhere(data)}
    errors |= {name: errors_of(predict, data) for name, predict in guesses.items()}
    variation = np.where(constants.level == 0, 1.0, abs(constants.level))
    for guess in (errors[CONSTANT], errors[STILL]):
        variation = np.where(guess.l1 > _ROUNDING, guess.mean, variation)
    return Scores(len(data), errors, variation)
