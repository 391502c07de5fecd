"""Methods that continue a model past its last frame. A lead is a time past it, in frames.

The hypermode coordinates c = Φᵀs (§5.3) are linear in the coefficients s, and every rule for them
treats all coordinates alike and linearly. So Φ drops out, and the rules act on s itself. Only the
network's coefficients are continued, since those of a correction need not be linear.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline
from scipy.spatial import KDTree

from lrnr_jax.common.arrays import equal_blocks, or_one, spread
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.geometry.remap import Remap, same_points
from lrnr_jax.model import blocks
from lrnr_jax.model.model import Model, predict_frame, sum_at

# Times that differ by less than this fraction of the time between frames count as equal.
SAME_TIME = 1e-3
# A backtest withholds this many frames, but at least a tenth and at most a third of all frames.
USUAL_FRAMES = 6

# Coefficients are computed this many rows at a time, so that they compile once.
_ROWS = 64
# The number of times, within its window, at which a polynomial is fitted.
_WINDOW_SAMPLES = 32
# Linear dynamics are fitted to at most this many last frames. The cost is cubic in their number.
_HISTORY = 400
# The number of points per frame to which the dynamics of the fields are fitted.
_POINTS = 2048

Leads = Float[np.ndarray, " T"]
Points = Float[np.ndarray, "N d"]
Fields = Float[np.ndarray, "T N C"]

History = Float[np.ndarray, "H n"]
# The form of the series that the dynamics act on. Differences remove a mean and a steady drift.
Form = Literal["rows", "centred", "differences"]

_FORMS: tuple[Form, ...] = ("rows", "centred", "differences")
_DELAYS = (1, 2, 4, 8, 32, 128)
_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
# Eigenvalues of a Gram matrix below this fraction of the largest are rounding errors.
_ROUNDING = 1e-14
# A few frames rank the settings only roughly, so up to this many of the best are averaged.
_AVERAGED = 16
# A setting is averaged only if its error is within this factor of the smallest.
_NEAR_BEST = 10.0
# Between whole steps, a spline of this degree interpolates the forecasts.
_DEGREE = 7


@dataclass(frozen=True, eq=False)
class Past:
    """One run of a model, up to the time that it is continued from.

    Attributes:
        model: The model of the run, or of its family.
        parameters: The run's parameters, in the user's units.
        end: The last time.
        step: The time between frames.
        last: The last frame; None for a member of a family, which has no data of its own.
        data: All the frames; None for a member of a family.
    """

    model: Model
    parameters: Float[np.ndarray, " k"]
    end: float
    step: float
    last: Frame | None = None
    data: Snapshots | None = None

    @property
    def length(self) -> float:
        """The time from the model's first frame to `end`, in frames."""
        return (self.end - self.model.time_range[0]) / self.step

    def parts(
        self, method: str, leads: Leads, points: Points
    ) -> tuple[Fields, Float[np.ndarray, "N C"]]:
        """The continued run, and the last frame's residual in the cell nearest each point.

        Both are logarithms in the fields that the model has on a log scale.
        """
        transformed = self.model.units.transformed
        continued = transformed(METHODS[method](self, leads, points))
        if self.last is None:
            return continued, np.zeros(continued.shape[1:])
        cells = self._last_cells.query(np.asarray(self.model.units.scaled_points(points)))[1]
        fitted = METHODS[method](self, np.zeros(1), self.last.points[cells])[0]
        return continued, transformed(self.last.values[cells]) - transformed(fitted)

    def joined(
        self,
        continued: Float[np.ndarray, "T N C"],
        residual: Float[np.ndarray, "N C"],
        memories: Float[np.ndarray, " C"],
        leads: Float[np.ndarray, " T"],
    ) -> Float[np.ndarray, "T N C"]:
        """The forecast: the continued run + exp(−lead / memory) × the residual."""
        units = self.model.units
        kept = np.exp(-leads[:, None, None] / memories)
        return units.floored(units.restored(continued + kept * residual))

    def coefficients(self, leads: Float[np.ndarray, " T"]) -> Float[np.ndarray, "T n"]:
        """The hypernetwork's coefficients; negative leads lie in the past."""
        network = self.model.network
        times, dtype = self.end + self.step * leads, network.gains.dtype
        inputs = self.model.units.scaled_inputs(times, self.parameters, dtype, quiet=True)
        parts = [blocks.coefficients(network, rows) for rows in equal_blocks(inputs, _ROWS)]
        return np.concatenate(parts, dtype=float)[: len(leads)]

    def network_fields(self, coefficients: Float[np.ndarray, "T n"], points: Points) -> Fields:
        """The network under any coefficients, with its background but without a correction."""
        model = self.model
        dtype = model.network.gains.dtype
        x = np.asarray(model.units.scaled_points(points, dtype))
        y = [blocks.evaluate_row(model.network, s[None], x) for s in coefficients.astype(dtype)]
        return np.asarray(sum_at(model, None, x).fields(np.array(y, float)))

    def combined(self, weights: Float[np.ndarray, "T H"], points: Points) -> Fields:
        """Weighted sums of the fields at the `lags`."""
        mesh = self.last if self._frame_at else None
        where = points if mesh is None else mesh.points
        sums = np.zeros((len(where), len(weights), len(self.model.fields)))
        for row in np.flatnonzero(weights.any(axis=0)):
            sums += weights[:, row, None] * self._snapshot(self.lags[row], where)[:, None]
        if mesh is not None:
            source = mesh._replace(values=sums.reshape(len(where), -1))
            target = Frame(points, np.empty((len(points), 0)), np.ones(len(points)))
            sums = Remap(source).onto(target).reshape(len(points), *sums.shape[1:])
        return self.model.units.restored(sums.swapaxes(0, 1))

    @cached_property
    def lags(self) -> Float[np.ndarray, " H"]:
        """The whole leads, up to 0, that linear dynamics are fitted to."""
        return np.arange(-np.clip(math.floor(self.length + SAME_TIME), 1, _HISTORY), 1.0)

    @cached_property
    def coefficient_dynamics(self) -> "Dynamics":
        """The linear dynamics of the coefficients."""
        return Dynamics.of(self.coefficients(self.lags), usual_frames(len(self.lags)))

    @cached_property
    def field_dynamics(self) -> "Dynamics":
        """The linear dynamics of the scaled fields, on cells or points spread over the domain."""
        units = self.model.units
        if self.last is not None:
            cells = np.random.default_rng(0).permutation(len(self.last.points))[:_POINTS]
            points, weights = self.last.points[cells], np.sqrt(self.last.volumes[cells, None])
        else:
            points = units.points.from_scaled(spread(_POINTS, len(self.model.axes)))
            covered = np.asarray(self.model.covers(points))
            points, weights = points[covered] if covered.any() else points, np.ones(1)
            cells = np.arange(len(points))
        rows = np.array([self._snapshot(lag, points, cells) for lag in self.lags])
        rows *= weights / units.values.unit
        return Dynamics.of(rows.reshape(len(rows), -1), usual_frames(len(rows)))

    def _snapshot(
        self, lag: float, points: Points, cells: np.ndarray | slice = slice(None)
    ) -> Float[np.ndarray, "N C"]:
        """The values of the frame at `lag` on `cells`; without a frame, the model at `points`."""
        if self.data is not None and lag in self._frame_at:
            values = self.data.frame(self._frame_at[lag]).values[cells]
        else:
            values = predict_frame(self.model, self.end + self.step * lag, points, self.parameters)
        return self.model.units.transformed(values)

    @cached_property
    def _frame_at(self) -> dict[float, int]:
        """The index of the frame at each lag that has one; empty unless the frames share a mesh."""
        if self.data is None or self.last is None:
            return {}
        leads = (self.data.times - self.end) / self.step
        whole = np.flatnonzero((abs(leads - np.rint(leads)) < SAME_TIME) & (leads > -_HISTORY - 1))
        if not all(same_points(self.data.frame(i), self.last) for i in whole.tolist()):
            return {}
        return dict(zip(np.rint(leads[whole]).tolist(), whole.tolist(), strict=True))

    @cached_property
    def _last_cells(self) -> KDTree:
        assert self.last is not None
        return KDTree(np.asarray(self.model.units.scaled_points(self.last.points)))


def usual_frames(count: int) -> int:
    """How many of `count` frames a backtest withholds by default."""
    return max(min(max(USUAL_FRAMES, count // 10), count // 3), 1)


Continuation = Callable[[Past, Leads, Points], Fields]


def _last_frame(past: Past, leads: Leads, points: Points) -> Fields:
    return _hypernetwork(past, np.zeros(1), points).repeat(len(leads), axis=0)


def _hypernetwork(past: Past, leads: Leads, points: Points) -> Fields:
    return past.network_fields(past.coefficients(leads), points)


def _polynomial(degree: int, window: float, past: Past, leads: Leads, points: Points) -> Fields:
    """Extrapolate by a least-squares polynomial over `window` frames, exact at the last frame."""
    window = min(window, past.length)
    fractions = np.linspace(-1, 0, _WINDOW_SAMPLES)
    s = past.coefficients(window * fractions)
    powers = np.arange(1, degree + 1)
    terms = np.linalg.lstsq(fractions[:, None] ** powers, s - s[-1])[0]
    return past.network_fields(s[-1] + (leads[:, None] / window) ** powers @ terms, points)


def _coordinate_dynamics(past: Past, leads: Leads, points: Points) -> Fields:
    weights = past.coefficient_dynamics.weights(leads)
    return past.network_fields(weights @ past.coefficients(past.lags), points)


def _field_dynamics(past: Past, leads: Leads, points: Points) -> Fields:
    """Continue the fields directly: they may repeat or decay, whatever their coefficients do."""
    return past.combined(past.field_dynamics.weights(leads), points)


LAST_FRAME = "last frame"
FIELD_DYNAMICS = "linear dynamics of the fields"
METHODS: dict[str, Continuation] = {
    LAST_FRAME: _last_frame,
    "hypernetwork": _hypernetwork,
    "line over 1 frame": partial(_polynomial, 1, 1.0),
    "line over 4 frames": partial(_polynomial, 1, 4.0),
    "parabola over 3 frames": partial(_polynomial, 2, 3.0),
    "parabola over 6 frames": partial(_polynomial, 2, 6.0),
    "parabola over 16 frames": partial(_polynomial, 2, 16.0),
    "cubic over 12 frames": partial(_polynomial, 3, 12.0),
    "linear dynamics of the coordinates": _coordinate_dynamics,
    FIELD_DYNAMICS: _field_dynamics,
}


class _Operator(NamedTuple):
    """The dynamics z ← step @ z from z = start. lift @ z weights the past rows to give the next."""

    form: Form
    step: Float[np.ndarray, "r r"]
    start: Float[np.ndarray, " r"]
    lift: Float[np.ndarray, "H r"]

    def weights(self, count: int) -> Float[np.ndarray, "count H"]:
        """The weights of the past rows that give each of the next `count`."""
        states = [self.start]
        for _ in range(count - 1):
            states.append(self.step @ states[-1])
        weights = np.array(states) @ self.lift.T
        if self.form == "centred":
            weights += (1 - weights.sum(axis=1, keepdims=True)) / len(self.lift)
        if self.form == "differences":
            weights = -np.diff(weights.cumsum(axis=0), axis=1, append=0)
            weights[:, -1] += 1
        return weights


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The linear dynamics of a series, by dynamic mode decomposition (DMD) with delays.

    A state is d consecutive rows of the series. With the states as columns of X, and their
    successors as those of Y, the next state is Y X⁺ x, where X⁺ is the pseudo-inverse truncated to
    rank r. So every forecast is a weighted sum of past rows, and the weights follow from the rows'
    inner products. This continues oscillations, decay and drift.
    """

    _operators: list[_Operator]

    @classmethod
    def of(cls, series: History, tested: int) -> "Dynamics":
        """Fit with the forms, delays and ranks that best forecast the last `tested` rows."""
        # Coordinates in an orthonormal basis keep the inner products, and have fewer columns.
        series = np.asarray(np.linalg.qr(series.T, mode="r")).T
        costs: dict[tuple[Form, int, int], float] = {}
        cuts = sorted({max(len(series) - count, 2) for count in (tested, -(-tested // 2), 1)})
        delays = [d for d in _DELAYS if d < cuts[0]]
        for cut in cuts:
            past, future = series[:cut], series[min(cut, len(series) - 1) :]
            # Divide by the error of repeating the last row, so that all leads count equally.
            scale = np.maximum.accumulate(np.linalg.norm(future - past[-1], axis=1))
            for setting, operator in _operators(past, delays):
                with np.errstate(all="ignore"):
                    errors = np.linalg.norm(operator.weights(len(future)) @ past - future, axis=1)
                    cost = np.mean(errors / or_one(scale))
                costs[setting] = costs.get(setting, 0) + (cost if np.isfinite(cost) else np.inf)
        best = sorted(costs, key=costs.__getitem__)[:_AVERAGED]
        best = [setting for setting in best if costs[setting] <= _NEAR_BEST * costs[best[0]]]
        operators = dict(_operators(series, sorted({d for _, d, _ in best})))
        return cls([operators[setting] for setting in best])

    def weights(self, leads: Float[np.ndarray, " T"]) -> Float[np.ndarray, "T H"]:
        """The weights of the rows that give the series any number of steps after its last row."""
        with np.errstate(all="ignore"):
            count = int(leads.max()) + _DEGREE
            ahead = np.mean([operator.weights(count) for operator in self._operators], axis=0)
        rows = ahead.shape[1]
        known = np.vstack([np.eye(rows)[-_DEGREE:], np.nan_to_num(ahead)])
        steps = np.arange(1.0 - min(rows, _DEGREE), count + 1)

        def between(lead: float) -> Float[np.ndarray, " H"]:
            near = abs(steps - lead) <= _DEGREE
            return make_interp_spline(steps[near], known[near], _DEGREE)(lead)

        whole = np.isclose(leads, np.rint(leads), rtol=0, atol=1e-6)
        pairs = zip(leads, whole, strict=True)
        return np.array([known[steps == np.rint(x)][0] if on else between(x) for x, on in pairs])


def _operators(
    series: History, delays: list[int]
) -> Iterator[tuple[tuple[Form, int, int], _Operator]]:
    """The operator for each form, number of delays and rank."""
    for form in _FORMS:
        rows = {
            "rows": series,
            "centred": series - series.mean(axis=0),
            "differences": np.diff(series, axis=0),
        }[form]
        gram = rows @ rows.T
        for d in delays:
            count = len(rows) - d + 1
            states = reduce(np.add, (gram[k : k + count, k : k + count] for k in range(d)))
            values, vectors = np.linalg.eigh(states[:-1, :-1])
            kept = np.flatnonzero(values > _ROUNDING * values.max(initial=0))[::-1][: _RANKS[-1]]
            # X @ basis is orthonormal, and spans the leading directions of the states.
            basis = vectors[:, kept] / np.sqrt(values[kept])
            step = basis.T @ states[:-1, 1:] @ basis
            start = basis.T @ states[:-1, -1]
            lift = np.pad(basis, ((len(series) - len(basis), 0), (0, 0)))
            for r in _RANKS:
                yield (form, d, r), _Operator(form, step[:r, :r], start[:r], lift[:, :r])
