"""From a reader's index to `Snapshots`: the chosen cells of each frame, read now or on use."""

import threading
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lrnr_jax.common.notices import notice
from lrnr_jax.data.lazy import Deferred, Loaded
from lrnr_jax.data.snapshots import Snapshots, axis_names, one_run
from lrnr_jax.data.validation import names_for
from lrnr_jax.formats.recognise import open_source
from lrnr_jax.formats.selection import _Cells, _ChoiceError
from lrnr_jax.formats.source import DataError, Options, Source, check_size

LAZY_BYTES = 2**29


class _Files:
    """Reads lazy frames for any thread. Sent to another process, it opens the path again there."""

    def __init__(self, path: Any, options: Options, source: Source, dry: float | None) -> None:
        self._path = Path(path).expanduser().absolute() if isinstance(path, str | Path) else path
        self._options, self._dry, self._times = options, dry, source.times
        self._cells: _Cells | None = None
        self._lock = threading.RLock()

    def use(self, cells: _Cells) -> _Cells:
        """Read through `cells`, and close its source in the end."""
        self._cells = cells
        weakref.finalize(self, cells.source.close)
        return cells

    def load(self, i: int) -> Loaded:
        """Frame i of the source."""
        with self._lock:
            cells = self._cells or self.use(self._reopen())
            gaps, loaded = cells.gaps, cells.load(i)
            if cells.gaps and not gaps and cells.source.nan == "gap":
                notice(f"{cells.source.label(i)}: leaving out cells where a field is NaN or empty")
            return loaded

    def release(self) -> None:
        """Free the source's buffers."""
        with self._lock:
            if self._cells:
                self._cells.source.close()

    def _reopen(self) -> _Cells:
        source = open_source(self._path, self._options, lambda _: None)
        if not np.array_equal(source.times, self._times):
            source.close()
            raise DataError(f"{self._path} has changed since it was read; read it again")
        return _Cells(source, self._options, self._dry)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cells": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())


def collect(
    path: Any,
    options: Options,
    *,
    names: Sequence[str] | None,
    skip_damaged: bool,
    dry_tolerance: float | None,
    lazy: bool | None,
) -> tuple[Snapshots, Source]:
    """The frames at `path` in order of time, and the index that they came from."""

    def damaged(error: ValueError) -> None:
        if not skip_damaged:
            raise DataError(f"{error}. Set `skip_damaged` to leave this frame out") from error
        notice(f"skipped a frame: {error}")

    source = open_source(path, options, damaged)
    cells = _Cells(source, options, dry_tolerance)
    try:
        kept, held = _scan(cells, damaged, lazy, every=skip_damaged)
    finally:
        source.close()
    if cells.gaps and source.nan == "gap":
        extent = "over all frames" if held or skip_damaged else "in the frames read so far"
        notice(f"left out {cells.gaps:,} cells, {extent}, where a field is NaN or empty")
    frames: Sequence[Loaded | Deferred] = held
    if not held:
        files = _Files(path, options, source, dry_tolerance)
        files.use(cells)
        frames = [Deferred(partial(files.load, i), files.release) for i in kept]
    fields = names_for(names, [cells.stored[column] for column in cells.columns], "names")
    axes = axis_names(source.axes, cells.dimension)
    return one_run(np.array(source.times[kept], float), frames, fields, axes), source


def _scan(
    cells: _Cells, damaged: Callable[[ValueError], None], lazy: bool | None, *, every: bool
) -> tuple[list[int], list[Loaded]]:
    """The numbers of the frames to keep, and unless they are to be lazy, the frames.

    Of lazy frames it reads only the first, or with `every` each one in order to find damage.
    """
    source = cells.source
    kept: list[int] = []
    held: list[Loaded] = []
    repeats, size, numbers = [], 0, 0
    for place, i in enumerate(np.argsort(source.times, kind="stable").tolist()):
        if kept and source.times[i] == source.times[kept[-1]]:
            repeats.append(source.label(i))
            continue
        if every or not (lazy and kept):
            try:
                loaded = cells.load(i)
            except _ChoiceError:
                raise
            except DataError as error:
                damaged(error)
                if not kept:
                    cells.stored = []
                continue
            if not lazy:
                points, values, volumes = loaded[0]
                shared = not held or points is held[-1][0].points
                added = values.nbytes + (0 if shared else points.nbytes + volumes.nbytes)
                size, numbers, left = size + added, numbers + values.size, len(source.times) - place
                held.append(loaded)
                if lazy is None and size + added * (left - 1) > LAZY_BYTES:
                    lazy, held = True, []
                else:
                    what = f"The run, judged at {source.label(i)},"
                    check_size(numbers + values.size * (left - 1), what)
        kept.append(i)
    if not kept:
        raise DataError(f"{source.label(0)} and every other frame are damaged; nothing is left")
    if repeats:
        more = f", and so do {len(repeats) - 1} more" if repeats[1:] else ""
        notice(f"{repeats[0]} repeats the time of an earlier frame{more}; repeats are dropped")
    return kept, held
