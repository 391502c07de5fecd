"""A default fit of every run, alone and corrected, beside the interpolators that cost nothing.

Each run's even frames are fitted and its odd frames scored. A run's result goes to a file of its
own, and the tables show every result in the folder, so the suite can be run in parts. Fits and
the rivals' scores are cached: a second call only corrects and scores again.
"""

import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import lrnr_jax as lrnr
from benchmarks.harness import TINY, in_processes, new_parser, write_json
from benchmarks.runs import HELD_OUT, RUNS, TUNING, available, load
from benchmarks.scores import rival_scores, score
from benchmarks.standings import ALONE, CORRECTED, Outcome, ratio, tables
from benchmarks.trained import trained
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.model.errors import predictor

GROUPS = {"tuning": TUNING, "held-out": HELD_OUT}
_QUICK_STEPS = 20
_QUICK_STRIDE = 10


def measure(name: str, budget: dict[str, float], quick: bool, folder: Path) -> Outcome:
    """Fit, correct and score one run, and write its result."""
    train, withheld = load(name, land=False)
    if quick:
        withheld = withheld[::_QUICK_STRIDE]
    fit = trained(name, **(TINY | {"steps": _QUICK_STEPS} if quick else budget))
    began = time.process_time()
    corrected = lrnr.correct(fit.model, train)
    correct_seconds = time.process_time() - began
    outcome = Outcome(
        run=name,
        frames=len(train),
        ours={
            ALONE: score(predictor(fit.model, withheld), withheld),
            CORRECTED: score(predictor(corrected, withheld), withheld),
        },
        rivals=rival_scores(name, train, withheld),
        fit_seconds=fit.seconds,
        correct_seconds=correct_seconds,
        model_bytes=fit.model.nbytes,
        corrected_bytes=corrected.nbytes,
        data_bytes=sum(4 * train.frame(i).values.size for i in range(len(train))),
    )
    write_json(outcome.as_json(), folder / f"{name}.json")
    return outcome


def main(argv: Sequence[str] | None = None) -> None:
    """Measure the chosen runs, then print the tables and write them to tables.md."""
    parser = new_parser("suite", __doc__)
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--seconds", type=float, help="of each fit, in place of the default length")
    length.add_argument("--steps", type=int, help="of each fit, which then repeats exactly")
    parser.add_argument(
        "--only",
        nargs="*",
        choices=[*GROUPS, *RUNS],
        default=list(GROUPS),
        metavar="RUN",
        help=f"some of {', '.join([*GROUPS, *RUNS])}; with none, it only prints the tables",
    )
    args = parser.parse_args(argv)
    asked = tuple(dict.fromkeys(run for name in args.only for run in GROUPS.get(name, [name])))
    names = available(asked[:1] if args.quick else asked)
    absent = [name for name in asked if not available((name,))]
    if absent:
        print(f"Left out, for want of LRNR_SAMPLE_DIR: {', '.join(absent)}", file=sys.stderr)

    # Fits of different lengths never share a table.
    budget = {name: size for name in ("steps", "seconds") if (size := getattr(args, name))}
    label = "".join(f"{size:g}{name}" for name, size in budget.items()) or "default"
    folder = args.out / ("suite-quick" if args.quick else f"suite-{label}")
    tasks = [(name, budget, args.quick, folder) for name in names]
    for outcome in in_processes(measure, tasks, args.jobs):
        ratios = ", ".join(f"{ratio(outcome, method):.2f} {method}" for method in outcome.ours)
        print(f"{outcome.run}, against the best rival: {ratios}", file=sys.stderr, flush=True)

    paths = [path for name in RUNS if (path := folder / f"{name}.json").exists()]
    if not paths:
        parser.error(f"{folder} holds no results; name a run that is available")
    text = tables([Outcome.from_json(json.loads(path.read_text())) for path in paths])
    replace_text(folder / "tables.md", text + "\n")
    print(text)


if __name__ == "__main__":
    main()
