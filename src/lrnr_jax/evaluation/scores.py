"""The errors of a model and its rivals on one set of frames, relative to what varies."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arguments import evenly
from lrnr_jax.common.arrays import on_all_cores, or_one
from lrnr_jax.common.types import Json
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.baselines import quick_pod, rival_weights
from lrnr_jax.evaluation.sample import CellSample, Values
from lrnr_jax.evaluation.scoreboard import CONSTANT, CORRECTED, NETWORK, STILL
from lrnr_jax.geometry.remap import same_points
from lrnr_jax.model.errors import Errors, background, errors_of
from lrnr_jax.model.model import Model, predict_alone_and_corrected

# The cells scored, over all frames. Data with more than four fields gets fewer, to bound memory.
CELLS = 2**19
_FEWEST_CELLS_PER_FRAME = 1024
# A relative difference between a field and a guess below this is only rounding error.
_ROUNDING = 1e-9
# The constant guesses are medians over this many frames, whose samples are in memory together.
_MEDIAN_FRAMES = 15


class Sampling(NamedTuple):
    """How many cells were scored, out of how many, and the resulting uncertainty of L1 errors.

    `uncertainty` is the standard error of the model's L1 error, as a fraction of that error, in
    the field where it is largest.
    """

    cells: int
    of: int
    uncertainty: float


@dataclass(frozen=True, eq=False)
class Scores:
    """Errors on one set of frames.

    Attributes:
        frames: How many frames the set has.
        errors: By method: "LRNR" is the network alone, and "LRNR, corrected" is the network with
            its correction. The others are the rivals.
        variation: What varies, in each field's units: the data's mean distance from each cell's
            median over time. For a field that is constant in time, from its median over space.
        sample: None if every cell was scored. Otherwise the size of the sample of cells.
    """

    frames: int
    errors: dict[str, Errors]
    variation: Float[np.ndarray, " C"]
    sample: Sampling | None = None

    def relative(self, method: str | None = None) -> Float[np.ndarray, " C"]:
        """A method's mean error as a fraction of what varies; by default the whole model's."""
        return self._of(method).mean / self.variation

    def by_frame(self, method: str | None = None) -> Float[np.ndarray, "T C"]:
        """`relative` for each scored frame. The mean over the frames equals `relative`."""
        found = self._of(method)
        return found.l1_by_frame / or_one(found.l1) * self.relative(method)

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

    def _of(self, method: str | None) -> Errors:
        return self.errors[method or (CORRECTED if CORRECTED in self.errors else NETWORK)]


def score(
    model: Model,
    train: Snapshots,
    data: Snapshots,
    rivals: Sequence[str] = (),
    cells: int = CELLS,
) -> Scores:
    """Score the network, the corrected model, `rivals` and two constants on a sample of `data`.

    The rivals and the constants are made from `train`.
    """
    # Where meshes change, each cell costs an interpolation from many frames. But each frame then
    # draws its own cells, so fewer give the same accuracy.
    if not same_points(data.frame(0), train.frame(len(train) - 1)):
        cells //= 4
    cells = cells * 4 // max(len(data.fields), 4)
    sample = CellSample.of(data, max(cells // len(data), _FEWEST_CELLS_PER_FRAME))
    models = [NETWORK, CORRECTED][: 1 + model.is_corrected]

    def predict(i: int) -> list[Values]:
        points, _, volumes = sample.cells(i)
        return predict_alone_and_corrected(
            model, data.times[i], points, data.parameters[i], volumes
        )

    def bed(frame: Frame) -> Values:
        return background(model, frame.points, frame.volumes)

    # The model is evaluated on other threads while this one reads the frames for the rivals.
    with ThreadPoolExecutor(1) as thread:
        ours = thread.submit(on_all_cores, predict, range(len(data)))
        theirs = sample.interpolate(train, [rival_weights(train, n, bed) for n in rivals], bed)
        still, level = sample.medians(train, evenly(len(train), _MEDIAN_FRAMES), bed)
    predicted = [*zip(*ours.result(), strict=True), *theirs]
    values = dict(zip([*models, *rivals], predicted, strict=True))

    errors = {name: errors_of(found.__getitem__, sample.data) for name, found in values.items()}
    scored, total = sample.sizes
    if rivals and scored == total:
        errors |= {name: errors_of(pod, data) for name, pod in quick_pod(train, data).items()}
    errors[STILL] = errors_of(still.__getitem__, sample.data)
    errors[CONSTANT] = errors_of(lambda i: np.broadcast_to(level, still[i].shape), sample.data)
    variation = np.where(level == 0, 1.0, abs(level))
    for guess in (errors[CONSTANT], errors[STILL]):
        variation = np.where(guess.l1 > _ROUNDING, guess.mean, variation)
    if scored == total:
        return Scores(len(data), errors, variation)
    uncertainty = sample.uncertainty(values[models[-1]]).max()
    return Scores(len(data), errors, variation, Sampling(scored, total, float(uncertainty)))
