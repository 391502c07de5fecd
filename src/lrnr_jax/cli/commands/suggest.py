"""Suggest the runs to simulate next, as rows for a family's table of runs."""

import argparse
import csv
import io
import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from lrnr_jax.cli import saved
from lrnr_jax.cli.shell import Reply
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.formats.families import find_run_table, path_column
from lrnr_jax.formats.tables.header import text_cell
from lrnr_jax.formats.tables.table import Table, read_table
from lrnr_jax.run.origin import Origin, muted, origin_of

NAME = "suggest"
EXAMPLES = """\
  lrnr suggest family 4 --out next.csv
  lrnr fit --runs runs.csv --start family --out family2   (once they are simulated and added)"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a family's run or model")
    parser.add_argument("count", type=int, metavar="COUNT", help="how many runs")
    parser.add_argument(
        "--runs",
        type=Path,
        metavar="CSV",
        help="the table of runs (default: the one it was fitted to)",
    )
    parser.add_argument("--out", type=Path, metavar="CSV", help="also write the rows to this file")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.inversion.response import check_family
    from lrnr_jax.uncertainty.suggestion import suggest_runs

    if args.out and args.out.exists() and not args.overwrite:
        raise FileExistsError(f"{args.out} exists; add --overwrite to replace it")
    model = saved.load_model(args.run)
    check_family(model, str(args.run))
    try:
        origin = origin_of(args.run)
    except ValueError:
        origin = Origin()
    path = args.runs or origin.runs or find_run_table(next(iter(origin.paths), None), None, None)
    if not path:
        raise ValueError(f"{args.run} does not record its table of runs; give --runs")
    if args.out and args.out.resolve() == Path(path).resolve():
        raise ValueError(f"{args.out} is the table of runs itself; write the new rows elsewhere")
    with muted():
        rows = suggest_runs(model, replace(origin, runs=str(path)).read(), args.count).tolist()

    encoding, decimal = map(origin.options.get, ("encoding", "decimal"))
    table = read_table(Path(path), encoding=encoding, decimal=decimal)
    column = str(path_column(table))
    taken = list(table.strings(column))
    names = (f"suggested{i}{Path(taken[0]).suffix}" for i in itertools.count(1))
    paths = list(itertools.islice((name for name in names if name not in taken), len(rows)))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(text_cell, table.names))
    for run_path, row in zip(paths, rows, strict=True):
        cells = {column: text_cell(run_path), **dict(zip(model.parameter_names, row, strict=True))}
        writer.writerow(cells.get(name, _category(table, name, cells)) for name in table.names)
    if args.out:
        replace_text(args.out, text.getvalue())
    facts = {"names": list(model.parameter_names), "parameters": rows, "paths": paths}
    return Reply(text.getvalue().rstrip(), facts)


def _category(table: Table, name: str, cells: Mapping[str, object]) -> str:
    """The text that a row's indicators stand for; empty if the column holds no categories."""
    first, *others = dict.fromkeys(table.strings(name))
    if not others or f"{name}_{others[0]}" not in cells:
        return ""
    return text_cell(next((other for other in others if cells[f"{name}_{other}"]), first))
