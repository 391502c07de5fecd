"""A tensor grid, or one level of an AMR hierarchy, with any of its cells missing.

Values between the centres follow a cubic spline along each axis, in its second-derivative form.
Let w be the multilinear weights of the 2ᵈ centres around a point, wₐ their factors along axis a,
and hₐ the spacing of the centres along that axis. Then

    u = Σ w [u + Σₐ (wₐ² − 1) hₐ² uₐₐ / 6].

This omits only the mixed fourth derivatives of the tensor spline, and is also of fourth order.
If a centre's neighbour along an axis is missing, a Taylor expansion is used along that axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial, reduce
from operator import and_, mul
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.common.arrays import HostOrDevice, namespace, or_one
from lrnr_jax.geometry.grids import ROUNDING
from lrnr_jax.geometry.stencil import Nearest, Stencil, pytree, with_slope_of

# A point within this fraction of a cell from its centre takes the cell's own value. Otherwise the
# point's float32 rounding error, times the slope of a sea bed, could be as large as a wave.
SNAP = 1e-3
# Up to this many cells along an axis, a dense matrix product is faster than solving for each row.
_MOST_DENSE_CELLS = 1024

# The spline's equations have eigenvalues between 1/3 and 1. Richardson iteration at the Chebyshev
# points of that interval solves them to 0.2% for any mask or period, and much better for smooth
# data. The first step alone gives fourth order, and uses only cells up to two steps away.
_RELAXATIONS = (3 / (2 + np.cos(np.pi * np.arange(6) / 5))).tolist()
# If adjacent steps differ by more than this factor, a parabola would amplify noise: allow a kink.
_MOST_UNEVEN = 8


class Halves(NamedTuple):
    """Half-cells along one axis, each with the neighbour on its side; all, or one per point.

    Attributes:
        own: The index of the cell that the half belongs to.
        other: The index of the neighbouring cell.
        centre: The centre of its own cell.
        least: The lowest offset from that centre that is inside the cell.
        most: The highest such offset.
        slack: Offsets up to this size count as the centre.
        distance: The signed distance to the neighbour's centre, or 0 if the cells do not touch.
        width: The width of its own cell.
        other_width: The width of the neighbour.
    """

    own: Int[HostOrDevice, " n"]
    other: Int[HostOrDevice, " n"]
    centre: Float[HostOrDevice, " n"]
    least: Float[HostOrDevice, " n"]
    most: Float[HostOrDevice, " n"]
    slack: Float[HostOrDevice, " n"]
    distance: Float[HostOrDevice, " n"]
    width: Float[HostOrDevice, " n"]
    other_width: Float[HostOrDevice, " n"]


class Axis(NamedTuple):
    """The search table of one axis: where each half ends, and the `Halves` as rows of numbers."""

    ends: Float[HostOrDevice, " _"]
    halves: Float[HostOrDevice, "9 n"]

    def place(self, x: Float[HostOrDevice, " N"]) -> tuple[Halves, Float[HostOrDevice, " N"]]:
        """The half that each point is in, and the point's offset from its centre."""
        xp = namespace(x)
        index = xp.searchsorted(xp.asarray(self.ends, x.dtype), x)
        own, other, *lengths = xp.asarray(self.halves, x.dtype).take(index, axis=1, mode="clip")
        half = Halves(own.astype(np.int32), other.astype(np.int32), *lengths)
        return half, x - half.centre


@pytree("axes", "keys", "edge_numbers", static=("shape", "edge_count"))
@dataclass(frozen=True, eq=False)
class Lattice:
    """Cells at some or all of the crossings of d axes, in scaled coordinates.

    Attributes:
        lines: For each axis, the lower edges, centres and upper edges of its cells, in order.
        keys: The cells that exist, as sorted indices into the flattened grid; None if all do.
        periods: The period of each axis, or 0; empty if none has one. Points must be wrapped first.
    """

    lines: tuple[Float[np.ndarray, "3 _"], ...]
    keys: Int[np.ndarray, " nodes"] | None = None
    periods: tuple[float, ...] = ()

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The search tables."""
        return tuple(map(_axis, self.lines, self.periods or [0.0] * len(self.lines)))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(line.shape[1] for line in self.lines)

    def __len__(self) -> int:
        return math.prod(self.shape) if self.keys is None else len(self.keys)

    @property
    def volume(self) -> float:
        """The volume of the first cell. On an AMR level, all cells have this volume."""
        return math.prod(float(line[2, 0] - line[0, 0]) for line in self.lines)

    def box(self, *, slack: bool = False) -> Float[np.ndarray, "2 d"]:
        """The lower and upper corner. With `slack`, they include the margin for rounding."""
        corners = []
        for lower, _, upper in self.lines:
            margin = slack * (SNAP * (upper - lower) + ROUNDING)
            corners.append([lower[0] - margin[0], upper[-1] + margin[-1]])
        return np.array(corners, float).T

    @property
    def is_box(self) -> bool:
        """Whether its cells fill `box`."""
        gaps = (lower[1:] - upper[:-1] for lower, _, upper in self.lines)
        return self.keys is None and all(gap.max(initial=0) <= ROUNDING for gap in gaps)

    def cells(self) -> tuple[Float[np.ndarray, "nodes d"], Float[np.ndarray, " nodes"]]:
        """The centre and volume of each cell that exists."""
        centres, volumes = [], np.ones(len(self))
        for axis, (lower, middle, upper) in enumerate(self.lines):
            index = self._indices(axis)
            centres.append(middle[index])
            volumes *= (upper - lower)[index]
        return np.stack(centres, axis=1), volumes

    def nearest(self, x: Float[HostOrDevice, "N d"]) -> Nearest:
        """The cell that holds each point."""
        return self._own(self._places(x))

    def locate(self, x: Float[HostOrDevice, "N d"]) -> tuple[Stencil, Bool[HostOrDevice, " N"]]:
        """Multilinear weights over the cells that exist, and which points are at a centre.

        The stencil's first node is the point's own cell, wherever that exists.
        """
        xp = namespace(x)
        places = self._places(x)
        fractions = []
        for half, offset in places:
            exact = _ratio(offset, half.distance)
            # Snapping to the centres rescales the rest of the interval, so values stay continuous.
            margin = xp.minimum(abs(_ratio(half.slack, half.distance)), 0.25)
            snapped = xp.clip((exact - margin) / (1 - 2 * margin), 0, 1)
            fractions.append(with_slope_of(exact, snapped))
        nodes, weights, exists = self._corners(places, fractions)
        if exists is None:
            # This only changes rounding, but that affects AMR backgrounds and so a seed's network.
            weights = weights / weights.sum(axis=tuple(range(len(places))), keepdims=True)
        _, covered, centred = self._own(places)
        return Stencil(_columns([nodes]), _columns([weights]), covered), centred

    def locate_cubic(
        self, x: Float[HostOrDevice, "N d"], first: int, extra: int
    ) -> tuple[Stencil, Bool[HostOrDevice, " N"]]:
        """`locate` for the spline. Values start at table row `first`, derivatives at `extra`."""
        xp = namespace(x)
        places = self._places(x)
        d = len(places)
        offsets = [_snapped(*place) for place in places]
        fractions = [_ratio(o, half.distance) for o, (half, _) in zip(offsets, places, strict=True)]
        nodes, linear, exists = self._corners(places, fractions)
        edges = xp.asarray(self.edge_numbers).take(nodes, mode="clip")

        rows, weights = [first + nodes], [linear]
        for axis, ((half, _), offset) in enumerate(zip(places, offsets, strict=True)):
            pair = partial(_pair, axis, d)
            # Offsets from each corner to the point and to its neighbour, in that corner's widths.
            to_point = pair(offset / half.width, (offset - half.distance) / half.other_width)
            to_partner = pair(half.distance / half.width, -half.distance / half.other_width)
            usable = pair(xp.ones(len(x), bool), half.distance != 0)
            usable = usable if exists is None else usable & exists
            paired = usable & xp.flip(usable, axis)
            bend = to_point * xp.where(paired, (to_point - 2 * to_partner) / 6, to_point / 2)
            bend, step = linear * bend, linear * xp.where(paired, 0, to_point)
            # The slope of a corner without a neighbour uses the missing neighbour's column.
            slope_rows = extra + d * len(self) + axis * self.edge_count + xp.flip(edges, axis)
            rows.append(xp.where(usable, extra + axis * len(self) + nodes, slope_rows))
            weights.append(bend + xp.flip(step, axis))
            # Every derivative row holds its node's value too.
            weights[0] = weights[0] - bend - step
        _, covered, centred = self._own(places)
        return Stencil(_columns(rows), _columns(weights), covered), centred

    @property
    def derivative_count(self) -> int:
        """The number of its `derivative_rows`."""
        return len(self.shape) * (len(self) + self.edge_count)

    def derivative_rows(
        self, values: Float[np.ndarray, "nodes K"], *, limited: bool
    ) -> list[Float[np.ndarray, "_ K"]]:
        """The rows u + w² uₐₐ at all nodes for each axis a, then u + w uₐ at the boundary nodes.

        Here w is the cell's width. So every row is in the values' units, and weights sum to 1.
        """
        edge = np.flatnonzero(self.edge_numbers >= 0)
        bends, slopes = [], []
        for axis, (lower, _, upper) in enumerate(self.lines):
            widths = (upper - lower).astype(values.dtype)[self._indices(axis), None]
            first, second = self._derivatives(axis, values, limited)
            bends.append(values + widths**2 * second)
            slopes.append(values[edge] + widths[edge] * first[edge])
        return bends + slopes

    @cached_property
    def edge_numbers(self) -> Int[np.ndarray, " nodes"]:
        """An index for each boundary cell (one that lacks a neighbour); −1 for the other cells."""
        edge = np.zeros(len(self), bool)
        for axis in range(len(self.lines)):
            edge |= np.minimum(*self._neighbours(axis)) < 0
        return np.where(edge, np.cumsum(edge, dtype=np.int32) - 1, -1)

    @cached_property
    def edge_count(self) -> int:
        """The number of boundary cells."""
        return int(self.edge_numbers.max()) + 1

    def _places(self, x: Float[HostOrDevice, "N d"]) -> list[tuple[Halves, HostOrDevice]]:
        return [axis.place(x[:, i]) for i, axis in enumerate(self.axes)]

    def _own(self, places: list[tuple[Halves, HostOrDevice]]) -> Nearest:
        node, exists = self._find([half.own for half, _ in places])
        inside = [(half.least <= x) & (x <= half.most) for half, x in places]
        covered = reduce(and_, inside)
        covered = covered if exists is None else covered & exists
        centred = [(-half.slack <= x) & (x <= half.slack) for half, x in places]
        return Nearest(node, covered, reduce(and_, centred, covered))

    def _corners(
        self, places: list[tuple[Halves, HostOrDevice]], fractions: list[HostOrDevice]
    ) -> tuple[HostOrDevice, HostOrDevice, HostOrDevice | None]:
        """The nodes around each point, their weights, and whether they exist: (2, ..., 2, N)."""
        xp, d = namespace(*fractions), len(places)
        indices = [_pair(axis, d, half.own, half.other) for axis, (half, _) in enumerate(places)]
        nodes, exists = self._find(indices)
        weights = reduce(mul, [_pair(axis, d, 1 - t, t) for axis, t in enumerate(fractions)])
        if exists is None:
            return nodes, weights, None
        weights = xp.where(exists, weights, 0)
        corners = tuple(range(d))
        total = weights.sum(axis=corners, keepdims=True)
        # A missing node has no weight. It takes a neighbour's index, so no distant value is read.
        stand_in = xp.where(exists, nodes, 0).max(axis=corners, keepdims=True)
        return xp.where(exists, nodes, stand_in), weights / xp.where(total > 0, total, 1), exists

    def _find(self, indices: list[HostOrDevice]) -> tuple[HostOrDevice, HostOrDevice | None]:
        """The nodes at these indices along the axes, and whether they exist; None if all do."""
        key = indices[0]
        for index, count in zip(indices[1:], self.shape[1:], strict=True):
            key = key * count + index
        return self._look_up(key)

    def _look_up(self, key: HostOrDevice) -> tuple[HostOrDevice, HostOrDevice | None]:
        if self.keys is None:
            return key, None
        xp = namespace(key)
        keys = xp.asarray(self.keys)
        node = xp.minimum(xp.searchsorted(keys, key), len(keys) - 1).astype(np.int32)
        return node, keys[node] == key

    def _indices(self, axis: int) -> Int[np.ndarray, " nodes"]:
        keys = np.arange(len(self), dtype=np.int32) if self.keys is None else self.keys
        return keys // math.prod(self.shape[axis + 1 :]) % self.shape[axis]

    def _neighbours(self, axis: int) -> list[Int[np.ndarray, " nodes"]]:
        """Each node's previous and next neighbour along an axis; −1 where there is none."""
        halves, index = Halves(*self.axes[axis].halves), self._indices(axis)
        keys = np.arange(len(self), dtype=np.int32) if self.keys is None else self.keys
        shifts = (halves.other - halves.own).astype(np.int32) * math.prod(self.shape[axis + 1 :])
        found = []
        for side in (0, 1):
            node, exists = self._look_up(keys + shifts[side::2][index])
            touching = (halves.distance[side::2] != 0)[index]
            found.append(np.where(touching if exists is None else touching & exists, node, -1))
        return found

    def _derivatives(
        self, axis: int, values: Float[np.ndarray, "nodes K"], limited: bool
    ) -> list[Float[np.ndarray, "nodes K"]]:
        """First and second derivatives along an axis. The first is set only at the ends of rows."""
        if self.keys is None and len(self.lines) > 1:
            # All rows of a full grid share one matrix, so they are solved as its right-hand sides.
            line = _line(self, axis)
            rows = values.reshape(math.prod(self.shape[:axis]), len(line), -1).swapaxes(0, 1)
            columns = rows.reshape(len(line), -1)
            if limited or len(line) > _MOST_DENSE_CELLS:
                both = line._derivatives(0, columns, limited)
            else:
                first, second = _derivative_matrices(line, values.dtype)
                both = [np.zeros_like(columns), second @ columns]
                sloped = first.any(axis=1)
                both[0][sloped] = first[sloped] @ columns
            return [part.reshape(rows.shape).swapaxes(0, 1).reshape(values.shape) for part in both]
        distances = np.abs(Halves(*self.axes[axis].halves).distance)
        index = self._indices(axis)
        back, forth = or_one(distances).reshape(-1, 2).T
        behind, ahead = self._neighbours(axis)
        splines = _Splines(behind, ahead, back[index], forth[index])
        ends = np.flatnonzero(np.minimum(behind, ahead) < 0)
        first, second = np.zeros_like(values), splines.second_derivatives(values, limited=limited)
        first[ends] = splines.slopes(values, second, ends, limited=limited)
        return [first, second]


@lru_cache(8)
def _line(grid: Lattice, axis: int) -> Lattice:
    """One row of a full grid."""
    return Lattice(grid.lines[axis : axis + 1], None, grid.periods[axis : axis + 1])


@lru_cache(8)
def _derivative_matrices(line: Lattice, dtype: np.dtype) -> list[Float[np.ndarray, "n n"]]:
    return line._derivatives(0, np.eye(len(line), dtype=dtype), limited=False)


def _axis(line: Float[np.ndarray, "3 n"], period: float) -> Axis:
    lower, centres, upper = line
    count = len(centres)
    own, ahead = np.divmod(np.arange(2 * count), 2)
    turns, other = np.divmod(own + 2 * ahead - 1, count)
    widths = upper - lower
    slack = (SNAP * widths + ROUNDING)[own]
    shift = turns.astype(line.dtype) * period
    gap = np.where(ahead, lower[other] - upper[own], upper[other] - lower[own]) + shift
    touching = (abs(gap) <= slack) & ((turns == 0) | (period > 0))
    distance = touching * (centres[other] + shift - centres[own])
    least, most = (lower - centres)[own] - slack, (upper - centres)[own] + slack
    halves = Halves(
        own, other, centres[own], least, most, slack, distance, widths[own], widths[other]
    )
    # A point at a centre uses the next cell, or else the previous one, so that it has a slope.
    middles = centres + np.where(touching[1::2], -1, 1) * np.minimum(slack[::2], widths / 4)
    ends = np.stack([middles, np.append((upper[:-1] + lower[1:]) / 2, 0)], axis=1)
    return Axis(ends.ravel()[:-1], np.array(halves, float))


def _pair(axis: int, dimension: int, own: HostOrDevice, other: HostOrDevice) -> HostOrDevice:
    """Stack the values of the two sides along an axis, shaped to broadcast to (2, ..., 2, N)."""
    shape = [2 if i == axis else 1 for i in range(dimension)]
    return namespace(own, other).stack([own, other]).reshape(*shape, len(own))


def _columns(blocks: list[HostOrDevice]) -> HostOrDevice:
    """Arrays of shape (2, ..., 2, N) as the columns of one (N, S) array."""
    stacked = namespace(*blocks).stack(blocks)
    return stacked.reshape(math.prod(stacked.shape[:-1]), stacked.shape[-1]).T


def _ratio(length: Float[HostOrDevice, " N"], distance: Float[HostOrDevice, " N"]) -> HostOrDevice:
    """`length` as a fraction of the distance to the neighbour, or 0 if there is none."""
    return length / namespace(distance).where(distance != 0, distance, np.inf)


def _snapped(half: Halves, offset: Float[HostOrDevice, " N"]) -> Float[HostOrDevice, " N"]:
    """The offset, clipped to the cell. It is 0 up to the slack, and unchanged from twice that."""
    xp = namespace(offset)
    offset = xp.clip(offset, half.least, half.most)
    size = xp.clip(2 * (abs(offset) - half.slack), 0, abs(offset))
    return with_slope_of(offset, xp.sign(offset) * size)


class _Splines(NamedTuple):
    """The cubic splines through all the rows of cells along one axis.

    The fields are each node's two neighbours (or −1) and the steps to them, b = `back` and
    f = `forth`. A row ends at a missing cell, so no value crosses land. With D the second divided
    difference, a spline's second derivatives M solve

        (b M₋ + 2 (b + f) M + f M₊) / (3 (b + f)) = D.
    """

    behind: Int[np.ndarray, " nodes"]
    ahead: Int[np.ndarray, " nodes"]
    back: Float[np.ndarray, " nodes"]
    forth: Float[np.ndarray, " nodes"]

    def second_derivatives(
        self, values: Float[np.ndarray, "nodes K"], *, limited: bool
    ) -> Float[np.ndarray, "nodes K"]:
        """M at every node. If `limited`, it is reduced wherever the spline would overshoot."""
        behind, ahead = self.behind, self.ahead
        back, forth = (step.astype(values.dtype)[:, None] for step in (self.back, self.forth))
        uneven = np.maximum(back / forth, forth / back)[:, 0] > _MOST_UNEVEN
        inner = (behind >= 0) & (ahead >= 0) & ~uneven
        before, after = (values - values[behind]) / back, (values[ahead] - values) / forth
        divided = (after - before) * (2 * inner[:, None] / (back + forth))

        # At the end of a row, D is extrapolated from the next two nodes, or copied from the next.
        ends = np.flatnonzero((behind >= 0) != (ahead >= 0))
        inward = np.maximum(behind[ends], ahead[ends])
        further = np.where(ahead[ends] >= 0, ahead[inward], behind[inward])
        further = np.where(inner[inward] & inner[further], further, inward)
        divided[ends] = (2 * divided[inward] - divided[further]) * inner[inward, None]

        # Nodes that are not inner keep their D.
        weight = inner[:, None] / (3 * (back + forth))
        second = divided.copy()
        for relaxation in _RELAXATIONS[: 1 if limited else None]:
            change = divided - second
            for neighbour, step in ((behind, back), (ahead, forth)):
                change -= weight * step * (second.take(neighbour, axis=0) - second)
            second += relaxation * change
        if not limited:
            return second
        # Within the first bound, a cubic between two nodes is monotone. The second allows a crest
        # where three consecutive nodes curve the same way, which never happens next to a jump.
        monotone = np.minimum(abs(before) / back, abs(after) / forth)
        crest = abs(_minmod(_minmod(divided[behind], divided[ahead]), divided))
        bound = 2 * np.maximum(monotone, crest) * inner[:, None]
        bound[ends] = np.minimum(bound[inward], 2 * abs(divided[further]))
        return np.clip(second, -bound, bound)

    def slopes(
        self,
        values: Float[np.ndarray, "nodes K"],
        second: Float[np.ndarray, "nodes K"],
        nodes: Int[np.ndarray, " E"],
        *,
        limited: bool,
    ) -> Float[np.ndarray, "E K"]:
        """The first derivatives at some nodes. If `limited`, they do not extrapolate a jump."""
        total = np.zeros_like(values[nodes])
        count = np.zeros((len(nodes), 1), values.dtype)
        chords = []
        for neighbour, steps in ((self.behind, -self.back), (self.ahead, self.forth)):
            step, other = steps.astype(values.dtype)[:, None], neighbour[nodes]
            exists = (other >= 0)[:, None]
            chord = (values[other] - values[nodes]) / step[nodes]
            total += exists * (chord - step[nodes] * (2 * second[nodes] + second[other]) / 6)
            count += exists
            beyond = (values[neighbour[other]] - values[other]) / step[other]
            chords += [(chord, exists), (beyond, exists & (neighbour[other] >= 0)[:, None])]
        slopes = total / np.maximum(count, 1)
        if not limited:
            return slopes
        # A single chord cannot distinguish a slope from a jump.
        safe = slopes * (sum(exists for _, exists in chords) > 1)
        for chord, exists in chords:
            safe = np.where(exists, _minmod(safe, 2 * chord), safe)
        # Near a crest the chords differ in sign, but the limited curvature shows it to be smooth.
        steps = np.where(self.ahead >= 0, self.forth, self.back)[nodes, None].astype(values.dtype)
        room = 2 * steps * abs(second[nodes])
        return np.clip(slopes, safe - room, safe + room)


def _minmod(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The one nearer to 0, or 0 if their signs differ."""
    return np.clip(a, np.minimum(b, 0), np.maximum(b, 0))
