"""Frames that stay in their files until they are asked for."""

from collections.abc import Callable
from dataclasses import dataclass

from lrnr_jax.data.frame import Frame, Layout

Loaded = tuple[Frame, Layout]


@dataclass(frozen=True, eq=False)
class Deferred:
    """A frame not yet read.

    Attributes:
        load: Reads and checks it.
        release: Frees the buffers that `load` keeps; equal for all frames of one file.
    """

    load: Callable[[], Loaded]
    release: Callable[[], None] | None = None

    def then(self, change: Callable[[Loaded], Loaded]) -> "Deferred":
        """The frame with `change` applied each time that it is read."""
        return Deferred(lambda: change(self.load()), self.release)


class Latest:
    """Holds the frame last read, so that a family of any size keeps one run's buffers."""

    def __init__(self) -> None:
        self._held: tuple[Deferred, Loaded] | None = None

    def get(self, frame: Loaded | Deferred) -> Loaded:
        """The cells and layout of `frame`. Any thread may call it."""
        if not isinstance(frame, Deferred):
            return frame
        held = self._held
        if held is None or held[0] is not frame:
            if held and held[0].release and held[0].release != frame.release:
                held[0].release()
            held = self._held = frame, frame.load()
        return held[1]

    def __reduce__(self) -> tuple[type["Latest"], tuple[()]]:
        return Latest, ()
