"""The training history, after the paper's Fig. 6."""

from pathlib import Path

import numpy as np

from lrnr_jax.report.canvas import new_figure, save_figure


def draw_history(history: dict[str, np.ndarray], path: Path) -> None:
    """The misfit, the penalties, and the rate with the mollifier's radius, against the step."""
    figure, ((fit, penalties, schedule),) = new_figure(1, 3)
    step = history["step"]
    fit.semilogy(step, np.maximum(history["misfit"], 1e-12), lw=0.8)
    fit.set(title="Misfit (4.6)")
    if (history["alpha"] == 0).any() and history["alpha"].any():
        fit.axvline(step[history["alpha"] > 0][0], color="C3", ls="--", label="MSE to ℓ1")
        fit.legend(fontsize=8)
    for name, label in (("orthogonality", "orthogonality (4.9)"), ("sparsity", "sparsity (4.7)")):
        penalties.semilogy(step, np.maximum(history[name], 1e-12), lw=1, label=label)
    # The start is orthonormal to rounding, which would flatten the rest of the curve.
    penalties.set_ylim(bottom=max(penalties.get_ylim()[0], 1e-5))
    penalties.set(title="Penalties, before their weights")
    penalties.legend(fontsize=8)
    for name, label in (("rate", "learning rate"), ("radius", "mollifier radius / domain")):
        if history[name].any():
            schedule.plot(step, history[name], lw=1.2, label=label)
    schedule.set(title="Schedules")
    if schedule.lines:
        schedule.legend(fontsize=8)
    for ax in (fit, penalties, schedule):
        ax.set_xlabel("step")
    save_figure(figure, path)
