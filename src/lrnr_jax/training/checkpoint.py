"""Checkpoints of a fit: its state, its history, and the settings and data that they belong to.

Orbax's `CheckpointManager` would keep a numbered folder per step, and synchronise all hosts at
each save. Here one host replaces one folder, in the same format as a saved model.
"""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from lrnr_jax.common.atomic import remove_drafts
from lrnr_jax.common.types import Json
from lrnr_jax.runtime.archive import archive_exists, read_archive, write_archive
from lrnr_jax.runtime.devices import Tree
from lrnr_jax.training.config import Config
from lrnr_jax.training.setup import Setup
from lrnr_jax.training.stopping import HistoryRow, Stage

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


class Checkpoint(NamedTuple):
    """A checkpoint as it was read.

    Attributes:
        settings: The settings of the fit.
        data: The counts, fields and fingerprint that identify the fit's data.
        stage: The position in the schedule, if the schedule runs ahead of the budget.
        history: A row for each chunk of steps.
        arrays: The leaves of its state, by name.
    """

    settings: Json
    data: Json
    stage: Stage | None
    history: list[HistoryRow]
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

    def fill(self, config: Config) -> Config:
        """`config` with each setting that is None taken from the checkpoint, not from defaults."""
        still_open = {name for name, value in asdict(config).items() if value is None}
        taken = still_open.intersection(self.settings).difference(FREE_SETTINGS)
        try:
            return replace(config, **{name: self.settings[name] for name in taken})
        except ValueError:
            # A given setting clashes with a saved one. `Checkpoints` says which has changed.
            return config


def read_checkpoint(path: Path, resume: bool) -> Checkpoint | None:
    """The checkpoint at `path`, or None. Without `resume`, an existing one is an error."""
    if not archive_exists(path):
        return None
    if not resume:
        raise FileExistsError(f"{path} exists; pass resume=True, or choose another path")
    kind, facts, arrays = read_archive(path)
    if kind != "checkpoint":
        raise ValueError(f"{path} holds a {kind}, not a checkpoint; choose another path")
    if _RUNNING_MISFIT not in arrays:
        # The first release had no running misfit, and its scores were not relative to their mean.
        arrays[_RUNNING_MISFIT] = np.ones((), np.float32)
        arrays["scores"] = arrays["scores"] / (arrays["scores"].mean() or 1)
    settings = _IMPLIED | facts["config"]
    stage = Stage(**facts["stage"]) if facts.get("stage") else None
    history = [HistoryRow(*row) for row in arrays.pop("history").tolist()]
    return Checkpoint(settings, facts["data"], stage, history, arrays)


class Checkpoints:
    """Saves a fit to `path` every `every` seconds. It refuses to resume a different fit."""

    def __init__(
        self, path: Path, every: float, setup: Setup, saved: Checkpoint | None, own_optimizer: bool
    ) -> None:
        self.path = path
        self.every = every
        self.saved = saved
        config = setup.config
        self.settings = asdict(config) | {"amplitudes": config.amplitudes or 0}
        if own_optimizer:
            self.settings["optimizer"] = "given to fit"
        # The keys appear in the message of a mismatch.
        self.data = {
            "the number of frames": len(setup.moving),
            "the number of cells": int(setup.survey.counts.sum()),
            "the list of fields": setup.model.fields,
            "fingerprint": setup.survey.fingerprint,
        }
        if saved is None:
            return
        if not (config.periodic or saved.settings["periodic"]):
            # None and an empty list both mean that no axis is periodic.
            self.settings["periodic"] = saved.settings["periodic"]
        if changes := _changes(saved.data, self.data) or _changes(saved.settings, self.settings):
            raise ValueError(
                f"cannot resume from {path}: {'; '.join(changes)}. Restore that, or start a new run"
            )
        if jax.process_index() == 0:
            remove_drafts(path)  # A killed writer may have left some.

    def save(self, state: object, history: list[HistoryRow], stage: Stage | None) -> None:
        """Replace the checkpoint. In a cluster only the first host writes."""
        facts = {"config": self.settings, "data": self.data, "stage": stage and stage._asdict()}
        arrays = dict(zip(_names(state), jax.tree.leaves(state), strict=True))
        arrays["history"] = np.array(history, float)
        write_archive(
            self.path, "checkpoint", facts, arrays, overwrite=True, version=FORMAT_VERSION
        )


def _names(tree: object) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [jax.tree_util.keystr(path, simple=True, separator="-") for path in paths]


def _changes(saved: Json, now: Json) -> list[str]:
    now = json.loads(json.dumps(now))  # Tuples become lists, as they did in `saved`.
    changed = [key for key in saved if key not in FREE_SETTINGS and saved[key] != now.get(key)]
    if changed == ["fingerprint"]:
        return ["the data's times, points or values differ"]
    return [f"{k} was {saved[k]} and is now {now.get(k)}" for k in changed if k != "fingerprint"]
