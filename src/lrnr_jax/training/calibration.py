"""Measuring a model's own error, to be stored with it."""

from dataclasses import replace

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.metrics import Errors, model_errors
from lrnr_jax.network.accuracy import Accuracy
from lrnr_jax.network.model import Model


def calibrated(model: Model, withheld: Snapshots, errors: Errors | None = None) -> Model:
    """`model` with its `accuracy` on frames that it never saw; `errors` are those, if known."""
    errors = errors or model_errors(model, withheld)
    return replace(model, accuracy=Accuracy(tuple(errors.l1.tolist()), tuple(errors.l2.tolist())))
