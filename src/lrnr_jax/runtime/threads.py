"""One thread for small steps on a CPU.

A small step is hundreds of operations of a few microseconds each. Handing them from thread to
thread costs more than they do: on two cores the default network took twice as long as on one.
"""

import jax

from lrnr_jax.runtime.jax_internals import one_thread_device, threads_are_chosen

# Weights times cells in a batch, above which the products are large enough to share out.
_SMALL_STEP = 2.5e8


def lone_device(weights: int, cells: int, devices: int) -> jax.Device | None:
    """A CPU device with one thread if that suits steps of this size, and otherwise None."""
    if devices > 1 or jax.default_backend() != "cpu" or threads_are_chosen():
        return None
    return one_thread_device() if weights * cells < _SMALL_STEP else None
