"""The fields and cells of a frame that the user asked for."""

import re

import numpy as np
from jaxtyping import Bool, Float

from lrnr_jax.common.arguments import positions
from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Cells, Frame
from lrnr_jax.data.lazy import Loaded
from lrnr_jax.data.validation import FrameCheck
from lrnr_jax.formats.names import short_name, suggestion
from lrnr_jax.formats.source import DataError, Options, Reason, Source

_DEPTH_NAME = re.compile(r"(?i)h|(water_?|total_?)?depth")
_NO_DEPTH_NAME = re.compile(r"(?i)z?eta|stage|elev\w*|surface|ssh|level|h?[uv]c?|b|bed|topo\w*")
# A depth may be negative by rounding, but not by this fraction of its largest value.
_UNDERSHOOT = 0.01

# Numbers that stand for "no value": -999, 9999.9, the ends of int16, and anything from 1e20.
_SENTINEL = re.compile(r"-?(9{3,}(\.9+)?|3276[78]|.*e\+[2-9]\d|.*e\+\d{3})")
_SMALLEST_SENTINEL = 999
# They are suspected only when all other values are this many times smaller.
_SENTINEL_GAP = 5
# A sentinel may have passed through float32 on its way.
_SENTINEL_RTOL = 1e-6

_FLAG_NAME = re.compile(r"(?i)flags?|mask(ed)?|(in)?valid|outliers?")
# A full turn, in each unit of angle.
_TURNS = dict.fromkeys(("degree", "degrees", "deg", "°", "degree_true", "degrees_true"), 360.0)
_TURNS |= dict.fromkeys(("radian", "radians", "rad"), 2 * np.pi)
_COMPONENT = re.compile(r"_(\d+|[xyz]{1,2}|real|imag)")


class ChoiceError(DataError):
    """The options are at fault, so skipping the frame would not help."""


class Selection:
    """Keeps the chosen fields and cells of each frame. The first frame sets what they must have.

    Attributes:
        fields: The names of the chosen fields.
        gaps: How many cells have been left out so far because a field is NaN.
        reasons: Why a field was taken for the depth.
    """

    def __init__(self, source: Source, options: Options) -> None:
        self.source = source
        self.fields: list[str] = []
        self.dimension = 0
        self.gaps = 0
        self.reasons: tuple[Reason, ...] = ()
        self._options = options
        self._stored: list[str] = []
        self._columns: list[int] = []
        self._last: Loaded | None = None
        self._suspected = False
        self._angles: dict[int, np.ndarray] = {}

    def load(self, i: int) -> Loaded:
        """Frame i of the source, checked."""
        frame, layout = self.source.load(i)
        label = self.source.label(i)
        if not self._stored:
            self._start(frame, label)
        points, values, volumes = self._keep(frame, label)
        # Frames on one mesh share its arrays, which saves memory and lets later stages see it.
        last, last_layout = self._last or (None, ())
        if last and _same(last.points, points) and _same(last.volumes, volumes):
            points, volumes = last.points, last.volumes
            if isinstance(layout, Cells) and isinstance(last_layout, Cells):
                layout = last_layout if _same(last_layout.simplices, layout.simplices) else layout
        self._last = self._check(Frame(points, values, volumes), label, finite=True), layout
        return self._last

    def close(self) -> None:
        """Free the source's buffers, and the last frame."""
        self._last = None
        self.source.close()

    def forget(self) -> None:
        """Let the next frame set the fields, since the one that did was damaged."""
        self._stored = []

    def _start(self, frame: Frame, label: str) -> None:
        stored = list(self.source.fields or [f"q{i}" for i in range(frame.values.shape[1])])
        asked = self._options.fields or range(len(stored))
        chosen = [own for name in asked for own in _components(name, stored)]
        try:
            self._columns = positions(chosen, stored, "`fields`")
        except ValueError:
            unread = [short_name(r.name) for r in self.source.reasons if r.role == "left out"]
            known = [*stored, *(name for name in unread if name not in chosen)]
            raise ChoiceError(
                f"`fields` is {listing(chosen)}, but {label} has {listing(known)}"
                + suggestion(chosen, known)
            ) from None
        self._stored = stored
        self.fields = [stored[column] for column in self._columns]
        self.dimension = frame.points.shape[1]
        self._check = FrameCheck(self.fields, self.dimension)
        flags = list(filter(_FLAG_NAME.fullmatch, stored))
        if self._options.fields is None and 0 < len(flags) < len(stored):
            others = ",".join(name for name in stored if name not in flags)
            notice(
                f"{label}: {listing(flags)} may mark invalid cells, but is read as a field. Set "
                f"`fields`={others!r} to leave it out; Snapshots.where drops the cells it marks"
            )
        units = (self.source.units.get(name, "").lower() for name in self.fields)
        self._angles = {i: np.array([np.inf, -np.inf]) for i, u in enumerate(units) if u in _TURNS}
        if self._options.dry_tolerance is not None:
            self.reasons = (self._find_depth(frame, label),)

    def _find_depth(self, frame: Frame, label: str) -> Reason:
        """The depth of water, among all stored fields: `fields` has no say in what is dry."""
        stored = self._stored
        if self.source.depth in stored:
            return Reason(str(self.source.depth), "depth", "the file states it")
        if named := sorted(filter(_DEPTH_NAME.fullmatch, stored), key=lambda name: name != "h"):
            return Reason(named[0], "depth", "its name stands for the depth of water")
        if {"eta", "B"} <= set(stored):
            return Reason("eta - B", "depth", "it is the surface minus the bed")
        first = frame.values[:, 0]
        negative = np.fmin.reduce(first) < -_UNDERSHOOT * abs(np.fmax.reduce(first))
        if negative or _NO_DEPTH_NAME.fullmatch(stored[0]):
            raise ChoiceError(
                f"`dry_tolerance` needs the depth of water, but {label} has only "
                f"{listing(stored)}; write the depth as a field h, or leave the option out"
            )
        notice(f"no field is named h, so the first, {stored[0]}, is taken for the depth of water")
        return Reason(stored[0], "depth", "it is the first field, and is not negative")

    def _dry(self, values: Float[np.ndarray, "N C"]) -> Bool[np.ndarray, " N"]:
        if self._options.dry_tolerance is None:
            return np.zeros(len(values), bool)
        column = dict(zip(self._stored, values.T, strict=True))
        name = self.reasons[0].name
        depth = column[name] if name in column else column["eta"] - column["B"]
        dry = depth <= self._options.dry_tolerance
        return dry if self.source.nan == "damage" else dry | np.isnan(depth)

    def _keep(self, frame: Frame, label: str) -> Frame:
        points, values, volumes = frame
        if (points.shape[1], values.shape[1]) != (self.dimension, len(self._stored)):
            raise DataError(
                f"{label} has {values.shape[1]} fields in {points.shape[1]}d, but the frames "
                f"before it have {len(self._stored)} in {self.dimension}d; is it from another run?"
            )
        drop = self._dry(values)
        if self._options.fields is not None:
            values = values[:, self._columns]
        for sentinel in self._options.missing or ():
            drop |= np.isclose(values, sentinel, rtol=_SENTINEL_RTOL, atol=0).any(axis=1)
        if not np.isfinite(values).all():
            if self.source.nan != "damage":
                gaps = np.isnan(values).any(axis=1) & ~drop
                self.gaps += int(gaps.sum())
                drop |= gaps
            faults = ~(np.isfinite(values) | drop[:, None])
            if faults.any():
                cell, column = np.argwhere(faults)[0]
                fault = "NaN" if np.isnan(values[cell, column]) else "infinite"
                raise DataError(
                    f"{label}: field {self.fields[column]!r} is {fault} at "
                    f"{points[cell].tolist()}, as when a run diverges"
                )
        if drop.all():
            raise DataError(f"{label} has no cells left: all are masked, NaN or dry")
        if drop.any():
            points, values, volumes = (a.compress(~drop, axis=0) for a in (points, values, volumes))
        # Formats in which NaN is damage have no way to mark a missing value.
        if self.source.nan != "damage" and not self._suspected:
            self._suspect_sentinel(values, label)
        self._suspect_wrapping(values, label)
        return Frame(points, values, volumes)

    def _suspect_wrapping(self, values: Float[np.ndarray, "N C"], label: str) -> None:
        """Point out an angle whose values so far span more than half a turn."""
        for i, ends in list(self._angles.items()):
            ends[:] = min(ends[0], values[:, i].min()), max(ends[1], values[:, i].max())
            name = self.fields[i]
            if np.ptp(ends) > _TURNS[self.source.units[name].lower()] / 2:
                del self._angles[i]
                notice(
                    f"{label}: the angle {name} runs from {ends[0]:.4g} to {ends[1]:.4g}, so it "
                    "may wrap around. A model takes that for a jump, and predicts the opposite "
                    "direction within it. Fit its sine and cosine instead, and take their arctan2"
                )

    def _suspect_sentinel(self, values: Float[np.ndarray, "N C"], label: str) -> None:
        if max(values.max(), -values.min()) < _SMALLEST_SENTINEL:
            return
        for name, column in zip(self.fields, values.T, strict=True):
            extreme = max(column.min(), column.max(), key=abs)
            if not _SENTINEL.fullmatch(f"{extreme:.7g}"):
                continue
            others = abs(column[column != extreme])
            if others.size and _SENTINEL_GAP * others.max() < abs(extreme):
                self._suspected = True
                notice(
                    f"{label}: {name} holds {extreme:.7g}, far from its other values. If that "
                    f"stands for no value, set `missing`={extreme:.7g} to leave such cells out"
                )
                return


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one is other or np.array_equal(one, other)


def _components(name: str | int, stored: list[str]) -> list[str | int]:
    """The fields that a name stands for: itself, or all the components of a vector."""
    if not isinstance(name, str) or name in stored:
        return [name]
    parts = [own for own in stored if own.startswith(name) and _COMPONENT.fullmatch(own, len(name))]
    return [*parts] or [name]
