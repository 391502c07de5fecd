"""Joining several hosts into one fit, on `jax.distributed`. JAX is imported only to join.

Slurm's variables are read here, and not by JAX. JAX's own detection gives every process one GPU,
which the process may not be able to see, and gives concurrent steps of a job the same port.
"""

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
from pathlib import Path
from typing import NamedTuple

from lrnr_jax.common.arguments import as_real, check_whole
from lrnr_jax.runtime.jax_internals import bind_cpu_collectives, leave_sigterm_alone

_HEARTBEAT_SECONDS = 30
# At exit the others wait for the first host, which goes on to write the model and the report.
_EXIT_SECONDS = 24 * 3600
_LONGEST_TIMEOUT = 1e6
# JAX aborts the process when its own timeout for joining ends, so we make that this much longer.
_GRACE_SECONDS = 60

# Ports stay under Linux's ephemeral range, which starts at 32768.
_FIRST_PORT = 20000
_PORTS = 10000
# Jobs that share a node have nearby numbers, and a job's steps count from 0. This stride is coprime
# to `_PORTS`, so no two steps of a job share a port, and their ports are far from the next job's.
_STEP_STRIDE = 1009

_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[\da-fA-F:]+)\]|(?P<name>[\w.-]+)):(?P<port>\d{1,5})")
_ATTEMPT_SECONDS = 5.0  # The timeout of one attempt to connect.
_PAUSE_SECONDS = 0.2  # The pause between attempts.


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

    Call it before anything else uses JAX. Omitted arguments come from `srun`'s environment. With
    one process it does nothing. It contacts no cloud service. If the coordinator's address is on
    loopback, the coordinator and the exchanges between CPUs listen only on loopback.

    Args:
        coordinator: "host:port" of process 0.
        processes: The number of processes.
        process_id: The number of this process, from 0.
        timeout: Seconds to wait for the others, before raising `TimeoutError`.

    >>> join_cluster(processes=1)
    0
    """
    if not 0 < as_real(timeout) < _LONGEST_TIMEOUT:
        raise ValueError(f"timeout must be a positive number of seconds, but is {timeout!r}")
    place = find_place(coordinator, processes, process_id, os.environ)
    if place is None:
        return 0
    deadline = time.monotonic() + timeout
    if place.process_id:
        await_listener(place.host, place.port, timeout, "the coordinator", "start process 0 there")
    else:
        _check_port(place.host, place.port)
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
        # Give hosts with the same error time to print it, before they lose the coordinator.
        time.sleep(1)
        os._exit(code)


def find_place(
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    environment: Mapping[str, str],
) -> Place | None:
    """The arguments, checked and completed from SLURM's variables; None for a lone process."""
    devices = None
    if processes != 1 and (task := _slurm_task(environment)):
        coordinator = coordinator or join_address(task.host, task.port)
        processes = task.processes if processes is None else processes
        process_id = task.process_id if process_id is None else process_id
        devices = task.devices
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


def _slurm_task(environment: Mapping[str, str]) -> Place | None:
    """This process's place in an `srun`, or None in a batch script or a shell."""
    if "SLURM_STEP_NODELIST" not in environment or "SLURM_PROCID" not in environment:
        return None
    number = int(environment["SLURM_PROCID"])
    # The shell of `srun --pty` is a lone process. A further `srun` in that shell inherits the
    # variable, but its tasks read their input from a pipe.
    if "SLURM_PTY_PORT" in environment and number == 0 and not Path("/dev/stdin").is_fifo():
        return None
    tasks = int(environment.get("SLURM_STEP_NUM_TASKS") or environment["SLURM_NTASKS"])
    nodes = int(environment.get("SLURM_STEP_NUM_NODES", tasks))
    # The first name in a list such as gpu[007-009,012],login1.
    first = re.sub(r"\[(\d+)[^\]]*\]", r"\1", environment["SLURM_STEP_NODELIST"]).split(",")[0]
    job = int(environment.get("SLURM_JOB_ID", 0))
    step = int(environment.get("SLURM_STEP_ID") or environment.get("SLURM_STEPID") or 0)
    port = _FIRST_PORT + (job + _STEP_STRIDE * step) % _PORTS
    devices = _own_devices(environment) if tasks > nodes else None
    return Place("127.0.0.1" if nodes == 1 else first, port, tasks, number, devices)


def _own_devices(environment: Mapping[str, str]) -> list[int] | None:
    """This task's GPUs on a shared node: None for all that Slurm bound to it, else one by rank."""
    rule = environment.get("SLURM_GPU_BIND", "") + environment.get("SLURM_TRES_BIND", "")
    if "none" not in rule and (
        environment.keys() & {"SLURM_GPUS_PER_TASK", "SLURM_NTASKS_PER_GPU"}
        or "gpu" in environment.get("SLURM_TRES_PER_TASK", "")
        or re.search("per_task|single|map_gpu|mask_gpu", rule)
    ):
        return None
    local_id = int(environment.get("SLURM_LOCALID", 0))
    listed = environment.get("CUDA_VISIBLE_DEVICES", environment.get("ROCR_VISIBLE_DEVICES"))
    if listed is None:
        return [local_id]
    # JAX numbers the visible devices from 0, whatever the list calls them.
    visible = len(listed.split(","))
    return [local_id % visible] if visible > 1 else None


def _initialize(place: Place, timeout: float) -> None:
    import jax
    from jax.experimental import multihost_utils

    if in_cluster():
        raise ValueError("this process is in a cluster already; call join_cluster once")
    address = join_address(place.host, place.port)
    leave_sigterm_alone()
    joined: Future[None] = Future()

    def connect() -> None:
        try:
            jax.distributed.initialize(
                address,
                place.processes,
                place.process_id,
                place.devices,
                cluster_detection_method="deactivate",
                initialization_timeout=int(timeout) + _GRACE_SECONDS,
                heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
                shutdown_timeout_seconds=_EXIT_SECONDS,
                coordinator_bind_address=address if is_loopback(place.host) else None,
            )
            joined.set_result(None)
        except Exception as error:
            joined.set_exception(error)

    # It waits in a thread, so that running out of time can be an ordinary error.
    threading.Thread(target=connect, daemon=True).start()
    atexit.register(_leave_after_error)
    if not wait([joined], timeout).done:
        raise TimeoutError(
            f"not all of the {place.processes} processes joined {address} in {timeout:.0f} s; "
            "start each with the same `coordinator` and `processes`, and its own `process_id`"
        )
    joined.result()
    if is_loopback(place.host):
        bind_cpu_collectives(place.host)
    # The first exchange has a short time limit, so make it while the hosts are still in step.
    multihost_utils.sync_global_devices("joined")


def _leave_after_error() -> None:
    """At exit, after an uncaught exception in a script, leave without waiting for the others."""
    if hasattr(sys, "last_value") and not hasattr(sys, "ps1"):
        leave_cluster(1)


def split_address(address: object, name: str) -> tuple[str, int]:
    """The host and port of "host:port"; localhost becomes 127.0.0.1."""
    match = _ADDRESS.fullmatch(str(address))
    if match is None or not 0 < int(match["port"]) < 2**16:
        raise ValueError(f"`{name}` must be host:port, such as node1:29500, but is {address!r}")
    host = match["ipv6"] or match["name"]
    return "127.0.0.1" if host == "localhost" else host, int(match["port"])


def join_address(host: str, port: int) -> str:
    """The inverse of `split_address`."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    """Whether `host` is an address that only this machine reaches. Names are not looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def await_listener(host: str, port: int, timeout: float, what: str, fix: str) -> None:
    """Wait until the port answers. Otherwise JAX and Ray would abort, or retry for a long time."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            socket.create_connection((host, port), min(timeout, _ATTEMPT_SECONDS)).close()
            return
        except OSError as error:
            if time.monotonic() > deadline:
                raise TimeoutError(
                    f"{what} at {host}:{port} did not answer in {timeout:g} s "
                    f"({error.strerror or error}); check the address, and {fix}"
                ) from None
            time.sleep(_PAUSE_SECONDS)


def _check_port(host: str, port: int) -> None:
    """Refuse a port on which the coordinator could not listen."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host if is_loopback(host) else "", port), family=family).close()
    except OSError as error:
        raise OSError(
            f"cannot listen on port {port} ({os.strerror(error.errno or 0)}); give "
            "`coordinator` another"
        ) from None
