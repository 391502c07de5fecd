"""A connection to Ray: to a given cluster, or to one of our own that keeps to loopback."""

import faulthandler
import logging
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.runtime.addresses import await_listener, is_loopback, split_address
from lrnr_jax.runtime.overrides import attribute, environment, signal_handlers_restored
from lrnr_jax.tuning.ray_internals import address_option, on_loopback, without_api_server

_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
}
_QUIET = {"logging_level": logging.ERROR, "log_to_driver": False}
_LOOPBACK = "127.0.0.1"
_ANSWER_SECONDS = 5.0


@contextmanager
def ray_session(address: str | None = None, cpus: int | None = None) -> Iterator[ModuleType]:
    """The module `ray`, connected. A connection that the caller has already made is used as is."""
    with environment(_ENVIRONMENT), _process_restored(), ExitStack() as stack:
        ray = need("ray", "tuning", "tune")
        need("ray.tune", "tuning", "tune")
        if ray.is_initialized():
            if address is not None:
                raise ValueError("Ray is connected already; leave out `address`, or shut it down")
        elif address is None:
            stack.enter_context(on_loopback())
            stack.callback(ray.shutdown)
            _start(ray, cpus)
        else:
            host, port = split_address(address, "address")
            if is_loopback(host):
                stack.enter_context(on_loopback())
            await_listener(host, port, _ANSWER_SECONDS, "Ray", "run ray start --head there")
            stack.callback(ray.shutdown)
            ray.init(address, **_QUIET)
        yield ray


def _start(ray: ModuleType, cpus: int | None) -> None:
    try:
        with without_api_server():
            ray.init(
                "local",
                num_cpus=cpus,
                resources={"TPU": 0},  # Detecting TPUs also asks a metadata service.
                include_dashboard=False,
                **address_option(_LOOPBACK),
                **_QUIET,
            )
    except Exception as error:
        # A bare `Exception` ends Ray's fixed 30 seconds for starting.
        if "timed out during startup" not in str(error):
            raise
        raise TimeoutError(
            "Ray did not start in time, as on an overloaded machine; try again"
        ) from error


@contextmanager
def _process_restored() -> Iterator[None]:
    """Undo what importing and running Ray does to the caller's process."""
    # ASHA draws from NumPy's global generator, and Tune from Python's.
    numpy_state = np.random.get_state()  # noqa: NPY002
    python_state = random.getstate()
    traced_faults = faulthandler.is_enabled()
    try:
        with signal_handlers_restored(), attribute(sys, "excepthook", sys.excepthook):
            yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)
        if not traced_faults:
            faulthandler.disable()
