"""Compress a saved model to a FastLRNR, for some gauges or a region."""

import argparse
from pathlib import Path

from lrnr_jax.cli import saved
from lrnr_jax.cli.flags import add_reading
from lrnr_jax.cli.shell import NOT_GOOD, Reply

NAME = "compress"
EXAMPLES = """\
  lrnr compress run --at 0.3 0.7 --out fast
  lrnr compress run --gauges gauges.csv --tol 1e-3 --out fast
  lrnr compress run --region 0.4,0.4 0.5,0.5 --out fast"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a run or a model")
    parser.add_argument("--out", type=Path, required=True, help="the folder to write")
    where = parser.add_mutually_exclusive_group(required=True)
    saved.add_gauges(where)
    where.add_argument("--region", nargs=2, metavar=("LOWER", "UPPER"), help="a box's corners")
    parser.add_argument(
        "--tol", type=float, default=1e-4, help="relative L2 error of each field (default 1e-4)"
    )
    parser.add_argument(
        "--method", choices=["output", "eim"], default="output", help="eim is the paper's"
    )
    parser.add_argument("--max-rank", type=int, metavar="R", help="the most neurons in a layer")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier FastLRNR")
    add_reading(parser, only=("encoding", "decimal"))


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.reduction.fast.compression import compress
    from lrnr_jax.storage.models import save

    if (args.out / "lrnr.json").exists() and not args.overwrite:
        raise FileExistsError(f"{args.out} exists; choose another --out, or add --overwrite")
    model = saved.load_model(args.run)
    gauges = saved.gauges(args, model.axes)
    fast = compress(
        model,
        gauges.points if gauges else None,
        args.tol,
        region=args.region and [saved.numbers(corner, "--region") for corner in args.region],
        method=args.method,
        max_rank=args.max_rank,
    )
    save(fast, args.out, overwrite=args.overwrite)
    error = float(fast.error.max())
    facts = {"path": str(args.out), "widths": fast.widths, "error": fast.error.tolist()}
    text = f"Wrote {args.out}: widths {fast.widths}, within {error:.1e} of the model"
    return Reply(text, facts, NOT_GOOD * (error > args.tol))
