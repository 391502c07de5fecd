"""Draw a saved model's coefficients and hypermodes, and what each mode does to a field."""

import argparse
from pathlib import Path

from lrnr_jax.cli import saved
from lrnr_jax.cli.shell import Reply

NAME = "modes"
EXAMPLES = """\
  lrnr modes run --out modes
  lrnr modes run --out modes --time 0.0285 --field density --count 5"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a run or a model")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the figures")
    parser.add_argument(
        "--time", help="the time or date to show the modes at (default 3/4 through)"
    )
    parser.add_argument(
        "--field", metavar="NAME", help="the field to show (default eta, or the first)"
    )
    parser.add_argument("--count", type=int, default=6, metavar="N", help="modes (default 6)")
    saved.add_parameters(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace figures that are there")


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.run.reporting import draw_modes

    if any(args.out.glob("*.png")) and not args.overwrite:
        raise FileExistsError(f"{args.out} holds figures; choose another --out, or add --overwrite")
    model = saved.load_model(args.run)
    mu = saved.parameters(args, model.parameter_names) if args.parameters else None
    time = None
    if args.time is not None:
        time, *others = saved.times([args.time], model, "--time").tolist()
        if others:
            raise ValueError(f"--time is {args.time!r}; give one time")
    paths = draw_modes(
        model, args.out, time=time, field=args.field, count=args.count, parameters=mu
    )
    names = list(map(str, paths))
    return Reply("\n".join(f"Wrote {name}" for name in names), {"figures": names})
