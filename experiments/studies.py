"""The paper's further studies of a network: truncation, and how many hypermodes matter (§5)."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lrnr_jax import Hypermodes, Model, Snapshots, hypermodes, truncate
from lrnr_jax.common.types import Json
from lrnr_jax.model.units import middle_parameters
from lrnr_jax.reduction.cell_sample import ComparisonCells
from lrnr_jax.reduction.modes import PAPER_THRESHOLD, project
from lrnr_jax.report import reductions
from lrnr_jax.report.canvas import new_figure, save_figure
from lrnr_jax.report.labels import leading_field
from lrnr_jax.report.tangents import View, draw_effects

# The number of hypermodes is enough if no field's error grows by more than this factor.
ALLOWED_GROWTH = 1.5
_TRUNCATION_TOLERANCE = 1e-3  # the default of `truncate`
_SCORED_CELLS = 2**16


def full_study(train: Snapshots, withheld: Snapshots, model: Model, folder: Path) -> Json:
    """`study_reductions` with the paper's EIM, truncation, and each hypermode's effect."""
    model = model.uncorrected
    compressed = reductions.compress_at_gauges(model, train, 3, ("output", "eim"))
    found = reductions.study_reductions(model, compressed, folder)
    modes = hypermodes(model)
    parameters = middle_parameters(model.units)
    draw_effects(View(modes, leading_field(model), parameters), folder)
    polynomials = reductions.polynomial_errors(modes, parameters)
    save_figure(reductions.polynomials_figure(polynomials), folder / "polynomials.png")
    scored = ComparisonCells(model, withheld, _SCORED_CELLS)
    ratios = errors_by_modes(hypermodes(model, rtol=0), scored)
    save_figure(error_ratios_figure(ratios), folder / "hypermode_errors.png")
    needed = modes_needed(ratios)
    found["hypermodes"] |= {
        "needed": needed,
        "error_ratios": ratios,
        "polynomials": {
            "degrees": list(reductions.DEGREES),
            "errors": polynomials.overall.tolist(),
        },
    }
    cut = found["truncation"] = truncation_row(model, train, scored)
    weights, biases = ("/".join(map(str, cut[key])) for key in ("weight_ranks", "bias_ranks"))
    found["lines"][0] += f"; {needed} keep the error within {ALLOWED_GROWTH} times the network's"
    found["lines"].append(
        f"Truncation at {cut['tol']:g}: {cut['kept']} of {cut['coefficients']} coefficients; "
        f"weights {weights}, biases {biases}"
    )
    return found


def errors_by_modes(modes: Hypermodes, cells: ComparisonCells) -> list[float]:
    """With 1, 2, ... hypermodes, the worst field's L1 error over the full model's.

    The list ends once that ratio is within 1% of 1.
    """
    network = modes.model.network
    basis = np.asarray(modes.basis)
    full = cells.distance(cells.predict(network), cells.values, 1)
    ratios = []
    for count in range(1, len(modes) + 1):
        error = cells.distance(cells.predict(project(network, basis[:, :count])), cells.values, 1)
        ratios.append(float((error / np.where(full > 0, full, np.inf)).max()))
        if ratios[-1] < 1.01:
            break
    return ratios


def modes_needed(ratios: list[float]) -> int:
    """The fewest hypermodes that keep every field's error within 1.5 times the full model's."""
    return next((i + 1 for i, ratio in enumerate(ratios) if ratio <= ALLOWED_GROWTH), len(ratios))


def truncation_row(model: Model, train: Snapshots, scored: ComparisonCells) -> Json:
    """Our row of the paper's Table 2, with the change and the errors on `scored`."""
    small = truncate(model, train, _TRUNCATION_TOLERANCE)
    before = scored.predict(model.network)
    after = scored.predict(small.network)
    return {
        "tol": _TRUNCATION_TOLERANCE,
        "coefficients": model.network.gains.size,
        "kept": small.network.gains.size,
        "kept_by_threshold": truncate(model, threshold=PAPER_THRESHOLD).network.gains.size,
        "weight_ranks": [r1 for r1, _ in small.ranks],
        "bias_ranks": [r2 for _, r2 in small.ranks],
        "change": scored.distance(scored.motion(after), scored.motion(before), 2).tolist(),
        "l1_before": scored.distance(before, scored.values, 1).tolist(),
        "l1_after": scored.distance(after, scored.values, 1).tolist(),
    }


def error_ratios_figure(ratios: list[float]) -> Figure:
    """The error of the reduced hypernetwork, by the number of modes kept."""
    figure, ((ax,),) = new_figure(panel=(4.6, 3.0))
    ax.semilogy(np.arange(1, len(ratios) + 1), np.maximum(ratios, 0.5), "o-", ms=3)
    ax.axhline(ALLOWED_GROWTH, color="0.5", lw=1, ls="--", label=f"{ALLOWED_GROWTH} times")
    ax.set(xlabel="number of modes kept", ylabel="$L^1$ error over the full network's")
    ax.set_title("The reduced hypernetwork, worst field")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False, fontsize=8)
    return figure
