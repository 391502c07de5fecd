"""Low rank neural representations of waves and shocks (arXiv:2510.25123)."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lrnr_jax.constructions.equations import advection_model as advection_model
    from lrnr_jax.constructions.equations import wave_model as wave_model
    from lrnr_jax.constructions.plane_waves import PlaneWaves as PlaneWaves
    from lrnr_jax.data.snapshots import Snapshots as Snapshots
    from lrnr_jax.formats.examples import example as example
    from lrnr_jax.formats.read import read as read
    from lrnr_jax.inference.estimation import estimate as estimate
    from lrnr_jax.metrics import errors as errors
    from lrnr_jax.network.initialise import init as init
    from lrnr_jax.network.meta import apply as apply
    from lrnr_jax.network.model import Model as Model
    from lrnr_jax.reduction.fast.compression import compress as compress
    from lrnr_jax.reduction.fast.evaluator import FastLRNR as FastLRNR
    from lrnr_jax.reduction.modes import hypermodes as hypermodes
    from lrnr_jax.reduction.truncation import truncate as truncate
    from lrnr_jax.runtime.cluster import join_cluster as join_cluster
    from lrnr_jax.storage.models import load as load
    from lrnr_jax.storage.models import save as save
    from lrnr_jax.training.config import Config as Config
    from lrnr_jax.training.fit import fit as fit
    from lrnr_jax.training.losses import Batch as Batch
    from lrnr_jax.training.losses import loss as loss
    from lrnr_jax.training.losses import misfit as misfit
    from lrnr_jax.training.losses import orthogonality as orthogonality
    from lrnr_jax.training.losses import sparsity as sparsity
    from lrnr_jax.training.soap import scale_by_soap as scale_by_soap
    from lrnr_jax.training.step import train_state as train_state
    from lrnr_jax.training.step import train_step as train_step
    from lrnr_jax.tuning.tune import tune as tune

__version__ = "0.1.0"

# Names load on first use, so that `lrnr --help` and the readers start without JAX.
_HOMES = {
    "Snapshots": "data.snapshots",
    "read": "formats.read",
    "example": "formats.examples",
    "Model": "network.model",
    "errors": "metrics",
    "save": "storage.models",
    "load": "storage.models",
    "Config": "training.config",
    "fit": "training.fit",
    "init": "network.initialise",
    "apply": "network.meta",
    "Batch": "training.losses",
    "loss": "training.losses",
    "misfit": "training.losses",
    "sparsity": "training.losses",
    "orthogonality": "training.losses",
    "train_state": "training.step",
    "train_step": "training.step",
    "scale_by_soap": "training.soap",
    "hypermodes": "reduction.modes",
    "compress": "reduction.fast.compression",
    "FastLRNR": "reduction.fast.evaluator",
    "PlaneWaves": "constructions.plane_waves",
    "wave_model": "constructions.equations",
    "advection_model": "constructions.equations",
    "truncate": "reduction.truncation",
    "join_cluster": "runtime.cluster",
    "estimate": "inference.estimation",
    "tune": "tuning.tune",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
