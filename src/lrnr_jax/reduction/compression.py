"""`compress`: from a model to a FastLRNR that keeps a tolerance (§6)."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.common.arguments import check_fraction, check_whole
from lrnr_jax.common.notices import warn
from lrnr_jax.formats.gauges import Gauges
from lrnr_jax.model.errors import whole_over_moving
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.reduction.distillation import Distillation, sizes_within
from lrnr_jax.reduction.fast import FastLRNR, Places, Scope, checked_places, terms_within
from lrnr_jax.reduction.probes import Narrowed, Probes
from lrnr_jax.reduction.selection import SELECTORS, Selection

METHODS = (*SELECTORS, "trained", "auto")

_USUAL_TOL = 1e-4
# Errors add in squares, so a tolerance of this fraction of the model's own adds 5% to it.
_FRACTION_OF_OWN_ERROR = 1 / 3
# Below this, float32's rounding at a shock is in the way.
_TIGHTEST_AUTO_TOL = 1e-5
# "auto" does not train if selection saves this factor of the multiplications already. Otherwise
# it tries only students that would save the second factor over selection.
_PAYS = 10
_WORTH_TRAINING = 2

_POINTS_PER_CURVE = 10


def compress(
    model: Model,
    gauges: ArrayLike | Gauges | None = None,
    tol: float | Literal["auto"] = _USUAL_TOL,
    *,
    region: ArrayLike | None = None,
    method: str = "output",
    max_rank: int | None = None,
    labels: Sequence[str] | None = None,
) -> FastLRNR:
    """A narrow LRNR that stands in for `model` at some gauges, or in a box.

    Selection replaces each hidden layer by a few of its neurons, as in (6.8): Û = PᵀU, B̂ = PᵀB,
    V̂ᵀ = VᵀΞ(PᵀΞ)⁻¹. It takes seconds, and pays on wide models. Training fits a new, narrow LRNR
    to the model's output. It takes up to a minute per gauge, and pays at any model size.

    Either finds the smallest size that keeps every field within `tol` of the model, over all its
    times and parameters. If none does, a `RuntimeWarning` says so, and the result's `met` is False.

    Args:
        model: A fitted model. Its background and correction are kept as they are.
        gauges: (P, d) points, or named `Gauges`. Each gets factors of its own.
        tol: The relative L2 error allowed in each field, over all gauges together. A field with a
            background, or a mean that dwarfs its deviation, counts by what moves. "auto" is a
            third of the model's own error, its `accuracy`.
        region: In place of gauges, the lower and upper corner of a box that shares its factors.
        method: "output" selects neurons for their effect on the output, and "eim" by the paper's
            SVD and empirical interpolation. "trained" trains. "auto" selects, and trains too if
            that gains little; it returns the one with fewer operations that keeps `tol`.
        max_rank: The most neurons to have in a layer.
        labels: A name for each gauge.

    >>> from lrnr_jax import Config, example, fit
    >>> model = fit(example("euler1d")[::40], Config(width=8, rank=2, depth=2, steps=1)).model
    >>> compress(model, [[0.3], [0.7]]).predict([0.0, 0.01, 0.02]).shape
    (3, 2, 3)
    """
    check_model(model)
    tol = auto_tolerance(model) if isinstance(tol, str) and tol == "auto" else tol
    tol = check_fraction(tol, "tol")
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, but is {method!r}")
    if max_rank is not None:
        check_whole(max_rank, "max_rank")
    places = checked_places(model, gauges, region, labels)
    probes = Probes(model, places.boxes)
    if method == "trained":
        student = Distillation(probes).smallest(tol, sizes_within(max_rank))
        fast = _assembled(model, places, tol, student, trained=True)
    elif method == "auto":
        fast = _whichever_pays(probes, places, tol, max_rank)
    else:
        fast = selected(Selection(probes, tol, method, max_rank), places, max_rank)
    if fast.shortfall:
        warn(f"{fast.shortfall}; raise tol{' or max_rank' if max_rank else ''}", RuntimeWarning)
    return fast


def auto_tolerance(model: Model) -> float:
    """The tolerance that adds next to nothing to the error of the model's most accurate field."""
    if model.accuracy is None:
        warn(
            f"`tol` is auto, but this model does not know its own error, so {_USUAL_TOL:g} is "
            "used; give a number, or measure the error on withheld frames with `calibrate`"
        )
        return _USUAL_TOL
    errors = np.array(model.accuracy.l2) * whole_over_moving(model)
    # A constant field has no error, and no FastLRNR gives it any.
    least = errors[errors > 0].min(initial=1.0)
    return float(f"{max(_FRACTION_OF_OWN_ERROR * least, _TIGHTEST_AUTO_TOL):.1e}")


def saving(model: Model, fast: FastLRNR) -> float:
    """How many times fewer multiplications `fast` makes than `model`, for one time."""
    factors = sum(leaf.size for leaf in jax.tree.leaves(model.network.factors))
    more_gauges = max(len(fast.gauges) - 1, 0)
    return (model.size + more_gauges * factors) / fast._folded.operations


def selected(selection: Selection, places: Places, max_rank: int | None) -> FastLRNR:
    """The narrowest FastLRNR of a selection. If that misses, every neuron that is allowed."""
    model, tol = selection.probes.model, selection.tol
    narrowed = selection.narrowest()
    capped = max_rank is not None and max_rank < max(selection.full_widths, default=0)
    if narrowed.error.max() <= tol or capped:
        return _assembled(model, places, tol, narrowed)
    return _assembled(model, places, tol, selection.whole(), closest=float(narrowed.error.max()))


def _whichever_pays(probes: Probes, places: Places, tol: float, max_rank: int | None) -> FastLRNR:
    fast = selected(Selection(probes, tol, "output", max_rank), places, max_rank)
    if fast.met and saving(probes.model, fast) >= _PAYS:
        return fast
    distillation = Distillation(probes)
    most = fast._folded.operations / _WORTH_TRAINING
    sizes = [size for size in sizes_within(max_rank) if distillation.operations(size) <= most]
    if not sizes:
        return fast
    student = distillation.smallest(tol, sizes)
    if student.error.max() > tol:
        return fast
    return _assembled(probes.model, places, tol, student, trained=True)


def _assembled(
    model: Model,
    places: Places,
    tol: float,
    narrowed: Narrowed,
    *,
    closest: float | None = None,
    trained: bool = False,
) -> FastLRNR:
    error = tuple(narrowed.error.tolist())
    scope = Scope(places.gauges, places.region, tol, error, closest, places.labels, trained)
    terms = terms_within(model, places)
    return FastLRNR(narrowed.network, model.units, scope, terms, model.accuracy)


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
