"""From a reader's index to `Snapshots`: the chosen cells of each frame, read now or on use."""

import re
import threading
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arguments import positions
from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Cells, Deferred, Frame, Loaded
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.data.snapshots import Snapshots, axis_names, one_run
from lrnr_jax.data.validation import FrameCheck, names_for
from lrnr_jax.formats.recognise import Input, absolute, name_of, open_source
from lrnr_jax.formats.roles import geographic_unit, short_name, suggestion
from lrnr_jax.formats.source import Damaged, DataError, Options, Reason, Source, check_size

# Data that would take more memory than this stays in its files.
LAZY_BYTES = 2**29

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
    """Keeps the chosen fields and cells of each frame. The first good frame sets the fields.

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
        self._started = False
        self._suspected = False
        self._angles: dict[int, np.ndarray] = {}

    def load(self, i: int) -> Loaded:
        """Frame i of the source, checked."""
        frame, layout = self.source.load(i)
        label = self.source.label(i)
        if not self._started:
            self._start(frame, label)
        frame = self._keep(frame, label)
        # Frames on one mesh share its arrays. That saves memory, and shows that the mesh is fixed.
        last, last_layout = self._last or (None, ())
        if last and _same(last.points, frame.points) and _same(last.volumes, frame.volumes):
            frame = last._replace(values=frame.values)
            if isinstance(layout, Cells) and isinstance(last_layout, Cells):
                layout = last_layout if _same(last_layout.simplices, layout.simplices) else layout
        self._last = self._check(frame, label, finite=True), layout
        self._started = True
        return self._last

    def close(self) -> None:
        """Free the source's buffers, and the last frame."""
        self._last = None
        self.source.close()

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
        """The depth of water, among all stored fields: `fields` does not affect what is dry."""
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

    def _keep(self, frame: Frame, label: str) -> Frame:
        points, values, volumes = frame
        if (points.shape[1], values.shape[1]) != (self.dimension, len(self._stored)):
            raise DataError(
                f"{label} has {values.shape[1]} fields in {points.shape[1]}d, but the frames "
                f"before it have {len(self._stored)} in {self.dimension}d; is it from another run?"
            )
        drop = np.zeros(len(values), bool)
        if self._options.dry_tolerance is not None:
            column = dict(zip(self._stored, values.T, strict=True))
            name = self.reasons[0].name
            depth = column[name] if name in column else column["eta"] - column["B"]
            drop = depth <= self._options.dry_tolerance
            if self.source.nan != "damage":
                drop |= np.isnan(depth)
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
                cell, field = np.argwhere(faults)[0]
                fault = "NaN" if np.isnan(values[cell, field]) else "infinite"
                raise DataError(
                    f"{label}: field {self.fields[field]!r} is {fault} at "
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
        """Report an angle whose values so far span more than half a turn."""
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


def collect(
    path: Input,
    options: Options,
    *,
    names: Sequence[str] | None,
    skip_damaged: bool,
    lazy: bool | None,
) -> tuple[Snapshots, Source]:
    """The frames at `path` in order of time, and the source that they came from."""

    def damaged(error: ValueError) -> None:
        if not skip_damaged:
            raise DataError(f"{error}. Set `skip_damaged` to leave this frame out") from error
        notice(f"skipped a frame: {error}")

    source = _open_timed(path, options, damaged)
    selection = Selection(source, options)
    try:
        kept, held = _scan(selection, damaged, lazy, every=skip_damaged)
    finally:
        selection.close()
    if selection.gaps and source.nan == "gap":
        extent = "over all frames" if held or skip_damaged else "in the frames read so far"
        notice(
            f"left out {selection.gaps:,} cells, {extent}, where a field is NaN, empty or masked"
        )

    frames: Sequence[Loaded | Deferred] = held
    if not held:
        files = _Files(path, options, selection)
        frames = [Deferred(partial(files.load, i), files.release) for i in kept]
    fields = names_for(names, selection.fields, "names")
    axes = axis_names(source.axes, selection.dimension)
    units = {axis: source.units.get(axis, "") for axis in axes}
    units = {axis: geographic_unit(axis, unit) or unit for axis, unit in units.items()}
    units |= {n: source.units.get(old, "") for n, old in zip(fields, selection.fields, strict=True)}
    known = tuple((name, unit) for name, unit in units.items() if unit)
    metadata = Metadata(known, source.time_units or "", source.calendar or "")
    data = one_run(np.array(source.times[kept], float), frames, fields, axes, metadata)
    return data, replace(source, reasons=(*source.reasons, *selection.reasons))


def _open_timed(path: Input, options: Options, damaged: Damaged) -> Source:
    """The source at `path`, with a time for every frame."""
    source = open_source(path, options, damaged)
    if not np.isnan(source.times).all():
        return source
    count = len(source.times)
    if count > 1 or not options.step:
        notice(f"{name_of(path)} has no times; {'counting from' if count > 1 else 'taking t ='} 0")
    return replace(source, times=np.arange(float(count)))


def _scan(
    selection: Selection, damaged: Damaged, lazy: bool | None, *, every: bool
) -> tuple[list[int], list[Loaded]]:
    """The numbers of the frames to keep, and the frames themselves unless they are to be lazy.

    Only the first lazy frame is read, unless `every` asks to search all of them for damage.
    """
    source = selection.source
    _check_resolution(source)
    _report_overlap(source)
    kept: list[int] = []
    held: list[Loaded] = []
    repeats: list[int] = []
    held_bytes = 0
    held_numbers = 0
    for place, i in enumerate(np.argsort(source.times, kind="stable").tolist()):
        if kept and source.times[i] == source.times[kept[-1]]:
            repeats.append(i)
            continue
        if lazy and kept and not every:
            kept.append(i)
            continue
        try:
            loaded = selection.load(i)
        except ChoiceError:
            raise
        except DataError as error:
            damaged(error)
            continue
        kept.append(i)
        if lazy:
            continue

        # The frames still to come are taken to be as large as this one.
        points, values, volumes = loaded[0]
        to_come = len(source.times) - place - 1
        shares_cells = not held or points is held[-1][0].points
        frame_bytes = values.nbytes + (0 if shares_cells else points.nbytes + volumes.nbytes)
        if isinstance(cells := loaded[1], Cells) and held and cells is not held[-1][1]:
            frame_bytes += cells.vertices.nbytes + cells.simplices.nbytes
        held.append(loaded)
        held_bytes += frame_bytes
        held_numbers += values.size
        if lazy is None and held_bytes + frame_bytes * to_come > LAZY_BYTES:
            lazy = True
            held = []
        else:
            what = f"The run, judged at {source.label(i)},"
            check_size(held_numbers + values.size * to_come, what)
    if not kept:
        raise DataError(f"{source.label(0)} and every other frame are damaged; nothing is left")
    if repeats:
        more = f", and so do {len(repeats) - 1} more" if repeats[1:] else ""
        first = source.label(repeats[0])
        notice(f"{first} repeats the time of an earlier frame{more}; the first is kept")
    return kept, held


def _report_overlap(source: Source) -> None:
    """Report a restart that goes over old times without repeating them exactly."""
    times = source.times
    pieces = np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) < 0) + 1)
    for before, after in pairwise(piece for piece in pieces if len(piece) > 1):
        first, last = times[before[[0, -1]]]
        inside = times[after][(first < times[after]) & (times[after] < last)]
        if not np.isin(inside, times[before]).all():
            notice(
                f"time runs back from {last:.9g} to {times[after[0]]:.9g} at "
                f"{source.label(int(after[0]))}, as after a restart. The two stretches overlap, "
                "and the frames of both are kept; if they differ, remove those of one"
            )
            return


def _check_resolution(source: Source) -> None:
    """Refuse times that repeat because float32 rounded them together, and not by a restart."""
    distinct, counts = np.unique(source.times, return_counts=True)
    if (counts == 1).all() or abs(distinct).max() > np.finfo(np.float32).max:
        return
    single = distinct.astype(np.float32)
    step = float(np.spacing(abs(single).max()))
    # With one distinct time there is no gap to compare, but a float32 step over 1 is too coarse.
    crowded = np.diff(distinct).min() <= step if len(distinct) > 1 else step > 1
    if crowded and (single == distinct).all():
        repeated = distinct[counts > 1][0]
        label = source.label(int(np.flatnonzero(source.times == repeated)[1]))
        raise DataError(
            f"{label} repeats a time because float32 lost the difference: near {repeated:.9g} it "
            f"steps by {step:g}. Write the times in float64, or count them from the run's start"
        )


class _Files:
    """Reads lazy frames for any thread. In another process, it opens the path again."""

    def __init__(self, path: Input, options: Options, selection: Selection) -> None:
        self._path = absolute(path)
        self._options = options
        self._times = selection.source.times
        self._lock = threading.RLock()
        self._selection: Selection | None = selection
        weakref.finalize(self, selection.source.close)

    def load(self, i: int) -> Loaded:
        """Frame i of the source."""
        with self._lock:
            selection = self._selection = self._selection or self._reopen()
            had_gaps = selection.gaps > 0
            loaded = selection.load(i)
            if selection.gaps and not had_gaps and selection.source.nan == "gap":
                label = selection.source.label(i)
                notice(f"{label}: leaving out cells where a field is NaN, empty or masked")
            return loaded

    def release(self) -> None:
        """Free the source's buffers."""
        with self._lock:
            if self._selection:
                self._selection.close()

    def _reopen(self) -> Selection:
        source = _open_timed(self._path, self._options, lambda _: None)
        if not np.array_equal(source.times, self._times):
            source.close()
            raise DataError(f"{name_of(self._path)} has changed since it was read; read it again")
        weakref.finalize(self, source.close)
        return Selection(source, self._options)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_selection": None, "_lock": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one is other or np.array_equal(one, other)


def _components(name: str | int, stored: list[str]) -> list[str | int]:
    """The fields that a name stands for: itself, or all the components of a vector."""
    if not isinstance(name, str) or name in stored:
        return [name]
    parts = [own for own in stored if own.startswith(name) and _COMPONENT.fullmatch(own, len(name))]
    return [*parts] or [name]
