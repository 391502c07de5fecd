"""Matplotlib figures without pyplot, so that no backend or other global state is touched."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib.figure import Figure

from lrnr_jax.common.atomic import drafted

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# Where there is no data, and so no model.
GREY = "0.75"
_TITLE_INCHES = 0.3

Sharing = bool | Literal["row", "col"]


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    panel: tuple[float, float] = (3.6, 2.6),
    sharex: Sharing = False,
    sharey: Sharing = False,
) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) array of axes, each about `panel` inches in size."""
    size = (panel[0] * columns, panel[1] * rows + _TITLE_INCHES)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey)
    for ax in axes.flat:
        ax.set_prop_cycle(color=COLOURS)
        ax.tick_params(labelsize=8)
        # With Matplotlib's nine ticks, long numbers run into each other in so small a panel.
        ax.locator_params(axis="x", nbins=4)
    return figure, axes


def save_figure(figure: Figure, path: Path, *, dpi: int = 140) -> None:
    """Write a picture, whole or not at all, in the format that the suffix names."""
    with any_glyphs(), drafted(path) as draft:
        # A tight box grows to hold a long name, where the figure's own would cut it off.
        figure.savefig(draft, dpi=dpi, format=path.suffix[1:], bbox_inches="tight")


@contextmanager
def any_glyphs() -> Iterator[None]:
    """Draw names that the font lacks as boxes, without a warning for each letter."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def literal(text: str) -> str:
    """A user's text, escaped so that Matplotlib never reads it as mathematics."""
    return text.replace("$", r"\$")
