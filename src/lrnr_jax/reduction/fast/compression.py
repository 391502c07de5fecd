"""`compress`: from a model to a FastLRNR that keeps a tolerance (§6)."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from lrnr_jax.common.arguments import check_fraction, check_whole
from lrnr_jax.common.notices import warn
from lrnr_jax.formats.gauges import Gauges
from lrnr_jax.network.model import Model, check_model
from lrnr_jax.reduction.fast.evaluator import FastLRNR, Scope
from lrnr_jax.reduction.fast.places import Places, checked_places, terms_within
from lrnr_jax.reduction.fast.probes import Probes
from lrnr_jax.reduction.fast.selection import SELECTORS, Selection


def compress(
    model: Model,
    gauges: ArrayLike | Gauges | None = None,
    tol: float = 1e-4,
    *,
    region: ArrayLike | None = None,
    method: str = "output",
    max_rank: int | None = None,
    labels: Sequence[str] | None = None,
) -> FastLRNR:
    """Replace each hidden layer by a few of its neurons: Û = PᵀU, B̂ = PᵀB, V̂ᵀ = VᵀΞ(PᵀΞ)⁻¹.

    The ranks are chosen by layer so that every field stays within `tol` of the model over all
    its times and parameters. If that cannot be met, a `RuntimeWarning` says so.

    Args:
        model: A fitted model.
        gauges: (P, d) points. Each gets its own neurons and basis.
        tol: The relative L2 error allowed in each field, over all gauges together.
        region: In place of gauges, the lower and upper corner of a box that shares one basis.
        method: "output" picks neurons for their effect on the output; "eim" is the paper's
            SVD and empirical interpolation.
        max_rank: The most neurons to keep in a layer.

    >>> from lrnr_jax import Config, example, fit
    >>> model = fit(example("euler1d")[::40], Config(width=8, rank=2, depth=2, steps=1)).model
    >>> compress(model, [[0.3], [0.7]]).predict([0.0, 0.01, 0.02]).shape
    (3, 2, 3)
    """
    check_model(model)
    tol = check_fraction(tol, "tol")
    if not isinstance(method, str) or method not in SELECTORS:
        raise ValueError(f"method must be one of {', '.join(SELECTORS)}, but is {method!r}")
    if max_rank is not None:
        check_whole(max_rank, "max_rank")
    places = checked_places(model, gauges, region, labels)
    selection = Selection(Probes(model, places.boxes), tol, method, max_rank)
    fast = selected(selection, places, max_rank)
    if fast.shortfall:
        warn(f"{fast.shortfall}; raise tol{' or max_rank' if max_rank else ''}", RuntimeWarning)
    return fast


def selected(selection: Selection, places: Places, max_rank: int | None) -> FastLRNR:
    """The narrowest FastLRNR of a selection. If that misses, every neuron that is allowed."""
    narrowed = selection.narrowest()
    closest = None
    capped = max_rank is not None and max_rank < max(selection.full_widths, default=0)
    if narrowed.error.max() > selection.tol and not capped:
        closest = float(narrowed.error.max())
        narrowed = selection.whole()
    error = tuple(narrowed.error.tolist())
    scope = Scope(places.gauges, places.region, selection.tol, error, closest, places.labels)
    model = selection.probes.model
    return FastLRNR(
        narrowed.network, model.units, scope, terms_within(model, places), model.accuracy
    )
