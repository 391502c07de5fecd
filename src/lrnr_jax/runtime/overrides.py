"""Changes to the state of the process that last for one `with` block."""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import FrameType

Handler = Callable[[int, FrameType | None], object] | int | None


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
def signal_handlers_restored() -> Iterator[dict[int, Handler]]:
    """Yield the signal handlers that this thread may change, and restore them afterwards."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    numbers = signal.valid_signals() if on_main_thread else set()
    before: dict[int, Handler] = {number: signal.getsignal(number) for number in numbers}
    try:
        yield before
    finally:
        for number, handler in before.items():
            if signal.getsignal(number) is not handler:
                # A handler that Python did not install reads as None, and cannot be put back.
                signal.signal(number, handler or signal.SIG_DFL)


class Interrupted(KeyboardInterrupt):
    """SIGINT or SIGTERM ended a fit, after its checkpoint was written."""

    def __init__(self, number: int, step: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name} at step {step}")
        self.number = number


@contextmanager
def deferred_signals(active: bool) -> Iterator[list[int]]:
    """Record SIGINT and SIGTERM in a list, for the caller. A second signal acts at once."""
    received: list[int] = []

    def note(number: int, _: FrameType | None) -> None:
        received.append(number)
        signal.signal(number, before[number] or signal.SIG_DFL)

    with signal_handlers_restored() as before:
        for number in before.keys() & {signal.SIGINT, signal.SIGTERM} if active else ():
            signal.signal(number, note)
        yield received
