"""Checkpoints of a fit, and the signals that ask for one."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lrnr_jax.common.atomic import remove_drafts
from lrnr_jax.runtime.archive import archive_exists, read_archive, write_archive
from lrnr_jax.training.config import Config

# These change where a fit runs, not what it is.
_FREE = ("devices",)


@dataclass(frozen=True)
class Checkpoints:
    """The checkpoint at `path` of the fit with these settings and data."""

    path: Path
    config: Config
    data: dict[str, Any]
    every: float

    def save(self, carry: Any, history: np.ndarray) -> None:
        """Replace the checkpoint. In a cluster only the first host writes."""
        if jax.process_index() == 0:
            facts = {"config": asdict(self.config), "data": self.data}
            arrays = dict(zip(_names(carry), jax.tree.leaves(carry), strict=True))
            write_archive(
                self.path, "checkpoint", facts, arrays | {"history": history}, overwrite=True
            )

    def restore(self, like: Any, resume: bool) -> tuple[Any, np.ndarray] | None:
        """The saved carry and history, or None if there is no checkpoint yet."""
        if not archive_exists(self.path):
            return None
        if not resume:
            raise FileExistsError(f"{self.path} exists; pass resume=True, or choose another path")
        kind, facts, arrays = read_archive(self.path)
        if kind != "checkpoint":
            raise ValueError(f"{self.path} holds a {kind}, not a checkpoint; choose another path")
        changes = _changes(facts["data"], self.data) or _changes(
            facts["config"], asdict(self.config)
        )
        if changes:
            raise ValueError(
                f"cannot resume from {self.path}: {'; '.join(changes)}. Restore that, or start "
                "a new run"
            )
        if jax.process_index() == 0:
            remove_drafts(self.path)
        leaves = [arrays[name] for name in _names(like)]
        return jax.tree.unflatten(jax.tree.structure(like), leaves), arrays["history"]


def _names(tree: Any) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [jax.tree_util.keystr(path, simple=True, separator="-") for path in paths]


def _changes(saved: dict[str, Any], now: dict[str, Any]) -> list[str]:
    now = json.loads(json.dumps(now))
    changed = [key for key in saved if key not in _FREE and saved[key] != now.get(key)]
    if changed == ["fingerprint"]:
        return ["the data's times, points or values differ"]
    return [f"{k} was {saved[k]} and is now {now.get(k)}" for k in changed if k != "fingerprint"]
