"""Find the static part of a field, where that is much larger than the motion: a sea bed, say."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.arrays import memory_blocks
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.snapshots import Snapshots, changed
from lrnr_jax.prepare.nodes import NodeMap
from lrnr_jax.runtime.devices import largest_on_hosts, own_frames, sum_over_hosts

# A field gets a background if its static part varies this many times more than its moving part,
# and so holds 96% of the variance. A front between constant states stays below this ratio. Its
# background would hold an imprint of the front, which the network would have to cancel.
_STATIC_OVER_MOTION = 5.0
# Two fields move together, like a depth and a surface height, if the motion of their difference
# is below this fraction of the motion of the field.
_SAME_MOTION = 0.5
# The decision uses a sample of at most this many frames, numbers in total, and nodes.
_FRAMES = 41
_NUMBERS = 2**24
_NODES = 2**18
# A node with fewer values than this in the sample uses its mean over all frames.
_FEWEST_SAMPLES = 4


def find_background(
    data: Snapshots, nodes: NodeMap, *, always: bool = False
) -> Float[np.ndarray, "nodes C"] | None:
    """The background at each node, or None if no field needs one. It is 0 in the other fields.

    Args:
        data: The frames. In a cluster, each host reads its own frames.
        nodes: The mesh of the frames.
        always: Give every field a background.
    """
    samples = _samples(data, nodes)
    counts = sum_over_hosts(np.isfinite(samples[..., 0]).sum(axis=0).astype(float))
    repeated = np.flatnonzero(counts > 1)
    if not len(repeated):
        return None
    judged = samples[:, repeated[:: math.ceil(len(repeated) / _NODES)]]
    typical = _interquartile_mean(judged)
    moving = judged - typical
    motion = _root_mean_square(moving)
    static = typical.std(axis=0)
    needed = np.logical_or(static > _STATIC_OVER_MOTION * motion, always)
    if not needed.any():
        return None

    # The hosts may have different numbers of frames, but must make the same blocks.
    blocks = memory_blocks(len(counts), _FRAMES * len(data.fields))
    centre = np.concatenate([_interquartile_mean(samples[:, block]) for block in blocks])
    background = np.where((counts >= _FEWEST_SAMPLES)[:, None], centre, _means(data, nodes, centre))
    still = background.copy()
    if len(nodes.mesh.levels) > 1:
        largest = np.array(largest_on_hosts(*np.nanmax(abs(moving), axis=(0, 1))))
        _remove_motion_from_fine_levels(background, data, nodes, largest)
    background[:, ~needed] = 0
    for field in np.argsort(static):
        other = _moves_with(field, moving, static, motion) if needed[field] else None
        if other is not None:
            # Averaging is linear enough that the two fields' shared motion cancels here.
            background[:, field] = still[:, field] - still[:, other] + background[:, other]
    return background


def without_background(
    data: Snapshots, nodes: NodeMap, background: Float[np.ndarray, "nodes C"]
) -> Snapshots:
    """`data` minus its background. Lazy data stays lazy."""
    table, mean = nodes.mesh.table(background, limited=True), background.mean(axis=0)

    def subtract(frame: Frame) -> Frame:
        still = nodes.stencil(frame).interpolate(table, mean)
        return frame._replace(values=frame.values - np.asarray(still))

    return changed(data, subtract, data.fields)


def _samples(data: Snapshots, nodes: NodeMap) -> Float[np.ndarray, "frames nodes C"]:
    """Some of this host's frames, spread over time, with NaN at the nodes that they lack."""
    own = own_frames(len(data))
    count = np.clip(_NUMBERS // (len(nodes.mesh) * len(data.fields)), _FEWEST_SAMPLES, _FRAMES)
    chosen = np.unique(np.linspace(0, len(own) - 1, count).round().astype(int))
    samples = np.empty((len(chosen), len(nodes.mesh), len(data.fields)))
    for row, i in enumerate(chosen):
        samples[row] = nodes.seen(data.frame(own[i]))
    return samples


def _interquartile_mean(
    samples: Float[np.ndarray, "frames nodes C"],
) -> Float[np.ndarray, "nodes C"]:
    """The mean of the middle half of each node's values; NaN for a node without any.

    Like the median, it ignores a passing wave. A persistent wave leaves a smoother imprint in it.
    """
    ordered = np.sort(samples, axis=0)
    count = np.isfinite(ordered).sum(axis=0)
    rank = np.arange(len(ordered))[:, None, None]
    middle = (count // 4 <= rank) & (rank < count - count // 4)
    # Measured from one of the values, so that a field that never changes comes out exactly.
    origin = _mean_over_hosts(np.nan_to_num(ordered[0]), count > 0)
    return origin + _mean_over_hosts(
        np.where(middle, ordered - origin, 0).sum(axis=0), middle.sum(axis=0)
    )


def _means(
    data: Snapshots, nodes: NodeMap, origin: Float[np.ndarray, "nodes C"]
) -> Float[np.ndarray, "nodes C"]:
    """Each node's mean over all the frames that have it, summed as offsets from `origin`."""
    total, count = np.zeros_like(origin), np.zeros_like(origin)
    origin = np.nan_to_num(origin)
    for values in _each_frame(data, nodes):
        total += np.nan_to_num(values - origin)
        count += np.isfinite(values)
    means = origin + _mean_over_hosts(total, count)
    return np.where(np.isnan(means), np.nanmean(means, axis=0), means)


def _remove_motion_from_fine_levels(
    background: Float[np.ndarray, "nodes C"],
    data: Snapshots,
    nodes: NodeMap,
    largest: Float[np.ndarray, " C"],
) -> None:
    """Correct `background` in place for fine cells that exist only while a wave passes.

    The mean of such cells includes part of the wave. The coarser level shows how much: its
    background is known, and its value is the average of the fine cells. This fails if the levels
    hold point samples of the background instead of averages. The shift then exceeds twice the
    `largest` motion seen, and is not applied.
    """
    mesh = nodes.mesh
    x, volumes = mesh.cells()
    ends = np.cumsum([len(level) for level in mesh.levels])
    for level, start, middle, stop in zip(mesh.levels, [0, *ends], ends, ends[1:], strict=False):
        coarse, fine = slice(start, middle), slice(middle, stop)
        within, _ = level.locate(x[middle:])
        parents = np.asarray(within.nodes[:, 0])
        fraction = np.where(within.covered, volumes[middle:] / volumes[coarse][parents], 0)
        around, _ = level.locate(x[fine])

        total, count = np.zeros_like(background[fine]), np.zeros_like(background[fine])
        shifts = np.zeros_like(total)
        for values in _each_frame(data, nodes):
            averages = _averages(values[middle:], parents, fraction, middle - start)
            motion = (
                np.where(np.isnan(values[coarse]), averages, values[coarse]) - background[coarse]
            )
            known = np.asarray(around.interpolate(np.isfinite(motion).astype(float)))
            shift = np.asarray(around.interpolate(np.nan_to_num(motion))) / np.maximum(known, 0.5)
            usable = np.isfinite(values[fine]) & (known > 0.5) & np.asarray(around.covered)[:, None]
            total += np.where(usable, values[fine] - background[fine] - shift, 0)
            shifts += np.where(usable, abs(shift), 0)
            count += usable
        sizes = np.nan_to_num(_mean_over_hosts(shifts, count))
        plausible = np.quantile(sizes, 0.99, axis=0) <= 2 * largest
        background[fine] += np.nan_to_num(_mean_over_hosts(total, count)) * plausible


def _averages(
    values: Float[np.ndarray, "N C"],
    parents: Int[np.ndarray, " N"],
    fraction: Float[np.ndarray, " N"],
    count: int,
) -> Float[np.ndarray, "count C"]:
    """The average of each parent's finer cells; NaN where they do not fill the parent."""
    weights = np.where(np.isfinite(values[:, 0]), fraction, 0)
    filled = np.bincount(parents, weights, count)
    sums = [np.bincount(parents, weights * np.nan_to_num(field), count) for field in values.T]
    return np.stack(sums, axis=1) / np.where(abs(filled - 1) < 1e-3, filled, np.nan)[:, None]


def _moves_with(
    field: int,
    moving: Float[np.ndarray, "frames nodes C"],
    static: Float[np.ndarray, " C"],
    motion: Float[np.ndarray, " C"],
) -> int | None:
    """A field with the same motion as `field` and a smaller static part, if there is one."""
    apart = _root_mean_square(moving - moving[..., field, None])
    others = np.flatnonzero((apart < _SAME_MOTION * motion[field]) & (static < static[field]))
    return int(others[apart[others].argmin()]) if len(others) else None


def _each_frame(data: Snapshots, nodes: NodeMap) -> Iterator[Float[np.ndarray, "nodes C"]]:
    return (nodes.seen(data.frame(i)) for i in own_frames(len(data)))


def _root_mean_square(values: Float[np.ndarray, "frames nodes C"]) -> Float[np.ndarray, " C"]:
    squares = np.nansum(values**2, axis=(0, 1))
    return np.sqrt(_mean_over_hosts(squares, np.isfinite(values).sum(axis=(0, 1))))


def _mean_over_hosts(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The sum of all hosts' totals divided by the sum of their counts; NaN where that is 0."""
    total, count = sum_over_hosts(np.stack([total, count]).astype(float))
    return total / np.where(count > 0, count, np.nan)
