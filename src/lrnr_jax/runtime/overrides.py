"""Changes to the state of the process that last for one `with` block."""

import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import FrameType

_STOPS: tuple[int, ...] = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables. Afterwards all are as before, whoever changed them."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def attribute(owner: object, name: str, value: object) -> Iterator[None]:
    """Replace an attribute, or raise `AttributeError` if `owner` has none of that name."""
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def signal_handlers_restored() -> Iterator[None]:
    """Put back every handler that the block changes."""
    before = {number: signal.getsignal(number) for number in signal.valid_signals()}
    try:
        yield
    finally:
        for number, handler in before.items():
            if can_handle_signals() and signal.getsignal(number) is not handler:
                # A handler that Python did not install reads as None, and cannot be put back.
                signal.signal(number, handler or signal.SIG_DFL)


def can_handle_signals() -> bool:
    """Whether this is the main thread, where alone Python lets handlers be set."""
    return threading.current_thread() is threading.main_thread()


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
