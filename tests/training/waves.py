"""A small problem and small settings for the tests of scaling, which so share compilations."""

import os
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from lrnr_jax import Config, Snapshots

SHORT = Config(
    width=12, rank=4, depth=2, hyper_width=8, hyper_depth=1, optimizer="adam", learning_rate=1e-2,
    batch_times=8, batch_points=16, steps=400,
)  # fmt: skip
BRIEF, LONG = replace(SHORT, steps=60), replace(SHORT, steps=1000)
T, X = np.linspace(0, 1, 21), np.linspace(0, 1, 64)
VALUES = np.stack(np.broadcast_arrays(np.tanh(3 * (X - T[:, None])), 5 + T[:, None] ** 2), axis=-1)


def fronts():
    """A moving front, and a field that tells the frames apart."""
    return Snapshots.from_grid(T, [X], VALUES)


def python(*arguments, log, devices=1):
    """Start Python in the project's root, with its output going to the file `log`."""
    with log.open("w") as output:
        return subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"},
            stdout=output,
            stderr=subprocess.STDOUT,
        )


def finish(process, timeout=600):
    """The exit code of a process, which is killed if it takes too long."""
    try:
        return process.wait(timeout)
    finally:
        process.kill()
        process.wait()


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"
