"""What ties a checkpoint to its fit: the settings, and the data."""

from dataclasses import asdict, replace

import numpy as np

from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.prepare.survey import Survey
from lrnr_jax.runtime.checkpoint import FREE_SETTINGS, Saved
from lrnr_jax.training.config import Config

# A release that lacked one of these settings fitted as if it had this value.
_IMPLIED: Json = {
    "log": [],
    "background": False,
    "periodic": [],
    "tol": None,
    "stop_early": False,
    "damping": 0.0,
}
_RUNNING_MISFIT = "state-running_misfit"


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
    settings = asdict(config)
    if saved and not (config.periodic or saved.settings["periodic"]):
        # None and an empty list both mean that no axis turned out to repeat.
        settings["periodic"] = saved.settings["periodic"]
    return settings


def identity(data: Snapshots, survey: Survey) -> Json:
    """What a checkpoint knows its data by. The keys are worded for the message of a mismatch."""
    return {
        "the number of frames": len(data),
        "the number of cells": int(survey.counts.sum()),
        "the list of fields": data.fields,
        "fingerprint": survey.fingerprint,
    }
