"""The paper's FastLRNR (§6.1): keep a few neurons of each layer, and interpolate the rest."""

import bisect
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from lrnr_jax.core.factors import Factors
from lrnr_jax.core.network import Network
from lrnr_jax.reduction.fast import FastLRNR
from lrnr_jax.reduction.interpolation import (
    Interpolation,
    by_eim,
    by_output,
    lowest_ranks,
    refitted,
    term_order,
)
from lrnr_jax.reduction.modes import hypermodes, project
from lrnr_jax.reduction.probes import CompressionSamples
from lrnr_jax.reduction.sensitivity import sensitivities

SELECTORS = {"output": by_output, "eim": by_eim}

# The fractions of `tol` to aim for: after interpolation, after dropping terms, and after reducing
# the hypernetwork. The error peaks at shocks, so at a user's few times it can exceed the mean.
_AIM = 0.45
_AIM_WITH_TERMS = 0.485
_AIM_WITH_MODES = 0.5
# A layer's basis grows until its estimated error is this fraction of the tolerance. The estimate
# is linearised and the layers' errors add up, so the basis must be far more accurate than `tol`.
_BASIS_AIM = 1 / 200
# A layer that needs more neurons than this gains too little to be worth the search.
_MOST_NEURONS = 512
# Layers of a lower rank were found to need nearly all of their terms.
_LEAST_RANK_TO_THIN = 48


class Selection:
    """The nested interpolations that one method finds, for every site and hidden layer.

    Attributes:
        full_widths: The model's hidden widths.
        highest_ranks: The most neurons that any site was given in each hidden layer.
    """

    def __init__(self, probes: CompressionSamples, method: str, max_rank: int | None) -> None:
        self._probes, self._max_rank = probes, max_rank
        self._network = jax.tree.map(np.asarray, probes.model.network)
        self._by_site = [self._interpolations(x, method) for x in probes.snapshots.points]
        self.full_widths = [len(layer.V) for layer in self._network.factors[1:]]
        self.highest_ranks = [
            max(len(own.neurons) for own in layer) for layer in zip(*self._by_site, strict=True)
        ]

    def error(self, ranks: Sequence[int]) -> float:
        """The worst field's error at these ranks."""
        return float(self._probes.error(self._stacked(self._factors(ranks))).max())

    def narrowest(self) -> FastLRNR:
        """The narrowest FastLRNR found that meets `tol`, or else one with all allowed neurons."""
        tol, most = self._probes.scope.tol, self._max_rank
        ranks = lowest_ranks(self._by_site, lambda ranks: self.error(ranks) <= _AIM * tol)
        factors = self._with_fewer_terms(self._factors(ranks or self.highest_ranks))
        fast = self._probes.assembled(self._with_fewer_modes(factors))
        if fast.met or (most and most < max(self.full_widths, default=0)):
            return fast
        whole = self._probes.assembled(self._stacked([self._network.factors] * len(factors)))
        return replace(whole, scope=replace(whole.scope, closest=float(fast.error.max())))

    def _interpolations(self, x: np.ndarray, method: str) -> list[Interpolation]:
        probes, network = self._probes, self._network
        layers = sensitivities(
            network,
            probes.snapshots.inputs,
            x,
            probes.scale,
            of_states=True,
            weighted=method == "output",
        )
        most, enough = self._max_rank or _MOST_NEURONS, (_BASIS_AIM * probes.scope.tol) ** 2
        return [
            SELECTORS[method](states.gram, layer.V.astype(float), states.effect, most, enough)
            for layer, states in zip(network.factors[1:], layers[1:], strict=True)
        ]

    def _factors(self, ranks: Sequence[int]) -> list[Factors]:
        return [_compressed(self._network.factors, own, ranks) for own in self._by_site]

    def _with_fewer_terms(self, factors: list[Factors]) -> list[Factors]:
        """The factors of each site, with the fewest rank-1 terms found that meet the tolerance.

        Selection does not lower a layer's rank, which may then be several times its width. At a
        gauge a few terms can replace the rest, as in `truncate`. The others get zero columns, so
        the FastLRNR still takes the model's coefficients, and folding leaves them out.
        """
        if max((layer.U.shape[1] for layer in factors[0][1:]), default=0) < _LEAST_RANK_TO_THIN:
            return factors
        inputs, points = self._probes.snapshots
        orders = []
        for own, x in zip(factors, points, strict=True):
            layers = sensitivities(
                self._network.rebuilt(factors=own), inputs, x, self._probes.scale
            )
            # The first layer is left alone, since at a gauge it folds into one matrix.
            orders.append([term_order(terms) for terms in layers[1:]])

        def thinned(counts: Sequence[int]) -> list[Factors]:
            pairs = zip(factors, orders, strict=True)
            return [(first, *map(refitted, rest, order, counts)) for (first, *rest), order in pairs]

        counts = lowest_ranks(
            orders, lambda c: self._is_within(self._stacked(thinned(c)), _AIM_WITH_TERMS)
        )
        return thinned(counts) if counts else factors

    def _with_fewer_modes(self, factors: list[Factors]) -> Network:
        """Use the fewest hypermodes (5.6) that meet `tol`, if that shrinks the hypernetwork."""
        network = self._stacked(factors)
        head, activation = network.dense()[-1]
        if activation != "linear":
            return network
        basis = np.asarray(hypermodes(self._probes.model, rtol=0).basis)

        def keeps_tolerance(count: int) -> bool:
            return self._is_within(project(network, basis[:, :count]), _AIM_WITH_MODES)

        # With more modes than this, the two thin layers hold more than the head that they replace.
        useful = min(head.size // (sum(head.shape) + 1), basis.shape[1])
        count = 1 + bisect.bisect_left(range(1, useful + 1), True, key=keeps_tolerance)
        return project(network, basis[:, :count]) if count <= useful else network

    def _is_within(self, network: Network, fraction: float) -> bool:
        return bool(self._probes.error(network).max() <= fraction * self._probes.scope.tol)

    def _stacked(self, factors: Sequence[Factors]) -> Network:
        """The factors of all sites, under the model's hypernetwork."""
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *factors)
        return self._network.with_params(replace(self._network.params, factors=stacked))


def _compressed(
    factors: Factors, interpolations: Sequence[Interpolation], ranks: Sequence[int]
) -> Factors:
    """Û = PᵀU, B̂ = PᵀB and V̂ᵀ = VᵀΞ(PᵀΞ)⁻¹ of (6.8), with r̂ = `ranks` in the hidden layers."""
    layers = list(factors)
    for i, (interpolation, rank) in enumerate(zip(interpolations, ranks, strict=True)):
        neurons = interpolation.neurons[:rank]
        v = interpolation.reduced_v(len(neurons)).astype(factors[i + 1].V.dtype)
        # A site that needs fewer neurons than the others is padded with zeros.
        rows = ((0, rank - len(neurons)), (0, 0))
        u, b, v = (np.pad(part, rows) for part in (layers[i].U[neurons], layers[i].B[neurons], v))
        layers[i] = replace(layers[i], U=u, B=b)  # type: ignore[arg-type]
        layers[i + 1] = replace(layers[i + 1], V=v)  # type: ignore[arg-type]
    return tuple(layers)
