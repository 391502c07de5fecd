"""Training on data larger than a memory cap, and the memory of a large prediction.

    python -m benchmarks.streaming [--quick] [--folder SCRATCH]

It writes a float32 .npy file of over 4 times the cap, and fits it twice with the same steps:
streaming through a small pool, and with every cell on the device. Each measurement has its own
process, and its memory is that process's peak resident size, JAX and the compiler included. Rates
are steps for each CPU second of all threads, the reading one too. Linux and macOS only.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import lrnr_jax as lrnr
from benchmarks.cases import peak_megabytes

CAP_MEGABYTES, FIELDS = 1000, 4


class Size(NamedTuple):
    """The data, the fit and the prediction."""

    frames: int
    side: int
    pool_megabytes: float
    settings: dict[str, Any]
    predicted: int


FULL = Size(1001, 512, 64, {"steps": 7000, "width": 96, "rank": 24, "depth": 4}, 10**8)
QUICK = Size(41, 64, 1, {"steps": 400, "width": 16, "rank": 8, "depth": 2}, 10**6)


def write_fronts(folder: Path, size: Size) -> float:
    """Write fronts that cross the unit square in four directions, and give the megabytes."""
    times, x = np.linspace(0, 1, size.frames), np.linspace(0, 1, size.side, dtype=np.float32)
    for name, array in (("t", times), ("x", x), ("y", x)):
        np.save(folder / f"{name}.npy", array)
    angles = np.linspace(0.3, 2.8, FIELDS, dtype=np.float32)
    u, v = x[:, None, None] - 0.5, x[None, :, None] - 0.5
    phase = 30 * (u * np.cos(angles) + v * np.sin(angles) + 0.1 * np.sin(6 * u) * np.cos(5 * v))
    header = {"descr": "<f4", "fortran_order": False, "shape": (size.frames, *phase.shape)}
    with (folder / "u.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for t in times:
            np.tanh(phase - np.float32(24 * (t - 0.5))).astype("<f4", copy=False).tofile(file)
        return file.tell() / 1e6


def measure_fit(folder: Path, size: Size, pool_megabytes: float) -> dict[str, float]:
    """Fit all frames but a few, which give the error."""
    data = lrnr.read(folder, order="t,x,y,c", lazy=True)
    withheld = np.arange(len(data)) % (len(data) // 8) == 2
    config = lrnr.Config(**size.settings, pool_megabytes=pool_megabytes)
    # The progress bar is told of each chunk of steps, which gives the CPU clock at its end.
    marks: list[tuple[int, float]] = []
    with patch(
        "lrnr_jax.runtime.progress.Progress.show",
        lambda _, done, step, loss: marks.append((step, time.process_time())),
    ):
        result = lrnr.fit(data[~withheld], config, progress=False)
    steps, seconds = np.subtract(marks[-1], marks[0])
    error = lrnr.errors(result.model, data[withheld]).l1.mean()
    lrnr.save(result.model, folder / "model", overwrite=True)
    return {"rate": steps / seconds, "error": error, "peak": peak_megabytes()}


def measure_prediction(folder: Path, size: Size) -> dict[str, float]:
    """One call of `predict` for that many values."""
    times = np.linspace(0, 1, 25)
    points = np.random.default_rng(0).random((size.predicted // (len(times) * FIELDS), 2))
    values = lrnr.load(folder / "model").predict(times, points).block_until_ready()
    return {"output": values.nbytes / 1e6, "peak": peak_megabytes()}


def alone(job: Callable[..., Any], *arguments: Any) -> Any:
    """Run a job in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def main() -> None:
    """Print the measurements as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, far under the cap")
    parser.add_argument("--folder", type=Path, help="where to write the 4.2 GB for the while")
    args = parser.parse_args()
    size = QUICK if args.quick else FULL
    with tempfile.TemporaryDirectory(dir=args.folder) as scratch:
        folder = Path(scratch)
        stored = write_fronts(folder, size)
        print(f"{stored:,.0f} MB of data, {stored / CAP_MEGABYTES:.1f} times the cap\n")
        print("| Fit | Peak, MB | Steps a CPU second | Relative L1, % |\n" + "|---" * 4 + "|")
        fits = []
        for name, pool in (("Streaming", size.pool_megabytes), ("In memory", 1e5)):
            fits.append(row := alone(measure_fit, folder, size, pool))
            cells = f"{row['peak']:,.0f} | {row['rate']:.1f} | {100 * row['error']:.3f}"
            print(f"| {name} | {cells} |", flush=True)
        print(
            f"\nStreaming peaks at {fits[0]['peak'] / CAP_MEGABYTES:.0%} of the cap of "
            f"{CAP_MEGABYTES:,} MB, at {fits[0]['rate'] / fits[1]['rate']:.0%} of the step rate.",
            flush=True,
        )
        row = alone(measure_prediction, folder, size)
        print(
            f"Predicting {size.predicted:,} values peaks at {row['peak']:,.0f} MB: the output's "
            f"{row['output']:,.0f} and {row['peak'] - row['output']:,.0f} more."
        )


if __name__ == "__main__":
    main()
