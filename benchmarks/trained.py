"""Models that are trained once for a benchmark, and kept until the code or the data changes."""

import functools
import json
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import lrnr_jax as lrnr
from benchmarks.freshness import data_digest, kept
from benchmarks.runs import load
from lrnr_jax.model.errors import model_errors

# Scoring a 2d frame is slow, so of a long run only every eighth withheld frame is scored.
_STRIDE = 8


class Trained(NamedTuple):
    """A model, its relative L1 error by field on withheld frames, and its fit's CPU time."""

    model: lrnr.Model
    l1: list[float]
    seconds: float


@functools.lru_cache(maxsize=4)
def frames(problem: str) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
    """The frames to train on and to score, of any run or family, without dry land."""
    train, withheld = load(problem, land=False)
    if train.dimension == 1 or len(withheld) < 2 * _STRIDE:
        return train, withheld
    return train, withheld[3::_STRIDE]


def trained(problem: str, *, apart: bool = False, **settings: Any) -> Trained:
    """The fit of `problem` under `Config(**settings)`; `freshness` says when it is made again.

    With `apart` it trains in another process, so that this one's peak memory leaves it out.
    """

    def fill(folder: Path) -> None:
        if not apart:
            return _train(problem, settings, folder)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_train, problem, settings, folder).result()

    key = [json.dumps(settings, sort_keys=True), data_digest(frames(problem)[0])]
    folder = kept(f"trained-{problem}", key, fill)
    facts = json.loads((folder / "facts.json").read_text())
    return Trained(lrnr.load(folder / "model"), **facts)


def _train(problem: str, settings: dict[str, Any], folder: Path) -> None:
    print(f"Training {problem} with {settings}", file=sys.stderr, flush=True)
    train, withheld = frames(problem)
    start = time.process_time()
    model = lrnr.fit(train, lrnr.Config(**settings)).model
    seconds = time.process_time() - start
    lrnr.save(model, folder / "model")
    facts = {"l1": model_errors(model, withheld).l1.tolist(), "seconds": seconds}
    (folder / "facts.json").write_text(json.dumps(facts))
