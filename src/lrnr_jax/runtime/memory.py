"""How much memory a fit may use."""

import math
import os
from contextlib import suppress
from pathlib import Path

import jax

# The limits of a container, under the second and the first version of control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # It is missing, or says "max".
            limits.append(int(Path(path).read_text(encoding="ascii")))
    # A negative number stands for no limit.
    return min(limit for limit in limits if limit > 0)
