"""The data and the network's residual at the nodes of a mesh, in the network's scaled units."""

import math
import mmap
import tempfile
import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import DTypeLike

from lrnr_jax.common.arrays import MOST_THREADS, on_all_cores, slices, stratified
from lrnr_jax.data.frame import Frame, Layout
from lrnr_jax.data.snapshots import Snapshots, layout_of
from lrnr_jax.model.blocks import evaluate_ragged
from lrnr_jax.model.model import Model, sum_at
from lrnr_jax.prepare.nodes import NodeMap

# A table larger than this goes to a temporary file.
_MOST_BYTES = 2**26
# How many numbers all threads together hold in their blocks of nodes, over all frames and fields.
_BLOCK_NUMBERS = 2**20
# Methods are scored on a sample of at most this many nodes, and this many numbers in total.
_SAMPLE_NODES = 4096
_SAMPLE_NUMBERS = 2**22


class NodeSample(NamedTuple):
    """Every frame at some nodes.

    Attributes:
        inputs: Each frame's scaled time and parameters.
        data: The data minus its background. Nodes that a frame lacks are interpolated.
        missed: The residual: `data` minus the network.
        weights: The volume that each node represents in each frame. Each row sums to 1.
    """

    inputs: Float[np.ndarray, "T k"]
    data: Float[np.ndarray, "T n C"]
    missed: Float[np.ndarray, "T n C"]
    weights: Float[np.ndarray, "T n"]

    def frames(self, numbers: Int[np.ndarray, " _"] | list[int] | slice) -> "NodeSample":
        """Some of the frames."""
        return NodeSample(*(array[numbers] for array in self))

    def sizes(self, values: Float[np.ndarray, "T n C"]) -> Float[np.ndarray, "T C"]:
        """The mean of |values| in each frame, by volume."""
        return (self.weights[:, None] @ abs(values))[:, 0]


class Residuals:
    """The residuals of one set of frames. Whole frames are computed only when they are needed.

    Attributes:
        model: The model without a correction.
        nodes: The mesh, and the place of each frame's cells in it.
        inputs: Each frame's scaled time and parameters.
        runs: The indices of each run's frames.
        x: The scaled position of each node.
        sampled: The nodes of `sample`.
    """

    def __init__(
        self,
        model: Model,
        data: Snapshots,
        nodes: NodeMap,
        sampled: np.ndarray | None = None,
        earlier: "Residuals | None" = None,
    ) -> None:
        """Frames that the `earlier` residuals of the same model have computed are reused."""
        self.model, self.nodes, self._data = model, nodes, data
        self.inputs = model.units.frame_inputs(data)
        self.runs = data.runs()
        self.x = nodes.mesh.cells()[0]
        self.shape = (len(data), len(self.x), len(data.fields))
        if sampled is None:
            most = max(_SAMPLE_NUMBERS // (len(data) * len(data.fields)), 1)
            sampled = np.unique(stratified(np.ones(len(self.x)), min(_SAMPLE_NODES, most))[0])
        self.sampled = sampled
        self._with_network = True
        self._reusable: dict[bytes, tuple[np.ndarray, ...]] = {}
        if earlier and earlier._with_network and np.array_equal(earlier.x, self.x):
            for i in np.flatnonzero(earlier._done):
                self._reusable[earlier.inputs[i].tobytes()] = tuple(t[i] for t in earlier._tables)
        self._done: np.ndarray = np.zeros(len(data), bool)
        self._reading = threading.Lock()
        # Zeros take no memory until they are written.
        tables = (scratch(self.shape, np.float32) for _ in range(2))
        self._tables: tuple[np.ndarray, ...] = (*tables, scratch(self.shape[:2], bool))

    @cached_property
    def sample(self) -> NodeSample:
        """Every frame at the `sampled` nodes."""
        each = on_all_cores(self._sampled_frame, range(len(self._data)))
        data, missed, weights = map(np.array, zip(*each, strict=True))
        # Every node gets a tiny weight, in case a frame has no sampled node.
        weights = weights / (weights.max() or 1) + 1e-12
        weights /= weights.sum(axis=1, keepdims=True)
        return NodeSample(self.inputs, data.astype(float), missed.astype(float), weights)

    @property
    def volumes(self) -> Float[np.ndarray, " nodes"]:
        """The volume of each node."""
        return self.nodes.cells.volumes

    def skip_network(self) -> None:
        """Take the network as zero in further whole frames, when only the data is needed."""
        self._with_network = False

    def frame(self, i: int) -> tuple[Float[np.ndarray, "nodes C"], Float[np.ndarray, "nodes C"]]:
        """The data and the residual of one frame at every node."""
        data, missed, present = self._tables
        if self._done[i]:
            return data[i], missed[i]
        if reused := self._reusable.pop(self.inputs[i].tobytes(), ()):
            data[i], missed[i], present[i] = reused
        else:
            frame, layout = self._read(i)
            both = self.nodes.filled(self._data_and_missed(frame, i, self._with_network), layout)
            data[i], missed[i] = np.hsplit(both, 2)
            present[i, self.nodes.own_nodes(frame)] = True
        self._done[i] = True
        _page_out(*self._tables, *reused)
        return data[i], missed[i]

    def block(
        self, nodes: slice
    ) -> tuple[Float[np.ndarray, "T N C"], Float[np.ndarray, "T N C"], Bool[np.ndarray, "T N"]]:
        """For one of the `blocks`: each frame's data and residual, and which nodes it has."""
        data, missed, present = self._tables
        parts = data[:, nodes].astype(float), missed[:, nodes].astype(float), present[:, nodes]
        _page_out(*self._tables)
        return parts

    def blocks(self) -> list[slice]:
        """Compute every frame, and divide the nodes into blocks that memory can hold."""
        on_all_cores(self.frame, np.flatnonzero(~self._done).tolist())
        frames, count, fields = self.shape
        return slices(count, math.ceil(_BLOCK_NUMBERS / (MOST_THREADS * frames * fields)))

    def network(
        self, inputs: Float[np.ndarray, " k"], x: Float[np.ndarray, "N d"]
    ) -> Float[np.ndarray, "N C"]:
        """The network's output, which is 0 for a constant field."""
        network = self.model.network
        dtype = network.gains.dtype
        varies = np.sign(self.model.units.values.scale)
        return evaluate_ragged(network, inputs.astype(dtype), x.astype(dtype)) * varies

    def _sampled_frame(self, i: int) -> tuple[np.ndarray, ...]:
        """The data, residual and volume at the `sampled` nodes. A missing node has volume 0."""
        frame, _ = self._read(i)
        cells = np.full(len(self.x), -1)
        cells[self.nodes.own_nodes(frame)] = np.arange(len(frame.points))
        own = cells[self.sampled]
        volumes = np.where(own >= 0, frame.volumes[own], 0)
        # On a large mesh the choice may be to correct nothing, so avoid computing whole frames.
        if (own >= 0).all() and not self.nodes.mesh.moving and 4 * len(own) < len(self.x):
            both = self._data_and_missed(Frame(*(array[own] for array in frame)), i).values
            return *np.hsplit(both, 2), volumes
        return *(part[self.sampled] for part in self.frame(i)), volumes

    def _read(self, i: int) -> tuple[Frame, Layout]:
        # File readers need not be thread-safe.
        with self._reading:
            return self._data.frame(i), layout_of(self._data, i)

    def _data_and_missed(self, frame: Frame, i: int, with_network: bool = True) -> Frame:
        x = np.asarray(self.model.units.scaled_points(frame.points))
        data = sum_at(self.model, None, x, frame.volumes).to_scaled(frame.values)
        network = self.network(self.inputs[i], x) if with_network else 0
        return frame._replace(values=np.hstack([data, data - network]))


def scratch(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array of zeros. A large one is held in a temporary file, which is deleted with it."""
    if math.prod(shape) * np.dtype(dtype).itemsize <= _MOST_BYTES:
        return np.zeros(shape, dtype)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)


def _page_out(*arrays: np.ndarray) -> None:
    """Release the memory of file-backed `scratch` arrays. Their values stay in their files."""
    for array in arrays:
        owner: object = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            owner.madvise(mmap.MADV_DONTNEED)
