"""The snapshots that a FastLRNR is built from, and the other inputs that it is checked on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import hadamard

from lrnr_jax.core.factors import Factors, ranks
from lrnr_jax.core.network import Network
from lrnr_jax.model import blocks
from lrnr_jax.model.errors import what_moves
from lrnr_jax.model.fitted import locate, tables_of
from lrnr_jax.model.model import Model, correction_at_pairs, sum_at
from lrnr_jax.model.quasirandom import covering, sample_count, spread, varying
from lrnr_jax.model.terms import Sum
from lrnr_jax.reduction.cell_sample import exact_forward
from lrnr_jax.reduction.interpolation import CHUNK, LayerTrace, Sensitivity, trace

# A family is checked run by run, so that no part of its range hides in the mean. Up to a third
# of the runs are corners of the range.
_RUNS = 48
_TIMES_PER_RUN = 512
# A shock passes a gauge in about a thousandth of the time, and must be resolved.
_TIMES_IN_ONE_RUN = 8192


class Narrowed(NamedTuple):
    """A network whose factors have a leading axis, an entry for each box, and its error."""

    network: Network
    error: Float[np.ndarray, " C"]


class Samples(NamedTuple):
    """Scaled times and parameters, each with a position that runs from 0 to 1 across a box."""

    inputs: Float[np.ndarray, "N k"]
    positions: Float[np.ndarray, "N d"]

    def points(self, box: Float[np.ndarray, "2 d"]) -> Float[np.ndarray, "N 1 d"]:
        """The scaled point of each sample in `box`."""
        lower, upper = box
        return (lower + self.positions * (upper - lower))[:, None].astype(self.inputs.dtype)


class Probes:
    """Samples of (t, μ, x) in each of G scaled boxes; a gauge is a box of no size.

    Attributes:
        snapshots: The samples that bases are made from.
        checks: Others, on which every error is measured.
        exact: The model's coefficients at the checks, in chunks.
        dimension: The number of columns that `samples` takes.
        weight: The network's weight in each field.
    """

    def __init__(self, model: Model, boxes: Float[np.ndarray, "G 2 d"]) -> None:
        self.model = model
        self.boxes = boxes
        self._active = varying(model.units)
        self._space = boxes.shape[2] if np.ptp(boxes, axis=1).any() else 0
        self.dimension = len(self._active) + self._space

        count = 2 * sample_count(self.dimension)
        self.snapshots = self.samples(covering(count, self.dimension))
        self._runs = _checked_runs(len(self._active) - 1)
        self.checks = self.samples(self._along_runs(skip=count))

        self.exact = self.coefficients(model.network)
        self.weight = np.asarray(tables_of(model).weight)
        self._terms = self._terms_at_checks()
        self._truth = self._moving(self.outputs([model.network.factors] * len(boxes), self.exact))
        self._norms = self._by_run(what_moves(model.units, self._truth))

    def weights_at(self, samples: Samples, quiet: float) -> Float[np.ndarray, "N C"]:
        """The relative error that a unit error of the network makes, as in the nearest run."""
        parameters = samples.inputs[:, 1:]
        runs = self._runs * self._active[1:]
        nearest = ((runs**2).sum(axis=1) - 2 * parameters @ runs.T).argmin(axis=1)
        return self._relative(quiet)[nearest] * self.weight

    def samples(self, cube: Float[np.ndarray, "N dimension"]) -> Samples:
        """From points of [-1, 1]ⁿ, whose columns are time, the parameters, and then space."""
        inputs, space = np.hsplit(cube, [len(self._active)])
        inputs = (inputs * self._active).astype(self.model.network.gains.dtype)
        if not self._space:
            return Samples(inputs, np.zeros((len(cube), self.boxes.shape[2])))
        return Samples(inputs, (space + 1) / 2)

    def coefficients(self, network: Network, samples: Samples | None = None) -> list[Array]:
        """A hypernetwork's output at the checks, or at other `samples`, in chunks."""
        inputs = (samples or self.checks).inputs
        return [blocks.coefficients(network, part) for part in chunks(inputs)]

    def outputs(
        self, factors: Sequence[Factors], s: Sequence[Array], samples: Samples | None = None
    ) -> Float[np.ndarray, "G N C"]:
        """The output of each box's factors at the checks, or at other `samples`."""
        network = self.model.network
        outputs = []
        for own, box in zip(factors, self.boxes, strict=True):
            params = replace(network.params, factors=own)
            parts = zip(s, chunks((samples or self.checks).points(box)), strict=True)
            outputs.append([exact_forward(network.with_params(params), *part) for part in parts])
        return np.array([np.concatenate(parts)[:, 0] for parts in outputs])

    def error(
        self, outputs: Float[np.ndarray, "G N C"], quiet: float = 0.0
    ) -> Float[np.ndarray, " C"]:
        """The relative L2 distance from the model, in the worst run, of outputs at the checks.

        No run's size counts as less than the fraction `quiet` of the size over all runs.
        """
        gaps = self._by_run(self._moving(outputs) - self._truth)
        return np.nan_to_num((gaps * self._relative(quiet)).max(axis=0), nan=np.inf)

    def sensitivities(self, box: Float[np.ndarray, "2 d"], *, weighted: bool) -> list[Sensitivity]:
        """The relative output's sensitivity to Vᵀz in each hidden layer; z is the features."""
        network = self.model.network
        layers = [Sensitivity(*layer.V.shape) for layer in network.factors[1:]]
        for traces in self._traces(network, box):
            for layer, traced in zip(layers, traces[1:], strict=True):
                s1 = np.asarray(traced.s1)
                slopes = np.asarray(traced.slopes)[..., : s1.shape[1]] * s1
                layer.add(traced.inputs, slopes, weighted=weighted)
        return layers

    def term_sensitivities(
        self, factors: Factors, box: Float[np.ndarray, "2 d"]
    ) -> list[Sensitivity]:
        """The relative output's sensitivity to the terms of each layer of `factors`."""
        layers = [Sensitivity(sum(pair), sum(pair)) for pair in ranks(factors)]
        for traces in self._traces(self.model.network.rebuilt(factors=factors), box):
            for layer, traced in zip(layers, traces, strict=True):
                layer.add(traced.terms, traced.slopes)
        return layers

    def _traces(
        self, network: Network, box: Float[np.ndarray, "2 d"]
    ) -> Iterator[list[LayerTrace]]:
        scale = (self._relative(0.0).max(axis=0) * self.weight).astype(network.gains.dtype)
        points = self.snapshots.points(box)[:, 0]
        for inputs, x in zip(chunks(self.snapshots.inputs), chunks(points), strict=True):
            yield trace(network, inputs, x, scale)

    def _relative(self, quiet: float) -> Float[np.ndarray, "runs C"]:
        """One scaled unit of each field, relative to that field in each run."""
        values = self.model.units.values
        norms = np.maximum(self._norms, quiet * np.sqrt((self._norms**2).mean(axis=0)))
        return np.array(values.scale) / np.where(norms > 0, norms, values.unit)

    def _along_runs(self, skip: int) -> Float[np.ndarray, "N dimension"]:
        """Points of the cube, in equal stretches that each have one run's parameters."""
        count, parameters = self._runs.shape
        length = _TIMES_PER_RUN if parameters else max(skip, _TIMES_IN_ONE_RUN)
        free = spread(count * length, self.dimension - parameters, skip=skip)
        return np.hstack([free[:, :1], np.repeat(self._runs, length, axis=0), free[:, 1:]])

    def _terms_at_checks(self) -> Sum:
        """The model's terms, as (G, N, C) arrays."""
        model, inputs = self.model, self.checks.inputs
        tables = tables_of(model, jitted=True)
        zero = np.zeros((len(inputs), len(model.fields)))
        corrections, backgrounds = [], []
        for box in self.boxes:
            x = self.checks.points(box)[:, 0]
            correction = zero
            if tables.terms:
                where = locate(model, x)
                correction = np.asarray(correction_at_pairs(model.units, tables, inputs, where))
            corrections.append(correction)
            backgrounds.append(zero + sum_at(model, None, x).background)
        return Sum(model.units, self.weight, np.array(corrections), np.array(backgrounds))

    def _moving(self, outputs: Float[np.ndarray, "G N C"]) -> Float[np.ndarray, "G N C"]:
        """The scaled fields, less any background, for a network's outputs at the checks."""
        return np.asarray(self._terms.scaled(outputs.astype(float)))

    def _by_run(self, values: Float[np.ndarray, "G N C"]) -> Float[np.ndarray, "runs C"]:
        """The root mean square over all boxes, in each run."""
        runs = values.reshape(len(values), len(self._runs), -1, values.shape[2])
        return np.sqrt((runs**2).mean(axis=(0, 2)))


def chunks(rows: np.ndarray) -> Iterator[np.ndarray]:
    """`rows` in pieces of one size, which bounds the memory and shares one compilation."""
    return (rows[start : start + CHUNK] for start in range(0, len(rows), CHUNK))


def _checked_runs(parameters: int) -> Float[np.ndarray, "runs parameters"]:
    """The scaled parameters of the runs to check in; a model of one run has one, with none."""
    if not parameters:
        return np.zeros((1, 0))
    # A fractional factorial design: all corners for up to four parameters, and beyond that 16
    # corners among which every two of up to 15 parameters take all four pairs of ends.
    columns = np.resize([1, 2, 4, 8, 15, 7, 11, 13, 14, 3, 5, 6, 9, 10, 12], parameters)
    corners = np.unique(hadamard(16)[:, columns], axis=0)
    return np.vstack([*corners, spread(_RUNS, parameters)])[:_RUNS]
