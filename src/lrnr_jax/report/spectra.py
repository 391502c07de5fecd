"""Figures of the coefficients and their hypermodes, after the paper's Figs. 7 and 8.

Modes count from 0, as they do in `Hypermodes` and in the viewer.
"""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from lrnr_jax.core.factors import coefficient_slices
from lrnr_jax.model.model import Model
from lrnr_jax.reduction.modes import PAPER_THRESHOLD, Hypermodes
from lrnr_jax.report.canvas import COLOURS, new_figure
from lrnr_jax.report.labels import at_parameters, time_label
from lrnr_jax.report.reductions import (
    ALLOWED_GROWTH,
    DEGREES,
    Parameters,
    PolynomialErrors,
    curve_times,
)

_CURVES = 5  # modes that get a curve of their own
_ZERO = 1e-9  # where 0 is drawn on a logarithmic axis


def coefficients_figure(model: Model, parameters: Parameters) -> Figure:
    """The second layer's coefficients over time (Fig. 7)."""
    times = curve_times(model)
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


def spectrum_figure(modes: Hypermodes, parameters: Parameters) -> Figure:
    """Singular values, and the first temporal modes (Fig. 8)."""
    times = curve_times(modes.model)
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
