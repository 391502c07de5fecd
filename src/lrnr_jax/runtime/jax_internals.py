"""All calls of JAX outside its stable, public API.

Each is guarded, and tests/runtime/test_jax_internals.py fails if JAX removes one. JAX is imported
late, since a cluster must be joined before anything uses it.
"""

import functools
from typing import TYPE_CHECKING

from lrnr_jax.runtime.overrides import environment

if TYPE_CHECKING:
    import jax

# XLA reads the size of a new CPU client's thread pool from this variable.
THREADS = "PJRT_NPROC"
# What a call raises once it has been moved, renamed or given other arguments.
_GONE = (ImportError, AttributeError, TypeError)


@functools.cache
def one_thread_device() -> "jax.Device | None":
    """A CPU device with one thread, or None if jaxlib cannot make one, which only costs speed.

    It belongs to a client of its own, so the user's JAX keeps all its threads.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        with environment({THREADS: "1"}):
            return make_cpu_client(num_devices=1).devices()[0]  # type: ignore[attr-defined]
    except _GONE:
        return None


def leave_sigterm_alone() -> None:
    """Turn off JAX's preemption service. It would catch SIGTERM, which a fit needs for saving."""
    import jax

    try:
        jax.config.update("jax_enable_preemption_service", False)
    except _GONE as error:
        raise _unsupported("leave SIGTERM to the checkpoint") from error


def bind_cpu_collectives(host: str) -> None:
    """Have Gloo, which carries exchanges between CPUs, listen on `host` alone."""
    try:
        from jax._src import distributed, xla_bridge
        from jaxlib import _jax

        gloo = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname=host)
        factory = functools.partial(xla_bridge.make_cpu_client, collectives=gloo)
        xla_bridge.register_backend_factory("cpu", factory, fail_quietly=False)
    except _GONE as error:
        raise _unsupported("keep a cluster on loopback") from error


def _unsupported(purpose: str) -> ImportError:
    import jax

    return ImportError(
        f"JAX {jax.__version__} has moved the call that lrnr-jax uses to {purpose}; upgrade "
        "lrnr-jax, or install jax==0.10.*"
    )
