"""`save` and `load`."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lrnr_jax.network.model import Model
from lrnr_jax.network.packing import format_version, pack, pack_model, unpack, unpack_model
from lrnr_jax.reduction.fast.evaluator import FastLRNR, Scope
from lrnr_jax.runtime.archive import DESCRIPTION, read_archive, write_archive


def save(model: Model | FastLRNR, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a model or a FastLRNR as a folder. Only `overwrite` replaces an existing one."""
    if not isinstance(model, Model | FastLRNR):
        raise ValueError(
            f"save takes a Model or a FastLRNR and then a path, but got {type(model).__name__}"
        )
    if isinstance(model, FastLRNR):
        kind, (facts, arrays) = "fastlrnr", pack(model.network, model.units)
        version = format_version(facts)
        facts["scope"] = asdict(model.scope)
    else:
        kind, (facts, arrays) = "model", pack_model(model)
        version = format_version(facts)
    write_archive(path, kind, facts, arrays, overwrite=overwrite, version=version)


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Model` or `FastLRNR` that `save` wrote, or the model of a run folder."""
    path = Path(path)
    if not (path / DESCRIPTION).exists() and (path / "model").is_dir():
        path = path / "model"
    kind, facts, arrays = read_archive(path)
    if kind == "model":
        return unpack_model(facts, arrays)
    if kind == "fastlrnr":
        scope = Scope(**{name: _frozen(value) for name, value in facts["scope"].items()})
        return FastLRNR(*unpack(facts, arrays), scope)
    raise ValueError(f"{path} holds a {kind}, not a model; load the run's model folder")


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
