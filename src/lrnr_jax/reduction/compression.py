"""`compress`: turn a model into a FastLRNR that meets a tolerance (§6)."""

from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.common.arguments import check_fraction, check_whole, evenly
from lrnr_jax.common.notices import warn
from lrnr_jax.formats.gauges import Gauges
from lrnr_jax.model.errors import whole_over_moving
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.model.units import EDGE_SLACK
from lrnr_jax.reduction.distillation import Distillation, sizes_within
from lrnr_jax.reduction.fast import FastLRNR, PointTuples, Scope
from lrnr_jax.reduction.probes import CompressionSamples
from lrnr_jax.reduction.selection import SELECTORS, Selection

METHODS = (*SELECTORS, "trained", "auto")

_USUAL_TOL = 1e-4
# Errors add in squares, so a tolerance of this fraction of the model's error raises it by 5%.
_FRACTION_OF_OWN_ERROR = 1 / 3
# Below this tolerance, float32 rounding at a shock limits the accuracy.
_TIGHTEST_AUTO_TOL = 1e-5
# Method "auto" does not train if selection already divides the multiplications by this factor.
_ENOUGH_SAVING = 10
# Otherwise it trains only students that are at least this many times cheaper than selection.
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
    """Build a narrow LRNR that approximates `model` at some gauges, or in a box.

    Selection replaces each hidden layer by a few of its neurons, as in (6.8): Û = PᵀU, B̂ = PᵀB,
    V̂ᵀ = VᵀΞ(PᵀΞ)⁻¹. It takes seconds, and helps for wide models. Training fits a new, narrow LRNR
    to the model's output. It takes up to a minute per gauge, and helps at any model size.

    Both find the smallest size that keeps every field within `tol` of the model, over all its
    times and parameters. If none does, a `RuntimeWarning` says so, and the result's `met` is False.

    Args:
        model: A fitted model. Its background and correction are kept as they are.
        gauges: (P, d) points, or named `Gauges`. Each gets factors of its own.
        tol: The relative L2 error allowed in each field, over all gauges together. It is relative
            to the moving part: the field minus its background, or minus a mean much larger than
            its deviation. "auto" is a third of the model's own error, its `accuracy`.
        region: In place of gauges, the lower and upper corner of a box. It gets one set of factors.
        method: "output" selects neurons by their effect on the output, and "eim" by the paper's
            SVD and empirical interpolation. "trained" trains. "auto" selects, and also trains if
            selection saves little; it returns the cheaper result that meets `tol`.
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
    probes = CompressionSamples(model, _checked_scope(model, tol, gauges, region, labels))
    model._query(probes.scope.gauges or probes.scope.region).warn_of_moving_wall("a FastLRNR")
    if method == "trained":
        fast = Distillation(probes).smallest(tol, sizes_within(max_rank))
    elif method == "auto":
        fast = _selected_or_trained(probes, max_rank)
    else:
        fast = Selection(probes, method, max_rank).narrowest()
    if fast.shortfall:
        warn(f"{fast.shortfall}; raise tol{' or max_rank' if max_rank else ''}", RuntimeWarning)
    return fast


def auto_tolerance(model: Model) -> float:
    """A tolerance that adds very little to the error of the model's most accurate field."""
    if model.accuracy is None:
        warn(
            f"`tol` is auto, but this model does not know its own error, so {_USUAL_TOL:g} is "
            "used; give a number, or measure the error on withheld frames with `calibrate`"
        )
        return _USUAL_TOL
    errors = np.array(model.accuracy.l2) * whole_over_moving(model)
    # A constant field has no error, in the model or in a FastLRNR, so it is skipped.
    least = errors[errors > 0].min(initial=1.0)
    return float(f"{max(_FRACTION_OF_OWN_ERROR * least, _TIGHTEST_AUTO_TOL):.1e}")


def saving(model: Model, fast: FastLRNR) -> float:
    """How many times fewer multiplications `fast` makes than `model`, for one time."""
    factors = sum(leaf.size for leaf in jax.tree.leaves(model.network.factors))
    more_gauges = max(len(fast.gauges) - 1, 0)
    return (model.size + more_gauges * factors) / fast._folded.operations


class RankStudy(NamedTuple):
    """What `rank_study` returns.

    Attributes:
        fast: The FastLRNR of the first method; `fast.met` says whether it met the tolerance.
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
    """Compress by the first method, and find each method's error by rank. A miss does not warn."""
    probes = CompressionSamples(model, _checked_scope(model, tol, gauges))
    selections = [Selection(probes, method, None) for method in methods]
    highest = max(max(selection.highest_ranks, default=1) for selection in selections)
    ranks = [1 + i for i in evenly(highest, _POINTS_PER_CURVE)]
    errors = {
        method: [own.error(np.minimum(rank, own.highest_ranks).tolist()) for rank in ranks]
        for method, own in zip(methods, selections, strict=True)
    }
    return RankStudy(selections[0].narrowest(), ranks, errors, selections[0].full_widths)


def _selected_or_trained(probes: CompressionSamples, max_rank: int | None) -> FastLRNR:
    fast = Selection(probes, "output", max_rank).narrowest()
    if fast.met and saving(probes.model, fast) >= _ENOUGH_SAVING:
        return fast
    distillation = Distillation(probes)
    most = fast._folded.operations / _WORTH_TRAINING
    sizes = [size for size in sizes_within(max_rank) if distillation.operations(size) <= most]
    student = distillation.smallest(probes.scope.tol, sizes) if sizes else fast
    return student if student.met else fast


def _checked_scope(
    model: Model,
    tol: float,
    gauges: ArrayLike | Gauges | None,
    region: ArrayLike | None = None,
    labels: Sequence[str] | None = None,
) -> Scope:
    """Check the arguments of `compress`, and return them as a `Scope`."""
    if isinstance(gauges, Gauges):
        labels = gauges.names if labels is None else labels
        gauges = gauges.points
    if gauges is not None and region is None:
        points = _points(model, gauges, "gauges")
        model._query(gauges).warn_outside()
        return Scope(points, (), tol, (), labels=_labels(labels, len(points)))
    if region is None or gauges is not None:
        raise ValueError("compress takes either gauges, (P, d) points, or region=(lower, upper)")
    if labels is not None:
        raise ValueError("labels names gauges, and a region has none; leave it out")
    corners = _points(model, region, "region")
    if len(corners) != 2 or np.greater(*corners).any():
        raise ValueError(
            "region must be a box's lower corner and then its upper, but is "
            f"{np.array(corners).tolist()}"
        )
    space, repeats = model.units.points, np.array(model.units.wraps or 0) > 0
    space.warn_outside(np.where(repeats, space.centre, corners), EDGE_SLACK)
    return Scope((), corners, tol, ())


def _points(model: Model, given: ArrayLike, name: str) -> PointTuples:
    shape = model.units.scaled_points(given, name=name).shape
    if not shape[0]:
        raise ValueError(f"{name} is empty; pass at least one point")
    return tuple(map(tuple, np.asarray(given, float).reshape(shape).tolist()))


def _labels(labels: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if labels is None:
        return ()
    if isinstance(labels, str) or not isinstance(labels, Collection) or len(labels) != count:
        raise ValueError(f"labels must list a name for each of {count} gauges, but is {labels!r}")
    return tuple(map(str, labels))
