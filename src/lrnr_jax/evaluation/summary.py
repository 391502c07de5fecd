"""The numbers of a run, as metrics.json holds them."""

from dataclasses import asdict

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arguments import evenly
from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots, matched
from lrnr_jax.evaluation.assessment import Assessment, field_units
from lrnr_jax.evaluation.sample import CellSample
from lrnr_jax.evaluation.scoreboard import FORMAT_VERSION, counted, forecast_table
from lrnr_jax.evaluation.scores import score
from lrnr_jax.evaluation.verdict import USELESS
from lrnr_jax.forecasting.forecast import Forecast, forecast_frame
from lrnr_jax.geometry.remap import Remap
from lrnr_jax.model.errors import errors, errors_of
from lrnr_jax.model.model import Model
from lrnr_jax.training.fit import FitResult

_CHECKED_CELLS = 1024
_SIZED_FRAMES = 8  # The data's size is estimated from these, so that lazy frames stay unread.


def summarise(result: FitResult, train: Snapshots, assessment: Assessment, title: str) -> Json:
    """How a fit went and how good its model is, in types that JSON can hold."""
    return {
        "format_version": FORMAT_VERSION,
        "title": title,
        "status": result.status,
        "steps": result.steps,
        "seconds": result.seconds,
        "compile_seconds": result.compile_seconds,
        "size": result.model.size,
        "bytes": _bytes(result.model, train),
        **assessment.as_dict(),
        "notes": [],
        "config": asdict(result.config),
    }


def score_on(model: Model, data: Snapshots) -> Json:
    """What `scoreboard` shows, for any data. The constant guesses are made from that data."""
    data = matched(model, data)
    scores = score(model, data, data)
    # `errors` warns of times, parameters and cells that the model was not fitted to.
    errors(model, CellSample.of(data, _CHECKED_CELLS).data)
    return {
        "fields": list(model.fields),
        "units": list(field_units(model)),
        "scored_on": counted(len(data), "frame"),
        "errors": scores.as_dict(),
        "sample": scores.sample and scores.sample._asdict(),
        "useless": bool(np.median(scores.relative()) >= USELESS),
    }


def _bytes(model: Model, train: Snapshots) -> dict[str, int]:
    """The bytes of each part of the model, and of the training data's values in float32."""
    alone = model.uncorrected
    mesh = alone.terms.nbytes if alone.terms else 0
    values = np.mean([train.frame(i).values.size for i in evenly(len(train), _SIZED_FRAMES)])
    return {
        "network": alone.nbytes - mesh,
        "mesh": mesh,
        "correction": model.nbytes - alone.nbytes,
        "data": round(4 * values * len(train)),
    }


def score_forecast(ahead: Forecast, train: Snapshots, last: Snapshots) -> Json:
    """By lead and field: the true and the stated L1 error, and that of keeping the last frame.

    `last` has the same number of frames after each run of `train`. Runs are averaged.
    """
    ends = {train.parameters[run[-1]].tobytes(): run[-1] for run in train.runs()}
    by_run = [
        _errors_by_lead(ahead, train[ends[key]], last[run])
        for run in last.runs()
        # A run that is withheld entirely has no frames to continue from.
        if (key := last.parameters[run[0]].tobytes()) in ends
    ]
    true, stated, kept = np.mean(by_run, axis=0).tolist()
    scores = {"method": ahead.method, "l1": true, "stated": stated, "last_frame": kept}
    return scores | {"lines": forecast_table(scores)}


def _errors_by_lead(
    ahead: Forecast, end: Snapshots, later: Snapshots
) -> Float[np.ndarray, "3 leads C"]:
    last_frame = Remap(end.frame(0), end.patches(0))

    def errors_at(frame: Snapshots) -> list[Float[np.ndarray, " C"]]:
        cells = frame.frame(0)
        forecast = forecast_frame(ahead, frame.times[0], cells.points, frame.parameters[0])
        kept = last_frame.onto(cells, frame.patches(0))
        return [
            errors_of(lambda _: forecast, frame).l1,
            ahead.error(frame.times)[0],
            errors_of(lambda _: kept, frame).l1,
        ]

    return np.swapaxes([errors_at(later[i]) for i in range(len(later))], 0, 1)
