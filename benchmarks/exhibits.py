"""A row of `benchmarks.rivals`, and the tables and figures that are made from such rows."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.harness import markdown_table, percent, rounded
from lrnr_jax import Snapshots
from lrnr_jax.report.canvas import COLOURS, GREY, new_figure, save_figure

_MARKERS = "*osD^v<>PXh"
_ROUNDING = 1e-8  # Singular values below this share of the largest are float32's rounding.


@dataclass(frozen=True)
class Row:
    """One method on one problem. What does not apply to the method is None.

    Attributes:
        l1: The relative L1 error by field.
        bytes: What the method keeps.
        query_seconds: The time to answer on the cells of one frame.
        rate: The learning rate that its trials chose.
        steps: The steps that it took in its time.
        rank: The rank that DMD's trials chose.
        profile: The first field on one frame.
        singular_values: Those of a hidden layer's weight.
    """

    problem: str
    method: str
    l1: list[float]
    bytes: int
    query_seconds: float | None = None
    rate: float | None = None
    steps: int | None = None
    rank: int | None = None
    profile: list[float] | None = None
    singular_values: list[float] | None = None


def tables(rows: list[Row]) -> str:
    """The errors, and then the sizes and times, in Markdown with a column for each problem."""
    problems = list(dict.fromkeys(row.problem for row in rows))
    methods = list(dict.fromkeys(row.method for row in rows))

    def table(corner: str, cell: Callable[[Row], str]) -> str:
        cells = {(row.method, row.problem): cell(row) for row in rows}
        lines = [[method, *(cells.get((method, p), "") for p in problems)] for method in methods]
        return markdown_table([corner, *(f"`{problem}`" for problem in problems)], lines)

    errors = table("L1 error, %", lambda row: percent(row.l1, 2))
    return f"{errors}\n\n{table('kB; ms for one frame', _cost)}"


def _cost(row: Row) -> str:
    size = rounded(row.bytes / 1e3)
    return size if row.query_seconds is None else f"{size}; {rounded(1e3 * row.query_seconds)}"


def draw_sizes(rows: list[Row], path: Path) -> None:
    """Error against size, a panel for each problem. The first method gets the large star."""
    problems = list(dict.fromkeys(row.problem for row in rows))
    methods = list(dict.fromkeys(row.method for row in rows))
    figure, (axes,) = new_figure(1, len(problems), panel=(max(3.0, 8 / len(problems)), 3.2))
    for row in rows:
        k = methods.index(row.method)
        ax = axes[problems.index(row.problem)]
        ax.loglog(
            row.bytes,
            100 * np.mean(row.l1),
            linestyle="",
            label=row.method,
            marker=_MARKERS[k % len(_MARKERS)],
            color=COLOURS[k % len(COLOURS)],
            markersize=7 if k else 13,
        )
        ax.set(title=row.problem, xlabel="bytes")
    axes[0].set_ylabel("L1 error, %")
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5, fontsize=8, frameon=False)
    save_figure(figure, path, dpi=100)


def draw_spectra(rows: list[Row], shown: Snapshots, path: Path) -> None:
    """After the paper's Fig. 4: each network on the one frame `shown`, and its weight's rank."""
    points, values, _ = shown.frame(0)
    figure, ((left, right),) = new_figure(1, 2, panel=(4.5, 3))
    left.plot(points[:, 0], values[:, 0], color=GREY, lw=4, label="data")
    for row in rows:
        left.plot(points[:, 0], row.profile, lw=1, label=row.method)
        spectrum = np.array(row.singular_values)
        right.semilogy(np.maximum(spectrum / spectrum[0], _ROUNDING), ".", label=row.method)
    left.set(xlim=(0.5, 0.9), xlabel="x", title=f"Density, t = {shown.times[0]:.4g}")
    left.legend(fontsize=8)
    right.set(xlabel="index", title="Singular values of W²")
    save_figure(figure, path, dpi=100)
