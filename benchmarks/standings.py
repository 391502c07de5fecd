"""The suite's results: a record for each run, and the Markdown tables made from them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from benchmarks.harness import markdown_table, percent, rounded
from benchmarks.runs import HELD_OUT, TUNING
from benchmarks.scores import BILINEAR_WARPING, CUBIC, LINEAR, WARPING, Score
from lrnr_jax.common.types import Json
from lrnr_jax.evaluation.baselines import SPLINES

ALONE = "network alone"
CORRECTED = "corrected"
# The model works in float32, so errors below this count as equal. A field that never changes, and
# that every method gets right, then gives a ratio of 1.
EXACT = 1e-5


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


def ratio(outcome: Outcome, method: str, *, without: str | None = None) -> float:
    """Our error over the best rival's, field by field: the median over the fields."""
    rivals = [found.l1 for name, found in outcome.rivals.items() if name != without]
    best = np.maximum(np.min(rivals, axis=0), EXACT)
    return float(np.median(np.maximum(outcome.ours[method].l1, EXACT) / best))


def tables(outcomes: Sequence[Outcome]) -> str:
    """Every table of the suite, each under a heading."""
    return "\n\n".join(f"### {title}\n\n{table}" for title, table in _sections(outcomes))


def _sections(outcomes: Sequence[Outcome]) -> Iterator[tuple[str, str]]:
    groups = {
        "Held-out runs": [outcome for outcome in outcomes if outcome.run in HELD_OUT],
        "Tuning runs": [outcome for outcome in outcomes if outcome.run in TUNING],
    }
    groups = {title: group for title, group in groups.items() if group}
    together = {"All": list(outcomes)} if len(groups) > 1 else {}
    yield "Summary", _summary(groups | together)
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
            ratios = [ratio(outcome, method) for outcome in group]
            worst = group[int(np.argmax(ratios))].run
            usual = [ratio(outcome, method, without=_careful(outcome)) for outcome in group]
            rows.append(
                [
                    title,
                    method,
                    f"{sum(r < 1 for r in ratios)} of {len(group)}",
                    _figure(np.median(ratios)),
                    f"{_figure(max(ratios))} (`{worst}`)",
                    f"{_figure(np.median(usual))}; {_figure(max(usual))}",
                ]
            )
    header = ["Runs", "Model", "Ahead on", "Median ratio", "Worst ratio"]
    return markdown_table([*header, "Median; worst, if warping is bilinear"], rows)


def _figure(ratio: float) -> str:
    return rounded(float(ratio), 3)


def _careful(outcome: Outcome) -> str | None:
    """The rival that bilinear warping stands in for, on the runs that have both."""
    return WARPING if BILINEAR_WARPING in outcome.rivals else None


def _errors(outcomes: Sequence[Outcome]) -> str:
    rows = []
    for outcome in outcomes:
        label = f"`{outcome.run}`, {outcome.frames} frames"
        for method, found in outcome.ours.items():
            rows.append([label, method, percent(found.l1, 2), _figure(ratio(outcome, method))])
            label = ""
        rows += [["", name, percent(found.l1, 2), ""] for name, found in outcome.rivals.items()]
    return markdown_table(["Run", "Method", "L1 error, %", "Ratio"], rows)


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
