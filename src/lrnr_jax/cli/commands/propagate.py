"""Map the statistics of a quantity when a family's parameters are uncertain."""

import argparse
import ast
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lrnr_jax.cli import saved
from lrnr_jax.cli.output import Points, Rows, add_output, with_units, write_output
from lrnr_jax.cli.ranges import numbers
from lrnr_jax.cli.shell import Reply
from lrnr_jax.formats.tables.table import read_table

if TYPE_CHECKING:
    from lrnr_jax.uncertainty.propagation import Study

NAME = "propagate"
EXAMPLES = """\
  lrnr propagate family --inputs "height=lognorm(0.3,scale=2)" strike=-20:20 --out hazard.nc
  lrnr propagate family --samples draws.csv --exceed 0.5 --sobol --out hazard.nc --figure hazard.png
  lrnr propagate family --samples draws.csv --quantity arrival --threshold 0.05 --out arrival.nc"""

_DEFAULT_TIMES = 41
# A dense grid would be slow, since each of its points is evaluated for every member and time.
_DEFAULT_GRID = {1: "200", 2: "50"}
_DEFAULT_GRID_BEYOND = "14"
_CURVES = 6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("run", type=Path, metavar="RUN", help="a family's run, model or FastLRNR")
    add(
        "--inputs",
        nargs="+",
        default=[],
        metavar="NAME=X",
        help="for each parameter a number, LOW:HIGH, or a scipy.stats distribution: norm(2,0.1)",
    )
    add("--samples", type=Path, metavar="CSV", help="your own samples, with a column per parameter")
    add("--quantity", choices=("max", "value", "arrival"), default="max", help="(default max)")
    add("--threshold", metavar="A,B", help="for arrival: the value that each field must rise to")
    add("--members", type=int, metavar="N", help="how many to draw (default 1024)")
    add("--seed", type=int, default=0, help="of the draws (default 0)")
    add("--quantiles", default="0.05,0.5,0.95", metavar="P,Q", help="(default 0.05,0.5,0.95)")
    add("--exceed", metavar="A,B", help="levels, for the probability that each is exceeded")
    add(
        "--sobol", action="store_true", help="add Sobol indices; k parameters cost k + 2 times more"
    )
    add("--figure", type=Path, metavar="PNG", help="draw the first field's maps and curves")
    add_output(parser, f"{_DEFAULT_TIMES} over the fitted range")


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.storage import load
    from lrnr_jax.uncertainty.propagation import propagate

    model = load(args.run)
    if args.figure and args.figure.suffix not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--figure is {args.figure}; give a .png, .pdf or .svg file")
    if args.figure and args.figure.exists() and not args.overwrite:
        raise FileExistsError(f"{args.figure} exists; add --overwrite to replace it")
    inputs = _inputs(args, model.parameter_names)
    times = np.unique(np.linspace(*model.time_range, _DEFAULT_TIMES))
    times = saved.times(args.times, model) if args.times else times
    own_gauges = len(getattr(model, "gauges", ())) > 0
    if not (args.grid or own_gauges):
        args.grid = [_DEFAULT_GRID.get(len(model.axes), _DEFAULT_GRID_BEYOND)]

    # Each statistic by name, and whether it has the unit of the quantity.
    statistics = dict.fromkeys(("mean", "std", "sampling_error", "model_error"), True)
    quantiles = {f"q{100 * p:g}": p for p in numbers(args.quantiles, "--quantiles")}
    if not all(0 <= p <= 1 for p in quantiles.values()):
        raise ValueError(f"--quantiles is {args.quantiles}; give probabilities from 0 to 1")
    levels = {f"above_{x:g}": x for x in (numbers(args.exceed, "--exceed") if args.exceed else ())}
    indices = {
        f"{kind}_{name}": (kind, name)
        for kind in ("sobol_first", "sobol_total") * args.sobol
        for name in model.parameter_names
    }
    statistics |= dict.fromkeys(quantiles, True) | dict.fromkeys(levels | indices, False)
    done: list[tuple[Points, Study, dict[str, np.ndarray]]] = []

    def values(time: float, points: Points) -> Rows:
        if not done or not np.array_equal(points, done[0][0]):
            study = propagate(
                model,
                inputs,
                times,
                None if own_gauges else points,
                args.quantity,
                threshold=args.threshold and numbers(args.threshold, "--threshold"),
                members=args.members,
                seed=args.seed,
            )
            maps = {name: getattr(study, name) for name in statistics if hasattr(study, name)}
            maps |= {name: study.quantile(p) for name, p in quantiles.items()}
            maps |= {name: study.exceedance(level) for name, level in levels.items()}
            maps |= {key: getattr(study, kind)[name] for key, (kind, name) in indices.items()}
            done[:] = [(points, study, maps)]
        frame = int(abs(times - time).argmin()) if args.quantity == "value" else ...
        rows = np.hstack([done[0][2][name][frame] for name in statistics])
        return np.where(np.isfinite(rows), rows, np.nan)

    units = {}
    for name, has_unit in statistics.items():
        for field in model.fields:
            arrival = args.quantity == "arrival"
            unit = model.metadata.time_units if arrival else model.metadata.unit(field)
            # A spread of times is a duration, which has no reference date.
            unit = unit if name in ("mean", *quantiles) else unit.partition(" since ")[0]
            units[f"{field}_{name}"] = unit * has_unit
    frames = times if args.quantity == "value" else times[-1:]
    written = write_output(args, with_units(model, units), frames, values, list(units))
    if not done:
        raise ValueError("no point lies in the model's domain; check their units and order")
    points, study, maps = done[0]
    if args.figure:
        _draw(args, model.axes, model.fields[0], points, study, maps)
    return _reply(study, model.fields, written)


def _inputs(args: argparse.Namespace, names: tuple[str, ...]) -> dict[str, object]:
    inputs: dict[str, object] = {}
    if args.samples:
        table = read_table(args.samples, encoding=args.encoding, decimal=args.decimal)
        inputs |= {name: table.numbers(name) for name in names if name in table.names}
        if not inputs or len(table.numbers(next(iter(inputs)))) < 3:
            raise ValueError(f"{args.samples} needs three or more rows of some of {list(names)}")
    for entry in args.inputs:
        name = max((n for n in names if entry.startswith(f"{n}=")), key=len, default=None)
        if name is None or name in inputs:
            raise ValueError(f"--inputs has {entry!r}; give each of {list(names)} once, as NAME=X")
        inputs[name] = _distribution(entry.removeprefix(f"{name}="))
    return inputs


def _distribution(text: str) -> object:
    """A number, a range, or a call of a SciPy distribution. The text is parsed, and never run."""
    from scipy import stats

    try:
        if "(" not in text and text.count(":") < 2:
            return [float(end) for end in text.split(":")]
        call = ast.parse(text, mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            family = getattr(stats, call.func.id, None)
            if isinstance(family, stats.rv_continuous | stats.rv_discrete):
                named = {
                    str(word.arg): float(ast.literal_eval(word.value)) for word in call.keywords
                }
                return family(*(float(ast.literal_eval(value)) for value in call.args), **named)
    except (SyntaxError, ValueError, TypeError):
        pass
    raise ValueError(
        f"--inputs has {text!r}; write a number, LOW:HIGH, or a distribution of scipy.stats with "
        "its arguments, such as norm(2,0.1)"
    )


def _draw(
    args: argparse.Namespace,
    axes: tuple[str, ...],
    field: str,
    points: Points,
    study: "Study",
    maps: dict[str, np.ndarray],
) -> None:
    """The first field; of values at each time, the last."""
    from lrnr_jax.report.hazard import draw_hazard

    frame = -1 if args.quantity == "value" else ...
    chances = np.geomspace(1, 1 / len(study.members), 100)
    # The curves are at points from the lowest mean to the highest.
    order = np.argsort(np.nan_to_num(study.mean[frame][:, 0], nan=-np.inf))[::-1]
    chosen = order[np.unique(np.linspace(0, len(order) - 1, _CURVES).astype(int))]
    levels = np.stack([study.quantile(1 - chance)[frame][chosen, 0] for chance in chances], axis=1)
    places = [", ".join(f"{x:.4g}" for x in point) for point in points[chosen]]
    shown = {f"{field}_{name}": values[frame][:, 0] for name, values in maps.items()}
    curves = dict(zip(places, levels, strict=True))
    draw_hazard(args.figure, points, axes, shown, curves, chances, f"{args.quantity} of {field}")


def _reply(study: "Study", fields: tuple[str, ...], written: Reply) -> Reply:
    """Each field's spread and two errors, as root mean squares over the points."""
    sizes = {}
    for name in ("std", "sampling_error", "model_error"):
        squares = np.ma.masked_invalid(getattr(study, name)).reshape(-1, len(fields)) ** 2
        sizes[name] = np.sqrt(np.ma.filled(squares.mean(axis=0), 0)).tolist()
    lines = [f"From {len(study.members):,} members, as root mean squares over the points:"]
    lines += [
        f"  {field}: the members spread by {std:.3g}; the mean's sampling error is {sampling:.2g}, "
        f"and the model's own error is {own:.2g}"
        for field, std, sampling, own in zip(fields, *sizes.values(), strict=True)
    ]
    facts = {"members": len(study.members), "fields": list(fields)} | sizes | written.facts
    return Reply("\n".join([*lines, written.text]), facts)
