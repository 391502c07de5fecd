"""The hypermodes and the FastLRNR of a network, as numbers and figures (§5 and §6).

Modes count from 0, as they do in `Hypermodes` and in the viewer.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.figure import Figure

from lrnr_jax.common.arrays import or_one, spread
from lrnr_jax.common.types import Json
from lrnr_jax.core.factors import coefficient_slices
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.scoreboard import counted
from lrnr_jax.model.model import Model, sum_at
from lrnr_jax.model.units import middle_parameters
from lrnr_jax.reduction.compression import RankStudy, rank_study
from lrnr_jax.reduction.modes import PAPER_THRESHOLD, Hypermodes, hypermodes
from lrnr_jax.reduction.sensitivity import outputs
from lrnr_jax.report.canvas import COLOURS, literal, new_figure, save_figure
from lrnr_jax.report.labels import as_shown, at_parameters, field_label, leading_field, time_label

FAST_TOLERANCE = 1e-4  # the default of `compress`
DEGREES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 20, 25, 30, 40, 50, 60, 80)
_METHODS = {"output": "chosen for the output", "eim": "SVD and EIM"}
_CURVES = 5  # modes that get a curve of their own
_ZERO = 1e-9  # where 0 is drawn on a logarithmic axis

RunParameters = Float[np.ndarray, " k"] | None


@dataclass(frozen=True, eq=False)
class PolynomialErrors:
    """The relative L2 error of polynomials of `DEGREES` fitted to the coordinates c(t) (§5.3)."""

    by_mode: Float[np.ndarray, "degrees r"]
    overall: Float[np.ndarray, " degrees"]


@dataclass(frozen=True, eq=False)
class Compression:
    """A FastLRNR at some gauges. `series` holds the network's fields there, then the FastLRNR's."""

    gauges: Float[np.ndarray, "P d"]
    study: RankStudy
    series: Float[np.ndarray, "2 T P C"]


def compress_at_gauges(
    model: Model, train: Snapshots, count: int = 1, methods: tuple[str, ...] = ("output",)
) -> Compression:
    """Compress the network at `count` cells of the data. It is most of a report's work."""
    model = model.uncorrected
    gauges = _sample_gauges(model, train, count)
    study = rank_study(model, gauges, FAST_TOLERANCE, methods)
    times, parameters = _curve_times(model), middle_parameters(model.units)
    inputs = np.asarray(model.units.scaled_inputs(times, parameters))
    x = np.asarray(model.units.scaled_points(gauges))
    # Two calls of `predict` would take longer to compile than the whole compression takes.
    y = np.array([outputs(own.network, inputs, x[:, None]) for own in (model, study.fast)], float)
    return Compression(gauges, study, np.asarray(sum_at(model, None, x).fields(y.swapaxes(1, 2))))


def study_reductions(model: Model, compressed: Compression, folder: Path) -> Json:
    """Draw the hypermodes and the FastLRNR, and return the entry "reduction" of metrics.json."""
    model = model.uncorrected
    modes = hypermodes(model)
    draw_spectra(modes, middle_parameters(model.units), folder)
    save_figure(fast_figure(model, compressed), folder / "fastlrnr.png")
    places, compression = compressed.gauges, compressed.study
    fast = compression.fast
    outcome = fast.shortfall or (
        f"widths {'/'.join(map(str, fast.widths))} of {max(compression.full_widths, default=0)}, "
        f"within {fast.error.max():.1e} of the network"
    )
    return {
        "hypermodes": {
            "count": len(modes),
            "singular_values": np.asarray(modes.spectrum, float).tolist(),
        },
        "fastlrnr": {
            "gauges": places.tolist(),
            "tol": FAST_TOLERANCE,
            "error": fast.error.tolist(),
            "met": bool(fast.met),
            "widths": list(fast.widths),
            "full_widths": compression.full_widths,
            "by_rank": {"ranks": compression.ranks, **compression.errors},
        },
        "lines": [
            f"Hypermodes: {len(modes)} above {PAPER_THRESHOLD:g}, for {len(modes.basis)} "
            "coefficients",
            f"FastLRNR at {counted(len(places), 'gauge')}: {outcome}",
        ],
    }


def draw_spectra(modes: Hypermodes, parameters: RunParameters, folder: Path) -> list[Path]:
    """Draw the coefficients and their hypermodes, and return the files."""
    paths = [folder / "coefficients.png", folder / "hypermodes.png"]
    save_figure(coefficients_figure(modes.model, parameters), paths[0])
    save_figure(spectrum_figure(modes, parameters), paths[1])
    return paths


def polynomial_errors(modes: Hypermodes, parameters: RunParameters) -> PolynomialErrors:
    """Fit polynomials of each of `DEGREES` to the hypermodes' coordinates."""
    times = _curve_times(modes.model)
    exact = np.asarray(modes.coordinates(times, parameters=parameters), float).T

    def gap(degree: int) -> Float[np.ndarray, " r"]:
        fitted = [series(times) for series in modes.polynomials(degree, parameters=parameters)]
        return np.linalg.norm(fitted - exact, axis=1)

    gaps = np.array([gap(degree) for degree in DEGREES])
    norms = np.linalg.norm(exact, axis=1)
    overall = np.linalg.norm(gaps, axis=1) / (np.linalg.norm(norms) or 1)
    return PolynomialErrors(gaps / or_one(norms), overall)


def coefficients_figure(model: Model, parameters: RunParameters) -> Figure:
    """The second layer's coefficients over time (Fig. 7)."""
    times = _curve_times(model)
    s = np.asarray(model.coefficients(times, parameters=parameters))
    weight, bias = coefficient_slices(model.network.factors)[:2][-1]
    figure, (axes,) = new_figure(1, 2, panel=(3.8, 2.8))
    for ax, part, name in zip(axes, (weight, bias), ("weight, $s_1$", "bias, $s_2$"), strict=True):
        if count := part.stop - part.start:
            # The end of viridis is too pale for a thin line.
            ax.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.9, count)))
            ax.plot(times, s[:, part], lw=0.9)
        ax.set(xlabel=time_label(model), ylabel=name, xmargin=0)
    figure.suptitle(f"Coefficients of the second layer{at_parameters(model, parameters)}")
    return figure


def spectrum_figure(modes: Hypermodes, parameters: RunParameters) -> Figure:
    """Singular values, and the first temporal modes (Fig. 8)."""
    times = _curve_times(modes.model)
    values = np.asarray(modes.spectrum, float)
    c = np.asarray(modes.coordinates(times, parameters=parameters))
    figure, ((left, right),) = new_figure(1, 2, panel=(3.9, 2.9))
    left.semilogy(np.maximum(values / (values[0] or 1), _ZERO), "o-", ms=3, lw=0.8)
    left.axhline(PAPER_THRESHOLD, color="0.5", lw=1, ls="--", label="the paper's threshold")
    left.set(xlabel="mode $i$", ylabel=r"$\sigma_i / \sigma_0$", title="Singular values")
    left.locator_params(axis="x", integer=True)
    left.legend(frameon=False, fontsize=8)
    for i in range(min(_CURVES, len(modes))):
        right.plot(times, c[:, i] / (values[i] or 1), lw=1.3, label=f"mode {i}")
    right.set(xlabel=time_label(modes.model), ylabel=r"$c_i(t) / \sigma_i$", xmargin=0)
    right.set_title("Temporal modes")
    right.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    if parameters is not None:
        figure.suptitle(f"Hypermodes of the family{at_parameters(modes.model, parameters)}")
    return figure


def polynomials_figure(errors: PolynomialErrors) -> Figure:
    """The error, by degree, of polynomials fitted to c(t)."""
    figure, ((ax,),) = new_figure(panel=(4.6, 3.0))
    for i, by_degree in enumerate(errors.by_mode.T[:_CURVES]):
        ax.semilogy(DEGREES, np.maximum(by_degree, _ZERO), lw=1, label=f"mode {i}")
    overall = np.maximum(errors.overall, _ZERO)
    ax.semilogy(DEGREES, overall, "o-", color=COLOURS[-1], ms=3, label="all")
    ax.set(xlabel="degree", ylabel="relative $L^2$ error", title="Temporal modes as polynomials")
    ax.legend(frameon=False, fontsize=8, ncols=2)
    return figure


def fast_figure(model: Model, compressed: Compression) -> Figure:
    """The network and its FastLRNR over time, and the FastLRNR's error by rank (Fig. 17)."""
    gauges, compression = compressed.gauges, compressed.study
    field, parameters = leading_field(model), middle_parameters(model.units)
    times = _curve_times(model)
    exact, near = as_shown(model, compressed.series, gauges)[..., field]

    figure, ((left, right),) = new_figure(1, 2, panel=(4.1, 3.0))
    for gauge, series, colour in zip(gauges, exact.T, COLOURS, strict=False):
        place = ", ".join(f"{a} = {v:.4g}" for a, v in zip(model.axes, gauge, strict=True))
        left.plot(times, series, color=colour, lw=2.6, alpha=0.5, label=literal(f"at {place}"))
    left.plot(times, near, color="black", lw=0.7, ls="--")[0].set_label("FastLRNR")
    left.set(xlabel=time_label(model), ylabel=field_label(model, field), xmargin=0)
    left.set_title(f"At the gauges{at_parameters(model, parameters)}", fontsize=10)
    low, high = left.get_ylim()
    left.set_ylim(low, high + (high - low) / 4)  # Room for the legend.
    left.legend(frameon=False, fontsize=7, ncols=2, columnspacing=1, loc="upper center")

    for method, errors in compression.errors.items():
        shown = np.clip(errors, 1e-8, 1e2)
        right.semilogy(compression.ranks, shown, "o-", ms=3, label=_METHODS[method])
    right.axhline(FAST_TOLERANCE, color="0.5", lw=1, ls="--", label="tolerance")
    right.set(xlabel="neurons kept in every layer", ylabel="relative $L^2$ error, worst field")
    width = max(compression.full_widths, default=0)
    right.set_title(f"Against the full network of width {width}", fontsize=10)
    right.locator_params(axis="x", integer=True)
    right.legend(frameon=False, fontsize=8)
    return figure


def _curve_times(model: Model) -> Float[np.ndarray, " T"]:
    """Evenly spaced times over the fitted range, close enough to draw a smooth curve."""
    return np.linspace(*model.time_range, 1024)


def _sample_gauges(model: Model, data: Snapshots, count: int) -> Float[np.ndarray, "P d"]:
    """Cells of the middle frame, spread over the inner part of the domain."""
    points = data.frame(len(data) // 2).points
    x = np.asarray(model.units.scaled_points(points))
    # Skip two points: the sequence starts at a corner, and its next point is near another corner.
    targets = 0.7 * spread(count, data.dimension, skip=2)
    return np.unique(points[[((x - at) ** 2).sum(axis=1).argmin() for at in targets]], axis=0)
