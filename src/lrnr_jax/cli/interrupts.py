"""Ctrl-C that always stops a command, and always cleanly.

Python raises `KeyboardInterrupt` wherever it happens to be. Within the import of a compiled module
that becomes an `ImportError` or a crash, and within a finaliser or one of JAX's garbage-collection
callbacks it is printed and dropped. Most of a command's first two seconds is spent in those.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

INTERRUPTED = 128 + signal.SIGINT
_RETRY_SECONDS = 0.02


@contextmanager
def interruptible() -> Iterator[None]:
    """Hold a Ctrl-C back until an import ends, and raise it again if it was dropped."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    timers: list[threading.Timer] = []
    usual_hook = sys.unraisablehook

    def try_again() -> None:
        timers.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
        timers[-1].start()

    def on_signal(_: int, frame: FrameType | None) -> None:
        if not _importing(frame):
            raise KeyboardInterrupt
        try_again()

    def on_dropped(dropped: "sys.UnraisableHookArgs") -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            try_again()
        else:
            usual_hook(dropped)

    signal.signal(signal.SIGINT, on_signal)
    sys.unraisablehook = on_dropped
    try:
        yield
    finally:
        pending = any(timer.is_alive() for timer in timers)
        for timer in timers:
            timer.cancel()
        sys.unraisablehook = usual_hook
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pending:
        raise KeyboardInterrupt


def _importing(frame: FrameType | None) -> bool:
    while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    return frame is not None
