"""The table of docs/results.md, from the folders that `python -m experiments.NAME` left.

An experiment's report has no warping, so that is added here, for the families and the suite's runs.
"""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.harness import markdown_table, new_parser, percent
from benchmarks.runs import FAMILIES, RUNS, load
from benchmarks.scores import LINEAR, rival_scores
from benchmarks.suite import EXACT
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.common.types import Json

HEADER = ("Problem", "Training", "Network alone", "Corrected", "Best rival", "Its error")
_ALONE = "LRNR"
_CORRECTED = "LRNR, corrected"


def row(metrics: Json, *, with_suite: bool = True) -> list[str]:
    """One experiment's line of the table, from its metrics.json."""
    name = metrics["title"]
    rivals = {method: errors["l1"] for method, errors in metrics["errors"].items()}
    alone = rivals.pop(_ALONE)
    corrected = rivals.pop(_CORRECTED, None)
    if with_suite and name in (*RUNS, *FAMILIES):
        scores = rival_scores(name, *load(name, land=False))
        # If the frames are the same, some field's linear error agrees in both, up to sampling.
        linear = rivals["between runs" if name in FAMILIES else "linear in time"]
        if not np.isclose(scores[LINEAR].l1, linear, rtol=0.05, atol=0).any():
            raise ValueError(f"this {name} has other frames than the suite's; run it as it comes")
        rivals |= {method: score.l1 for method, score in scores.items()}
    best = min(rivals, key=lambda method: np.log(np.maximum(rivals[method], EXACT)).mean())
    return [
        f"`{name}`",
        f"{metrics['seconds']:.0f} s",
        percent(alone, 2),
        "no gain" if corrected is None else percent(corrected, 2),
        best.removesuffix(" in time"),
        percent(rivals[best], 2),
    ]


def main(argv: Sequence[str] | None = None) -> None:
    """Print the table, and write it to results.md. With `--quick` it leaves warping out."""
    parser = new_parser("results", __doc__, jobs=False)
    parser.add_argument("folders", type=Path, nargs="+", help="the experiments' run folders")
    args = parser.parse_args(argv)
    rows = []
    for folder in args.folders:
        try:
            metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
            rows.append(row(metrics, with_suite=not args.quick))
        except (OSError, ValueError) as error:
            parser.error(f"{folder}: {error}")
    table = markdown_table(HEADER, rows)
    replace_text(args.out / "results.md", table + "\n")
    print(table)


if __name__ == "__main__":
    main()
