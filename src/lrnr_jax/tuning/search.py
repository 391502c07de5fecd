"""Trials run on Ray Tune, where ASHA stops the poor ones early."""

import io
import math
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.training.config import Config
from lrnr_jax.tuning.trials import Record, Trial

if TYPE_CHECKING:
    from ray.tune import Callback
    from ray.tune.experiment import Trial as RayTrial

# At each rung one trial in this many goes on, to a fit that is this many times as long.
_REDUCTION = 3
# The length of the fit at each rung, in ninths of the budget.
_RUNGS = (1, 3, 9)
# What ASHA is told of a trial that has no score; its percentiles need a finite number.
_WORST = 1e30
_ERROR_CHARACTERS = 500

Listener = Callable[[int, Trial], None]


class Problem(NamedTuple):
    """What all trials share: the settings that they change, and the frames."""

    config: Config
    data: Snapshots
    validation: Snapshots


def search(
    ray: ModuleType,
    problem: Problem,
    record: Record,
    parallel: int | None,
    on_result: Listener | None,
) -> None:
    """Run the trials. Those of an earlier search replay their scores, from which ASHA relearns."""
    for trial in record.trials:
        if trial.status == "failed":
            trial.status = "waiting"
    available = ray.cluster_resources().get("GPU", 0)
    gpus = (problem.config.devices or 1) if available else 0
    if gpus > available:
        raise ValueError(f"devices is {gpus}, but Ray has fewer GPUs than that; lower it")

    trainable = ray.tune.with_parameters(_run_trial, problem=problem, trials=record.trials)
    asha = ray.tune.schedulers.ASHAScheduler(
        time_attr="ninths",
        metric="score",
        mode="min",
        max_t=_RUNGS[-1],
        reduction_factor=_REDUCTION,
    )
    recorder = _recorder(record, on_result)
    # Ray's own record is a pickle, so it is thrown away and never read. It prints a banner too.
    with (
        tempfile.TemporaryDirectory(prefix="lrnr-tune-") as scratch,
        redirect_stdout(io.StringIO()),
    ):
        ray.tune.Tuner(
            ray.tune.with_resources(trainable, {"cpu": 1, "gpu": gpus}),
            param_space={"number": ray.tune.grid_search(list(range(len(record.trials))))},
            tune_config=ray.tune.TuneConfig(
                scheduler=asha, max_concurrent_trials=parallel, reuse_actors=True
            ),
            run_config=ray.tune.RunConfig(storage_path=scratch, verbose=0, callbacks=[recorder]),
        ).fit()


def _recorder(record: Record, on_result: Listener | None) -> "Callback":
    """A callback that writes each result into `record`, and passes it on."""
    from ray.tune import Callback

    users_stdout = sys.stdout

    def update(number: int, status: str, error: str = "") -> None:
        trial = record.trials[number]
        trial.status = status
        trial.error = error
        record.save()
        if on_result:
            with redirect_stdout(users_stdout):
                on_result(number, trial)

    class Recorder(Callback):
        def __deepcopy__(self, _: object) -> "Recorder":
            return self

        def __reduce__(self) -> tuple[type, tuple[()]]:
            # Tune pickles its callbacks into its record, and `on_result` may not allow that.
            return Callback, ()

        def on_trial_result(
            self, iteration: int, trials: list, trial: "RayTrial", result: Json, **_: object
        ) -> None:
            number = trial.config["number"]
            scores = record.trials[number].scores
            if result["status"] in ("diverged", "failed"):
                update(number, result["status"], result["error"])
            elif _RUNGS.index(result["ninths"]) == len(scores):  # Otherwise it is a replay.
                scores.append(result["score"])
                update(number, result["status"])

        def on_trial_complete(
            self, iteration: int, trials: list, trial: "RayTrial", **_: object
        ) -> None:
            if record.trials[trial.config["number"]].status == "waiting":
                update(trial.config["number"], "stopped")

        def on_trial_error(
            self, iteration: int, trials: list, trial: "RayTrial", **_: object
        ) -> None:
            update(trial.config["number"], "failed", "the loss of its process")

    return Recorder()


def _run_trial(choice: dict[str, int], problem: Problem, trials: list[Trial]) -> None:
    """One trial, in a Ray worker. ASHA may end it at any report."""
    from ray.tune import report

    trial = trials[choice["number"]]
    for rung, ninths in enumerate(_RUNGS):
        status = "finished" if ninths == _RUNGS[-1] else "waiting"
        error = ""
        if rung < len(trial.scores):
            score = trial.scores[rung]
        elif trial.status != "waiting":
            return
        else:
            try:
                score = _score(problem, trial.settings, ninths / _RUNGS[-1])
                status = status if score < _WORST else "diverged"
            except Exception as failure:
                score = _WORST
                status = "failed"
                error = f"{type(failure).__name__}: {failure}"[:_ERROR_CHARACTERS]
        report({"score": score, "ninths": ninths, "status": status, "error": error})
        if score >= _WORST:
            return


def _score(problem: Problem, settings: Json, fraction: float) -> float:
    """The error of a fit with these settings, and that fraction of the budget."""
    # These import JAX, which only the workers need.
    from lrnr_jax.training.defaults import resolve
    from lrnr_jax.training.fit import fit

    data = problem.data
    config = replace(problem.config, **settings)
    whole = resolve(config, data, len(data) * len(data.frame(len(data) // 2).points))
    short = replace(
        config,
        steps=whole.steps and math.ceil(fraction * whole.steps),
        seconds=whole.seconds and fraction * whole.seconds,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the fit (diverged|did not reach)")
        result = fit(data, short, validation=problem.validation, progress=False)
    score = float(result.errors.l1.mean()) if result.errors else math.nan
    return score if result.status == "finished" and score < _WORST else _WORST
