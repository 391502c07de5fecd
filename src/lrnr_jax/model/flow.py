"""The term that carries frames along the flow.

Fine structure usually travels, so interpolation in time at a fixed point smears it. This term
reads each of the nearest frames Rₖ at the point where the structure was at that frame's time:

    Σₖ Lₖ(t) [ α Rₖ(x − (t − tₖ) v) + (1 − α) Rₖ(x) ]

The Lₖ are the Lagrange weights. The velocity v and each field's weight α vary slowly in space.
"""

import itertools
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from lrnr_jax.common.arrays import CACHE_NUMBERS, HostOrDevice, namespace, on_all_cores, slices
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.geometry.stencil import Stencil
from lrnr_jax.model.amplitudes import Spline
from lrnr_jax.model.terms import Location, OfTime, Series

# The number of frames used for each time. Four make the interpolation cubic.
WINDOW = 4
# At most this many pairs of a time and a point are evaluated at once, which bounds the memory.
_PAIRS_PER_BLOCK = 2**13
# At gauges, the term becomes a spline of this degree. Its intervals are halved, up to a limit,
# until the error relative to the term's largest value is below the tolerance.
_GAUGE_DEGREE = 5
_GAUGE_TOLERANCE = 2e-5
_MOST_HALVINGS = 6


@struct.dataclass
class Flow(OfTime):
    """Frames that are interpolated along a velocity. Its coefficient is the time.

    Attributes:
        times: The increasing times tₖ of F frames. The term is constant outside their range.
        frames: The Rₖ at the nodes. Each frame is contiguous, since one time reads only a few.
        guide: For each interval between frames, v and α on a uniform grid.
        box: The first and last point of that grid.
    """

    times: Float[HostOrDevice, " F"]
    frames: Float[HostOrDevice, "F nodes c"]
    guide: Float[HostOrDevice, "F-1 *grid d+c"]
    box: Float[HostOrDevice, "2 d"]
    fields: tuple[int, ...] = struct.field(pytree_node=False)

    def evaluate(
        self, coefficients: Float[HostOrDevice, "T 1"], where: Location
    ) -> Float[HostOrDevice, "T N c"]:
        times, count = coefficients[:, 0], len(where.x)
        on_host = namespace(times, where.x, self.frames) is np
        if count > _PAIRS_PER_BLOCK:

            def of_block(block: slice | Array) -> HostOrDevice:
                return self.evaluate(coefficients, _subset(where, block))

            if on_host:
                return np.hstack(on_all_cores(of_block, slices(count, _PAIRS_PER_BLOCK)))
            # The last block repeats the last point, so that all have one shape.
            rows = jnp.arange(count + -count % _PAIRS_PER_BLOCK).clip(max=count - 1)
            values = jax.lax.map(of_block, rows.reshape(-1, _PAIRS_PER_BLOCK)).swapaxes(0, 1)
            return values.reshape(-1, len(rows), len(self.fields))[:, :count]
        size = _PAIRS_PER_BLOCK // max(count, 1)
        # Under `jax.export` the number of times may be a symbol.
        if not isinstance(times.shape[0], int) or len(times) <= size:
            return self._at(times, where)
        if on_host:
            return np.vstack([self._at(times[block], where) for block in slices(len(times), size)])
        return jax.lax.map(lambda time: self._at(time[None], where)[0], times, batch_size=size)

    def tabulated(self, mesh: Mesh) -> Self:
        frames = np.asarray(self.frames)
        tables = np.empty((len(frames), mesh.rows, frames.shape[2]), frames.dtype)

        def fill(group: slice) -> None:
            tables[group] = mesh.table(frames[group].swapaxes(0, 1)).swapaxes(0, 1)

        on_all_cores(fill, slices(len(frames), CACHE_NUMBERS // frames[0].size + 1))
        return replace(self, frames=tables)

    def at_gauges(self, where: Location) -> Series:
        # The values are fitted at the even samples of each piece, and checked at the odd ones.
        passed = (1 - np.cos(np.linspace(0, np.pi, 2 * _GAUGE_DEGREE + 1))) / 2
        powers = np.vander(passed, _GAUGE_DEGREE + 1)
        knots = np.asarray(self.times, float)
        for halvings in range(_MOST_HALVINGS + 1):
            times = knots[:-1, None] + np.diff(knots)[:, None] * passed
            values = np.stack([self.evaluate(column[:, None], where) for column in times.T], axis=1)
            values = values.reshape(*times.shape, -1)
            pieces = np.linalg.solve(powers[::2], values[:, ::2])
            misses = abs(powers @ pieces - values).max(axis=1)
            rough = (misses > _GAUGE_TOLERANCE * abs(values).max(axis=(0, 1))).any(axis=1)
            if halvings == _MOST_HALVINGS or not rough.any():
                break
            knots = np.union1d(knots, times[rough, _GAUGE_DEGREE])
        return Series(Spline(knots, pieces), self.fields)

    def _at(self, t: Float[HostOrDevice, " T"], where: Location) -> Float[HostOrDevice, "T N c"]:
        assert where.mesh is not None and where.stencil is not None
        xp = namespace(t, where.x, self.frames)
        times = xp.asarray(self.times, t.dtype)
        count, rows, width = self.frames.shape
        size = min(WINDOW, count)
        # Unlike `clip`, this does not halve the derivative at the first and last frame.
        t = xp.where(t < times[0], times[0], xp.where(t > times[-1], times[-1], t))
        interval = xp.searchsorted(times[1:-1], t, side="right")
        window = xp.clip(interval - 1, 0, count - size)[:, None] + xp.arange(size)[None]
        weights = lagrange_weights(times[window], t)

        guide = read_grid(self.guide, self.box, interval, where.x).astype(t.dtype)
        velocity, alpha = guide[:, None, :, :-width], guide[:, None, :, -width:]
        # The axes are times, frames of the window, points and then coordinates or fields.
        elapsed = (t[:, None] - times[window])[:, :, None, None]
        sources = where.x.astype(t.dtype)[None, None] - elapsed * velocity
        first_rows = xp.repeat(window.ravel() * rows, len(where.x))[:, None]

        def read(stencil: Stencil) -> HostOrDevice:
            stencil = stencil._replace(nodes=stencil.nodes + first_rows.astype(stencil.nodes.dtype))
            values = stencil.interpolate(self.frames.reshape(count * rows, width))
            return values.reshape(*sources.shape[:3], width).astype(t.dtype)

        carried = read(where.mesh.locate(sources.reshape(-1, sources.shape[-1])))
        kept = read(Stencil(*(xp.tile(part.T, window.size).T for part in where.stencil)))
        blend = alpha * carried + (1 - alpha) * kept
        return (weights[:, :, None, None] * blend).sum(axis=1)


def _subset(where: Location, rows: slice | Array) -> Location:
    """The location of the points with these row numbers."""
    x, stencil = jax.tree.map(lambda array: array[rows], (where.x, where.stencil))
    return Location(x, stencil, where.mesh)


def lagrange_weights(
    nodes: Float[HostOrDevice, "T S"], t: Float[HostOrDevice, " T"]
) -> Float[HostOrDevice, "T S"]:
    """The Lagrange interpolation weights of each row of `nodes`, at that row's `t`."""
    xp = namespace(nodes, t)
    columns = [xp.ones_like(t)] * nodes.shape[1]
    for i, j in itertools.permutations(range(nodes.shape[1]), 2):
        columns[i] = columns[i] * (t - nodes[:, j]) / (nodes[:, i] - nodes[:, j])
    return xp.stack(columns, axis=1)


def read_grid(
    grids: Float[HostOrDevice, "G *grid channels"],
    box: Float[HostOrDevice, "2 d"],
    which: Int[HostOrDevice, " T"],
    x: Float[HostOrDevice, "N d"],
) -> Float[HostOrDevice, "T N channels"]:
    """Multilinear interpolation at x of the uniform grids `which`; constant outside the `box`."""
    xp = namespace(grids, which, x)
    last = xp.asarray([grids.shape[1:-1]], x.dtype) - 1
    lower, upper = xp.asarray(box, x.dtype)[:, None]
    place = xp.clip((x - lower) / (upper - lower), 0, 1) * last
    cell = xp.minimum(xp.floor(place), last - 1)
    passed, first = place - cell, cell.astype(np.int32)
    table = grids.reshape(-1, grids.shape[-1])
    total = xp.zeros((), x.dtype)
    for corner in itertools.product((0, 1), repeat=x.shape[1]):
        rows, weight = which[:, None].astype(np.int32), xp.ones(len(x), x.dtype)
        for axis, across in enumerate(corner):
            rows = rows * grids.shape[1 + axis] + first[None, :, axis] + across
            weight = weight * (passed[:, axis] if across else 1 - passed[:, axis])
        values = table.take(rows, axis=0, mode="clip").astype(x.dtype)
        total = total + weight[None, :, None] * values
    return total
