"""The machine's cores, and its folder for compiled programs and slow results."""

import os
import sys
from pathlib import Path


def cache_root(chosen: str | os.PathLike[str] | None = None) -> Path:
    """`chosen` if given, else $LRNR_CACHE, else `lrnr-jax` in the user's cache folder."""
    chosen = chosen or os.environ.get("LRNR_CACHE")
    if not chosen:
        usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
        chosen = Path(os.environ.get("XDG_CACHE_HOME") or usual) / "lrnr-jax"
    return Path(chosen).expanduser().resolve()


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
