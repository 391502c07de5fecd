"""A connection to Ray: to a given cluster, or to one of our own that keeps to loopback."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from lrnr_jax.runtime.cluster import await_listener, is_loopback, split_address

_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
}
# Despite its name, this is Ray's one switch for using loopback in place of finding an address.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_ANSWER_SECONDS = 5.0


@contextmanager
def ray_session(address: str | None = None, cpus: int | None = None) -> Iterator[Any]:
    """The module `ray`, connected. A connection that the caller has already made is used as is."""
    with ExitStack() as stack:
        stack.enter_context(patch.dict(os.environ, _ENVIRONMENT))
        try:
            import ray
            import ray.tune
        except ImportError as error:
            raise ImportError(
                "tuning needs Ray; install it with: pip install 'lrnr-jax[tune]'"
            ) from error
        if ray.is_initialized():
            if address is not None:
                raise ValueError("Ray is connected already; leave out `address`, or shut it down")
            yield ray
            return
        host, port = ("127.0.0.1", 0) if address is None else split_address(address, "address")
        if is_loopback(host):
            stack.enter_context(patch.dict(os.environ, _LOOPBACK))
            stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
        quiet: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
        stack.callback(ray.shutdown)
        if address is not None:
            await_listener(host, port, _ANSWER_SECONDS, "Ray", "run ray start --head there")
            ray.init(address, **quiet)
        else:
            # Even with the dashboard and usage statistics off, Ray starts an API server that asks
            # three clouds' metadata services where it is. Tune does not need it. Should Ray rename
            # what is patched, this fails before anything has started.
            with patch("ray._private.node.Node.start_api_server"), _in_time():
                ray.init(
                    "local",
                    num_cpus=cpus,
                    resources={"TPU": 0},  # detecting TPUs also asks a metadata service
                    include_dashboard=False,
                    _node_ip_address=host,
                    **quiet,
                )
        yield ray


@contextmanager
def _in_time() -> Iterator[None]:
    """Explain the bare `Exception` that ends Ray's fixed 30 seconds for starting."""
    try:
        yield
    except Exception as error:
        if "timed out during startup" not in str(error):
            raise
        raise TimeoutError(
            "Ray did not start in time, as on an overloaded machine; try again"
        ) from error
