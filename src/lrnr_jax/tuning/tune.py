"""`tune`: the random search of §4.1, on Ray Tune, with ASHA to stop poor trials."""

from dataclasses import dataclass, replace
from pathlib import Path

from lrnr_jax.common.arguments import check_whole
from lrnr_jax.common.types import PathLike
from lrnr_jax.data.compatibility import check_snapshots, matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.training.config import Config
from lrnr_jax.training.config_file import as_toml
from lrnr_jax.tuning.ray_session import ray_session
from lrnr_jax.tuning.search import Listener, Problem, search
from lrnr_jax.tuning.trials import BEST, Record, Space, Trial, draw_trials

# Far above any real search. Ray starts a process for each trial that runs at a time.
_MOST_TRIALS = 10_000
_MOST_PARALLEL = 1024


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
    if any(trial.status in ("waiting", "failed") for trial in record.trials):
        with ray_session(address, parallel) as ray:
            record.save()
            search(ray, Problem(config, data, validation), record, parallel, on_result)
    best = _best(record.trials)
    chosen = replace(config, **best.settings)
    record.write(BEST, as_toml(chosen))
    return TuneResult(chosen, best.scores[-1], tuple(record.trials))


def _best(trials: list[Trial]) -> Trial:
    finished = [trial for trial in trials if trial.status == "finished"]
    if not finished:
        errors = [trial.error for trial in trials if trial.error]
        cause = f"one failed with {errors[0]}" if errors else "lower learning_rate, as they diverge"
        raise ValueError(f"none of the {len(trials)} trials finished; {cause}")
    return min(finished, key=lambda trial: trial.scores[-1])
