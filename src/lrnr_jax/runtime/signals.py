"""SIGINT and SIGTERM, held back until a fit has saved its state."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from lrnr_jax.runtime.overrides import can_handle_signals, signal_handlers_restored

_STOPS: tuple[int, ...] = (signal.SIGINT, signal.SIGTERM)


class Interrupted(KeyboardInterrupt):
    """SIGINT or SIGTERM ended a fit, after its checkpoint was written."""

    def __init__(self, number: int, step: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name} at step {step}")
        self.number = number


@contextmanager
def deferred_signals(active: bool) -> Iterator[list[int]]:
    """Note SIGINT and SIGTERM in a list, for the caller to act on. A second one acts at once."""
    received: list[int] = []
    if not (active and can_handle_signals()):
        yield received
        return
    before = {number: signal.getsignal(number) for number in _STOPS}

    def note(number: int, _: FrameType | None) -> None:
        received.append(number)
        signal.signal(number, before[number] or signal.SIG_DFL)

    with signal_handlers_restored():
        for number in _STOPS:
            signal.signal(number, note)
        yield received
