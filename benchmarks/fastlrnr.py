"""The full model against its FastLRNR at gauges, on trained models up to the paper's size.

    python -m benchmarks.fastlrnr [RUN] [--quick] [--prepare] [--gauges P] [--tol TOL] [--out DIR]

The first run trains and compresses six models, in about 7 minutes, and keeps them in the cache;
`--prepare` does only that. With RUN, a run folder or saved model, it measures that model instead.

Both sides are jitted and factored, include their hypernetwork, and are evaluated only at the
gauges. The full model gets the better of two times: by `Model.predict`, and by the FastLRNR's own
code. A gradient is that of the sum of squared outputs by the times. Each time is the least of
several tries, taken in turn. Set-up is the CPU time of `compress`, with compilation.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lrnr_jax as lrnr
from benchmarks.cases import peak_megabytes, write_json
from benchmarks.trained import trained
from experiments.problems.cache import cached
from lrnr_jax import reduction
from lrnr_jax.network.quasirandom import middle_parameters, spread
from lrnr_jax.reduction.fast.evaluator import uncompressed
from lrnr_jax.report.canvas import literal, new_figure, save_figure

BATCH = 1024
_WIDE = {"rank": 150, "steps": 600, "batch_times": 16, "batch_points": 16}
SIZES: tuple[dict[str, Any], ...] = (
    {"steps": 2500},
    {"width": 400, "learning_rate": 3e-3, **_WIDE},
    {"width": 1200, "learning_rate": 1.5e-3, **_WIDE},
)
QUICK = {"width": 192, "rank": 12, "depth": 3, "steps": 200, "batch_times": 16, "batch_points": 16}
TASKS = {
    "point": "One time",
    "batch": f"{BATCH} times",
    "point_gradient": "Gradient, one time",
    "batch_gradient": f"Gradient, {BATCH} times",
}


def cases(quick: bool) -> Iterator[tuple[str, lrnr.Model, list[float]]]:
    """Each problem's models, with their L1 errors on withheld frames."""
    for problem in ("euler1d",) if quick else ("euler1d", "burgers2d"):
        for settings in (QUICK,) if quick else SIZES:
            yield problem, *trained(problem, apart=not quick, **settings)[:2]


def compiled_tasks(thing: Any, arguments: tuple[Any, ...]) -> tuple[dict[str, Any], float]:
    """A call for each of `TASKS`, and XLA's count of the operations for one time."""
    leaves, tree = jax.tree.flatten(thing)
    parameters = middle_parameters(thing.units)

    def values(leaves: list[jax.Array], times: jax.Array) -> jax.Array:
        return tree.unflatten(leaves).predict(times, *arguments, parameters=parameters)

    gradient = jax.grad(lambda leaves, times: (values(leaves, times) ** 2).sum(), argnums=1)
    tasks, flops = {}, 0.0
    for name in TASKS:
        times = np.linspace(*thing.units.time.bounds, BATCH if "batch" in name else 1, dtype="f4")
        times = jax.device_put(times[:, 0])
        function = gradient if "gradient" in name else values
        program = jax.jit(function).lower(leaves, times).compile()
        tasks[name] = lambda run=program, times=times: run(leaves, times).block_until_ready()
        if name == "point":
            flops = program.cost_analysis()["flops"]
    return tasks, flops


def least_seconds(calls: list[Callable[[], Any]], seconds: float) -> list[float]:
    """The least time of each call, over two turns that share `seconds`."""
    best = [np.inf] * len(calls)
    for _ in range(2):
        for i, call in enumerate(calls):
            now = time.perf_counter()
            end = now + seconds / 2 / len(calls)
            while now < end:
                call()
                before, now = now, time.perf_counter()
                best[i] = min(best[i], now - before)
    return best


def compressed(model: lrnr.Model, count: int, tol: float) -> tuple[lrnr.FastLRNR, dict[str, float]]:
    """The FastLRNR and what its set-up cost, cached until the model or the method changes."""
    gauges = model.units.points.from_scaled(0.7 * spread(count, len(model.axes), skip=2))

    def fill(folder: Path) -> None:
        start = time.process_time()
        fast = lrnr.compress(model, gauges, tol)
        costs = {"set_up_seconds": time.process_time() - start, "peak_megabytes": peak_megabytes()}
        lrnr.save(fast, folder / "model")
        (folder / "costs.json").write_text(json.dumps(costs))
        jax.clear_caches()

    method = ("compression", "interpolation", "probes", "sensitivity")
    key = [Path(reduction.__file__).with_name(f"{name}.py").read_bytes() for name in method]
    key += [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(model)]
    folder = cached(None, "fastlrnr", [*key, repr((model.units, count, tol))], fill)
    return lrnr.load(folder), json.loads((folder / "costs.json").read_text())


def measure(model: lrnr.Model, count: int, tol: float, seconds: float) -> dict[str, Any]:
    """One row of the table; pairs are the full model's figure and then the FastLRNR's."""
    fast, costs = compressed(model, count, tol)
    gauges = fast.gauges
    times = np.random.default_rng(0).uniform(*model.time_range, BATCH)
    parameters = middle_parameters(model.units)
    exact = np.asarray(model.predict(times, gauges, parameters=parameters), float)
    gap = np.asarray(fast.predict(times, parameters=parameters)) - exact
    norms = np.linalg.norm(exact, axis=(0, 1))
    sides = [compiled_tasks(full, (gauges,)) for full in (model, uncompressed(model))]
    tasks, flops = zip(*sides, compiled_tasks(fast, ()), strict=True)

    def pair(figures: Sequence[float]) -> list[float]:
        return [min(figures[:2]), figures[2]]

    return {
        "width": max(len(layer.U) for layer in model.network.factors),
        "rank": max(map(max, model.ranks)),
        "fast_widths": list(fast.widths),
        "error": float((np.linalg.norm(gap, axis=(0, 1)) / np.where(norms > 0, norms, 1)).max()),
        "seconds": {name: pair(least_seconds([t[name] for t in tasks], seconds)) for name in TASKS},
        "flops": pair(flops),
        "bytes": [sum(leaf.nbytes for leaf in jax.tree.leaves(x)) for x in (model, fast)],
        "set_up_seconds": costs["set_up_seconds"],
        "peak_megabytes": max(costs["peak_megabytes"], peak_megabytes()),
    }


def table(rows: list[dict[str, Any]]) -> str:
    """Two Markdown tables: sizes and errors, then times."""
    sizes = ["| Model | Width, rank | L1 on withheld frames, % | FastLRNR widths | Error "]
    sizes[0] += "| kFLOP | KB | Set-up, s |\n" + "|---" * 8 + "|"
    times = [f"| Model | Width | {' | '.join(f'{t}, µs' for t in TASKS.values())} |"]
    times.append("|---" * (2 + len(TASKS)) + "|")

    def pair(full: float, fast: float, unit: float) -> str:
        return f"{full / unit:,.0f} → {fast / unit:,.0f} ({full / fast:.1f}×)"

    for row in rows:
        sizes.append(
            f"| {row['name']} | {row['width']}, {row['rank']} "
            f"| {' / '.join(f'{100 * e:.2f}' for e in row['l1']) or 'not measured'} "
            f"| {'/'.join(map(str, row['fast_widths']))} | {row['error']:.1e} "
            f"| {pair(*row['flops'], 1e3)} | {pair(*row['bytes'], 1e3)} "
            f"| {row['set_up_seconds']:.0f} |"
        )
        cells = " | ".join(pair(*row["seconds"][name], 1e-6) for name in TASKS)
        times.append(f"| {row['name']} | {row['width']} | {cells} |")
    return "\n".join(
        [
            *sizes,
            "",
            *times,
            "",
            f"Peak memory: {max(row['peak_megabytes'] for row in rows):.0f} MB",
        ]
    )


def draw(rows: list[dict[str, Any]], path: Path) -> None:
    """Time against the full model's width, a panel a task."""
    figure, axes = new_figure(1, len(TASKS), panel=(2.6, 2.7), sharex=True)
    for ax, (task, title) in zip(axes[0], TASKS.items(), strict=True):
        for i, name in enumerate(dict.fromkeys(row["name"] for row in rows)):
            own = [row for row in rows if row["name"] == name]
            for side, (label, style) in enumerate((("full", "o--"), ("FastLRNR", "s-"))):
                ax.semilogy(
                    [row["width"] for row in own],
                    [1e6 * row["seconds"][task][side] for row in own],
                    style,
                    color=f"C{i}",
                    ms=4,
                    label=literal(f"{name}, {label}"),
                )
        ax.set(title=title, xlabel="width of the full model")
    axes[0, 0].set_ylabel("time, µs")
    keys = axes[0, 0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside lower center", ncols=4, frameon=False)
    save_figure(figure, path, dpi=110)


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables, and write them as JSON and a plot."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", nargs="?", help="a run folder or saved model to measure")
    parser.add_argument("--quick", action="store_true", help="one small model, in under a minute")
    parser.add_argument("--prepare", action="store_true", help="only fill the cache")
    parser.add_argument("--gauges", type=int, default=1, help="how many gauges (default 1)")
    parser.add_argument("--tol", type=float, default=1e-4, help="the tolerance (default 1e-4)")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="for the files")
    options = parser.parse_args(argv)
    if options.prepare:
        for _, model, _ in cases(options.quick):
            compressed(model, options.gauges, options.tol)
        return
    rows = []
    try:
        models = (
            [(options.run, lrnr.load(options.run), [])] if options.run else cases(options.quick)
        )
        for name, model, l1 in models:
            if not isinstance(model, lrnr.Model):
                raise ValueError(f"{name} holds a FastLRNR; give the model that it was made from")
            row = measure(model, options.gauges, options.tol, 0.1 if options.quick else 0.4)
            rows.append({"name": name, "l1": l1, **row})
            jax.clear_caches()
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))
    print(table(rows))
    write_json(rows, options.out / "fastlrnr.json")
    draw(rows, options.out / "fastlrnr.png")
    print(f"Wrote fastlrnr.json and fastlrnr.png in {options.out}")


if __name__ == "__main__":
    main()
