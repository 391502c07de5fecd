"""The Woodward-Colella blast waves: fit the 81 even frames, and score the 80 odd ones."""

import argparse

import lrnr_jax as lrnr
from experiments.driver import Experiment, alternate
from experiments.problems import blast


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags that choose the data."""
    parser.add_argument(
        "--regenerate", action="store_true", help="run Clawpack instead of using the shipped data"
    )
    parser.add_argument(
        "--boundary",
        choices=["wall", "periodic"],
        default="wall",
        help="periodic is the variant that the paper states; it runs Clawpack",
    )


def load(args: argparse.Namespace) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
    """The training and the withheld frames."""
    shipped = args.boundary == "wall" and not args.regenerate
    return alternate(lrnr.example("euler1d") if shipped else blast.solve(boundary=args.boundary))


EXPERIMENT = Experiment("euler1d", __doc__, load, add_arguments=add_arguments)

if __name__ == "__main__":
    raise SystemExit(EXPERIMENT.main())
