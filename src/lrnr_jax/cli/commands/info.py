"""Say what a data file, an output folder or a saved model holds."""

import argparse
from pathlib import Path

from lrnr_jax.cli.flags import add_reading, reading
from lrnr_jax.cli.shell import Reply
from lrnr_jax.formats.describe import as_text, describe

NAME = "info"
EXAMPLES = """\
  lrnr info _output
  lrnr info burgers.mat --json
  lrnr info run"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("path", type=Path, metavar="PATH", help="a folder or file")
    add_reading(parser)


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    if any((args.path / inner / "lrnr.json").is_file() for inner in ("", "model")):
        return _saved(args.path)
    summary = describe(args.path, **reading(args))
    return Reply(as_text(summary), summary)


def _saved(path: Path) -> Reply:
    from lrnr_jax.storage.models import load

    saved = load(path)
    facts = {"format": type(saved).__name__, "fields": list(saved.fields)}
    for key in ("time", "parameters", "points"):
        affine = getattr(saved.units, key)
        spans = zip(affine.names, *(bound.tolist() for bound in affine.bounds), strict=True)
        facts[key] = {name: [low, high] for name, low, high in spans}  # type: ignore[assignment]
    return Reply("\n".join(f"{key:<12}{value}" for key, value in facts.items() if value), facts)
