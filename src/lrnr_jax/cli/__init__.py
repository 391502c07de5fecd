"""The `lrnr` command: flags in, text out.

The commands call the library through `lrnr_jax`'s lazy names, so that `--help` needs no JAX.
"""

import _thread
import atexit
import gc
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType

INTERRUPTED = 128 + signal.SIGINT
_RETRY_SECONDS = 0.02


def main(argv: Sequence[str] | None = None) -> int:
    """Run `lrnr` with these arguments, and return its exit code."""
    if argv is None:
        # The process ends with this command. Collecting JAX's objects then is slow, and of no use.
        atexit.register(gc.freeze)
    earlier_threads = set(threading.enumerate())
    try:
        with interruptible():
            # The import takes long enough for a Ctrl-C to fall within it.
            from lrnr_jax.cli.dispatch import dispatch

            return dispatch(sys.argv[1:] if argv is None else argv)
    except KeyboardInterrupt:
        print("lrnr: error: interrupted", file=sys.stderr)
        return INTERRUPTED
    finally:
        # A Ctrl-C as JAX starts its backends leaves a timer, which holds up the exit for a minute.
        for thread in set(threading.enumerate()) - earlier_threads:
            if isinstance(thread, threading.Timer) and not thread.daemon:
                thread.cancel()


@contextmanager
def interruptible() -> Iterator[None]:
    """Hold a Ctrl-C back until an import ends, and raise it again if it was dropped.

    Python raises `KeyboardInterrupt` wherever it happens to be. Within the import of a compiled
    module that becomes an `ImportError` or a crash. Within a finaliser, or one of JAX's callbacks
    for garbage collection, it is printed and dropped. A command starts with many of those.
    """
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
