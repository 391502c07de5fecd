"""The snapshots that a FastLRNR is built from, and the other inputs that it is checked on."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Array, Float

from lrnr_jax.network import blocks
from lrnr_jax.network.factors import Factors
from lrnr_jax.network.meta import Network
from lrnr_jax.network.model import Model
from lrnr_jax.network.quasirandom import covering, sample_count, spread, varying
from lrnr_jax.reduction.cell_sample import exact_forward
from lrnr_jax.reduction.sensitivity import Moments, trace

_CHUNK = 1024
_RUNS = 48


class Probes:
    """Samples of (t, μ, x) in each of G scaled boxes; a gauge is a box of no size."""

    def __init__(self, model: Model, boxes: Float[np.ndarray, "G 2 d"]) -> None:
        self.model, self.boxes = model, boxes
        active, wide = varying(model.units), np.ptp(boxes, axis=1).any()
        k, d = len(active), boxes.shape[2]
        size = k + d * int(wide)
        # A shock passes a gauge in about a thousandth of the time, and must be resolved.
        count = 2 * sample_count(size)

        def split(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            inputs = (samples[:, :k] * active).astype(model.network.gains.dtype)
            return inputs, (samples[:, k:] + 1) / 2 if wide else np.zeros((len(samples), d))

        self._inputs, self._places = split(covering(count, size))
        # A family is checked run by run, so that no part of the range hides in the mean.
        runs = np.zeros((1, 0))
        if k > 1:
            corners = itertools.islice(itertools.product((-1, 1), repeat=k - 1), _RUNS // 3)
            runs = np.vstack([*corners, spread(_RUNS, k - 1)])[:_RUNS]
        length = max(count, 8192) if k == 1 else 512
        free = spread(len(runs) * length, size - (k - 1), skip=count)
        checked = np.hstack([free[:, :1], np.repeat(runs, length, axis=0), free[:, 1:]])
        self._check_inputs, self._check_places = split(checked)
        self._runs = len(runs)

        network = model.network
        self.exact = self.coefficients(network)
        self._truth = self._outputs([network.factors] * len(boxes), self.exact)
        values = model.units.values.from_scaled(self._truth.astype(float))
        norms = np.sqrt((values**2).mean(axis=(0, 2)))
        self._relative = np.array(model.units.values.scale) / np.where(norms > 0, norms, 1)

    def coefficients(self, network: Network) -> list[Array]:
        """A hypernetwork's output at the inputs to check on, in chunks."""
        return [blocks.coefficients(network, part) for part in _chunks(self._check_inputs)]

    def error(self, factors: Sequence[Factors], s: Sequence[Array]) -> Float[np.ndarray, " C"]:
        """The relative L2 distance from the model, in the worst run, of factors for each box."""
        gap = (self._outputs(factors, s) - self._truth).astype(float)
        error = (np.sqrt((gap**2).mean(axis=(0, 2))) * self._relative).max(axis=0)
        return np.nan_to_num(error, nan=np.inf)

    def moments(self, box: int, *, weighted: bool) -> list[Moments]:
        """For each hidden layer, those of its state z and of the relative output's slope by Vᵀz."""
        network = self.model.network
        scale = self._relative.max(axis=0).astype(network.gains.dtype)
        moments = [Moments(*layer.V.shape) for layer in network.factors[1:]]
        for inputs, x in zip(_chunks(self._inputs), self._points(box, self._places), strict=True):
            layers = trace(network, inputs, x[:, 0], scale)[1:]
            for moment, layer in zip(moments, layers, strict=True):
                s1 = np.asarray(layer.s1)
                slopes = np.asarray(layer.slopes)[..., : s1.shape[1]] * s1
                moment.add(layer.inputs, slopes, weighted=weighted)
        return moments

    def _points(self, box: int, places: Float[np.ndarray, "N d"]) -> Iterator[np.ndarray]:
        lower, upper = self.boxes[box]
        x = lower + places * (upper - lower)
        return _chunks(x[:, None].astype(self.model.network.gains.dtype))

    def _outputs(
        self, factors: Sequence[Factors], s: Sequence[Array]
    ) -> Float[np.ndarray, "G runs T C"]:
        names, outputs = self.model.network.activations, []
        for box, own in enumerate(factors):
            chunks = zip(s, self._points(box, self._check_places), strict=True)
            outputs.append(np.concatenate([exact_forward(own, names, *chunk) for chunk in chunks]))
        return np.reshape(outputs, (len(outputs), self._runs, -1, len(self.model.fields)))


def _chunks(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[i : i + _CHUNK] for i in range(0, len(rows), _CHUNK))
