"""The speed and memory of training, as ratios to another copy of the library if one is given.

Each case runs in a fresh process with a cold compilation cache. Speed is also given as a fraction
of the float32 GEMM rate of the same run. That fraction counts the LRNR's forward and backward
products, but not the optimiser's. Memory is the process's peak resident size, JAX included.
Run it on an idle machine, under Linux or macOS.
"""

import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import lrnr_jax as lrnr
from benchmarks.harness import TINY, markdown_table, new_parser, peak_megabytes, rounded, write_json
from lrnr_jax.common.types import Json


def blast(
    times: np.ndarray, side: int, dimension: int, folder: Path | None = None
) -> lrnr.Snapshots:
    """A spherical front in the unit cube. With `folder` it is written there, and read lazily."""
    x = (np.arange(side) + 0.5) / side
    radius = np.sqrt(sum(np.ix_(*[(x - 0.4) ** 2] * dimension))).astype(np.float32)
    shape = (len(times), *radius.shape)
    header = {"descr": "<f4", "fortran_order": False, "shape": shape}
    frames = (np.tanh(30 * (radius - np.float32(0.1 + 0.4 * t))) for t in times)
    if folder is None:
        values = np.fromiter(frames, (np.float32, radius.shape), len(times))
        return lrnr.Snapshots.from_grid(times, [x] * dimension, values)
    axes = "xyz"[:dimension]
    for name, array in (("t", times), *((axis, x) for axis in axes)):
        np.save(folder / f"{name}.npy", array)
    with (folder / "u.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for frame in frames:
            frame.tofile(file)
    return lrnr.read(folder, order=",".join(["t", *axes]), lazy=True)


def gemm_rate(size: int) -> float:
    """Float32 operations per second in the best of several jitted square products."""
    a = jax.numpy.ones((size, size))
    product = jax.jit(lambda a: a @ a)
    times = []
    for _ in range(5):
        began = time.perf_counter()
        product(a).block_until_ready()
        times.append(time.perf_counter() - began)
    return 2 * size**3 / min(times[1:])


def speed(quick: bool) -> Json:
    """Time a default 2d fit, and then the compilation for data of another size."""
    settings = TINY if quick else {}
    config = lrnr.Config(**settings, steps=300 if quick else 1000)
    data = blast(np.linspace(0, 1, 81), 64, 2)
    result = lrnr.fit(data[::2], config, validation=data[1::2])
    other = lrnr.fit(blast(np.linspace(0, 1, 30), 80, 2), lrnr.Config(**settings, steps=1))
    entries = sum(layer.U.size + layer.V.size for layer in result.model.network.factors)
    # Each product with U or V has one forward and two backward passes.
    flops = 6 * entries * result.config.batch_times * result.config.batch_points
    rate = result.steps / result.seconds
    return {
        "Steps per second": rate,
        "Fraction of the GEMM rate": rate * flops / gemm_rate(256 if quick else 1024),
        "Withheld L1 error, %": 100 * float(result.errors.l1[0]),
        "Compilation, s": result.compile_seconds,
        "Compilation for the next data set, s": other.compile_seconds,
    }


def memory(frames: int, side: int, dimension: int, lazy: bool, quick: bool) -> Json:
    """The peak memory of a fit that is long enough to read its second pool."""
    with tempfile.TemporaryDirectory() as folder:
        data = blast(np.linspace(0, 1, frames), side, dimension, Path(folder) if lazy else None)
        lrnr.fit(data, lrnr.Config(**TINY if quick else {}, steps=20 if quick else 600))
    kind = "lazy frames" if lazy else "frames"
    return {f"Peak for {frames} {kind} of {side}^{dimension} cells, MB": peak_megabytes()}


def in_new_process(source: Path | None, job: Callable[..., Json], *arguments: object) -> Json:
    """Run a job with the library in the folder `source`, or else with this one."""
    path = [str(source.resolve()), *sys.path] if source else sys.path
    with (
        mock.patch.object(sys, "path", path),
        mock.patch.dict(os.environ, JAX_ENABLE_COMPILATION_CACHE="false"),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(job, *arguments).result()


def main(argv: Sequence[str] | None = None) -> None:
    """Print the table, and write training.json."""
    parser = new_parser("training", __doc__, jobs=False)
    parser.add_argument("--only", choices=["speed", "memory"])
    parser.add_argument("--against", type=Path, metavar="SRC", help="another copy's src folder")
    args = parser.parse_args(argv)
    sizes = [(33, 128, 3, False), (30, 512, 2, True), (300, 512, 2, True)]
    jobs = [] if args.only == "memory" else [(speed,)]
    if args.only != "speed":
        jobs += [(memory, *size) for size in ([(4, 16, 2, True)] if args.quick else sizes)]
    copies = {"this": None} | ({"other": args.against} if args.against else {})
    results: Json = {name: {} for name in copies}
    for job in jobs:
        for name, source in copies.items():
            results[name] |= in_new_process(source, *job, args.quick)
    rows = []
    for name, value in results["this"].items():
        other = [results["other"][name], value / results["other"][name]] if args.against else []
        rows.append([name, *(rounded(number, 3) for number in (value, *other))])
    print(markdown_table(["", "This", *["Other", "Ratio"] * bool(args.against)], rows))
    write_json(results, args.out / "training.json")


if __name__ == "__main__":
    main()
