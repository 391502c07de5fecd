"""Three examples that ship with PyClaw, as their authors set them up, with 81 frames each."""

import json
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.problems.cache import Cache, cached
from experiments.problems.fortran_build import run
from experiments.problems.pyclaw import need_clawpack
from lrnr_jax.data.snapshots import Snapshots

FRAMES = 81
_RUNNER = Path(__file__).with_name("example_runner.py")
_EULER = ("density", "x_momentum", "y_momentum", "energy")


class Example(NamedTuple):
    """A module under `clawpack.pyclaw.examples`, the arguments of its `setup`, and its fields."""

    module: str
    arguments: dict[str, int | list[int]]
    fields: tuple[str, ...]


EXAMPLES = {
    "shock_bubble": Example(
        "euler_2d.shock_bubble_interaction", {"mx": 320, "my": 80}, (*_EULER, "tracer")
    ),
    "quadrants": Example("euler_2d.quadrants", {}, _EULER),
    "acoustic_interface": Example(
        "acoustics_2d_variable.acoustics_2d_interface",
        {"num_cells": [160, 160]},
        ("pressure", "x_velocity", "y_velocity"),
    ),
}


def solve(name: str, cache: Cache = None) -> Snapshots:
    """The frames of one of `EXAMPLES`, solved the first time and cached in float32."""
    if name not in EXAMPLES:
        raise ValueError(f"name is {name!r}; choose from {', '.join(EXAMPLES)}")
    example = EXAMPLES[name]
    request = [example.module, json.dumps(example.arguments), str(FRAMES)]

    def fill(folder: Path) -> None:
        need_clawpack()
        # -P keeps this package's modules from shadowing Clawpack's.
        command: list[str | Path] = [sys.executable, "-P", _RUNNER, *request, folder / "frames.npz"]
        with tempfile.TemporaryDirectory() as scratch:
            run(command, Path(scratch), f"PyClaw stopped before the last frame of {name}")

    with np.load(cached(cache, name, request, fill) / "frames.npz") as stored:
        centres = [stored["x"], stored["y"]]
        return Snapshots.from_grid(stored["t"], centres, stored["q"], fields=example.fields)
