"""A default fit of every run, alone and corrected, beside interpolators that need no training.

Each run's even frames are fitted and its odd frames scored. A run's result goes to a file of its
own, and the tables show every result in the folder, so the suite can be run in parts. Fits and
the rivals' scores are cached: a second call only corrects and scores again.
"""

import json
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

import lrnr_jax as lrnr
from benchmarks.cache import trained
from benchmarks.harness import (
    TINY,
    in_processes,
    markdown_table,
    new_parser,
    percent,
    rounded,
    write_json,
)
from benchmarks.runs import HELD_OUT, RUNS, TUNING, available, load
from benchmarks.scores import CUBIC, LINEAR, WARPING, Score, rival_scores, score
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.common.types import Json
from lrnr_jax.evaluation.baselines import SPLINES
from lrnr_jax.model.errors import predictor

GROUPS = {"tuning": TUNING, "held-out": HELD_OUT}
_QUICK_STEPS = 20
_QUICK_STRIDE = 10


ALONE = "network alone"
CORRECTED = "corrected"
# The model works in float32, so errors below this count as equal. A field that never changes, and
# that every method gets right, then gives a ratio of 1.
EXACT = 1e-5
# With fewer training frames, leaving one out says little about the others.
ENOUGH_FRAMES = 8


class Outcome(NamedTuple):
    """All that the suite measures on one run. Times are CPU time, compilation included."""

    run: str
    frames: int
    ours: dict[str, Score]
    rivals: dict[str, Score]
    fit_seconds: float
    correct_seconds: float
    model_bytes: int
    corrected_bytes: int
    data_bytes: int

    def as_json(self) -> Json:
        """Its fields by name, and those of its scores."""
        return self._asdict() | {
            side: {method: found._asdict() for method, found in getattr(self, side).items()}
            for side in ("ours", "rivals")
        }

    @classmethod
    def from_json(cls, stored: Json) -> Self:
        """The inverse of `as_json`."""
        scores = {
            side: {method: Score(**found) for method, found in stored[side].items()}
            for side in ("ours", "rivals")
        }
        return cls(**stored | scores)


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


def ratios(outcome: Outcome, method: str) -> np.ndarray:
    """For each field, our error over that of the best rival in that field."""
    best = np.min([found.l1 for found in outcome.rivals.values()], axis=0)
    return np.maximum(outcome.ours[method].l1, EXACT) / np.maximum(best, EXACT)


def ratio(outcome: Outcome, method: str) -> float:
    """The median of `ratios` over the fields."""
    return float(np.median(ratios(outcome, method)))


def tables(outcomes: Sequence[Outcome]) -> str:
    """Every table of the suite, each under a heading."""
    return "\n\n".join(f"### {title}\n\n{table}" for title, table in _sections(outcomes))


def _sections(outcomes: Sequence[Outcome]) -> Iterator[tuple[str, str]]:
    groups = {
        "Held-out runs": [outcome for outcome in outcomes if outcome.run in HELD_OUT],
        "Tuning runs": [outcome for outcome in outcomes if outcome.run in TUNING],
    }
    groups = {title: group for title, group in groups.items() if group}
    longer = [one for one in groups.get("Held-out runs", ()) if one.frames >= ENOUGH_FRAMES]
    first = {f"Held-out runs of {ENOUGH_FRAMES} frames or more": longer} if longer else {}
    yield "Summary", _summary(first | groups)
    for title, group in groups.items():
        yield title, _errors(group)
    at_sea = [outcome for outcome in outcomes if outcome.ours[ALONE].wave]
    if at_sea:
        yield "The wave's height", _waves(at_sea)
    yield "Cost and drift", _costs(outcomes)


def _summary(groups: dict[str, list[Outcome]]) -> str:
    rows = []
    for title, group in groups.items():
        for method in (ALONE, CORRECTED):
            each = [ratio(outcome, method) for outcome in group]
            worst = f"{rounded(max(each), 3)} (`{group[int(np.argmax(each))].run}`)"
            ahead = f"{sum(r < 1 for r in each)} of {len(group)}"
            rows.append([title, method, ahead, rounded(float(np.median(each)), 3), worst])
    return markdown_table(["Runs", "Model", "Ahead on", "Median ratio", "Worst ratio"], rows)


def _errors(outcomes: Sequence[Outcome]) -> str:
    """A row for each run. The files beside the tables have the errors of the other rivals."""
    rows = []
    for outcome in outcomes:
        logs = {name: np.log(np.add(one.l1, 1e-12)).mean() for name, one in outcome.rivals.items()}
        best = min(logs, key=logs.__getitem__)
        rows.append(
            [
                f"`{outcome.run}`",
                outcome.frames,
                *(percent(found.l1, 2) for found in outcome.ours.values()),
                f"{best}: {percent(outcome.rivals[best].l1, 2)}",
                rounded(ratio(outcome, CORRECTED), 3),
                rounded(ratios(outcome, CORRECTED).max(), 3),
            ]
        )
    header = ["Run", "Frames", "Network alone", "Corrected", "Best rival", "Ratio", "Worst field"]
    return markdown_table(header, rows)


def _waves(outcomes: Sequence[Outcome]) -> str:
    methods = [ALONE, CORRECTED, LINEAR, CUBIC, next(iter(SPLINES)), WARPING]
    rows = []
    for outcome in outcomes:
        scores = outcome.ours | outcome.rivals
        for column, source in enumerate(("the surface", "the depth")):
            errors = [percent([(scores[method].wave or [])[column]], 2) for method in methods]
            rows.append([f"`{outcome.run}`", source, *errors])
    return markdown_table(["Run", "From", *(method.capitalize() for method in methods)], rows)


def _costs(outcomes: Sequence[Outcome]) -> str:
    rows = []
    for outcome in outcomes:
        sizes = [outcome.model_bytes, outcome.corrected_bytes, outcome.data_bytes]
        rows.append(
            [
                f"`{outcome.run}`",
                f"{outcome.fit_seconds:.0f}",
                f"{outcome.correct_seconds / outcome.fit_seconds:.0%}",
                *(f"{size / 1e3:,.0f}" for size in sizes),
                percent([max(found.drift) for found in outcome.ours.values()], 2),
            ]
        )
    header = ["Run", "Fit, s", "`correct`, of that", "Alone, kB", "Corrected, kB", "Frames, kB"]
    return markdown_table([*header, "Largest drift, %: alone / corrected"], rows)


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
