"""Choose the gauges whose readings determine a family's parameters best."""

import argparse
import csv
import io
from pathlib import Path

from lrnr_jax.cli import saved
from lrnr_jax.cli.flags import add_reading
from lrnr_jax.cli.ranges import numbers
from lrnr_jax.cli.saved import noise
from lrnr_jax.cli.shell import Reply
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.formats.gauges import read_gauges
from lrnr_jax.formats.tables.header import label_cell, text_cell

NAME = "place"
EXAMPLES = """\
  lrnr place family 3 --out gauges.csv
  lrnr place family 3 --region 150e3,20e3 180e3,300e3 --times 0:1200:21 --fields eta
  lrnr place family 2 --candidates moorings.csv"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a family's run or model")
    parser.add_argument("count", type=int, metavar="COUNT", help="how many gauges")
    parser.add_argument(
        "--region", nargs=2, metavar=("LOWER", "UPPER"), help="the corners of the allowed box"
    )
    parser.add_argument("--candidates", type=Path, metavar="CSV", help="places to choose among")
    parser.add_argument(
        "--times", nargs="+", metavar="T", help="when they will be read (default: throughout)"
    )
    parser.add_argument("--fields", metavar="A,B", help="what they measure (default: every field)")
    parser.add_argument(
        "--noise", metavar="A,B", help="of those, in their units (default: 1%% of their deviation)"
    )
    parser.add_argument("--out", type=Path, metavar="CSV", help="also write them to this table")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    add_reading(parser, only=("encoding", "decimal"))


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.inversion.placement import place_gauges

    if args.out and args.out.exists() and not args.overwrite:
        raise FileExistsError(f"{args.out} exists; add --overwrite to replace it")
    model = saved.load_model(args.run)
    candidates = args.candidates and read_gauges(
        args.candidates, axes=model.axes, encoding=args.encoding, decimal=args.decimal
    )
    points = place_gauges(
        model,
        args.count,
        region=args.region and [numbers(corner, "--region") for corner in args.region],
        candidates=candidates and candidates.points,
        times=args.times and saved.times(args.times, model),
        fields=args.fields and [name.strip() for name in args.fields.split(",")],
        noise=noise(args),
    ).tolist()
    labels = saved.numbered(len(points))
    if candidates:
        labels = tuple(candidates.labels[candidates.points.tolist().index(p)] for p in points)

    table = io.StringIO()
    rows = [[label_cell(label), *point] for label, point in zip(labels, points, strict=True)]
    csv.writer(table, lineterminator="\n").writerows(
        [["gauge", *map(text_cell, model.axes)], *rows]
    )
    if args.out:
        replace_text(args.out, table.getvalue())
    facts = {"axes": list(model.axes), "labels": list(labels), "points": points}
    return Reply(table.getvalue().rstrip(), facts)
