"""The commands that make a run or describe one: info, fit, tune and report.

The experiments share `job_flags` and `launch` with `lrnr fit`.
"""

import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

import lrnr_jax as lrnr
from lrnr_jax.cli import flags
from lrnr_jax.cli.saved import load_model
from lrnr_jax.cli.shell import (
    NOT_GOOD,
    Flag,
    Reply,
    command,
    flag,
    keep_compilations,
    one_of,
    section,
    show,
    show_stage,
)
from lrnr_jax.common.extras import importing
from lrnr_jax.common.notices import gathered, notice
from lrnr_jax.common.types import Json
from lrnr_jax.evaluation.scoreboard import printable, scoreboard, size_facts, verdict_lines
from lrnr_jax.formats.describe import as_text, describe
from lrnr_jax.run.folder import METRICS, PAGE, SETTINGS, check_free, has_checkpoint, read_metrics
from lrnr_jax.run.origin import Origin, Parts, origin_of, resumed
from lrnr_jax.runtime.cluster import in_cluster, join_cluster
from lrnr_jax.training.config import read_settings
from lrnr_jax.tuning import BEST, RECORD, Trial

if TYPE_CHECKING:
    from lrnr_jax.run.reporting import Extra


@command(
    flag("PATH", "a folder, a file, a pattern, or the files of one run", nargs="+"), flags.READING
)
def info(args: Namespace) -> Reply:
    """Say what a data file, an output folder, a table of runs, a run or a saved model holds.

    lrnr info _output
    lrnr info "steps/u_*.csv"
    lrnr info burgers.mat --json
    lrnr info run
    """
    first, *others = args.path
    if not others and any(Path(first, inner, "lrnr.json").is_file() for inner in ("", "model")):
        return _describe_model(Path(first))
    summary = describe(args.path if others else first, **flags.reading(args))
    return Reply(as_text(summary), summary)


def _describe_model(path: Path) -> Reply:
    model = lrnr.load(path)
    unit_of = model.metadata.unit
    facts: Json = {"format": type(model).__name__, "fields": list(model.fields)}
    rows = [("format", facts["format"] + ", corrected" * getattr(model, "is_corrected", False))]
    named = (f"{name} [{unit_of(name)}]" if unit_of(name) else name for name in model.fields)
    rows.append(("fields", ", ".join(named)))
    for key, kind in (("time", "time"), ("parameters", "parameter"), ("points", "axis")):
        affine = getattr(model.units, key)
        spans = zip(affine.names, *(bound.tolist() for bound in affine.bounds), strict=True)
        facts[key] = {name: [low, high] for name, low, high in spans}
        for name, (low, high) in facts[key].items():
            unit = model.metadata.time_units if key == "time" else unit_of(name)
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


def job_flags(out: Path | None = None) -> tuple[Flag, ...]:
    """The flags that `launch` reads. Without a default `out`, --out is required."""
    alone = "save the network alone; by default what it missed is added, when that gains"
    within = "correct every training cell to within this fraction of its field's range"
    return (
        flag("--out RUN", "the folder to write", type=Path, default=out, required=out is None),
        flag("--start RUN", "train this run's model further, on this data", type=Path),
        one_of(
            flag("--overwrite", "replace the run that is there"),
            flag("--resume", "go on from the run's checkpoint"),
        ),
        flag("--checkpoint-seconds S", "the time between checkpoints", type=float, default=60),
        one_of(flag("--no-correct", alone), flag("--correct-tol X", within, type=float)),
        flags.SETTINGS,
    )


@command(
    *flags.DATASET,
    flag(
        "--withhold-last N",
        "also withhold the last N frames of each run, and score a forecast on them",
        type=int,
        default=0,
    ),
    *job_flags(),
    section(
        "several hosts (under SLURM these are not needed)",
        flag("--coordinator HOST:PORT", "the address of process 0"),
        flag("--processes N", "how many there are", type=int),
        flag("--process-id I", "this one's number, from 0", type=int),
        flag("--join-seconds S", "how long to wait for the others", type=float, default=120),
    ),
)
def fit(args: Namespace) -> Reply:
    """Fit a model to snapshots, and score it on frames that it never saw.

    lrnr fit --example euler1d --out run --seconds 60
    lrnr fit _output --out run --fields eta
    lrnr fit "steps/u_*.csv" --out run --withhold-last 4
    lrnr fit _output --out run --resume
    lrnr fit runs.csv --out family --config run/config.toml
    """
    # Mistakes in the flags and the folder are found before the data, which may be slow, is read.
    flags.settings(args)
    source = flags.origin(args)
    if join_cluster(args.coordinator, args.processes, args.process_id, args.join_seconds) == 0:
        check_free(args.out, overwrite=args.overwrite, resume=args.resume)
    if args.resume and has_checkpoint(args.out):
        source = resumed(source, args.out)
    if in_cluster() and not source.example:
        # Each host is to read only its own frames.
        source = replace(source, options=source.options | {"lazy": True})
    show_stage("reading")
    # Notices wait until the imports end, since those may change the warning filters meanwhile.
    with gathered() as notices, importing("jax", "optax", "flax.struct"):
        parts = source.parts()
    for message in notices:
        notice(message)
    return launch(args, parts, source.title, origin=source)


def launch(
    args: Namespace,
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
    config = flags.settings(args, preset or {}, earlier)
    keep_compilations()
    metrics = run_job(job, parts, config)
    if "errors" not in metrics:  # The first host of a cluster speaks for all.
        return Reply("", {}, _exit_code(metrics))
    lines = [
        *_study_lines({key: part for key, part in metrics.items() if key != "correction"}),
        f"Model, metrics and figures are in {args.out}; open {args.out / PAGE}",
    ]
    return Reply("\n".join(lines), metrics, _exit_code(metrics))


def _run_summary(metrics: Json) -> str:
    """A run's table, the lines of its studies, and its verdict."""
    blocks = [[scoreboard(metrics)], _study_lines(metrics), verdict_lines(metrics)]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _exit_code(metrics: Json) -> int:
    """3 for a fit that diverged or a model that is useless."""
    useless = metrics.get("verdict", {}).get("useless", False)
    return NOT_GOOD if useless or metrics["status"] == "diverged" else 0


def _show_verdict(metrics: Json) -> None:
    sizes = ", ".join(f"{name} {size}" for name, size in size_facts(metrics).items())
    show(
        f"{metrics['steps']:,} steps in {metrics['seconds']:.0f} s, after "
        f"{metrics['compile_seconds']:.0f} s of compiling; {metrics['size']:,} trained numbers\n"
        f"Sizes: {sizes}\n\n{_run_summary(metrics)}"
    )


def _study_lines(metrics: Json) -> list[str]:
    studies = [part for part in metrics.values() if isinstance(part, dict)]
    return [printable(line) for study in studies for line in study.get("lines", ())]


def _repeatable(words: list[str]) -> tuple[str, ...]:
    """A command line without its folder, budget and cluster, for advice to add to."""
    once = ArgumentParser(add_help=False, allow_abbrev=False)
    for name in ("out", "steps", "seconds", "coordinator", "processes", "process-id"):
        once.add_argument(f"--{name}")
    for name in ("overwrite", "resume", "json"):
        once.add_argument(f"--{name}", action="store_true")
    return tuple(once.parse_known_args(words)[1])


def _choices(text: str) -> tuple[str, list[object]]:
    name, _, values = text.partition("=")
    if not values:
        raise ArgumentTypeError(f"write NAME=A,B, such as width=64,128, not {text!r}")
    return name.strip().replace("-", "_"), [flags.parse_value(v.strip()) for v in values.split(",")]


@command(
    *flags.DATASET,
    section(
        "the search (--steps or --seconds is for one fit)",
        flag("--out FOLDER", f"for {RECORD} and {BEST}", type=Path, required=True),
        flag("--resume", "go on from that folder"),
        flag("--trials N", "settings to try", type=int, default=20),
        flag(
            "--try NAME=A,B",
            "search these values of a setting, in place of the usual seven; may be repeated",
            dest="choices",
            action="append",
            type=_choices,
        ),
        flag("--parallel N", "trials at a time (default: one per GPU or core)", type=int),
        flag("--address HOST:PORT", "a Ray cluster to join, in place of a local one"),
    ),
    flags.SETTINGS,
)
def tune(args: Namespace) -> Reply:
    """Search for the settings that fit best, with Ray Tune.

    lrnr tune _output --out search --trials 20 --seconds 60
    lrnr tune _output --out search --trials 40 --seconds 60 --resume
    lrnr tune _output --out search --try width=64,128 --try learning_rate=0.002,0.007
    lrnr fit _output --out run --config search/best.toml
    """
    config = flags.settings(args)
    if args.out.is_file():
        raise FileExistsError(f"{args.out} is a file; give --out a folder")
    if not args.resume and any((args.out / name).exists() for name in (RECORD, BEST)):
        raise FileExistsError(f"{args.out} holds a search; choose another --out, or add --resume")
    train, withheld, _ = flags.origin(args).parts()
    if withheld is None:
        raise ValueError("no frames are withheld to score on; give --withhold 2 or more, and data")

    def show_trial(number: int, trial: Trial) -> None:
        if trial.status != "waiting":
            print(_trial_line(number, trial), file=sys.stderr)

    result = lrnr.tune(
        train,
        config,
        validation=withheld,
        trials=args.trials,
        space=dict(args.choices) if args.choices else None,
        folder=args.out,
        resume=args.resume,
        address=args.address,
        parallel=args.parallel,
        on_result=show_trial,
    )
    finished = [(i, t) for i, t in enumerate(result.trials) if t.status == "finished"]
    lines = [
        f"{len(finished)} of {len(result.trials)} trials ran to the end; the best first:",
        *(_trial_line(*pair) for pair in sorted(finished, key=lambda pair: pair[1].scores[-1])),
        f"Use the best with: lrnr fit ... --config {args.out / BEST}",
    ]
    facts = {"score": result.score, "config": asdict(result.config)}
    return Reply("\n".join(lines), facts | {"trials": list(map(asdict, result.trials))})


def _trial_line(number: int, trial: Trial) -> str:
    score = f"{100 * trial.scores[-1]:.3g}%" if trial.scores else ""
    chosen = ", ".join(f"{name} {value}" for name, value in trial.settings.items()) or "as given"
    return f"  trial {number:<3} {trial.status:8} {score:>8}  {chosen} {trial.error}".rstrip()


@command(
    flags.run_flag("a folder that lrnr fit wrote"),
    flag("--data DATA", "score on this, read like the run's own data; the run is kept", nargs="+"),
    flags.KEEP_LAND,
    flags.READING,
)
def report(args: Namespace) -> Reply:
    """Show a run's errors and verdict, and rebuild its page if need be; or score it on other data.

    lrnr report run
    lrnr report run --data other_output
    """
    if args.data:
        return _on_other_data(args)
    if given := flags.reading(args):
        first = flags.reading_flag(next(iter(given)))
        raise ValueError(f"{first} says how to read --data; give that too")
    if not args.run.is_dir():
        raise FileNotFoundError(f"{args.run} does not exist, or is no folder; give a run's folder")
    metrics = read_metrics(args.run)
    page = args.run / PAGE
    if not page.exists():
        from lrnr_jax.run.reporting import rebuild_page

        rebuild_page(args.run, metrics, load_model(args.run))
    return Reply(f"{_run_summary(metrics)}\nOpen {page}", metrics, _exit_code(metrics))


def _on_other_data(args: Namespace) -> Reply:
    from lrnr_jax.evaluation.summary import score_on

    model = load_model(args.run)
    given = flags.reading(args)
    origin = origin_of(args.run, tuple(args.data), given)
    origin = replace(origin, keep_land=origin.keep_land or args.keep_land)
    scores = score_on(model, origin.read())
    lines = [scoreboard(scores)]
    if recalled := sorted(origin.options.keys() - given.keys()):
        named = ", ".join(map(flags.reading_flag, recalled))
        lines.insert(0, f"Read with the run's own {named}\n")
    if scores["useless"]:
        lines.append("\nThe model is useless for this data: it misses most of what varies.")
    return Reply("\n".join(lines), scores, NOT_GOOD if scores["useless"] else 0)
