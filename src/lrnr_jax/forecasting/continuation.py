"""Ways to continue a model past its last frame. Leads are counted in frames.

The hypermode coordinates c = Φᵀs (§5.3) are linear in the coefficients s, and every rule for them
treats all coordinates alike and linearly. So Φ drops out, and the rules act on s itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from lrnr_jax.forecasting.recurrence import recurrence, weights_ahead
from lrnr_jax.model import blocks
from lrnr_jax.model.model import Model, predict_frame, sum_at
from lrnr_jax.model.quasirandom import spread

# Coefficients are worked out this many rows at a time, so that they compile once.
_ROWS = 64
# Samples of the window that a polynomial is fitted to.
_WINDOW_SAMPLES = 32
# Linear dynamics are fitted to at most this many steps of the past.
_HISTORY = 60
# Points at which the fields of the past are compared, of which some may lie outside the domain.
_PROBES = 512

Leads = Float[np.ndarray, " T"]
Points = Float[np.ndarray, "N d"]
Fields = Float[np.ndarray, "T N C"]


@dataclass(frozen=True, eq=False)
class Past:
    """One run of a model, up to the time that it is continued from.

    Attributes:
        model: The model of the run, or of its family.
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

    def network_fields(self, coefficients: Float[np.ndarray, "T n"], points: Points) -> Fields:
        """The network under any coefficients, with its background but without a correction."""
        model = self.model
        dtype = model.network.gains.dtype
        x = np.asarray(model.units.scaled_points(points, dtype))
        # Points go in pieces of a few sizes, so that no new number of them compiles again.
        size = min(blocks.block_size(model.network), 2 ** max(len(x) - 1, 1).bit_length())
        pieces = np.pad(x, ((0, -len(x) % size), (0, 0))).reshape(-1, size, x.shape[1])
        y = np.empty((len(coefficients), len(x), len(model.fields)))
        for i, row in enumerate(coefficients.astype(dtype)):
            parts = [blocks.evaluate(model.network, row[None], piece) for piece in pieces]
            y[i] = np.concatenate(parts, axis=1)[0, : len(x)]
        return np.asarray(sum_at(model, None, x).fields(y))

    def fields(self, leads: Leads, points: Points) -> Fields:
        """The whole model in the past, with any correction."""
        times = self.end + self.step * leads
        return np.stack([predict_frame(self.model, t, points, self.parameters) for t in times])

    @cached_property
    def stride(self) -> float:
        """The frames between two of the `lags`."""
        return max(self.frames // _HISTORY, 1)

    @cached_property
    def lags(self) -> Float[np.ndarray, " H"]:
        """The equally spaced leads, up to 0, that linear dynamics are fitted to."""
        return self.stride * np.arange(-min(math.floor(self.frames + 0.01), _HISTORY), 1.0)

    @cached_property
    def coefficient_recurrence(self) -> Float[np.ndarray, "R R"]:
        """The `recurrence` of the coefficients at those."""
        return recurrence(self.coefficients(self.lags))

    @cached_property
    def field_recurrence(self) -> Float[np.ndarray, "R R"]:
        """That of the scaled fields, on points spread over the domain."""
        units = self.model.units
        probes = units.points.from_scaled(spread(_PROBES, len(self.model.axes)))
        covered = np.asarray(self.model.covers(probes))
        values = self.fields(self.lags, probes[covered] if covered.any() else probes)
        return recurrence((values / units.values.unit).reshape(len(values), -1))


Method = Callable[[Past, Leads, Points], Fields]


def _last_frame(past: Past, leads: Leads, points: Points) -> Fields:
    return _hypernetwork(past, np.zeros(1), points).repeat(len(leads), axis=0)


def _hypernetwork(past: Past, leads: Leads, points: Points) -> Fields:
    return past.network_fields(past.coefficients(leads), points)


def _polynomial(degree: int, window: float, past: Past, leads: Leads, points: Points) -> Fields:
    """The least-squares polynomial over the last `window` frames that passes through their end."""
    window = min(window, past.frames)
    shares = np.linspace(-1, 0, _WINDOW_SAMPLES)
    s = past.coefficients(window * shares)
    powers = np.arange(1, degree + 1)
    terms = np.linalg.lstsq(shares[:, None] ** powers, s - s[-1])[0]
    return past.network_fields(s[-1] + (leads[:, None] / window) ** powers @ terms, points)


def _coordinate_dynamics(past: Past, leads: Leads, points: Points) -> Fields:
    weights = weights_ahead(past.coefficient_recurrence, leads / past.stride)
    recent = past.coefficients(past.lags[-weights.shape[1] :])
    return past.network_fields(weights @ recent, points)


def _field_dynamics(past: Past, leads: Leads, points: Points) -> Fields:
    """For fields that repeat though their coefficients do not, as when a wave travels round."""
    weights = weights_ahead(past.field_recurrence, leads / past.stride)
    recent = past.fields(past.lags[-weights.shape[1] :], points)
    # The weights sum to 1. Applying them to the changes alone keeps a deep background out.
    return recent[-1] + np.tensordot(weights, recent - recent[-1], axes=1)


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
