"""How the suite scores a method on withheld frames, and the scores of the interpolators."""

import functools
import json
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.cache import LIBRARY, data_digest, kept
from benchmarks.contenders.warping import warping
from experiments.wave_height import Interpolator, over_the_bed, wave_error
from lrnr_jax import Snapshots
from lrnr_jax.data.domain import is_shallow_water
from lrnr_jax.evaluation.baselines import SPLINES, rival, rival_names, rival_weights
from lrnr_jax.evaluation.sample import CellSample
from lrnr_jax.model.errors import Predictor, errors_of

LINEAR = "linear"
CUBIC = "cubic"
WARPING = "warping"
BILINEAR_WARPING = "bilinear warping"

_HERE = Path(__file__).parent
_RIVALS_CODE = (
    _HERE / "scores.py",
    _HERE.parent / "experiments" / "wave_height.py",
    _HERE / "contenders" / "warping.py",
    _HERE / "contenders" / "raster.py",
    LIBRARY / "evaluation" / "baselines.py",
    LIBRARY / "evaluation" / "sample.py",
    LIBRARY / "common" / "gaussian_process.py",
    LIBRARY / "geometry",
    LIBRARY / "model" / "errors.py",
)


class Score(NamedTuple):
    """A method's errors on withheld frames, as fractions.

    Attributes:
        l1: The relative L1 error by field.
        drift: How far each field's integral strays from the data's; see `lrnr.Errors`.
        wave: For shallow water, the two errors of `wave_height.WaveError`.
    """

    l1: list[float]
    drift: list[float]
    wave: list[float] | None


def score(predict: Predictor, withheld: Snapshots) -> Score:
    """The score of a method whose values on frame i are `predict(i)`."""
    wave = None
    if is_shallow_water(withheld):
        predict = functools.cache(predict)  # Each frame is scored twice.
        wave = list(wave_error(predict, withheld))
    errors = errors_of(predict, withheld)
    return Score(errors.l1.tolist(), errors.drift.tolist(), wave)


def free_rivals(train: Snapshots, withheld: Snapshots) -> dict[str, Predictor]:
    """The rivals that need no training, by name."""
    linear, cubic, *stronger = rival_names(train, withheld)
    methods: dict[str, Interpolator] = {
        LINEAR: functools.partial(rival, name=linear),
        CUBIC: functools.partial(rival, name=cubic),
    }
    for name in stronger:
        methods[name] = functools.partial(_spline if name in SPLINES else rival, name=name)
    if train.dimension <= 2:
        methods[WARPING] = warping
    if train.dimension == 2:
        methods[BILINEAR_WARPING] = functools.partial(warping, careful=False)
    if is_shallow_water(train):
        return {name: over_the_bed(method, train, withheld) for name, method in methods.items()}
    return {name: method(train, withheld) for name, method in methods.items()}


def _spline(train: Snapshots, withheld: Snapshots, name: str) -> Predictor:
    return _splines(train, withheld)[name].__getitem__


@functools.lru_cache(maxsize=1)
def _splines(train: Snapshots, withheld: Snapshots) -> dict[str, list[np.ndarray]]:
    """All the splines on every cell. In one pass, each AMR frame is remapped once per mesh."""
    weights = [rival_weights(train, name) for name in SPLINES]
    values = CellSample.of(withheld, sys.maxsize).interpolate(train, weights, lambda _: np.zeros(1))
    return dict(zip(SPLINES, values, strict=True))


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
