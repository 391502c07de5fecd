"""A trained FastLRNR: the smallest student found that follows the model within a tolerance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.core.hypernetwork import with_amplitudes
from lrnr_jax.model.quasirandom import covering
from lrnr_jax.reduction.fast import student
from lrnr_jax.reduction.fast.probes import Narrowed, Probes, Samples, chunks
from lrnr_jax.reduction.fast.student import Examples, Size, Standardised
from lrnr_jax.training.feed import curve_order

# Each has about 1.6 times the numbers of the one before.
SIZES = (
    Size(4, 4, 4, 3),
    Size(8, 4, 4, 3),
    Size(8, 4, 4, 4),
    Size(12, 6, 4, 4),
    Size(12, 8, 8, 4),
    Size(16, 12, 8, 4),
    Size(24, 12, 8, 4),
    Size(24, 16, 8, 5),
    Size(32, 16, 12, 5),
    Size(48, 24, 16, 5),
)
# The error falls by about this factor from one size to the next, which guides the search.
_GAIN_PER_SIZE = 1.5
# The fraction of the tolerance to aim for. A user's few times can show more error than the checks.
_AIM = 0.7
# A run in which a field is weaker than this fraction of its size over the family is measured
# against that. Where no wave arrives, a field is the model's noise, which no student can learn.
QUIET_RUN = 0.25
# The search is limited in work and not in seconds, so that it repeats exactly. Work counts the
# multiplications of forward passes; a step and a compilation have a fixed cost beside those. The
# budget for each gauge takes about 40 seconds on one core.
_BUDGET = 1.2e11
_STEP_WORK = 3e5
_COMPILATION_WORK = 1e10
# The length of a fit is counted in rounds of this many steps.
_ROUND = 1000


class Effort(NamedTuple):
    """How many samples to learn from, the batch, the rounds of a fit, and the size to try first."""

    samples: int
    batch: int
    rounds: int
    first: int


# Over time alone, and over time with parameters or space.
_IN_TIME = Effort(2**14, 128, 24, 3)
_IN_MORE = Effort(2**17, 256, 32, 4)


class Distillation:
    """What a model gives at many inputs, and students of any size that are trained on it."""

    def __init__(self, probes: Probes) -> None:
        self.probes = probes
        self.effort = _IN_TIME if probes.dimension == 1 else _IN_MORE
        network = probes.model.network
        cube = covering(self.effort.samples, probes.dimension)
        # A quarter is pushed out to the faces and corners, where the worst runs tend to be.
        cube[::4, 1:] = np.clip(2 * cube[::4, 1:], -1, 1)
        samples = probes.samples(cube[curve_order(cube)])
        factors = [network.factors] * len(probes.boxes)
        outputs = probes.outputs(factors, probes.coefficients(network, samples), samples).mT
        self._y = Standardised(
            outputs.mean(axis=2, keepdims=True, dtype=float),
            outputs.std(axis=(0, 2), keepdims=True, dtype=float),
        )
        features = self._features(samples)
        self._x = Standardised(features.mean(axis=1), _or_one(features.std(axis=1)))
        weights = (probes.weights_at(samples, QUIET_RUN).T * self._y.deviation[0]) ** 2
        self.examples = Examples(
            self._inputs(samples),
            self._standard_features(samples),
            (outputs - self._y.mean) / _or_one(self._y.deviation),
            weights / _or_one(weights.mean()),
        )

    def smallest(self, tol: float, sizes: Sequence[Size]) -> Narrowed:
        """The smallest of the rising `sizes` found to keep `tol`, or else the most accurate."""
        results: dict[int, Narrowed] = {}
        too_small, large_enough = -1, len(sizes)
        index = min(self.effort.first, len(sizes) - 1)
        budget = _BUDGET * len(self.probes.boxes)
        while too_small < index < large_enough:
            work = _ROUND * self._step_work(sizes[index])
            rounds = min(self.effort.rounds, int((budget - _COMPILATION_WORK) / work))
            if results and rounds < self.effort.rounds / 2:
                break
            results[index] = self.trained(sizes[index], max(rounds, 1))
            budget -= _COMPILATION_WORK + rounds * work
            excess = np.clip(results[index].error.max() / (_AIM * tol), 1e-9, 1e9)
            if excess <= 1:
                large_enough = index
            else:
                too_small = index
            guess = index + math.ceil(math.log(excess, _GAIN_PER_SIZE))
            if guess == index and excess * math.sqrt(_GAIN_PER_SIZE) > 1:
                break  # The next size down has little chance.
            index = min(max(guess, too_small + 1), large_enough - 1)
        if large_enough in results:
            return results[large_enough]
        return min(results.values(), key=lambda result: result.error.max())

    def operations(self, size: Size) -> int:
        """The multiplications that a student of this size makes for one input."""
        return student.untrained(size, self.examples).operations

    def trained(self, size: Size, rounds: int) -> Narrowed:
        """A student of this size, with its error at the checks, which it never sees."""
        start = student.untrained(size, self.examples)
        folded = student.trained(start, self.examples, rounds * _ROUND, self.effort.batch)
        checks = self.probes.checks
        parts = zip(
            chunks(self._inputs(checks)), chunks(self._standard_features(checks).T), strict=True
        )
        outputs = np.concatenate([student.outputs(folded, rows, x.T) for rows, x in parts], axis=2)
        error = self.probes.error((self._y.mean + self._y.deviation * outputs).mT, QUIET_RUN)
        network = student.as_network(folded, self._x, self._y, self.probes.model.network)
        return Narrowed(network, error)

    def _step_work(self, size: Size) -> float:
        return _STEP_WORK * len(self.probes.boxes) + self.effort.batch * self.operations(size)

    def _inputs(self, samples: Samples) -> Float[np.ndarray, "N k"]:
        amplitudes = self.probes.model.network.amplitudes
        return np.asarray(with_amplitudes(samples.inputs, amplitudes), np.float32)

    def _features(self, samples: Samples) -> Float[np.ndarray, "n_in N"]:
        """The first layer's inputs in a region. At gauges they never change, so there are none."""
        if len(self.probes.boxes) > 1 or not np.ptp(self.probes.boxes[0], axis=0).any():
            return np.zeros((0, len(samples.inputs)))
        points = samples.points(self.probes.boxes[0])[:, 0]
        return np.asarray(self.probes.model.network.features(points), float).T

    def _standard_features(self, samples: Samples) -> Float[np.ndarray, "n_in N"]:
        x = (self._features(samples).T - self._x.mean) / self._x.deviation
        return x.T.astype(np.float32)


def sizes_within(max_rank: int | None) -> list[Size]:
    """The sizes that have at most `max_rank` neurons in a layer."""
    if max_rank is None:
        return list(SIZES)
    return [size for size in SIZES if size.width <= max_rank] or [SIZES[0]._replace(width=max_rank)]


def _or_one(size: np.ndarray | float) -> np.ndarray:
    """What to divide by: a size, or 1 where that is 0."""
    return np.where(size > 0, size, 1)
