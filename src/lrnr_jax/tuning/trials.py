"""The trials of a search: which settings they try, and the record that lets it resume."""

import json
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path

import numpy as np

from lrnr_jax.common.arguments import newer_format
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.training.config import FORMAT_VERSION, Config, least_version, settings_after

RECORD = "trials.json"
BEST = "best.toml"

# A small space has few distinct choices, so drawing gives up after this many tries for each trial.
_TRIES_PER_TRIAL = 100

# The first release had these defaults, and later ones leave the settings open.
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


@dataclass
class Trial:
    """One choice of settings.

    Attributes:
        settings: What it changes in the given `Config`.
        scores: The mean relative L1 error on the withheld frames, at each rung that it reached.
        status: "finished", "stopped" early, "diverged", "failed", or "waiting".
        error: Why it failed.
    """

    settings: Json
    scores: list[float] = field(default_factory=list)
    status: str = "waiting"
    error: str = ""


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
    """Whether two values of a setting agree. One left open equals the first release's default."""
    first, second = (_FIRST_DEFAULTS.get(name) if value is None else value for value in values)
    return first == second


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
        """Take over what an earlier search in the folder found."""
        if self.folder is None or not (path := self.folder / RECORD).exists():
            return
        if not resume:
            raise FileExistsError(f"{path} exists; pass resume=True, or choose another folder")
        try:
            saved = json.loads(path.read_text(encoding="utf-8"))
            version = saved["format_version"]
            earlier = [Trial(**trial) for trial in saved["trials"]]
            # An older record lacks the later settings, so they count as left open.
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
        except (ValueError, LookupError, TypeError) as error:
            raise ValueError(f"{path} is damaged ({error!r}); start a new search") from None
        if version not in range(1, FORMAT_VERSION + 1):
            raise newer_format(path, version, FORMAT_VERSION)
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
        """Replace a file of the folder, whole or not at all."""
        if self.folder is not None:
            replace_text(self.folder / name, text)
