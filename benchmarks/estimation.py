"""Parameters from three noisy gauges: by FastLRNR, by the full model, and with Clawpack.

RUN is the run folder or saved model of `experiments.blast_family` or `experiments.shallow2d`.
The truth is Clawpack runs at random parameters, which training never saw. Each field's noise is
Gaussian, with 1% of its root mean square at the gauges.

With Clawpack in the loop, the search is SciPy's robust least squares with finite differences,
started from the training run that fits best: far fewer evaluations than `estimate` makes.
"""

import json
import math
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import least_squares

import lrnr_jax as lrnr
from benchmarks.harness import markdown_table, new_parser, rounded, write_json
from benchmarks.trials import (
    GAUGES,
    NOISE,
    Trials,
    fresh_trials,
    problem_of,
    quick_model,
    stacked,
)
from experiments.problems import tsunami_family
from experiments.problems.pyclaw import PyClaw

# An estimate counts as good if every parameter is within this fraction of its true value.
GOOD = 0.02
# The step of the solver's finite differences and the tolerances of its search, as fractions of a
# range. Smaller steps would only see the solver's numerical noise.
SOLVER_STEP = 1e-3
# The solver's search starts this far inside the bounds, since it cannot start on one.
INSIDE = 0.01


class Row(NamedTuple):
    """One method's results. Errors are those of each case's worst parameter; times are medians."""

    cases: int
    good: int
    median_error: float
    worst_error: float
    seconds: float
    coverage: float | None = None
    solves: float | None = None

    @classmethod
    def of(cls, found: list[np.ndarray], truths: np.ndarray, seconds: list[float]) -> "Row":
        """Score the estimates `found`, which belong to the first cases of `truths`."""
        worst = abs(np.array(found) / truths[: len(found)] - 1).max(axis=1)
        return cls(
            cases=len(worst),
            good=int((worst <= GOOD).sum()),
            median_error=float(np.median(worst)),
            worst_error=float(worst.max()),
            seconds=float(np.median(seconds)),
        )


def by_network(
    network: lrnr.Model | lrnr.FastLRNR,
    trials: Trials,
    readings: Float[np.ndarray, "R T P C"],
    gauges: Float[np.ndarray, "P d"] | None = None,
) -> Row:
    """`estimate` on every case, after one call that compiles it."""
    results, seconds = [], []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the readings do not determine|no member of")
        lrnr.estimate(network, trials.times, readings[0], gauges=gauges)
        for case in readings:
            start = time.perf_counter()
            results.append(lrnr.estimate(network, trials.times, case, gauges=gauges))
            seconds.append(time.perf_counter() - start)
    low, high = np.moveaxis([result.interval for result in results], -1, 0)
    held = (low <= trials.parameters) & (trials.parameters <= high)
    row = Row.of([result.parameters for result in results], trials.parameters, seconds)
    return row._replace(coverage=float(held.mean()))


def by_clawpack(
    problem: ModuleType,
    trials: Trials,
    readings: Float[np.ndarray, "R T P C"],
    cells: Int[np.ndarray, " P"],
) -> Row:
    """Fit the parameters of each case with the solver itself in the loop."""
    library = Trials.of(*problem.training())
    found, solves, seconds = [], [], []
    with PyClaw() as worker:
        problem.solve(library.parameters[0], pyclaw=worker)  # Its imports are not timed.
        for case in readings:
            start = time.perf_counter()
            parameters, count = _solver_search(problem, worker, library, case, cells)
            seconds.append(time.perf_counter() - start)
            found.append(parameters)
            solves.append(count)
    return Row.of(found, trials.parameters, seconds)._replace(solves=float(np.median(solves)))


def _solver_search(
    problem: ModuleType,
    worker: PyClaw,
    library: Trials,
    readings: Float[np.ndarray, "T P C"],
    cells: Int[np.ndarray, " P"],
) -> tuple[Float[np.ndarray, " k"], int]:
    """The best parameters, and how many solves that took."""
    lower, upper = np.transpose(problem.BOUNDS)
    sigma = NOISE * np.sqrt((readings**2).mean(axis=(0, 1)))
    solves = 0

    # The unknowns run from 1 to 2, since SciPy's steps are relative to their size.
    def parameters(unknowns: np.ndarray) -> np.ndarray:
        return lower + (unknowns - 1) * (upper - lower)

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        nonlocal solves
        solves += 1
        run = problem.solve(parameters(unknowns), pyclaw=worker)
        return ((stacked(run)[:, cells] - readings) / sigma).ravel()

    misfits = abs((library.values[:, :, cells] - readings) / sigma).sum(axis=(1, 2, 3))
    nearest = (library.parameters[misfits.argmin()] - lower) / (upper - lower)
    found = least_squares(
        residuals,
        1 + np.clip(nearest, INSIDE, 1 - INSIDE),
        bounds=(1, 2),
        loss="soft_l1",
        diff_step=SOLVER_STEP,
        ftol=SOLVER_STEP,
        xtol=SOLVER_STEP,
    )
    return parameters(found.x), solves


def training_seconds(run: Path | None) -> float | None:
    """The training time that a run folder records."""
    if run is None or not (run / "metrics.json").is_file():
        return None
    metrics = json.loads((run / "metrics.json").read_text())
    return metrics["seconds"] + metrics["compile_seconds"]


def table(rows: dict[str, Row]) -> str:
    """The results as Markdown."""
    header = ["Search on", "Within 2%", "Median error, %", "Worst, %", "Intervals that hold"]
    lines = [
        [
            name if row.solves is None else f"{name}, {row.solves:.0f} solves",
            f"{row.good} of {row.cases}",
            rounded(100 * row.median_error),
            rounded(100 * row.worst_error),
            "" if row.coverage is None else f"{row.coverage:.0%}",
            rounded(row.seconds),
        ]
        for name, row in rows.items()
    ]
    return markdown_table([*header, "Seconds"], lines)


def break_even(rows: dict[str, Row], costs: dict[str, float | None]) -> str:
    """A sentence on how many estimates it takes to repay the set-up time."""
    if None in costs.values():
        return "Pass --training-seconds for the break-even point."
    saved = rows["Clawpack"].seconds - rows["FastLRNR"].seconds
    total = sum(seconds or 0 for seconds in costs.values())
    when = f"after {math.ceil(total / saved)} estimates" if saved > 0 else "never"
    listed = ", ".join(f"{name} {seconds:.0f} s" for name, seconds in costs.items())
    return f"The set-up ({listed}) is repaid {when}."


def main(argv: Sequence[str] | None = None) -> None:
    """Print a Markdown table and the break-even point, and write them as JSON."""
    parser = new_parser("estimation", __doc__, jobs=False)
    parser.add_argument("run", type=Path, nargs="?", metavar="RUN", help="not needed with --quick")
    parser.add_argument("--cases", type=int, default=20, help="true runs (default 20)")
    parser.add_argument("--clawpack", type=int, default=3, help="how many it solves (default 3)")
    parser.add_argument("--tol", type=float, default=1e-2, help="of the FastLRNR (default 1e-2)")
    parser.add_argument("--method", default="trained", help="of the FastLRNR (default trained)")
    parser.add_argument("--training-seconds", type=float, help="if RUN does not record them")
    options = parser.parse_args(argv)
    if options.quick:
        vars(options).update(cases=2, clawpack=1, method="output")
    elif options.run is None:
        parser.error("give RUN; python -m experiments.blast_family makes runs/blast_family")
    model = lrnr.load(options.run) if options.run else quick_model()
    problem = problem_of(model)
    if problem is tsunami_family:
        parser.error(f"{options.run} is of neither the blast nor the shallow-water family")

    trials = fresh_trials(problem, options.cases)
    cells = trials.cells(GAUGES[problem])
    readings = trials.readings(cells)
    start = time.perf_counter()
    fast = lrnr.compress(model, trials.points[cells], options.tol, method=options.method)
    compression = time.perf_counter() - start
    costs = {
        "data": trials.seconds * len(problem.training().runs),
        "training": options.training_seconds or training_seconds(options.run),
        "compression": compression,
    }
    rows = {
        "FastLRNR": by_network(fast, trials, readings),
        "Full model": by_network(model, trials, readings, trials.points[cells]),
    }
    if options.clawpack:
        rows["Clawpack"] = by_clawpack(problem, trials, readings[: options.clawpack], cells)

    print(f"{fast}\n\n{table(rows)}")
    if options.clawpack:
        print(f"\n{break_even(rows, costs)}")
    results = {"methods": {name: row._asdict() for name, row in rows.items()}}
    path = options.out / f"estimation_{problem.__name__.rpartition('.')[2]}.json"
    write_json(results | {"set_up_seconds": costs}, path)


if __name__ == "__main__":
    main()
