"""The trained contenders, each given the same time and the same search over its rate."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

import lrnr_jax as lrnr
from benchmarks.contenders.networks import HyperSiren, Plain, objective
from benchmarks.harness import TINY
from experiments.presets import PAPER_METHOD, PRESETS
from lrnr_jax.model.errors import Predictor, errors_of
from lrnr_jax.model.units import Units
from lrnr_jax.prepare.survey import survey
from lrnr_jax.training.defaults import new_network, resolve
from lrnr_jax.training.feed import PoolReader
from lrnr_jax.training.loop import train as run_training
from lrnr_jax.training.losses import loss
from lrnr_jax.training.step import Trainable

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

    It tries three, a factor of 3 apart, and up to two more while the best is at an end. Short
    trials favour high rates, so it also trains in full at the next lower one, and keeps the better.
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
            blocks = np.pad(x, ((0, -len(x) % _BLOCK), (0, 0))).reshape(-1, 1, _BLOCK, x.shape[1])
            values = np.concatenate([np.asarray(forward(network, t, block))[0] for block in blocks])
            return units.values.from_scaled(values[: len(x)])

        return predict

    return on
