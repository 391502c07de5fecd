"""The full model against its FastLRNR at gauges: JAX with JAX, C with C, and C with JAX.

The first cases are default models, compressed by training. The later ones use selection, mostly on
wide models. Models and FastLRNRs are cached; `--prepare` only makes them. With RUN, a run folder or
a saved model, it measures that model instead.

In JAX both sides are jitted, and include their hypernetwork and any correction. The full model
gets the better of two times: by `Model.predict`, and folded as a FastLRNR is. "Gradient" is that of
the sum of squared outputs with respect to all inputs. C is compiled with `cc -O2`, and called once
per input. Each time is the least of several interleaved tries. Set-up is the CPU time of
`compress`, with compilation. The lookup table is multilinear, and as accurate as the FastLRNR.
"""

import argparse
import json
import shutil
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import lrnr_jax as lrnr
from benchmarks import gauge_timing as timing
from benchmarks.cache import FIT_CODE, LIBRARY, frames, kept, trained
from benchmarks.harness import markdown_table, new_parser, percent, rounded, write_json
from lrnr_jax.common.arrays import spread
from lrnr_jax.common.types import Json
from lrnr_jax.model.errors import still_level
from lrnr_jax.reduction.cell_sample import ComparisonCells
from lrnr_jax.reduction.compression import METHODS, saving
from lrnr_jax.reduction.fast import sites_of
from lrnr_jax.report.canvas import literal, new_figure, save_figure

# Errors are measured at this many random inputs.
_SAMPLES = 8192
# A model's own error is measured on this many cells of the withheld frames.
_SCORED_CELLS = 2**17


class Fitted(NamedTuple):
    """A model, and each field's L2 error on withheld frames, relative to its moving part."""

    model: lrnr.Model
    own_error: list[float]


class Case(NamedTuple):
    """A problem, the settings of its fit, and how it is compressed."""

    problem: str
    settings: dict[str, float]
    method: str
    tol: float
    gauges: int


def _wide(rank: int) -> Case:
    settings = {"width": 1200, "rank": rank, "learning_rate": 1.5e-3, "steps": 600}
    return Case("euler1d", settings | {"batch_times": 16, "batch_points": 16}, "output", 1e-4, 1)


CASES = {
    **{name: Case(name, {}, "trained", 1e-3, 1) for name in ("euler1d", "burgers2d", "tsunami")},
    **{name: Case(name, {}, "trained", 1e-2, 3) for name in ("blast_family", "shallow2d")},
    "euler1d-selected": Case("euler1d", {}, "output", 1e-3, 1),
    "wide-64": _wide(64),
    "wide-150": _wide(150),
}
QUICK = Case("euler1d", {"width": 48, "rank": 6, "depth": 3, "steps": 50}, "output", 1e-2, 1)


def fitted(case: Case, given: Path | None) -> Fitted:
    """The cached fit of a case. A default one is corrected, and may be taken from `given`."""
    train, withheld = frames(case.problem)
    if given and not case.settings and (given / case.problem).exists():
        model = lrnr.load(given / case.problem)
    else:
        model = trained(case.problem, **case.settings).model
    if not case.settings and not model.is_corrected:
        model = lrnr.correct(model, train)
    cells = ComparisonCells(model, withheld, _SCORED_CELLS)
    found, truth = cells.motion(cells.predict(model.network)), cells.motion(cells.values)
    return Fitted(model, cells.distance(found, truth, 2).tolist())


def gauges_of(model: lrnr.Model, count: int) -> Float[np.ndarray, "P d"]:
    """Points spread over the inner part of the domain by a fixed rule, and never on land."""
    candidates = model.units.points.from_scaled(0.7 * spread(16 * count, len(model.axes), skip=2))
    return candidates[np.asarray(model.covers(candidates))][:count]


def compressed(model: lrnr.Model, case: Case) -> tuple[lrnr.FastLRNR, float]:
    """The FastLRNR and the CPU time of its set-up, cached until the model or the code changes."""
    gauges = gauges_of(model, case.gauges)

    def fill(folder: Path) -> None:
        jax.clear_caches()
        start = time.process_time()
        fast = lrnr.compress(model, gauges, case.tol, method=case.method)
        (folder / "seconds.json").write_text(json.dumps(time.process_time() - start))
        lrnr.save(fast, folder / "model")

    key = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(model)]
    key += [gauges.tobytes(), repr((model.units, model.terms, case.method, case.tol)).encode()]
    folder = kept("fastlrnr", key, fill, (*FIT_CODE, LIBRARY / "reduction"))
    return lrnr.load(folder), json.loads((folder / "seconds.json").read_text())


def measure(own: Fitted, case: Case, seconds: float) -> Json:
    """One model's results. Times are in seconds for a batch, or for one call."""
    model = own.model
    fast, set_up = compressed(model, case)
    gauges = fast.gauges
    full = sites_of(model, gauges)
    lower, upper = timing.input_bounds(model.units)
    scaled = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, len(lower))).astype(np.float32)
    rows = lower + (scaled[: timing.BATCH] + 1.0) / 2 * (upper - lower)
    truth = np.asarray(full(scaled), float)
    values = model.units.values
    sizes = np.linalg.norm(values.from_scaled(truth) - still_level(values), axis=(0, 1))

    def error_of(y: Float[np.ndarray, "T P C"]) -> float:
        gaps = np.linalg.norm(y - truth, axis=(0, 1)) * values.scale
        return float((gaps / np.where(sizes > 0, sizes, 1)).max())

    error = error_of(np.asarray(sites_of(fast)(scaled)))
    sides: dict[str, timing.Predict] = {
        "predict": lambda t, mu: model.predict(t, gauges, parameters=mu),
        "folded": lambda t, mu: full.fields(model.units.scaled_inputs(t, mu)),
        "fast": lambda t, mu: fast.predict(t, parameters=mu),
    }
    times = {}
    for task in timing.TASKS:
        calls = [timing.in_jax(side, rows, task) for side in sides.values()]
        times[task] = dict(zip(sides, timing.least_seconds(calls, seconds), strict=True))

    # Keeping every neuron leaves only float32's rounding, which no table can match. Hence a floor.
    table = timing.table_within(full, scaled, error_of, max(error, case.tol / 10))
    with tempfile.TemporaryDirectory() as scratch:
        in_c = {}
        if shutil.which("cc"):
            in_c = {
                "full": timing.in_c(model, gauges, rows, Path(scratch, "full")),
                "fast": timing.in_c(fast, gauges, rows, Path(scratch, "fast")),
                "table": table.in_c(rows, Path(scratch, "table")),
            }
        in_c = {side: call for side, call in in_c.items() if call}
        loops = timing.least_seconds(list(in_c.values()), seconds)
    times["c"] = {side: loop / len(rows) for side, loop in zip(in_c, loops, strict=True)}
    return {
        **case._asdict(),
        "own_error": own.own_error,
        "corrected": model.is_corrected,
        "widths": list(fast.widths),
        "met": fast.met,
        "worst_run": float(fast.error.max()),
        "error": error,
        "saving": saving(model, fast),
        "set_up_seconds": set_up,
        "seconds": times,
        "bytes": {
            "fast": 4 * fast._folded.operations + (fast.terms.nbytes if fast.terms else 0),
            "table": table.nbytes,
        },
    }


def gain(row: Json, task: str) -> float:
    """How many times faster the FastLRNR is in JAX than the better form of the full model."""
    times = row["seconds"][task]
    return min(times["predict"], times["folded"]) / times["fast"]


def tables(rows: dict[str, Json]) -> str:
    """Three Markdown tables: sizes and errors, times in JAX, and times in C."""

    def micro(seconds: float | None) -> str:
        return "not run" if seconds is None else f"{float(rounded(1e6 * seconds, 3)):,g}"

    sizes, in_jax, in_c = [], [], []
    for name, row in rows.items():
        own = percent(row["own_error"], 2) or "not known"
        how = f"{row['method']}, {row['tol']:g}{'' if row['met'] else ' (missed)'}"
        widths = "/".join(map(str, row["widths"]))
        set_up = f"{row['set_up_seconds'] / row['gauges']:.0f}"
        sizes.append([name, own, row["gauges"], how, widths, f"{row['worst_run']:.1e}", set_up])
        times = row["seconds"]
        cells = [
            f"{micro(times[task]['predict'])}, {micro(times[task]['folded'])} → "
            f"{micro(times[task]['fast'])} (**{gain(row, task):.1f}×**)"
            for task in timing.TASKS
        ]
        in_jax.append([name, *cells])
        if c := times["c"]:
            jitted = min(times["call"]["predict"], times["call"]["folded"])
            in_c.append(
                [
                    name,
                    f"{micro(c['full'])} → {micro(c['fast'])} (**{c['full'] / c['fast']:.1f}×**)",
                    f"**{jitted / c['fast']:.1f}×**",
                    micro(c.get("table")),
                    " against ".join(
                        f"{row['bytes'][side] / 1e3:,.0f}" for side in ("table", "fast")
                    ),
                ]
            )
    return "\n\n".join(
        markdown_table(header.split("; "), body)
        for header, body in (
            (
                "Model; Own L2 error, %; Gauges; Method, tol; Widths; Error; Set-up per gauge, s",
                sizes,
            ),
            (f"Model; {timing.BATCH:,} inputs, µs; Their gradient, µs; One input, µs", in_jax),
            (
                "Model; One call in C, µs; Over the jitted model; Table, µs; KB, table and ours",
                in_c,
            ),
        )
    )


def draw(rows: dict[str, Json], path: Path) -> None:
    """Each model's gains in JAX, with its own error beside its name."""
    figure, ((ax,),) = new_figure(panel=(6.4, 0.9 + 0.45 * len(rows)))
    places = np.arange(len(rows))
    for offset, task, label in ((-0.2, "batch", "values"), (0.2, "gradient", "gradients")):
        gains = [gain(row, task) for row in rows.values()]
        ax.bar_label(ax.barh(places + offset, gains, 0.38, label=label), fmt=" %.1f", fontsize=8)
    names = [
        literal(name) + (f"\nown error {max(row['own_error']):.1%}" if row["own_error"] else "")
        for name, row in rows.items()
    ]
    ax.set_yticks(places, names, fontsize=8)
    ax.invert_yaxis()
    ax.margins(x=0.1)
    ax.set_xlabel(f"times faster than the full model, for {timing.BATCH:,} inputs in JAX")
    ax.legend(frameon=False)
    save_figure(figure, path, dpi=110)


def _parser() -> argparse.ArgumentParser:
    parser = new_parser("fastlrnr", __doc__, jobs=False)
    parser.add_argument("run", nargs="?", help="a run folder or saved model to measure")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES, help="these models")
    parser.add_argument("--prepare", action="store_true", help="only fill the cache")
    parser.add_argument("--models", type=Path, help="a folder of default fits, named by problem")
    parser.add_argument("--gauges", type=int, help="how many (default 1, and 3 for a family)")
    parser.add_argument("--tol", type=float, help="the tolerance, in place of each model's")
    parser.add_argument("--method", choices=METHODS, help="in place of each model's")
    return parser


def _chosen(options: argparse.Namespace, name: str) -> tuple[Fitted, Case]:
    if options.run:
        model = lrnr.load(options.run)
        if not isinstance(model, lrnr.Model):
            raise ValueError(f"{name} holds a FastLRNR; give the model that it was made from")
        own = Fitted(model, list(model.accuracy.l2) if model.accuracy else [])
        case = Case(name, {}, "auto", 1e-2 if model.parameter_names else 1e-3, 1)
    else:
        case = QUICK if options.quick else CASES[name]
        own = fitted(case, options.models)
    changes = {key: getattr(options, key) for key in ("gauges", "tol", "method")}
    return own, case._replace(**{key: value for key, value in changes.items() if value is not None})


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables, and write them as JSON and a plot."""
    parser = _parser()
    options = parser.parse_args(argv)
    rows = {}
    try:
        for name in [options.run] if options.run else ["quick"] if options.quick else options.only:
            own, case = _chosen(options, name)
            if options.prepare:
                compressed(own.model, case)
            else:
                rows[name] = measure(own, case, 0.02 if options.quick else 0.3)
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))
    if rows:
        print(tables(rows))
        write_json(rows, options.out / "fastlrnr.json")
        draw(rows, options.out / "fastlrnr.png")
        print(f"Wrote fastlrnr.json and fastlrnr.png in {options.out}")


if __name__ == "__main__":
    main()
