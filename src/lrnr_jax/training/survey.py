"""One pass over the data, for its units, its size and a fingerprint."""

import hashlib
import zlib
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network.units import Affine, Units
from lrnr_jax.runtime.devices import alike_on_hosts, own_frames, sum_over_hosts, watching_hosts


@dataclass(frozen=True)
class Survey:
    """The units that scale the data, the cells of each frame, and a hash of it all.

    `evenness` is the least, over the fields, of the mean absolute deviation over the standard
    one: about 0.8 for noise, and near 0 for a field that is constant outside a small region.
    """

    units: Units
    counts: Int[np.ndarray, " T"]
    fingerprint: str
    evenness: float


@watching_hosts()
def survey(data: Snapshots) -> Survey:
    """Survey every frame. In a cluster each host reads its own, and all get the same answer."""
    d, c = data.dimension, len(data.fields)
    table = np.zeros((len(data), 2 + 2 * d + 5 * c))
    if not alike_on_hosts((table.shape, data.times.tolist(), data.parameters.tolist())):
        raise ValueError("data differs between the hosts; give each the same frames and fields")
    last = None
    for i in own_frames(len(data)):
        points, values, volumes = frame = data.frame(i)
        if last is None or points is not last.points or volumes is not last.volumes:
            x = np.ascontiguousarray(points.T)
            mesh = zlib.crc32(np.ascontiguousarray(volumes).data, zlib.crc32(x.data))
            box = np.concatenate([x.min(1), x.max(1)])
        y, last = np.ascontiguousarray(values.T), frame
        extremes = np.array([y.min(1), y.max(1)])
        _check_range(extremes.T, data.fields, i)
        checksum = zlib.crc32(y.data, mesh)
        moments = y.mean(1), y.var(1), abs(y - y.mean(1, keepdims=True)).mean(1)
        table[i] = np.concatenate([[len(points), checksum], box, *extremes, *moments])
    table = sum_over_hosts(table)
    counts, _, lower, upper, least, most, means, variances, gaps = np.split(
        table, np.cumsum([1, 1, d, d, c, c, c, c]), axis=1
    )
    share = counts[:, 0] / counts.sum()
    mean = share @ means
    deviation = np.sqrt(share @ (variances + (means - mean) ** 2))
    constant = least.min(axis=0) == most.max(axis=0)
    for name, size in zip(data.fields, np.where(constant, abs(least[0]), deviation), strict=True):
        if 0 < size < 1e-32:
            raise ValueError(
                f"field {name!r} is of size {size:.1e}, too small for float32; rescale it"
            )
    units = Units(
        Affine.spanning(["t"], [data.times.min()], [data.times.max()]),
        Affine.spanning(data.parameter_names, data.parameters.min(0), data.parameters.max(0)),
        Affine.spanning(data.axes, lower.min(axis=0), upper.max(axis=0)),
        Affine.of(
            data.fields, np.where(constant, least[0], mean), np.where(constant, 0, deviation)
        ),
    )
    parts = (table[:, :-c], data.times, data.parameters)
    fingerprint = hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()
    evenness = (share @ (gaps + abs(means - mean)))[~constant] / deviation[~constant]
    return Survey(units, counts[:, 0].astype(int), fingerprint, float(evenness.min(initial=1)))


def _check_range(columns: np.ndarray, fields: tuple[str, ...], frame: int) -> None:
    for name, size in zip(fields, abs(columns).max(axis=1), strict=True):
        if size > 1e37:
            raise ValueError(
                f"frame {frame}, field {name!r} reaches {size:.1e}, too large for float32; "
                "rescale it, or leave out the cells that hold a fill value"
            )
