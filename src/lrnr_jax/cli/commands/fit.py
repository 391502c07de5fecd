"""Fit a model to snapshots, and score it on frames that it never saw."""

import argparse
from dataclasses import replace

from lrnr_jax.cli.flags import add_dataset, origin, settings
from lrnr_jax.cli.launch import add_job, launch
from lrnr_jax.cli.shell import Reply, show_stage
from lrnr_jax.common.extras import importing
from lrnr_jax.common.notices import gathered, notice
from lrnr_jax.run.folder import check_free, has_checkpoint
from lrnr_jax.run.origin import resumed
from lrnr_jax.runtime.cluster import in_cluster, join_cluster

NAME = "fit"
EXAMPLES = """\
  lrnr fit --example euler1d --out run --seconds 60
  lrnr fit _output --out run --fields eta
  lrnr fit "steps/u_*.csv" --out run --withhold-last 4
  lrnr fit _output --out run --resume
  lrnr fit runs.csv --out family --config run/config.toml"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_dataset(parser)
    parser.add_argument(
        "--withhold-last",
        type=int,
        default=0,
        metavar="N",
        help="also withhold the last N frames of each run, and score a forecast on them",
    )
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


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    # Mistakes in the flags and the folder are found before the data, which may be slow, is read.
    settings(args)
    source = origin(args)
    first = join_cluster(args.coordinator, args.processes, args.process_id, args.join_seconds) == 0
    if first:
        check_free(args.out, overwrite=args.overwrite, resume=args.resume)
    if args.resume and has_checkpoint(args.out):
        source = resumed(source, args.out)
    if in_cluster() and not source.example:
        # Each host is to read only its own frames.
        source = replace(source, options=source.options | {"lazy": True})
    show_stage("reading")
    # Notices wait until the imports end, since those may change the warning filters meanwhile.
    with gathered() as notices, importing("jax", "optax", "flax.struct"):
        parts = source.parts()
    for message in notices:
        notice(message)
    return launch(args, parts, source.title, origin=source)
