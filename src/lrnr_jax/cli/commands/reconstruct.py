"""Rebuild a family's whole field, past and future, with a 95% band, from gauge readings."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lrnr_jax.cli import saved
from lrnr_jax.cli.flags import add_reading
from lrnr_jax.cli.output import Points, Rows, add_output, write_output
from lrnr_jax.cli.readings import add_readings, noise, readings
from lrnr_jax.cli.shell import NOT_GOOD, Reply
from lrnr_jax.formats.gauges import read_gauges

if TYPE_CHECKING:
    from lrnr_jax.model.model import Model

NAME = "reconstruct"
EXAMPLES = """\
  lrnr reconstruct family readings.csv --out field.nc
  lrnr reconstruct family readings.csv --start unknown --gauges towns.csv --out towns_ahead.csv
  lrnr reconstruct family by_name.csv --stations buoys.csv --noise 0.01 --no-band --out field.nc"""

_DEFAULT_TIMES = 41
_ENDS = ("lower", "upper")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a family's run or model")
    add_readings(parser)
    parser.add_argument(
        "--stations",
        type=Path,
        metavar="CSV",
        help="where the gauges stand, if READINGS names them",
    )
    parser.add_argument(
        "--start",
        nargs="+",
        metavar="T",
        help="when the model's first frame falls on the readings' clock: a time or date, the "
        "earliest and the latest, or 'unknown' (default: the clocks are the same)",
    )
    parser.add_argument(
        "--no-band", action="store_true", help="leave out FIELD_lower and FIELD_upper; it is faster"
    )
    add_output(parser, f"{_DEFAULT_TIMES} from the start to the end of the model")
    add_reading(parser, only=("time",))


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.inversion.reconstruction import model_times, reconstruct
    from lrnr_jax.model.model import predict_frame

    model = saved.load_model(args.run)
    stations = args.stations and read_gauges(
        args.stations, axes=model.axes, encoding=args.encoding, decimal=args.decimal
    )
    seen = readings(args, model, stations)
    start = args.start
    if start:
        start = "unknown" if start == ["unknown"] else saved.times(start, model, "--start")
    field = reconstruct(
        model,
        seen.points,
        seen.times,
        seen.readings,
        noise=noise(args),
        start=start,
        labels=seen.labels,
    )
    times = np.linspace(*field.time_range, _DEFAULT_TIMES)
    times = saved.times(args.times, model) if args.times else times
    model.units.time.warn_outside(model_times(field, times)[:, None])

    def values(time: float, points: Points) -> Rows:
        best = predict_frame(model, model_times(field, time)[0], points, field.parameters)
        if args.no_band:
            return best
        return np.hstack([best, *(end[0] for end in field.band(time, points))])

    ends = () if args.no_band else _ENDS
    names = [*model.fields, *(f"{name}_{end}" for end in ends for name in model.fields)]
    written = write_output(args, _with_units_of_the_band(model), times, values, names)
    good = field.explained and not field.estimate.undetermined
    return Reply(f"{field}\n{written.text}", field.as_dict() | written.facts, NOT_GOOD * (not good))


def _with_units_of_the_band(model: "Model") -> "Model":
    """`model`, whose metadata gives the ends of each field's band the unit of that field."""
    known = model.metadata.units
    ends = [
        (f"{name}_{end}", unit) for name, unit in known if name in model.fields for end in _ENDS
    ]
    metadata = replace(model.metadata, units=(*known, *ends))
    return replace(model, units=replace(model.units, metadata=metadata))
