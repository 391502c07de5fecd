"""How fast training runs, and how soon it is accurate. Run it on an idle machine.

Speed: steps a second, their share of the float32 GEMM rate measured in the same run, compile
time and peak memory, each case in a fresh process. The share counts the LRNR's own products,
forward and backward, and none of the optimiser's. Small steps run on one thread, so under
`taskset -c 0` the share is that of the core which they use.

Accuracy: the error on withheld frames against training time, for the defaults and for the fixed
baseline recipe, over several seeds.
"""

import multiprocessing
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import lrnr_jax as lrnr
from benchmarks.cases import TINY, baseline
from benchmarks.harness import in_processes, new_parser, peak_megabytes, percent, write_json
from benchmarks.runs import RUNS, load
from lrnr_jax.common.types import Json
from lrnr_jax.report.canvas import new_figure, save_figure

PAPER_SIZE = {"width": 1200, "rank": 150, "batch_times": 16, "batch_points": 1000}


def gemm_rate(size: int) -> float:
    """Float32 operations a second in the best of several jitted square products."""
    a = jax.numpy.ones((size, size))
    product = jax.jit(lambda a: a @ a)
    times = []
    for _ in range(9):
        began = time.perf_counter()
        product(a).block_until_ready()
        times.append(time.perf_counter() - began)
    return 2 * size**3 / min(times[1:])


def step_flops(result: lrnr.FitResult) -> int:
    """Operations in the products with U and V: one forward and two backward for each."""
    entries = sum(layer.U.size + layer.V.size for layer in result.model.network.factors)
    return 6 * entries * result.config.batch_times * result.config.batch_points


def speed(label: str, problem: str, settings: Json, repeat: int) -> Json:
    """One timed fit. With `repeat`, the data is that many copies of the problem, end to end."""
    train = load(problem)[0]
    if repeat > 1:
        points = np.concatenate([train.frame(0).points + k for k in range(repeat)])
        values = [np.tile(train.frame(i).values, (repeat, 1)) for i in range(len(train))]
        train = lrnr.Snapshots.from_points(train.times, points, values)
    result = lrnr.fit(train, lrnr.Config(**settings | {"mollifier": 0.0}))
    rate = result.steps / result.seconds
    return {
        "case": label,
        "steps_per_second": rate,
        "flops_per_second": rate * step_flops(result),
        "compile_seconds": result.compile_seconds,
        "peak_megabytes": peak_megabytes(),
    }


def measure_speed(quick: bool) -> list[Json]:
    """The speed table."""
    brief = {"seconds": 6.0}
    cases = [
        ("1d, default", "euler1d", brief, 1),
        ("1d, 100 times the cells", "euler1d", brief, 100),
        ("2d, default", "burgers2d", brief, 1),
        ("1d, the paper's size", "euler1d", PAPER_SIZE | {"steps": 20}, 1),
    ]
    if quick:
        cases = [("1d, tiny", "euler1d", TINY | {"seconds": 0.5}, 1)]
    gemm = gemm_rate(256 if quick else 2048)
    rows = []
    print(f"GEMM: {gemm / 1e9:.1f} GFLOP/s\n{'':26}steps/s  of GEMM  compile s  peak MB")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for case in cases:
            row = pool.submit(speed, *case).result()
            rows.append(row | {"gemm_share": row["flops_per_second"] / gemm})
            print(
                f"{row['case']:26}{row['steps_per_second']:7.2f}{rows[-1]['gemm_share']:9.0%}"
                f"{row['compile_seconds']:11.1f}{row['peak_megabytes']:9.0f}",
                flush=True,
            )
    return rows


def accuracy(problem: str, recipe: str, seconds: float, seed: int, quick: bool) -> Json:
    """One fit's error on the withheld frames; in 2d, on every fourth of them."""
    train, withheld = load(problem, land=False)
    settings = (baseline(problem) if recipe == "baseline" else {}) | (TINY if quick else {})
    config = lrnr.Config(**settings, seconds=seconds, seed=seed)
    result = lrnr.fit(train, config, validation=withheld[:: 1 if train.dimension == 1 else 4])
    run = {"problem": problem, "recipe": recipe, "seconds": seconds, "seed": seed}
    return run | {"steps": result.steps, "l1": result.errors.l1.tolist()}


def draw(runs: list[Json], path: Path) -> None:
    """The mean error over the fields against training time; a dot is one seed."""
    problems = list(dict.fromkeys(run["problem"] for run in runs))
    figure, (axes,) = new_figure(1, len(problems))
    for ax, problem in zip(axes, problems, strict=True):
        for recipe, colour in (("default", "C0"), ("baseline", "C1")):
            mine = [r for r in runs if (r["problem"], r["recipe"]) == (problem, recipe)]
            if not mine:
                continue
            x, y = np.transpose([(r["seconds"], 100 * np.mean(r["l1"])) for r in mine])
            ax.loglog(x, y, "o", ms=4, color=colour, label=recipe)
            ax.loglog(np.unique(x), [y[x == t].mean() for t in np.unique(x)], color=colour)
        ax.set(title=problem, xlabel="training time, s", ylabel="withheld L1 error, %")
        ax.legend(fontsize=8)
    save_figure(figure, path)


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables, and write training.json and training.png."""
    parser = new_parser("training", __doc__)
    parser.add_argument("--only", choices=["speed", "accuracy"])
    parser.add_argument("--problems", nargs="+", choices=RUNS, default=["euler1d", "burgers2d"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, nargs="+", default=[10, 30], help="of the default")
    parser.add_argument("--baseline-seconds", type=float, nargs="*", default=[30, 90])
    args = parser.parse_args(argv)
    results = {} if args.only == "accuracy" else {"speed": measure_speed(args.quick)}
    if args.only != "speed":
        budgets = {"baseline": args.baseline_seconds, "default": args.seconds}
        if args.quick:
            budgets = {recipe: [0.5] for recipe in budgets}
        tasks = [
            (problem, recipe, seconds, seed, args.quick)
            for problem in (["euler1d"] if args.quick else args.problems)
            for recipe in budgets
            for seconds in budgets[recipe]
            for seed in range(1 if args.quick else args.seeds)
        ]
        results["accuracy"] = []
        for run in in_processes(accuracy, tasks, args.jobs):
            results["accuracy"].append(run)
            print(
                f"{run['problem']:19}{run['recipe']:9}{run['seconds']:5g} s  seed {run['seed']}"
                f"{run['steps']:7} steps  L1 % {percent(run['l1'])}",
                flush=True,
            )
    write_json(results, args.out / "training.json")
    if "accuracy" in results:
        draw(results["accuracy"], args.out / "training.png")


if __name__ == "__main__":
    main()
