"""One thread for small steps on a CPU.

A small step is hundreds of operations of a few microseconds each. Handing them from thread to
thread costs more than they do: on two cores the default network took twice as long as on one.
"""

import functools
import os
from typing import Any

import jax

from lrnr_jax.training.config import Config

# Weights times cells in a batch, above which the products are large enough to share out.
_SMALL_STEP = 2.5e8
# XLA reads the size of a new CPU client's thread pool from this variable.
_THREADS = "PJRT_NPROC"


def lone_device(network: Any, config: Config) -> Any:
    """A CPU device with one thread if that suits this fit, and otherwise None."""
    weights = sum(leaf.size for leaf in jax.tree.leaves(network.params))
    small = weights * (config.batch_times or 1) * (config.batch_points or 1) < _SMALL_STEP
    alone = (config.devices or 1) == 1 and jax.default_backend() == "cpu"
    return _device() if small and alone and _THREADS not in os.environ else None


@functools.cache
def _device() -> Any:
    """It belongs to a client of its own, so the user's JAX keeps all its threads."""
    os.environ[_THREADS] = "1"
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(num_devices=1)
        return client.devices()[0]
    except (ImportError, TypeError):  # jaxlib does not promise this call. Only speed is lost.
        return None
    finally:
        del os.environ[_THREADS]
