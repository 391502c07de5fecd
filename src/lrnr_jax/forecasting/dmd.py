"""Dynamic mode decomposition (DMD) with delays, which continues oscillations, decay and drift.

A state is d consecutive rows of a series. With the states as columns of X, and their successors as
those of Y, the next state is Y X⁺ x, where X⁺ is the pseudo-inverse truncated to rank r. So every
forecast is a weighted sum of past rows, and the weights follow from the rows' inner products.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

Series = Float[np.ndarray, "H n"]
# What the dynamics act on. Differences leave out a mean and a steady drift.
Form = Literal["rows", "centred", "differences"]

_FORMS: tuple[Form, ...] = ("rows", "centred", "differences")
_DELAYS = (1, 2, 4, 8, 32, 128)
_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
# Eigenvalues of a Gram matrix below this fraction of the largest are rounding.
_ROUNDING = 1e-14
# A few frames rank the settings only roughly. So the forecasts of the best are averaged: at most
# this many, whose errors are within this factor of the least.
_AVERAGED = 16
_NEAR_BEST = 10.0
# Between whole steps, a spline of this degree joins the forecasts.
_DEGREE = 7


class _Operator(NamedTuple):
    """The dynamics z ← step @ z from z = start. The next row of the form is lift @ z."""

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
    """The linear dynamics of a series."""

    _operators: list[_Operator]

    @classmethod
    def of(cls, series: Series, tested: int) -> "Dynamics":
        """Fit them with the form, delays and rank that best forecast the last `tested` rows."""
        # Coordinates in an orthonormal basis have the same inner products, and are few.
        series = np.asarray(np.linalg.qr(series.T, mode="r")).T
        costs: dict[tuple[Form, int, int], float] = {}
        cuts = sorted({max(len(series) - count, 2) for count in (tested, -(-tested // 2), 1)})
        delays = [d for d in _DELAYS if d < cuts[0]]
        for cut in cuts:
            past, future = series[:cut], series[min(cut, len(series) - 1) :]
            # Each lead counts alike, measured against the error of keeping the last row.
            scale = np.maximum.accumulate(np.linalg.norm(future - past[-1], axis=1))
            for setting, operator in _operators(past, delays):
                with np.errstate(all="ignore"):
                    errors = np.linalg.norm(operator.weights(len(future)) @ past - future, axis=1)
                    cost = np.mean(errors / np.where(scale > 0, scale, 1))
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
    series: Series, delays: list[int]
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
