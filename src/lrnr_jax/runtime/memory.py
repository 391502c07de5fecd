"""How much memory a fit may use."""

import math
import os
from contextlib import suppress
from pathlib import Path

import jax


def device_bytes() -> float:
    """The memory of one device; for a CPU, the least of the machine's and this process's limits."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if statistics.get("bytes_limit"):
        return statistics["bytes_limit"]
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
