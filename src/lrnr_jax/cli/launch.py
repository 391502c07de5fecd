"""What `lrnr fit` and the experiments share: from their flags to a run, and from that to text."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from lrnr_jax.cli.flags import add_settings, settings
from lrnr_jax.cli.saved import load_model
from lrnr_jax.cli.shell import NOT_GOOD, Reply, keep_compilations, show, show_stage
from lrnr_jax.common.types import Json
from lrnr_jax.evaluation.scoreboard import printable, scoreboard, size_facts, verdict_lines
from lrnr_jax.run.folder import PAGE, SETTINGS
from lrnr_jax.run.origin import Origin, Parts
from lrnr_jax.training.config import read_settings

if TYPE_CHECKING:
    from lrnr_jax.run.reporting import Extra


def add_job(parser: argparse.ArgumentParser, out: Path | None = None) -> None:
    """Add the arguments that `launch` reads. Without a default `out`, --out is required."""
    parser.add_argument(
        "--out",
        type=Path,
        default=out,
        required=out is None,
        metavar="RUN",
        help="the folder to write" + (f" (default {out})" if out else ""),
    )
    parser.add_argument(
        "--start", type=Path, metavar="RUN", help="train this run's model further, on this data"
    )
    again = parser.add_mutually_exclusive_group()
    again.add_argument("--overwrite", action="store_true", help="replace the run that is there")
    again.add_argument("--resume", action="store_true", help="go on from the run's checkpoint")
    parser.add_argument(
        "--checkpoint-seconds",
        type=float,
        default=60.0,
        metavar="S",
        help="the time between checkpoints (default 60)",
    )
    correction = parser.add_mutually_exclusive_group()
    correction.add_argument(
        "--no-correct",
        action="store_true",
        help="save the network alone; by default what it missed is added, when that gains",
    )
    correction.add_argument(
        "--correct-tol",
        type=float,
        metavar="X",
        help="correct every training cell to within this fraction of its field's range",
    )
    add_settings(parser)


def launch(
    args: argparse.Namespace,
    parts: Parts,
    title: str,
    *,
    origin: Origin | None = None,
    preset: Json | None = None,
    extras: "Mapping[str, Extra] | None" = None,
) -> Reply:
    """Carry out a run with the settings in `args` over those of `preset`."""
    from lrnr_jax.run.job import Job, run_job

    saved = args.out / SETTINGS
    earlier = read_settings(saved) if args.resume and saved.exists() else {}
    earlier.pop("devices", None)  # A run may go on with other devices than it began on.
    job = Job(
        folder=args.out,
        title=title,
        origin=origin,
        start=args.start and load_model(args.start),
        overwrite=args.overwrite,
        resume=args.resume,
        checkpoint_seconds=args.checkpoint_seconds,
        correct=not args.no_correct,
        correct_tol=args.correct_tol,
        # An experiment, which has no origin, keeps its withheld frames as a pure test set.
        use_withheld=origin is not None,
        extras=extras or {},
        command=_repeatable(args.words),
        on_stage=show_stage,
        on_verdict=lambda metrics: None if args.json else _show_verdict(metrics),
    )
    config = settings(args, preset or {}, earlier)
    keep_compilations()
    metrics = run_job(job, parts, config)
    if "errors" not in metrics:  # The first host of a cluster speaks for all.
        return Reply("", {}, exit_code(metrics))
    lines = [
        *_study_lines({key: part for key, part in metrics.items() if key != "correction"}),
        f"Model, metrics and figures are in {args.out}; open {args.out / PAGE}",
    ]
    return Reply("\n".join(lines), metrics, exit_code(metrics))


def run_summary(metrics: Json) -> str:
    """A run's table, the lines of its studies, and its verdict."""
    blocks = [[scoreboard(metrics)], _study_lines(metrics), verdict_lines(metrics)]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def exit_code(metrics: Json) -> int:
    """3 for a fit that diverged or a model that is useless."""
    useless = metrics.get("verdict", {}).get("useless", False)
    return NOT_GOOD if useless or metrics["status"] == "diverged" else 0


def _show_verdict(metrics: Json) -> None:
    sizes = ", ".join(f"{name} {size}" for name, size in size_facts(metrics).items())
    show(
        f"{metrics['steps']:,} steps in {metrics['seconds']:.0f} s, after "
        f"{metrics['compile_seconds']:.0f} s of compiling; {metrics['size']:,} trained numbers\n"
        f"Sizes: {sizes}\n\n{run_summary(metrics)}"
    )


def _study_lines(metrics: Json) -> list[str]:
    studies = [part for part in metrics.values() if isinstance(part, dict)]
    return [printable(line) for study in studies for line in study.get("lines", ())]


def _repeatable(words: list[str]) -> tuple[str, ...]:
    """A command line without its folder, budget and cluster, for advice to add to."""
    once = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for flag in ("out", "steps", "seconds", "coordinator", "processes", "process-id"):
        once.add_argument(f"--{flag}")
    for flag in ("overwrite", "resume", "json"):
        once.add_argument(f"--{flag}", action="store_true")
    return tuple(once.parse_known_args(words)[1])
