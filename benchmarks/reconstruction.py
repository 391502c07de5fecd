"""A whole field from half the record of three gauges: against python-sensors and pyshred.

RUN is the run folder or saved model of `experiments.blast_family`, `experiments.shallow2d` or
`experiments.tsunami_family`. The truth is new runs at random parameters, and the readings have 1%
noise. Errors are relative L1 errors, as the mean over fields and runs.

pyshred asks for NumPy 1 but runs on NumPy 2: install it with `pip install --no-deps pyshred`.
"""

import json
import time
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

import numpy as np
from jaxtyping import Float, Int

import lrnr_jax as lrnr
from benchmarks.cache import kept
from benchmarks.contenders import sensors
from benchmarks.harness import markdown_table, new_parser, rounded, write_json
from benchmarks.trials import GAUGES, Trials, fresh_trials, problem_of, quick_model
from experiments.families import split
from lrnr_jax.common.types import Json
from lrnr_jax.prepare.calibration import reached

GAUGE_COUNT = 3
# The band costs a dozen evaluations per cell, so it is checked on a random sample of cells.
BAND_CELLS = 512
RIVALS = {
    "python-sensors, by run": sensors.linear_by_run,
    "python-sensors, by frame": sensors.linear_by_frame,
    "pyshred": sensors.shred,
}
OWN = "The model at the true parameters"


def relative(values: np.ndarray, truth: np.ndarray) -> Float[np.ndarray, "R C"]:
    """Each run's relative L1 error by field, on cells of equal size."""
    return abs(values - truth).sum(axis=(1, 2)) / abs(truth).sum(axis=(1, 2))


def scored(values: Float[np.ndarray, "R _ N C"], trials: Trials, frames: int) -> Json:
    """The errors over the frames that were read, and over all if `values` reaches that far."""
    past = float(relative(values[:, :frames], trials.values[:, :frames]).mean())
    whole = relative(values, trials.values).mean() if values.shape == trials.values.shape else None
    return {"past": past, "whole": None if whole is None else float(whole)}


def by_lrnr(
    model: lrnr.Model, trials: Trials, cells: Int[np.ndarray, " P"], frames: int
) -> tuple[dict[str, Json], Json]:
    """The errors of `reconstruct` and of the model itself, and the time and band coverage."""
    times, points = trials.times, trials.points
    sample = np.random.default_rng(0).permutation(len(points))[:BAND_CELLS]
    own = np.stack([model.predict(times, points, parameters=row) for row in trials.parameters])
    readings = trials.readings(cells, frames)
    lrnr.reconstruct(model, points[cells], times[:frames], readings[0])  # This compiles it.
    rebuilt, seconds, held, explained = [], [], [], 0
    for seen, truth in zip(readings, trials.values, strict=True):
        start = time.perf_counter()
        field = lrnr.reconstruct(model, points[cells], times[:frames], seen)
        rebuilt.append(np.asarray(field.predict(times, points)))
        seconds.append(time.perf_counter() - start)
        lower, upper = field.band(times, points[sample])
        inside = (lower <= truth[:, sample]) & (truth[:, sample] <= upper)
        held.append(inside[reached(truth)[:, sample]])
        explained += field.explained
    ratios = relative(np.stack(rebuilt), trials.values).mean(1) / relative(own, trials.values).mean(
        1
    )
    facts = {
        "median_ratio": float(np.median(ratios)),
        "worst_ratio": float(ratios.max()),
        "seconds": float(np.median(seconds)),
        "coverage": float(np.concatenate(held).mean()),
        "coverage_by_run": [float(inside.mean()) for inside in held],
        "explained": explained,
    }
    return {
        OWN: scored(own, trials, frames),
        "LRNR": scored(np.stack(rebuilt), trials, frames),
    }, facts


def outsiders(model: lrnr.Model, trials: Trials, cells: Int[np.ndarray, " P"], frames: int) -> Json:
    """How many events from outside the family are rejected, and the band coverage of the rest."""
    sample = np.random.default_rng(0).permutation(len(trials.points))[:BAND_CELLS]
    held = []
    for seen, truth in zip(trials.readings(cells, frames), trials.values, strict=True):
        field = lrnr.reconstruct(model, trials.points[cells], trials.times[:frames], seen)
        if field.explained:
            lower, upper = field.band(trials.times, trials.points[sample])
            inside = (lower <= truth[:, sample]) & (truth[:, sample] <= upper)
            held.append(round(float(inside[reached(truth)[:, sample]].mean()), 2))
    return {"rejected": len(trials.values) - len(held), "coverage of the others": held}


def by_rival(
    name: str, problem: ModuleType, trials: Trials, cells: Int[np.ndarray, " P"], frames: int
) -> Json:
    """A rival's errors from the same readings, from the cache if it has them."""
    readings = trials.readings(cells, frames)

    def fill(folder: Path) -> None:
        train, withheld = Trials.of(*problem.training()), Trials.of(*problem.testing())
        rebuild = RIVALS[name](train, withheld, cells, frames)
        (folder / "errors.json").write_text(json.dumps(scored(rebuild(readings), trials, frames)))

    folder = kept("sensors", [name, readings.tobytes()], fill, (Path(sensors.__file__),))
    return json.loads((folder / "errors.json").read_text())


def parameter_error(
    model: lrnr.Model, trials: Trials, cells: Int[np.ndarray, " P"], frames: int
) -> float:
    """The median run's root mean square error in the parameters, as a fraction of their ranges."""
    found = [
        lrnr.estimate(model, trials.times[:frames], seen, gauges=trials.points[cells]).parameters
        for seen in trials.readings(cells, frames)
    ]
    shares = (np.array(found) - trials.parameters) / (2 * model.units.parameters.unit)
    return float(np.median(np.sqrt((shares**2).mean(axis=1))))


def placement(
    model: lrnr.Model, trials: Trials, placed: Int[np.ndarray, " P"], frames: int, layouts: int
) -> Json:
    """`parameter_error` of the placed gauges, and of random ones in the same region."""
    lower, upper = getattr(problem_of(model), "OFFSHORE", (-np.inf, np.inf))
    allowed = np.flatnonzero(((lower <= trials.points) & (trials.points <= upper)).all(axis=1))
    rng = np.random.default_rng(0)
    random = [rng.choice(allowed, GAUGE_COUNT, replace=False) for _ in range(layouts)]
    return {
        "placed": parameter_error(model, trials, placed, frames),
        "random": [parameter_error(model, trials, cells, frames) for cells in random],
    }


def measure(model: lrnr.Model, cases: int, layouts: int, rivals: Sequence[str]) -> Json:
    """Everything that is reported of one family."""
    problem = problem_of(model)
    own = model.accuracy and model.accuracy.own_error
    if not (own and own.withheld):
        model = lrnr.calibrate(model, split(problem)[1])
    trials = fresh_trials(problem, cases)
    frames = len(trials.times) // 2 + 1
    region = getattr(problem, "OFFSHORE", None)
    placed = lrnr.place_gauges(model, GAUGE_COUNT, region=region, times=trials.times[:frames])
    # Placed gauges would favour this model, so all methods are compared on fixed gauges.
    cells = trials.cells(GAUGES[problem])
    errors, facts = by_lrnr(model, trials, cells, frames)
    if hasattr(problem, "outsiders"):
        facts["outsiders"] = outsiders(
            model, Trials.of(*problem.outsiders(runs=cases)), cells, frames
        )
    errors |= {name: by_rival(name, problem, trials, cells, frames) for name in rivals}
    return facts | {
        "family": problem.__name__.rpartition(".")[2],
        "cases": cases,
        "errors": errors,
        "placement": placement(model, trials, trials.cells(placed), frames, layouts),
    }


def describe(results: Json) -> str:
    """A Markdown table, and the other figures in sentences."""
    rows = [
        [name, *("" if error is None else rounded(100 * error) for error in errors.values())]
        for name, errors in results["errors"].items()
    ]
    table = markdown_table([results["family"], "Until the last reading, %", "Whole run, %"], rows)
    placed, random = results["placement"].values()
    by_run = results["coverage_by_run"]
    return (
        f"{table}\n\n"
        f"The field's error is {results['median_ratio']:.2f} times the model's own in the median "
        f"run, and {results['worst_ratio']:.2f} in the worst. The search and the whole field take "
        f"{results['seconds']:.2f} s.\n"
        f"The band holds {results['coverage']:.1%} of the cells that the waves reach "
        f"({min(by_run):.1%} to {max(by_run):.1%} by run). {results['explained']} of "
        f"{results['cases']} runs are explained.\n"
        f"Events from outside the family: {results.get('outsiders', 'not measured')}.\n"
        f"Placed gauges miss the parameters by {rounded(100 * placed)}% of their ranges, and the "
        f"median of {len(random)} random layouts by {rounded(100 * np.median(random))}%; "
        f"{sum(error < placed for error in random)} of those do better.\n"
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Print each family's results, and write them as JSON."""
    parser = new_parser("reconstruction", __doc__, jobs=False)
    parser.add_argument("runs", type=Path, nargs="*", metavar="RUN", help="not needed with --quick")
    parser.add_argument("--cases", type=int, default=12, help="true runs (default 12)")
    parser.add_argument("--layouts", type=int, default=11, help="of random gauges (default 11)")
    parser.add_argument("--no-shred", action="store_true", help="leave out pyshred, which is slow")
    options = parser.parse_args(argv)
    rivals = list(RIVALS)
    if options.quick:
        vars(options).update(cases=2, layouts=1)
    elif not options.runs:
        parser.error("give RUN; python -m experiments.blast_family makes runs/blast_family")
    if options.quick or options.no_shred or find_spec("pyshred") is None:
        print("pyshred is left out.\n")
        rivals.remove("pyshred")

    for model in [lrnr.load(run) for run in options.runs] or [quick_model()]:
        with warnings.catch_warnings():
            # This benchmark counts or scores both cases itself.
            warnings.filterwarnings("ignore", "the readings do not determine|no member of")
            results = measure(model, options.cases, options.layouts, rivals)
        print(describe(results), flush=True)
        write_json(results, options.out / f"reconstruction_{results['family']}.json")


if __name__ == "__main__":
    main()
