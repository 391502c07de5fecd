"""The models of the FastLRNR benchmark, each with its own error, and their gauges."""

import json
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import lrnr_jax as lrnr
from benchmarks.freshness import data_digest, kept
from benchmarks.trained import frames
from experiments.problems import blast_family, shallow2d
from lrnr_jax.model.quasirandom import spread
from lrnr_jax.reduction.cell_sample import Cells

FAMILIES = {"blast_family": blast_family, "shallow2d": shallow2d}
# A model's own error is measured on this many cells of the withheld frames.
_SCORED_CELLS = 2**17


class Fitted(NamedTuple):
    """A model, and the CPU time of its fit if that is known.

    Attributes:
        model: Corrected, where `lrnr fit` would correct it.
        own_error: Each field's L2 error on withheld frames, relative to what a tolerance is.
        seconds: None for a model that was given.
    """

    model: lrnr.Model
    own_error: list[float]
    seconds: float | None


def fitted(name: str, settings: dict[str, float], *, corrected: bool, given: Path | None) -> Fitted:
    """The cached fit of a run or a family, or the model `given`/`name` if there is one."""
    train, withheld = _data(name)

    def fill(folder: Path) -> None:
        start = time.process_time()
        model = lrnr.fit(train, lrnr.Config(**settings), progress=False).model
        seconds = time.process_time() - start
        lrnr.save(model, folder / "model")
        (folder / "seconds.json").write_text(json.dumps(seconds))

    seconds = None
    if given and (given / name).exists():
        folder = given / name
    else:
        key = [json.dumps(settings, sort_keys=True), data_digest(train)]
        folder = kept(f"gauged-{name}", key, fill)
        seconds = json.loads((folder / "seconds.json").read_text())
    model = lrnr.load(folder)
    if corrected and not model.is_corrected:
        model = lrnr.correct(model, train)
    cells = Cells(model, withheld, _SCORED_CELLS)
    errors = cells.distance(
        cells.motion(cells.predict(model.network)), cells.motion(cells.values), 2
    )
    return Fitted(model, errors.tolist(), seconds)


def gauges_of(model: lrnr.Model, count: int) -> Float[np.ndarray, "P d"]:
    """Points spread over the inner part of the domain by a fixed rule, and never on land."""
    candidates = model.units.points.from_scaled(0.7 * spread(16 * count, len(model.axes), skip=2))
    return candidates[np.asarray(model.covers(candidates))][:count]


def _data(name: str) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
    if name not in FAMILIES:
        return frames(name)
    problem = FAMILIES[name]
    train, withheld = (
        lrnr.Snapshots.from_runs(*family, names=problem.PARAMETERS)
        for family in (problem.training(), problem.testing())
    )
    return train, withheld
