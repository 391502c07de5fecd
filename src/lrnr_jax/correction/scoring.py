"""The error that each method of correction makes between the frames of a run.

On validation frames it is simply measured. Without them, it is estimated from the training frames:

1. A frame is left out and predicted from the others, across a gap of two time steps. The same is
   done across a gap of four. The two errors are extrapolated to the real gap of one step.
2. The network has seen those frames, so they cannot show its error between them. But if it
   differs from its own spline there by more than the data can, the excess counts as its error.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.arguments import evenly
from lrnr_jax.common.arrays import TINY
from lrnr_jax.correction.in_time import (
    Method,
    smoother,
    spline_weights,
    stable_degree,
    wiener_filter,
)
from lrnr_jax.correction.residuals import NodeSample, Residuals
from lrnr_jax.correction.velocity import Transport
from lrnr_jax.model.flow import WINDOW

# The candidates for a `Method`'s weight, degree and smoothing.
WEIGHTS = (1.0, 0.75, 0.5, 0.25, 0.0)
DEGREES = (1, 3, 5, 7)
_SMOOTHINGS = (0.7, 2.0)
# The maximum number of predicted frames, and the frames on each side that a prediction uses.
_MOST_TRIALS = 24
_REACH = 10
# Trials along the flow need whole frames, so fewer are made if they would exceed this many nodes.
_MOST_MOVING_NODES = 2**22

# For each method, the mean error of each field in each trial.
MethodErrors = dict[Method, Float[np.ndarray, "_trials C"]]
# For each method, the factor by which it amplifies white noise in each trial.
Gains = dict[Method, Float[np.ndarray, "_trials 1"]]


class _Trial(NamedTuple):
    """One frame to predict, and the indices of the frames to predict it from."""

    frame: NodeSample
    known: Int[np.ndarray, " _"]


def measured(run: NodeSample, validation: NodeSample, transport: Transport | None) -> MethodErrors:
    """Each method's errors on frames that the network never saw."""
    frames = validation.frames(evenly(len(validation.inputs), _MOST_TRIALS))
    return _errors(run, _trials_at(run.inputs[:, 0], frames), transport)[0]


def estimated(
    run: NodeSample,
    residuals: Residuals,
    transport: Transport | None,
    most_trials: int = _MOST_TRIALS,
) -> dict[Method, Float[np.ndarray, " C"]]:
    """Each method's mean error between the frames of a run, from those frames alone."""
    count = len(run.inputs)
    if count < 3:
        return {Method(): run.sizes(run.missed).mean(axis=0)}
    left_out = 1 + np.array(evenly(count - 2, most_trials))
    inner = (left_out >= 2) & (left_out < count - 2)
    across_two, gains_two = _errors(run, _trials_across(run, left_out, 2), transport)
    across_four, gains_four = _errors(run, _trials_across(run, left_out[inner], 4), transport)

    # Half-way between frames, the network itself stands in for the data.
    intervals = np.array(evenly(count - 1, most_trials))
    inputs = (run.inputs[intervals] + run.inputs[intervals + 1]) / 2
    network = np.array([residuals.network(row, residuals.x[residuals.sampled]) for row in inputs])
    between = NodeSample(inputs, network, np.zeros_like(network), run.weights[intervals])
    alone = run._replace(data=run.data - run.missed, missed=np.zeros_like(run.missed))
    distances, gains_one = _errors(alone, _trials_at(run.inputs[:, 0], between), transport)

    errors = {Method(): across_two[Method()].mean(axis=0)}
    straying = np.zeros_like(errors[Method()])
    for method in filter(lambda method: method.degree and method in distances, across_two):
        upper = error = across_two[method].mean(axis=0)
        if method in across_four:
            # Dividing by the gains first makes the extrapolation exact for white noise.
            two, four = across_two[method] / gains_two[method], across_four[method]
            ratio = two[inner].mean(axis=0) / ((four / gains_four[method]).mean(axis=0) + TINY)
            error = two.mean(axis=0) * np.minimum(ratio, 1) * gains_one[method].mean()
            error = np.maximum(error, _smooth_error_ratio(method.degree) * upper)
        distance = distances[method].mean(axis=0)
        if method.moving:
            # The flow's error on the network itself does not fall with the gap like other errors.
            error = np.maximum(error, np.minimum(distance, upper)) if method.weight < 1 else error
        elif method == Method(0, method.degree):
            straying = np.maximum(straying, distance - np.sqrt(error * upper))
        errors[method] = error
    return {method: np.hypot(error, method.weight * straying) for method, error in errors.items()}


def _smooth_error_ratio(degree: int) -> float:
    """The ratio of the errors across one step and across two, for perfectly smooth data."""
    return (math.comb(degree + 1, (degree + 1) // 2) / 2 ** (degree + 1)) ** 2


def _errors(
    run: NodeSample, trials: list[_Trial], transport: Transport | None
) -> tuple[MethodErrors, Gains]:
    """The errors of every method, and how much each magnifies white noise."""
    errors, gains = _fixed_errors(run, trials)
    if transport is None or not trials:
        return errors, gains
    count = min(max(_MOST_MOVING_NODES // (2 * WINDOW * transport.node_count), 1), len(trials))
    count = len(trials) if transport.node_count * len(run.inputs) <= _MOST_MOVING_NODES else count
    some = (2 * np.arange(count) + 1) * len(trials) // (2 * count)
    rows = []
    for frame, known in (trials[i] for i in some):
        predicted = transport.interpolate(known, frame.inputs[0, 0], WEIGHTS)
        wanted = [w * frame.missed + (1 - w) * frame.data for w in WEIGHTS]
        rows.append([frame.sizes(a - b)[0] for a, b in zip(wanted, predicted, strict=True)])
    degree = stable_degree(run.inputs[:, 0], WINDOW - 1)
    for weight, found in zip(WEIGHTS, np.swapaxes(rows, 0, 1), strict=True):
        fixed, moving = Method(weight, degree), Method(weight, WINDOW - 1, moving=True)
        # Assume that the other trials gain as much over the fixed spline as these do.
        errors[moving] = errors[fixed] * found.sum(0) / (errors[fixed][some].sum(0) + TINY)
        errors[moving][some], gains[moving] = found, gains[fixed]
    return errors, gains


def _fixed_errors(run: NodeSample, trials: list[_Trial]) -> tuple[MethodErrors, Gains]:
    degrees = sorted({stable_degree(run.inputs[:, 0], degree) for degree in DEGREES})
    errors: dict[Method, list] = {}
    gains: dict[Method, list] = {}
    for frame, known in trials:
        inputs, data, missed, _ = run.frames(known)
        times, at = inputs[:, 0], frame.inputs[:, 0]
        splines = {degree: spline_weights(times, degree, at) for degree in degrees}
        cubic = min(3, degrees[-1])
        rows = {Method(degree=degree): row for degree, row in splines.items()}
        if len(times) > 2:
            # A higher degree would amplify the remaining noise, and more so across a wider gap.
            rows[Method(1.0, 1, filtered=True)] = splines[1]
            rows |= {Method(1, cubic, s): splines[cubic] @ smoother(times, s) for s in _SMOOTHINGS}
            filtered = wiener_filter(times, data, missed)
        network = data - missed
        errors.setdefault(Method(), []).append(frame.sizes(frame.missed)[0])
        for method, row in rows.items():
            of_missed = frame.missed - np.tensordot(row, filtered if method.filtered else missed, 1)
            of_network = frame.data - frame.missed - np.tensordot(row, network, 1)
            gain = np.hypot(1, np.linalg.norm(row))
            for weight in (1.0,) if method.filtered else WEIGHTS:
                weighted = method._replace(weight=weight)
                size = frame.sizes(of_missed + (1 - weight) * of_network)[0]
                errors.setdefault(weighted, []).append(size)
                gains.setdefault(weighted, []).append([gain])
    return _complete(errors, len(trials)), _complete(gains, len(trials))


def _trials_at(times: Float[np.ndarray, " T"], frames: NodeSample) -> list[_Trial]:
    """Trials that predict other `frames` from a run with these `times`."""
    numbers = np.arange(len(times))
    return [
        _Trial(frames.frames(slice(i, i + 1)), numbers[abs(numbers + 0.5 - place) < _REACH])
        for i, place in enumerate(np.searchsorted(times, frames.inputs[:, 0]))
    ]


def _trials_across(run: NodeSample, frames: Int[np.ndarray, " _"], gap: int) -> list[_Trial]:
    """Trials that predict some of a run's own frames, each from the middle of a `gap` of steps."""
    distances = abs(np.arange(len(run.inputs)) - frames[:, None]) - gap // 2
    return [
        _Trial(run.frames(slice(i, i + 1)), np.flatnonzero((row >= 0) & (row < _REACH)))
        for i, row in zip(frames, distances, strict=True)
    ]


def _complete(rows: dict[Method, list], count: int) -> dict[Method, np.ndarray]:
    """The methods that have a result in all `count` trials."""
    return {method: np.array(own) for method, own in rows.items() if len(own) == count}
