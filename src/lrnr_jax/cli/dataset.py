"""From a command's arguments to the frames to train on and those to withhold."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lrnr_jax.cli.flags import add_reading, reading
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats.describe import notes
from lrnr_jax.formats.examples import example
from lrnr_jax.formats.read import read
from lrnr_jax.formats.tables.table import read_table


def add_dataset(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that choose the data, and what to withhold of it."""
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("data", nargs="?", type=Path, metavar="DATA", help="a folder or file")
    source.add_argument("--example", metavar="NAME", help="data that ships with lrnr: euler1d")
    source.add_argument(
        "--runs", type=Path, metavar="CSV", help="a family: a column 'path', and one a parameter"
    )
    parser.add_argument(
        "--time-range", type=float, nargs=2, metavar=("FROM", "TO"), help="use only these times"
    )
    parser.add_argument(
        "--withhold",
        type=int,
        default=5,
        metavar="N",
        help="score on every N-th frame (of a family, run) and train on the rest; 0 trains on all "
        "(default 5)",
    )
    add_reading(parser)


def load_dataset(args: argparse.Namespace) -> tuple[Snapshots, Snapshots | None, str]:
    """The training frames, the withheld ones, and a title."""
    if args.withhold < 0 or args.withhold == 1:
        raise ValueError(f"--withhold must be 0, or 2 or more, but is {args.withhold}")
    options = reading(args)
    if args.example:
        data = example(args.example)
        data = data.select(options.pop("fields")) if "fields" in options else data
        if options:
            raise ValueError(f"`{next(iter(options))}` is for files; leave it out with --example")
    else:
        data = read_family(args.runs, options) if args.runs else read(args.data, **options)
    if args.time_range:
        first, last = args.time_range
        within = (first <= data.times) & (data.times <= last)
        if within.sum() < 2:
            raise ValueError(
                f"--time-range {first:g} {last:g} holds {within.sum()} of the frames, and a fit "
                f"needs two; they run from {data.times.min():.12g} to {data.times.max():.12g}"
            )
        data = data[within]
    for note in notes(data):
        warnings.warn(note, stacklevel=1)
    title = args.example or (args.runs or args.data).absolute().name
    return *split(data, args.withhold), title


def read_family(path: Path, options: dict[str, Any]) -> Snapshots:
    """The runs that a table lists, by paths relative to the table."""
    table = read_table(path, encoding=options.get("encoding"), decimal=options.get("decimal"))
    column = next((name for name in table.names if name.lower() == "path"), None)
    names = [name for name in table.names if name != column]
    if column is None or not names:
        raise ValueError(
            f"{path} has the columns {table.names}; it needs 'path', and one for each parameter"
        )
    parameters = np.column_stack([table.numbers(name) for name in names])
    runs = [read(path.parent / run, **options) for run in table.strings(column)]
    return Snapshots.from_runs(runs, parameters, names=names)


def split(data: Snapshots, every: int) -> tuple[Snapshots, Snapshots | None]:
    """Withhold every n-th frame, or run of a family; never one that sets the range fitted."""
    if data.parameter_names:
        groups = data.runs()
        mu = data.parameters[[frames[0] for frames in groups]]
        ends = (mu == mu.min(axis=0)) | (mu == mu.max(axis=0))
        # Runs at the fewest ends of the parameters' ranges: inside them all, if there are any.
        rims = ends[:, np.ptp(mu, axis=0) > 0].sum(axis=1)
        inner = [frames for frames, rim in zip(groups, rims, strict=True) if rim == rims.min()]
        inner = inner if rims.min() < rims.max() else []
    else:
        inner = [np.array([i]) for i in range(1, len(data) - 1)]
    if not every or not inner:
        return data, None
    withheld = np.zeros(len(data), bool)
    withheld[np.concatenate(inner[min((every - 1) // 2, len(inner) // 2) :: every])] = True
    return data[~withheld], data[withheld]
