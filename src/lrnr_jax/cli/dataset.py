"""The arguments that choose a run's data, and what to withhold of it."""

import argparse

from lrnr_jax.cli.flags import add_reading, number_or_date, reading
from lrnr_jax.run.origin import Origin

DATA_HELP = "a folder, a file, a pattern, or the files of one run"


def add_dataset(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that `origin` reads."""
    source = parser.add_mutually_exclusive_group(required=True)
    # argparse takes a positional as absent only if its value is its very default.
    source.add_argument("data", nargs="*", default=[], metavar="DATA", help=DATA_HELP)
    source.add_argument("--example", metavar="NAME", help="data that ships with lrnr: euler1d")
    source.add_argument(
        "--runs", metavar="CSV", help="a family: a column 'path', and one a parameter"
    )
    parser.add_argument(
        "--time-range",
        type=number_or_date,
        nargs=2,
        metavar=("FROM", "TO"),
        help="use only these times or dates",
    )
    parser.add_argument(
        "--withhold",
        type=int,
        default=5,
        metavar="N",
        help="score on every N-th frame (of a family, run) and train on the rest; 0 trains on all "
        "(default 5)",
    )
    add_land(parser)
    add_reading(parser)


def add_land(parser: argparse.ArgumentParser) -> None:
    """Add `--keep-land`."""
    parser.add_argument(
        "--keep-land", action="store_true", help="keep shallow-water cells that are never wet"
    )


def origin(args: argparse.Namespace) -> Origin:
    """How the arguments say to read and split the data."""
    return Origin(
        paths=tuple(args.data),
        example=args.example,
        runs=args.runs,
        options=reading(args),
        keep_land=args.keep_land,
        time_range=args.time_range and tuple(args.time_range),
        withhold=args.withhold,
        withhold_last=getattr(args, "withhold_last", 0),
    )
