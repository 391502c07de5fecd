"""Match the axes of a bare array to the times and coordinates, by their lengths."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.formats.arrays.variables import COMPONENT, SAMPLE, SINGLE, TIME, Dim
from lrnr_jax.formats.roles import Reading, undecided

# In `order`, an axis of a list of points or of a curvilinear grid.
POINTS = "p"
# A damaged header can give dozens of equal lengths, and their arrangements grow as a factorial.
_MOST_ARRANGEMENTS = 10_000


class Line(NamedTuple):
    """The vector that an array holds or repeats, and its axis if the array is from `meshgrid`."""

    values: Float[np.ndarray, " n"]
    axis: int | None


class Layout(NamedTuple):
    """One way to see the coordinates.

    Attributes:
        lengths: The length that a field has along time and along each axis of space.
        before: Pairs of those that a field is known to store in this order.
        scattered: Whether the coordinates list points, as opposed to the lines of a grid.
        edges: The axes whose coordinates are the edges of the cells, and not their centres.
    """

    lengths: dict[Dim, int]
    before: list[tuple[Dim, Dim]]
    scattered: bool = False
    edges: tuple[int, ...] = ()


def is_vector(shape: tuple[int, ...]) -> bool:
    """Whether at most one axis is longer than 1, as in MATLAB's rows and columns."""
    return sum(n > 1 for n in shape) <= 1


def line_of(array: np.ndarray) -> Line | None:
    """The one line along which an array varies, if there is just one."""
    if is_vector(array.shape):
        return Line(array.ravel(), None)
    varying = [axis for axis in range(array.ndim) if np.ptp(array, axis=axis).any()]
    if len(varying) != 1:
        return None
    return Line(np.moveaxis(array, varying[0], -1)[(0,) * (array.ndim - 1)], varying[0])


def values_of(array: np.ndarray) -> np.ndarray:
    """The vector that an array holds or repeats."""
    line = line_of(array)
    return array.ravel() if line is None else line.values


def layouts(times: np.ndarray, coordinates: Sequence[np.ndarray]) -> Iterator[Layout]:
    """The ways to see the coordinates, plainest first: a grid, points, a grid given by edges."""
    arrays: dict[Dim, np.ndarray] = {TIME: times}
    arrays.update(enumerate(coordinates))
    lines = {dim: line for dim, array in arrays.items() if (line := line_of(array))}
    grid = None
    if len(lines) == len(arrays):
        # Arrays from one call of meshgrid show in which order the fields store their axes.
        places = {dim: line.axis for dim, line in lines.items() if line.axis is not None}
        before = [
            (a, b)
            for a, b in product(places, repeat=2)
            if arrays[a].shape == arrays[b].shape and places[a] < places[b]
        ]
        grid = Layout({dim: len(line.values) for dim, line in lines.items()}, before)
        yield grid

    shapes = {np.atleast_1d(array.squeeze()).shape for array in coordinates}
    if len(shapes) == 1:
        [shape] = shapes
        lengths: dict[Dim, int] = {TIME: len(lines[TIME].values)}
        lengths.update(enumerate(shape))
        yield Layout(lengths, [(i - 1, i) for i in range(1, len(shape))], scattered=True)

    if grid is not None:
        monotonic = [i for i in range(len(coordinates)) if _could_be_edges(lines[i].values)]
        for count in range(len(monotonic), 0, -1):
            for edges in combinations(monotonic, count):
                lengths = {dim: n - (dim in edges) for dim, n in grid.lengths.items()}
                yield Layout(lengths, grid.before, edges=edges)


def matched(
    what: str, shape: tuple[int, ...], layout: Layout, axes: Sequence[str]
) -> tuple[Dim, ...] | None:
    """The one way in which the layout's lengths fit `shape`. Several ways are refused."""
    readings = list(_arrangements(shape, layout))
    if not readings:
        return None
    if layout.lengths[TIME] == 1 and is_vector(shape) and COMPONENT in readings[0]:
        return None
    orders = [_spelled(dims, layout, axes) for dims in readings]
    if len(readings) > 1:
        raise undecided(
            f"{what} has shape {shape}, and equal lengths leave open which axis is which",
            [Reading(f"{order[0]} first", {"order": ",".join(order)}) for order in orders],
        )
    [order] = orders
    # Components come last by custom; an unmatched axis elsewhere is as often a batch of runs.
    if COMPONENT in order[:-1]:
        as_runs = list(order)
        as_runs[order.index(COMPONENT)] = SAMPLE
        raise undecided(
            f"{what} has shape {shape}, with an axis that no coordinate matches",
            [
                Reading("components", {"order": ",".join(order)}),
                Reading("the first of several runs", {"order": ",".join(as_runs), "sample": 0}),
            ],
        )
    return readings[0]


def ordered(
    order: Sequence[str], shape: tuple[int, ...], layout: Layout, meanings: Mapping[str, Dim]
) -> tuple[Dim, ...] | None:
    """The axes as `order` gives them, if they fit `shape`."""
    if POINTS in order and not layout.scattered:
        return None
    point_axes = iter(range(len(order)))
    given = [next(point_axes) if word == POINTS else meanings[word] for word in order]
    # One `order` serves all fields: scalars lack its c, and MATLAB adds axes of length 1.
    without_components = [dim for dim in given if dim != COMPONENT]
    if len(set(without_components)) < len(without_components):
        return None
    long_axes = [i for i, n in enumerate(shape) if n > 1]
    for dims, places in product((given, without_components), (range(len(shape)), long_axes)):
        if len(dims) != len(places):
            continue
        lengths = {dim: shape[i] for dim, i in zip(dims, places, strict=True)}
        known = all(dim in layout.lengths for dim in dims if isinstance(dim, int))
        if known and all(lengths.get(dim, 1) == n for dim, n in layout.lengths.items()):
            dim_at = dict(zip(places, dims, strict=True))
            return tuple(dim_at.get(i, SINGLE) for i in range(len(shape)))
    return None


def _could_be_edges(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 1 and bool((steps > 0).all() or (steps < 0).all())


def _arrangements(shape: tuple[int, ...], layout: Layout) -> Iterator[tuple[Dim, ...]]:
    """Each way to give every length of the layout an axis of `shape`; a 1 needs none."""
    needed = {dim: n for dim, n in layout.lengths.items() if n > 1}
    choices = [[i for i, n in enumerate(shape) if n == length] for length in needed.values()]
    for places in islice(product(*choices), _MOST_ARRANGEMENTS):
        place = dict(zip(needed, places, strict=True))
        swapped = any(place[a] > place[b] for a, b in layout.before if a in place and b in place)
        if len(set(places)) == len(places) and not swapped:
            dim_at = dict(zip(places, needed, strict=True))
            yield tuple(dim_at.get(i, COMPONENT if n > 1 else SINGLE) for i, n in enumerate(shape))


def _spelled(dims: Sequence[Dim], layout: Layout, axes: Sequence[str]) -> list[str]:
    """`dims` in the words of `order`."""
    return [
        dim if isinstance(dim, str) else POINTS if layout.scattered else axes[dim]
        for dim in dims
        if dim != SINGLE
    ]
