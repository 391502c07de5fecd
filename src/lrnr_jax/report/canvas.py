"""Matplotlib figures without pyplot, so that no backend or other global state is touched."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def new_figure(
    rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (3.6, 2.6), **shared: Any
) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) array of axes, each about `panel` inches in size."""
    figure = Figure(figsize=(panel[0] * columns, panel[1] * rows + 0.3), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for ax in axes.flat:
        ax.set_prop_cycle(color=COLOURS)
        ax.tick_params(labelsize=8)
    return figure, axes


def save_figure(figure: Figure, path: Path, *, dpi: int = 140) -> None:
    """Write a PNG."""
    with any_glyphs():
        figure.savefig(path, dpi=dpi)


@contextmanager
def any_glyphs() -> Iterator[None]:
    """Draw names that the font lacks as boxes, without a warning for each letter."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def literal(text: str) -> str:
    """A user's text, escaped so that Matplotlib never reads it as mathematics."""
    return text.replace("$", r"\$")
