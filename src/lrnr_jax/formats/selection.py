"""The fields and cells of a frame that the user asked for."""

import numpy as np

from lrnr_jax.common.arguments import positions
from lrnr_jax.common.notices import listing
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.lazy import Loaded
from lrnr_jax.data.validation import FrameCheck
from lrnr_jax.formats.source import DataError, Options, Source


class _ChoiceError(DataError):
    """The options are at fault, so skipping the frame would not help."""


class _Cells:
    """Keeps the chosen fields and cells of each frame. The first frame sets what they must have."""

    def __init__(self, source: Source, options: Options, dry_tolerance: float | None) -> None:
        self.source, self.chosen, self.dry_tolerance = source, options.fields, dry_tolerance
        self.stored: list[str] = []
        self.columns: list[int] = []
        self.dimension = self.gaps = 0
        self._last: tuple[np.ndarray, ...] | None = None

    def load(self, i: int) -> Loaded:
        """Frame i of the source, checked."""
        (frame, patches), label = self.source.load(i), self.source.label(i)
        if not self.stored:
            self._start(frame, label)
        return self._check(self._keep(frame, label), label, finite=True), patches

    def _start(self, frame: Frame, label: str) -> None:
        count, self.dimension = frame.values.shape[1], frame.points.shape[1]
        self.stored = list(self.source.fields or [f"q{i}" for i in range(count)])
        chosen = range(len(self.stored)) if self.chosen is None else self.chosen
        try:
            self.columns = positions(chosen, self.stored, "`fields`")
        except ValueError:
            raise _ChoiceError(
                f"`fields` is {listing(chosen)}, but {label} has {listing(self.stored)}"
            ) from None
        self._check = FrameCheck([self.stored[c] for c in self.columns], self.dimension)

    def _keep(self, frame: Frame, label: str) -> Frame:
        points, values, volumes = frame
        if (points.shape[1], values.shape[1]) != (self.dimension, len(self.stored)):
            raise DataError(
                f"{label} has {values.shape[1]} fields in {points.shape[1]}d, but the frames "
                f"before it have {len(self.stored)} in {self.dimension}d; is it from another run?"
            )
        drop = np.zeros(len(values), bool)
        if self.dry_tolerance is not None:
            depth = self.stored.index("h") if "h" in self.stored else 0
            drop = values[:, depth] <= self.dry_tolerance
        if self.chosen is not None:
            values = values[:, self.columns]
        if not np.isfinite(values).all():
            if self.source.nan != "damage":
                gaps = np.isnan(values).any(axis=1) & ~drop
                self.gaps += int(gaps.sum())
                drop |= gaps
            for cell, column in np.argwhere(~np.isfinite(values) & ~drop[:, None])[:1]:
                raise DataError(
                    f"{label}: field {self.stored[self.columns[column]]!r} is "
                    f"{'NaN' if np.isnan(values[cell, column]) else 'infinite'} at "
                    f"{points[cell].tolist()}, as when a run diverges"
                )
        if drop.all():
            raise DataError(f"{label} has no cells left: all are masked, NaN or dry")
        if not drop.any():
            return Frame(points, values, volumes)
        last = self._last
        if last is None or last[0] is not points or not np.array_equal(last[1], drop):
            last = self._last = (points, drop, points[~drop], volumes[~drop])
        return Frame(last[2], values[~drop], last[3])
