"""Which rank-1 terms of a model matter most to its output, and models without the others."""

import bisect
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lrnr_jax.core.factors import Layer, coefficient_slices
from lrnr_jax.core.network import Network
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.model import Model
from lrnr_jax.model.quasirandom import covering
from lrnr_jax.reduction.cell_sample import Cells, frame_inputs
from lrnr_jax.reduction.interpolation import Interpolation, by_output, rising_ranks
from lrnr_jax.reduction.sensitivity import CHUNK, Sensitivity, trace

# These are enough to measure a change to a few percent, and to fit a few hundred terms per layer.
_CHECKED_CELLS = 2**17
_SNAPSHOTS = 2**15
# The relative variance of the rounding in a term. It keeps the refitted columns from amplifying it.
_RIDGE = 1e-11


class TermOrder(NamedTuple):
    """A layer's terms in the order of their effect, found with each divided by its size."""

    interpolation: Interpolation
    sizes: Float[np.ndarray, " r"]


class Pruning:
    """The order in which a model's terms matter, and the models that keep the first few."""

    def __init__(self, model: Model, data: Snapshots) -> None:
        self.model = model
        self.cells = Cells(model, data, _CHECKED_CELLS)
        self.truth = self.cells.motion(self.cells.predict(model.network))
        norms = self.cells.norm(self.truth, 2)
        scale = self.cells.terms.weight * model.units.values.scale / np.where(norms > 0, norms, 1)
        self.orders = [term_order(layer) for layer in _sensitivities(model, data, scale)]

    def change(self, network: Network) -> float:
        """The largest relative L2 change of any field."""
        changed = self.cells.motion(self.cells.predict(network))
        return float(self.cells.distance(changed, self.truth, 2).max())

    def within(self, tol: float) -> Model:
        """The smallest model found that changes no field by more than `tol`."""

        def keeps_tolerance(counts: Sequence[int]) -> bool:
            network, _ = self._refitted(counts)
            return self.change(network) <= tol

        candidates = rising_ranks([order.interpolation.residuals for order in self.orders])
        first = bisect.bisect_left(candidates, True, key=keeps_tolerance)
        if first == len(candidates) or sum(candidates[first]) == self.model.network.gains.size:
            return self.model
        network = _rescaled(with_terms(*self._refitted(candidates[first])))
        return replace(self.model, network=network, accuracy=None)

    def _refitted(self, counts: Sequence[int]) -> tuple[Network, Bool[np.ndarray, " n"]]:
        """The network with zeros in place of the dropped terms, and which terms it keeps."""
        network = self.model.network
        layers = []
        kept = []
        for layer, order, count in zip(network.factors, self.orders, counts, strict=True):
            layers.append(jax.tree.map(jnp.asarray, refitted(layer, order, count)))
            kept.append(np.isin(np.arange(len(order.sizes)), order.interpolation.neurons[:count]))
        params = replace(network.params, factors=tuple(layers))
        return network.with_params(params), np.concatenate(kept)


def with_terms(network: Network, kept: Bool[np.ndarray, " n"]) -> Network:
    """`network` without the other coefficients and their columns of U, V and B."""
    host = jax.tree.map(np.asarray, network)
    factors = []
    for layer, (weight, bias) in zip(host.factors, coefficient_slices(host.factors), strict=True):
        columns = layer.U[:, kept[weight]], layer.V[:, kept[weight]], layer.B[:, kept[bias]]
        factors.append(Layer(*map(jnp.asarray, columns)))
    *hidden, (head, activation) = host.dense()
    dense = [*hidden, (head[:, kept], activation)]
    return network.rebuilt(factors=tuple(factors), dense=dense, gains=host.gains[kept])


def refitted(layer: Layer, order: TermOrder, count: int) -> Layer:
    """`layer` with its first `count` terms standing in for all, and zero columns for the rest."""
    terms = order.interpolation.neurons[:count]
    bases = np.hstack([layer.U, layer.B])
    columns = np.zeros_like(bases)
    columns[:, terms] = bases @ order.interpolation.reduced_v(count).T / order.sizes[terms]
    u, b = np.hsplit(columns, [layer.U.shape[1]])
    return replace(layer, U=u, B=b)  # type: ignore[arg-type]


def term_order(terms: Sensitivity) -> TermOrder:
    """The order in which a layer's terms lower the error in the output."""
    # At unit size the terms are alike in their rounding.
    sizes = np.sqrt(terms.gram.diagonal())
    sizes = np.where(sizes > 0, sizes, 1)
    gram = terms.gram / np.outer(sizes, sizes) + _RIDGE * np.eye(len(sizes))
    return TermOrder(by_output(gram, np.diag(sizes), terms.effect, len(sizes), 0), sizes)


def _sensitivities(
    model: Model, data: Snapshots, scale: Float[np.ndarray, " C"]
) -> list[Sensitivity]:
    """The volume-weighted sensitivity of the output times `scale` to each layer's terms."""
    dtype = model.network.gains.dtype
    frames = frame_inputs(model, data)
    lower, upper = frames.min(axis=0), frames.max(axis=0)
    # The inputs lie between the frames too, since the tolerance is to hold there.
    inputs = lower + (covering(_SNAPSHOTS, len(lower)) + 1) / 2 * (upper - lower)
    points, volumes = _random_cells(data, _nearest(frames, inputs))
    x = model.units.points.to_scaled(points, dtype)
    roots = np.sqrt(volumes / volumes.mean()).astype(dtype)

    layers = [Sensitivity(sum(ranks), sum(ranks)) for ranks in model.ranks]
    for rows in np.split(np.arange(_SNAPSHOTS), _SNAPSHOTS // CHUNK):
        traces = trace(model.network, inputs[rows].astype(dtype), x[rows], scale.astype(dtype))
        for layer, traced in zip(layers, traces, strict=True):
            layer.add(traced.terms, np.asarray(traced.slopes) * roots[rows, None])
    return layers


def _nearest(frames: Float[np.ndarray, "T k"], inputs: Float[np.ndarray, "N k"]) -> np.ndarray:
    """The number of the frame nearest to each input."""
    squares = (frames**2).sum(axis=1)
    parts = np.split(inputs, len(inputs) // CHUNK)
    return np.concatenate([(squares - 2 * part @ frames.T).argmin(axis=1) for part in parts])


def _random_cells(
    data: Snapshots, numbers: np.ndarray
) -> tuple[Float[np.ndarray, "N d"], Float[np.ndarray, " N"]]:
    """A cell of each of the numbered frames, and its volume over its chance of being drawn."""
    rng = np.random.default_rng(0)
    points = np.empty((len(numbers), data.dimension))
    volumes = np.empty(len(numbers))
    for number in np.unique(numbers):
        frame = data.frame(number)
        rows = np.flatnonzero(numbers == number)
        picks = rng.integers(len(frame.points), size=len(rows))
        points[rows] = frame.points[picks]
        volumes[rows] = frame.volumes[picks] * len(frame.points)
    return points, volumes


def _rescaled(network: Network) -> Network:
    """The same function with unit columns in U, and B orthonormal where the head is linear.

    Refitted columns can be long and nearly parallel, which would hamper further training.
    """
    host = jax.tree.map(lambda array: np.array(array, float), network)
    *hidden, (head, activation) = host.dense()
    gains = host.gains
    factors = []
    for layer, (weight, bias) in zip(host.factors, coefficient_slices(host.factors), strict=True):
        b = layer.B
        if activation == "linear" and 0 < b.shape[1] <= len(b):
            b, triangle = np.linalg.qr(b)
            head[:, bias] = head[:, bias] * gains[bias] @ triangle.T
            gains[bias] = gains[bias].mean()
            head[:, bias] /= gains[bias]
        lengths = np.linalg.norm(layer.U, axis=0)
        lengths = np.where(lengths > 0, lengths, 1)
        gains[weight] *= lengths
        factors.append(Layer(layer.U / lengths, layer.V, b))

    def cast(array: np.ndarray) -> jax.Array:
        return jnp.asarray(np.asarray(array, network.gains.dtype))

    dense = [(cast(matrix), name) for matrix, name in [*hidden, (head, activation)]]
    rounded = jax.tree.map(cast, tuple(factors))
    return network.rebuilt(factors=rounded, dense=dense, gains=cast(gains))
