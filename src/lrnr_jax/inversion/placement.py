"""`place_gauges`: the places whose readings determine a family's parameters best."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from lrnr_jax.common.affine import Affine
from lrnr_jax.common.arguments import check_whole, evenly, positions
from lrnr_jax.common.arrays import slices, spread
from lrnr_jax.data.validation import real_array
from lrnr_jax.inversion.response import Response, check_family, scaled_noise
from lrnr_jax.model.accuracy import PRIOR_PRECISION, own_error
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.model.units import time_numbers, varying
from lrnr_jax.reduction.fast import sites_of

Allowed = Callable[[Float[np.ndarray, "N d"]], Bool[np.ndarray, " N"]]

# The number of candidate places, and the most points drawn to find them in a small region.
_CANDIDATES = 256
_MOST_DRAWN = 2**18
# Each candidate is scored on this many members of the family, at this many times.
_MEMBERS = 16
_TIMES = 24
# The default noise, as a fraction of each field's deviation.
_USUAL_NOISE = 0.01
# Gauge and model errors grow with the wave, by about this fraction of its deviation at the gauge.
# Without this term, gauges crowd around the source, where the wave and its errors are largest.
_ERROR_PER_SIGNAL = 0.02
# Gauges within about this scaled distance, an eighth of the domain, share the model's errors.
_SHARED_WITHIN = 0.25
# The most rounds in which each gauge may move to a better place. Two are usually enough.
_EXCHANGES = 5


def place_gauges(
    model: Model,
    count: int,
    *,
    region: ArrayLike | Allowed | None = None,
    candidates: ArrayLike | None = None,
    times: ArrayLike | None = None,
    fields: Sequence[str | int] | None = None,
    noise: ArrayLike | None = None,
) -> Float[np.ndarray, "count d"]:
    """Choose the gauges that leave the least uncertainty in a family's parameters.

    It minimises log trace (3 I + Σ JᵀJ / σ²)⁻¹, averaged over members of the family. J is the
    derivative of a gauge's readings with respect to the scaled parameters. 3 I is the precision of
    a uniform prior. σ includes the model's own error as well as the noise, so a steep front is not
    overrated. Gauges that are close together count as fewer gauges.

    Args:
        model: A family's model. Gauges are placed only within the domain of its data.
        count: How many gauges.
        region: Where gauges are allowed: a box as its lower and upper corner, or a function that
            takes (N, d) points and gives a boolean for each.
        candidates: (N, d) places to choose among, in place of an even spread.
        times: When they will be read; by default over the whole fitted range.
        fields: What they measure; by default every field.
        noise: σ of those fields in their units, one number or one each; by default a hundredth of
            each field's deviation.
    """
    check_model(model)
    check_family(model, "model")
    check_whole(count, "count", most=_CANDIDATES if candidates is None else None)
    places = _places(model, region, candidates)
    if len(places) < count:
        raise ValueError(
            f"count is {count}, but only {len(places)} places lie in the model's domain and the "
            "region; widen the region, or pass more candidates"
        )
    if isinstance(fields, str | int):
        fields = [fields]
    columns = positions(model.fields if fields is None else fields, model.fields, "fields")
    levels = None
    if noise is not None:
        levels = np.ones(len(model.fields))
        if np.size(noise) not in (1, len(columns)):
            raise ValueError(f"noise must be one number, or one for each of {len(columns)} fields")
        levels[columns] = real_array(noise, "noise")
    t, repeats = _reading_times(model, times)
    groups = (places[group] for group in slices(len(places), _CANDIDATES))
    information = np.concatenate(
        [_information(model, g, t, columns, levels, repeats) for g in groups]
    )
    return places[_choose(information, model.units.points.to_scaled(places, float), count)]


def _places(
    model: Model, region: ArrayLike | Allowed | None, candidates: ArrayLike | None
) -> Float[np.ndarray, "N d"]:
    """The distinct candidates that the model covers and the region allows."""
    box, corners = model.units.points, None
    if region is not None and not callable(region):
        corners = _corners(model, region)
        box = Affine.spanning(model.axes, *np.clip(corners, *box.bounds))

    def allowed(points: np.ndarray) -> np.ndarray:
        points = points[np.asarray(model.covers(points))]
        if callable(region):
            mask = np.asarray(region(points))
            if mask.dtype != bool or mask.shape != (len(points),):
                raise ValueError(
                    f"region must return one boolean per point, shape {(len(points),)}, but "
                    f"returned {mask.dtype} of shape {mask.shape}"
                )
            points = points[mask]
        elif corners is not None:
            points = points[((corners[0] <= points) & (points <= corners[1])).all(axis=1)]
        return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]

    if candidates is not None:
        model.units.scaled_points(candidates, name="candidates")
        return allowed(np.reshape(np.asarray(candidates, float), (-1, len(model.axes))))
    drawn = _CANDIDATES
    while True:
        places = allowed(box.from_scaled(spread(drawn, len(model.axes))))
        if len(places) >= _CANDIDATES or drawn >= _MOST_DRAWN:
            return places[:_CANDIDATES]
        drawn *= 4


def _corners(model: Model, region: ArrayLike) -> Float[np.ndarray, "2 d"]:
    wanted = f"region must be a lower and an upper corner in {list(model.axes)}, or a function"
    try:
        lower, upper = np.reshape(np.asarray(region, float), (2, len(model.axes)))
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, but is {region!r}") from None
    if not (lower <= upper).all():
        raise ValueError(f"{wanted}, but {lower.tolist()} is not below {upper.tolist()}")
    return np.array([lower, upper])


def _reading_times(model: Model, times: ArrayLike | None) -> tuple[Float[np.ndarray, " T"], float]:
    """A few scaled times, and how many readings each of them stands for."""
    if times is None:
        return np.unique(np.linspace(-1, 1, _TIMES) * varying(model.units)[0]), 1.0
    numbers = np.sort(time_numbers(model.units, times, "times"))[:, None]
    model.units.time.warn_outside(numbers)
    some = evenly(len(numbers), _TIMES)
    return model.units.time.to_scaled(numbers[some], float)[:, 0], len(numbers) / len(some)


def _information(
    model: Model,
    places: Float[np.ndarray, "N d"],
    t: Float[np.ndarray, " T"],
    columns: list[int],
    noise: Float[np.ndarray, " C"] | None,
    repeats: float,
) -> Float[np.ndarray, "N members free free"]:
    """Σ JᵀJ / σ² over the readings of each place, for each member."""
    response = Response(sites_of(model, places))
    free = response.free > 0
    if not free.any():
        raise ValueError("model has no parameter that differs between its runs")
    own = own_error(model.accuracy, model.units)
    columns = [c for c in columns if np.less(*model.units.values.bounds)[c]]
    information = []
    for member in spread(_MEMBERS, len(free)) * free:
        values, slopes = (part[0] for part in response.linearised(t, member[None]))
        levels = np.full(values.shape, _USUAL_NOISE)
        if noise is not None:
            seen = np.broadcast_to(np.isin(np.arange(len(noise)), columns), values.shape)
            levels[seen] = scaled_noise(response.sites, values, noise, seen)
        values, levels, slopes = (a[:, :, columns] for a in (values, levels, slopes[..., free]))
        errors = own.variances(slopes, np.array(columns, int))
        errors += _ERROR_PER_SIGNAL**2 * values.var(axis=0)
        # More readings average out the noise, but not the model's error.
        weighted = slopes / np.sqrt(levels**2 / repeats + errors)[..., None]
        information.append(np.einsum("tnci,tncj->nij", weighted, weighted))
    return np.stack(information, axis=1)


def _choose(
    information: Float[np.ndarray, "N members k k"], x: Float[np.ndarray, "N d"], count: int
) -> list[int]:
    """Add the best places greedily. Then move each gauge in turn, until none moves."""
    prior = PRIOR_PRECISION * np.eye(information.shape[-1])

    def best_beside(others: list[int]) -> int:
        # A gauge's information is divided among all that share its errors, itself included.
        shared = np.exp(-((x[:, None] - x[others]) ** 2).sum(axis=-1) / _SHARED_WITHIN**2)
        kept = 1 / (shared[others].sum(axis=1) + shared)
        own = information / (1 + shared.sum(axis=1))[:, None, None, None]
        precision = prior + np.tensordot(kept, information[others], axes=1) + own
        scores = np.log(np.linalg.inv(precision).trace(axis1=-2, axis2=-1)).mean(axis=1)
        scores[others] = np.inf
        return int(scores.argmin())

    chosen: list[int] = []
    for _ in range(count):
        chosen.append(best_beside(chosen))
    for _ in range(_EXCHANGES):
        before = list(chosen)
        for i in range(count):
            chosen[i] = best_beside(chosen[:i] + chosen[i + 1 :])
        if chosen == before:
            break
    return chosen
