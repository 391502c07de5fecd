"""Evaluate a saved model on a grid, on a mesh, at gauges or along a track, and write a file."""

import argparse
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lrnr_jax.cli import saved
from lrnr_jax.cli.output import Points, Rows, add_output, band_units, with_units, write_output
from lrnr_jax.cli.shell import Reply, keep_compilations

NAME = "predict"
EXAMPLES = """\
  lrnr predict run --times 0:0.038:400 --grid 2000 --out fine.nc
  lrnr predict run --times 0.5 --grid -1:1:300 -1:1:200 --out frames   (Clawpack frames)
  lrnr predict run --times 2024-02-01:2024-02-08:29 --mesh --out week.pvd   (for ParaView)
  lrnr predict run --gauges gauges.csv --out series.csv   (with a column of times, a track)
  lrnr predict family --parameters left=900 right=80 --at 0.3 0.7 --out series.npz"""

_DEFAULT_TIMES = 101


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a run, a model or a FastLRNR")
    add_output(parser, f"{_DEFAULT_TIMES} over the fitted range")
    saved.add_parameters(parser)
    parser.add_argument(
        "--band", action="store_true", help="add FIELD_lower and FIELD_upper, a 95%% band"
    )


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.model.model import Model, predict_frame
    from lrnr_jax.storage import load

    keep_compilations()
    model = saved.load_model(args.run) if args.band else load(args.run)
    mu = saved.parameters(args, model.parameter_names)
    if args.times:
        times = saved.times(args.times, model)
    else:
        times = np.unique(np.linspace(*model.time_range, _DEFAULT_TIMES))
    # This warns of times and parameters outside the fitted range, once for all.
    model.units.scaled_inputs(times, mu)

    def values(time: float, points: Points) -> Rows:
        if isinstance(model, Model):
            # Its float64 keeps a small wave on a deep sea.
            best = predict_frame(model, time, points, mu)
            ends = model.band([time], points, parameters=mu) if args.band else ()
            return np.hstack([best, *(end[0] for end in ends)])
        own_gauges = len(model.gauges) > 0
        return np.asarray(model.predict([time], None if own_gauges else points, parameters=mu))[0]

    def along(track: Float[np.ndarray, " N"], points: Points) -> Rows:
        assert isinstance(model, Model)
        return np.asarray(model.predict_at(track, points, parameters=mu))

    if args.band:
        units = band_units(model)
        return write_output(args, with_units(model, units), times, values, [*model.fields, *units])
    return write_output(
        args, model, times, values, along=along if isinstance(model, Model) else None
    )
