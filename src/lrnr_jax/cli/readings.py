"""Arguments of the commands that take gauge readings."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from lrnr_jax.cli.ranges import numbers
from lrnr_jax.formats.gauges import Gauges, Readings, read_readings

if TYPE_CHECKING:
    from lrnr_jax.model.fitted import Fitted


def add_readings(parser: argparse.ArgumentParser) -> None:
    """Add READINGS and `--noise`."""
    parser.add_argument(
        "readings", type=Path, metavar="READINGS", help="a table, or Clawpack gauge files"
    )
    parser.add_argument(
        "--noise", metavar="A,B", help="each field's noise, in its units (default: estimated)"
    )


def readings(args: argparse.Namespace, model: "Fitted", gauges: Gauges | None) -> Readings:
    """The readings in the model's fields and unit of time; at `gauges`, if those are known."""
    return read_readings(
        args.readings,
        gauges=gauges,
        fields=model.fields,
        axes=model.axes,
        time=args.time_name,
        encoding=args.encoding,
        decimal=args.decimal,
        metadata=model.metadata,
    )


def noise(args: argparse.Namespace) -> Float[np.ndarray, " _"] | None:
    """The levels that `--noise` gives."""
    return numbers(args.noise, "--noise") if args.noise else None
