"""A connection to Ray: to a given cluster, or to one of our own that keeps to loopback."""

import faulthandler
import importlib
import logging
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.common.types import Json
from lrnr_jax.runtime.cluster import await_listener, is_loopback, split_address
from lrnr_jax.runtime.overrides import attribute, environment, signal_handlers_restored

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


# Despite its name, this is Ray's one switch for using loopback in place of finding an address.
_CLUSTER_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"


@contextmanager
def on_loopback() -> Iterator[None]:
    """Have this process, and those that Ray starts from it, take 127.0.0.1 as their address."""
    constants = _holder("ray._private.ray_constants", "ENABLE_RAY_CLUSTER")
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
    node = _holder("ray._private.node", "Node", "start_api_server")
    with attribute(node, "start_api_server", lambda *_, **__: None):
        yield


def address_option(host: str) -> Json:
    """The argument of `ray.init` that fixes its address. Ray refuses one that it does not know."""
    return {"_node_ip_address": host}


def _holder(module: str, *path: str) -> object:
    """The object that has the last attribute of `path`, starting from `module`."""
    try:
        holder: object = importlib.import_module(module)
        for name in path[:-1]:
            holder = getattr(holder, name)
        getattr(holder, path[-1])
    except (ImportError, AttributeError) as error:
        raise _unsupported(".".join((module, *path))) from error
    return holder


def _unsupported(name: str) -> ImportError:
    return ImportError(
        f"this Ray has no {name}, which lrnr-jax needs to keep it off the network; upgrade "
        "lrnr-jax, or install 'ray[tune]==2.61.*'"
    )
