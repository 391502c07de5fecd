"""Fewer rank-1 terms in a narrowed layer.

Selection leaves a layer its rank, which may then be several times its width. At a gauge its terms
move along one curve, so a few can stand in for the rest, as in `truncate`. The others get zero
columns: the FastLRNR still takes the model's coefficients, and folding leaves them out.
"""

import bisect
from collections.abc import Callable, Sequence

from lrnr_jax.core.factors import Factors
from lrnr_jax.reduction.fast.probes import Probes
from lrnr_jax.reduction.interpolation import rising_ranks, summed_residuals
from lrnr_jax.reduction.pruning import refitted, term_order

# Layers of a lower rank were found to need nearly all of their terms.
_LEAST_RANK = 48


def thinned(
    probes: Probes, factors: list[Factors], keeps_tolerance: Callable[[list[Factors]], bool]
) -> list[Factors]:
    """The factors of each box, with the fewest terms found that keep the tolerance."""
    if max((layer.U.shape[1] for layer in factors[0][1:]), default=0) < _LEAST_RANK:
        return factors
    # The first layer is left alone, since at a gauge it folds into one matrix.
    orders = [
        [term_order(terms) for terms in probes.term_sensitivities(own, box)[1:]]
        for own, box in zip(factors, probes.boxes, strict=True)
    ]

    def with_counts(counts: Sequence[int]) -> list[Factors]:
        return [
            (first, *map(refitted, rest, own_orders, counts))
            for (first, *rest), own_orders in zip(factors, orders, strict=True)
        ]

    by_layer = zip(*orders, strict=True)
    candidates = rising_ranks(
        [summed_residuals([order.interpolation for order in layer]) for layer in by_layer]
    )
    fewest = bisect.bisect_left(candidates, True, key=lambda c: keeps_tolerance(with_counts(c)))
    return with_counts(candidates[fewest]) if fewest < len(candidates) else factors
