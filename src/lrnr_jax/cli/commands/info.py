"""Say what a data file, an output folder, a table of runs, a run or a saved model holds."""

import argparse
from pathlib import Path

from lrnr_jax.cli.flags import add_reading, reading
from lrnr_jax.cli.shell import Reply
from lrnr_jax.common.types import Json
from lrnr_jax.evaluation.scoreboard import printable, size_facts, verdict_lines
from lrnr_jax.formats.describe import as_text, describe
from lrnr_jax.run.folder import METRICS, read_metrics

NAME = "info"
EXAMPLES = """\
  lrnr info _output
  lrnr info "steps/u_*.csv"
  lrnr info burgers.mat --json
  lrnr info run"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "path",
        nargs="+",
        metavar="PATH",
        help="a folder, a file, a pattern, or the files of one run",
    )
    add_reading(parser)


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    first, *others = args.path
    if not others and any(Path(first, inner, "lrnr.json").is_file() for inner in ("", "model")):
        return _saved(Path(first))
    summary = describe(args.path if others else first, **reading(args))
    return Reply(as_text(summary), summary)


def _saved(path: Path) -> Reply:
    from lrnr_jax.storage import load

    model = load(path)
    facts: Json = {"format": type(model).__name__, "fields": list(model.fields)}
    rows = [("format", facts["format"] + ", corrected" * getattr(model, "is_corrected", False))]
    units = [model.metadata.unit(name) for name in model.fields]
    named = (
        f"{name} [{unit}]" if unit else name for name, unit in zip(model.fields, units, strict=True)
    )
    rows.append(("fields", ", ".join(named)))
    for key, kind in (("time", "time"), ("parameters", "parameter"), ("points", "axis")):
        affine = getattr(model.units, key)
        spans = zip(affine.names, *(bound.tolist() for bound in affine.bounds), strict=True)
        facts[key] = {name: [low, high] for name, low, high in spans}
        for name, (low, high) in facts[key].items():
            unit = model.metadata.time_units if key == "time" else model.metadata.unit(name)
            if key != "time" or low < high:  # A steady family has no time.
                rows.append((f"{kind} {name}", f"{low:.12g} to {high:.12g} {unit}".rstrip()))
    verdict = []
    if (path / METRICS).is_file():
        metrics = read_metrics(path)
        facts |= {key: metrics[key] for key in ("bytes", "verdict") if key in metrics}
        rows += size_facts(metrics).items()
        verdict = ["", *verdict_lines(metrics)]
    width = max(len(name) for name, _ in rows) + 2
    lines = [printable(f"{name:{width}}{value}") for name, value in rows]
    return Reply("\n".join(lines + verdict).rstrip(), facts)
