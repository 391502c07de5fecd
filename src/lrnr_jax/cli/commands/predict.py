"""Evaluate a saved model on a grid or at gauges, at any times, and write a file."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from lrnr_jax.cli import saved
from lrnr_jax.cli.flags import add_reading
from lrnr_jax.cli.shell import Reply
from lrnr_jax.data.frame import grid_points
from lrnr_jax.formats.source import check_size
from lrnr_jax.formats.write import FORMATS, write_gauges, write_grid

NAME = "predict"
EXAMPLES = """\
  lrnr predict run --times 0:0.038:400 --grid 2000 --out fine.nc
  lrnr predict run --times 0.5 --grid -1:1:300 -1:1:200 --out frames   (Clawpack frames)
  lrnr predict run --gauges gauges.csv --out series.csv
  lrnr predict family --parameters left=900 right=80 --at 0.3 0.7 --out series.npz"""

_DEFAULT_CELLS = {1: 1000, 2: 200}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a run, a model or a FastLRNR")
    parser.add_argument(
        "--out", type=Path, required=True, help="a .nc, .npz or .csv file, or a Clawpack folder"
    )
    parser.add_argument(
        "--times",
        nargs="+",
        metavar="T",
        help="times, or FROM:TO:COUNT (default 101 over the fitted range)",
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--grid",
        nargs="+",
        metavar="N",
        help="for each axis, a number of points over the fitted range, or FROM:TO:COUNT",
    )
    saved.add_gauges(where)
    saved.add_parameters(parser)
    parser.add_argument("--format", choices=FORMATS, help="if the name of --out does not say")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    add_reading(parser, only=("encoding", "decimal"))


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.network.units import EDGE_SLACK
    from lrnr_jax.storage.models import load

    model = load(args.run)
    units = model.units
    mu = saved.parameters(args, units.parameters.names)
    if args.times:
        times = np.concatenate([saved.numbers(text, "--times") for text in args.times])
    else:
        first, last = model.time_range
        times = np.unique(np.linspace(first, last, 101))
    units.time.warn_outside(times[:, None])

    gauges, grid = saved.gauges(args, units.points.names), None
    own, region = np.asarray(getattr(model, "gauges", ())), getattr(model, "region", None)
    if len(own):
        if gauges or args.grid:
            raise ValueError(f"{args.run} is a FastLRNR, which has its own gauges; give none")
        points = own
    else:
        space = units.points if region is None else units.points.spanning(model.axes, *region)
        grid = None if gauges else _grid(args.grid, space)
        points = gauges.points if gauges else grid_points(grid or [])
        units.points.warn_outside(points, EDGE_SLACK)

    def values(time: float) -> np.ndarray:
        where = [] if len(own) else [points]
        return np.asarray(model.predict([time], *where, parameters=mu))[0]

    how = {"format": args.format, "overwrite": args.overwrite}
    how |= {"fields": model.fields, "axes": units.points.names}
    if grid is None:
        path = write_gauges(args.out, times, points, values, **how)
    else:
        path = write_grid(args.out, times, grid, values, **how)
    facts = {"path": str(path), "times": len(times), "points": len(points)}
    return Reply(f"Wrote {len(times):,} times by {len(points):,} points to {path}", facts)


def _grid(texts: list[str] | None, space: Any) -> list[np.ndarray]:
    d = len(space.names)
    texts = texts or [str(_DEFAULT_CELLS.get(d, 50))]
    if len(texts) not in (1, d):
        raise ValueError(f"--grid has {len(texts)} entries, but the model has {list(space.names)}")
    grid = []
    for text, low, high in zip(texts * (d // len(texts)), *space.bounds, strict=True):
        if ":" not in text and not (text.isdecimal() and int(text)):
            raise ValueError(f"--grid is {text!r}; write a number of points, or FROM:TO:COUNT")
        span = text if ":" in text else f"{low}:{high}:{text if high > low else 1}"
        grid.append(saved.numbers(span, "--grid"))
    check_size(d * int(np.prod([float(len(axis)) for axis in grid])), "--grid")
    return grid
