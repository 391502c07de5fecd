"""A FastLRNR with its error by rank, as in the paper's Fig. 17."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.model.model import Model
from lrnr_jax.reduction.fast.compression import selected
from lrnr_jax.reduction.fast.evaluator import FastLRNR
from lrnr_jax.reduction.fast.places import checked_places
from lrnr_jax.reduction.fast.probes import Probes
from lrnr_jax.reduction.fast.selection import Selection

_POINTS_PER_CURVE = 10


class RankStudy(NamedTuple):
    """What `rank_study` returns.

    Attributes:
        fast: The FastLRNR of the first method; `fast.met` says whether it kept the tolerance.
        ranks: Interpolation ranks r̂, each given to every hidden layer.
        errors: For each method, the worst field's relative L2 error at each of those ranks.
        full_widths: The model's hidden widths.
    """

    fast: FastLRNR
    ranks: list[int]
    errors: dict[str, list[float]]
    full_widths: list[int]


def rank_study(
    model: Model, gauges: ArrayLike, tol: float, methods: Sequence[str] = ("output", "eim")
) -> RankStudy:
    """Compress by the first of `methods`, and measure all. A missed tolerance does not warn."""
    places = checked_places(model, gauges, None)
    probes = Probes(model, places.boxes)
    selections = {method: Selection(probes, tol, method, None) for method in methods}
    highest = max(max(selection.highest_ranks, default=1) for selection in selections.values())
    ranks = np.unique(np.linspace(1, highest, _POINTS_PER_CURVE).round().astype(int)).tolist()
    errors = {
        method: [
            float(selection.error(np.minimum(rank, selection.highest_ranks).tolist()).max())
            for rank in ranks
        ]
        for method, selection in selections.items()
    }
    first = selections[methods[0]]
    return RankStudy(selected(first, places, None), ranks, errors, list(first.full_widths))
