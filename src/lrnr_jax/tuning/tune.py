"""`tune`: the random search of §4.1, on Ray Tune, with ASHA to stop poor trials."""

import io
import math
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lrnr_jax.common.arguments import check_whole
from lrnr_jax.data.compatibility import check_snapshots, matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.training.config import Config
from lrnr_jax.training.config_file import as_toml
from lrnr_jax.tuning.ray_session import ray_session
from lrnr_jax.tuning.trials import BEST, Record, Space, Trial, draw_trials

# The length of the fit at each rung, in ninths of the budget.
_RUNGS = (1, 3, 9)
# What ASHA is told of a trial that has no score; its percentiles need a finite number.
_WORST = 1e30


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
    folder: str | os.PathLike[str] | None = None,
    resume: bool = False,
    address: str | None = None,
    parallel: int | None = None,
    on_result: Callable[[int, Trial], None] | None = None,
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
        on_result: Called with a trial's number and the trial, whenever it has news.

    >>> best = tune(data[::2], Config(seconds=30), validation=data[1::2]).config  # doctest: +SKIP
    """
    config = Config() if config is None else config
    check_snapshots(data)
    validation = matched(data, validation, "validation")
    _check(config, trials=trials, parallel=1 if parallel is None else parallel)
    if resume and folder is None:
        raise ValueError("resume needs folder=, where the earlier search kept its record")
    place = None if folder is None else Path(folder)
    record = Record(place, draw_trials(config, space, trials), config, data, validation)
    record.restore(resume)
    if any(trial.status in ("waiting", "failed") for trial in record.trials):
        with ray_session(address, parallel) as ray:
            record.save()
            _search(ray, record, parallel, on_result, config, data, validation)
    finished = [trial for trial in record.trials if trial.status == "finished"]
    if not finished:
        errors = [trial.error for trial in record.trials if trial.error]
        cause = f"one failed with {errors[0]}" if errors else "lower learning_rate, as they diverge"
        raise ValueError(f"none of the {len(record.trials)} trials finished; {cause}")
    best = min(finished, key=lambda trial: trial.scores[-1])
    chosen = replace(config, **best.settings)
    record.write(BEST, as_toml(chosen))
    return TuneResult(chosen, best.scores[-1], tuple(record.trials))


def _check(config: Config, **counts: int) -> None:
    if not isinstance(config, Config):
        raise ValueError(f"config must be a lrnr.Config, not {type(config).__name__}")
    for name, count in counts.items():
        check_whole(count, f"`{name}`")


def _search(
    ray: Any,
    record: Record,
    parallel: int | None,
    on_result: Callable[[int, Trial], None] | None,
    config: Config,
    data: Snapshots,
    validation: Snapshots,
) -> None:
    """Run the trials. Those of an earlier search replay their scores, from which ASHA relearns."""
    trials, stdout = record.trials, sys.stdout

    def update(number: int, status: str, error: str = "") -> None:
        trials[number].status, trials[number].error = status, error
        record.save()
        if on_result:
            with redirect_stdout(stdout):
                on_result(number, trials[number])

    class Recorder(ray.tune.Callback):
        def __deepcopy__(self, _: Any) -> "Recorder":
            return self

        def __reduce__(self) -> tuple[Any, ...]:
            # Tune pickles its callbacks into its record, and `on_result` may not allow that.
            return ray.tune.Callback, ()

        def on_trial_result(self, *, trial: Any, result: dict[str, Any], **_: Any) -> None:
            number, rung = trial.config["number"], _RUNGS.index(result["ninths"])
            if result["status"] in ("diverged", "failed"):
                update(number, result["status"], result["error"])
            elif rung == len(trials[number].scores):
                trials[number].scores.append(result["score"])
                update(number, result["status"])

        def on_trial_complete(self, *, trial: Any, **_: Any) -> None:
            if trials[trial.config["number"]].status == "waiting":
                update(trial.config["number"], "stopped")

        def on_trial_error(self, *, trial: Any, **_: Any) -> None:
            update(trial.config["number"], "failed", "the loss of its process")

    for trial in trials:
        trial.status = "waiting" if trial.status == "failed" else trial.status
    gpus = (config.devices or 1) if ray.cluster_resources().get("GPU") else 0
    if gpus > ray.cluster_resources().get("GPU", 0):
        raise ValueError(f"devices is {gpus}, but Ray has fewer GPUs than that; lower it")
    job = ray.tune.with_parameters(_trial, job=(config, trials, data, validation))
    asha = ray.tune.schedulers.ASHAScheduler(
        time_attr="ninths", metric="score", mode="min", max_t=_RUNGS[-1], reduction_factor=3
    )
    # Ray's own record is a pickle, so it is thrown away and never read. It prints a banner too.
    with (
        tempfile.TemporaryDirectory(prefix="lrnr-tune-") as scratch,
        redirect_stdout(io.StringIO()),
    ):
        ray.tune.Tuner(
            ray.tune.with_resources(job, {"cpu": 1, "gpu": gpus}),
            param_space={"number": ray.tune.grid_search(list(range(len(trials))))},
            tune_config=ray.tune.TuneConfig(
                scheduler=asha, max_concurrent_trials=parallel, reuse_actors=True
            ),
            run_config=ray.tune.RunConfig(storage_path=scratch, verbose=0, callbacks=[Recorder()]),
        ).fit()


def _trial(choice: dict[str, int], job: tuple[Config, list[Trial], Snapshots, Snapshots]) -> None:
    """One trial, in a Ray worker."""
    from ray.tune import report

    config, trials, data, validation = job
    trial = trials[choice["number"]]
    for rung, ninths in enumerate(_RUNGS):
        status, error = "finished" if ninths == _RUNGS[-1] else "waiting", ""
        if rung < len(trial.scores):
            score = trial.scores[rung]
        elif trial.status != "waiting":
            return
        else:
            try:
                score = _score(replace(config, **trial.settings), ninths / 9, data, validation)
                status = status if score < _WORST else "diverged"
            except Exception as failure:
                score, status, error = _WORST, "failed", f"{type(failure).__name__}: {failure}"
        report({"score": score, "ninths": ninths, "status": status, "error": error[:500]})
        if score >= _WORST:
            return


def _score(config: Config, share: float, data: Snapshots, validation: Snapshots) -> float:
    """The error of a fit with that share of the budget."""
    from lrnr_jax.training.defaults import resolve
    from lrnr_jax.training.fit import fit

    full = resolve(config, data, len(data) * len(data.frame(len(data) // 2).points))
    steps = full.steps and math.ceil(share * full.steps)
    short = replace(config, steps=steps, seconds=full.seconds and share * full.seconds)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the fit diverged")
        result = fit(data, short, validation=validation, progress=False)
    score = float(result.errors.l1.mean()) if result.errors else math.nan
    return score if result.status == "finished" and score < _WORST else _WORST
