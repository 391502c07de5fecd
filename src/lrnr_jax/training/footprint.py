"""An estimate of the memory that a fit needs, so that one too large is refused before it starts."""

import math
import os
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import jax

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.training.config import Config
from lrnr_jax.training.defaults import Architecture, architecture
from lrnr_jax.training.sampling import MOST_BINS_PER_FRAME, batch_shape
from lrnr_jax.training.soap import BLOCK

_FLOAT_BYTES = 4


def check_memory(config: Config, data: Snapshots) -> None:
    """Refuse a resolved `config` whose network and batch would not fit on a device."""
    shape = architecture(config, data.dimension, len(data.fields))
    network = _FLOAT_BYTES * _network_numbers(shape, config.optimizer != "adam")
    batch = _FLOAT_BYTES * _batch_numbers(shape, config)
    available = device_bytes()
    if network + batch <= available:
        return
    if batch > network:
        cause = f"batches of {math.prod(batch_shape(config)):,} cells at width {config.width}"
        fix = "`batch_points`, `batch_times` or `width`"
    else:
        cause = "the network and its optimiser"
        fix = "`width`, `rank`, `depth` or `hyper_width`"
    raise ValueError(
        f"this fit needs about {(network + batch) / 1e9:,.1f} GB, mostly for {cause}, and "
        f"{available / 1e9:,.1f} GB are there; lower {fix}"
    )


def _network_numbers(shape: Architecture, soap: bool) -> int:
    matrices = list(pairwise([*shape.hyper_widths, shape.coefficients]))
    for (n_in, n_out), (r1, r2) in zip(pairwise(shape.widths), shape.ranks, strict=True):
        matrices += [(n_out, r1), (n_in, r1), (n_out, r2)]
    total = 0
    for short, long in map(sorted, matrices):
        # A weight has a value and two moments, before and after a chunk, and a gradient.
        total += 7 * short * long
        # Each side of a block of SOAP has a Gram matrix and a basis, before and after a chunk.
        total += soap * 4 * math.ceil(long / BLOCK) * (min(long, BLOCK) ** 2 + short**2)
    return total


def _batch_numbers(shape: Architecture, config: Config) -> float:
    """Each hidden state is kept for the backward pass, which also makes its gradient."""
    frames, points = batch_shape(config)
    per_cell = sum(shape.widths) + sum(r1 for r1, _ in shape.ranks)
    per_frame = sum(shape.hyper_widths) + shape.coefficients + MOST_BINS_PER_FRAME
    return 2 * frames * (points * per_cell + per_frame) / (config.devices or 1)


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
