"""The suite's results: a record for each run, and the Markdown tables made from them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from benchmarks.harness import markdown_table, percent, rounded
from benchmarks.runs import HELD_OUT, TUNING
from benchmarks.scores import CUBIC, LINEAR, WARPING, Score
from lrnr_jax.common.types import Json
from lrnr_jax.evaluation.baselines import SPLINES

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
