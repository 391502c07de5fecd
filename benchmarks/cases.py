"""The four problems, the recipes that the training benchmarks compare, and their shared flags."""

import argparse
import json
import multiprocessing
import os
import resource
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.runs import PROBLEMS as PROBLEMS
from benchmarks.runs import load as load

TINY = {"width": 16, "rank": 4, "depth": 3, "activation": "tanh", "hyper_width": 8}


def baseline(name: str) -> dict[str, Any]:
    """The fixed recipe that training is measured against: plain SOAP on uniform batches."""
    width, rank, hyper = {"euler1d": (96, 24, 25), "acoustics2d": (160, 64, 64)}.get(
        name, (128, 32, 25)
    )
    line = name == "euler1d"
    return (
        {"width": width, "rank": rank, "depth": 5, "hyper_width": hyper, "activation": "tanh"}
        | {"batch_times": 32, "batch_points": 32 if line else 64, "mollifier": 0.01 * line}
        | {"learning_rate": 4e-3, "hyper_rate": 1.0, "importance": 0.0, "volume_power": 0.0}
        | {"space_scale": 4.0, "time_scale": 4.0, "smoothness": 0.0}
        | {"optimizer": "plain-soap", "outer_rate": 1.0, "huber": 0.0, "misfit": "l1"}
    )


def new_parser(name: str, about: str | None) -> argparse.ArgumentParser:
    """A parser with `--out`, `--quick` and `--jobs`."""
    parser = argparse.ArgumentParser(
        f"python -m benchmarks.{name}",
        description=about,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--out", type=Path, default=Path("runs", "benchmarks"), help="a folder")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--jobs", type=int, default=1, help="fits at a time, each on its own core")
    return parser


def in_processes(function: Callable[..., Any], tasks: Sequence[tuple], jobs: int) -> Iterator[Any]:
    """`function(*task)` for each task, in order; with several jobs, each is held to one core."""
    if jobs == 1:
        yield from (function(*task) for task in tasks)
        return
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    for core in (sorted(os.sched_getaffinity(0)) * jobs)[:jobs]:
        cores.put(core)
    with ProcessPoolExecutor(jobs, context, _take_core, (cores,)) as pool:
        yield from pool.map(function, *zip(*tasks, strict=True))


def _take_core(cores: Any) -> None:
    core = cores.get()
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), {core})


def peak_megabytes() -> float:
    """The most memory that this process has had resident."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def percent(errors: Sequence[float]) -> str:
    """Fractions by field, as "0.123 / 0.456"."""
    return " / ".join(f"{100 * error:.3g}" for error in errors)


def write_json(results: Any, path: Path) -> None:
    """Save a benchmark's results."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(results, indent=1) + "\n", encoding="utf-8")
