"""The reductions of a fitted model, as figures and metrics for its run folder."""

import os
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from lrnr_jax.common.arguments import check_whole, positions
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network.model import Model
from lrnr_jax.network.quasirandom import middle_parameters
from lrnr_jax.reduction.cell_sample import Cells
from lrnr_jax.reduction.modes import PAPER_THRESHOLD, Hypermodes, hypermodes, project
from lrnr_jax.reduction.truncation import truncate
from lrnr_jax.report.canvas import new_figure, save_figure
from lrnr_jax.report.gauge_series import fast_report, sample_gauges
from lrnr_jax.report.spectra import draw_coefficients, draw_polynomials, draw_spectrum
from lrnr_jax.report.tangents import (
    View,
    draw_extrapolation,
    draw_tangents,
    draw_tangents_in_time,
)

_TRUNCATION_TOL = 1e-3
_ALLOWED_GROWTH = 1.5


def reduction_report(
    model: Model,
    train: Snapshots,
    withheld: Snapshots | None,
    folder: str | os.PathLike[str],
    *,
    full: bool,
) -> dict[str, Any]:
    """Draw PNGs into `folder` and return JSON-able metrics; "lines" is a short summary.

    With `full` it also truncates, counts the hypermodes needed, and draws their effects.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    every, parameters = hypermodes(model, rtol=0), middle_parameters(model.units)
    values, field = np.asarray(every.spectrum, float), _field_number(model, None)
    count = max(int((values >= PAPER_THRESHOLD * values[0]).sum()), 1)
    modes = replace(every, basis=every.basis[:, :count])
    gauges = sample_gauges(model, train, 3 if full else 1)
    methods = ["output", "eim"] if full else ["output"]
    fast = fast_report(model, gauges, field, methods, folder / "fastlrnr.png")
    metrics: dict[str, Any] = {
        "hypermodes": {"count": count, "singular_values": values.tolist()},
        "fastlrnr": fast,
    }
    lines = [
        f"Hypermodes: {count} above {PAPER_THRESHOLD:g}, for {len(every.basis)} coefficients",
        f"FastLRNR at {len(gauges)} gauge{'s' * (len(gauges) > 1)}: widths "
        f"{_listed(fast['widths'])} of {max(fast['full_widths'], default=0)}, within "
        f"{max(fast['error']):.1e} of the model"
        + ("" if fast["met"] else f", which misses the tolerance of {fast['tol']:g}"),
    ]
    draw_coefficients(model, parameters, folder / "coefficients.png")
    draw_spectrum(modes, parameters, folder / "hypermodes.png")
    if full:
        scored = Cells(model, train if withheld is None else withheld, 2**16)
        by_modes = errors_by_modes(every, scored)
        needed = modes_needed(by_modes)
        _draw_errors_by_modes(by_modes, folder / "hypermode_errors.png")
        metrics["hypermodes"] |= {
            "needed": needed,
            "error_ratios": by_modes,
            "polynomials": draw_polynomials(modes, parameters, folder / "polynomials.png"),
        }
        _draw_effects(View(modes, field, parameters), None, 6, folder)
        metrics["truncation"] = cut = truncation_row(model, train, scored)
        lines[0] += f"; {needed} keep the error within {_ALLOWED_GROWTH} times the model's"
        lines.append(
            f"Truncation at {cut['tol']:g}: {cut['kept']} of {cut['coefficients']} coefficients; "
            f"weights {_listed(cut['weight_ranks'])}, biases {_listed(cut['bias_ranks'])}"
        )
    return metrics | {"lines": lines}


def draw_modes(
    model: Model,
    folder: str | os.PathLike[str],
    *,
    time: float | None = None,
    field: str | int | None = None,
    modes: int = 6,
    parameters: Any = None,
) -> list[Path]:
    """Draw a model's coefficients, hypermodes, tangents and extrapolations; return the files.

    Args:
        model: A fitted model.
        folder: Where the PNGs go.
        time: When to show the modes; by default three quarters of the way through.
        field: The name or position of the field to show; by default the first that varies.
        modes: How many to show.
        parameters: The run of a family to show; by default the middle of the range.
    """
    found = hypermodes(model)
    check_whole(modes, "modes")
    if time is not None and not (isinstance(time, Real) and np.isfinite(time)):
        raise ValueError(f"time must be one finite number, but is {time!r}")
    parameters = middle_parameters(model.units) if parameters is None else parameters
    model.units.scaled_inputs(model.time_range[0], parameters)
    view = View(found, _field_number(model, field), parameters)
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{name}.png" for name in ("coefficients", "hypermodes", "polynomials")]
    draw_coefficients(model, parameters, paths[0])
    draw_spectrum(found, parameters, paths[1])
    draw_polynomials(found, parameters, paths[2])
    return paths + _draw_effects(view, time, modes, folder)


def errors_by_modes(modes: Hypermodes, cells: Cells) -> list[float]:
    """With 1, 2, ... hypermodes, the worst field's L1 error over the full model's.

    The list ends once that ratio is within 1% of 1.
    """
    network, basis = modes.model.network, np.asarray(modes.basis)
    full = cells.distance(cells.predict(network), cells.values, 1)
    ratios = []
    for count in range(1, len(modes) + 1):
        padded = project(network, basis * (np.arange(len(modes)) < count))
        error = cells.distance(cells.predict(padded), cells.values, 1)
        ratios.append(float((error / np.where(full > 0, full, np.inf)).max()))
        if ratios[-1] < 1.01:
            break
    return ratios


def modes_needed(ratios: list[float]) -> int:
    """The fewest hypermodes that keep every field's error within 1.5 times the full model's."""
    return next((i + 1 for i, ratio in enumerate(ratios) if ratio <= _ALLOWED_GROWTH), len(ratios))


def truncation_row(model: Model, train: Snapshots, scored: Cells) -> dict[str, Any]:
    """Our row of the paper's Table 2, with the change and the errors on `scored`."""
    small = truncate(model, train, _TRUNCATION_TOL)
    before, after = scored.predict(model.network), scored.predict(small.network)
    return {
        "tol": _TRUNCATION_TOL,
        "coefficients": model.network.gains.size,
        "kept": small.network.gains.size,
        "kept_by_threshold": truncate(model, threshold=PAPER_THRESHOLD).network.gains.size,
        "weight_ranks": [r1 for r1, _ in small.ranks],
        "bias_ranks": [r2 for _, r2 in small.ranks],
        "change": scored.distance(after, before, 2).tolist(),
        "l1_before": scored.distance(before, scored.values, 1).tolist(),
        "l1_after": scored.distance(after, scored.values, 1).tolist(),
    }


def _draw_effects(view: View, time: float | None, count: int, folder: Path) -> list[Path]:
    first, last = view.modes.model.time_range
    time = first + 0.75 * (last - first) if time is None else time
    count = min(count, len(view.modes))
    paths = [folder / f"{name}.png" for name in ("tangents_in_time", "tangents", "extrapolation")]
    draw_tangents_in_time(view, paths[0])
    draw_tangents(view, time, count, paths[1])
    draw_extrapolation(view, time, min(count, 5), paths[2])
    return paths


def _draw_errors_by_modes(ratios: list[float], path: Path) -> None:
    figure, ((ax,),) = new_figure(panel=(4.6, 3.0))
    ax.semilogy(np.arange(1, len(ratios) + 1), np.maximum(ratios, 0.5), "o-", ms=3)
    ax.axhline(_ALLOWED_GROWTH, color="0.5", lw=1, ls="--", label=f"{_ALLOWED_GROWTH} times")
    ax.set(xlabel="hypermodes kept", ylabel="$L^1$ error over the full model's")
    ax.set_title("The reduced hypernetwork, worst field")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False, fontsize=8)
    save_figure(figure, path)


def _field_number(model: Model, field: str | int | None) -> int:
    if field is None:
        return int(np.argmax(np.array(model.units.values.scale) > 0))
    return positions([field], model.fields, "field")[0]


def _listed(numbers: list[int]) -> str:
    return "/".join(map(str, numbers))
