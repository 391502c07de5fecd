"""Warnings that point at the user's own line, and the wording that messages share."""

import inspect
import re
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

# A warning skips the stack frames of these packages to reach the user's call.
_PASSED_OVER = ("lrnr_jax", "jax", "jaxtyping", "contextlib")
_held: ContextVar[list[str] | None] = ContextVar("notices", default=None)


class DataWarning(UserWarning):
    """A reader left out some data, or read it in a way that the user should know about."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest caller outside the library, however deep the cause lies."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def notice(message: str) -> None:
    """Tell the user what was done to their data, as a `DataWarning`."""
    held = _held.get()
    if held is None:
        warn(message, DataWarning)
    else:
        held.append(message)


@contextmanager
def gathered() -> Iterator[list[str]]:
    """Collect this thread's notices in a list, instead of issuing them."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def listing(items: Sequence[object], most: int = 12, longest: int | None = 80) -> str:
    """The first few items, for a message, each cut to `longest` characters unless that is None."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return (", ".join(str(item)[:longest] for item in items[:most]) or "nothing") + more


def command_line(words: Sequence[str]) -> str:
    """A command that the user can paste into this platform's shell."""
    if sys.platform != "win32":
        return shlex.join(words)
    # cmd.exe and PowerShell both take double quotes. Backslashes are doubled before a quote only.
    return " ".join(
        word
        if re.fullmatch(r"[\w+=:./\\-]+", word)
        else '"' + re.sub(r'(\\*)("|\Z)', r"\1\1\2\2", word) + '"'
        for word in words
    )
