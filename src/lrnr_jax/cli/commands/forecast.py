"""Continue a saved model past its last frame, with the error to expect, and write a file."""

import argparse
from functools import partial
from pathlib import Path

from lrnr_jax.cli import saved
from lrnr_jax.cli.output import add_output, write_output
from lrnr_jax.cli.shell import NOT_GOOD, Reply
from lrnr_jax.common.arguments import check_positive, check_whole
from lrnr_jax.run.origin import muted, origin_of
from lrnr_jax.training.config import Config

NAME = "forecast"
EXAMPLES = """\
  lrnr forecast run --out ahead.nc                 (each frame up to the horizon)
  lrnr forecast run --tol 0.02 --times 0.04:0.045:11 --at 0.7 --out series.csv
  lrnr forecast family --parameters left=900 right=80 --out ahead.npz"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a run, or a model with --data")
    parser.add_argument(
        "--data", nargs="+", help="the frames that it was fitted to (default: the run's own)"
    )
    parser.add_argument(
        "--tol", type=float, default=0.1, help="the relative error of the horizon (default 0.1)"
    )
    parser.add_argument(
        "--refit-steps",
        type=int,
        metavar="N",
        help="of the backtest's own fit (default 2000); it is not needed after --withhold-last",
    )
    add_output(parser, "each frame up to the horizon")
    saved.add_parameters(parser)


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.forecasting.forecast import forecast, forecast_frame, warn_beyond

    model = saved.load_model(args.run)
    mu = saved.parameters(args, model.parameter_names)
    # Whatever can be refused is refused before the slow refit.
    check_positive(args.tol, "--tol")
    times = saved.times(args.times, model) if args.times else None
    refit = None
    if args.refit_steps is not None:
        refit = Config(steps=check_whole(args.refit_steps, "--refit-steps"))
    if args.out.exists() and not args.overwrite:
        raise FileExistsError(f"{args.out} exists; add --overwrite to replace it")
    model.units.scaled_inputs(model.time_range[1], mu)

    with muted():
        parts = origin_of(args.run, tuple(args.data or ())).parts()
    ahead = forecast(
        model, parts.train, tol=args.tol, refit=refit, withheld=None if refit else parts.last
    )
    if times is None:
        times = ahead.frame_times()
    trusted = warn_beyond(ahead, times)
    written = write_output(args, model, times, partial(forecast_frame, ahead, parameters=mu))
    facts = ahead.as_dict() | written.facts | {"errors": ahead.error(times).tolist()}
    return Reply(f"{ahead}\n{written.text}", facts, NOT_GOOD * (not trusted))
