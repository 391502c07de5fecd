"""`tune`: the random search of §4.1, on Ray Tune, with ASHA to stop poor trials."""

import io
import math
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from lrnr_jax.common.arguments import check_whole
from lrnr_jax.common.types import Json, PathLike
from lrnr_jax.data.snapshots import Snapshots, check_snapshots, matched
from lrnr_jax.training.config import Config, as_toml
from lrnr_jax.tuning.ray_session import ray_session
from lrnr_jax.tuning.trials import BEST, Record, Space, Trial, draw_trials

if TYPE_CHECKING:
    from ray.tune import Callback
    from ray.tune.experiment import Trial as RayTrial

# Far above any real search. Ray starts a process for each trial that runs at a time.
_MOST_TRIALS = 10_000
_MOST_PARALLEL = 1024
# At each rung one trial in this many goes on, to a fit that is this many times as long.
_REDUCTION = 3
# The length of the fit at each rung, in ninths of the budget.
_RUNGS = (1, 3, 9)
# What ASHA is told of a trial that has no score; its percentiles need a finite number.
_WORST = 1e30
_ERROR_CHARACTERS = 500

Listener = Callable[[int, Trial], None]
# Gives the error of a fit with some changed settings, and a fraction of the budget.
Scorer = Callable[[Json, float], float]


@dataclass(frozen=True, eq=False)
class TuneResult:
    """What `tune` returns.

    Attributes:
        config: The best settings, for `fit`.
        score: Their mean relative L1 error on the withheld frames.
        trials: Every trial, in the order drawn; the first has the settings as given.
    """

    config: Config
    score: float
    trials: tuple[Trial, ...]


def tune(
    data: Snapshots,
    config: Config | None = None,
    *,
    validation: Snapshots,
    trials: int = 20,
    space: Space | None = None,
    folder: PathLike | None = None,
    resume: bool = False,
    address: str | None = None,
    parallel: int | None = None,
    on_result: Listener | None = None,
) -> TuneResult:
    """Search for the settings that fit `data` best, judged on `validation`.

    A trial makes whole fits of 1/9, 1/3 and all of the budget, so that each is scored after its
    rate has fallen. After each of the first two, ASHA lets the best third go on.

    Args:
        data: The frames to train on.
        config: The settings to start from. Its `steps` or `seconds` is the budget of one fit.
        validation: The frames to score on.
        trials: How many settings to try, the first being `config` itself.
        space: The choices for each setting, such as `{"width": [64, 128]}`. By default λ_sparse,
            λ_ortho, γ, width, rank, depth and rate, apart from those that `config` sets.
        folder: Where to keep trials.json and best.toml.
        resume: Go on from that folder. `trials` may have grown.
        address: "host:port" of a Ray cluster to join; by default one is started on loopback.
        parallel: The most trials at a time; by default one for each GPU, or else each core.
        on_result: Called with a trial's number and the trial, whenever it has a new result.

    >>> best = tune(data[::2], Config(seconds=30), validation=data[1::2]).config  # doctest: +SKIP
    """
    config = Config() if config is None else config
    check_snapshots(data)
    validation = matched(data, validation, "validation")
    if not isinstance(config, Config):
        raise ValueError(f"config must be a lrnr.Config, not {type(config).__name__}")
    check_whole(trials, "`trials`", most=_MOST_TRIALS)
    if parallel is not None:
        check_whole(parallel, "`parallel`", most=_MOST_PARALLEL)
    if resume and folder is None:
        raise ValueError("resume needs folder=, where the earlier search kept its record")
    place = None if folder is None else Path(folder)
    record = Record(place, draw_trials(config, space, trials), config, data, validation)
    record.restore(resume)
    for trial in record.trials:
        if trial.status == "failed":
            trial.status = "waiting"
    if any(trial.status == "waiting" for trial in record.trials):
        with ray_session(address, parallel) as ray:
            record.save()
            scorer = partial(_score, config, data, validation)
            _search(ray, scorer, record, config.devices or 1, parallel, on_result)

    finished = [trial for trial in record.trials if trial.status == "finished"]
    if not finished:
        errors = [trial.error for trial in record.trials if trial.error]
        cause = f"one failed with {errors[0]}" if errors else "lower learning_rate, as they diverge"
        raise ValueError(f"none of the {len(record.trials)} trials finished; {cause}")
    best = min(finished, key=lambda trial: trial.scores[-1])
    chosen = replace(config, **best.settings)
    record.write(BEST, as_toml(chosen))
    return TuneResult(chosen, best.scores[-1], tuple(record.trials))


def _search(
    ray: ModuleType,
    scorer: Scorer,
    record: Record,
    devices: int,
    parallel: int | None,
    on_result: Listener | None,
) -> None:
    """Run the trials. Those of an earlier search replay their scores, from which ASHA relearns."""
    available = ray.cluster_resources().get("GPU", 0)
    gpus = devices if available else 0
    if gpus > available:
        raise ValueError(f"devices is {gpus}, but Ray has fewer GPUs than that; lower it")

    trainable = ray.tune.with_parameters(_run_trial, scorer=scorer, trials=record.trials)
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


def _run_trial(choice: dict[str, int], scorer: Scorer, trials: list[Trial]) -> None:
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
                score = scorer(trial.settings, ninths / _RUNGS[-1])
                status = status if score < _WORST else "diverged"
            except Exception as failure:
                score = _WORST
                status = "failed"
                error = f"{type(failure).__name__}: {failure}"[:_ERROR_CHARACTERS]
        report({"score": score, "ninths": ninths, "status": status, "error": error})
        if score >= _WORST:
            return


def _score(
    config: Config, data: Snapshots, validation: Snapshots, settings: Json, fraction: float
) -> float:
    """The error of a fit with these settings, and that fraction of the budget."""
    # These import JAX, which only the workers need.
    from lrnr_jax.training.defaults import resolve
    from lrnr_jax.training.fit import fit

    config = replace(config, **settings)
    whole = resolve(config, data, len(data) * len(data.frame(len(data) // 2).points))
    short = replace(
        config,
        steps=whole.steps and math.ceil(fraction * whole.steps),
        seconds=whole.seconds and fraction * whole.seconds,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the fit (diverged|did not reach)")
        result = fit(data, short, validation=validation, progress=False)
    score = float(result.errors.l1.mean()) if result.errors else math.nan
    return score if result.status == "finished" and score < _WORST else _WORST
