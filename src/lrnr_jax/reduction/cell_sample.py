"""A fixed sample of the data's cells, on which many variants of one model are compared."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from lrnr_jax.core.network import Network
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model import blocks
from lrnr_jax.model.model import Model
from lrnr_jax.reduction.motion import still_level

# Cells are evaluated in blocks of this many rows, each with this many cells of one frame.
_BLOCK_ROWS = 32
_ROW_CELLS = 64


class Cells:
    """Every cell of `data` if there are at most `budget`, or else an even share of each frame.

    Cells come in rows of one frame each, padded with cells of no weight, so that meshes of any
    size share one compilation.

    Attributes:
        inputs: Each row's scaled time and parameters.
        points: Its scaled points.
        values: The data there, in the user's units.
        weights: The volume that each cell stands for.
        background: The model's background there.
        correction: The model's correction there.
    """

    def __init__(self, model: Model, data: Snapshots, budget: int) -> None:
        self.units = model.units
        self.share = model.terms.share if model.terms else np.ones(len(model.fields))
        rng = np.random.default_rng(0)
        frames = np.sort(rng.permutation(len(data))[: budget // _ROW_CELLS])
        total = sum(len(data.frame(i).volumes) for i in frames)
        rows_each = max(budget // len(frames) // _ROW_CELLS, 1)
        most = rows_each * _ROW_CELLS if total > budget else total
        inputs = frame_inputs(model, data)
        samples = [_sample(model, data.frame(i), inputs[i], most, rng) for i in frames]
        owners = np.repeat(frames, [len(sample.points) // _ROW_CELLS for sample in samples])

        # The last block is filled with repeats of the first rows, of no weight.
        rows = np.resize(np.arange(len(owners)), _rounded_up(len(owners), _BLOCK_ROWS))
        self.points, self.values, self.weights, self.background, self.correction = (
            np.concatenate(part).reshape(len(owners), _ROW_CELLS, -1)[rows]
            for part in zip(*samples, strict=True)
        )
        self.weights[len(owners) :] = 0
        self.inputs = inputs[owners[rows]]

    def predict(self, network: Network) -> Float[np.ndarray, "rows cells C"]:
        """The fields at the cells, in the user's units, with `network` in place of the model's."""
        parts = []
        for start in range(0, len(self.inputs), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            s = blocks.coefficients(network, self.inputs[rows])
            parts.append(exact_forward(network, s, self.points[rows]))
        moving = self.units.values.from_scaled(self.share * np.concatenate(parts).astype(float))
        return self.units.floored(moving + self.correction + self.background)

    def motion(self, values: np.ndarray) -> np.ndarray:
        """`values` less the background and any still level: what a tolerance is relative to."""
        return values - self.background - still_level(self.units.values)

    def distance(self, values: np.ndarray, truth: np.ndarray, q: int) -> Float[np.ndarray, " C"]:
        """Each field's volume-weighted Lq distance, relative to `truth` unless that is zero."""
        norm = self.norm(truth, q)
        return np.nan_to_num(self.norm(values - truth, q) / np.where(norm > 0, norm, 1), nan=np.inf)

    def norm(self, values: np.ndarray, q: int) -> Float[np.ndarray, " C"]:
        """Each field's volume-weighted mean of |value|^q, to the power 1/q."""
        return ((self.weights * abs(values) ** q).sum(axis=(0, 1)) / self.weights.sum()) ** (1 / q)


def frame_inputs(model: Model, data: Snapshots) -> Float[np.ndarray, "T k"]:
    """The hypernetwork's input for each frame."""
    dtype = model.network.gains.dtype
    return np.asarray(model.units.scaled_inputs(data.times, data.parameters, dtype))


@jax.jit
def exact_forward(
    network: Network, s: Float[Array, "T n"], x: Float[Array, "T P d"]
) -> Float[Array, "T P C"]:
    """`Network.evaluate`, jitted and at full precision."""
    with jax.default_matmul_precision("highest"):
        return network.evaluate(s, x)


class _Sample(NamedTuple):
    """Some cells of one frame. The fields of `Cells` say what each entry is."""

    points: Float[np.ndarray, "N d"]
    values: Float[np.ndarray, "N C"]
    weights: Float[np.ndarray, " N"]
    background: Float[np.ndarray, "N C"]
    correction: Float[np.ndarray, "N C"]


def _sample(
    model: Model, frame: Frame, inputs: Float[np.ndarray, " k"], most: int, rng: np.random.Generator
) -> _Sample:
    """One cell from each of `most` stretches of a frame, in whole rows."""
    total = len(frame.points)
    count = min(total, most)
    picks = ((np.arange(count) + rng.random(count)) * total / count).astype(int)
    picks = np.resize(picks, _rounded_up(count, _ROW_CELLS))
    weights = frame.volumes[picks] * total / count * (np.arange(len(picks)) < count)
    x = np.asarray(model.units.scaled_points(frame.points[picks], model.network.gains.dtype))
    background = correction = zero = np.zeros((1, len(picks), len(model.fields)))
    terms = model.terms
    if terms is not None and (terms.background is not None or terms.correction):
        stencil = terms.mesh.locate(x, model.units.scaled_volumes(frame.volumes[picks]))
        tables = terms.tables(x)
        background = np.asarray(tables.at(stencil, None, zero))
        amplitudes = terms.amplitudes(inputs[None])
        correction = np.asarray(tables.at(stencil, amplitudes, zero)) - background
    return _Sample(x, frame.values[picks], weights, background[0], correction[0])


def _rounded_up(count: int, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple
