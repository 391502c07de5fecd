"""The samples that a FastLRNR is built from, and the held-out samples that check it."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import hadamard

from lrnr_jax.common.arrays import covering, sample_count, spread
from lrnr_jax.core.network import Network
from lrnr_jax.model.errors import what_moves
from lrnr_jax.model.fitted import locate, tables_of
from lrnr_jax.model.model import Model, correction_at_pairs, sum_at
from lrnr_jax.model.terms import MeshTerms, Sum
from lrnr_jax.model.units import varying
from lrnr_jax.reduction.fast import FastLRNR, Scope
from lrnr_jax.reduction.sensitivity import outputs

# A family is checked in this many separate runs, so that a mean cannot hide a bad part of its
# range. Up to a third of the runs are corners of the range.
_RUNS = 48
_TIMES_PER_RUN = 512
# A shock passes a gauge in about a thousandth of the time, and must be resolved.
_TIMES_IN_ONE_RUN = 8192


class Samples(NamedTuple):
    """Scaled times and parameters, and the points: one per gauge, or one per row in a region."""

    inputs: Float[np.ndarray, "N k"]
    points: Float[np.ndarray, "G #N d"]


class CompressionSamples:
    """Samples of (t, μ, x) at the G sites of a scope: its gauges, or its one region.

    A narrow network has factors with a leading axis, with an entry for each site.

    Attributes:
        dimension: The number of columns that `samples` takes.
        snapshots: The samples that bases are made from.
        checks: The held-out samples, on which every error is measured.
    """

    def __init__(self, model: Model, scope: Scope) -> None:
        self.model = model
        self.scope = scope
        self._active = varying(model.units)
        self._in_space = bool(scope.region) and scope.region[0] != scope.region[1]
        self.dimension = len(self._active) + self._in_space * len(model.axes)

        count = 2 * sample_count(self.dimension)
        self.snapshots = self.samples(covering(count, self.dimension))
        self._runs = _checked_runs(len(self._active) - 1)
        self.checks = self.samples(self._along_runs(skip=count))
        self._terms = self._terms_at_checks()
        self._truth = self._scaled_fields(model.network)
        self._norms = self._by_run(what_moves(model.units, self._truth))

    def samples(self, cube: Float[np.ndarray, "N dimension"]) -> Samples:
        """Map points of [-1, 1]ⁿ to samples. The columns are time, the parameters, then space."""
        units, dtype = self.model.units, self.model.network.gains.dtype
        inputs, space = np.hsplit(cube, [len(self._active)])
        if self.scope.gauges:
            x = np.asarray(units.scaled_points(self.scope.gauges, dtype))[:, None]
        else:
            # The corners are not wrapped, since a box may cross a periodic boundary.
            lower, upper = units.points.to_scaled(np.array(self.scope.region), float)
            x = np.array(
                lower + (space + 1) / 2 * (upper - lower) if self._in_space else lower, ndmin=3
            )
        return Samples((inputs * self._active).astype(dtype), x.astype(dtype))

    def error(self, network: Network, quiet: float = 0.0) -> Float[np.ndarray, " C"]:
        """The relative L2 distance of a narrow network from the model, in the worst run.

        The norm of a run is raised to at least `quiet` times the norm over all runs.
        """
        gaps = self._by_run(self._scaled_fields(network) - self._truth)
        return np.nan_to_num((gaps * self._relative(quiet)).max(axis=0), nan=np.inf)

    def assembled(self, network: Network, quiet: float = 0.0) -> FastLRNR:
        """The FastLRNR of a narrow network, with its `error`."""
        model = self.model
        scope = replace(self.scope, error=tuple(self.error(network, quiet).tolist()))
        return FastLRNR(
            jax.device_put(network), model.units, scope, self._kept_terms, model.accuracy
        )

    @property
    def scale(self) -> Float[np.ndarray, "1 C"]:
        """The relative error that a unit error of the network makes, in the worst run."""
        return self._relative(0.0).max(axis=0, keepdims=True) * self._terms.weight

    def scale_at(self, samples: Samples, quiet: float) -> Float[np.ndarray, "N C"]:
        """As `scale`, but in the run that is nearest to each sample."""
        runs = self._runs * self._active[1:]
        nearest = ((runs**2).sum(axis=1) - 2 * samples.inputs[:, 1:] @ runs.T).argmin(axis=1)
        return self._relative(quiet)[nearest] * self._terms.weight

    @cached_property
    def _kept_terms(self) -> MeshTerms | None:
        """The terms that a FastLRNR keeps: all for a region, or one node per gauge."""
        terms = self.model.terms
        if terms is None or self.scope.region:
            return terms
        if terms.on_host.is_empty:
            return None
        tables = terms.on_host.at_gauges(locate(self.model, self.checks.points[:, 0]))
        background = None if tables.background is None else np.asarray(tables.background)
        correction = terms.correction and replace(terms.correction, terms=tables.terms)
        return MeshTerms(None, terms.field_count, background, correction)

    def _relative(self, quiet: float) -> Float[np.ndarray, "runs C"]:
        """One scaled unit of each field, relative to that field in each run."""
        values = self.model.units.values
        norms = np.maximum(self._norms, quiet * np.sqrt((self._norms**2).mean(axis=0)))
        return np.array(values.scale) / np.where(norms > 0, norms, values.unit)

    def _along_runs(self, skip: int) -> Float[np.ndarray, "N dimension"]:
        """Points of the cube, in equal blocks. Each block has the parameters of one run."""
        count, parameters = self._runs.shape
        length = _TIMES_PER_RUN if parameters else max(skip, _TIMES_IN_ONE_RUN)
        free = spread(count * length, self.dimension - parameters, skip=skip)
        return np.hstack([free[:, :1], np.repeat(self._runs, length, axis=0), free[:, 1:]])

    def _terms_at_checks(self) -> Sum:
        """The model's terms, as (G, N, C) arrays."""
        model, (inputs, points) = self.model, self.checks
        corrections, backgrounds = np.zeros((2, len(points), len(inputs), len(model.fields)))
        for g, x in enumerate(points):
            backgrounds[g] = sum_at(model, None, x).background
            if tables_of(model).terms:
                where = locate(model, np.broadcast_to(x, (len(inputs), x.shape[1])))
                tables = tables_of(model, jitted=True)
                corrections[g] = correction_at_pairs(model.units, tables, inputs, where)
        return Sum(model.units, tables_of(model).weight, corrections, backgrounds)

    def _scaled_fields(self, network: Network) -> Float[np.ndarray, "G N C"]:
        """The scaled fields that `network` gives at the checks, minus any background."""
        return np.asarray(self._terms.scaled(outputs(network, *self.checks).astype(float)))

    def _by_run(self, values: Float[np.ndarray, "G N C"]) -> Float[np.ndarray, "runs C"]:
        """The root mean square over all sites, in each run."""
        runs = values.reshape(len(values), len(self._runs), -1, values.shape[2])
        return np.sqrt((runs**2).mean(axis=(0, 2)))


def _checked_runs(parameters: int) -> Float[np.ndarray, "runs parameters"]:
    """The scaled parameters of the runs to check. Without parameters there is one run."""
    if not parameters:
        return np.zeros((1, 0))
    # A fractional factorial design: all corners for up to four parameters, and beyond that 16
    # corners among which every two of up to 15 parameters take all four pairs of ends.
    columns = np.resize([1, 2, 4, 8, 15, 7, 11, 13, 14, 3, 5, 6, 9, 10, 12], parameters)
    corners = np.unique(hadamard(16)[:, columns], axis=0)
    return np.vstack([*corners, spread(_RUNS, parameters)])[:_RUNS]
