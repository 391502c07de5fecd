"""The commands for a family of runs: estimate, reconstruct, place, propagate and suggest."""

import ast
import itertools
from argparse import Namespace
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import attrgetter, methodcaller
from pathlib import Path

import numpy as np

import lrnr_jax as lrnr
from lrnr_jax.cli import output, saved
from lrnr_jax.cli.flags import AT, GAUGES, OVERWRITE, REGION, TEXT, TIME_NAME, names_in, run_flag
from lrnr_jax.cli.output import Output, Points, Rows, check_new, columns_of, write_table
from lrnr_jax.cli.saved import Saved, numbers
from lrnr_jax.cli.shell import NOT_GOOD, Reply, command, flag, one_of
from lrnr_jax.common.notices import gathered
from lrnr_jax.formats.read import find_run_table, path_column
from lrnr_jax.formats.tables.table import Table, label_cell, read_table, text_cell
from lrnr_jax.run.origin import Origin, origin_of

_TIMES = 41
_QUANTITIES = ("max", "value", "arrival")
# Points per axis in 1d, in 2d and beyond. Each is evaluated for every member and time.
_PROPAGATED_POINTS = (200, 50, 14)
_EXCEEDANCE_CURVES = 6
_SPREADS = ("std", "sampling_error", "model_error")
# How to get a statistic from a study, and its unit for each field.
_Statistic = tuple[Callable[["lrnr.Study"], np.ndarray], Mapping[str, str]]

_FAMILY = run_flag("a family's run or model")
_READINGS = (
    flag("READINGS", "a table, or Clawpack gauge files", type=Path),
    flag("--noise A,B", "each field's noise, in its units (default: estimated)"),
    TIME_NAME,
)


@command(run_flag("a family's FastLRNR, run or model"), *_READINGS, one_of(GAUGES, AT), *TEXT)
def estimate(args: Namespace) -> Reply:
    """Find a family's physical parameters from gauge readings.

    lrnr estimate family readings.csv
    lrnr estimate fast _output --noise 0.01,0.05,2   (Clawpack gauge files)
    """
    model = saved.load(args.run)
    built_in = saved.own_gauges(args, model)
    seen = _readings(args, model, built_in or saved.gauges(args, model))
    points = None if built_in else seen.points
    found = lrnr.estimate(model, seen.times, seen.readings, noise=_noise(args), gauges=points)
    good = found.explained and not found.undetermined
    return Reply(str(found), found.as_dict(), 0 if good else NOT_GOOD)


def _readings(args: Namespace, model: Saved, gauges: lrnr.Gauges | None) -> lrnr.Readings:
    """The readings in the model's fields and unit of time; at `gauges`, if those are known."""
    return lrnr.read_readings(
        args.readings,
        gauges=gauges,
        fields=model.fields,
        axes=model.axes,
        time=args.time_name,
        metadata=model.metadata,
        **saved.text_options(args),
    )


def _noise(args: Namespace) -> np.ndarray | None:
    return numbers(args.noise, "--noise") if args.noise else None


@command(
    _FAMILY,
    *_READINGS,
    flag("--stations CSV", "where the gauges stand, if READINGS names them", type=Path),
    flag(
        "--start T",
        "when the model's first frame falls on the readings' clock: a time or date, the earliest "
        "and the latest, or 'unknown' (default: the clocks are the same)",
        nargs="+",
    ),
    flag("--no-band", "leave out FIELD_lower and FIELD_upper; it is faster"),
    *output.output_flags(f"{_TIMES} from the start to the end of the model"),
)
def reconstruct(args: Namespace) -> Reply:
    """Rebuild a family's whole field, past and future, with a 95% band, from gauge readings.

    lrnr reconstruct family readings.csv --out field.nc
    lrnr reconstruct family readings.csv --start unknown --gauges towns.csv --out towns_ahead.csv
    lrnr reconstruct family by_name.csv --stations buoys.csv --noise 0.01 --no-band --out field.nc
    """
    from lrnr_jax.inversion.estimation import model_times
    from lrnr_jax.model.model import predict_frame

    model = saved.load_model(args.run)
    seen = _readings(args, model, saved.gauges_in(args.stations, args, model))
    out = Output(args, model)
    start = args.start
    if start:
        start = "unknown" if start == ["unknown"] else saved.times(start, model, "--start")
    options = {"noise": _noise(args), "start": start, "labels": seen.labels}
    field = lrnr.reconstruct(model, seen.points, seen.times, seen.readings, **options)
    times = out.times_or_even(field.time_range, _TIMES)
    model.units.time.warn_outside(model_times(field, times)[:, None])

    def values(time: float, points: Points) -> Rows:
        best = predict_frame(model, model_times(field, time)[0], points, field.parameters)
        ends = () if args.no_band else field.band(time, points)
        return np.hstack([best, *(end[0] for end in ends)])

    written = out.write(times, values, columns_of(model, band=not args.no_band))
    code = 0 if field.explained and not field.estimate.undetermined else NOT_GOOD
    return Reply(f"{field}\n{written.text}", field.as_dict() | written.facts, code)


@command(
    _FAMILY,
    flag("COUNT", "how many gauges", type=int),
    REGION,
    flag("--candidates CSV", "places to choose among", type=Path),
    flag("--times T", "when they will be read (default: throughout)", nargs="+"),
    flag("--fields A,B", "what they measure (default: every field)", type=names_in),
    flag("--noise A,B", "of those, in their units (default: 1%% of their deviation)"),
    flag("--out CSV", "also write them to this table", type=Path),
    OVERWRITE,
    *TEXT,
)
def place(args: Namespace) -> Reply:
    """Choose the gauges whose readings determine a family's parameters best.

    lrnr place family 3 --out gauges.csv
    lrnr place family 3 --region 150e3,20e3 180e3,300e3 --times 0:1200:21 --fields eta
    lrnr place family 2 --candidates moorings.csv
    """
    check_new(args.out, args)
    model = saved.load_model(args.run)
    candidates = saved.gauges_in(args.candidates, args, model)
    points = lrnr.place_gauges(
        model,
        args.count,
        region=saved.region(args),
        candidates=candidates.points if candidates else None,
        times=args.times and saved.times(args.times, model),
        fields=args.fields,
        noise=_noise(args),
    ).tolist()
    labels = saved.numbered(len(points))
    if candidates:
        labels = tuple(candidates.labels[candidates.points.tolist().index(p)] for p in points)
    rows = [[label_cell(label), *point] for label, point in zip(labels, points, strict=True)]
    facts = {"axes": list(model.axes), "labels": list(labels), "points": points}
    return Reply(write_table(args.out, ["gauge", *model.axes], rows), facts)


@command(
    run_flag("a family's run, model or FastLRNR"),
    flag(
        "--inputs NAME=X",
        "for each parameter a number, LOW:HIGH, or a scipy.stats distribution: norm(2,0.1)",
        nargs="+",
    ),
    flag("--samples CSV", "your own samples, with a column per parameter", type=Path),
    flag("--quantity Q", "max, value or arrival", choices=_QUANTITIES, default="max"),
    flag("--threshold A,B", "for arrival: the value that each field must rise to"),
    flag("--members N", "how many to draw (default 1024)", type=int),
    flag("--seed SEED", "of the draws", type=int, default=0),
    flag("--quantiles P,Q", "their probabilities", default="0.05,0.5,0.95"),
    flag("--exceed A,B", "levels, for the probability that each is exceeded"),
    flag("--sobol", "add Sobol indices; k parameters cost k + 2 times more"),
    flag("--figure PNG", "draw the first field's maps and curves", type=Path),
    *output.output_flags(f"{_TIMES} over the fitted range"),
)
def propagate(args: Namespace) -> Reply:
    """Map the statistics of a quantity when a family's parameters are uncertain.

    lrnr propagate family --inputs "height=lognorm(0.3,scale=2)" strike=-20:20 --out hazard.nc
    lrnr propagate family --samples draws.csv --exceed 0.5 --sobol --out maps.nc --figure maps.png
    lrnr propagate family --samples draws.csv --quantity arrival --threshold 0.05 --out arrival.nc
    """
    model = saved.load(args.run)
    if args.figure and args.figure.suffix not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--figure is {args.figure}; give a .png, .pdf or .svg file")
    check_new(args.figure, args)
    inputs = _inputs(args, model.parameter_names)
    out = Output(args, model)
    by_time = args.quantity == "value"
    times = out.times_or_even(model.time_range, _TIMES)
    if out.track and not by_time:  # The quantity is then taken over the whole fitted range.
        times = np.unique(np.linspace(*model.time_range, _TIMES))
    threshold = args.threshold and numbers(args.threshold, "--threshold")
    options = {"threshold": threshold, "members": args.members, "seed": args.seed}
    statistics = _statistics(args, model)
    built_in = saved.own_gauges(args, model)
    studied, study, maps = np.empty(0), None, {}

    def values(time: float, points: Points) -> Rows:
        nonlocal studied, study, maps
        # One study serves all the times, except on a track, where each has points of its own.
        when = np.array([time]) if out.track and by_time else times
        if out.track or not np.array_equal(points, studied):
            where = None if built_in else points
            study = lrnr.propagate(model, inputs, when, where, args.quantity, **options)
            studied, maps = points, {name: of(study) for name, (of, _) in statistics.items()}
        frame = int(abs(when - time).argmin()) if by_time else ...
        rows = np.hstack([statistic[frame] for statistic in maps.values()])
        return np.where(np.isfinite(rows), rows, np.nan)

    columns = {
        f"{field}_{name}": units.get(field, "")
        for name, (_, units) in statistics.items()
        for field in model.fields
    }
    written = out.write(times if by_time else times[-1:], values, columns, grid=_PROPAGATED_POINTS)
    if study is None:
        raise ValueError("no point lies in the model's domain; check their units and order")
    if args.figure:
        _draw(args, model, studied, study, maps)
    return _summary(study, model.fields, written)


def _inputs(args: Namespace, names: tuple[str, ...]) -> dict[str, object]:
    inputs: dict[str, object] = {}
    if args.samples:
        table = read_table(args.samples, **saved.text_options(args))
        inputs |= {name: table.numbers(name) for name in names if name in table.names}
        if not inputs or len(table.numbers(next(iter(inputs)))) < 3:
            raise ValueError(f"{args.samples} needs three or more rows of some of {list(names)}")
    for entry in args.inputs or ():
        name = max((n for n in names if entry.startswith(f"{n}=")), key=len, default=None)
        if name is None or name in inputs:
            raise ValueError(f"--inputs has {entry!r}; give each of {list(names)} once, as NAME=X")
        inputs[name] = _distribution(entry.removeprefix(f"{name}="))
    return inputs


def _distribution(text: str) -> object:
    """A number, a range, or a call of a SciPy distribution. The text is parsed, and never run."""
    from scipy import stats

    with suppress(SyntaxError, ValueError, TypeError):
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
    raise ValueError(
        f"--inputs has {text!r}; write a number, LOW:HIGH, or a distribution of scipy.stats with "
        "its arguments, such as norm(2,0.1)"
    )


def _statistics(args: Namespace, model: Saved) -> dict[str, _Statistic]:
    """The statistics that the flags ask for, by name."""
    units = columns_of(model)
    if args.quantity == "arrival":
        units = dict.fromkeys(units, model.metadata.time_units)
    # A spread of times is a duration, which has no reference date.
    spreads = {field: unit.partition(" since ")[0] for field, unit in units.items()}
    found: dict[str, _Statistic] = {"mean": (attrgetter("mean"), units)}
    found |= {name: (attrgetter(name), spreads) for name in _SPREADS}
    for p in numbers(args.quantiles, "--quantiles"):
        if not 0 <= p <= 1:
            raise ValueError(f"--quantiles is {args.quantiles}; give probabilities from 0 to 1")
        found[f"q{100 * p:g}"] = methodcaller("quantile", p), units
    for level in numbers(args.exceed, "--exceed") if args.exceed else ():
        found[f"above_{level:g}"] = methodcaller("exceedance", level), {}
    for kind in ("sobol_first", "sobol_total") if args.sobol else ():
        for name in model.parameter_names:
            found[f"{kind}_{name}"] = partial(_sobol_index, kind, name), {}
    return found


def _sobol_index(kind: str, parameter: str, study: "lrnr.Study") -> np.ndarray:
    return getattr(study, kind)[parameter]


def _draw(
    args: Namespace, model: Saved, points: Points, study: "lrnr.Study", maps: dict[str, np.ndarray]
) -> None:
    """Draw the first field. If the quantity is the value at each time, draw the last time."""
    from lrnr_jax.report.hazard import draw_hazard

    field = model.fields[0]
    frame = -1 if args.quantity == "value" else ...
    chances = np.geomspace(1, 1 / len(study.members), 100)
    # The curves are at points from the highest mean to the lowest.
    order = np.argsort(np.nan_to_num(study.mean[frame][:, 0], nan=-np.inf))[::-1]
    chosen = order[np.unique(np.linspace(0, len(order) - 1, _EXCEEDANCE_CURVES).astype(int))]
    levels = np.stack([study.quantile(1 - chance)[frame][chosen, 0] for chance in chances], axis=1)
    places = [", ".join(f"{x:.4g}" for x in point) for point in points[chosen]]
    shown = {f"{field}_{name}": statistic[frame][:, 0] for name, statistic in maps.items()}
    curves = dict(zip(places, levels, strict=True))
    title = f"{args.quantity} of {field}"
    draw_hazard(args.figure, points, model.axes, shown, curves, chances, title)


def _summary(study: "lrnr.Study", fields: tuple[str, ...], written: Reply) -> Reply:
    """Each field's spread and two errors, as root mean squares over the points."""
    sizes = {}
    for name in _SPREADS:
        squares = np.ma.masked_invalid(getattr(study, name)).reshape(-1, len(fields)) ** 2
        sizes[name] = np.sqrt(np.ma.filled(squares.mean(axis=0), 0)).tolist()
    lines = [f"From {len(study.members):,} members, as root mean squares over the points:"]
    lines += [
        f"  {field}: the members spread by {std:.3g}; the mean's sampling error is {sampling:.2g}, "
        f"and the model's own error is {error:.2g}"
        for field, std, sampling, error in zip(fields, *sizes.values(), strict=True)
    ]
    facts = {"members": len(study.members), "fields": list(fields)} | sizes | written.facts
    return Reply("\n".join([*lines, written.text]), facts)


@command(
    _FAMILY,
    flag("COUNT", "how many runs", type=int),
    flag("--runs CSV", "the table of runs (default: the one it was fitted to)", type=Path),
    flag("--out CSV", "also write the rows to this file", type=Path),
    OVERWRITE,
)
def suggest(args: Namespace) -> Reply:
    """Suggest the runs to simulate next, as rows for a family's table of runs.

    lrnr suggest family 4 --out next.csv
    lrnr fit --runs runs.csv --start family --out family2   (once they are simulated and added)
    """
    from lrnr_jax.inversion.response import check_family

    check_new(args.out, args)
    model = saved.load_model(args.run)
    check_family(model, str(args.run))
    try:
        origin = origin_of(args.run)
    except ValueError:
        origin = Origin()
    path = args.runs or origin.runs or find_run_table(next(iter(origin.paths), None), None, None)
    if not path:
        raise ValueError(f"{args.run} does not record its table of runs; give --runs")
    if args.out and args.out.resolve() == Path(path).resolve():
        raise ValueError(f"{args.out} is the table of runs itself; write the new rows elsewhere")
    with gathered():  # The user had these notices during the fit.
        runs = lrnr.suggest_runs(model, replace(origin, runs=str(path)).read(), args.count).tolist()

    encoding, decimal = map(origin.options.get, ("encoding", "decimal"))
    table = read_table(Path(path), encoding=encoding, decimal=decimal)
    column = str(path_column(table))
    taken = list(table.strings(column))
    names = (f"suggested{i}{Path(taken[0]).suffix}" for i in itertools.count(1))
    paths = list(itertools.islice((name for name in names if name not in taken), len(runs)))
    rows = []
    for run_path, run in zip(paths, runs, strict=True):
        cells = {column: text_cell(run_path), **dict(zip(model.parameter_names, run, strict=True))}
        rows.append([cells.get(name, _category(table, name, cells)) for name in table.names])
    facts = {"names": list(model.parameter_names), "parameters": runs, "paths": paths}
    return Reply(write_table(args.out, table.names, rows), facts)


def _category(table: Table, name: str, cells: Mapping[str, object]) -> str:
    """The text that a row's indicators stand for; empty if the column holds no categories."""
    first, *others = dict.fromkeys(table.strings(name))
    if not others or f"{name}_{others[0]}" not in cells:
        return ""
    return text_cell(next((other for other in others if cells[f"{name}_{other}"]), first))
