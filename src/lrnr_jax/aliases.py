"""The module paths that pickles from earlier releases name, and where their classes are now.

The import paths that released docs name are real modules: `baselines`, `data.gauges`,
`data.source` and `data.write`.
"""

import importlib
import sys
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

# Each old module, with the modules that now hold its classes.
MOVED = {
    "constructions.plane_waves": ("constructions",),
    "data.collect": ("aliases",),
    "data.lazy": ("data.frame",),
    "metrics": ("model.errors",),
    "network": (),
    "network.accuracy": ("model.accuracy",),
    "network.amplitudes": ("model.amplitudes",),
    "network.cloud": ("geometry.cloud",),
    "network.factors": ("core.factors",),
    "network.hypernetwork": ("core.network",),
    "network.lattice": ("geometry.lattice",),
    "network.mesh": ("geometry.mesh",),
    "network.meta": ("core.network",),
    "network.model": ("model.model",),
    "network.terms": ("model.terms",),
    "network.units": ("model.units", "common.affine"),
    "inference": (),
    "inference.continuation": ("forecasting.continuation",),
    "inference.estimation": ("inversion.estimation",),
    "inference.forecasting": ("forecasting.forecast",),
    "inference.outlook": ("forecasting.continuation",),
    "inference.reconstruction": ("inversion.estimation", "model.band"),
    "inference.intervals": ("inversion.search",),
    "inference.response": ("inversion.response",),
    "reduction.estimation": ("inversion.estimation",),
    "reduction.fast.evaluator": ("reduction.fast",),
    "reduction.fast.folding": ("reduction.folding",),
    "reduction.fast.series": ("reduction.folding",),
    "training.trials": ("tuning",),
    "training.tune": ("tuning",),
}
# Classes of caches that released pickles hold. Their contents are ignored.
_CACHES = {
    ("model.terms", "Tables"),
    ("forecasting.continuation", "Outlook"),
    ("reduction.folding", "LocalCorrection"),
}


def register() -> None:
    """Make the old paths importable. Each imports its replacement only when it is used."""
    for old, new in MOVED.items():
        module = ModuleType(f"lrnr_jax.{old}")
        vars(module).update(__getattr__=partial(_find, new), __path__=[])
        sys.modules.setdefault(module.__name__, module)


class _Ignored:
    def __new__(cls, *_: object) -> "_Ignored":
        return super().__new__(cls)


class _Files:
    """The first release's reader of lazy frames. It turns into today's as it is unpickled."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = importlib.import_module("lrnr_jax.formats.collect")._Files
        options = replace(state["_options"], dry_tolerance=state.pop("_dry"))
        self.__setstate__(state | {"_options": options, "_selection": None})


def _find(modules: tuple[str, ...], name: str) -> object:
    # Tools that scan `sys.modules` ask for names such as __file__, and must not import JAX.
    for path in () if name.startswith("__") else modules:
        if (path, name) in _CACHES:
            return _Ignored
        module = importlib.import_module(f"lrnr_jax.{path}")
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(name)
