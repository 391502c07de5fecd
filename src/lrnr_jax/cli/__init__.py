"""The `lrnr` command: flags in, text out."""

import sys
import threading
from collections.abc import Sequence

from lrnr_jax.cli.interrupts import INTERRUPTED, interruptible


def main(argv: Sequence[str] | None = None) -> int:
    """Run `lrnr` with these arguments, and return its exit code."""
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
