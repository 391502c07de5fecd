"""The numbers of a run: `metrics.json`, and its table for the terminal."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from lrnr_jax.common.atomic import replace_text
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.baselines import compare
from lrnr_jax.metrics import errors
from lrnr_jax.network.model import Model
from lrnr_jax.training.fit import FitResult

FORMAT_VERSION = 1


def summarise(
    result: FitResult, train: Snapshots, withheld: Snapshots | None, title: str
) -> dict[str, Any]:
    """Score a fit beside the linear methods, in types that JSON can hold."""
    if withheld is None:
        scored_on, scores = "training frames", {"LRNR": errors(result.model, train)}
        notes = ["No frames were withheld, so these errors say nothing of the times in between."]
    else:
        scored_on = "withheld runs" if train.parameter_names else "withheld frames"
        scores = {"LRNR": errors(result.model, withheld), **compare(train, withheld)}
        notes = []
        for name, rival in list(scores.items())[1:2]:
            if lost := np.array(train.fields)[scores["LRNR"].l1 > rival.l1 + 1e-6].tolist():
                notes.append(
                    f"The model loses to interpolation ({name}) on {', '.join(lost)}. Train for "
                    "longer, raise the rank, or save more frames; or just interpolate."
                )
    return {
        "format_version": FORMAT_VERSION,
        "title": title,
        "fields": list(train.fields),
        "status": result.status,
        "steps": result.steps,
        "seconds": result.seconds,
        "compile_seconds": result.compile_seconds,
        "size": result.model.size,
        "frames": {"trained": len(train), "withheld": len(withheld or ())},
        "scored_on": scored_on,
        "errors": {name: score.as_dict() for name, score in scores.items()},
        "notes": notes,
        "config": asdict(result.config),
    }


def score_on(model: Model, data: Snapshots) -> dict[str, Any]:
    """The part of `summarise` that `error_table` shows, for a model and any data."""
    scores = {"LRNR": errors(model, data).as_dict()}
    return {"fields": list(data.fields), "scored_on": f"{len(data)} frames", "errors": scores}


def write_metrics(metrics: dict[str, Any], folder: Path) -> None:
    """Replace `metrics.json` in one step."""
    replace_text(folder / "metrics.json", json.dumps(metrics, indent=1) + "\n")


def error_table(metrics: dict[str, Any]) -> str:
    """Relative errors in percent: a row for each method, a column for each field."""
    rows = [[f"L1 error on {metrics['scored_on']}, %", *map(printable, metrics["fields"])]]
    norms = [(name, score["l1"]) for name, score in metrics["errors"].items()]
    for name, values in [*norms, ("LRNR, in L2", metrics["errors"]["LRNR"]["l2"])]:
        rows.append([f"  {name}", *(f"{100 * value:.3g}" for value in values)])
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        row[0].ljust(first) + "".join(map(str.rjust, row[1:], (n + 3 for n in others)))
        for row in rows
    )


def printable(text: str) -> str:
    """A user's text with control characters spelled out, so that a terminal only shows it."""
    return text if text.isprintable() else repr(text)[1:-1]
