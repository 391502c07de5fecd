"""A process's place in a Slurm job step, from the variables that `srun` sets.

JAX can read these too, but it gives every process one GPU, chosen by a number that need not be
visible to it, and gives concurrent steps of a job one port.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

# Ports stay under Linux's ephemeral range, which starts at 32768.
_FIRST_PORT = 20000
_PORTS = 10000
# Jobs that share a node have nearby numbers, and a job's steps count from 0. This stride is prime
# to `_PORTS`, so no two steps of a job share a port, and it puts them far from the next job's.
_STEP_STRIDE = 1009
# With any of these, Slurm shows each task its own GPUs alone.
_BINDING = ("SLURM_GPUS_PER_TASK", "SLURM_NTASKS_PER_GPU")
_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


class Task(NamedTuple):
    """One task of a step.

    Attributes:
        coordinator: "host:port" of task 0.
        tasks: How many the step has.
        number: This one's, from 0.
        devices: Those of the visible devices that it should take, or None for all.
    """

    coordinator: str
    tasks: int
    number: int
    devices: list[int] | None


def find_task(environment: Mapping[str, str]) -> Task | None:
    """This process's task, or None if it has no peers, as in a batch script or a shell."""
    if "SLURM_STEP_NODELIST" not in environment or "SLURM_PROCID" not in environment:
        return None
    if _is_interactive(environment):
        return None
    tasks = int(environment.get("SLURM_STEP_NUM_TASKS") or environment["SLURM_NTASKS"])
    nodes = int(environment.get("SLURM_STEP_NUM_NODES", tasks))
    host = "127.0.0.1" if nodes == 1 else _first_node(environment["SLURM_STEP_NODELIST"])
    job = int(environment.get("SLURM_JOB_ID", 0))
    step = int(environment.get("SLURM_STEP_ID") or environment.get("SLURM_STEPID") or 0)
    port = _FIRST_PORT + (job + _STEP_STRIDE * step) % _PORTS
    devices = _own_devices(environment) if tasks > nodes else None
    return Task(f"{host}:{port}", tasks, int(environment["SLURM_PROCID"]), devices)


def _is_interactive(environment: Mapping[str, str]) -> bool:
    """Whether this was started in the shell of `srun --pty`, where no other task runs it too."""
    if "SLURM_PTY_PORT" not in environment or environment["SLURM_PROCID"] != "0":
        return False
    # A further `srun` in that shell passes the variable on, but feeds its tasks through a pipe.
    return not Path("/dev/stdin").is_fifo()


def _own_devices(environment: Mapping[str, str]) -> list[int] | None:
    """Where tasks share a node: all that Slurm has bound to this one, or else one in turn."""
    if _is_bound(environment):
        return None
    local_id = int(environment.get("SLURM_LOCALID", 0))
    listed = next((environment[name] for name in _VISIBLE if name in environment), None)
    if listed is None:
        return [local_id]
    # JAX numbers the visible devices from 0, whatever the list calls them.
    visible = len(listed.split(","))
    return [local_id % visible] if visible > 1 else None


def _is_bound(environment: Mapping[str, str]) -> bool:
    rule = environment.get("SLURM_GPU_BIND", "") + environment.get("SLURM_TRES_BIND", "")
    if "none" in rule:
        return False
    return (
        any(name in environment for name in _BINDING)
        or "gpu" in environment.get("SLURM_TRES_PER_TASK", "")
        or any(kind in rule for kind in ("per_task", "single", "map_gpu", "mask_gpu"))
    )


def _first_node(nodes: str) -> str:
    """The first name in a list such as gpu[007-009,012],login1."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]
