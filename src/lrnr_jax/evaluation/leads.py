"""A forecast against the frames that were withheld from the end of a run."""

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.scoreboard import forecast_table
from lrnr_jax.forecasting.forecast import Forecast, forecast_frame
from lrnr_jax.geometry.remap import Remap
from lrnr_jax.model.errors import errors_of


def score_forecast(ahead: Forecast, train: Snapshots, last: Snapshots) -> Json:
    """By lead and field: the true and the stated L1 error, and that of keeping the last frame.

    `last` has the same number of frames after each run of `train`. Runs are averaged.
    """
    ends = {train.parameters[run[-1]].tobytes(): run[-1] for run in train.runs()}
    by_run = [
        _one_run(ahead, train[ends[key]], last[run])
        for run in last.runs()
        # A run that is withheld whole has no frames to go on from.
        if (key := last.parameters[run[0]].tobytes()) in ends
    ]
    true, stated, kept = np.mean(by_run, axis=0).tolist()
    scores = {"method": ahead.method, "l1": true, "stated": stated, "last_frame": kept}
    return scores | {"lines": forecast_table(scores)}


def _one_run(ahead: Forecast, end: Snapshots, later: Snapshots) -> Float[np.ndarray, "3 leads C"]:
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
