"""Figures of the coefficients and their hypermodes, after the paper's Figs. 7 and 8."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps

from lrnr_jax.network.factors import coefficient_slices
from lrnr_jax.network.model import Model
from lrnr_jax.reduction.modes import PAPER_THRESHOLD, Hypermodes
from lrnr_jax.report.canvas import COLOURS, literal, new_figure, save_figure

DEGREES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 20, 25, 30, 40, 50, 60, 80)


def times_of(model: Model, count: int = 1024) -> np.ndarray:
    """Even times over the fitted range."""
    return np.linspace(*model.time_range, count)


def at_parameters(model: Model, parameters: Any) -> str:
    """A title's ending that names a family's parameters."""
    if parameters is None:
        return ""
    pairs = zip(model.parameter_names, np.ravel(parameters), strict=True)
    return literal(" (" + ", ".join(f"{name} = {value:.4g}" for name, value in pairs) + ")")


def draw_coefficients(model: Model, parameters: Any, path: Path) -> None:
    """The second layer's coefficients over time (Fig. 7)."""
    times = times_of(model)
    s = np.asarray(model.coefficients(times, parameters=parameters))
    slices = coefficient_slices(model.network.factors)
    layer = min(1, len(slices) - 1)
    figure, axes = new_figure(1, 2, panel=(3.8, 2.8))
    for ax, part, name in zip(
        axes[0], slices[layer], ("weight, $s_1$", "bias, $s_2$"), strict=True
    ):
        count = part.stop - part.start
        if count:
            ax.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.9, count)))
            ax.plot(times, s[:, part], lw=0.9)
        ax.set(xlabel="$t$", ylabel=name, xmargin=0)
    figure.suptitle(f"Coefficients of layer {layer + 1}{at_parameters(model, parameters)}")
    save_figure(figure, path)


def draw_spectrum(modes: Hypermodes, parameters: Any, path: Path) -> None:
    """Singular values, and the first temporal modes (Fig. 8)."""
    times, values = times_of(modes.model), np.asarray(modes.spectrum, float)
    c = np.asarray(modes.coordinates(times, parameters=parameters))
    figure, ((left, right),) = new_figure(1, 2, panel=(3.9, 2.9))
    relative = np.maximum(values / (values[0] or 1), 1e-9)
    left.semilogy(np.arange(1, len(values) + 1), relative, "o-", ms=3, lw=0.8)
    left.axhline(PAPER_THRESHOLD, color="0.5", lw=1, ls="--", label=r"threshold $5 \times 10^{-5}$")
    left.set(xlabel="hypermode $i$", ylabel=r"$\sigma_i / \sigma_1$", title="Singular values")
    left.locator_params(axis="x", integer=True)
    left.legend(frameon=False, fontsize=8)
    for i in range(min(5, len(modes))):
        right.plot(times, c[:, i] / (values[i] or 1), lw=1.3, label=str(i + 1))
    right.set(xlabel="$t$", ylabel=r"$c_i(t) / \sigma_i$", title="Temporal modes", xmargin=0)
    right.legend(title="$i$", frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    if parameters is not None:
        figure.suptitle(f"Hypermodes of the family{at_parameters(modes.model, parameters)}")
    save_figure(figure, path)


def draw_polynomials(modes: Hypermodes, parameters: Any, path: Path) -> dict[str, list[Any]]:
    """Draw and return the relative L2 error, by degree, of polynomials fitted to c(t)."""
    times = times_of(modes.model)
    c = np.asarray(modes.coordinates(times, parameters=parameters), float)
    gaps = np.array(
        [
            np.linalg.norm(
                [p(times) for p in modes.polynomials(n, parameters=parameters)] - c.T, axis=1
            )
            for n in DEGREES
        ]
    )
    norms = np.linalg.norm(c, axis=0)
    overall = np.linalg.norm(gaps, axis=1) / (np.linalg.norm(norms) or 1)
    figure, ((ax,),) = new_figure(panel=(4.6, 3.0))
    for i in range(min(5, len(modes))):
        relative = np.maximum(gaps[:, i] / (norms[i] or 1), 1e-9)
        ax.semilogy(DEGREES, relative, lw=1, label=f"$c_{i + 1}$")
    ax.semilogy(DEGREES, np.maximum(overall, 1e-9), "o-", color=COLOURS[-1], ms=3, label="all")
    ax.set(xlabel="degree", ylabel="relative $L^2$ error", title="Temporal modes as polynomials")
    ax.legend(frameon=False, fontsize=8, ncols=2)
    save_figure(figure, path)
    return {"degrees": list(DEGREES), "errors": overall.tolist()}
