"""The LRNR beside its rivals: the same frames, metric and training time for all.

For each problem and method it gives the relative L1 error on withheld frames, the bytes that
the method keeps, and the time to answer on the cells of one frame. In 2d every tenth withheld
frame is scored. Settings are chosen on other withheld frames than those scored, in 1d too.
DMD, SZ3 and PyTorch need the `bench` extra, and are left out, with a line saying so, without it.
"""

import importlib.util
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.cases import PROBLEMS, in_processes, load, new_parser, percent, write_json
from benchmarks.contenders import linear, neural
from lrnr_jax import Snapshots
from lrnr_jax.evaluation.baselines import common_mesh, in_time, pod
from lrnr_jax.metrics import errors_of
from lrnr_jax.network.factors import coefficient_slices
from lrnr_jax.report.canvas import COLOURS, new_figure, save_figure

Row = dict[str, Any]


def frames(problem: str) -> tuple[Snapshots, Snapshots, Snapshots]:
    """The frames to train on, to choose settings on, and to score."""
    train, withheld = load(problem)
    if train.dimension == 1:
        return train, withheld[5::10], withheld[np.arange(len(withheld)) % 10 != 5]
    return train, withheld[20::40], withheld[4::10]


def row(problem: str, method: str, predict: Callable, scored: Snapshots, size: int) -> Row:
    """Score a method, and time its answers after a first one that may compile."""
    predict(0)
    began = time.perf_counter()
    answers = [predict(i) for i in range(len(scored))]
    query = (time.perf_counter() - began) / len(scored)
    l1 = errors_of(answers.__getitem__, scored).l1.tolist()
    return {"problem": problem, "method": method, "l1": l1, "bytes": size, "query_seconds": query}


def trained_row(problem: str, method: str, seconds: float, quick: bool) -> Row:
    """Train and score one network. In 1d, keep what Fig. 4's comparison needs."""
    train, tuning, scored = frames(problem)
    fitted = neural.train_contender(method, problem, train, tuning, seconds, quick)
    size = sum(a.nbytes for a in jax.tree.leaves(fitted.network.params))
    found = row(problem, method, fitted.on(scored), scored, size)
    found |= {"rate": fitted.rate, "steps": fitted.steps}
    if train.dimension == 1 and method in (neural.OURS, neural.SIREN):
        found["profile"] = fitted.on(scored)(_shown(scored))[:, 0].tolist()
        found["singular_values"] = np.linalg.svdvals(_middle_weight(fitted.network)).tolist()
    return found


def _shown(scored: Snapshots) -> int:
    return len(scored) * 7 // 8


def _middle_weight(network: Any) -> np.ndarray:
    """The second layer's dense weight at the middle time."""
    now = np.zeros((1, 1), np.float32)
    if hasattr(network, "weights"):
        return np.asarray(network.weights(now)[1][0, :-1], float)
    layer, s = network.factors[1], np.asarray(network.coefficients(now)[0], float)
    return (
        np.asarray(layer.U) * s[coefficient_slices(network.factors)[1][0]] @ np.asarray(layer.V).T
    )


def untrained_rows(problem: str, ours: list[float], extras: set[str]) -> list[Row]:
    """Interpolation, POD and DMD; and SZ3's bytes at the LRNR's error, `ours`."""
    train, tuning, scored = frames(problem)
    stored = 4 * sum(train.frame(i).values.size for i in range(len(train)))
    modes = 40
    basis = 4 * (modes + 1) * (len(common_mesh(train)[0].points) + len(train)) * len(train.fields)
    rows = [
        row(problem, "linear in time", in_time(train, scored), scored, stored),
        row(problem, "cubic in time", in_time(train, scored, 3), scored, stored),
        row(problem, f"POD, {modes} modes", pod(train, scored, modes), scored, basis),
    ]
    uniform = linear.Uniform(train) if extras & {"pydmd", "pysz"} else None
    if "pydmd" in extras:
        on, rank, size = linear.dmd(uniform, tuning)
        rows.append(row(problem, "DMD", on(scored), scored, size) | {"rank": rank})
    if "pysz" in extras:
        size = linear.sz3_bytes(uniform, np.array(ours))
        rows.append({"problem": problem, "method": "SZ3, stored frames", "l1": ours, "bytes": size})
    return rows


def show(found: Row) -> Row:
    """Print a row of the table."""
    query = f"{1e3 * found['query_seconds']:9.2f} ms" if "query_seconds" in found else ""
    steps = f"{found['steps']:7} steps at {found['rate']:.1e}" if "steps" in found else ""
    line = f"{found['problem']:13}{found['method']:26}{percent(found['l1']):24}"
    print(f"{line}{found['bytes'] / 1e3:9.0f} kB{query}{steps}", flush=True)
    return found


def draw(rows: list[Row], folder: Path) -> None:
    """Error against size for each problem; and the SIREN beside the LRNR, after Fig. 4."""
    problems, methods = (list(dict.fromkeys(r[key] for r in rows)) for key in ("problem", "method"))
    figure, (axes,) = new_figure(1, len(problems), panel=(max(3.0, 8 / len(problems)), 3.2))
    for r in rows:
        k, ax = methods.index(r["method"]), axes[problems.index(r["problem"])]
        style = {"marker": "*osD^v<>PX"[k], "color": COLOURS[k % 7], "ms": 7 if k else 13}
        ax.loglog(r["bytes"], 100 * np.mean(r["l1"]), ls="", label=r["method"], **style)
        ax.set(title=r["problem"], xlabel="bytes")
    axes[0].set_ylabel("L1 error, %")
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5, fontsize=8, frameon=False)
    save_figure(figure, folder / "rivals.png", dpi=100)

    if pair := [r for r in rows if "profile" in r]:
        scored = frames("euler1d")[2]
        points, values, _ = scored.frame(_shown(scored))
        figure, ((left, right),) = new_figure(1, 2, panel=(4.5, 3))
        left.plot(points[:, 0], values[:, 0], color="0.75", lw=4, label="data")
        for r in pair:
            left.plot(points[:, 0], r["profile"], lw=1, label=r["method"])
            spectrum = np.array(r["singular_values"])
            right.semilogy(np.maximum(spectrum / spectrum[0], 1e-8), ".", label=r["method"])
        left.set(
            xlim=(0.5, 0.9), xlabel="x", title=f"Density, t = {scored.times[_shown(scored)]:.4g}"
        )
        right.set(xlabel="index", title="Singular values of W²")
        left.legend(fontsize=8)
        save_figure(figure, folder / "siren.png", dpi=100)


def main(argv: Sequence[str] | None = None) -> None:
    """Print the table, and write rivals.json, rivals.png and siren.png."""
    parser = new_parser("rivals", __doc__)
    parser.add_argument("--seconds", type=float, default=30, help="each network's training time")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    args = parser.parse_args(argv)
    problems, seconds = (["euler1d"], 0.3) if args.quick else (args.problems, args.seconds)
    wanted = set() if args.quick else {"pydmd", "pysz", "torch"}
    extras = set(filter(importlib.util.find_spec, wanted))
    if wanted - extras:
        print(f"Without {', '.join(sorted(wanted - extras))}: pip install '.[bench]' adds them")

    methods = neural.METHODS[: -1 if args.quick else None]
    tasks = [(problem, method, seconds, args.quick) for problem in problems for method in methods]
    rows = list(map(show, in_processes(trained_row, tasks, args.jobs)))
    tasks = [(r["problem"], r["l1"], extras) for r in rows if r["method"] == neural.OURS]
    results: dict[str, Any] = {"seconds": seconds, "rows": rows}
    write_json(results, args.out / "rivals.json")
    for more in in_processes(untrained_rows, tasks, args.jobs):
        rows += map(show, more)
    if "torch" in extras:
        from benchmarks.contenders.pytorch import step_rates

        results["adam_steps_per_second"] = rates = step_rates(load("euler1d")[0])
        print(f"Adam steps a second: JAX {rates['jax']:.0f}, PyTorch {rates['pytorch']:.0f}")
    write_json(results, args.out / "rivals.json")
    draw(rows, args.out)


if __name__ == "__main__":
    main()
