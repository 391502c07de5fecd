"""Write a FastLRNR or a model as C, Fortran or ONNX, to run without Python."""

import argparse
from pathlib import Path

from lrnr_jax.cli import saved
from lrnr_jax.cli.flags import add_reading
from lrnr_jax.cli.shell import Reply

NAME = "export"
EXAMPLES = """\
  lrnr export fast --out gauges.c
  lrnr export fast --out gauges.f90
  lrnr export run --at 0.3 0.7 --out gauges.onnx"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a FastLRNR, a run or a model")
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        help="NAME.c (with NAME.h), NAME.f90 (with both of those) or NAME.onnx",
    )
    saved.add_gauges(parser.add_mutually_exclusive_group())
    parser.add_argument(
        "--uncorrected", action="store_true", help="leave out a model's correction, for its size"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")
    add_reading(parser, only=("encoding", "decimal"))


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.exporting.entry import export
    from lrnr_jax.model.model import Model
    from lrnr_jax.storage import load

    model = load(args.run)
    if args.uncorrected:
        if not isinstance(model, Model):
            raise ValueError(f"--uncorrected is for a model, and {args.run} holds a FastLRNR")
        model = model.uncorrected
    gauges = saved.gauges(args, model.axes)
    paths = export(model, args.out, gauges=gauges, overwrite=args.overwrite)
    return Reply(f"Wrote {', '.join(map(str, paths))}", {"paths": list(map(str, paths))})
