"""Search for the settings that fit best, with Ray Tune."""

import argparse
import sys
from dataclasses import asdict
from pathlib import Path

from lrnr_jax.cli.flags import add_dataset, add_settings, origin, parse_value, settings
from lrnr_jax.cli.shell import Reply
from lrnr_jax.tuning.trials import BEST, RECORD, Trial
from lrnr_jax.tuning.tune import tune

NAME = "tune"
EXAMPLES = """\
  lrnr tune _output --out search --trials 20 --seconds 60
  lrnr tune _output --out search --trials 40 --seconds 60 --resume
  lrnr tune _output --out search --try width=64,128 --try learning_rate=0.002,0.007
  lrnr fit _output --out run --config search/best.toml"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_dataset(parser)
    add = parser.add_argument_group("the search (--steps or --seconds is for one fit)").add_argument
    add("--out", type=Path, required=True, metavar="FOLDER", help=f"for {RECORD} and {BEST}")
    add("--resume", action="store_true", help="go on from that folder")
    add("--trials", type=int, default=20, metavar="N", help="settings to try (default 20)")
    add(
        "--try",
        dest="choices",
        action="append",
        type=_choices,
        metavar="NAME=A,B",
        help="search these values of a setting, in place of the usual seven; may be repeated",
    )
    add("--parallel", type=int, metavar="N", help="trials at a time (default: one a GPU or core)")
    add("--address", metavar="HOST:PORT", help="a Ray cluster to join, in place of a local one")
    add_settings(parser)


def run(args: argparse.Namespace) -> Reply:
    """Carry out the command."""
    config = settings(args)
    if args.out.is_file():
        raise FileExistsError(f"{args.out} is a file; give --out a folder")
    if not args.resume and any((args.out / name).exists() for name in (RECORD, BEST)):
        raise FileExistsError(f"{args.out} holds a search; choose another --out, or add --resume")
    train, withheld, _ = origin(args).parts()
    if withheld is None:
        raise ValueError("no frames are withheld to score on; give --withhold 2 or more, and data")

    def show(number: int, trial: Trial) -> None:
        if trial.status != "waiting":
            print(_line(number, trial), file=sys.stderr)

    result = tune(
        train,
        config,
        validation=withheld,
        trials=args.trials,
        space=dict(args.choices) if args.choices else None,
        folder=args.out,
        resume=args.resume,
        address=args.address,
        parallel=args.parallel,
        on_result=show,
    )
    finished = [(i, t) for i, t in enumerate(result.trials) if t.status == "finished"]
    lines = [
        f"{len(finished)} of {len(result.trials)} trials ran to the end; the best first:",
        *(_line(*pair) for pair in sorted(finished, key=lambda pair: pair[1].scores[-1])),
        f"Use the best with: lrnr fit ... --config {args.out / BEST}",
    ]
    facts = {"score": result.score, "config": asdict(result.config)}
    return Reply("\n".join(lines), facts | {"trials": list(map(asdict, result.trials))})


def _choices(text: str) -> tuple[str, list[object]]:
    name, _, values = text.partition("=")
    if not values:
        raise argparse.ArgumentTypeError(f"write NAME=A,B, such as width=64,128, not {text!r}")
    return name.strip().replace("-", "_"), [parse_value(v.strip()) for v in values.split(",")]


def _line(number: int, trial: Trial) -> str:
    score = f"{100 * trial.scores[-1]:.3g}%" if trial.scores else ""
    chosen = ", ".join(f"{name} {value}" for name, value in trial.settings.items()) or "as given"
    return f"  trial {number:<3} {trial.status:8} {score:>8}  {chosen} {trial.error}".rstrip()
