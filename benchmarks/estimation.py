"""Parameters from three noisy gauges: by FastLRNR, by the full model, and with Clawpack.

    python -m benchmarks.estimation RUN [--cases N] [--clawpack N] [--tol TOL] [--out DIR]

RUN is the run folder or saved model of `experiments.blast_family` or of the shallow-water
family. The truth is Clawpack runs at random parameters, which training never saw. Each field's
noise is Gaussian, with 1% of its root mean square at the gauges.

With Clawpack in the loop, the search is SciPy's robust least squares with finite differences,
started from the training run that fits best: far fewer evaluations than `estimate` makes.
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import lrnr_jax as lrnr
from benchmarks.cases import write_json
from experiments.problems import blast_family, shallow2d
from experiments.problems.pyclaw import PyClaw

NOISE = 0.01
GAUGES = {
    blast_family: [[0.3], [0.6], [0.8]],
    shallow2d: [[0.2, 0.25], [0.8, 0.3], [0.45, 0.8]],
}


def series(run: lrnr.Snapshots, cells: np.ndarray) -> np.ndarray:
    """The (T, P, C) values of some cells."""
    return np.stack([run.frame(i).values[cells] for i in range(len(run))])


def by_clawpack(
    problem: Any, worker: PyClaw, cells: np.ndarray, readings: np.ndarray, library: Any
) -> tuple[np.ndarray, int]:
    """The parameters that the solver itself fits, and how many solves that took."""
    lower, upper = np.transpose(problem.BOUNDS)
    scale, solves = NOISE * np.sqrt((readings**2).mean(axis=(0, 1))), 0

    def residuals(unit: np.ndarray) -> np.ndarray:
        nonlocal solves
        solves += 1
        run = problem.solve(lower + (unit - 1) * (upper - lower), pyclaw=worker)
        return ((series(run, cells) - readings) / scale).ravel()

    gaps = [abs((series(run, cells) - readings) / scale).sum() for run in library.runs]
    start = 1 + np.clip((library.parameters[np.argmin(gaps)] - lower) / (upper - lower), 0.01, 0.99)
    found = least_squares(
        residuals, start, bounds=(1, 2), loss="soft_l1", diff_step=1e-3, ftol=1e-3, xtol=1e-3
    )
    return lower + (found.x - 1) * (upper - lower), solves


def summary(found: Any, truths: np.ndarray, seconds: list[float]) -> dict[str, Any]:
    """The accuracy and the median time of one method."""
    worst = abs(np.array(found) / truths[: len(found)] - 1).max(axis=1)
    return {
        "cases": len(worst),
        "within_2_percent": int((worst <= 0.02).sum()),
        "median_error": float(np.median(worst)),
        "worst_error": float(worst.max()),
        "seconds": float(np.median(seconds)),
    }


def by_network(
    network: Any, times: np.ndarray, readings: list[np.ndarray], truths: np.ndarray, **gauges: Any
) -> dict[str, Any]:
    """`estimate` on every case, after one call that compiles it."""
    results, seconds = [], []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the readings do not determine")
        for case in (readings[0], *readings):
            start = time.perf_counter()
            results.append(lrnr.estimate(network, times, case, **gauges))
            seconds.append(time.perf_counter() - start)
    low, high = np.moveaxis([result.interval for result in results[1:]], -1, 0)
    return summary([result.parameters for result in results[1:]], truths, seconds[1:]) | {
        "coverage": float(((low <= truths) & (truths <= high)).mean()),
        "undetermined": sum(bool(result.undetermined) for result in results[1:]),
    }


def training_seconds(run: Path) -> float | None:
    """The training time that a run folder records."""
    if not (run / "metrics.json").is_file():
        return None
    metrics = json.loads((run / "metrics.json").read_text())
    return metrics["seconds"] + metrics["compile_seconds"]


def main() -> None:
    """Print a Markdown table and the break-even point, and write them as JSON."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path, help="a family's run folder or saved model")
    parser.add_argument("--cases", type=int, default=20, help="true runs (default 20)")
    parser.add_argument("--clawpack", type=int, default=3, help="how many it solves (default 3)")
    parser.add_argument("--tol", type=float, default=1e-3, help="of the FastLRNR (default 1e-3)")
    parser.add_argument("--training-seconds", type=float, help="if RUN does not record them")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="for the JSON")
    options = parser.parse_args()
    model = lrnr.load(options.run)
    problem = {len(p.DOMAIN): p for p in GAUGES}.get(len(model.axes))
    if problem is None or len(model.parameter_names) != len(problem.PARAMETERS):
        parser.error(f"{options.run} is of neither the blast nor the shallow-water family")
    rng, library = np.random.default_rng(1), problem.training()
    truths = rng.uniform(*np.transpose(problem.BOUNDS), (options.cases, len(problem.BOUNDS)))
    times, points = library.runs[0].times, library.runs[0].frame(0).points
    cells = np.array([((points - at) ** 2).sum(axis=1).argmin() for at in GAUGES[problem]])

    start = time.perf_counter()
    fast = lrnr.compress(model, points[cells], options.tol)
    compression = time.perf_counter() - start
    readings, solve_seconds, fitted, solves, seconds = [], [], [], [], []
    with PyClaw() as worker:
        for truth in truths:
            start = time.perf_counter()
            clean = series(problem.solve(truth, pyclaw=worker), cells)
            solve_seconds.append(time.perf_counter() - start)
            sigma = NOISE * np.sqrt((clean**2).mean(axis=(0, 1)))
            readings.append(clean + sigma * rng.standard_normal(clean.shape))
        for case in readings[: options.clawpack]:
            start = time.perf_counter()
            found, count = by_clawpack(problem, worker, cells, case, library)
            seconds.append(time.perf_counter() - start)
            fitted.append(found)
            solves.append(count)
    rows = {
        "FastLRNR": by_network(fast, times, readings, truths),
        "Full model": by_network(model, times, readings, truths, gauges=points[cells]),
    }
    if fitted:
        rows["Clawpack"] = summary(fitted, truths, seconds) | {"solves": float(np.median(solves))}

    print(f"{fast}\n\n| Search on | Within 2% | Median error, % | Worst, % ", end="")
    print("| 95% intervals that hold the truth | Seconds |\n" + "|---" * 6 + "|")
    for name, row in rows.items():
        coverage = f"{row['coverage']:.0%}" if "coverage" in row else ""
        print(
            f"| {name} | {row['within_2_percent']} of {row['cases']} "
            f"| {100 * row['median_error']:.2f} | {100 * row['worst_error']:.2f} | {coverage} "
            f"| {row['seconds']:.2f} |"
        )
    training = options.training_seconds or training_seconds(options.run)
    data = float(np.median(solve_seconds)) * len(library.runs)
    costs = {"data": data, "training": training, "compression": compression}
    if fitted and training is None:
        print("\nPass --training-seconds for the break-even point.")
    elif fitted and training:
        saved = rows["Clawpack"]["seconds"] - rows["FastLRNR"]["seconds"]
        repaid = f"after {np.ceil((data + training + compression) / saved):.0f} estimates"
        print(
            f"\nData ({data:.0f} s), training ({training:.0f} s) and compression "
            f"({compression:.0f} s) are repaid {repaid if saved > 0 else 'never'}, against "
            f"{rows['Clawpack']['solves']:.0f} solves each."
        )
    path = options.out / f"estimation_{problem.__name__.rpartition('.')[2]}.json"
    write_json({"methods": rows, "set_up_seconds": costs}, path)


if __name__ == "__main__":
    main()
