"""From a reader's index to `Snapshots`: the chosen cells of each frame, read now or on use."""

import threading
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from lrnr_jax.common.notices import notice
from lrnr_jax.data.frame import Cells
from lrnr_jax.data.lazy import Deferred, Loaded
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.data.snapshots import Snapshots, axis_names, one_run
from lrnr_jax.data.validation import names_for
from lrnr_jax.formats.masking import ChoiceError, Selection
from lrnr_jax.formats.names import geographic_unit
from lrnr_jax.formats.recognise import Input, absolute, name_of, open_source
from lrnr_jax.formats.source import Damaged, DataError, Options, Source, check_size

# Data that would take more memory than this stays in its files.
LAZY_BYTES = 2**29


def collect(
    path: Input,
    options: Options,
    *,
    names: Sequence[str] | None,
    skip_damaged: bool,
    lazy: bool | None,
) -> tuple[Snapshots, Source]:
    """The frames at `path` in order of time, and the index that they came from."""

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
    metadata = _metadata(source, dict(zip(fields, selection.fields, strict=True)), axes)
    data = one_run(np.array(source.times[kept], float), frames, fields, axes, metadata)
    return data, replace(source, reasons=(*source.reasons, *selection.reasons))


def _open_timed(path: Input, options: Options, damaged: Damaged) -> Source:
    """The source at `path`, with a time for every frame."""
    source = open_source(path, options, damaged)
    if np.isnan(source.times).all():
        count = len(source.times)
        if count > 1 or not options.step:
            start = "counting from" if count > 1 else "taking t ="
            notice(f"{name_of(path)} has no times; {start} 0")
        return replace(source, times=np.arange(float(count)))
    return source


def _metadata(source: Source, stored_names: dict[str, str], axes: Sequence[str]) -> Metadata:
    """The source's units, under the names that the user gave to the fields."""
    units = {axis: source.units.get(axis, "") for axis in axes}
    units = {axis: geographic_unit(axis, unit) or unit for axis, unit in units.items()}
    units |= {name: source.units.get(stored, "") for name, stored in stored_names.items()}
    known = tuple((name, unit) for name, unit in units.items() if unit)
    return Metadata(known, source.time_units or "", source.calendar or "")


def _scan(
    selection: Selection, damaged: Damaged, lazy: bool | None, *, every: bool
) -> tuple[list[int], list[Loaded]]:
    """The numbers of the frames to keep, and unless they are to be lazy, the frames.

    Of lazy frames it reads only the first, or with `every` each one in order to find damage.
    """
    source = selection.source
    _check_resolution(source)
    _point_out_overlap(source)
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
            if not kept:
                selection.forget()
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


def _point_out_overlap(source: Source) -> None:
    """Tell of a restart that goes over old times without repeating them exactly."""
    times = source.times
    stretches = np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) < 0) + 1)
    for before, after in pairwise(stretch for stretch in stretches if len(stretch) > 1):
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
    # With one distinct time there is no gap to compare, but a step of over 1 tells as much.
    crowded = np.diff(distinct).min() <= step if len(distinct) > 1 else step > 1
    if crowded and (single == distinct).all():
        repeated = distinct[counts > 1][0]
        label = source.label(int(np.flatnonzero(source.times == repeated)[1]))
        raise DataError(
            f"{label} repeats a time because float32 lost the difference: near {repeated:.9g} it "
            f"steps by {step:g}. Write the times in float64, or count them from the run's start"
        )


class _Files:
    """Reads lazy frames for any thread. Sent to another process, it opens the path again there."""

    def __init__(self, path: Input, options: Options, selection: Selection) -> None:
        self._path = absolute(path)
        self._options = options
        self._times = selection.source.times
        self._lock = threading.RLock()
        self._selection: Selection | None = None
        self._use(selection)

    def load(self, i: int) -> Loaded:
        """Frame i of the source."""
        with self._lock:
            selection = self._selection or self._use(self._reopen())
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

    def _use(self, selection: Selection) -> Selection:
        self._selection = selection
        weakref.finalize(self, selection.source.close)
        return selection

    def _reopen(self) -> Selection:
        source = _open_timed(self._path, self._options, lambda _: None)
        if not np.array_equal(source.times, self._times):
            source.close()
            raise DataError(f"{name_of(self._path)} has changed since it was read; read it again")
        return Selection(source, self._options)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_selection": None, "_lock": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())
