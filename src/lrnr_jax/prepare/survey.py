"""Choose log scales, and survey the data in one pass for its ranges, mesh and fingerprint."""

import hashlib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.common.affine import Affine, logarithms
from lrnr_jax.common.arguments import positions
from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.snapshots import Snapshots, changed, layout_of
from lrnr_jax.geometry.meshing import CellUnion
from lrnr_jax.model.units import Units
from lrnr_jax.runtime.devices import (
    check_alike_on_hosts,
    own_frames,
    sum_over_hosts,
    watching_hosts,
)

# Fields outside this range of sizes would overflow or underflow in float32.
_SMALLEST_FIELD = 1e-32
_LARGEST_FIELD = 1e37
# A smooth fit undershoots a jump by about this fraction of its height (Gibbs's phenomenon).
_UNDERSHOOT = 0.09
# Values under this fraction of a field's range are zero to float32's precision.
_ZERO = 1e-7

# A fit resolves about four decades below a field's largest value. Values more than sixteen
# decades (float64's precision) below it are a negligible tail, like that of a Gaussian pulse.
_UNRESOLVED_DECADES = (4, 16)


@dataclass(frozen=True)
class Survey:
    """The result of one pass over the data.

    Attributes:
        units: The maps that scale the data.
        counts: The number of cells in each frame.
        fingerprint: A hash of the data, which a checkpoint uses to recognise it.
        evenness: The mean absolute deviation divided by the standard deviation, in the field where
            this is smallest. It is about 0.8 for noise, and near 0 for a field that is constant
            outside a small region.
        cells: The distinct cells of this host's frames.
        least: The smallest value of each field.
        most: The largest value of each field.
    """

    units: Units
    counts: Int[np.ndarray, " T"]
    fingerprint: str
    evenness: float
    cells: CellUnion
    least: Float[np.ndarray, " C"]
    most: Float[np.ndarray, " C"]


@watching_hosts()
def survey(data: Snapshots) -> Survey:
    """Survey every frame. In a cluster each host reads its own, and all get the same answer."""
    frames = np.zeros(len(data), _summary_type(data.dimension, len(data.fields)))
    if jax.process_count() > 1:
        # Runs of a sweep often share their times and first frame, so all hosts read the last.
        last = [zlib.crc32(np.ascontiguousarray(array).data) for array in data.frame(-1)]
        described = data.fields, data.times.tolist(), data.parameters.tolist(), last
        check_alike_on_hosts(described, "their data")
    cells = CellUnion()
    summarise = _Summariser(data.fields)
    for i in own_frames(len(data)):
        frames[i] = summarise(data.frame(i), i)
        cells.add(data.frame(i), layout_of(data, i))
    table = sum_over_hosts(frames.view(float).reshape(len(data), -1))
    frames = table.view(frames.dtype)[:, 0]

    values, evenness = _scale_of_fields(frames, data.fields)
    nonnegative = _bounded_by_zero(frames["least"], frames["most"].max(axis=0), data)
    units = Units(
        Affine.spanning(["t"], [data.times.min()], [data.times.max()]),
        Affine.spanning(data.parameter_names, data.parameters.min(0), data.parameters.max(0)),
        Affine.spanning(data.axes, frames["lower"].min(axis=0), frames["upper"].max(axis=0)),
        values,
        data.metadata,
        nonnegative=tuple(nonnegative.tolist()) if nonnegative.any() else (),
    )
    # Released checkpoints hold exactly this hash, which leaves out the absolute deviations.
    hashed = (table[:, : -len(data.fields)], data.times, data.parameters)
    fingerprint = hashlib.sha256(b"".join(part.tobytes() for part in hashed)).hexdigest()
    least, most = frames["least"].min(axis=0), frames["most"].max(axis=0)
    return Survey(units, frames["cells"].astype(int), fingerprint, evenness, cells, least, most)


def _bounded_by_zero(
    minima: Float[np.ndarray, "T C"], most: Float[np.ndarray, " C"], data: Snapshots
) -> Bool[np.ndarray, " C"]:
    """Which fields the data shows to be bounded by zero, given each frame's smallest values.

    Positive values alone are no evidence. Either the minimum is zero in two consecutive frames, as
    for a water depth. Or it stays close to zero with no trend to cross zero, as for a density near
    a strong shock.
    """
    least = minima.min(axis=0)
    span = most - least
    rests, heads_through = np.zeros((2, len(span)), bool)
    for run in data.runs():
        own = minima[run]
        zero = own <= _ZERO * span
        rests |= (zero[1:] & zero[:-1]).any(axis=0)
        # Extrapolate: assume that the change over the last quarter of the run happens again.
        heads_through |= 2 * own[-1] < own[3 * (len(run) - 1) // 4]
    stays_close = np.median(minima, axis=0) < _UNDERSHOOT * span
    return (least >= 0) & (span > 0) & (rests | (stays_close & ~heads_through))


def _summary_type(dimension: int, fields: int) -> np.dtype:
    """A record of one frame. It is all float64, so that hosts can exchange a table of them."""
    by_axis = [(name, float, (dimension,)) for name in ("lower", "upper")]
    statistics = ("least", "most", "mean", "variance", "absolute_deviation")
    by_field = [(name, float, (fields,)) for name in statistics]
    return np.dtype([("cells", float), ("checksum", float), *by_axis, *by_field])


class _Summariser:
    """Computes the entries of `_summary_type`. A mesh shared by frames is processed only once."""

    def __init__(self, fields: tuple[str, ...]) -> None:
        self._fields = fields
        self._last: Frame | None = None

    def __call__(self, frame: Frame, index: int) -> tuple[float | np.ndarray, ...]:
        last, self._last = self._last, frame
        if last is None or frame.points is not last.points or frame.volumes is not last.volumes:
            x = np.ascontiguousarray(frame.points.T)
            self._checksum = zlib.crc32(
                np.ascontiguousarray(frame.volumes).data, zlib.crc32(x.data)
            )
            self._box = x.min(axis=1), x.max(axis=1)
        y = np.ascontiguousarray(frame.values.T)
        least, most = y.min(axis=1), y.max(axis=1)
        for name, size in zip(self._fields, np.maximum(-least, most), strict=True):
            if size > _LARGEST_FIELD:
                raise ValueError(
                    f"frame {index}, field {name!r} reaches {size:.1e}, too large for float32; "
                    "rescale it, or leave out the cells that hold a fill value"
                )
        mean = y.mean(axis=1)
        absolute_deviation = abs(y - mean[:, None]).mean(axis=1)
        checksum = zlib.crc32(y.data, self._checksum)
        statistics = least, most, mean, y.var(axis=1), absolute_deviation
        return y.shape[1], checksum, *self._box, *statistics


def _scale_of_fields(frames: np.ndarray, fields: tuple[str, ...]) -> tuple[Affine, float]:
    """The map to mean 0 and deviation 1 over all cells, and the evenness."""
    weights: Float[np.ndarray, " T"] = frames["cells"] / frames["cells"].sum()
    mean = weights @ frames["mean"]
    shift = frames["mean"] - mean
    deviation = np.sqrt(weights @ (frames["variance"] + shift**2))
    least = frames["least"].min(axis=0)
    constant = least == frames["most"].max(axis=0)
    for name, size in zip(fields, np.where(constant, abs(least), deviation), strict=True):
        if 0 < size < _SMALLEST_FIELD:
            raise ValueError(
                f"field {name!r} is of size {size:.1e}, too small for float32; rescale it"
            )
    absolute_deviation = weights @ (frames["absolute_deviation"] + abs(shift))
    evenness = (absolute_deviation[~constant] / deviation[~constant]).min(initial=1)
    values = Affine.of(fields, np.where(constant, least, mean), np.where(constant, 0, deviation))
    return values, float(evenness)


def log_names(given: Sequence[str] | None, data: Snapshots) -> tuple[str, ...]:
    """The names in `Config.log`, checked. With None, the parameters that suit a log scale."""
    columns = dict(zip(data.parameter_names, data.parameters.T, strict=True))
    if given is None:
        chosen = tuple(name for name, values in columns.items() if _suits_log_scale(values))
        if chosen:
            notice(
                f"the model takes {listing(chosen)} on a log scale, on which the runs are spread "
                "more evenly; set `log` to false for a linear scale"
            )
        return chosen
    if given:
        positions(given, (*data.fields, *data.parameter_names), "`log`")
    for name in given:
        if name in columns:
            _check_positive(name, columns[name])
    return tuple(given)


def marks(names: Sequence[str], chosen: Sequence[str]) -> tuple[bool, ...]:
    """For each of `names`, whether it is chosen; empty if none is."""
    marked = tuple(name in chosen for name in names)
    return marked if any(marked) else ()


def with_logarithms(data: Snapshots, log_fields: tuple[bool, ...]) -> Snapshots:
    """`data` with the logarithm of the marked fields."""

    def change(frame: Frame) -> Frame:
        for column in np.flatnonzero(log_fields):
            _check_positive(data.fields[column], frame.values[:, column])
        return frame._replace(values=logarithms(frame.values, log_fields))

    return changed(data, change, data.fields) if any(log_fields) else data


def suggest_log_fields(
    fields: Sequence[str], least: Float[np.ndarray, " C"], most: Float[np.ndarray, " C"]
) -> None:
    """Give a notice for each positive field whose small values a linear scale would lose."""
    for name, low, high in compress(zip(fields, least, most, strict=True), least > 0):
        if _UNRESOLVED_DECADES[0] < np.log10(high) - np.log10(low) < _UNRESOLVED_DECADES[1]:
            notice(
                f"field {name!r} runs from {low:.2g} to {high:.2g}, and the model will not resolve "
                "its small values; if they matter, name it in `log`"
            )


def _suits_log_scale(values: Float[np.ndarray, " T"]) -> bool:
    """Whether the values span a decade or more, and their logarithms are more evenly spaced."""
    values = np.unique(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return False

    def unevenness(x: np.ndarray) -> float:
        return float(abs(x - np.linspace(x[0], x[-1], len(x))).mean() / np.ptp(x))

    return unevenness(np.log(values)) < unevenness(values)


def _check_positive(name: str, values: Float[np.ndarray, " N"]) -> None:
    if values.min() <= 0:
        raise ValueError(
            f"`log` names {name!r}, which falls to {values.min():g}, and a log scale needs "
            "positive values; leave it out of `log`, or first raise its values to a positive floor"
        )
