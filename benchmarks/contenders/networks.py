"""The trained contenders, each given the same time and the same search over its rate."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

import lrnr_jax as lrnr
from benchmarks.harness import TINY
from experiments.presets import PAPER_METHOD, PRESETS
from lrnr_jax import Batch, Config
from lrnr_jax.common.arrays import equal_blocks
from lrnr_jax.core.activations import sine, tanh
from lrnr_jax.model.errors import Predictor, errors_of
from lrnr_jax.model.units import Units
from lrnr_jax.prepare.survey import survey
from lrnr_jax.training.defaults import new_network, resolve
from lrnr_jax.training.feed import PoolReader
from lrnr_jax.training.loop import train as run_training
from lrnr_jax.training.losses import Terms, data_misfit, loss
from lrnr_jax.training.step import Trainable

# The frequency of a SIREN's sines, as its authors chose it.
OMEGA = 30.0


@struct.dataclass
class Plain:
    """A dense tanh network on (x, t). Each matrix has its bias as a last column."""

    params: list[Array]

    @classmethod
    def of_size(cls, size: int, dimension: int, fields: int, depth: int) -> "Plain":
        """The network of this depth whose number of weights is nearest `size`."""
        rng = np.random.default_rng(0)

        def shapes(width: int) -> list[tuple[int, int]]:
            return list(pairwise([dimension + 1, *[width] * (depth - 1), fields]))

        width = min(range(2, 2000), key=lambda w: abs(sum(b * a + b for a, b in shapes(w)) - size))
        layers = [rng.standard_normal((b, a + 1)) / np.sqrt(a) for a, b in shapes(width)]
        layers[0] *= 4
        for layer in layers[1:]:
            layer[:, -1] *= 0.1
        return cls([jnp.asarray(layer, jnp.float32) for layer in layers])

    def with_params(self, params: list[Array]) -> "Plain":
        """The same network with other weights."""
        return replace(self, params=params)

    def __call__(self, inputs: Float[Array, "T 1"], x: Float[Array, "T P d"]) -> Array:
        t = jnp.broadcast_to(inputs[:, None], (*x.shape[:2], 1))
        z = jnp.concatenate([x, t], axis=-1).reshape(t.size, -1).T
        for i, layer in enumerate(self.params):
            z = layer[:, :-1] @ (tanh(z) if i else z) + layer[:, -1:]
        return z.T.reshape(*x.shape[:2], -1)


@struct.dataclass
class HyperSiren:
    """A SIREN whose every weight comes from a ReLU hypernetwork of time (§4.3.2)."""

    params: list[Array]
    widths: tuple[int, ...] = struct.field(pytree_node=False)

    @classmethod
    def new(cls, dimension: int, fields: int, width: int, hyper_width: int) -> "HyperSiren":
        """Depth 5 for both networks. The head's bias is the usual initialisation of a SIREN."""
        rng, widths = np.random.default_rng(0), (dimension, *[width] * 4, fields)
        bounds = np.concatenate(
            [
                np.full((a + 1) * b, np.sqrt(6 / a) / OMEGA if i else 1 / a)
                for i, (a, b) in enumerate(pairwise(widths))
            ]
        )
        sizes = [1, *[hyper_width] * 4, len(bounds)]
        layers = [rng.standard_normal((a + 1, b)) * np.sqrt(2 / a) for a, b in pairwise(sizes)]
        layers[-1] *= 0.01 * bounds
        layers[-1][-1] = rng.uniform(-bounds, bounds)
        return cls([jnp.asarray(layer, jnp.float32) for layer in layers], widths)

    def with_params(self, params: list[Array]) -> "HyperSiren":
        """The same network with other weights."""
        return replace(self, params=params)

    def weights(self, inputs: Float[Array, "T 1"]) -> list[Float[Array, "T n_in+1 n_out"]]:
        """The SIREN's layers at each time, with the bias as a last row."""
        h = inputs
        for i, layer in enumerate(self.params):
            h = (jax.nn.relu(h) if i else h) @ layer[:-1] + layer[-1:]
        shapes = [(a + 1, b) for a, b in pairwise(self.widths)]
        parts = jnp.split(h, np.cumsum([a * b for a, b in shapes])[:-1], axis=1)
        return [part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True)]

    def __call__(self, inputs: Float[Array, "T 1"], x: Float[Array, "T P d"]) -> Array:
        z = x
        for i, layer in enumerate(self.weights(inputs)):
            z = (sine(OMEGA * z) if i else z) @ layer[:, :-1] + layer[:, -1:]
        return z


def objective(
    network: Plain | HyperSiren, batch: Batch, config: Config, alpha: Array
) -> tuple[Array, Terms]:
    """The library's misfit, with no penalties."""
    value, residuals = data_misfit(network(batch.inputs, batch.points), batch, config, alpha)
    return value, Terms(value, jnp.zeros(()), jnp.zeros(()), residuals)


OURS, PLAIN, SIREN = "LRNR", "plain network", "hypernetwork-SIREN"
PAPER, TABLE_1 = "paper's recipe, our size", "paper's recipe, Table 1"
METHODS = (OURS, PLAIN, PAPER, SIREN, TABLE_1)
# Frames are predicted in blocks of this many cells, so that one compilation serves them all.
_BLOCK = 1024


class Trained(NamedTuple):
    """A network, its values on the cells of frame i of any data, and how it was trained."""

    network: Trainable
    on: Callable[[lrnr.Snapshots], Predictor]
    rate: float
    steps: int


def train_contender(
    method: str,
    problem: str,
    data: lrnr.Snapshots,
    tuning: lrnr.Snapshots,
    seconds: float,
    quick: bool,
) -> Trained:
    """Try rates for a sixth of the time each, scored on `tuning`; then train with the best.

    It tries three rates a factor of 3 apart, and up to two more while the best is at an end. Short
    trials favour high rates, so it also trains fully at the next lower rate, and keeps the better.
    Table 1's settings are the paper's own tuning, and are left as they are.
    """
    found = survey(data)
    tau = {"switch_threshold": PRESETS[problem]["switch_threshold"]}
    settings = {
        PAPER: PAPER_METHOD | tau,
        TABLE_1: PRESETS[problem] | {"steps": None},
        SIREN: PAPER_METHOD | {"misfit": "mse", "mollifier": 0.0, "learning_rate": 3e-4},
    }.get(method, {})
    # These networks have no background, so on a sea bed pass them the data without it.
    config = lrnr.Config(**settings | (TINY if quick else {}), seconds=seconds)
    config = resolve(config, data, int(found.counts.sum()))
    start, shape = new_network(config, data), (data.dimension, len(data.fields))
    if method == PLAIN:
        start = Plain.of_size(lrnr.Model(start, found.units).size, *shape, config.depth)
    elif method == SIREN:
        start = HyperSiren.new(*shape, *((8, 4) if quick else (64, 32)))
    is_lrnr = method not in (PLAIN, SIREN)
    forward = jax.jit(lrnr.apply if is_lrnr else type(start).__call__)

    def attempt(rate: float, seconds: float) -> Trained:
        outcome = run_training(
            start,
            PoolReader(data, found.units, found.counts, config),
            replace(config, learning_rate=rate, seconds=seconds),
            objective=loss if is_lrnr else objective,
        )
        steps = int(outcome.history[:, 0].max(initial=0))
        return Trained(outcome.network, _reader(forward, outcome.network, found.units), rate, steps)

    def error(trained: Trained) -> float:
        return np.nan_to_num(errors_of(trained.on(tuning), tuning).l1.mean(), nan=np.inf)

    @functools.cache
    def trial_error(power: int) -> float:
        return error(attempt(config.learning_rate * 3**power, seconds / 6))

    if method == TABLE_1:
        return attempt(config.learning_rate, seconds)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        best = 0
        for _ in range(3):
            best = min((best - 1, best, best + 1), key=trial_error)
        finals = [attempt(config.learning_rate * 3**power, seconds) for power in (best, best - 1)]
        return min(finals, key=error)


def _reader(
    forward: Callable[..., jax.Array], network: Trainable, units: Units
) -> Callable[[lrnr.Snapshots], Predictor]:
    def on(data: lrnr.Snapshots) -> Predictor:
        def predict(i: int) -> np.ndarray:
            x = units.scaled_points(data.frame(i).points)
            t = units.scaled_inputs(data.times[i], quiet=True)
            blocks = equal_blocks(x, _BLOCK)[:, None]
            values = np.concatenate([np.asarray(forward(network, t, block))[0] for block in blocks])
            return units.values.from_scaled(values[: len(x)])

        return predict

    return on
