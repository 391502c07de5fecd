"""Where a FastLRNR is to hold: at gauges, or in a box."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.common.affine import Affine
from lrnr_jax.formats.gauges import Gauges
from lrnr_jax.model.fitted import locate
from lrnr_jax.model.model import Model
from lrnr_jax.model.query import Query
from lrnr_jax.model.terms import MeshTerms
from lrnr_jax.model.units import EDGE_SLACK, Units

Points = tuple[tuple[float, ...], ...]

# A few roundings of a scaled coordinate in float32.
_ROUNDING = 1e-6


class Places(NamedTuple):
    """Gauges or a region in the user's units; the other of the two is empty.

    Attributes:
        gauges: P points.
        region: A lower and an upper corner.
        boxes: The scaled corners of each box that gets factors of its own. A gauge is a box of
            no size.
        labels: The gauges' names, if they have any.
    """

    gauges: Points
    region: Points
    boxes: Float[np.ndarray, "G 2 d"]
    labels: tuple[str, ...]


def checked_places(
    model: Model,
    gauges: ArrayLike | Gauges | None,
    region: ArrayLike | None,
    labels: Sequence[str] | None = None,
) -> Places:
    """The arguments of `compress`, or an error that says what is wrong with them."""
    if isinstance(gauges, Gauges):
        labels = gauges.names if labels is None else labels
        gauges = gauges.points
    if gauges is not None and region is None:
        points, x = _points(model, gauges, "gauges")
        warn_uncovered(model.units, model.terms, gauges)
        return Places(points, (), np.stack([x, x], axis=1), _labels(labels, len(points)))
    if region is None or gauges is not None:
        raise ValueError("compress takes either gauges, (P, d) points, or region=(lower, upper)")
    if labels is not None:
        raise ValueError("labels names gauges, and a region has none; leave it out")
    corners, _ = _points(model, region, "region")
    if len(corners) != 2 or np.greater(*corners).any():
        raise ValueError(
            "region must be a box's lower corner and then its upper, but is "
            f"{np.array(corners).tolist()}"
        )
    # The corners are not wrapped, since a box may reach across the seam of a periodic axis.
    box = model.units.points.to_scaled(np.array(corners), model.network.gains.dtype).astype(float)
    _warn_beyond_the_data(model.units, np.array(corners))
    return Places((), corners, box[None], ())


def outside_region(
    units: Units, region: Float[np.ndarray, "2 d"], x: Float[np.ndarray, "N d"]
) -> bool:
    """Whether any scaled point lies outside `region`, and so do its periodic copies."""
    box = Affine.spanning(units.points.names, *units.points.to_scaled(region, float))
    if any(units.wraps):
        periods = units.wraps / units.points.unit
        x = x - periods * np.round((x - box.centre) / np.where(periods > 0, periods, 1))
    return bool((abs(x - box.centre) > np.add(box.scale, _ROUNDING)).any())


def warn_uncovered(units: Units, terms: MeshTerms | None, points: ArrayLike) -> None:
    """Warn of points outside the data's domain, as a model does."""
    Query(units, terms.mesh if terms else None, points, np.float32).warn_outside()


def terms_within(model: Model, places: Places) -> MeshTerms | None:
    """What a FastLRNR keeps of a model's terms: all for a region, and a node for each gauge."""
    terms = model.terms
    if terms is None or places.region:
        return terms
    if terms.on_host.is_empty:
        return None
    x = places.boxes[:, 0].astype(model.network.gains.dtype)
    tables = terms.on_host.at_gauges(locate(model, x))
    background = None if tables.background is None else np.asarray(tables.background)
    correction = terms.correction and replace(terms.correction, terms=tables.terms)
    return MeshTerms(None, terms.field_count, background, correction)


def _points(model: Model, given: ArrayLike, name: str) -> tuple[Points, Float[np.ndarray, "P d"]]:
    """The points as given, and scaled."""
    x = np.asarray(model.units.scaled_points(given, model.network.gains.dtype, name), float)
    if len(x) == 0:
        raise ValueError(f"{name} is empty; pass at least one point")
    points = np.asarray(given, float).reshape(x.shape)
    return tuple(map(tuple, points.tolist())), x


def _warn_beyond_the_data(units: Units, corners: Float[np.ndarray, "2 d"]) -> None:
    repeats = np.array(units.wraps or 0) > 0
    units.points.warn_outside(np.where(repeats, units.points.centre, corners), EDGE_SLACK)


def _labels(labels: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if labels is None:
        return ()
    if isinstance(labels, str) or not isinstance(labels, Collection) or len(labels) != count:
        raise ValueError(f"labels must list a name for each of {count} gauges, but is {labels!r}")
    return tuple(map(str, labels))
