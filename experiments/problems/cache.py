"""Folders that are slow to make, kept between runs."""

import hashlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from lrnr_jax.common.atomic import drafted
from lrnr_jax.common.machine import cache_root

Cache = str | os.PathLike[str] | None


def cached(
    cache: Cache, name: str, key: Iterable[str | bytes], fill: Callable[[Path], None]
) -> Path:
    """The folder for `name` and `key`, which `fill(folder)` makes if the cache lacks it.

    `key` holds everything that the contents depend on. The folder is filled under another name
    and then renamed, so it is either whole or absent, even if the process is killed.
    """
    folder = cache_root(cache) / f"{name}-{digest(key)}"
    if not folder.is_dir():
        with drafted(folder, first_wins=True) as draft:
            draft.mkdir()
            fill(draft)
    return folder


def digest(parts: Iterable[str | bytes]) -> str:
    """A short hash of `parts`, which distinguishes ["ab"] from ["a", "b"]."""
    whole = hashlib.sha256()
    for part in parts:
        whole.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return whole.hexdigest()[:12]
