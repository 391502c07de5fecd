"""Find a family's physical parameters from gauge readings."""

import argparse
from pathlib import Path

import numpy as np

from lrnr_jax.cli import saved
from lrnr_jax.cli.flags import add_reading
from lrnr_jax.cli.saved import add_readings, noise, readings
from lrnr_jax.cli.shell import NOT_GOOD, Reply
from lrnr_jax.formats.gauges import Gauges

NAME = "estimate"
EXAMPLES = """\
  lrnr estimate family readings.csv
  lrnr estimate fast _output --noise 0.01,0.05,2   (Clawpack gauge files)"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a family's FastLRNR, run or model")
    add_readings(parser)
    saved.add_gauges(parser.add_mutually_exclusive_group())
    add_reading(parser, only=("time", "encoding", "decimal"))


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.inversion.estimation import estimate
    from lrnr_jax.storage import load

    model = load(args.run)
    gauges = saved.gauges(args, model.axes)
    own = np.asarray(getattr(model, "gauges", ()))
    if len(own):
        if gauges:
            raise ValueError(f"{args.run} is a FastLRNR, which has its own gauges; give none")
        gauges = Gauges(own, getattr(model, "labels", None) or saved.numbered(len(own)))
    seen = readings(args, model, gauges)
    points = None if len(own) else seen.points
    found = estimate(model, seen.times, seen.readings, noise=noise(args), gauges=points)
    good = found.explained and not found.undetermined
    return Reply(str(found), found.as_dict(), NOT_GOOD * (not good))
