"""Every call of Ray that Ray does not promise to keep.

They keep a Ray of our own on loopback, and away from the clouds' metadata services. If one has
gone, nothing is started, and tests/tuning/test_ray_internals.py fails.
"""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager

from lrnr_jax.common.types import Json
from lrnr_jax.runtime.overrides import attribute, environment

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
