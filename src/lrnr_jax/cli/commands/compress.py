"""Compress a saved model to a FastLRNR, for some gauges or a region."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from lrnr_jax.cli import saved
from lrnr_jax.cli.flags import add_reading
from lrnr_jax.cli.ranges import numbers
from lrnr_jax.cli.shell import NOT_GOOD, Reply

if TYPE_CHECKING:
    from lrnr_jax.model.model import Model
    from lrnr_jax.reduction.fast import FastLRNR

NAME = "compress"
EXAMPLES = """\
  lrnr compress run --at 0.3 0.7 --tol auto --out fast
  lrnr compress run --gauges gauges.csv --tol 1e-3 --out fast
  lrnr compress run --region 0.4,0.4 0.5,0.5 --method eim --out fast"""

# A tolerance this many times tighter than the automatic one is pointed out.
_NEEDLESSLY_TIGHT = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a run or a model")
    parser.add_argument("--out", type=Path, required=True, help="the folder to write")
    where = parser.add_mutually_exclusive_group(required=True)
    saved.add_gauges(where)
    where.add_argument("--region", nargs=2, metavar=("LOWER", "UPPER"), help="a box's corners")
    parser.add_argument(
        "--tol",
        type=_tolerance,
        default=1e-4,
        help="relative L2 error of each field (default 1e-4), or auto: a third of the model's own",
    )
    parser.add_argument(
        "--method",
        choices=["auto", "trained", "output", "eim"],
        default="auto",
        help="trained fits a small network, in up to a minute a gauge; output and eim (the "
        "paper's) select neurons, in seconds; auto, the default, takes the one that pays",
    )
    parser.add_argument("--max-rank", type=int, metavar="R", help="the most neurons in a layer")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier FastLRNR")
    add_reading(parser, only=("encoding", "decimal"))


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.reduction.compression import compress, saving
    from lrnr_jax.storage import save

    _check_out(args)
    model = saved.load_model(args.run)
    fast = compress(
        model,
        saved.gauges(args, model.axes),
        args.tol,
        region=args.region and [numbers(corner, "--region") for corner in args.region],
        method=args.method,
        max_rank=args.max_rank,
    )
    save(fast, args.out, overwrite=args.overwrite)
    selector = "eim" if args.method == "eim" else "output"
    facts = {
        "path": str(args.out),
        "method": "trained" if fast.scope.trained else selector,
        "widths": fast.widths,
        "tol": fast.scope.tol,
        "met": fast.met,
        "error": fast.error.tolist(),
        "closest": fast.scope.closest,
        "saving": saving(model, fast),
        "gauges": fast.labels,
    }
    outcome = fast.shortfall or (
        f"{'trained' if fast.scope.trained else 'selected'} widths {fast.widths}, within "
        f"{fast.error.max():.1e} of the model, which makes {facts['saving']:.1f} times as many "
        "multiplications"
    )
    text = f"Wrote {args.out}: {outcome}{_advice(model, fast)}"
    return Reply(text, facts, 0 if fast.met else NOT_GOOD)


def _tolerance(text: str) -> float | Literal["auto"]:
    try:
        return "auto" if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor auto") from None


def _check_out(args: argparse.Namespace) -> None:
    """Refuse now what `save` would refuse after minutes of training."""
    if (args.out / "lrnr.json").exists():
        if not args.overwrite:
            raise FileExistsError(f"{args.out} exists; choose another --out, or add --overwrite")
    elif args.out.is_file() or (args.out.is_dir() and any(args.out.iterdir())):
        raise FileExistsError(f"{args.out} exists and was not saved by lrnr; choose another --out")


def _advice(model: "Model", fast: "FastLRNR") -> str:
    from lrnr_jax.reduction.compression import auto_tolerance

    if model.accuracy is None or auto_tolerance(model) < _NEEDLESSLY_TIGHT * fast.scope.tol:
        return ""
    return (
        f"\nThe model's own error is far above --tol. --tol auto, here {auto_tolerance(model):g}, "
        "adds about 5% to that error, and allows a smaller network"
    )
