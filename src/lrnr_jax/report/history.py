"""The training history, after the paper's Fig. 6."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from lrnr_jax.report.canvas import new_figure

_ZERO = 1e-12  # where 0 is drawn on a logarithmic axis
# The start is orthonormal to rounding, which would flatten the rest of the curve.
_LEAST_PENALTY = 1e-5


def history_figure(history: Mapping[str, Float[np.ndarray, " chunks"]]) -> Figure:
    """The misfit, the penalties, and the rate with the mollifier's radius, against the step."""
    figure, ((misfit, penalties, schedule),) = new_figure(1, 3)
    step = history["step"]
    misfit.semilogy(step, np.maximum(history["misfit"], _ZERO), lw=0.8)
    misfit.set(title="Misfit on the training batches")
    if (history["alpha"] == 0).any() and history["alpha"].any():
        misfit.axvline(step[history["alpha"] > 0][0], color="C3", ls="--", label="MSE to ℓ1")
        misfit.legend(fontsize=8)
    for name in ("orthogonality", "sparsity"):
        penalties.semilogy(step, np.maximum(history[name], _ZERO), lw=1, label=name)
    low, high = penalties.get_ylim()
    if low < _LEAST_PENALTY < high:
        penalties.set_ylim(bottom=_LEAST_PENALTY)
    penalties.set(title="Penalties, before their weights")
    penalties.legend(fontsize=8)
    for name, label in (("rate", "learning rate"), ("radius", "mollifier radius / domain")):
        if history[name].any():
            schedule.plot(step, history[name], lw=1.2, label=label)
    schedule.set(title="Schedules")
    if schedule.lines:
        schedule.legend(fontsize=8)
    for ax in (misfit, penalties, schedule):
        ax.set_xlabel("step")
    return figure
