"""The machine's cores and memory, and its cache folder."""

import math
import os
import sys
from contextlib import suppress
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


def memory_bytes() -> float:
    """The machine's memory or this process's limit, whichever is smaller; infinite if unknown."""
    limits = [math.inf]
    with suppress(ImportError, AttributeError, ValueError):  # Windows has none of these.
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    limits += cgroup_limits()
    # A negative number stands for no limit.
    return min(limit for limit in limits if limit > 0)


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The memory limits of this process's control groups and of their parents, in bytes.

    A container's limit is on the top group, and Slurm's on the group of the job or its step.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text(encoding="utf-8").splitlines()
    except OSError:
        return []
    limits = []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 2 of control groups lists no controllers.
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        top, own = root / "sys/fs/cgroup" / controllers, Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # The file is missing, or says "max".
                limits.append(int((top / folder / name).read_bytes()))
    return limits
