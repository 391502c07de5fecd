"""Run a tsunami with GeoClaw, from a bed and a starting surface, and cache its output."""

import json
import logging
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from experiments.problems.cache import Cache, cached
from experiments.problems.fortran_build import (
    GEOCLAW,
    build_key,
    build_program,
    check_size,
    run,
    run_to_last_frame,
)
from experiments.problems.pyclaw import need_clawpack

GRAVITY = 9.81
DRY_TOLERANCE = 1e-3  # metres; GeoClaw's default
_SETRUN = Path(__file__).with_name("setrun.py")

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Ocean:
    """Water at rest over a bed, in metres and seconds. Waves leave through every side.

    Attributes:
        x: Equally spaced nodes, whose first and last are the ends of the domain.
        y: Equally spaced nodes along y, likewise.
        bed: The bed's height above sea level at the nodes.
        surface: The water's starting height above sea level at the nodes.
        end: The time of the last frame.
        frames: The number of equally spaced frames, counting the start.
        cells: The cells along each side of the coarsest grid.
        ratios: The refinement from each level to the next; empty for one uniform grid.
        wave_tolerance: A cell is refined where the surface is further than this from sea level.
    """

    x: Float[np.ndarray, " nx"]
    y: Float[np.ndarray, " ny"]
    bed: Float[np.ndarray, "nx ny"]
    surface: Float[np.ndarray, "nx ny"]
    end: float
    frames: int
    cells: int
    ratios: tuple[int, ...]
    wave_tolerance: float


def cached_output(ocean: Ocean, name: str, cache: Cache = None) -> Path:
    """The folder of GeoClaw's binary frames for `ocean`, which a first call makes."""
    check_size(ocean.frames, ocean.cells)

    def fill(folder: Path) -> None:
        need_clawpack()
        program = _program(cache)
        # GeoClaw cuts paths at 150 characters, so its inputs go where paths are short.
        with tempfile.TemporaryDirectory() as scratch:
            _write_inputs(ocean, Path(scratch))
            logger.info("Running GeoClaw on %s", name)
            run_to_last_frame(program, Path(scratch), ocean.frames, name, folder)

    key = [*build_key(GEOCLAW, "geoclaw"), _SETRUN.read_bytes(), repr((GRAVITY, DRY_TOLERANCE))]
    for value in vars(ocean).values():
        key.append(value.tobytes() if isinstance(value, np.ndarray) else repr(value))
    return cached(cache, name, key, fill)


def _program(cache: Cache) -> Path:
    """Unmodified GeoClaw. The input files define a problem, so one program serves all."""

    def fill(folder: Path) -> None:
        build_program(cache, GEOCLAW, [], "geoclaw", folder)

    return cached(cache, "geoclaw-program", build_key(GEOCLAW, "geoclaw"), fill) / "geoclaw"


def _write_nodes(path: Path, ocean: Ocean, heights: Float[np.ndarray, "nx ny"]) -> None:
    """Rows of x, y and height, from the north-west corner to the south-east."""
    x, y = np.meshgrid(ocean.x, ocean.y[::-1])
    rows = np.stack([x, y, heights.T[::-1]], axis=-1).reshape(-1, 3)
    np.savetxt(path, rows, fmt="%.10g")


def _write_inputs(ocean: Ocean, folder: Path) -> None:
    _write_nodes(folder / "bed.xyz", ocean, ocean.bed)
    _write_nodes(folder / "surface.xyz", ocean, ocean.surface)
    settings = {
        "lower": [float(ocean.x[0]), float(ocean.y[0])],
        "upper": [float(ocean.x[-1]), float(ocean.y[-1])],
        "end": ocean.end,
        "frames": ocean.frames,
        "cells": ocean.cells,
        "ratios": ocean.ratios,
        "wave_tolerance": ocean.wave_tolerance,
        "gravity": GRAVITY,
        "dry_tolerance": DRY_TOLERANCE,
    }
    command: list[str | Path] = [sys.executable, "-P", _SETRUN, json.dumps(settings)]
    run(command, folder, "writing GeoClaw's input files failed")
