"""The LRNR beside its rivals: the same frames, metric and training time for all.

For each problem and method it gives the relative L1 error on withheld frames, the bytes that
the method keeps, and the time to answer on the cells of one frame. In 2d every tenth withheld
frame is scored. Settings are chosen on other withheld frames than those scored, in 1d too.
DMD, SZ3, PyTorch and warping in 2d need the `bench` extra, and are left out without it.
"""

import importlib.util
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from benchmarks.contenders import linear, networks
from benchmarks.contenders.networks import HyperSiren
from benchmarks.contenders.raster import Raster
from benchmarks.contenders.warping import warping
from benchmarks.harness import (
    in_processes,
    markdown_table,
    new_parser,
    percent,
    rounded,
    write_json,
)
from benchmarks.runs import PROBLEMS, load
from lrnr_jax import Snapshots
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.common.types import Json
from lrnr_jax.core.factors import coefficient_slices
from lrnr_jax.core.network import Network
from lrnr_jax.evaluation.baselines import common_mesh, in_time, pod, rival
from lrnr_jax.model.errors import Predictor, errors_of
from lrnr_jax.report.canvas import COLOURS, GREY, new_figure, save_figure

POD_MODES = 40
FLOAT_BYTES = 4  # Every method is charged for float32.
EXTRAS = {"cv2", "pydmd", "pysz", "torch"}
_QUICK_SECONDS = 0.3


_MARKERS = "*osD^v<>PXh"
_ROUNDING = 1e-8  # Singular values below this fraction of the largest are float32's rounding.


@dataclass(frozen=True)
class Row:
    """One method on one problem. What does not apply to the method is None.

    Attributes:
        l1: The relative L1 error by field.
        bytes: The size of what the method stores.
        query_seconds: The time to answer on the cells of one frame.
        rate: The learning rate that its trials chose.
        steps: The training steps that it took in its time.
        rank: The rank that DMD's trials chose.
        profile: The first field on one frame.
        singular_values: The singular values of a hidden layer's weight.
    """

    problem: str
    method: str
    l1: list[float]
    bytes: int
    query_seconds: float | None = None
    rate: float | None = None
    steps: int | None = None
    rank: int | None = None
    profile: list[float] | None = None
    singular_values: list[float] | None = None


class Frames(NamedTuple):
    """The frames to train on, to choose settings on, and to score."""

    train: Snapshots
    tuning: Snapshots
    scored: Snapshots


def frames(problem: str) -> Frames:
    """A problem's frames. The frames that choose settings are never scored."""
    train, withheld = load(problem)
    if train.dimension == 2:
        return Frames(train, withheld[20::40], withheld[4::10])
    for_tuning = np.arange(len(withheld)) % 10 == 5
    return Frames(train, withheld[for_tuning], withheld[~for_tuning])


def measured(problem: str, method: str, predict: Predictor, scored: Snapshots, size: int) -> Row:
    """Score a method, and time its answers after a first one that may compile."""
    predict(0)
    began = time.perf_counter()
    answers = [predict(i) for i in range(len(scored))]
    query_seconds = (time.perf_counter() - began) / len(scored)
    l1 = errors_of(answers.__getitem__, scored).l1.tolist()
    return Row(problem, method, l1, size, query_seconds)


def trained_row(problem: str, method: str, seconds: float, quick: bool) -> Row:
    """Train and score one network. In 1d, keep what Fig. 4's comparison needs."""
    train, tuning, scored = frames(problem)
    fitted = networks.train_contender(method, problem, train, tuning, seconds, quick)
    size = sum(array.nbytes for array in jax.tree.leaves(fitted.network.params))
    predict = fitted.on(scored)
    row = measured(problem, method, predict, scored, size)
    row = replace(row, rate=fitted.rate, steps=fitted.steps)
    if train.dimension == 1 and method in (networks.OURS, networks.SIREN):
        spectrum = np.linalg.svdvals(_middle_weight(fitted.network))
        profile = predict(_after_collision(scored))[:, 0]
        row = replace(row, profile=profile.tolist(), singular_values=spectrum.tolist())
    return row


def _after_collision(scored: Snapshots) -> int:
    """A frame of the blast waves that has both shocks and a sharp peak."""
    return len(scored) * 7 // 8


def _middle_weight(network: Network | HyperSiren) -> Float[np.ndarray, "M M"]:
    """The second layer's dense weight at the middle time."""
    now = np.zeros((1, 1), np.float32)
    if isinstance(network, HyperSiren):
        with_bias = network.weights(now)[1][0]
        return np.asarray(with_bias[:-1], float)
    layer = network.factors[1]
    weight_part, _ = coefficient_slices(network.factors)[1]
    s = np.asarray(network.coefficients(now)[0, weight_part], float)
    return np.asarray(layer.U) @ np.diag(s) @ np.asarray(layer.V).T


def untrained_rows(problem: str, ours: list[float], extras: set[str]) -> list[Row]:
    """Interpolation, warping, POD and DMD; and SZ3's bytes at the LRNR's error, `ours`."""
    train, tuning, scored = frames(problem)
    stored = FLOAT_BYTES * sum(train.frame(i).values.size for i in range(len(train)))
    methods = {
        "linear in time": in_time(train, scored),
        "cubic in time": in_time(train, scored, 3),
        "spline of degree 5": rival(train, scored, "spline of degree 5"),
    }
    if train.dimension == 1 or "cv2" in extras:
        methods["warping"] = warping(train, scored)
    rows = [measured(problem, name, predict, scored, stored) for name, predict in methods.items()]

    # Each field has a mean and its modes, and a coefficient of each for every frame.
    cells = len(common_mesh(train)[0].points)
    size = FLOAT_BYTES * len(train.fields) * (POD_MODES + 1) * (cells + len(train))
    predict = pod(train, scored, POD_MODES)
    rows.append(measured(problem, f"POD, {POD_MODES} modes", predict, scored, size))

    if extras & {"pydmd", "pysz"}:
        raster = Raster(train)
    if "pydmd" in extras:
        best = linear.dmd(raster, tuning)
        row = measured(problem, "DMD", best.on(scored), scored, best.bytes)
        rows.append(replace(row, rank=best.rank))
    if "pysz" in extras:
        size = linear.sz3_bytes(raster, np.array(ours))
        rows.append(Row(problem, "SZ3, stored frames", ours, size))
    return rows


def show(row: Row) -> Row:
    """Print a row of the table."""
    line = f"{row.problem:13}{row.method:26}{percent(row.l1):24}{row.bytes / 1e3:9.0f} kB"
    if row.query_seconds is not None:
        line += f"{1e3 * row.query_seconds:9.2f} ms"
    if row.steps is not None:
        line += f"{row.steps:7} steps at {row.rate:.1e}"
    print(line, flush=True)
    return row


def _as_json(rows: list[Row], seconds: float) -> Json:
    known = [{k: v for k, v in asdict(row).items() if v is not None} for row in rows]
    return {"seconds": seconds, "rows": known}


def tables(rows: list[Row]) -> str:
    """The errors, and then the sizes and times, in Markdown with a column for each problem."""
    problems = list(dict.fromkeys(row.problem for row in rows))
    methods = list(dict.fromkeys(row.method for row in rows))

    def table(corner: str, cell: Callable[[Row], str]) -> str:
        cells = {(row.method, row.problem): cell(row) for row in rows}
        lines = [[method, *(cells.get((method, p), "") for p in problems)] for method in methods]
        return markdown_table([corner, *(f"`{problem}`" for problem in problems)], lines)

    errors = table("L1 error, %", lambda row: percent(row.l1, 2))
    return f"{errors}\n\n{table('kB; ms for one frame', _cost)}"


def _cost(row: Row) -> str:
    size = rounded(row.bytes / 1e3)
    return size if row.query_seconds is None else f"{size}; {rounded(1e3 * row.query_seconds)}"


def draw_sizes(rows: list[Row], path: Path) -> None:
    """Error against size, a panel for each problem. The first method gets the large star."""
    problems = list(dict.fromkeys(row.problem for row in rows))
    methods = list(dict.fromkeys(row.method for row in rows))
    figure, (axes,) = new_figure(1, len(problems), panel=(max(3.0, 8 / len(problems)), 3.2))
    for row in rows:
        k = methods.index(row.method)
        ax = axes[problems.index(row.problem)]
        ax.loglog(
            row.bytes,
            100 * np.mean(row.l1),
            linestyle="",
            label=row.method,
            marker=_MARKERS[k % len(_MARKERS)],
            color=COLOURS[k % len(COLOURS)],
            markersize=7 if k else 13,
        )
        ax.set(title=row.problem, xlabel="bytes")
    axes[0].set_ylabel("L1 error, %")
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5, fontsize=8, frameon=False)
    save_figure(figure, path, dpi=100)


def draw_spectra(rows: list[Row], shown: Snapshots, path: Path) -> None:
    """After the paper's Fig. 4: each network on the one frame `shown`, and its weight's rank."""
    points, values, _ = shown.frame(0)
    figure, ((left, right),) = new_figure(1, 2, panel=(4.5, 3))
    left.plot(points[:, 0], values[:, 0], color=GREY, lw=4, label="data")
    for row in rows:
        left.plot(points[:, 0], row.profile, lw=1, label=row.method)
        spectrum = np.array(row.singular_values)
        right.semilogy(np.maximum(spectrum / spectrum[0], _ROUNDING), ".", label=row.method)
    left.set(xlim=(0.5, 0.9), xlabel="x", title=f"Density, t = {shown.times[0]:.4g}")
    left.legend(fontsize=8)
    right.set(xlabel="index", title="Singular values of W²")
    save_figure(figure, path, dpi=100)


def main(argv: Sequence[str] | None = None) -> None:
    """Print each row, and write rivals.json, rivals.md, rivals.png and siren.png."""
    parser = new_parser("rivals", __doc__)
    parser.add_argument("--seconds", type=float, default=30, help="each network's training time")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    args = parser.parse_args(argv)
    problems = ["euler1d"] if args.quick else args.problems
    seconds = _QUICK_SECONDS if args.quick else args.seconds
    methods = [m for m in networks.METHODS if not (args.quick and m == networks.TABLE_1)]
    wanted = set() if args.quick else EXTRAS
    extras = set(filter(importlib.util.find_spec, wanted))
    if wanted - extras:
        print(f"Without {', '.join(sorted(wanted - extras))}: pip install '.[bench]' adds them")

    fits = [(problem, method, seconds, args.quick) for problem in problems for method in methods]
    rows = [show(row) for row in in_processes(trained_row, fits, args.jobs)]
    # The fits are the slow part, so save their results before anything else can fail.
    write_json(_as_json(rows, seconds), args.out / "rivals.json")

    tasks = [(row.problem, row.l1, extras) for row in rows if row.method == networks.OURS]
    for more in in_processes(untrained_rows, tasks, args.jobs):
        rows += [show(row) for row in more]
    results = _as_json(rows, seconds)
    if "torch" in extras:
        from benchmarks.contenders.pytorch import step_rates

        rates = step_rates(load("euler1d")[0])
        results["adam_steps_per_second"] = rates
        print(f"Adam steps per second: JAX {rates['jax']:.0f}, PyTorch {rates['pytorch']:.0f}")
    write_json(results, args.out / "rivals.json")
    replace_text(args.out / "rivals.md", tables(rows) + "\n")

    draw_sizes(rows, args.out / "rivals.png")
    if "euler1d" in problems:
        scored = frames("euler1d").scored
        with_profile = [row for row in rows if row.profile is not None]
        draw_spectra(with_profile, scored[_after_collision(scored)], args.out / "siren.png")


if __name__ == "__main__":
    main()
