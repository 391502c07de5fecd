"""A FastLRNR at a few gauges, and its error by rank, after the paper's Fig. 17."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network.model import Model
from lrnr_jax.network.quasirandom import middle_parameters, spread
from lrnr_jax.reduction.fast.compression import Compression, Ladder
from lrnr_jax.report.canvas import COLOURS, literal, new_figure, save_figure
from lrnr_jax.report.spectra import at_parameters, times_of

TOLERANCE = 1e-4
_LABELS = {"output": "chosen for the output", "eim": "SVD and EIM"}


def sample_gauges(model: Model, data: Snapshots, count: int) -> Float[np.ndarray, "P d"]:
    """Cells of the middle frame, spread over the inner part of the domain."""
    points = data.frame(len(data) // 2).points
    x = np.asarray(model.units.scaled_points(points))
    targets = 0.7 * spread(count, data.dimension, skip=2)
    return np.unique(points[[((x - at) ** 2).sum(axis=1).argmin() for at in targets]], axis=0)


def fast_report(
    model: Model, gauges: Float[np.ndarray, "P d"], field: int, methods: list[str], path: Path
) -> dict[str, Any]:
    """Compress by the first of `methods`, draw the error by rank of all, and return the figures."""
    job = Compression(model, gauges, TOLERANCE)
    ladders = {method: Ladder(job, method) for method in methods}
    with warnings.catch_warnings():
        # The metrics and the summary say whether the tolerance was met.
        warnings.filterwarnings("ignore", "tol=.* was not met", RuntimeWarning)
        fast = ladders[methods[0]].finish()
    full = [len(layer.U) for layer in model.network.factors[:-1]]
    top = max(max(ladder.top, default=1) for ladder in ladders.values())
    ranks = np.unique(np.linspace(1, top, 10).round().astype(int)).tolist()
    curves = {
        method: [float(ladder.error(np.minimum(r, ladder.top).tolist()).max()) for r in ranks]
        for method, ladder in ladders.items()
    }

    parameters, times = middle_parameters(model.units), times_of(model)
    exact = np.asarray(model.predict(times, gauges, parameters=parameters))[..., field]
    near = np.asarray(fast.predict(times, parameters=parameters))[..., field]
    figure, ((left, right),) = new_figure(1, 2, panel=(4.1, 3.0))
    for i, (gauge, colour) in enumerate(zip(gauges, COLOURS, strict=False)):
        place = ", ".join(f"{a} = {v:.4g}" for a, v in zip(model.axes, gauge, strict=True))
        left.plot(times, exact[:, i], color=colour, lw=2.6, alpha=0.5, label=literal(place))
    left.plot(times, near, color="black", lw=0.7, ls="--")[0].set_label("FastLRNR")
    left.set(xlabel="$t$", ylabel=literal(model.fields[field]), xmargin=0)
    left.set_title(f"At the gauges{at_parameters(model, parameters)}", fontsize=10)
    low, high = left.get_ylim()
    left.set_ylim(low, high + 0.25 * (high - low))
    left.legend(frameon=False, fontsize=7, ncols=2, columnspacing=1, loc="upper center")
    for method, curve in curves.items():
        right.semilogy(ranks, np.clip(curve, 1e-8, 1e2), "o-", ms=3, label=_LABELS[method])
    right.axhline(TOLERANCE, color="0.5", lw=1, ls="--", label="tolerance")
    right.set(xlabel=r"rank $\hat r$ in every layer", ylabel="relative $L^2$ error, worst field")
    right.set_title(f"Against the full model of width {max(full, default=0)}", fontsize=10)
    right.locator_params(axis="x", integer=True)
    right.legend(frameon=False, fontsize=8)
    save_figure(figure, path)
    return {
        "gauges": gauges.tolist(),
        "tol": TOLERANCE,
        "error": fast.error.tolist(),
        "met": bool(fast.error.max() <= TOLERANCE),
        "widths": list(fast.widths),
        "full_widths": full,
        "by_rank": {"ranks": ranks, **curves},
    }
