"""Match the axes of a bare array to the times and coordinates, by their lengths."""

from collections.abc import Mapping
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.arrays.variables import COMPONENT, SINGLE, TIME
from lrnr_jax.formats.source import DataError

Dims = tuple[str | int, ...]


class _Layout(NamedTuple):
    """One way to see the coordinates: as the vectors of a grid, or as lists of points."""

    lengths: dict[str | int, int]
    before: list[tuple[str | int, str | int]]
    scattered: bool


def _is_vector(shape: tuple[int, ...]) -> bool:
    return sum(n > 1 for n in shape) <= 1


def _along(array: np.ndarray) -> tuple[np.ndarray, int] | None:
    """The vector that a `meshgrid` array repeats, and the axis along which it runs."""
    if _is_vector(array.shape):
        return array.ravel(), -1
    varying = [axis for axis in range(array.ndim) if np.ptp(array, axis=axis).any()]
    if len(varying) != 1:
        return None
    return np.moveaxis(array, varying[0], -1)[(0,) * (array.ndim - 1)], varying[0]


def _layouts(
    times: np.ndarray, coordinates: list[np.ndarray], where: object
) -> tuple[np.ndarray, list[_Layout], list[np.ndarray]]:
    """The times as a vector, the possible layouts, and the grid's vectors if it is a grid."""
    time = _along(times)
    if time is None:
        raise DataError(f"{where}: the times have shape {times.shape}; store one time a frame")
    layouts = []
    along = [a for a in map(_along, coordinates) if a is not None]
    if len(along) == len(coordinates):
        dims: list[str | int] = [TIME, *range(len(along))]
        arrays = list(zip(dims, [times, *coordinates], [time, *along], strict=True))
        # Meshes of one shape show in which order the fields store those axes.
        before = [
            (a, b)
            for (a, first, (_, i)), (b, second, (_, j)) in product(arrays, repeat=2)
            if first.shape == second.shape and 0 <= i < j
        ]
        layouts.append(_Layout({d: len(vector) for d, _, (vector, _) in arrays}, before, False))
    shapes = {np.atleast_1d(c.squeeze()).shape for c in coordinates}
    if len(shapes) == 1:
        [shape] = shapes
        lengths: dict[str | int, int] = {TIME: len(time[0])}
        lengths |= {i: n for i, n in enumerate(shape)}
        layouts.append(_Layout(lengths, [(i - 1, i) for i in range(1, len(shape))], True))
    return time[0], layouts, [vector for vector, _ in along]


def _matched(
    name: str, shape: tuple[int, ...], layout: _Layout, axes: list[str], where: object
) -> Dims | None:
    """The one way in which the lengths fit `shape`; an axis of length 1 may be absent."""
    needed = {dim: n for dim, n in layout.lengths.items() if n > 1}
    places = [[i for i, n in enumerate(shape) if n == length] for length in needed.values()]
    readings = []
    for chosen in islice(product(*places), 10_000):
        place = dict(zip(needed, chosen, strict=True))
        swapped = any(place[a] > place[b] for a, b in layout.before if a in place and b in place)
        if len(set(chosen)) == len(chosen) and not swapped:
            at = dict(zip(chosen, needed, strict=True))
            readings.append(
                tuple(at.get(i, COMPONENT if n > 1 else SINGLE) for i, n in enumerate(shape))
            )
    if not readings or (TIME not in needed and COMPONENT in readings[0] and _is_vector(shape)):
        return None
    spelled = {i: "p" if layout.scattered else axis for i, axis in enumerate(axes)}
    orders = [
        ",".join(spelled.get(d, "p") if isinstance(d, int) else d for d in dims if d != SINGLE)
        for dims in readings
    ]
    if len(readings) > 1:
        raise DataError(
            f"{where}: {name} has shape {shape}, and equal lengths let its axes be "
            f"{' or '.join(map(repr, orders[:6]))}; say which with `order`"
        )
    long = [dim for dim in readings[0] if dim != SINGLE]
    if COMPONENT in long[:-1]:
        raise DataError(
            f"{where}: {name} has shape {shape}, with an axis that no coordinate matches. Set "
            f"`order` to {orders[0]!r} if it counts components; if it counts separate runs, write "
            "s for that c and choose one with `sample`"
        )
    return readings[0]


def _ordered(
    order: list[str],
    shape: tuple[int, ...],
    layout: _Layout,
    meanings: Mapping[str, str | int],
    where: object,
) -> Dims | None:
    """The axes as `order` gives them, if they fit `shape`. Scalars need not have the c axis."""
    if unknown := [word for word in order if word not in meanings and word != "p"]:
        raise DataError(
            f"`order` has {unknown[0]!r}, but the axes of {where} are {listing([*meanings, 'p'])}"
        )
    if "p" in order and not layout.scattered:
        return None
    points = iter(range(len(order)))
    given = [next(points) if word == "p" else meanings[word] for word in order]
    long = [i for i, n in enumerate(shape) if n > 1]
    for dims, places in product(
        (given, [d for d in given if d != COMPONENT]), (range(len(shape)), long)
    ):
        once = [d for d in dims if d != COMPONENT]
        if len(dims) != len(places) or len(set(once)) < len(once):
            continue
        lengths = {d: shape[i] for d, i in zip(dims, places, strict=True)}
        if all(lengths.get(d, 1) == n for d, n in layout.lengths.items()) and all(
            d in layout.lengths for d in dims if isinstance(d, int)
        ):
            at = dict(zip(places, dims, strict=True))
            return tuple(at.get(i, SINGLE) for i in range(len(shape)))
    return None
