"""Ways to continue a model past its last frame. Leads are counted in frames.

The hypermode coordinates c = Φᵀs (§5.3) are linear in the coefficients s, and every rule here
treats all coordinates alike and linearly. So Φ drops out, and the rules act on s itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.network import blocks
from lrnr_jax.network.model import Model
from lrnr_jax.network.quasirandom import spread

# Coefficients are worked out this many rows at a time, so that they compile once.
_ROWS = 64
# Samples of the window that a polynomial is fitted to.
_WINDOW_SAMPLES = 32
# Linear dynamics are fitted to at most this many steps of the past, and remember a third of them.
_HISTORY = 60
_STEPS_PER_DELAY = 3
# Directions of their least-squares problem below this share of the largest are the fit's noise.
_NOISE = 1e-3
# Points at which the fields of the past are compared, of which some may lie outside the domain.
_PROBES = 512


@dataclass(frozen=True, eq=False)
class Past:
    """One run of a model, up to the time that it is continued from.

    Attributes:
        model: Only its network and background are used.
        parameters: The run's, in the user's units.
        end: The last time.
        step: The time between frames.
    """

    model: Model
    parameters: Float[np.ndarray, " k"]
    end: float
    step: float

    @property
    def frames(self) -> float:
        """How far back it reaches."""
        return (self.end - self.model.time_range[0]) / self.step

    def coefficients(self, leads: Float[np.ndarray, " T"]) -> Float[np.ndarray, "T n"]:
        """The hypernetwork's coefficients; negative leads lie in the past."""
        network = self.model.network
        times = np.resize(self.end + self.step * leads, math.ceil(len(leads) / _ROWS) * _ROWS)
        inputs = self.model.units.scaled_inputs(
            times, self.parameters, network.gains.dtype, quiet=True
        )
        parts = [
            blocks.coefficients(network, rows) for rows in np.split(inputs, len(times) // _ROWS)
        ]
        return np.concatenate(parts, dtype=float)[: len(leads)]

    @cached_property
    def lags(self) -> Float[np.ndarray, " H"]:
        """The equally spaced leads, up to 0, that linear dynamics are fitted to."""
        count = min(round(self.frames), _HISTORY)
        stride = max(self.frames // _HISTORY, 1)
        return stride * np.arange(-count, 1.0)

    @cached_property
    def history(self) -> Float[np.ndarray, "H n"]:
        """The coefficients at those."""
        return self.coefficients(self.lags)

    @cached_property
    def field_history(self) -> Float[np.ndarray, "H values"]:
        """The scaled fields at those, on points spread over the domain."""
        x = spread(_PROBES, len(self.model.axes))
        covered = np.asarray(self.model.covers(self.model.units.points.from_scaled(x)))
        y = network_values(self.model, self.history, x)
        return (y[:, covered] if covered.any() else y).reshape(len(y), -1)


class Plan(NamedTuple):
    """The fields at T leads are those of `coefficients`, combined by `weights` if there are any."""

    coefficients: Float[np.ndarray, "R n"]
    weights: Float[np.ndarray, "T R"] | None = None


Method = Callable[[Past, Float[np.ndarray, " T"]], Plan]


def network_values(
    model: Model, coefficients: Float[np.ndarray, "R n"], x: Float[np.ndarray, "N d"]
) -> Float[np.ndarray, "R N C"]:
    """The network's scaled output at scaled points, with no compilation for each new R or N."""
    dtype = model.network.gains.dtype
    size = min(blocks.block_size(model.network), 2 ** max(len(x) - 1, 1).bit_length())
    pieces = np.pad(x, ((0, -len(x) % size), (0, 0))).astype(dtype).reshape(-1, size, x.shape[1])
    values = np.empty((len(coefficients), len(x), len(model.fields)))
    for i, row in enumerate(coefficients.astype(dtype)):
        parts = [blocks.evaluate(model.network, row[None], piece) for piece in pieces]
        values[i] = np.concatenate(parts, axis=1)[0, : len(x)]
    return values


def _last_frame(past: Past, leads: Float[np.ndarray, " T"]) -> Plan:
    return Plan(past.history[-1:], np.ones((len(leads), 1)))


def _hypernetwork(past: Past, leads: Float[np.ndarray, " T"]) -> Plan:
    return Plan(past.coefficients(leads))


def _polynomial(degree: int, window: float, past: Past, leads: Float[np.ndarray, " T"]) -> Plan:
    """The least-squares polynomial over the last `window` frames that passes through their end."""
    window = min(window, past.frames)
    shares = np.linspace(-1, 0, _WINDOW_SAMPLES)
    s = past.coefficients(window * shares)
    powers = np.arange(1, degree + 1)
    terms = np.linalg.lstsq(shares[:, None] ** powers, s - s[-1])[0]
    return Plan(s[-1] + (leads[:, None] / window) ** powers @ terms)


def _coordinate_dynamics(past: Past, leads: Float[np.ndarray, " T"]) -> Plan:
    weights = linear_prediction(past.history, leads / (past.lags[-1] - past.lags[-2]))
    return Plan(weights @ past.history[-weights.shape[1] :])


def _field_dynamics(past: Past, leads: Float[np.ndarray, " T"]) -> Plan:
    """For fields that repeat though their coefficients do not, as when a wave travels round."""
    weights = linear_prediction(past.field_history, leads / (past.lags[-1] - past.lags[-2]))
    return Plan(past.history[-weights.shape[1] :], weights)


def linear_prediction(
    history: Float[np.ndarray, "H n"], leads: Float[np.ndarray, " T"]
) -> Float[np.ndarray, "T R"]:
    """The weights of the last R rows of `history` that predict it `leads` steps ahead.

    The changes dᵢ = yᵢ - yᵢ₋₁ of all columns are fitted to one recurrence dᵢ = Σ aⱼ dᵢ₋ⱼ. That is
    dynamic mode decomposition with delays, and continues a sum of oscillations and a drift.
    """
    changes = np.diff(history, axis=0)
    order = max(len(changes) // _STEPS_PER_DELAY, 1)
    polynomial = np.array([1.0, -1.0])
    if len(changes) > order:
        delayed = np.stack([changes[order - j : -j].ravel() for j in range(1, order + 1)], axis=1)
        recurrence = np.linalg.lstsq(delayed, changes[order:].ravel(), rcond=_NOISE)[0]
        roots = np.roots([1, *-recurrence])
        # A mode that grows would swamp a long forecast, so it keeps only its frequency.
        polynomial = np.poly([1, *(roots / np.maximum(abs(roots), 1))]).real
    size = len(polynomial) - 1
    advance = np.eye(size, k=1)
    advance[-1] = -polynomial[:0:-1]

    def after(steps: int) -> Float[np.ndarray, " R"]:
        return np.linalg.matrix_power(advance, steps)[-1]

    # Between steps, the cubic through the next four.
    whole = np.maximum(np.floor(leads) - 1, 0)
    cubics = np.vander(leads - whole, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
    nodes = {first: np.stack([after(int(first) + i) for i in range(4)]) for first in set(whole)}
    return np.stack([cubic @ nodes[first] for cubic, first in zip(cubics, whole, strict=True)])


LAST_FRAME = "last frame"
METHODS: dict[str, Method] = {
    LAST_FRAME: _last_frame,
    "hypernetwork": _hypernetwork,
    "line over 1 frame": partial(_polynomial, 1, 1.0),
    "line over 4 frames": partial(_polynomial, 1, 4.0),
    "parabola over 3 frames": partial(_polynomial, 2, 3.0),
    "parabola over 6 frames": partial(_polynomial, 2, 6.0),
    "parabola over 16 frames": partial(_polynomial, 2, 16.0),
    "cubic over 12 frames": partial(_polynomial, 3, 12.0),
    "linear dynamics of the coordinates": _coordinate_dynamics,
    "linear dynamics of the fields": _field_dynamics,
}
