"""Folders that are slow to make, kept between runs."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

Cache = str | os.PathLike[str] | None


def cache_root(cache: Cache = None) -> Path:
    """`cache` if given, else $LRNR_CACHE, else `lrnr-jax` in the user's cache folder."""
    chosen = cache or os.environ.get("LRNR_CACHE")
    if not chosen:
        usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
        chosen = Path(os.environ.get("XDG_CACHE_HOME") or usual) / "lrnr-jax"
    return Path(chosen).expanduser().resolve()


def cached(
    cache: Cache, name: str, key: Iterable[str | bytes], fill: Callable[[Path], None]
) -> Path:
    """The folder for `name` and `key`, which `fill(folder)` makes if the cache lacks it.

    `key` holds everything that the contents depend on. The folder is filled under another name
    and then renamed, so it is either whole or absent, even if the process is killed.
    """
    digest = hashlib.sha256()
    for part in key:
        digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    root = cache_root(cache)
    folder = root / f"{name}-{digest.hexdigest()[:12]}"
    if folder.is_dir():
        return folder
    root.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=root) as scratch:
        partial = Path(scratch, name)
        partial.mkdir()
        fill(partial)
        try:
            partial.rename(folder)
        except OSError:
            if not folder.is_dir():  # Otherwise another process made the same folder first.
                raise
    return folder
