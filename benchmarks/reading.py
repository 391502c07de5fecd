"""How time and memory grow at ten times the size, and Clawpack frames against PyClaw.

The tables: Clawpack frames, one file in other formats, one file per step, and a hundred PIV files.
`read` gives leaf cells with their centres and volumes, checked to be finite. PyClaw is timed for
its arrays alone, and again with the cell centres, which it computes on request. Times are the
least CPU time of a few tries, taken in turn, with the files in the page cache. They leave out
the worker process, which lists the contents of HDF5 and NetCDF 4 files.
"""

import contextlib
import importlib.util
import itertools
import math
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import markdown_table, new_parser, write_json
from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import DataWarning
from lrnr_jax.data.frame import Patch
from lrnr_jax.formats.read import read

FRAMES = 4
COMPONENTS = 3
GHOSTS = 2
# The steps of a series are small, so that what is measured is the cost of having many.
STEP_CELLS = 1000
PIV_FILES = 100


class Sizes(NamedTuple):
    """The smaller size for each table, and the number of tries. Each also runs ten times larger."""

    clawpack_cells: int
    cells: int
    steps: int
    vectors: int
    tries: int


FULL = Sizes(clawpack_cells=13_000, cells=25_000, steps=50, vectors=800, tries=3)
QUICK = Sizes(clawpack_cells=1200, cells=1000, steps=2, vectors=16, tries=1)


class Cost(NamedTuple):
    """The cost of one read: CPU time in milliseconds, and peak memory in megabytes."""

    milliseconds: float
    megabytes: float

    def cells(self) -> list[str]:
        """The time and the memory, as cells of a table."""
        return [f"{self.milliseconds:,.0f}", f"{self.megabytes:.1f}"]

    def growth(self, smaller: "Cost") -> str:
        """The ratios of the time and the memory to those of a smaller read."""
        return ", ".join(f"{a / b:.1f}" if b else "-" for a, b in zip(self, smaller, strict=True))


def one_patch(cells: int) -> list[Patch]:
    """A square grid of about `cells` cells."""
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


def traced_megabytes(job: Callable[[], object]) -> float:
    """The most memory that Python and NumPy hold for a job."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def write_arrays(path: Path, t: np.ndarray, cells: int) -> None:
    """Write a random field at times `t` on a line of cells, in the format of the suffix."""
    x = np.arange(float(cells))
    u = np.random.default_rng(0).random((len(t), cells))
    if path.suffix == ".npz":
        np.savez(path, t=t, x=x, u=u)
    elif path.suffix == ".csv":
        rows = np.column_stack([t.repeat(cells), np.tile(x, len(t)), u.ravel()])
        np.savetxt(path, rows, "%.9g", ",", header="t,x,u", comments="")
    elif path.suffix == ".h5":
        with need("h5py", "This benchmark").File(path, "w") as file:
            file.update(t=t, x=x, u=u)
    else:
        with need("netCDF4", "This benchmark").Dataset(path, "w") as file:
            for name, values in {"t": t, "x": x}.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", name)[:] = values
            file.createVariable("u", "f8", ("t", "x"))[:] = u


def write_series(folder: Path, kind: str, steps: int) -> None:
    """Write one file, or one HDF5 dataset, for each step."""
    folder.mkdir()
    x = np.arange(float(STEP_CELLS))
    if kind == "HDF5 datasets":
        with need("h5py", "This benchmark").File(folder / "run.h5", "w") as file:
            file.update({f"u/{i}": x + i for i in range(steps)}, x=x, t=np.arange(steps))
        return
    if kind == ".npy files":
        np.save(folder / "x.npy", x)
    for i in range(steps):
        if kind == ".npy files":
            np.save(folder / f"u_t{i}.npy", x + i)
        elif kind == "CSV files":
            rows = "".join(f"{place},{place + i}\n" for place in x)
            (folder / f"t{i}.csv").write_text(f"x,u\n{rows}")
        else:
            write_arrays(folder / f"step{i}.nc", np.array([float(i)]), STEP_CELLS)


def clawpack_rows(sizes: Sizes) -> Iterator[list[str]]:
    """Frames of one patch and of many, in ASCII and binary, beside PyClaw if it is installed."""
    rival = importlib.util.find_spec("clawpack") is not None
    for kind, mesh in itertools.product(("ascii", "binary64"), (one_patch, many_patches)):
        costs = []
        for cells in (sizes.clawpack_cells, 10 * sizes.clawpack_cells):
            folder = Path(f"{kind}-{mesh.__name__}-{cells}")
            patches = mesh(cells)
            write_run(folder, patches, kind, regrid=mesh is many_patches)
            jobs: list[Callable[[], object]] = [partial(read, folder)]
            if rival:
                jobs += [partial(read_with_pyclaw, folder, kind, c) for c in (False, True)]
            ours, *theirs = cpu_seconds(jobs, sizes.tries)
            costs.append(Cost(1e3 * ours, traced_megabytes(jobs[0])))
        count = sum(math.prod(patch.shape) for patch in patches)
        ratios = [f"{seconds / ours:.2f}" for seconds in theirs] or ["no PyClaw"] * 2
        yield [kind, f"{len(patches):,}", f"{count:,}", *_compared(costs), *ratios]


def file_rows(sizes: Sizes) -> Iterator[list[str]]:
    """One file of each other format."""
    for suffix in (".npz", ".h5", ".nc", ".csv"):
        costs = []
        for cells in (sizes.cells, 10 * sizes.cells):
            path = Path(f"{cells}{suffix}")
            write_arrays(path, np.arange(float(FRAMES)), cells)
            costs.append(_cost(partial(read, path), sizes.tries))
        yield [suffix, f"{cells:,}", *_compared(costs)]


def series_rows(sizes: Sizes) -> Iterator[list[str]]:
    """Many steps, all read into memory."""
    for kind in ("CSV files", ".npy files", "HDF5 datasets", "NetCDF files"):
        costs = []
        for steps in (sizes.steps, 10 * sizes.steps):
            write_series(folder := Path(f"{kind}-{steps}"), kind, steps)
            costs.append(_cost(partial(read, folder), min(sizes.tries, 2)))
        yield [kind, f"{steps:,}", *_compared(costs)]


def piv_rows(sizes: Sizes) -> Iterator[list[str]]:
    """Text files as OpenPIV writes them, beside `numpy.loadtxt` on each."""
    random = np.random.default_rng(0)
    for vectors in (sizes.vectors, 10 * sizes.vectors):
        x, y = np.divmod(np.arange(vectors), math.isqrt(vectors))
        rows = np.column_stack([x, y, random.random((vectors, 2)), x == 1, y == 1])
        (folder := Path(f"piv-{vectors}")).mkdir()
        files = [folder / f"field_{i:04d}.txt" for i in range(PIV_FILES)]
        np.savetxt(files[0], rows, "%.4e", "\t", header="x\ty\tu\tv\tflags\tmask")
        for file in files[1:]:
            file.write_bytes(files[0].read_bytes())
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            jobs = [partial(read, folder), lambda files=files: list(map(np.loadtxt, files))]
            ours, theirs = cpu_seconds(jobs, sizes.tries)
            kept = len(read(folder).frame(PIV_FILES - 1).points)
        yield [f"{vectors:,}", f"{kept:,}", f"{1e3 * ours:,.0f}", f"{ours / theirs:.2f}"]


def _cost(job: Callable[[], object], tries: int) -> Cost:
    return Cost(1e3 * cpu_seconds([job], tries)[0], traced_megabytes(job))


def _compared(costs: Sequence[Cost]) -> list[str]:
    smaller, larger = costs
    return [*larger.cells(), larger.growth(smaller)]


_COSTS = ["`read`, ms", "Peak, MB", "Growth in time, memory"]
TABLES = {
    "clawpack": (
        ["Format", "Patches", "Cells", *_COSTS, "PyClaw / `read`", "With centres"],
        clawpack_rows,
    ),
    "files": (["Format", "Cells", *_COSTS], file_rows),
    "series": (["Stored as", "Steps", *_COSTS], series_rows),
    "piv": (["Vectors", "Valid", "`read`, ms", "`read` / `loadtxt`"], piv_rows),
}


def main(argv: Sequence[str] | None = None) -> None:
    """Print each table in Markdown, and save it."""
    parser = new_parser("reading", __doc__, jobs=False)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES, help="which tables")
    args = parser.parse_args(argv)
    for name in args.only:
        header, measure = TABLES[name]
        # Importing PyClaw writes a log file in the working directory.
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            rows = list(measure(QUICK if args.quick else FULL))
        print(markdown_table(header, rows), end="\n\n", flush=True)
        records = [dict(zip(header, row, strict=True)) for row in rows]
        write_json(records, args.out / f"reading_{name}.json")


if __name__ == "__main__":
    main()
