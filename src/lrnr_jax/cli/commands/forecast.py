"""Continue a saved model past its last frame, with the error to expect, and write a file."""

import argparse
import csv
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lrnr_jax.cli import saved
from lrnr_jax.cli.output import add_output, write_output
from lrnr_jax.cli.shell import NOT_GOOD, Reply
from lrnr_jax.common.arguments import check_positive, check_whole
from lrnr_jax.formats.tables.header import text_cell
from lrnr_jax.formats.write import format_of
from lrnr_jax.run.origin import muted, origin_of
from lrnr_jax.training.config import Config

if TYPE_CHECKING:
    from lrnr_jax.forecasting.forecast import Forecast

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
        origin = origin_of(args.run, tuple(args.data or ()))
        # Linear dynamics need every frame of a run, those that the fit withheld included.
        parts = (origin if model.parameter_names else replace(origin, withhold=0)).parts()
    ahead = forecast(
        model, parts.train, tol=args.tol, refit=refit, withheld=None if refit else parts.last
    )
    if times is None:
        times = ahead.frame_times()
    trusted = warn_beyond(ahead, times)
    written = _write(args, ahead, times, partial(forecast_frame, ahead, parameters=mu))
    facts = ahead.as_dict() | written.facts | {"errors": ahead.error(times).tolist()}
    return Reply(f"{ahead}\n{written.text}", facts, NOT_GOOD * (not trusted))


def _write(
    args: argparse.Namespace,
    ahead: "Forecast",
    times: np.ndarray,
    values: Callable[[float, np.ndarray], np.ndarray],
) -> Reply:
    """Write the forecast with its expected errors, in a way that moves none of its columns."""
    model = ahead.model
    names = [f"{field}_expected_error" for field in model.fields]
    format = format_of(args.out, args.format)
    if format not in ("npz", "csv", "clawpack"):

        def with_errors(time: float, points: np.ndarray) -> np.ndarray:
            return np.hstack([values(time, points), ahead.error(time).repeat(len(points), axis=0)])

        return write_output(args, model, times, with_errors, [*model.fields, *names])

    table = args.out.with_name(f"{args.out.stem}_expected_error.csv")
    if format != "npz" and table.exists() and not args.overwrite:
        raise FileExistsError(f"{table} exists; add --overwrite to replace it")
    written = write_output(args, model, times, values)
    if format == "npz":
        with np.load(args.out) as stored:
            errors = ahead.error(stored["times"])
        with zipfile.ZipFile(args.out, "a") as file, file.open("expected_error.npy", "w") as entry:
            np.save(entry, errors)
        return written
    with table.open("w", newline="", encoding="utf-8") as text:
        rows = np.column_stack([times, ahead.error(times)]).tolist()
        csv.writer(text).writerows([["t", *map(text_cell, names)], *rows])
    return written._replace(text=f"{written.text}, and the expected errors to {table}")
