"""What every benchmark shares: its flags, its processes, and how it prints and saves results."""

import argparse
import json
import multiprocessing
import os
import resource
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.queues import Queue
from pathlib import Path
from typing import TypeVar

from lrnr_jax.common.atomic import replace_text

Result = TypeVar("Result")

# The network of every `--quick` run.
TINY = {"width": 16, "rank": 4, "depth": 3, "activation": "tanh", "hyper_width": 8}


def new_parser(name: str, about: str | None, *, jobs: bool = True) -> argparse.ArgumentParser:
    """The parser of `python -m benchmarks.NAME`, with `--out`, `--quick` and perhaps `--jobs`."""
    parser = argparse.ArgumentParser(
        f"python -m benchmarks.{name}",
        description=about,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("runs", "benchmarks"),
        help="the folder for results (default runs/benchmarks)",
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    if jobs:
        parser.add_argument(
            "--jobs", type=_count, default=1, help="fits at a time, each on its own core"
        )
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def in_processes(
    function: Callable[..., Result], tasks: Sequence[tuple], jobs: int
) -> Iterator[Result]:
    """`function(*task)` for each task, in order. With several jobs, each is pinned to one core."""
    if jobs == 1 or not tasks:
        yield from (function(*task) for task in tasks)
        return
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    if hasattr(os, "sched_getaffinity"):  # macOS cannot pin a process to a core.
        for core in (sorted(os.sched_getaffinity(0)) * jobs)[:jobs]:
            cores.put(core)
    with ProcessPoolExecutor(jobs, context, _take_core, (cores,)) as pool:
        yield from pool.map(function, *zip(*tasks, strict=True))


def _take_core(cores: "Queue[int]") -> None:
    if not hasattr(os, "sched_setaffinity"):
        return
    core = cores.get()
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), {core})


def peak_megabytes() -> float:
    """The most memory that this process has had resident."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def percent(errors: Iterable[float], digits: int = 3) -> str:
    """Fractions by field, in percent.

    >>> percent([0.00123, 1.5], digits=2)
    '0.12 / 150'
    """
    return " / ".join(rounded(100 * error, digits) for error in errors)


def rounded(number: float, digits: int = 2) -> str:
    """A number to `digits` significant digits, with no exponent unless it is tiny or huge."""
    return f"{float(f'{number:.{digits}g}'):g}"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table that can go into the docs as it is."""
    lines = [f"| {' | '.join(map(str, cells))} |" for cells in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines)


def write_json(results: object, path: Path) -> None:
    """Save a benchmark's results."""
    replace_text(path, json.dumps(results, indent=1) + "\n")
