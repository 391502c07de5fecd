"""A tensor grid, or one level of an AMR hierarchy, with any of its cells missing."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.common.arrays import HostOrDevice, namespace
from lrnr_jax.geometry.stencil import Stencil

# Within this share of a cell from its centre, a point takes the cell's own value. Otherwise
# float32's rounding of the point, times the slope of a sea bed, would rival a wave.
SNAP = 1e-3
# A few roundings of a scaled coordinate in float32.
ROUNDING = 5e-7


class Place(NamedTuple):
    """Where N points lie along one axis, between their own cell and the next.

    Attributes:
        own: The nearest cell.
        other: Its neighbour on the point's side.
        share: The neighbour's weight, which is 0 if the two do not touch.
        inside: Whether the point is within its own cell.
        centred: Whether it is at that cell's centre.
    """

    own: Int[HostOrDevice, " N"]
    other: Int[HostOrDevice, " N"]
    share: Float[HostOrDevice, " N"]
    inside: Bool[HostOrDevice, " N"]
    centred: Bool[HostOrDevice, " N"]


@dataclass(frozen=True, eq=False)
class Lattice:
    """Cells at some or all of the crossings of d axes, in scaled coordinates.

    Attributes:
        lines: For each axis, the lower edge, centre and upper edge of its cells, rising.
        keys: The cells that exist, as rising indices into the flattened grid; None for all.
    """

    lines: tuple[Float[np.ndarray, "3 _"], ...]
    keys: Int[np.ndarray, " nodes"] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(line.shape[1] for line in self.lines)

    def __len__(self) -> int:
        return math.prod(self.shape) if self.keys is None else len(self.keys)

    def box(self, *, slack: bool = False) -> Float[np.ndarray, "2 d"]:
        """Its lower and upper corner; with `slack`, as far out as a point counts as inside."""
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
        keys = np.arange(len(self)) if self.keys is None else self.keys
        indices = np.unravel_index(keys, self.shape)
        own = [line[:, index] for line, index in zip(self.lines, indices, strict=True)]
        lower, centres, upper = np.stack(own, axis=-1)
        return centres, (upper - lower).prod(axis=1, dtype=float)

    def locate(
        self, x: Float[HostOrDevice, "N d"], periods: tuple[float, ...]
    ) -> tuple[Stencil, Bool[HostOrDevice, " N"]]:
        """Multilinear weights over the cells that exist, and which points are at a centre.

        The stencil's first node is the point's own cell, wherever that exists.
        """
        xp = namespace(x)
        places = [_place(line, x[:, i], periods[i]) for i, line in enumerate(self.lines)]
        nodes, weights, exists = [], [], []
        for corner in itertools.product((False, True), repeat=len(places)):
            key = xp.zeros_like(places[0].own)
            weight = xp.ones_like(places[0].share)
            for place, across, count in zip(places, corner, self.shape, strict=True):
                key = key * count + (place.other if across else place.own)
                weight = weight * (place.share if across else 1 - place.share)
            node, found = self._find(key)
            nodes.append(node)
            weights.append(xp.where(found, weight, 0))
            exists.append(found)
        table = xp.stack(weights, axis=1)
        total = table.sum(axis=1, keepdims=True)
        numbers = xp.stack(nodes, axis=1)
        heaviest = xp.take_along_axis(numbers, table.argmax(axis=1)[:, None], axis=1)
        numbers = xp.where(xp.stack(exists, axis=1), numbers, heaviest)
        covered = exists[0] & xp.stack([place.inside for place in places]).all(axis=0)
        centred = covered & xp.stack([place.centred for place in places]).all(axis=0)
        return Stencil(numbers, table / xp.where(total > 0, total, 1), covered), centred

    def _find(
        self, key: Int[HostOrDevice, " N"]
    ) -> tuple[Int[HostOrDevice, " N"], Bool[HostOrDevice, " N"]]:
        xp = namespace(key)
        if self.keys is None:
            return key, xp.ones(key.shape, bool)
        keys = xp.asarray(self.keys)
        node = xp.minimum(xp.searchsorted(keys, key), len(keys) - 1).astype(np.int32)
        return node, keys[node] == key


def _place(line: Float[np.ndarray, "3 n"], x: Float[HostOrDevice, " N"], period: float) -> Place:
    xp = namespace(x)
    lower, centres, upper = xp.asarray(line, x.dtype)
    count = len(centres)
    if period:
        x = x - period * xp.round(x / period)
    own = xp.searchsorted((upper[:-1] + lower[1:]) / 2, x).astype(np.int32)
    offset = x - centres[own]
    # A point at the last centre looks back, so that it has a slope too.
    ahead = (offset > 0) | ((offset == 0) & (own < count - 1))
    unwrapped = xp.where(ahead, own + 1, own - 1)
    other = unwrapped % count
    turns = (unwrapped // count).astype(x.dtype)
    width = upper[own] - lower[own]
    slack = SNAP * width + ROUNDING

    gap = xp.where(ahead, lower[other] - upper[own], upper[other] - lower[own]) + turns * period
    touching = (abs(gap) <= slack) & ((turns == 0) | (period > 0))
    distance = xp.where(touching, centres[other] + turns * period - centres[own], 1)
    exact = xp.where(touching, offset / distance, 0)
    # The snap is spread over the interval, to keep the values continuous.
    margin = xp.minimum(slack / abs(distance), 0.25)
    share = xp.clip((exact - margin) / (1 - 2 * margin), 0, 1)
    if xp is not np:
        share = jax.lax.stop_gradient(share) + (exact - jax.lax.stop_gradient(exact))
    inside = (lower[own] - slack <= x) & (x <= upper[own] + slack)
    return Place(own, other, share, inside, abs(offset) <= slack)
