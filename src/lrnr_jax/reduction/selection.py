"""The paper's FastLRNR (§6.1): keep a few neurons of each layer, and interpolate the rest."""

import bisect
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lrnr_jax.core.factors import Factors
from lrnr_jax.core.network import Network
from lrnr_jax.reduction.interpolation import (
    Interpolation,
    by_eim,
    by_output,
    refitted,
    rising_ranks,
    summed_residuals,
    term_order,
)
from lrnr_jax.reduction.modes import hypermodes, project
from lrnr_jax.reduction.probes import Narrowed, Probes

SELECTORS = {"output": by_output, "eim": by_eim}

# Fractions of the tolerance: for interpolation, then with fewer terms, and then with the reduced
# hypernetwork too. The error peaks at shocks, so a user's few times can show more than the mean.
_AIM = 0.45
_AIM_WITH_TERMS = 0.485
_AIM_WITH_MODES = 0.5
# A layer's basis grows until its estimated error is this fraction of the tolerance. The estimate
# is linear and the layers' errors add up, so it must go well past what is wanted.
_BASIS_AIM = 1 / 200
# A layer that needs more neurons than this gains too little to be worth the search.
_MOST_NEURONS = 512

# Layers of a lower rank were found to need nearly all of their terms.
_LEAST_RANK = 48


def compressed_factors(
    factors: Factors, interpolations: Sequence[Interpolation], ranks: Sequence[int]
) -> Factors:
    """Û = PᵀU, B̂ = PᵀB and V̂ᵀ = VᵀΞ(PᵀΞ)⁻¹ of (6.8).

    Args:
        factors: The model's U, V and B.
        interpolations: The basis Ξ and the neurons P of each hidden layer.
        ranks: The interpolation rank r̂ of each hidden layer.
    """
    layers = list(factors)
    for i, (interpolation, rank) in enumerate(zip(interpolations, ranks, strict=True)):
        neurons = interpolation.neurons[:rank]
        v = interpolation.reduced_v(len(neurons)).astype(factors[i + 1].V.dtype)
        layers[i] = replace(layers[i], U=layers[i].U[neurons], B=layers[i].B[neurons])
        layers[i + 1] = replace(layers[i + 1], V=v)  # type: ignore[arg-type]
    return tuple(layers)


class Selection:
    """The nested interpolations that one method finds, for every box and hidden layer.

    Attributes:
        full_widths: The model's hidden widths.
        highest_ranks: The most neurons that any box was given in each hidden layer.
    """

    def __init__(self, probes: Probes, tol: float, method: str, max_rank: int | None) -> None:
        self.probes = probes
        self.tol = tol
        self.factors = jax.tree.map(np.asarray, probes.model.network.factors)
        self.full_widths = tuple(len(layer.V) for layer in self.factors[1:])
        most = max_rank or _MOST_NEURONS
        self._by_box = [self._interpolations(box, method, most) for box in probes.boxes]
        self._by_layer = list(zip(*self._by_box, strict=True))
        self.highest_ranks = tuple(
            max(len(interpolation.neurons) for interpolation in layer) for layer in self._by_layer
        )

    def error(self, ranks: Sequence[int]) -> Float[np.ndarray, " C"]:
        """Each field's error at these ranks."""
        # All ranks are padded to one size, so that one compilation serves. The model's own is
        # compiled already, and is used unless it is much the larger.
        nearly_full = sum(self.full_widths) <= 2 * sum(self.highest_ranks)
        widths = self.full_widths if nearly_full else self.highest_ranks
        return self._error(self._factors(ranks, widths), self.probes.exact)

    def narrowest(self) -> Narrowed:
        """The narrowest network found that keeps the tolerance, or else the most accurate."""
        candidates = rising_ranks([summed_residuals(layer) for layer in self._by_layer])
        first = bisect.bisect_left(
            candidates, True, key=lambda ranks: self.error(ranks).max() <= _AIM * self.tol
        )
        ranks = candidates[min(first, len(candidates) - 1)]
        factors = thinned(
            self.probes,
            self._factors(ranks, ranks),
            lambda own: self._error(own, self.probes.exact).max() <= _AIM_WITH_TERMS * self.tol,
        )
        return self._stacked(factors, self._fewest_modes(factors))

    def whole(self) -> Narrowed:
        """The model itself in the same form, with every neuron."""
        return self._stacked([self.factors] * len(self._by_box), self.probes.model.network)

    def _error(self, factors: Sequence[Factors], s: Sequence[Array]) -> Float[np.ndarray, " C"]:
        return self.probes.error(self.probes.outputs(factors, s))

    def _interpolations(
        self, box: Float[np.ndarray, "2 d"], method: str, most: int
    ) -> list[Interpolation]:
        sensitivities = self.probes.sensitivities(box, weighted=method == "output")
        enough = (_BASIS_AIM * self.tol) ** 2
        return [
            SELECTORS[method](states.gram, following.V.astype(float), states.effect, most, enough)
            for following, states in zip(self.factors[1:], sensitivities, strict=True)
        ]

    def _factors(self, ranks: Sequence[int], widths: Sequence[int]) -> list[Factors]:
        """The factors (6.8) of each box, at one width for all."""
        return [
            _padded(compressed_factors(self.factors, interpolations, ranks), widths)
            for interpolations in self._by_box
        ]

    def _fewest_modes(self, factors: Sequence[Factors]) -> Network:
        """The reduced hypernetwork (5.6) that `factors` can afford, if that is the smaller one."""
        network = self.probes.model.network
        basis = np.asarray(hypermodes(self.probes.model, rtol=0).basis)

        def keeps_tolerance(count: int) -> bool:
            padded = project(network, basis * (np.arange(basis.shape[1]) < count))
            error = self._error(factors, self.probes.coefficients(padded))
            return bool(error.max() <= _AIM_WITH_MODES * self.tol)

        head, activation = network.dense()[-1]
        if activation != "linear":
            return network
        # With more modes than this, the two thin layers hold more than the head that they replace.
        useful = min(head.size // (sum(head.shape) + 1), basis.shape[1])
        count = 1 + bisect.bisect_left(range(1, useful + 1), True, key=keeps_tolerance)
        return project(network, basis[:, :count]) if count <= useful else network

    def _stacked(self, factors: Sequence[Factors], network: Network) -> Narrowed:
        """The factors of all boxes, under the hypernetwork of `network`."""
        error = self._error(factors, self.probes.coefficients(network))
        stacked = jax.tree.map(lambda *arrays: jnp.asarray(np.stack(arrays)), *factors)
        return Narrowed(network.with_params(replace(network.params, factors=stacked)), error)


def _padded(factors: Factors, widths: Sequence[int]) -> Factors:
    """`factors` with each hidden layer filled up to its width by neurons of no effect."""
    layers = list(factors)
    for i, width in enumerate(widths):
        rows = ((0, width - len(layers[i].U)), (0, 0))
        # The leaves stay NumPy's, since JAX would compile a padding for every width tried.
        u, b, v = (np.pad(part, rows) for part in (layers[i].U, layers[i].B, layers[i + 1].V))
        layers[i] = replace(layers[i], U=u, B=b)  # type: ignore[arg-type]
        layers[i + 1] = replace(layers[i + 1], V=v)  # type: ignore[arg-type]
    return tuple(layers)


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
