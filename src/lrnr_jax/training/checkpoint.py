"""Checkpoints of a fit: its state, its history, and the settings and data that they belong to.

Orbax's `CheckpointManager` would keep a numbered folder for each step, and have all hosts meet at
each save. Here one host replaces one folder, in the format that models have too.
"""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from lrnr_jax.common.atomic import remove_drafts
from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.prepare.survey import Survey
from lrnr_jax.runtime.archive import archive_exists, read_archive, write_archive
from lrnr_jax.runtime.devices import Tree
from lrnr_jax.training.config import Config

# Version 2 adds the stage of the schedule, and version 3 POD amplitudes. Each also adds settings.
FORMAT_VERSION = 3
# These do not change what is trained, so they may differ on resuming.
FREE_SETTINGS = ("devices", "positive")

# A release that lacked one of these settings fitted as if it had this value.
_IMPLIED: Json = {
    "log": [],
    "amplitudes": 0,
    "background": False,
    "periodic": [],
    "tol": None,
    "stop_early": False,
    "damping": 0.0,
}
_RUNNING_MISFIT = "state-running_misfit"


class Saved(NamedTuple):
    """A checkpoint as it was read.

    Attributes:
        settings: Those of the fit.
        data: What identifies its data.
        stage: The numbers that say where its schedule stands, if that is ahead of its budget.
        history: A row for each chunk of steps.
        arrays: The leaves of its state, by name.
    """

    settings: Json
    data: Json
    stage: Json | None
    history: np.ndarray
    arrays: dict[str, np.ndarray]

    def state(self, like: Tree) -> Tree:
        """The state, as a pytree with the structure of `like`."""
        if self.arrays.keys() != set(_names(like)):
            raise ValueError(
                "cannot resume: the checkpoint is of another network or optimizer. Pass the same "
                "`start` and `optimizer` as before, or start a new run"
            )
        leaves = [self.arrays[name] for name in _names(like)]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)


def read_checkpoint(path: Path, resume: bool) -> Saved | None:
    """The checkpoint at `path`, or None if there is none, as there must be without `resume`."""
    if not archive_exists(path):
        return None
    if not resume:
        raise FileExistsError(f"{path} exists; pass resume=True, or choose another path")
    kind, facts, arrays = read_archive(path)
    if kind != "checkpoint":
        raise ValueError(f"{path} holds a {kind}, not a checkpoint; choose another path")
    return Saved(facts["config"], facts["data"], facts.get("stage"), arrays.pop("history"), arrays)


@dataclass(frozen=True)
class Checkpoints:
    """Where the fit with these settings and data is saved, and every how many seconds."""

    path: Path
    settings: Json
    data: Json
    every: float

    def save(self, state: object, history: np.ndarray, stage: Json | None) -> None:
        """Replace the checkpoint. In a cluster only the first host writes."""
        facts = {"config": self.settings, "data": self.data, "stage": stage}
        arrays = dict(zip(_names(state), jax.tree.leaves(state), strict=True))
        arrays["history"] = history
        write_archive(
            self.path, "checkpoint", facts, arrays, overwrite=True, version=FORMAT_VERSION
        )

    def take_over(self, saved: Saved) -> None:
        """Refuse the checkpoint of another fit, and clear what a killed writer left beside it."""
        changes = _changes(saved.data, self.data) or _changes(saved.settings, self.settings)
        if changes:
            raise ValueError(
                f"cannot resume from {self.path}: {'; '.join(changes)}. Restore that, or start "
                "a new run"
            )
        if jax.process_index() == 0:
            remove_drafts(self.path)


def _names(tree: object) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [jax.tree_util.keystr(path, simple=True, separator="-") for path in paths]


def _changes(saved: Json, now: Json) -> list[str]:
    now = json.loads(json.dumps(now))  # Tuples become lists, as they did in `saved`.
    changed = [key for key in saved if key not in FREE_SETTINGS and saved[key] != now.get(key)]
    if changed == ["fingerprint"]:
        return ["the data's times, points or values differ"]
    return [f"{k} was {saved[k]} and is now {now.get(k)}" for k in changed if k != "fingerprint"]


def completed(saved: Saved) -> Saved:
    """`saved` with the settings and the state that its release did not have yet."""
    arrays = saved.arrays
    if _RUNNING_MISFIT not in arrays:
        # Its scores were absolute errors, and are now relative to their mean.
        scores = arrays["scores"] / (arrays["scores"].mean() or 1)
        arrays = arrays | {_RUNNING_MISFIT: np.ones((), np.float32), "scores": scores}
    return saved._replace(settings=_IMPLIED | saved.settings, arrays=arrays)


def as_checkpointed(config: Config, saved: Saved) -> Config:
    """`config` with its open settings as in the checkpoint, whatever the defaults are now."""
    still_open = {name for name, value in asdict(config).items() if value is None}
    taken = still_open.intersection(saved.settings).difference(FREE_SETTINGS)
    try:
        return replace(config, **{name: saved.settings[name] for name in taken})
    except ValueError:
        # A given setting clashes with a saved one, so it has changed. That is refused later on.
        return config


def stored_settings(config: Config, saved: Saved | None) -> Json:
    """The settings of a resolved `config`, as a checkpoint keeps them."""
    settings = asdict(config) | {"amplitudes": config.amplitudes or 0}
    if saved and not (config.periodic or saved.settings["periodic"]):
        # None and an empty list both mean that no axis turned out to repeat.
        settings["periodic"] = saved.settings["periodic"]
    return settings


def identity(data: Snapshots, survey: Survey) -> Json:
    """What identifies the data in a checkpoint. The keys appear in the message of a mismatch."""
    return {
        "the number of frames": len(data),
        "the number of cells": int(survey.counts.sum()),
        "the list of fields": data.fields,
        "fingerprint": survey.fingerprint,
    }
