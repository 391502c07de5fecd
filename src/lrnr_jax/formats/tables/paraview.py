"""What ParaView's CSV files state by the names of their columns."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lrnr_jax.formats.roles import Stated

# Zero in the rows where a probe or a plot over a line lay outside the mesh.
MASK_COLUMN = "vtkValidPointMask"

# "Points:0" from Save Data, and "Points_0" from the spreadsheet view.
_COORDINATE = re.compile(r"Points[:_]([012])", re.IGNORECASE)
_BOOKKEEPING = re.compile(
    r"vtk[A-Z]\w*|Points_Magnitude|arc_length|(Point|Cell) (ID|Type)|Block Number|Process ID"
    r"|Structured Coordinates[:_][012]"
)
# A slice's points are float32, so they stray from its plane by this share of its size.
_FLAT = 1e-6


def stated_axes(names: Sequence[str]) -> dict[str, Stated]:
    """The columns of coordinates, if ParaView wrote the table."""
    matches = filter(None, map(_COORDINATE.fullmatch, names))
    why = "ParaView writes coordinates under this name"
    return {match[0]: Stated("xyz"[int(match[1])], why) for match in matches}


def bookkeeping(names: Sequence[str]) -> list[str]:
    """The columns that ParaView adds of its own accord."""
    return [name for name in names if _BOOKKEEPING.fullmatch(name)]


def flat_axes(
    points: Float[np.ndarray, "rows d"], others: Float[np.ndarray, "rows columns"]
) -> list[int]:
    """The directions in which nothing varies, given the rows' times and values in `others`.

    ParaView always writes three coordinates. A 2d OpenFOAM case even has two layers of nodes.
    """
    extents = np.ptp(points, axis=0)
    flat = [
        i
        for i, extent in enumerate(extents)
        if extent <= _FLAT * extents.max() or _has_equal_layers(i, points, others)
    ]
    return flat if len(flat) < len(extents) else []


def _has_equal_layers(
    axis: int, points: Float[np.ndarray, "rows d"], others: Float[np.ndarray, "rows columns"]
) -> bool:
    heights = points[:, axis]
    lower = heights == heights.min()
    if not (lower | (heights == heights.max())).all():
        return False
    rows = np.hstack([np.delete(points, axis, axis=1), others])
    return np.array_equal(np.unique(rows[lower], axis=0), np.unique(rows[~lower], axis=0))
