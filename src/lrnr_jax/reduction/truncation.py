"""`truncate`: lower the ranks of a model's weights and biases (§5)."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool
from scipy.spatial import KDTree

from lrnr_jax.common.arguments import check_fraction, check_whole
from lrnr_jax.common.arrays import covering, or_one, sample_count
from lrnr_jax.common.notices import listing, warn
from lrnr_jax.core.factors import Layer, coefficient_slices
from lrnr_jax.core.network import Network
from lrnr_jax.data.snapshots import Snapshots, matched
from lrnr_jax.model.fitted import tables_of
from lrnr_jax.model.model import Model, check_model, predict_frame
from lrnr_jax.model.units import varying
from lrnr_jax.reduction.cell_sample import ComparisonCells
from lrnr_jax.reduction.interpolation import lowest_ranks, refitted, term_order
from lrnr_jax.reduction.sensitivity import Sensitivity, coefficients, sensitivities
from lrnr_jax.training.config import Config
from lrnr_jax.training.fit import fit

# The fraction of `tol` to aim for. It leaves a margin for the cells and times not checked.
_AIM = 0.8
# Before recovery (retraining), the model is truncated to these multiples of `tol`, in this order.
_DEEPER_CUTS = (4, 2)
# The learning rate of recovery, as a fraction of the tolerance: one step must not undo the fit.
_RECOVERY_RATE = 1 / 20

# Enough cells to measure a change to a few percent, and samples to fit hundreds of terms per layer.
_CHECKED_CELLS = 2**17
_SNAPSHOTS = 2**15


def truncate(
    model: Model,
    data: Snapshots | None = None,
    tol: float = 1e-3,
    *,
    steps: int = 0,
    threshold: float | None = None,
) -> Model:
    """Drop the rank-1 terms that barely affect the output.

    A layer is y = [U B] a, where a lists diag(s₁)Vᵀz and s₂ (6.1). Entries of a are kept in the
    order of their effect on the output. U and B are refitted by least squares, so that the kept
    entries replace the rest. If nothing can be dropped, `model` itself is returned. A background
    and a correction are kept, and `tol` bounds the change of the corrected fields.

    Args:
        model: A fitted model.
        data: Its cells and times are where the change is measured; its values are not used.
        tol: The relative, volume-weighted L2 change allowed in each field. It is relative to the
            moving part: the field minus its background, or minus a mean far above its deviation.
        steps: Drop more terms, then train this many steps towards the original model's output. The
            result is used only if it meets `tol`.
        threshold: Use the paper's rule instead, which needs no data and bounds no error: drop a
            coefficient that never reaches this fraction of the largest in its weight or bias.

    >>> from lrnr_jax import example
    >>> data = example("euler1d")[::40]
    >>> model = fit(data, Config(width=8, rank=6, depth=2, steps=1)).model
    >>> truncate(model, data, tol=1e-3).ranks < model.ranks
    True
    """
    check_model(model)
    check_fraction(tol, "tol")
    check_whole(steps, "steps", 0)
    if threshold is not None:
        check_fraction(threshold, "threshold")
        if steps:
            raise ValueError("steps recovers towards tol, which threshold ignores; pass only one")
        network = _with_terms(model.network, _above(model, threshold))
        return replace(model, network=network, accuracy=None)
    if data is None:
        raise ValueError("data is missing; pass the Snapshots that were fitted, or threshold=")
    data = matched(model, data)
    _warn_if_unused(model)
    pruning = _Pruning(model, data)
    best = pruning.within(_AIM * tol)
    if not steps:
        return best
    for multiple in _DEEPER_CUTS:
        deeper = pruning.within(multiple * tol)
        if deeper.network.gains.size < best.network.gains.size:
            deeper = _recovered(deeper, model, data, steps, tol)
            if pruning.change(deeper.network) <= _AIM * tol:
                return deeper
    return best


def _warn_if_unused(model: Model) -> None:
    unused = (tables_of(model).weight == 0) & np.less(*model.units.values.bounds)
    if names := list(compress(model.fields, unused)):
        warn(
            f"the correction gives the network no weight in {listing(names)}, "
            "so `tol` does not bound the network's change there; to keep the network accurate, "
            "truncate model.uncorrected, and then call `correct`"
        )


def _above(model: Model, threshold: float) -> Bool[np.ndarray, " n"]:
    """The coefficients that the paper's rule keeps."""
    network = model.network
    active = varying(model.units)
    inputs = covering(sample_count(len(active)), len(active)) * active
    peaks = abs(coefficients(network, inputs)).max(axis=0)
    parts = [peaks[part] for pair in coefficient_slices(network.factors) for part in pair]
    return np.concatenate([part > threshold * part.max(initial=0) for part in parts])


def _recovered(small: Model, model: Model, data: Snapshots, steps: int, tol: float) -> Model:
    """Train `small` on the output of `model`, since the data differs from it by more than `tol`."""
    config = Config(
        steps=steps,
        learning_rate=_RECOVERY_RATE * tol,
        misfit="mse",
        mollifier=0.0,
        orthogonality=0.0,
        parameter_smoothness=0.0,
        positive=False,
    )
    # Only the network is trained. The background, correction and floor stay as they are.
    units = replace(model.units, nonnegative=(), log_fields=())
    taught = _predicted(Model(model.network, units), data)
    result = fit(taught, config, start=Model(small.network, units), progress=False)
    return replace(small, network=result.model.network)


def _predicted(model: Model, data: Snapshots) -> Snapshots:
    """`data` with the model's fields in place of its own."""
    runs = []
    for numbers in data.runs():
        times = data.times[numbers]
        parameters = data.parameters[numbers[0]]
        points, _, volumes = zip(*map(data.frame, numbers), strict=True)
        values = [
            predict_frame(model, t, x, parameters) for t, x in zip(times, points, strict=True)
        ]
        runs.append(
            Snapshots.from_points(
                times, points, values, volumes=volumes, fields=data.fields, axes=data.axes
            )
        )
    if not data.parameter_names:
        return runs[0]
    table = [data.parameters[numbers[0]] for numbers in data.runs()]
    return Snapshots.from_runs(runs, table, names=data.parameter_names)


class _Pruning:
    """Ranks a model's terms by importance, and builds models that keep the leading terms."""

    def __init__(self, model: Model, data: Snapshots) -> None:
        self.model = model
        self.cells = ComparisonCells(model, data, _CHECKED_CELLS)
        self.truth = self.cells.motion(self.cells.predict(model.network))
        self.orders = [term_order(layer) for layer in self._sensitivities()]

    def change(self, network: Network) -> float:
        """The largest relative L2 change of any field."""
        changed = self.cells.motion(self.cells.predict(network))
        return float(self.cells.distance(changed, self.truth, 2).max())

    def within(self, tol: float) -> Model:
        """The smallest model found that changes no field by more than `tol`."""
        counts = lowest_ranks([self.orders], lambda c: self.change(self._refitted(c)) <= tol)
        if counts is None or sum(counts) == self.model.network.gains.size:
            return self.model
        kept = [
            np.isin(np.arange(sum(ranks)), order.neurons[:count])
            for ranks, order, count in zip(self.model.ranks, self.orders, counts, strict=True)
        ]
        network = _rescaled(_with_terms(self._refitted(counts), np.concatenate(kept)))
        return replace(self.model, network=network, accuracy=None)

    def _refitted(self, counts: Sequence[int]) -> Network:
        """The network with zeros in place of the dropped terms."""
        network = self.model.network
        return network.rebuilt(factors=tuple(map(refitted, network.factors, self.orders, counts)))

    def _sensitivities(self) -> list[Sensitivity]:
        """The volume-weighted sensitivity of the relative output to each layer's terms."""
        cells = self.cells
        lower, upper = cells.inputs.min(axis=0), cells.inputs.max(axis=0)
        # Sample inputs between the frames too, since the tolerance must hold there. Each input gets
        # a cell of the nearest frame, weighted by its volume over its probability of being drawn.
        inputs = lower + (covering(_SNAPSHOTS, len(lower)) + 1) / 2 * (upper - lower)
        frames = KDTree(cells.inputs).query(inputs)[1]
        counts, ends = cells.counts[frames], cells.counts.cumsum()[frames]
        picks = np.random.default_rng(0).integers(ends - counts, ends)
        volumes = cells.weights[picks] * counts
        norms = or_one(cells.norm(self.truth, 2))
        scale = cells.terms.weight * self.model.units.values.scale / norms
        weighted = np.outer(np.sqrt(volumes / volumes.mean()), scale)
        return sensitivities(self.model.network, inputs, cells.points[picks], weighted)


def _with_terms(network: Network, kept: Bool[np.ndarray, " n"]) -> Network:
    """`network` with only the `kept` coefficients, and their columns of U, V and B."""
    host = jax.tree.map(np.asarray, network)
    factors = []
    for layer, (weight, bias) in zip(host.factors, coefficient_slices(host.factors), strict=True):
        columns = layer.U[:, kept[weight]], layer.V[:, kept[weight]], layer.B[:, kept[bias]]
        factors.append(Layer(*map(jnp.asarray, columns)))
    *hidden, (head, activation) = host.dense()
    dense = [*hidden, (head[:, kept], activation)]
    return network.rebuilt(factors=tuple(factors), dense=dense, gains=host.gains[kept])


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
        lengths = or_one(np.linalg.norm(layer.U, axis=0))
        gains[weight] *= lengths
        factors.append(Layer(layer.U / lengths, layer.V, b))
    dense = [*hidden, (head, activation)]
    rescaled = host.rebuilt(factors=tuple(factors), dense=dense, gains=gains)
    return jax.tree.map(lambda array: jnp.asarray(array, network.gains.dtype), rescaled)
