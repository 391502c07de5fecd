"""`truncate`: lower the ranks of a model's weights and biases (§5)."""

import bisect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lrnr_jax.common.arguments import check_fraction, check_whole
from lrnr_jax.data.compatibility import matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network import blocks
from lrnr_jax.network.factors import Layer, coefficient_slices
from lrnr_jax.network.meta import Network
from lrnr_jax.network.model import Model, check_model, predict_frame
from lrnr_jax.network.quasirandom import covering, sample_count, varying
from lrnr_jax.reduction.cell_sample import Cells, frame_inputs
from lrnr_jax.reduction.interpolation import by_output, rising_ranks
from lrnr_jax.reduction.sensitivity import Moments, trace
from lrnr_jax.training.config import Config
from lrnr_jax.training.fit import fit

_CHECKED_CELLS = 2**17
_SNAPSHOTS = 2**15
_CHUNK = 1024
# The share of the tolerance to aim for, which leaves room for cells and times not checked.
_AIM = 0.8


def truncate(
    model: Model,
    data: Snapshots | None = None,
    tol: float = 1e-3,
    *,
    steps: int = 0,
    threshold: float | None = None,
) -> Model:
    """Drop the rank-1 terms that the output can do without.

    A layer is y = [U B] a, where a lists diag(s₁)Vᵀz and s₂ (6.1). Entries of a are kept in the
    order of their effect on the output, and U and B are refitted by least squares so that those
    stand in for the rest. If nothing can be dropped, `model` itself comes back.

    Args:
        model: A fitted model.
        data: Its cells and times are where the change is measured; its values are not used.
        tol: The relative, volume-weighted L2 change allowed in each field.
        steps: Cut deeper, then train this many steps towards the original model's output. The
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
        return replace(model, network=_keep(model.network, _above(model, threshold)))
    if data is None:
        raise ValueError("data is missing; pass the Snapshots that were fitted, or threshold=")
    data = matched(model, data)
    pruning = Pruning(model, data)
    best = pruning.within(_AIM * tol)
    for slack in (4, 2) if steps else ():
        deeper = pruning.within(slack * tol)
        if deeper.network.gains.size < best.network.gains.size:
            deeper = _recover(deeper, model, data, steps, tol)
            if pruning.change(deeper.network) <= _AIM * tol:
                return deeper
    return best


class Pruning:
    """The order in which a model's terms matter, and the models that keep the first few."""

    def __init__(self, model: Model, data: Snapshots) -> None:
        self.model, self.cells = model, Cells(model, data, _CHECKED_CELLS)
        self.truth = self.cells.predict(model.network)
        norms = self.cells.norm(self.truth, 2)
        scale = np.array(model.units.values.scale) / np.where(norms > 0, norms, 1)
        self.found = []
        for moments in _moments(model, data, scale):
            # At unit size the terms are alike in their rounding.
            sizes = np.sqrt(moments.gram.diagonal())
            sizes = np.where(sizes > 0, sizes, 1)
            gram = moments.gram / np.outer(sizes, sizes) + 1e-11 * np.eye(len(sizes))
            self.found.append(
                (by_output(gram, np.diag(sizes), moments.effect, len(sizes), 0), sizes)
            )

    def change(self, network: Network) -> float:
        """The largest relative L2 change of any field."""
        return float(self.cells.distance(self.cells.predict(network), self.truth, 2).max())

    def within(self, tol: float) -> Model:
        """The smallest model found that changes no field by more than `tol`."""
        rungs = rising_ranks([one.residuals for one, _ in self.found])
        first = bisect.bisect_left(rungs, True, key=lambda r: self.change(self._refit(r)[0]) <= tol)
        if first == len(rungs) or sum(rungs[first]) == self.model.network.gains.size:
            return self.model
        return replace(self.model, network=_rescaled(_keep(*self._refit(rungs[first]))))

    def _refit(self, counts: Sequence[int]) -> tuple[Network, Bool[np.ndarray, " n"]]:
        """The network with zeros in place of the dropped terms, and which terms it keeps."""
        network, layers, kept = self.model.network, [], []
        for layer, (one, sizes), count in zip(network.factors, self.found, counts, strict=True):
            terms = one.neurons[:count]
            bases = np.hstack([layer.U, layer.B])
            refitted = np.zeros_like(bases)
            refitted[:, terms] = bases @ one.reduced_v(count).T / sizes[terms]
            u, b = map(jnp.asarray, np.hsplit(refitted, [layer.U.shape[1]]))
            layers.append(Layer(u, layer.V, b))
            kept.append(np.isin(np.arange(len(sizes)), terms))
        params = replace(network.params, factors=tuple(layers))
        return network.with_params(params), np.concatenate(kept)


def _moments(model: Model, data: Snapshots, scale: Float[np.ndarray, " C"]) -> list[Moments]:
    """Of each layer's terms, at inputs between the frames and at cells of the nearest frame."""
    network, frames = model.network, frame_inputs(model, data)
    dtype, rng = network.gains.dtype, np.random.default_rng(0)
    lower, upper = frames.min(axis=0), frames.max(axis=0)
    samples = lower + (covering(_SNAPSHOTS, len(lower)) + 1) / 2 * (upper - lower)
    nearest = np.concatenate(
        [
            ((frames**2).sum(axis=1) - 2 * part @ frames.T).argmin(axis=1)
            for part in np.split(samples, _SNAPSHOTS // _CHUNK)
        ]
    )
    points, volumes = np.empty((_SNAPSHOTS, data.dimension)), np.empty(_SNAPSHOTS)
    for i in np.unique(nearest):
        frame, rows = data.frame(i), np.flatnonzero(nearest == i)
        picks = rng.integers(len(frame.points), size=len(rows))
        points[rows], volumes[rows] = frame.points[picks], frame.volumes[picks] * len(frame.points)
    x, roots = model.units.points.to_scaled(points, dtype), np.sqrt(volumes / volumes.mean())
    moments = [Moments(sum(pair), sum(pair)) for pair in model.ranks]
    for rows in np.split(np.arange(_SNAPSHOTS), _SNAPSHOTS // _CHUNK):
        layers = trace(network, samples[rows].astype(dtype), x[rows], scale.astype(dtype))
        for moment, layer in zip(moments, layers, strict=True):
            moment.add(layer.terms, np.asarray(layer.slopes) * roots[rows, None].astype(dtype))
    return moments


def _above(model: Model, threshold: float) -> Bool[np.ndarray, " n"]:
    """The coefficients that the paper's rule keeps."""
    network, active = model.network, varying(model.units)
    inputs = covering(sample_count(len(active)), len(active)) * active
    s = blocks.coefficients(network, inputs.astype(network.gains.dtype))
    peaks = abs(np.asarray(s)).max(axis=0)
    parts = [peaks[part] for pair in coefficient_slices(network.factors) for part in pair]
    return np.concatenate([part > threshold * part.max(initial=0) for part in parts])


def _keep(network: Network, kept: Bool[np.ndarray, " n"]) -> Network:
    """`network` without the other coefficients and their columns of U, V and B."""
    host = jax.tree.map(np.asarray, network)
    factors = [
        Layer(*map(jnp.asarray, (f.U[:, kept[weight]], f.V[:, kept[weight]], f.B[:, kept[bias]])))
        for f, (weight, bias) in zip(host.factors, coefficient_slices(host.factors), strict=True)
    ]
    *hidden, (head, name) = host.dense()
    dense = [*hidden, (head[:, kept], name)]
    return Network.build(tuple(factors), network.activations, dense, host.gains[kept])


def _rescaled(network: Network) -> Network:
    """The same function with unit columns in U, and B orthonormal where the head is linear.

    Refitted columns can be long and nearly parallel, which would hamper further training.
    """
    host = jax.tree.map(lambda array: np.array(array, float), network)
    *hidden, (head, name) = host.dense()
    gains, factors = host.gains, []
    for layer, (weight, bias) in zip(host.factors, coefficient_slices(host.factors), strict=True):
        u, b = layer.U, layer.B
        if name == "linear" and 0 < b.shape[1] <= len(b):
            b, triangle = np.linalg.qr(b)
            head[:, bias] = head[:, bias] * gains[bias] @ triangle.T
            gains[bias] = gains[bias].mean()
            head[:, bias] /= gains[bias]
        lengths = np.linalg.norm(u, axis=0)
        lengths = np.where(lengths > 0, lengths, 1)
        gains[weight] *= lengths
        factors.append(Layer(u / lengths, layer.V, b))

    def cast(tree: Any) -> Any:
        return jax.tree.map(lambda a: jnp.asarray(np.asarray(a, network.gains.dtype)), tree)

    dense = [(cast(matrix), activation) for matrix, activation in [*hidden, (head, name)]]
    return Network.build(cast(tuple(factors)), network.activations, dense, cast(gains))


def _recover(small: Model, model: Model, data: Snapshots, steps: int, tol: float) -> Model:
    """Train `small` on `model`'s own output, since the data is further from it than `tol`."""
    runs = []
    for numbers in data.runs():
        times, mu = data.times[numbers], data.parameters[numbers[0]]
        points, _, volumes = zip(*map(data.frame, numbers), strict=True)
        values = [predict_frame(model, t, x, mu) for t, x in zip(times, points, strict=True)]
        names: dict[str, Any] = {"fields": data.fields, "axes": data.axes}
        runs.append(Snapshots.from_points(times, points, values, volumes=volumes, **names))
    taught = runs[0]
    if data.parameter_names:
        table = [data.parameters[numbers[0]] for numbers in data.runs()]
        taught = Snapshots.from_runs(runs, table, names=data.parameter_names)
    penalties: dict[str, Any] = {"orthogonality": 0.0, "parameter_smoothness": 0.0}
    config = Config(steps=steps, learning_rate=tol / 20, misfit="mse", mollifier=0.0, **penalties)
    return fit(taught, config, start=small, progress=False).model
