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
from lrnr_jax.model.errors import what_moves
from lrnr_jax.model.fitted import tables_of
from lrnr_jax.model.model import Model, sum_at
from lrnr_jax.model.terms import Sum

# Cells are evaluated in blocks of this many rows, each with this many cells of one frame.
_BLOCK_ROWS = 32
_ROW_CELLS = 64


class Cells:
    """Every cell of `data` if there are at most `budget`, or else equally many from each frame.

    Cells come in rows of one frame each, padded with cells of no weight, so that meshes of any
    size share one compilation.

    Attributes:
        inputs: Each row's scaled time and parameters.
        points: Its scaled points.
        values: The data there, in the user's units.
        weights: The volume that each cell stands for.
        terms: The model's terms there.
    """

    def __init__(self, model: Model, data: Snapshots, budget: int) -> None:
        self.units = model.units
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
        self.points, self.values, self.weights, background, correction = (
            np.concatenate(part).reshape(len(owners), _ROW_CELLS, -1)[rows]
            for part in zip(*samples, strict=True)
        )
        self.terms = Sum(model.units, tables_of(model).weight, correction, background)
        self.weights[len(owners) :] = 0
        self.inputs = inputs[owners[rows]]

    def predict(self, network: Network) -> Float[np.ndarray, "rows cells C"]:
        """The fields at the cells, in the user's units, with `network` in place of the model's."""
        parts = []
        for start in range(0, len(self.inputs), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            s = blocks.coefficients(network, self.inputs[rows])
            parts.append(exact_forward(network, s, self.points[rows]))
        return np.asarray(self.terms.fields(np.concatenate(parts).astype(float)))

    def motion(self, values: np.ndarray) -> np.ndarray:
        """What moves in `values`, which is what a tolerance is relative to."""
        return what_moves(self.units, self.terms.to_scaled(values))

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
    terms = sum_at(model, inputs[None], x, frame.volumes[picks])
    zero = np.zeros((1, len(picks), len(model.fields)))
    background, correction = ((zero + part)[0] for part in (terms.background, terms.correction))
    return _Sample(x, frame.values[picks], weights, background, correction)


def _rounded_up(count: int, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple
