"""A fixed sample of the data's cells, on which many variants of one model are compared."""

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arrays import or_one, stratified
from lrnr_jax.core.network import Network
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.errors import what_moves
from lrnr_jax.model.model import Model, sum_at
from lrnr_jax.reduction.sensitivity import outputs

# If a frame would get fewer cells than this, fewer frames are sampled.
_LEAST_CELLS = 64

Values = Float[np.ndarray, "N C"]


class ComparisonCells:
    """Every cell of `data` if there are at most `budget`, or else equally many from each frame.

    Attributes:
        inputs: The scaled time and parameters of each frame that was taken.
        counts: The number of cells from each of these frames.
        points: The cells' scaled centres.
        values: The data at the cells, in the user's units.
        weights: The volume that each cell stands for.
        terms: The model's background and correction at the cells.
    """

    def __init__(self, model: Model, data: Snapshots, budget: int) -> None:
        units, dtype = model.units, model.network.gains.dtype
        rng = np.random.default_rng(0)
        frames = np.sort(rng.permutation(len(data))[: budget // _LEAST_CELLS])
        sizes = np.array([len(data.frame(i).volumes) for i in frames])
        self.counts = sizes if sizes.sum() <= budget else np.minimum(sizes, budget // len(frames))
        self.inputs = np.asarray(units.scaled_inputs(data.times, data.parameters, dtype))[frames]
        samples = []
        for i, inputs, size, count in zip(frames, self.inputs, sizes, self.counts, strict=True):
            picks, _ = stratified(np.ones(size), int(count), rng)
            points, values, volumes = (array[picks] for array in data.frame(i))
            x = np.asarray(units.scaled_points(points, dtype))
            terms = sum_at(model, inputs[None], x, volumes)
            parts = (
                np.broadcast_to(part, (1, *values.shape))[0]
                for part in (terms.correction, terms.background)
            )
            samples.append((x, values, volumes * size / count, *parts))
        self.points, self.values, self.weights, correction, background = map(
            np.concatenate, zip(*samples, strict=True)
        )
        self.terms = terms._replace(correction=correction, background=background)

    def predict(self, network: Network) -> Values:
        """The fields at the cells, in the user's units, with `network` in place of the model's."""
        y = outputs(network, self.inputs.repeat(self.counts, axis=0), self.points[None])[0]
        return np.asarray(self.terms.fields(y.astype(float)))

    def motion(self, values: Values) -> Values:
        """The moving part of `values`. Tolerances are relative to this part."""
        return what_moves(self.terms.units, self.terms.to_scaled(values))

    def distance(self, values: Values, truth: Values, q: int) -> Float[np.ndarray, " C"]:
        """Each field's volume-weighted Lq distance, relative to `truth` unless that is zero."""
        return np.nan_to_num(self.norm(values - truth, q) / or_one(self.norm(truth, q)), nan=np.inf)

    def norm(self, values: Values, q: int) -> Float[np.ndarray, " C"]:
        """Each field's volume-weighted mean of |value|^q, to the power 1/q."""
        return np.average(abs(values) ** q, axis=0, weights=self.weights) ** (1 / q)
