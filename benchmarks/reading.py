"""How fast Clawpack frames are read, against PyClaw, and how time and memory grow with size.

    python -m benchmarks.reading [--quick]

`read` gives leaf cells with their centres and volumes, checked to be finite. PyClaw is timed for
its arrays alone, and again with the cell centres, which it computes on request. Times are the
least CPU time of a few tries, taken in turn, with the files in the page cache.
"""

import argparse
import contextlib
import importlib.util
import math
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from lrnr_jax.data.frame import Patch
from lrnr_jax.formats.read import read

FRAMES, COMPONENTS, GHOSTS = 4, 3, 2


def one_patch(cells: int) -> list[Patch]:
    """A square grid of about that many cells."""
    n = math.isqrt(cells)
    return [Patch(1, (0.0, 0.0), (1 / n, 1 / n), (n, n))]


def many_patches(cells: int) -> list[Patch]:
    """Patches of 8 by 8 cells: a square of coarse ones, each with a fine one on a quarter of it."""
    n = math.isqrt(cells // 128)
    return [
        Patch(level, (float(i), float(j)), (1 / (8 * level),) * 2, (8, 8))
        for level in (1, 2)
        for i, j in np.ndindex(n, n)
    ]


def write_run(folder: Path, patches: list[Patch], kind: str, regrid: bool) -> None:
    """Write frames of random values; with `regrid`, no two of them share a mesh."""
    folder.mkdir()
    random = np.random.default_rng(0)
    for frame in range(FRAMES):
        header = (float(frame), COMPONENTS, len(patches), 0, 2, GHOSTS, kind)
        labels = ("time", "meqn", "ngrids", "naux", "ndim", "nghost", "format")
        (folder / f"fort.t{frame:04d}").write_text(_lines(header, labels))
        keys = ("grid_number", "AMR_level", "mx", "my", "xlow", "ylow", "dx", "dy")
        with (
            (folder / f"fort.q{frame:04d}").open("w") as text,
            (folder / f"fort.b{frame:04d}").open("wb") as binary,
        ):
            for number, patch in enumerate(patches, start=1):
                (mx, my), (x, y) = patch.shape, patch.lower
                outline = (number, patch.level, mx, my, x + frame * regrid, y, *patch.spacing)
                text.write(_lines(outline, keys) + "\n")
                if kind == "ascii":
                    row = ("%26.16E" * COMPONENTS + "\n") * mx + "\n"
                    text.writelines(row % tuple(r) for r in random.random((my, mx * COMPONENTS)))
                else:
                    count = COMPONENTS * (mx + 2 * GHOSTS) * (my + 2 * GHOSTS)
                    binary.write(random.random(count).tobytes())


def _lines(values: tuple[object, ...], labels: tuple[str, ...]) -> str:
    return "".join(f"{v!s:>24}    {label}\n" for v, label in zip(values, labels, strict=True))


def read_with_pyclaw(folder: Path, kind: str, centres: bool) -> list[object]:
    """Every frame, by PyClaw's reader."""
    from clawpack.pyclaw import Solution

    frames = [Solution(i, path=folder, file_format=kind, read_aux=False) for i in range(FRAMES)]
    if centres:
        return [(state.q, state.grid.c_centers) for frame in frames for state in frame.states]
    return list(frames)


def cpu_seconds(jobs: list[Callable[[], object]], tries: int) -> list[float]:
    """The least CPU time of each job."""
    best = [math.inf] * len(jobs)
    for _ in range(tries):
        for i, job in enumerate(jobs):
            start = time.process_time()
            job()
            best[i] = min(best[i], time.process_time() - start)
    return best


def peak_megabytes(job: Callable[[], object]) -> float:
    """The most memory that Python and NumPy hold for a job."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    """Print the comparison as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small frames, for a check in seconds")
    quick = parser.parse_args().quick
    base, tries = (1_200, 2) if quick else (13_000, 3)
    rival = importlib.util.find_spec("clawpack") is not None
    if not rival:
        print("PyClaw is left out; install it with: pip install 'lrnr-jax[clawpack]'\n")
    print("| Format | Patches | Cells | `read`, ms | Peak, MB | Growth in time, memory ", end="")
    print("| PyClaw / `read` | With centres |\n" + "|---" * 8 + "|")
    # Importing PyClaw writes a log file in the working directory.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for kind in ("ascii", "binary64"):
            for mesh in (one_patch, many_patches):
                before = None
                for cells in (base, 10 * base):
                    folder, patches = Path(f"{kind}-{mesh.__name__}-{cells}"), mesh(cells)
                    write_run(folder, patches, kind, regrid=mesh is many_patches)
                    jobs: list[Callable[[], object]] = [partial(read, folder)]
                    jobs += [
                        partial(read_with_pyclaw, folder, kind, c) for c in (False, True) if rival
                    ]
                    ours, *theirs = cpu_seconds(jobs, tries)
                    peak = peak_megabytes(jobs[0])
                    growth = f"{ours / before[0]:.1f}, {peak / before[1]:.1f}" if before else ""
                    ratios = " | ".join(f"{t / ours:.2f}" for t in theirs) or " | "
                    count = sum(math.prod(patch.shape) for patch in patches)
                    print(
                        f"| {kind} | {len(patches):,} | {count:,} | {1e3 * ours:.1f} | {peak:.1f} "
                        f"| {growth} | {ratios} |",
                        flush=True,
                    )
                    before = ours, peak


if __name__ == "__main__":
    main()
