"""Find a family's physical parameters from gauge readings."""

import argparse
from pathlib import Path

import numpy as np

from lrnr_jax.cli import saved
from lrnr_jax.cli.flags import add_reading
from lrnr_jax.cli.shell import NOT_GOOD, Reply
from lrnr_jax.formats.gauges import read_readings

NAME = "estimate"
EXAMPLES = """\
  lrnr estimate family readings.csv
  lrnr estimate fast _output --noise 0.01,0.05,2   (Clawpack gauge files)"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a family's FastLRNR, run or model")
    parser.add_argument(
        "readings", type=Path, metavar="READINGS", help="a table, or Clawpack gauge files"
    )
    saved.add_gauges(parser.add_mutually_exclusive_group())
    parser.add_argument(
        "--noise", metavar="A,B", help="each field's noise, in its units (default: estimated)"
    )
    add_reading(parser, only=("time", "encoding", "decimal"))


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.inference.estimation import estimate
    from lrnr_jax.storage.models import load

    model = load(args.run)
    given, own = saved.gauges(args, model.axes), np.asarray(getattr(model, "gauges", ()))
    if given and len(own):
        raise ValueError(f"{args.run} is a FastLRNR, which has its own gauges; give none")
    seen = read_readings(
        args.readings,
        gauges=own if len(own) else given,
        fields=model.fields,
        axes=model.axes,
        time=args.time_name,
        encoding=args.encoding,
        decimal=args.decimal,
    )
    found = estimate(
        model,
        seen.times,
        seen.readings,
        noise=saved.numbers(args.noise, "--noise") if args.noise else None,
        gauges=None if len(own) else seen.points,
    )
    return Reply(str(found), found.as_dict(), NOT_GOOD * bool(found.undetermined))
