"""Models that are trained once for a benchmark, and then kept in the cache."""

import functools
import json
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import lrnr_jax as lrnr
from benchmarks.cases import load
from experiments.problems.cache import cached


class Trained(NamedTuple):
    """A model, its relative L1 error by field on withheld frames, and its training's CPU time."""

    model: lrnr.Model
    l1: list[float]
    seconds: float


@functools.cache
def frames(problem: str) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
    """The frames to train on and to score: of "euler1d", or of a problem that AMRClaw solves."""
    train, withheld = load(problem)
    return train, withheld if train.dimension == 1 else withheld[3::8]


def trained(problem: str, *, apart: bool = False, **settings: Any) -> Trained:
    """The fit of `problem` under `Config(**settings)`. Delete its cache folder to train again.

    With `apart` it trains in another process, so that this one's peak memory leaves it out.
    """

    def fill(folder: Path) -> None:
        if not apart:
            return _train(problem, settings, folder)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_train, problem, settings, folder).result()

    folder = cached(None, f"trained-{problem}", [json.dumps(settings, sort_keys=True)], fill)
    return Trained(lrnr.load(folder), **json.loads((folder / "facts.json").read_text()))


def _train(problem: str, settings: dict[str, Any], folder: Path) -> None:
    print(f"Training {problem} with {settings}", file=sys.stderr, flush=True)
    train, withheld = frames(problem)
    start = time.process_time()
    model = lrnr.fit(train, lrnr.Config(**settings)).model
    seconds = time.process_time() - start
    lrnr.save(model, folder / "model")
    facts = {"l1": lrnr.errors(model, withheld).l1.tolist(), "seconds": seconds}
    (folder / "facts.json").write_text(json.dumps(facts))
