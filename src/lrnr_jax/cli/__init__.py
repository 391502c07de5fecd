"""The `lrnr` command: flags in, text out."""

import sys
from collections.abc import Sequence

from lrnr_jax.cli.interrupts import INTERRUPTED, interruptible


def main(argv: Sequence[str] | None = None) -> int:
    """Run `lrnr` with these arguments, and return its exit code."""
    try:
        with interruptible():
            # The import takes long enough for a Ctrl-C to fall within it.
            from lrnr_jax.cli.dispatch import dispatch

            return dispatch(sys.argv[1:] if argv is None else argv)
    except KeyboardInterrupt:
        print("lrnr: error: interrupted", file=sys.stderr)
        return INTERRUPTED
