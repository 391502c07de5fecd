"""A connection to Ray: to a given cluster, or to one of our own that keeps to loopback.

Every call that Ray does not promise to keep is here. These keep our Ray on loopback, and away from
the clouds' metadata services. If one has gone, nothing starts, and test_ray_internals.py fails.
"""

import faulthandler
import logging
import pkgutil
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import ModuleType
from typing import Any

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.runtime.cluster import await_listener, is_loopback, split_address
from lrnr_jax.runtime.overrides import attribute, environment, signal_handlers_restored

_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
}
_QUIET = {"logging_level": logging.ERROR, "log_to_driver": False}
_ANSWER_SECONDS = 5.0
# Despite its name, this is Ray's one switch for using loopback in place of finding an address.
_CLUSTER_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"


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
                _node_ip_address="127.0.0.1",  # Ray refuses an argument that it does not know.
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


@contextmanager
def on_loopback() -> Iterator[None]:
    """Have this process, and those that Ray starts from it, take 127.0.0.1 as their address."""
    constants = _find("ray._private.ray_constants", "ENABLE_RAY_CLUSTER")
    if getattr(constants, "ENABLE_RAY_CLUSTERS_ENV_VAR", None) != _CLUSTER_SWITCH:
        raise _unsupported(_CLUSTER_SWITCH)
    # This process has read the variable already, when it imported Ray.
    with environment({_CLUSTER_SWITCH: "0"}), attribute(constants, "ENABLE_RAY_CLUSTER", False):
        yield


@contextmanager
def without_api_server() -> Iterator[None]:
    """Have `ray.init` leave out its API server, which Tune does not need.

    Even with the dashboard and usage statistics off, that server asks three clouds' metadata
    services where it is.
    """
    node = _find("ray._private.node.Node", "start_api_server")
    with attribute(node, "start_api_server", lambda *_, **__: None):
        yield


def _find(name: str, needed: str) -> Any:
    """The module or class of this name, if it has the `needed` attribute."""
    with suppress(ImportError, AttributeError):
        if hasattr(found := pkgutil.resolve_name(name), needed):
            return found
    raise _unsupported(f"{name}.{needed}")


def _unsupported(name: str) -> ImportError:
    return ImportError(
        f"this Ray has no {name}, which lrnr-jax needs to keep it off the network; upgrade "
        "lrnr-jax, or install 'ray[tune]==2.61.*'"
    )
