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
from jaxtyping import Array, Float

from lrnr_jax.common.arrays import HostOrDevice
from lrnr_jax.core.factors import Layer
from lrnr_jax.core.hypernetwork import with_amplitudes
from lrnr_jax.core.network import Network
from lrnr_jax.model.quasirandom import covering, spread
from lrnr_jax.reduction.folding import Folded, FoldedLayer
from lrnr_jax.reduction.probes import Narrowed, Probes, Samples, chunks
from lrnr_jax.training.config import Config
from lrnr_jax.training.feed import Table, curve_order
from lrnr_jax.training.loop import train
from lrnr_jax.training.losses import Batch, Terms
from lrnr_jax.training.soap import scale_by_soap


class Size(NamedTuple):
    """The width M, the rank r, the hypernetwork's width, and the depth L."""

    width: int
    rank: int
    hyper_width: int
    depth: int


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

# At the start the hypernetwork changes the weights by about this fraction, and the hidden biases by
# this much. The output starts at this fraction of the target's size.
_MODULATION = 0.1
_FIRST_OUTPUT = 0.3
# The hypernetwork's neurons start from slow, which suits smooth waves, to fast, which suits shocks.
_TIME_SCALES = (1.0, 8.0)
# How fast the first neurons vary with each parameter, and across a region, at the start.
_PARAMETER_SCALE = 0.5
_SPACE_SCALE = 1.0
# At 3e-2 a student's neurons sometimes saturate for good, and at 7e-3 its error is 50% larger.
_LEARNING_RATE = 2e-2
_WARM_UP_STEPS = 200
_IMPORTANCE = 0.7
# A step takes a fraction of a millisecond, so many go into one call.
_CHUNK_STEPS = 500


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
        return untrained(size, self.examples).operations

    def trained(self, size: Size, rounds: int) -> Narrowed:
        """A student of this size, with its error at the checks, which it never sees."""
        start = untrained(size, self.examples)
        folded = trained(start, self.examples, rounds * _ROUND, self.effort.batch)
        checks = self.probes.checks
        parts = zip(
            chunks(self._inputs(checks)), chunks(self._standard_features(checks).T), strict=True
        )
        outputs = np.concatenate([student_outputs(folded, rows, x.T) for rows, x in parts], axis=2)
        error = self.probes.error((self._y.mean + self._y.deviation * outputs).mT, QUIET_RUN)
        network = as_network(folded, self._x, self._y, self.probes.model.network)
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


class Examples(NamedTuple):
    """N samples of what to learn. The samples are the last axis of all but `inputs`.

    Attributes:
        inputs: Scaled time, and the parameters or POD amplitudes.
        x: The first layer's input, centred and of unit size; it has no rows at gauges.
        targets: The model's output for each site, centred and of unit size.
        weights: The factors that turn squared errors into squared relative errors.
    """

    inputs: Float[np.ndarray, "N k"]
    x: Float[np.ndarray, "n_in N"]
    targets: Float[np.ndarray, "G C N"]
    weights: Float[np.ndarray, "C N"]


@struct.dataclass
class _Student:
    """The folded form, as the training loop takes a network."""

    params: Folded

    def with_params(self, params: Folded) -> "_Student":
        return _Student(params)


class Standardised(NamedTuple):
    """value = mean + deviation × what the student sees or gives."""

    mean: np.ndarray
    deviation: np.ndarray


def untrained(size: Size, examples: Examples) -> Folded:
    """A seeded start, whose hypernetwork's neurons turn at times all over the range."""
    rng = np.random.default_rng(0)
    sites, fields, _ = examples.targets.shape
    columns = size.hyper_width + 1

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape) / math.sqrt(shape[-1])

    def orthonormal(rows: int, count: int) -> np.ndarray:
        q = np.linalg.qr(normal(sites, max(rows, count), min(rows, count))).Q
        return q if rows >= count else q.mT

    def layer(n_in: int, n_out: int, rank: int, gain: float, bias: float) -> FoldedLayer:
        head = _MODULATION * normal(rank, columns)
        head[:, -1] = 1
        u = gain * orthonormal(n_out, rank)
        return FoldedLayer(u, orthonormal(rank, n_in), head, bias * normal(sites, n_out, columns))

    trunk = rng.standard_normal((size.hyper_width, examples.inputs.shape[1] + 1)) * _PARAMETER_SCALE
    trunk[:, 0] = np.geomspace(*_TIME_SCALES, size.hyper_width)
    trunk[:, -1] = trunk[:, 0] * spread(size.hyper_width, 1)[:, 0]
    # At a gauge the first layer has no input, and is its bias alone.
    n_in = len(examples.x)
    layers = [layer(n_in, size.width, n_in, _SPACE_SCALE * math.sqrt(size.width / max(n_in, 1)), 1)]
    for _ in range(size.depth - 2):
        gain = math.sqrt(size.width / size.rank)
        layers.append(layer(size.width, size.width, size.rank, gain, _MODULATION))
    layers.append(layer(size.width, fields, size.rank, _FIRST_OUTPUT, _MODULATION))
    student = Folded((trunk,), tuple(layers), ("tanh",), "linear", ("tanh",) * (size.depth - 1))
    return jax.tree.map(lambda array: jnp.asarray(array.astype(np.float32)), student)


@jax.jit
def student_outputs(
    student: Folded, inputs: Float[HostOrDevice, "N k"], x: Float[HostOrDevice, "n_in N"]
) -> Float[Array, "G C N"]:
    """The student's output for each sample."""
    with jax.default_matmul_precision("highest"):
        return student(inputs, x[None, :, None])[:, :, 0]


def trained(student: Folded, examples: Examples, steps: int, batch: int) -> Folded:
    """`student` after `steps` of SOAP on the weighted squared error.

    Neighbouring examples should be alike, since importance sampling scores them in groups.
    """
    inputs, x, targets, weights = examples
    table = Table(np.hstack([inputs, x.T]), np.vstack([*targets, weights]).T)
    config = Config(steps=steps, batch_points=batch, importance=_IMPORTANCE)
    outcome = train(
        _Student(student),
        table,
        config,
        objective=_squared_error,
        optimizer=_soap(steps),
        chunk_steps=_CHUNK_STEPS,
    )
    return outcome.network.params


def _squared_error(student: _Student, batch: Batch, *_: object) -> tuple[Array, Terms]:
    """The loss on a batch of the table that `trained` makes."""
    first, last = student.params.layers[0], student.params.layers[-1]
    sites, fields, _rank = last.U.shape
    inputs, x = jnp.split(batch.points[0], [batch.points.shape[2] - first.Vt.shape[2]], axis=1)
    values = batch.values[0].T.reshape(sites + 1, fields, -1)
    targets, weights = values[:-1], values[-1:]
    squares = (weights * (student_outputs(student.params, inputs, x.T) - targets) ** 2).mean(
        axis=(0, 1)
    )
    mean = (batch.weights[0] * squares).mean()
    return mean, Terms(mean, jnp.zeros_like(mean), jnp.zeros_like(mean), jnp.sqrt(squares)[None])


def as_network(student: Folded, x: Standardised, y: Standardised, like: Network) -> Network:
    """The student as an LRNR that takes the points, and gives the fields, as `like` does.

    Each layer's bias coefficients s₂ are the hypernetwork's hidden state and a 1.
    """
    layers = list(jax.tree.map(lambda array: np.asarray(array, float), student.layers))
    first = layers[0]
    if len(first.H1):
        # Centring the input takes a constant from Vᵀx, and so a term linear in h from the bias.
        vt = first.Vt / x.deviation
        layers[0] = replace(first, Vt=vt, B=first.B - first.U * (vt @ x.mean)[:, None] @ first.H1)
    else:
        layers[0] = replace(first, Vt=np.zeros((len(first.U), 0, len(like.factors[0].V))))
    b = y.deviation * layers[-1].B
    b[..., -1:] += y.mean
    layers[-1] = replace(layers[-1], U=y.deviation * layers[-1].U, B=b)

    (trunk,) = student.trunk
    head = np.hstack([part for layer in layers for part in (layer.H1.T, np.eye(len(trunk) + 1))])
    dtype = like.gains.dtype
    factors = tuple(
        Layer(*(jnp.asarray(part.astype(dtype)) for part in (layer.U, layer.Vt.mT, layer.B)))
        for layer in layers
    )
    dense = [(np.asarray(trunk, dtype).T, "tanh"), (head.astype(dtype), "linear")]
    return Network.build(factors, student.activations, dense, None, like.periods, like.amplitudes)


@functools.cache  # The same object then finds the same compiled program.
def _soap(steps: int) -> optax.GradientTransformation:
    """SOAP with each site's factors as separate matrices, and a rate that falls to zero."""
    # Small batches call for a long memory, and the bases then need few renewals.
    soap = scale_by_soap(b1=0.98, nesterov=0.03, refresh=40, observe=4)

    def init(student: Folded) -> optax.OptState:
        if len(student.layers[0].U) == 1:
            return soap.init(student)
        shared, by_site = _apart(student)
        return soap.init(shared), jax.vmap(soap.init)(by_site)

    def update(
        gradient: Folded, state: optax.OptState, params: Folded | None = None
    ) -> tuple[Folded, optax.OptState]:
        if len(gradient.layers[0].U) == 1:
            return soap.update(gradient, state)
        shared, by_site = _apart(gradient)
        shared, shared_state = soap.update(shared, state[0])
        by_site, site_state = jax.vmap(soap.update)(by_site, state[1])
        leaves, tree = jax.tree.flatten(gradient)
        merged = [(by_site if leaf.ndim == 3 else shared).pop(0) for leaf in leaves]
        return jax.tree.unflatten(tree, merged), (shared_state, site_state)

    def rate(step: Array) -> Array:
        return _LEARNING_RATE * jnp.minimum((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / steps)

    by_site = optax.GradientTransformation(init, update)
    return optax.chain(by_site, optax.scale_by_learning_rate(rate))


def _apart(student: Folded) -> tuple[list[Array], list[Array]]:
    """The matrices that all sites share, and the stacks with a matrix for each."""
    leaves = jax.tree.leaves(student)
    return [leaf for leaf in leaves if leaf.ndim == 2], [leaf for leaf in leaves if leaf.ndim == 3]
