"""Rebuild a family's whole field, past and future, with a 95% band, from gauge readings."""

import argparse
from pathlib import Path

import numpy as np

from lrnr_jax.cli import saved
from lrnr_jax.cli.flags import add_reading
from lrnr_jax.cli.output import Points, Rows, add_output, band_units, with_units, write_output
from lrnr_jax.cli.saved import add_readings, noise, readings
from lrnr_jax.cli.shell import NOT_GOOD, Reply
from lrnr_jax.formats.gauges import read_gauges

NAME = "reconstruct"
EXAMPLES = """\
  lrnr reconstruct family readings.csv --out field.nc
  lrnr reconstruct family readings.csv --start unknown --gauges towns.csv --out towns_ahead.csv
  lrnr reconstruct family by_name.csv --stations buoys.csv --noise 0.01 --no-band --out field.nc"""

_DEFAULT_TIMES = 41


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
    from lrnr_jax.inversion.estimation import model_times, reconstruct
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

    ends = {} if args.no_band else band_units(model)
    written = write_output(args, with_units(model, ends), times, values, [*model.fields, *ends])
    good = field.explained and not field.estimate.undetermined
    return Reply(f"{field}\n{written.text}", field.as_dict() | written.facts, NOT_GOOD * (not good))
