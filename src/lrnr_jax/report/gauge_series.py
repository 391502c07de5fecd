"""A FastLRNR at a few gauges, and its error by rank, after the paper's Fig. 17."""

import numpy as np
from matplotlib.figure import Figure

from lrnr_jax.model.errors import background
from lrnr_jax.report.canvas import COLOURS, literal, new_figure
from lrnr_jax.report.labels import at_parameters, field_label, time_label
from lrnr_jax.report.reductions import FAST_TOLERANCE, Study, curve_times

_METHODS = {"output": "chosen for the output", "eim": "SVD and EIM"}
_SHOWN_ERRORS = (1e-8, 1e2)
_LEGEND_ROOM = 0.25  # of the axis, above the curves


def fast_figure(study: Study, field: int) -> Figure:
    """The network and its FastLRNR over time, and the FastLRNR's error against its rank."""
    model = study.modes.model
    parameters = study.parameters
    compression = study.compression
    times = curve_times(model)
    still = background(model, study.gauges)[:, field]
    exact = np.asarray(model.predict(times, study.gauges, parameters=parameters))[..., field]
    near = np.asarray(compression.fast.predict(times, parameters=parameters))[..., field]

    figure, ((left, right),) = new_figure(1, 2, panel=(4.1, 3.0))
    for gauge, series, colour in zip(study.gauges, (exact - still).T, COLOURS, strict=False):
        place = ", ".join(f"{a} = {v:.4g}" for a, v in zip(model.axes, gauge, strict=True))
        left.plot(times, series, color=colour, lw=2.6, alpha=0.5, label=literal(f"at {place}"))
    left.plot(times, near - still, color="black", lw=0.7, ls="--")[0].set_label("FastLRNR")
    left.set(xlabel=time_label(model), ylabel=field_label(model, field), xmargin=0)
    left.set_title(f"At the gauges{at_parameters(model, parameters)}", fontsize=10)
    low, high = left.get_ylim()
    left.set_ylim(low, high + _LEGEND_ROOM * (high - low))
    left.legend(frameon=False, fontsize=7, ncols=2, columnspacing=1, loc="upper center")

    for method, errors in compression.errors.items():
        shown = np.clip(errors, *_SHOWN_ERRORS)
        right.semilogy(compression.ranks, shown, "o-", ms=3, label=_METHODS[method])
    right.axhline(FAST_TOLERANCE, color="0.5", lw=1, ls="--", label="tolerance")
    right.set(xlabel="neurons kept in every layer", ylabel="relative $L^2$ error, worst field")
    width = max(compression.full_widths, default=0)
    right.set_title(f"Against the full network of width {width}", fontsize=10)
    right.locator_params(axis="x", integer=True)
    right.legend(frameon=False, fontsize=8)
    return figure
