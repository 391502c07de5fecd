"""The whole command beside an earlier release: its time outside training, and its peak memory.

Each command runs in a new process, on two cores, with an empty cache of compiled programs. The
memory is that of the process and all its children together. The parts are:

  2d       lrnr fit --seconds 5 on the shock bubble (it needs the clawpack extra)
  3d       lrnr fit --seconds 30 on two blasts, 33 frames of 128³ cells
  demo     make demo, with its full report
  lazy     lrnr fit --lazy on 17 and on 170 frames of 64³ cells (today's code only)
  predict  a million points from a saved model, on one core and on two (today's code only)
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.harness import markdown_table, new_parser, rounded, write_json

ROOT = Path(__file__).parents[1]
PARTS = ("2d", "3d", "demo", "lazy", "predict")
TINY_FIT = ["--steps=50", "--width=16", "--rank=6", "--depth=3"]
# The first call compiles, and is left out.
PREDICT = """
import sys, timeit, numpy as np, lrnr_jax as lrnr
model = lrnr.load(sys.argv[1])
points = np.random.default_rng(0).uniform(*model.units.points.bounds, (int(sys.argv[2]), 2))
for part in (model, model.uncorrected):
    seconds = timeit.repeat(lambda: np.asarray(part.predict(0.41, points)), number=1, repeat=4)
    print(min(seconds[1:]))
"""


class Row(NamedTuple):
    """One measurement, its reference value, and the largest ratio of the two that is wanted."""

    what: str
    today: float
    reference: float
    target: str


class Cost(NamedTuple):
    """What a process took, and what it printed."""

    seconds: float
    megabytes: float
    output: str


def run(tree: Path, arguments: Sequence[object], cores: int = 2) -> Cost:
    """Run Python with the code of `tree`."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as output:
        settings = ("JAX_", "OMP_", "OPENBLAS_", "MKL_")
        environment = {k: v for k, v in os.environ.items() if not k.startswith(settings)}
        environment |= {"PYTHONPATH": str(tree / "src"), "LRNR_CACHE": cache}
        command = [sys.executable, *map(str, arguments)]
        start, peak = time.perf_counter(), 0
        with psutil.Popen(command, cwd=tree, env=environment, stdout=output) as process:
            # Python is still starting, so its later threads and children inherit these cores.
            if hasattr(process, "cpu_affinity"):  # macOS cannot pin a process to cores.
                process.cpu_affinity(process.cpu_affinity()[:cores])
            while process.poll() is None:
                with suppress(psutil.Error):  # One of the processes has just ended.
                    family = [process, *process.children(recursive=True)]
                    peak = max(peak, sum(member.memory_info().rss for member in family))
                time.sleep(0.1)
        seconds = time.perf_counter() - start
        if process.returncode not in (0, 3):  # A short fit may be called useless.
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return Cost(seconds, peak / 1e6, output.read())


def fit(tree: Path, arguments: Sequence[object], out: Path) -> tuple[Cost, float]:
    """The cost of a run, and its seconds outside training."""
    cost = run(tree, ["-m", *arguments, "--out", out, "--overwrite", "--json"])
    return cost, cost.seconds - json.loads(cost.output)["seconds"]


def write_blasts(path: Path, frames: int, cells: int, dimension: int) -> Path:
    """Two spherical fronts that grow and cross, in float32, written a frame at a time."""
    import h5py

    times, x = np.linspace(0, 1, frames), (np.arange(cells) + 0.5) / cells
    axes = np.meshgrid(*[x] * dimension, indexing="ij", sparse=True)
    radii = [np.sqrt(sum((axis - centre) ** 2 for axis in axes)) for centre in (0.35, 0.62)]
    with h5py.File(path, "w") as file:
        file["t"] = times
        for name in "xyz"[:dimension]:
            file[name] = x
        density = file.create_dataset("density", (frames, *radii[0].shape), "f4")
        for i, t in enumerate(times):
            front = 0.05 + 0.4 * t**0.7
            shells = [(r / front) ** 2 * (1 - np.tanh(60 * (r - front))) for r in radii]
            density[i] = 1 + sum(shells)
    return path


def write_bubble(path: Path) -> Path:
    """PyClaw's shock bubble, as a .npz file."""
    from experiments.problems import pyclaw_examples

    data = pyclaw_examples.solve("shock_bubble")
    points = data.frame(0).points
    x, y = map(np.unique, points.T)
    order = np.lexsort(points.T[::-1])
    values = np.stack([data.frame(i).values[order] for i in range(len(data))], dtype="f4")
    fields = np.moveaxis(values.reshape(len(data), len(x), len(y), -1), -1, 0)
    np.savez(path, t=data.times, x=x, y=y, **dict(zip(data.fields, fields, strict=True)))
    return path


def measure(part: str, release: Path, args: argparse.Namespace, scratch: Path) -> list[Row]:
    """The rows of one part."""
    budget = TINY_FIT if args.quick else [f"--seconds={30 if part == '3d' else 5}"]
    out = scratch / "run"

    def blasts(frames: int, cells: int, dimension: int) -> list[object]:
        path = write_blasts(scratch / "blasts.h5", frames, 12 if args.quick else cells, dimension)
        return ["lrnr_jax", "fit", path, f"--order=t,{','.join('xyz'[:dimension])}", *budget]

    if part == "lazy":
        few, many = (fit(ROOT, [*blasts(n, 64, 3), "--lazy"], out)[0] for n in (17, 170))
        return [Row("lazy: MB for 170 frames, beside 17", many.megabytes, few.megabytes, "2")]
    if part == "predict":
        fit(ROOT, blasts(41, 128, 2), out)
        script = ["-c", PREDICT, out, 1000 if args.quick else 10**6]
        two, one = (map(float, run(ROOT, script, cores).output.split()) for cores in (2, 1))
        names = ("the saved model", "its network")
        return [
            Row(f"predict, {name}: seconds on two cores, beside one", *seconds, "0.625")
            for name, *seconds in zip(names, two, one, strict=True)
        ]
    if part == "demo":
        command: list[object] = ["experiments.euler1d", *(TINY_FIT if args.quick else [])]
    elif part == "3d":
        command = blasts(33, args.cells, 3)
    elif args.quick:
        command = blasts(11, 12, 2)
    else:
        command = ["lrnr_jax", "fit", write_bubble(scratch / "bubble.npz"), *budget]
    (new, new_outside), (old, old_outside) = (
        fit(tree, command, scratch / name) for tree, name in ((ROOT, "new"), (release, "old"))
    )
    targets = {"2d": ("0.5", "", ""), "3d": ("0.33", "", "0.5"), "demo": ("", "1", "")}[part]
    return [
        Row(f"{part}: seconds outside training", new_outside, old_outside, targets[0]),
        Row(f"{part}: seconds in all", new.seconds, old.seconds, targets[1]),
        Row(f"{part}: peak MB", new.megabytes, old.megabytes, targets[2]),
    ]


def unpacked(release: str, scratch: Path) -> Path:
    """The folder of a release, which is given as a folder or as a git revision."""
    if Path(release, "src", "lrnr_jax").is_dir():
        return Path(release).absolute()
    archive = scratch / "release.tar"
    subprocess.run(
        ["git", "archive", "--prefix=release/", "-o", archive, release], cwd=ROOT, check=True
    )
    subprocess.run(["tar", "-xf", archive], cwd=scratch, check=True)
    return scratch / "release"


def main(argv: Sequence[str] | None = None) -> None:
    """Run the chosen parts, print their table, and save it as command.json."""
    parser = new_parser("command", __doc__, jobs=False)
    parser.add_argument("--release", default="b16992b", help="a git revision or a folder")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--cells", type=int, default=128, help="along each side in 3d")
    args = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as scratch:
        release = unpacked(args.release, Path(scratch))
        for tree in (ROOT, release):  # An installed package has its bytecode.
            compileall.compile_dir(tree / "src", quiet=1)
        rows = [row for part in args.parts for row in measure(part, release, args, Path(scratch))]
    write_json([row._asdict() for row in rows], args.out / "command.json")
    cells = [
        [what, rounded(new, 3), rounded(old, 3), rounded(new / old), target]
        for what, new, old, target in rows
    ]
    print(markdown_table(["", "Today", f"{args.release}, or as stated", "Ratio", "At most"], cells))


if __name__ == "__main__":
    main()
