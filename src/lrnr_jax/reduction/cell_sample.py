"""A fixed sample of the data's cells, on which many variants of one model are compared."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network import blocks
from lrnr_jax.network.factors import Factors, forward
from lrnr_jax.network.meta import Network
from lrnr_jax.network.model import Model

_ROW = 64
_ROWS = 32


class Cells:
    """Every cell of `data` if there are at most `budget`, or else an even share of each frame.

    Cells come in rows of one frame each, padded with cells of no weight, so that meshes of any
    size share one compilation.

    Attributes:
        inputs: Each row's scaled time and parameters.
        points: Its scaled points.
        values: The data there, in the user's units.
        weights: The volume that each cell stands for.
    """

    def __init__(self, model: Model, data: Snapshots, budget: int) -> None:
        self.units, dtype = model.units, model.network.gains.dtype
        rng = np.random.default_rng(0)
        frames = np.sort(rng.permutation(len(data))[: budget // _ROW])
        total = sum(len(data.frame(i).volumes) for i in frames)
        share = max(budget // len(frames) // _ROW, 1) * _ROW if total > budget else total
        owners, parts = [], []
        for i in frames:
            points, values, volumes = data.frame(i)
            count = min(len(points), share)
            picks = ((np.arange(count) + rng.random(count)) * len(points) / count).astype(int)
            picks = np.resize(picks, -(-count // _ROW) * _ROW)
            weights = volumes[picks] * len(points) / count * (np.arange(len(picks)) < count)
            parts.append((points[picks], values[picks], weights))
            owners += [i] * (len(picks) // _ROW)
        rows = np.resize(np.arange(len(owners)), -(-len(owners) // _ROWS) * _ROWS)
        points, self.values, self.weights = (
            np.concatenate(part).reshape(len(owners), _ROW, -1)[rows]
            for part in zip(*parts, strict=True)
        )
        self.weights[len(owners) :] = 0
        self.points = self.units.points.to_scaled(points, dtype)
        self.inputs = frame_inputs(model, data)[np.array(owners)[rows]]

    def predict(self, network: Network) -> Float[np.ndarray, "rows cells C"]:
        """A network's fields at the cells, in the user's units."""
        parts = []
        for start in range(0, len(self.inputs), _ROWS):
            rows = slice(start, start + _ROWS)
            s = blocks.coefficients(network, self.inputs[rows])
            parts.append(exact_forward(network.factors, network.activations, s, self.points[rows]))
        return self.units.values.from_scaled(np.concatenate(parts).astype(float))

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


@partial(jax.jit, static_argnums=1)
def exact_forward(
    factors: Factors, names: Sequence[str], s: Float[Array, "T n"], x: Float[Array, "T P d"]
) -> Float[Array, "T P C"]:
    """`forward`, jitted and at full precision."""
    with jax.default_matmul_precision("highest"):
        return forward(factors, names, s, x)
