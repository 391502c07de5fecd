"""Joining several hosts into one fit, on `jax.distributed`. JAX is imported only to join."""

import atexit
import ipaddress
import os
import re
import socket
import sys
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, wait
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

from lrnr_jax.common.arguments import check_whole

_HEARTBEAT_SECONDS = 30
# At exit the others wait for the first host, which goes on to write the model and the report.
_EXIT_SECONDS = 24 * 3600


class Place(NamedTuple):
    """Where the coordinator listens, and this process's number and devices (None for all)."""

    host: str
    port: int
    processes: int
    process_id: int
    devices: list[int] | None = None


def join_cluster(
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    timeout: float = 120.0,
) -> int:
    """Make this process one of several that share each `fit`, and return its number.

    Call it before anything else uses JAX. What is left out comes from `srun`'s environment; with
    one process it does nothing. It asks no cloud service, and with a coordinator on loopback it
    listens there only.

    Args:
        coordinator: "host:port" of process 0.
        processes: How many there are.
        process_id: This one's number, from 0.
        timeout: Seconds to wait for the others, before raising `TimeoutError`.

    >>> join_cluster(processes=1)
    0
    """
    if not (isinstance(timeout, Real) and 0 < timeout < 1e6):
        raise ValueError(f"timeout must be a positive number of seconds, but is {timeout!r}")
    place = find_place(coordinator, processes, process_id, os.environ)
    if place is None:
        return 0
    deadline = time.monotonic() + timeout
    if place.process_id:
        await_listener(place.host, place.port, timeout, "the coordinator", "start process 0 there")
    else:
        _check_port(place)
    _initialize(place, max(deadline - time.monotonic(), timeout / 2))
    return place.process_id


def in_cluster() -> bool:
    """Whether this process has joined others, or is trying to."""
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def leave_cluster(code: int) -> None:
    """In a cluster, end this process at once with `code`; the others then stop with an error.

    An ordinary exit would wait for them, while they wait for this one.
    """
    if in_cluster():
        sys.stdout.flush()
        sys.stderr.flush()
        # Hosts that fail alike get time to say why, before they lose the coordinator.
        time.sleep(1)
        os._exit(code)


def find_place(
    coordinator: str | None, processes: Any, process_id: Any, environment: Mapping[str, str]
) -> Place | None:
    """The arguments, checked and completed from SLURM's variables; None for a lone process."""
    devices = None
    if "SLURM_STEP_NODELIST" in environment and "SLURM_PROCID" in environment:
        tasks = int(environment.get("SLURM_STEP_NUM_TASKS") or environment["SLURM_NTASKS"])
        nodes = int(environment.get("SLURM_STEP_NUM_NODES", tasks))
        processes = tasks if processes is None else processes
        if processes != 1:
            host = "127.0.0.1" if nodes == 1 else _first_node(environment["SLURM_STEP_NODELIST"])
            port = 20000 + int(environment.get("SLURM_JOB_ID", 0)) % 10000
            coordinator = coordinator or f"{host}:{port}"
            process_id = int(environment["SLURM_PROCID"]) if process_id is None else process_id
            if tasks > nodes and "," in environment.get("CUDA_VISIBLE_DEVICES", ","):
                devices = [int(environment.get("SLURM_LOCALID", 0))]
    given = {"coordinator": coordinator, "processes": processes, "process_id": process_id}
    if all(value is None for value in given.values()) or (processes == 1 and not process_id):
        return None
    for name, value in given.items():
        if value is None:
            raise ValueError(
                f"`{name}` is missing; outside srun, give `coordinator`, `processes` and "
                "`process_id` together"
            )
    processes = check_whole(processes, "`processes`")
    process_id = check_whole(process_id, "`process_id`", 0, processes - 1)
    host, port = split_address(coordinator, "coordinator")
    return Place(host, port, processes, process_id, devices)


def split_address(address: object, name: str) -> tuple[str, int]:
    """The host and port of "host:port"; localhost becomes 127.0.0.1."""
    match = re.fullmatch(r"(?:\[([\da-fA-F:]+)\]|([\w.-]+)):(\d{1,5})", str(address))
    if match is None or not 0 < int(match[3]) < 2**16:
        raise ValueError(f"`{name}` must be host:port, such as node1:29500, but is {address!r}")
    return "127.0.0.1" if match[2] == "localhost" else match[1] or match[2], int(match[3])


def is_loopback(host: str) -> bool:
    """Whether `host` is an address that only this machine reaches. Names are not looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def await_listener(host: str, port: int, timeout: float, what: str, fix: str) -> None:
    """Wait until the port answers, since the engines abort or retry at length if it does not."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            socket.create_connection((host, port), min(timeout, 5)).close()
        except OSError as error:
            if time.monotonic() > deadline:
                raise TimeoutError(
                    f"{what} at {host}:{port} did not answer in {timeout:g} s "
                    f"({error.strerror or error}); check the address, and {fix}"
                ) from None
            time.sleep(0.2)
        else:
            return


def _first_node(nodes: str) -> str:
    """The first name in a SLURM list such as gpu[007-009,012],login1."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]


def _check_port(place: Place) -> None:
    family = socket.AF_INET6 if ":" in place.host else socket.AF_INET
    try:
        host = place.host if is_loopback(place.host) else ""
        socket.create_server((host, place.port), family=family).close()
    except OSError as error:
        raise OSError(
            f"cannot listen on port {place.port} ({os.strerror(error.errno or 0)}); give "
            "`coordinator` another"
        ) from None


def _initialize(place: Place, timeout: float) -> None:
    import jax
    from jax.experimental import multihost_utils

    if in_cluster():
        raise ValueError("this process is in a cluster already; call join_cluster once")
    address = f"[{place.host}]:{place.port}" if ":" in place.host else f"{place.host}:{place.port}"
    # That service would take SIGTERM, on which a fit writes its checkpoint.
    jax.config.update("jax_enable_preemption_service", False)
    joined: Future[None] = Future()

    def connect() -> None:
        try:
            jax.distributed.initialize(
                address,
                place.processes,
                place.process_id,
                place.devices,
                cluster_detection_method="deactivate",
                initialization_timeout=int(timeout) + 60,
                heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
                shutdown_timeout_seconds=_EXIT_SECONDS,
                coordinator_bind_address=address if is_loopback(place.host) else None,
            )
            joined.set_result(None)
        except Exception as error:
            joined.set_exception(error)

    # JAX aborts the process when its own time runs out, so it waits in a thread.
    threading.Thread(target=connect, daemon=True).start()
    atexit.register(_leave_after_error)
    if not wait([joined], timeout).done:
        raise TimeoutError(
            f"not all of the {place.processes} processes joined {address} in {timeout:.0f} s; "
            "start each with the same `coordinator` and `processes`, and its own `process_id`"
        )
    joined.result()
    if is_loopback(place.host):
        _gloo_on(place.host)
    # The first exchange has a short time limit, so make it while the hosts are still in step.
    multihost_utils.sync_global_devices("joined")


def _gloo_on(host: str) -> None:
    """Have the CPU collectives listen on `host`. JAX has no public setting for it."""
    from jax._src import distributed, xla_bridge
    from jaxlib import _jax

    gloo = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname=host)
    factory = partial(xla_bridge.make_cpu_client, collectives=gloo)
    xla_bridge.register_backend_factory("cpu", factory, fail_quietly=False)


def _leave_after_error() -> None:
    if hasattr(sys, "last_value") and not hasattr(sys, "ps1"):
        leave_cluster(1)
