"""`tune`: the random search of §4.1, on Ray Tune, with ASHA to stop poor trials.

A Ray that we start uses only loopback, and does not contact cloud metadata services. That needs
Ray's private API. If one of those calls is gone, nothing starts and test_ray_internals.py fails.
"""

import faulthandler
import io
import json
import logging
import math
import pkgutil
import random
import sys
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from lrnr_jax.common.arguments import check_whole
from lrnr_jax.common.atomic import replace_text, stored_json
from lrnr_jax.common.extras import need
from lrnr_jax.common.types import Json, PathLike
from lrnr_jax.data.snapshots import Snapshots, check_snapshots, matched
from lrnr_jax.runtime.cluster import await_listener, is_loopback, split_address
from lrnr_jax.runtime.overrides import attribute, environment, signal_handlers_restored
from lrnr_jax.training.config import FORMAT_VERSION, Config, as_toml, least_version, settings_after

if TYPE_CHECKING:
    from ray.tune import Callback
    from ray.tune.experiment import Trial as RayTrial

RECORD = "trials.json"
BEST = "best.toml"

# A small space has few distinct choices, so drawing gives up after this many tries for each trial.
_TRIES_PER_TRIAL = 100

# The first release had these defaults. Later releases leave the settings at None.
_FIRST_DEFAULTS = {"hyper_rate": 2.0, "importance": 0.7}

Space = Mapping[str, Sequence[object] | np.ndarray]
SPACE: Space = {
    "sparsity": (0.0, 1e-6, 1e-5, 1e-4),
    "orthogonality": (1e-3, 1e-2, 1e-1),
    "gamma": (1.0, 1.05, 1.2),
    "width": (64, 96, 128, 192),
    "rank": (16, 24, 32, 48, 64),
    "depth": (4, 5, 6),
    "learning_rate": (2e-3, 4e-3, 7e-3, 1.2e-2),
}

# Far above any real search. Ray starts a process for each trial that runs at a time.
_MOST_TRIALS = 10_000
_MOST_PARALLEL = 1024
# At each rung, one trial in this many continues, with a fit that is this many times as long.
_REDUCTION = 3
# The length of the fit at each rung, in ninths of the budget.
_RUNGS = (1, 3, 9)
# The score reported to ASHA for a trial that has none, since its percentiles need finite numbers.
_WORST = 1e30
_ERROR_CHARACTERS = 500  # How much of a failed trial's error is recorded.

_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
}
_QUIET = {"logging_level": logging.ERROR, "log_to_driver": False}
_ANSWER_SECONDS = 5.0  # How long to wait for an existing Ray cluster to answer.
# Despite its name, this is Ray's one switch for using loopback in place of finding an address.
_CLUSTER_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"


@dataclass
class Trial:
    """One choice of settings.

    Attributes:
        settings: The settings that differ from the given `Config`.
        scores: The mean relative L1 error on the withheld frames, at each rung that it reached.
        status: "finished", "stopped" early, "diverged", "failed", or "waiting".
        error: Why it failed.
    """

    settings: Json
    scores: list[float] = field(default_factory=list)
    status: str = "waiting"
    error: str = ""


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


class Record:
    """The trials of a search, kept in its folder as JSON after every result."""

    def __init__(
        self, folder: Path | None, trials: list[Trial], config: Config, *parts: Snapshots
    ) -> None:
        self.folder = folder
        self.trials = trials
        self._config = _as_json(config)
        self._version = max(least_version(replace(config, **trial.settings)) for trial in trials)
        # Reading all of lazy data would take long, so only the first and last frames count.
        self._checksum = 0
        for data in parts:
            for array in (data.times, data.parameters, *data.frame(0), *data.frame(-1)):
                self._checksum = zlib.crc32(np.ascontiguousarray(array).data, self._checksum)

    def restore(self, resume: bool) -> None:
        """Load the trials of an earlier search from the folder."""
        if self.folder is None or not (path := self.folder / RECORD).exists():
            return
        if not resume:
            raise FileExistsError(f"{path} exists; pass resume=True, or choose another folder")
        with stored_json(path, FORMAT_VERSION, "start a new search") as saved:
            earlier = [Trial(**trial) for trial in saved["trials"]]
            # An older record lacks the later settings, so they count as None.
            settings = dict.fromkeys(settings_after(1)) | saved["config"]
            differs = {
                "config": not all(_same(k, v, self._config.get(k)) for k, v in settings.items()),
                "data": saved["data"] != self._checksum,
                "space": any(
                    old.settings != new.settings
                    for old, new in zip(earlier, self.trials, strict=False)
                ),
            }
            if not all(math.isfinite(score) for trial in earlier for score in trial.scores):
                raise ValueError("a score is not finite")
        if changed := [name for name, differing in differs.items() if differing]:
            raise ValueError(
                f"cannot resume from {path}: the {changed[0]} differs. Restore that, or start a "
                "new search"
            )
        self.trials[: len(earlier)] = earlier

    def save(self) -> None:
        """Write the record."""
        left_out = settings_after(self._version)
        facts = {
            "format_version": self._version,
            "config": {k: value for k, value in self._config.items() if k not in left_out},
            "data": self._checksum,
            "trials": [asdict(trial) for trial in self.trials],
        }
        self.write(RECORD, json.dumps(facts, indent=1))

    def write(self, name: str, text: str) -> None:
        """Replace a file of the folder atomically."""
        if self.folder is not None:
            replace_text(self.folder / name, text)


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
        resume: Continue the search in that folder. `trials` may be larger than before.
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
    """Run the trials. Those of an earlier search replay their scores, to restore ASHA's state."""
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


def draw_trials(config: Config, space: Space | None, count: int) -> list[Trial]:
    """`config` itself, and then distinct random choices; a larger `count` only adds to them."""
    if space is None:
        space = {k: v for k, v in SPACE.items() if getattr(config, k) == getattr(Config(), k)}
    _check_space(space)
    rng = np.random.default_rng(config.seed)
    trials = [Trial({})]
    seen = {config}
    refusal = None
    for _ in range(_TRIES_PER_TRIAL * count):
        if len(trials) == count:
            break
        choice: Json = {
            name: space[name][int(rng.integers(len(space[name])))] for name in sorted(space)
        }
        try:
            changed = replace(config, **choice)
        except ValueError as error:
            refusal = error
            continue
        if changed not in seen:
            seen.add(changed)
            stored = _as_json(changed)
            trials.append(Trial({name: stored[name] for name in choice}))
    if len(trials) == 1 and refusal:
        raise ValueError(f"space has no choice that suits the other settings: {refusal}")
    return trials


def _check_space(space: Space) -> None:
    known = {f.name for f in fields(Config)} - {"steps", "seconds", "tol", "stop_early", "devices"}
    if not isinstance(space, Mapping) or not space:
        raise ValueError("space must give the choices for some settings, as {'width': [64, 128]}")
    for name, values in space.items():
        if name not in known:
            raise ValueError(f"space has {name!r}; choose among {', '.join(sorted(known))}")
        if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
            raise ValueError(f"space[{name!r}] must be a list of choices, but is {values!r}")
        for value in values:
            given: Json = {name: value}
            Config(**given)


def _as_json(config: Config) -> Json:
    """The settings as they come back from the record, with lists for tuples."""
    return json.loads(json.dumps(asdict(config)))


def _same(name: str, *values: object) -> bool:
    """Whether two values of a setting agree. None counts as the first release's default."""
    first, second = (_FIRST_DEFAULTS.get(name) if value is None else value for value in values)
    return first == second


@contextmanager
def ray_session(address: str | None = None, cpus: int | None = None) -> Iterator[ModuleType]:
    """The module `ray`, connected. A connection that the caller has already made is used as is."""
    with environment(_ENVIRONMENT), _process_restored(), ExitStack() as stack:
        ray = need("ray", "tuning", "tune")
        need("ray.tune", "tuning", "tune")
        if ray.is_initialized():
            if address is not None:
                raise ValueError("Ray is connected already; leave out `address`, or shut it down")
        elif address is None:
            stack.enter_context(on_loopback())
            stack.callback(ray.shutdown)
            _start(ray, cpus)
        else:
            host, port = split_address(address, "address")
            if is_loopback(host):
                stack.enter_context(on_loopback())
            await_listener(host, port, _ANSWER_SECONDS, "Ray", "run ray start --head there")
            stack.callback(ray.shutdown)
            ray.init(address, **_QUIET)
        yield ray


def _start(ray: ModuleType, cpus: int | None) -> None:
    try:
        with without_api_server():
            ray.init(
                "local",
                num_cpus=cpus,
                resources={"TPU": 0},  # Detecting TPUs also asks a metadata service.
                include_dashboard=False,
                _node_ip_address="127.0.0.1",  # Ray refuses an argument that it does not know.
                **_QUIET,
            )
    except Exception as error:
        # Ray raises a bare `Exception` if it has not started within its fixed 30 seconds.
        if "timed out during startup" not in str(error):
            raise
        raise TimeoutError(
            "Ray did not start in time, as on an overloaded machine; try again"
        ) from error


@contextmanager
def _process_restored() -> Iterator[None]:
    """Undo what importing and running Ray does to the caller's process."""
    # ASHA draws from NumPy's global generator, and Tune from Python's.
    numpy_state = np.random.get_state()  # noqa: NPY002
    python_state = random.getstate()
    traced_faults = faulthandler.is_enabled()
    try:
        with signal_handlers_restored(), attribute(sys, "excepthook", sys.excepthook):
            yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)
        if not traced_faults:
            faulthandler.disable()


@contextmanager
def on_loopback() -> Iterator[None]:
    """Have this process, and those that Ray starts from it, take 127.0.0.1 as their address."""
    constants = _find("ray._private.ray_constants", "ENABLE_RAY_CLUSTER")
    if getattr(constants, "ENABLE_RAY_CLUSTERS_ENV_VAR", None) != _CLUSTER_SWITCH:
        raise _unsupported(_CLUSTER_SWITCH)
    # This process has read the variable already, when it imported Ray.
    with environment({_CLUSTER_SWITCH: "0"}), attribute(constants, "ENABLE_RAY_CLUSTER", False):
        yield


@contextmanager
def without_api_server() -> Iterator[None]:
    """Have `ray.init` leave out its API server, which Tune does not need.

    Even with the dashboard and usage statistics off, that server asks three clouds' metadata
    services where it is.
    """
    node = _find("ray._private.node.Node", "start_api_server")
    with attribute(node, "start_api_server", lambda *_, **__: None):
        yield


def _find(name: str, needed: str) -> Any:
    """The module or class of this name, if it has the `needed` attribute."""
    with suppress(ImportError, AttributeError):
        if hasattr(found := pkgutil.resolve_name(name), needed):
            return found
    raise _unsupported(f"{name}.{needed}")


def _unsupported(name: str) -> ImportError:
    return ImportError(
        f"this Ray has no {name}, which lrnr-jax needs to keep it off the network; upgrade "
        "lrnr-jax, or install 'ray[tune]==2.61.*'"
    )
