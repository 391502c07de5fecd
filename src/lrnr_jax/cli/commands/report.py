"""Show a run's errors and its page (rebuilt if missing), or score its model on other data."""

import argparse
import json
from pathlib import Path

from lrnr_jax.cli.flags import add_reading, reading
from lrnr_jax.cli.saved import load_model
from lrnr_jax.cli.shell import Reply
from lrnr_jax.formats.read import read

NAME = "report"
EXAMPLES = """\
  lrnr report run
  lrnr report run --data other_output"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a folder that lrnr fit wrote")
    parser.add_argument("--data", type=Path, help="score on this, and leave the run as it is")
    add_reading(parser)


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    from lrnr_jax.evaluation.summary import error_table, score_on
    from lrnr_jax.report.page import write_page

    model = load_model(args.run)
    if args.data:
        scores = score_on(model, read(args.data, **reading(args)))
        return Reply(error_table(scores), scores)
    path = args.run / "metrics.json"
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist; give a run's folder, or add --data")
    try:
        metrics = json.loads(path.read_text(encoding="utf-8"))
        table = error_table(metrics)
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged ({error}); lrnr fit with --resume writes it again"
        ) from None
    page = args.run / "report.html"
    # The page that the fit wrote also shows the data, which is not at hand here.
    if not page.exists():
        write_page(args.run, model)
    return Reply(f"{table}\n\nOpen {page}", metrics)
