"""`propagate`, `Model.band`, `suggest_runs` and continued fits, against brute force and rivals.

RUN is the run folder or saved model of `experiments.blast_family`, which "hazard" needs, or of
any family's experiment for "bands". The first call of "hazard" solves 1,024 PyClaw runs. The other
parts fit small models to families that are known exactly.
"""

import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy import stats

import lrnr_jax as lrnr
from benchmarks.estimation import training_seconds
from benchmarks.harness import markdown_table, new_parser, rounded, write_json
from benchmarks.trials import Trials, fresh_trials, problem_of, quick_model
from experiments.problems import blast_family
from lrnr_jax.common.gaussian_process import fit_process
from lrnr_jax.common.types import Json
from lrnr_jax.prepare.calibration import reached

Rows = Float[np.ndarray, "R k"]
Formula = Callable[..., Float[np.ndarray, "T N"]]

PRESSURES = {"left": stats.beta(3, 3, 700, 600), "right": stats.beta(2, 3, 50, 100)}
GAUGES = np.linspace(0.05, 0.95, 10)[:, None] + 0.001
TIMES, CELLS = np.linspace(0, 1, 11), np.linspace(0, 1, 48)
# Exceedance is compared at these quantiles of the true maximum.
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
SMALL = {"width": 24, "rank": 8, "depth": 3, "batch_times": 32, "batch_points": 32}


def by_process(design: Rows, values: np.ndarray, members: Rows) -> np.ndarray:
    """A Gaussian process through the runs' values, with a kernel of its own for each field."""
    fields = []
    for runs in np.moveaxis(values, -1, 0):
        flat = (runs - runs[0]).reshape(len(runs), -1).astype(float)
        fields.append(np.tensordot(fit_process(design, flat @ flat.T).weights(members), runs, 1))
    return np.stack(fields, axis=-1)


def hazard(model: lrnr.Model, count: int, training: float | None) -> list[Json]:
    """The maximum over time at ten gauges and in all cells, from the same samples as PyClaw."""
    cube = stats.qmc.Sobol(2, seed=1).random(count)
    members = np.column_stack([d.ppf(u) for d, u in zip(PRESSURES.values(), cube.T, strict=True)])
    members = members.round(6)
    train = Trials.of(*blast_family.training())
    runs = blast_family.at(members).runs
    peaks = np.stack([Trials.of([run], members[:1]).values[0].max(axis=0) for run in runs])
    levels = np.quantile(peaks, LEVELS, axis=0)
    # Where the maximum is the same in all members, a probability of exceeding it means nothing.
    varies = levels[-1] - levels[0] > 0.01 * abs(levels[2])
    cells = train.cells(GAUGES)

    def errors(quantile: np.ndarray, exceedance: Callable[[np.ndarray], np.ndarray]) -> Json:
        misses = np.max([abs(exceedance(at) - (peaks > at).mean(axis=0)) for at in levels], axis=0)
        sizes = abs(levels[-1])
        relative = abs(quantile - levels[-1]) / np.where(varies, sizes, 1)
        row: Json = {}
        for name, values, bound in (
            ("exceedance", misses, 0.02),
            ("quantile, %", 100 * relative, 1),
        ):
            at_gauges = values[cells][varies[cells]]
            row[f"{name}, median cell"] = float(np.median(values[varies]))
            row[f"{name}, worst gauge"] = float(at_gauges.max())
            row[f"gauges within {bound}"] = f"{(at_gauges <= bound).sum()} of {len(at_gauges)}"
        return row

    study = lrnr.propagate(model, members, train.times, train.points)
    rows = [{"method": "LRNR"} | errors(study.quantile(0.95), study.exceedance)]
    parts = np.array_split(members, max(count // 256, 1))
    rivals = {
        "Gaussian process of the fields": np.concatenate(
            [by_process(train.parameters, train.values, part).max(axis=1) for part in parts]
        ),
        "Gaussian process of the maximum": by_process(
            train.parameters, train.values.max(axis=1), members
        ),
    }
    for name, found in rivals.items():
        quantile = np.quantile(found, 0.95, axis=0)
        rows.append({"method": name} | errors(quantile, lambda at, u=found: (u > at).mean(axis=0)))

    solve = fresh_trials(blast_family, 5).seconds
    many = 10 * count if count < 1000 else 10_000
    start = time.perf_counter()
    lrnr.propagate(model, PRESSURES, train.times, train.points[cells], members=many)
    each = (time.perf_counter() - start) / many
    print(f"{many:,} members at ten gauges: {solve / each:.0f} times sooner than PyClaw.")
    if training:
        cost = training + solve * len(train.values)
        print(f"The runs and the training are repaid at {cost / (solve - each):,.0f} members.")
    return rows


def bands(model: lrnr.Model, count: int) -> list[Json]:
    """The fraction of the cells reached by a wave that lie within `Model.band`, on new runs."""
    problem = problem_of(model)
    trials = fresh_trials(problem, count)
    sample = np.random.default_rng(0).permutation(len(trials.points))[:256]
    held, widths = [], []
    for row, truth in zip(trials.parameters, trials.values, strict=True):
        lower, upper = model.band(trials.times, trials.points[sample], parameters=row)
        where = reached(truth)[:, sample]
        held.append(((lower <= truth[:, sample]) & (truth[:, sample] <= upper))[where])
        widths.append(((upper - lower) / truth.std(axis=(0, 1)))[where])
    row = {
        "family": problem.__name__.rpartition(".")[2],
        "held, %": 100 * float(np.concatenate(held).mean()),
        "lowest run": 100 * min(float(run.mean()) for run in held),
        "median width, % of deviation": 100 * float(np.median(np.concatenate(widths))),
    }
    return [row]


def hump(a: float, b: float, c: float) -> Float[np.ndarray, "T N"]:
    """A hump reflected by a wall at x = 1. a, b and c set its height, width and speed."""
    centre = 0.3 + (0.5 + 0.5 * c) * TIMES[:, None]
    return (1 + 0.5 * a) * sum(
        np.exp(-(((x - centre) / (0.1 + 0.1 * b)) ** 2)) for x in (CELLS, 2 - CELLS)
    )


def front(a: float, b: float) -> Float[np.ndarray, "T N"]:
    """A front whose speed and height vary smoothly."""
    return (1 + 0.5 * b) * np.tanh(10 * (CELLS - 0.1 - (0.4 + 0.4 * a) * TIMES[:, None]))


def resonant(centre: Float[np.ndarray, " 2"]) -> Formula:
    """`front`, plus a standing wave that is large only for parameters near `centre`."""

    def formula(a: float, b: float) -> Float[np.ndarray, "T N"]:
        gain = 1 / (1 + ((a - centre[0]) ** 2 + (b - centre[1]) ** 2) / 0.1**2)
        return front(a, b) + gain * np.sin(2 * np.pi * CELLS) * np.cos(3 * TIMES[:, None])

    return formula


def family(formula: Formula, rows: Rows) -> lrnr.Snapshots:
    """The runs of a formula."""
    runs = [lrnr.Snapshots.from_grid(TIMES, [CELLS], formula(*row)) for row in rows]
    return lrnr.Snapshots.from_runs(runs, rows, names=list("abc")[: rows.shape[1]])


def design(count: int, dimension: int, seed: int) -> Rows:
    """The corners of the unit cube, and then a Sobol sequence."""
    corners = np.indices((2,) * dimension).reshape(dimension, -1).T
    return np.vstack([corners, stats.qmc.Sobol(dimension, seed=seed).random(64)])[:count]


def fitted(data: lrnr.Snapshots, steps: int, start: lrnr.Model | None = None) -> lrnr.Model:
    """A small model, corrected as `lrnr fit` would."""
    return lrnr.correct(lrnr.fit(data, lrnr.Config(steps=steps, **SMALL), start=start).model, data)


def error(model: lrnr.Model, formula: Formula) -> float:
    """The relative L1 error in percent, over 128 other runs."""
    rows = stats.qmc.Sobol(len(model.parameter_names), seed=99).random(128)
    truth = np.stack([formula(*row) for row in rows])
    found = np.stack([model.predict(TIMES, CELLS, parameters=row)[..., 0] for row in rows])
    return 100 * float(abs(found - truth).sum() / abs(truth).sum())


def sobol(steps: int, count: int) -> list[Json]:
    """Sobol indices of the maximum over time, from 32 runs, against SALib's on the formula."""
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[0, 1]] * 3}
    members = sample(problem, 4 * count, calc_second_order=False, seed=0)
    cells = slice(2, None, 5)

    def indices(peaks: np.ndarray) -> np.ndarray:
        results = (analyze(problem, at, False, num_resamples=2, seed=0) for at in peaks.T)
        return np.array([[result["S1"], result["ST"]] for result in results])

    truth = indices(np.stack([hump(*row).max(axis=0)[cells] for row in members]))
    rows = design(32, 3, 0)
    model = fitted(family(hump, rows), steps)
    study = lrnr.propagate(model, dict.fromkeys("abc", (0, 1)), TIMES, CELLS[cells])
    ours = np.array([list(kind.values()) for kind in (study.sobol_first, study.sobol_total)])
    peaks = np.stack([hump(*row).max(axis=0)[cells, None] for row in rows])
    found = {
        "LRNR": np.moveaxis(ours[..., 0], -1, 0),
        "Gaussian process of the maximum": indices(by_process(rows, peaks, members)[..., 0]),
    }
    return [{"method": k, "largest error": float(abs(v - truth).max())} for k, v in found.items()]


def suggestions(steps: int, seeds: int) -> list[Json]:
    """16 runs and two rounds of four suggested ones, against designs of 24 and 32 runs."""
    results = []
    for name in ("sharp", "smooth"):
        errors = []
        for seed in range(seeds):
            centre = np.random.default_rng(seed).uniform(0.2, 0.8, 2)
            formula = resonant(centre) if name == "sharp" else front
            rows = design(16, 2, seed)
            for _ in range(2):
                data = family(formula, rows)
                rows = np.vstack([rows, lrnr.suggest_runs(fitted(data, steps), data, 4)])
            designs = (rows, design(24, 2, seed), design(32, 2, seed))
            errors.append([error(fitted(family(formula, d), steps), formula) for d in designs])
        means = stats.gmean(errors).tolist()
        row = dict(zip(("24, suggested", "24, Sobol", "32, Sobol"), means, strict=True))
        wins = sum(ours <= theirs for ours, _, theirs in errors)
        results.append({"family": name} | row | {"as good as 32": f"{wins} of {seeds}"})
    return results


def continued(steps: int, seeds: int) -> list[Json]:
    """From 32 runs to 40: a fresh fit, and the earlier model after half as many steps."""
    errors = []
    for seed in range(seeds):
        few, more = (family(hump, design(count, 3, seed)) for count in (32, 40))
        earlier = fitted(few, steps)
        models = (fitted(more, steps), fitted(more, steps // 2), fitted(more, steps // 2, earlier))
        errors.append([error(model, hump) for model in (earlier, *models)])
    names = ("32 runs", "40, fresh", "40, fresh in half the steps", "40, continued in half")
    return [dict(zip(names, stats.gmean(errors).tolist(), strict=True))]


def main(argv: Sequence[str] | None = None) -> None:
    """Print a table for each part, and write them as JSON."""
    parser = new_parser("uncertainty", __doc__, jobs=False)
    parser.add_argument("run", type=Path, nargs="?", metavar="RUN")
    names = ("hazard", "bands", "sobol", "suggest", "continue")
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=4, help="of the small fits (default 4)")
    options = parser.parse_args(argv)
    steps, members, cases = (50, 16, 2) if options.quick else (2000, 1024, 12)
    seeds = 1 if options.quick else options.seeds
    if {"hazard", "bands"} & set(options.parts):
        if not (options.run or options.quick):
            parser.error("give RUN; python -m experiments.blast_family makes runs/blast_family")
        model = lrnr.load(options.run) if options.run else quick_model()
    parts = {
        "hazard": lambda: hazard(model, members, training_seconds(options.run)),
        "bands": lambda: bands(model, cases),
        "sobol": lambda: sobol(2 * steps, members),
        "suggest": lambda: suggestions(steps, seeds),
        "continue": lambda: continued(steps, seeds),
    }
    for name in options.parts:
        with warnings.catch_warnings():
            # The errors of such members are measured here.
            warnings.filterwarnings("ignore", ".*far from every run")
            rows = parts[name]()
        cells = [[v if isinstance(v, str) else rounded(v, 3) for v in row.values()] for row in rows]
        print(f"{markdown_table(list(rows[0]), cells)}\n", flush=True)
        write_json(rows, options.out / f"uncertainty_{name}.json")


if __name__ == "__main__":
    main()
