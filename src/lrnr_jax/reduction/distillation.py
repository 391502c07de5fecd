"""A trained FastLRNR: the smallest student found that follows the model within a tolerance.

A student is a narrow LRNR with a small hypernetwork of its own. It is trained in folded form, which
has no redundant factors, and is stored as a `Network`.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jaxtyping import Array

from lrnr_jax.common.arrays import covering, or_one, spread
from lrnr_jax.core.factors import Layer
from lrnr_jax.core.network import Network, with_amplitudes
from lrnr_jax.reduction.fast import FastLRNR
from lrnr_jax.reduction.folding import Folded, FoldedLayer
from lrnr_jax.reduction.probes import CompressionSamples
from lrnr_jax.reduction.sensitivity import outputs
from lrnr_jax.training.config import Config
from lrnr_jax.training.feed import TableSource, curve_order
from lrnr_jax.training.loop import train
from lrnr_jax.training.losses import Batch, Terms
from lrnr_jax.training.soap import scale_by_soap


class Size(NamedTuple):
    """The width M, the rank r, the hypernetwork's width, and the depth L."""

    width: int
    rank: int
    hyper_width: int
    depth: int


# Each size has about 1.6 times as many weights as the one before.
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
# The fraction of `tol` to aim for. The error at a user's few times can exceed the checked error.
_AIM = 0.7
# The error in a run is relative to at least this fraction of the field's size over the family.
# Where no wave arrives, a field is only the model's noise, which no student can learn.
QUIET_RUN = 0.25
# The search is limited by work and not by seconds, so that it is reproducible. Work counts the
# multiplications of forward passes, plus a fixed cost per step and per compilation. The budget
# is per gauge, and takes about 40 seconds on one core.
_BUDGET = 1.2e11
_STEP_WORK = 3e5
_COMPILATION_WORK = 1e10
# The length of a fit is counted in rounds of this many steps.
_ROUND_STEPS = 1000

# The hypernetwork's initial effect: relative in the weights, and absolute in the hidden biases.
_MODULATION = 0.1
# The initial output, as a fraction of the target's size.
_FIRST_OUTPUT = 0.3
# The range of the hypernetwork's initial time weights: small for smooth waves, large for shocks.
_TIME_SCALES = (1.0, 8.0)
# The deviation of the hypernetwork's initial weights on the parameters.
_PARAMETER_SCALE = 0.5
# At 3e-2 a student's neurons sometimes saturate permanently. At 7e-3 its error is 50% larger.
_LEARNING_RATE = 2e-2
_WARM_UP_STEPS = 200
_IMPORTANCE = 0.7
# A step takes a fraction of a millisecond, so many go into one call.
_CHUNK_STEPS = 500


class Effort(NamedTuple):
    """The number of samples, the batch size, the rounds per fit, and the first index in `SIZES`."""

    samples: int
    batch: int
    rounds: int
    first: int


# The effort if time is the only input, and if parameters or space vary too.
_IN_TIME = Effort(2**14, 128, 24, 3)
_IN_MORE = Effort(2**17, 256, 32, 4)


@struct.dataclass
class _Student:
    """A `Folded` with the interface that the training loop expects of a network."""

    params: Folded

    def with_params(self, params: Folded) -> "_Student":
        return _Student(params)


class Distillation:
    """A table of the model's outputs at many inputs, and the training of students on that table.

    A student's features x and output y are standardised to mean 0 and deviation 1.
    """

    def __init__(self, probes: CompressionSamples) -> None:
        self.probes = probes
        self.effort = _IN_TIME if probes.dimension == 1 else _IN_MORE
        self._teacher = teacher = probes.model.network
        cube = covering(self.effort.samples, probes.dimension)
        # Push a quarter of the samples towards the faces and corners, where errors tend to peak.
        cube[::4, 1:] = np.clip(2 * cube[::4, 1:], -1, 1)
        # Neighbouring samples should be alike, since importance sampling scores them in groups.
        samples = probes.samples(cube[curve_order(cube)])
        inputs = np.asarray(with_amplitudes(samples.inputs, teacher.amplitudes))
        # At gauges the features never change, so a student has none.
        x = np.zeros((len(inputs), 0))
        if samples.points.shape[1] > 1:
            x = np.asarray(teacher.features(samples.points[0]), float)
        y = outputs(teacher, *samples).astype(float)
        self.sites, self._inputs = len(y), inputs.shape[1]
        self._x_mean, self._x_deviation = x.mean(axis=0), or_one(x.std(axis=0))
        self._y_mean, self._y_deviation = y.mean(axis=1), y.std(axis=(0, 1))
        targets = (y - self._y_mean[:, None]) / or_one(self._y_deviation)
        # These turn squared errors into squared relative errors.
        weights = (probes.scale_at(samples, QUIET_RUN) * self._y_deviation) ** 2
        self._table = TableSource(
            np.hstack([inputs, (x - self._x_mean) / self._x_deviation], dtype=np.float32),
            np.hstack([*targets, weights / or_one(weights.mean())]),
        )

    def smallest(self, tol: float, sizes: Sequence[Size]) -> FastLRNR:
        """The smallest student found to meet `tol`, or else the most accurate. `sizes` ascend."""
        results: dict[int, FastLRNR] = {}
        too_small, large_enough = -1, len(sizes)
        index = min(self.effort.first, len(sizes) - 1)
        budget = _BUDGET * self.sites
        while too_small < index < large_enough:
            work = _ROUND_STEPS * (
                _STEP_WORK * self.sites + self.effort.batch * self.operations(sizes[index])
            )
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
                break  # The next smaller size is unlikely to meet the tolerance.
            index = min(max(guess, too_small + 1), large_enough - 1)
        if large_enough in results:
            return results[large_enough]
        return min(results.values(), key=lambda result: result.error.max())

    def operations(self, size: Size) -> int:
        """The multiplications that a student of this size makes for one input."""
        return self._untrained(size).operations

    def trained(self, size: Size, rounds: int) -> FastLRNR:
        """Train a student of this size, and measure its error on held-out samples."""
        config = Config(
            steps=rounds * _ROUND_STEPS, batch_points=self.effort.batch, importance=_IMPORTANCE
        )
        outcome = train(
            _Student(self._untrained(size)),
            self._table,
            config,
            objective=_squared_error,
            optimizer=_soap(rounds * _ROUND_STEPS, self.sites),
            chunk_steps=_CHUNK_STEPS,
        )
        fast = self.probes.assembled(self._as_network(outcome.network.params), QUIET_RUN)
        return replace(fast, scope=replace(fast.scope, trained=True))

    def _untrained(self, size: Size) -> Folded:
        """A seeded initial student. Its hypernetwork's neurons change sign all over the range."""
        rng = np.random.default_rng(0)
        sites, (width, rank, hyper_width, depth) = self.sites, size

        def normal(*shape: int) -> np.ndarray:
            return rng.standard_normal(shape) / math.sqrt(shape[-1])

        def orthonormal(rows: int, count: int) -> np.ndarray:
            q = np.linalg.qr(normal(sites, max(rows, count), min(rows, count))).Q
            return q if rows >= count else q.mT

        def layer(n_in: int, n_out: int, rank: int, gain: float, bias: float) -> FoldedLayer:
            head = _MODULATION * normal(rank, hyper_width + 1)
            head[:, -1] = 1
            u, vt = gain * orthonormal(n_out, rank), orthonormal(rank, n_in)
            return FoldedLayer(u, vt, head, bias * normal(sites, n_out, hyper_width + 1))

        trunk = rng.standard_normal((hyper_width, self._inputs + 1)) * _PARAMETER_SCALE
        trunk[:, 0] = np.geomspace(*_TIME_SCALES, hyper_width)
        trunk[:, -1] = trunk[:, 0] * spread(hyper_width, 1)[:, 0]
        # At a gauge the first layer has no input, and is its bias alone.
        n_in = len(self._x_mean)
        layers = [layer(n_in, width, n_in, math.sqrt(width / max(n_in, 1)), 1)]
        for _ in range(depth - 2):
            layers.append(layer(width, width, rank, math.sqrt(width / rank), _MODULATION))
        layers.append(layer(width, len(self._y_deviation), rank, _FIRST_OUTPUT, _MODULATION))
        student = Folded((trunk,), tuple(layers), ("tanh",), "linear", ("tanh",) * (depth - 1))
        return jax.tree.map(lambda array: jnp.asarray(array.astype(np.float32)), student)

    def _as_network(self, student: Folded) -> Network:
        """The student as an LRNR that takes the points, and gives the fields, as the model does.

        Each layer's bias coefficients s₂ are the hypernetwork's hidden state and a 1.
        """
        like = self._teacher
        layers = list(jax.tree.map(lambda array: np.asarray(array, float), student.layers))
        first, deviation = layers[0], self._y_deviation[:, None]
        if len(first.H1):
            # Centring the input subtracts a constant from Vᵀx. Move that term into the bias.
            vt = first.Vt / self._x_deviation
            b = first.B - first.U * (vt @ self._x_mean)[:, None] @ first.H1
            layers[0] = replace(first, Vt=vt, B=b)
        else:
            layers[0] = replace(first, Vt=np.zeros((self.sites, 0, len(like.factors[0].V))))
        b = deviation * layers[-1].B
        b[..., -1] += self._y_mean
        layers[-1] = replace(layers[-1], U=deviation * layers[-1].U, B=b)

        (trunk,) = student.trunk
        head = np.hstack([part for own in layers for part in (own.H1.T, np.eye(len(trunk) + 1))])
        factors = tuple(Layer(own.U, own.Vt.mT, own.B) for own in layers)  # type: ignore[arg-type]
        dense = [(trunk.T, "tanh"), (head, "linear")]
        network = Network.build(
            factors, student.activations, dense, None, like.periods, like.amplitudes
        )
        return jax.tree.map(lambda array: np.asarray(array, like.gains.dtype), network)


def sizes_within(max_rank: int | None) -> list[Size]:
    """The sizes that have at most `max_rank` neurons in a layer."""
    if max_rank is None:
        return list(SIZES)
    return [size for size in SIZES if size.width <= max_rank] or [SIZES[0]._replace(width=max_rank)]


def _squared_error(student: _Student, batch: Batch, *_: object) -> tuple[Array, Terms]:
    """The loss on a batch of the table that `Distillation` makes."""
    first, last = student.params.layers[0], student.params.layers[-1]
    sites, fields, _rank = last.U.shape
    inputs, x = jnp.split(batch.points[0], [batch.points.shape[2] - first.Vt.shape[2]], axis=1)
    values = batch.values[0].T.reshape(sites + 1, fields, -1)
    targets, weights = values[:-1], values[-1:]
    with jax.default_matmul_precision("highest"):
        y = student.params(inputs, x.T[None, :, None])[:, :, 0]
    squares = (weights * (y - targets) ** 2).mean(axis=(0, 1))
    mean = (batch.weights[0] * squares).mean()
    return mean, Terms(mean, jnp.zeros_like(mean), jnp.zeros_like(mean), jnp.sqrt(squares)[None])


@functools.cache  # Returning the same object lets JAX reuse the compiled program.
def _soap(steps: int, sites: int) -> optax.GradientTransformation:
    """SOAP with each site's factors as separate matrices, and a rate that falls to zero."""
    # Small batches need long moving averages, so the eigenbases rarely need a refresh.
    soap = scale_by_soap(b1=0.98, nesterov=0.03, refresh=40, observe=4)
    if sites > 1:
        by_site = optax.GradientTransformation(jax.vmap(soap.init), jax.vmap(soap.update))
        soap = optax.partition({2: soap, 3: by_site}, functools.partial(jax.tree.map, jnp.ndim))

    def rate(step: Array) -> Array:
        return _LEARNING_RATE * jnp.minimum((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / steps)

    return optax.chain(soap, optax.scale_by_learning_rate(rate))
