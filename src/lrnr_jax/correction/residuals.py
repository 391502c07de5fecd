"""The data and the network's residual at every node and frame, without holding them in memory."""

import math
import tempfile
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from lrnr_jax.data.frame import Frame
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.blocks import evaluate_ragged
from lrnr_jax.model.model import Model
from lrnr_jax.prepare.nodes import NodeMap

# A table larger than this goes to a temporary file.
_MOST_BYTES = 2**27
# The numbers in a block of nodes, over all frames and fields.
_BLOCK_NUMBERS = 2**20
# Choices are made on this many nodes, or on fewer if that is over this many numbers.
_SAMPLE_NODES = 4096
_SAMPLE_NUMBERS = 2**22


class Residuals:
    """Tables over frames, nodes and fields, in the network's scaled units.

    Attributes:
        inputs: Each frame's scaled time and parameters.
        moving: The data less its background. Nodes that a frame lacks are interpolated.
        missed: That, less the network.
        present: Which nodes each frame has.
        sample: Some nodes, spread over the mesh.
        weights: The share of the data's volume that each of those stands for in each frame.
        ranges: Each field's largest value less its least, in the user's units.
        nonnegative: Whether each field is never negative.
    """

    def __init__(self, model: Model, data: Snapshots, nodes: NodeMap) -> None:
        self._model, self._nodes = model, nodes
        background = model.terms.background if model.terms else None
        self._mean_background = 0.0 if background is None else background.mean(axis=0)
        dtype = model.network.gains.dtype
        self.inputs = np.asarray(
            model.units.scaled_inputs(data.times, data.parameters, dtype, quiet=True)
        )
        shape = (len(data), len(nodes.mesh), len(data.fields))
        self.moving = _scratch(shape, np.float32)
        self.missed = _scratch(shape, np.float32)
        self.present = _scratch(shape[:2], bool)
        least, most = np.full((2, len(data.fields)), [[np.inf], [-np.inf]])
        for i in range(len(data)):
            frame = data.frame(i)
            both = self._moving_and_missed(frame, self.inputs[i])
            self.moving[i], self.missed[i] = np.hsplit(nodes.filled(both, data.patches(i)), 2)
            self.present[i, nodes.own_nodes(frame)] = True
            least = np.minimum(least, frame.values.min(axis=0))
            most = np.maximum(most, frame.values.max(axis=0))
        self.ranges = most - least
        self.nonnegative = least >= 0

        count = min(_SAMPLE_NODES, max(_SAMPLE_NUMBERS // (shape[0] * shape[2]), 1))
        self.sample = np.sort(np.random.default_rng(0).permutation(shape[1])[:count])
        # A trace of weight everywhere, in case no sampled node is in any frame.
        weights = (self.present[:, self.sample] + 1e-9) * nodes.cells.volumes[self.sample]
        self.weights = weights / weights.sum()

    @property
    def volumes(self) -> Float[np.ndarray, " nodes"]:
        """The volume of each node."""
        return self._nodes.cells.volumes

    def blocks(self) -> Iterator[slice]:
        """The nodes, a block at a time."""
        frames, count, fields = self.moving.shape
        size = math.ceil(_BLOCK_NUMBERS / (frames * fields))
        return (slice(start, start + size) for start in range(0, count, size))

    def size(self, sampled: Float[np.ndarray, "frames sample C"]) -> Float[np.ndarray, " C"]:
        """The mean of |values| at the sampled nodes, by volume, in frames or between them."""
        weights = self.weights
        if len(sampled) == len(weights) - 1:
            weights = (weights[:-1] + weights[1:]) / 2
        elif len(sampled) != len(weights):
            weights = np.broadcast_to(weights.mean(axis=0), sampled.shape[:2])
        return np.einsum("tn,tnc->c", weights, abs(sampled)) / weights.sum()

    def network_at(self, times: Float[np.ndarray, " T"]) -> Float[np.ndarray, "T sample C"]:
        """The network's output at the sampled nodes, at scaled times of a lone run."""
        x = self._nodes.mesh.cells()[0][self.sample]
        rows = np.tile(self.inputs[0], (len(times), 1))
        rows[:, 0] = times
        return np.stack([self._output(row, x) for row in rows])

    def _moving_and_missed(self, frame: Frame, inputs: Float[np.ndarray, " k"]) -> Frame:
        units, terms = self._model.units, self._model.terms
        values = frame.values
        if terms is not None and terms.background is not None:
            still = self._nodes.stencil(frame).interpolate(terms.background, self._mean_background)
            values = values - np.asarray(still)
        moving = units.values.to_scaled(values, float)
        output = self._output(inputs, np.asarray(units.scaled_points(frame.points, inputs.dtype)))
        return frame._replace(values=np.hstack([moving, moving - output]))

    def _output(self, inputs: Float[np.ndarray, " k"], x: Float[np.ndarray, "N d"]) -> np.ndarray:
        varies = np.array(self._model.units.values.scale) > 0
        return evaluate_ragged(self._model.network, inputs, x) * varies


def _scratch(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros, in memory or in a temporary file that goes with them."""
    if math.prod(shape) * np.dtype(dtype).itemsize <= _MOST_BYTES:
        return np.zeros(shape, dtype)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)
