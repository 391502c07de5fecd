"""Fit a model to snapshots, and score it on frames that it never saw."""

import argparse
from pathlib import Path

from lrnr_jax.cli.dataset import add_dataset, load_dataset
from lrnr_jax.cli.flags import add_settings, settings
from lrnr_jax.cli.shell import Reply
from lrnr_jax.run.folder import add_folder, check_free
from lrnr_jax.runtime.cluster import in_cluster, join_cluster

NAME = "fit"
EXAMPLES = """\
  lrnr fit --example euler1d --out run --seconds 60
  lrnr fit _output --out run --fields eta --dry-tolerance 1e-3
  lrnr fit _output --out run --resume
  lrnr fit --runs runs.csv --out family --config run/config.toml"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_dataset(parser)
    add_job(parser)
    cluster = parser.add_argument_group("several hosts (under SLURM these are not needed)")
    cluster.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    cluster.add_argument("--processes", type=int, metavar="N", help="how many there are")
    cluster.add_argument("--process-id", type=int, metavar="I", help="this one's number, from 0")
    cluster.add_argument(
        "--join-seconds",
        type=float,
        default=120.0,
        metavar="S",
        help="how long to wait for the others (default 120)",
    )


def add_job(parser: argparse.ArgumentParser, out: Path | None = None) -> None:
    """Add the arguments that `run_job` reads."""
    add_folder(parser, out)
    parser.add_argument(
        "--checkpoint-seconds",
        type=float,
        default=60.0,
        metavar="S",
        help="the time between checkpoints (default 60)",
    )
    add_settings(parser)


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    settings(args)
    first = join_cluster(args.coordinator, args.processes, args.process_id, args.join_seconds) == 0
    if first:
        check_free(args.out, overwrite=args.overwrite, resume=args.resume)
    # Each host is to read only its own frames.
    args.lazy = args.lazy or (in_cluster() and not args.example)
    train, withheld, title = load_dataset(args)

    from lrnr_jax.run.job import run_job

    return run_job(args, train, withheld, title)
