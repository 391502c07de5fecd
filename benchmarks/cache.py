"""Cached models and results, which are made again when their code or data changes.

Set LRNR_REUSE_STALE=1 to take the newest result of older code instead, with a line saying so.
"""

import ast
import functools
import json
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import lrnr_jax as lrnr
from benchmarks.runs import load
from experiments.problems.cache import cached, digest
from lrnr_jax.common.machine import cache_root
from lrnr_jax.model.errors import model_errors

LIBRARY = Path(lrnr.__file__).parent
# The packages that a fit runs. A change to a report or a reduction does not affect a trained model.
FIT_CODE = tuple(
    LIBRARY / package
    for package in ("common", "data", "core", "geometry", "model", "runtime", "prepare", "training")
)
_PACKAGES = ("jax", "jaxlib", "optax", "numpy", "scipy")
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef)


def kept(
    name: str,
    settings: Iterable[str | bytes],
    fill: Callable[[Path], None],
    code: tuple[Path, ...] = FIT_CODE,
) -> Path:
    """The cached folder that `fill(folder)` makes, for these settings and this code.

    Args:
        name: The start of the folder's name.
        settings: Everything else that the contents depend on; see `data_digest`.
        fill: Makes the contents, if the cache lacks them.
        code: The Python files, or folders of them, that the contents depend on.
    """
    stem = f"{name}-{digest(settings)}"

    if os.environ.get("LRNR_REUSE_STALE") == "1":
        earlier = list(cache_root().glob(f"{stem}-*"))
        if earlier:
            newest = max(earlier, key=lambda folder: folder.stat().st_mtime)
            print(f"Reusing {newest.name}, which older code may have made", file=sys.stderr)
            return newest
    return cached(None, stem, [code_digest(code)], fill)


@functools.cache
def code_digest(code: tuple[Path, ...]) -> str:
    """A hash of what the code does, whatever its comments, docstrings and layout."""
    parts = [version(package) for package in _PACKAGES]
    for path in code:
        for file in sorted(path.rglob("*.py")) if path.is_dir() else [path]:
            tree = ast.parse(file.read_bytes())
            for node in ast.walk(tree):
                if isinstance(node, _DOCUMENTED) and ast.get_docstring(node) is not None:
                    del node.body[0]
            parts.append(ast.dump(tree))
    return digest(parts)


def data_digest(data: lrnr.Snapshots) -> str:
    """A hash of the times and of the first and last frames, which any new solve would change."""
    arrays = [data.times, data.parameters, *data.frame(0), *data.frame(len(data) - 1)]
    return digest([*data.fields, *(array.tobytes() for array in arrays)])


# Scoring a 2d frame is slow, so in a long run only every eighth withheld frame is scored.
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
    """The fit of `problem` under `Config(**settings)`, from the cache if it has it.

    With `apart` it trains in another process, so that training adds nothing to our peak memory.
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
