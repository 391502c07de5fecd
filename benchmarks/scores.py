"""How the suite scores a method on withheld frames, and the scores of the free interpolators."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from benchmarks.contenders.warping import warping
from benchmarks.freshness import LIBRARY, data_digest, kept
from lrnr_jax import Snapshots
from lrnr_jax.data.domain import DRY_DEPTH, is_shallow_water
from lrnr_jax.data.frame import Frame
from lrnr_jax.evaluation.baselines import in_time
from lrnr_jax.metrics import Predictor, errors_of

LINEAR = "linear"
CUBIC = "cubic"
WARPING = "warping"
BILINEAR_WARPING = "bilinear warping"

_HERE = Path(__file__).parent
_RIVALS_CODE = (
    _HERE / "scores.py",
    _HERE / "contenders" / "warping.py",
    _HERE / "contenders" / "alignment.py",
    LIBRARY / "evaluation" / "baselines.py",
    LIBRARY / "evaluation" / "blending.py",
    LIBRARY / "data" / "remap.py",
    LIBRARY / "metrics.py",
)


class Score(NamedTuple):
    """A method's errors on withheld frames, as fractions.

    Attributes:
        l1: The relative L1 error by field.
        drift: How far each field's integral strays from the data's; see `lrnr.Errors`.
        wave: For shallow water, the relative L1 error of the wave's height over the wet cells:
            first as the predicted surface gives it, then as the predicted depth does.
    """

    l1: list[float]
    drift: list[float]
    wave: list[float] | None


def score(predict: Predictor, withheld: Snapshots) -> Score:
    """The score of a method whose values on frame i are `predict(i)`."""
    wave_sums = []

    def watched(i: int) -> Float[np.ndarray, "N C"]:
        values = predict(i)
        if is_shallow_water(withheld):
            wave_sums.append(_wave_sums(values, withheld.frame(i), withheld.fields))
        return values

    errors = errors_of(watched, withheld)
    wave = None
    if wave_sums:
        from_surface, from_depth, height = np.sum(wave_sums, axis=0)
        wave = [from_surface / height, from_depth / height]
    return Score(errors.l1.tolist(), errors.drift.tolist(), wave)


def _wave_sums(
    values: Float[np.ndarray, "N C"], frame: Frame, fields: tuple[str, ...]
) -> Float[np.ndarray, " 3"]:
    """Over the wet cells, the integrals of the surface's error, the depth's, and the wave."""
    eta = fields.index("eta")
    h = fields.index("h")
    wet = frame.values[:, h] > DRY_DEPTH
    # The bed is known, so an error in the depth is the same error in the wave's height.
    errors = (values - frame.values)[:, [eta, h]]
    return (wet * frame.volumes) @ abs(np.column_stack([errors, frame.values[:, eta]]))


def free_rivals(train: Snapshots, withheld: Snapshots) -> dict[str, Predictor]:
    """The rivals that need no training, by name."""
    methods = {
        LINEAR: in_time(train, withheld),
        CUBIC: in_time(train, withheld, 3),
        WARPING: warping(train, withheld),
    }
    if train.dimension == 2:
        methods[BILINEAR_WARPING] = warping(train, withheld, careful=False)
    if is_shallow_water(train):
        return {name: _over_the_bed(method, withheld) for name, method in methods.items()}
    return methods


def _over_the_bed(predict: Predictor, withheld: Snapshots) -> Predictor:
    """`predict`, with the depth taken from its surface and the known bed, as a modeller would.

    Each AMR level has a bed of its own, so depths that are interpolated between meshes are out by
    far more than the wave.
    """
    eta = withheld.fields.index("eta")
    h = withheld.fields.index("h")

    def with_depth(i: int) -> Float[np.ndarray, "N C"]:
        stored = withheld.frame(i).values
        bed = stored[:, eta] - stored[:, h]
        values = predict(i).copy()
        values[:, eta] = np.maximum(values[:, eta], bed)
        values[:, h] = values[:, eta] - bed
        return values

    return with_depth


def rival_scores(name: str, train: Snapshots, withheld: Snapshots) -> dict[str, Score]:
    """The scores of `free_rivals` on the run `name`, from the cache if it has them."""

    def fill(folder: Path) -> None:
        methods = free_rivals(train, withheld)
        scores = {method: score(predict, withheld) for method, predict in methods.items()}
        (folder / "scores.json").write_text(json.dumps(scores))

    key = [data_digest(train), data_digest(withheld)]
    folder = kept(f"rivals-{name}", key, fill, _RIVALS_CODE)
    stored = json.loads((folder / "scores.json").read_text())
    return {method: Score(*numbers) for method, numbers in stored.items()}
