"""`save` and `load`."""

from dataclasses import fields
from pathlib import Path

from lrnr_jax.common.types import Json, PathLike
from lrnr_jax.model.model import Model
from lrnr_jax.model.packing import format_version, pack_model, unpack_model
from lrnr_jax.reduction.fast import FastLRNR, Scope, gauge_terms
from lrnr_jax.runtime.archive import DESCRIPTION, read_archive, write_archive

_VERSION_1_SCOPE = {"gauges", "region", "tol", "error"}


def save(model: Model | FastLRNR, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a model or a FastLRNR as a folder. Only `overwrite` replaces an existing one."""
    if not isinstance(model, Model | FastLRNR):
        raise ValueError(
            f"save takes a Model or a FastLRNR and then a path, but got {type(model).__name__}"
        )
    # A FastLRNR is stored like a model, with its scope added.
    facts, arrays = pack_model(Model(model.network, model.units, model.terms, model.accuracy))
    kind = "model"
    version = format_version(facts)
    if isinstance(model, FastLRNR):
        kind = "fastlrnr"
        facts["scope"] = _scope_facts(model.scope)
        version = version if facts["scope"].keys() <= _VERSION_1_SCOPE else max(version, 2)
    write_archive(path, kind, facts, arrays, overwrite=overwrite, version=version)


def load(path: PathLike) -> Model | FastLRNR:
    """Read the `Model` or `FastLRNR` that `save` wrote, or the model of a run folder."""
    path = Path(path)
    if not (path / DESCRIPTION).exists() and (path / "model").is_dir():
        path = path / "model"
    kind, facts, arrays = read_archive(path)
    if kind == "model":
        return unpack_model(facts, arrays)
    if kind == "fastlrnr":
        model = unpack_model(facts, arrays)
        scope = _scope(facts["scope"])
        terms = gauge_terms(model.terms, scope)
        return FastLRNR(model.network, model.units, scope, terms, model.accuracy)
    raise ValueError(f"{path} holds a {kind}, not a model; load the run's model folder")


def _scope_facts(scope: Scope) -> Json:
    """The scope as JSON. Defaults are left out, so that older releases can read it if possible."""
    given = (field.name for field in fields(scope) if getattr(scope, field.name) != field.default)
    return {name: getattr(scope, name) for name in given}


def _scope(facts: Json) -> Scope:
    return Scope(
        tuple(map(tuple, facts["gauges"])),
        tuple(map(tuple, facts["region"])),
        facts["tol"],
        tuple(facts["error"]),
        facts.get("closest"),
        tuple(facts.get("labels", ())),
        facts.get("trained", False),
    )
