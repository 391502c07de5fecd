"""Training on data much larger than the memory that it takes, and a large prediction.

It writes a float32 .npy file of 4.2 GB, and fits it twice with the same steps: streaming through
a small pool, and with every cell on the device. Each measurement has its own process, and its
memory is that process's peak resident size, JAX and the compiler included. No limit is imposed on
it. Linux and macOS only.
"""

import multiprocessing
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lrnr_jax as lrnr
from benchmarks.harness import markdown_table, new_parser, peak_megabytes, write_json
from lrnr_jax.common.types import Json

FIELDS = 4


class Size(NamedTuple):
    """The data, the fit and the prediction."""

    frames: int
    side: int
    pool_megabytes: float
    settings: Json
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
    result = lrnr.fit(data[~withheld], config, progress=False)
    error = lrnr.errors(result.model, data[withheld]).l1.mean()
    lrnr.save(result.model, folder / "model", overwrite=True)
    return {"rate": result.steps / result.seconds, "error": float(error), "peak": peak_megabytes()}


def measure_prediction(folder: Path, size: Size) -> dict[str, float]:
    """One call of `predict` for that many values."""
    times = np.linspace(0, 1, 25)
    points = np.random.default_rng(0).random((size.predicted // (len(times) * FIELDS), 2))
    values = lrnr.load(folder / "model").predict(times, points).block_until_ready()
    return {"output": values.nbytes / 1e6, "peak": peak_megabytes()}


def alone(job: Callable[..., dict[str, float]], *arguments: object) -> dict[str, float]:
    """Run a job in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def main(argv: Sequence[str] | None = None) -> None:
    """Print the measurements, and write streaming.json."""
    parser = new_parser("streaming", __doc__, jobs=False)
    parser.add_argument("--folder", type=Path, help="where to write the 4.2 GB for the while")
    args = parser.parse_args(argv)
    size = QUICK if args.quick else FULL
    pools = {"Streaming": size.pool_megabytes, "In memory": 1e5}
    with tempfile.TemporaryDirectory(dir=args.folder) as scratch:
        folder = Path(scratch)
        stored = write_fronts(folder, size)
        fits = {name: alone(measure_fit, folder, size, pool) for name, pool in pools.items()}
        prediction = alone(measure_prediction, folder, size)

    rows = [
        (name, f"{fit['peak']:,.0f}", f"{fit['rate']:.0f}", f"{100 * fit['error']:.3f}")
        for name, fit in fits.items()
    ]
    print(f"{stored:,.0f} MB of data\n")
    print(markdown_table(["Fit", "Peak, MB", "Steps a second", "Relative L1, %"], rows))
    print(
        f"\nPredicting {size.predicted:,} values peaks at {prediction['peak']:,.0f} MB, of which "
        f"{prediction['output']:,.0f} are the output."
    )
    results = {"data_megabytes": stored, "fits": fits, "prediction": prediction}
    write_json(results, args.out / "streaming.json")


if __name__ == "__main__":
    main()
