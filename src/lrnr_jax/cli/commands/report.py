"""Show a run's errors and verdict, and rebuild its page if need be; or score it on other data."""

import argparse
from dataclasses import replace
from pathlib import Path

from lrnr_jax.cli.flags import add_land, add_reading, reading, reading_flag
from lrnr_jax.cli.launch import exit_code, run_summary
from lrnr_jax.cli.saved import load_model
from lrnr_jax.cli.shell import NOT_GOOD, Reply
from lrnr_jax.evaluation.scoreboard import scoreboard
from lrnr_jax.run.folder import PAGE, read_metrics
from lrnr_jax.run.origin import origin_of

NAME = "report"
EXAMPLES = """\
  lrnr report run
  lrnr report run --data other_output"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a folder that lrnr fit wrote")
    parser.add_argument(
        "--data",
        nargs="+",
        help="score on this, read as the run's own data was, and leave the run as it is",
    )
    add_land(parser)
    add_reading(parser)


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    if args.data:
        return _on_other_data(args)
    if given := reading(args):
        raise ValueError(
            f"{reading_flag(next(iter(given)))} says how to read --data; give that too"
        )
    if not args.run.is_dir():
        raise FileNotFoundError(f"{args.run} does not exist, or is no folder; give a run's folder")
    metrics = read_metrics(args.run)
    page = args.run / PAGE
    if not page.exists():
        from lrnr_jax.run.reporting import rebuild_page

        rebuild_page(args.run, metrics, load_model(args.run))
    return Reply(f"{run_summary(metrics)}\nOpen {page}", metrics, exit_code(metrics))


def _on_other_data(args: argparse.Namespace) -> Reply:
    from lrnr_jax.evaluation.summary import score_on

    model = load_model(args.run)
    given = reading(args)
    origin = origin_of(args.run, tuple(args.data), given)
    origin = replace(origin, keep_land=origin.keep_land or args.keep_land)
    scores = score_on(model, origin.read())
    lines = [scoreboard(scores)]
    if recalled := sorted(origin.options.keys() - given.keys()):
        lines.insert(0, f"Read with the run's own {', '.join(map(reading_flag, recalled))}\n")
    if scores["useless"]:
        lines.append("\nThe model is useless for this data: it misses most of what varies.")
    return Reply("\n".join(lines), scores, NOT_GOOD * scores["useless"])
