"""Run a problem on a square with AMRClaw, and cache its output."""

import logging
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from experiments.problems.cache import Cache, cached
from experiments.problems.fortran_build import (
    AMRCLAW,
    build_key,
    build_program,
    check_size,
    run_to_last_frame,
)

_FORTRAN = Path(__file__).with_name("fortran")
_BOUNDARIES = {"extrap": 1, "periodic": 2}
_LIMITERS = {"van Leer": 3, "MC": 4}

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Setup:
    """A problem for AMRClaw.

    Attributes:
        name: The stem of its file in `fortran/`, which defines `initial_state` and may replace
            any routine of the library.
        riemann: The name of Clawpack's Riemann solvers, as in `rpn2_<riemann>.f90`.
        fields: The names of the conserved quantities.
        waves: The number of waves that the Riemann solver returns.
        domain: (lower, upper) along x and y.
        boundaries: The condition along x and y; "extrap" copies the nearest cell.
        end: The time of the last frame.
        speed: The greatest wave speed, which bounds the time step.
        limiter: The wave limiter.
        ratios: The refinement from each level to the next, in space and time.
        jump: A cell is refined where a field differs by more than this between its neighbours.
        buffer: The number of cells refined around such a cell.
        aux: Where each auxiliary array lives: "center", "xleft" or "yleft".
    """

    name: str
    riemann: str
    fields: tuple[str, ...]
    waves: int
    domain: tuple[tuple[float, float], tuple[float, float]]
    boundaries: tuple[Literal["extrap", "periodic"], Literal["extrap", "periodic"]]
    end: float
    speed: float
    limiter: Literal["van Leer", "MC"]
    ratios: tuple[int, ...]
    jump: float
    buffer: int
    aux: tuple[str, ...] = ()


def cached_output(setup: Setup, cache: Cache, frames: int, cells: int) -> Path:
    """The folder of `frames` binary frames, on a coarsest grid of `cells` by `cells`."""
    check_size(frames, cells)
    sources = [_FORTRAN / "qinit.f90", _FORTRAN / f"{setup.name}.f90"]
    inputs = _input_files(setup, frames, cells)

    def fill(folder: Path) -> None:
        with tempfile.TemporaryDirectory(dir=folder.parent) as name:
            scratch = Path(name)
            program = build_program(cache, AMRCLAW, sources, setup.riemann, scratch)
            for file, text in inputs.items():
                (scratch / file).write_text(text)
            logger.info("Running AMRClaw on %s", setup.name)
            run_to_last_frame(program, scratch, frames, setup.name, folder)

    key = [*build_key(AMRCLAW, setup.riemann), *inputs.values(), *(s.read_bytes() for s in sources)]
    return cached(cache, setup.name, key, fill)


def _input_files(setup: Setup, frames: int, cells: int) -> dict[str, str]:
    return {
        "claw.data": _data_file(_solver_settings(setup, frames, cells)),
        "amr.data": _data_file(_mesh_settings(setup)),
        "regions.data": _data_file({"num_regions": 0}),
        "flagregions.data": _data_file({"num_flagregions": 0}),
        # AMRClaw skips the lines of its gauge options even when there is no gauge.
        "gauges.data": _data_file({"num_gauges": 0}) + "\n" * 20,
    }


def _data_file(settings: dict[str, object]) -> str:
    """One line per setting, in the order that AMRClaw reads. None marks a line that it skips."""
    lines = ["# AMRClaw input", ""]
    for name, value in settings.items():
        items = value if isinstance(value, list | tuple) else [value]
        if items:
            lines.append("" if value is None else f"{' '.join(map(str, items))} =: {name}")
    return "\n".join(lines) + "\n"


def _solver_settings(setup: Setup, frames: int, cells: int) -> dict[str, object]:
    lower, upper = zip(*setup.domain, strict=True)
    stable_step = min(high - low for low, high in setup.domain) / cells / setup.speed
    boundaries = [_BOUNDARIES[boundary] for boundary in setup.boundaries]
    return {
        "num_dim": 2,
        "lower": lower,
        "upper": upper,
        "num_cells": [cells, cells],
        "num_eqn": len(setup.fields),
        "num_waves": setup.waves,
        "num_aux": len(setup.aux),
        "t0": 0.0,
        "output_style": 1,  # Equally spaced frames.
        "num_output_times": frames - 1,
        "tfinal": setup.end,
        "output_t0": True,
        "output_format": 2,  # binary32
        "output_q_components": [1] * len(setup.fields),
        "output_aux_components": [0] * len(setup.aux),
        "output_aux_onlyonce": [True] if setup.aux else [],
        "dt_initial": 0.8 * stable_step,
        # AMRClaw never retakes a step, so steps must not grow while the flow is briefly slow.
        "dt_max": stable_step,
        "cfl_max": 1.0,
        "cfl_desired": 0.9,
        "steps_max": 1_000_000,
        "dt_variable": True,
        "order": 2,
        "transverse_waves": 2,
        "dimensional_split": 0,
        "verbosity": 0,
        "source_split": 0,
        "capa_index": 0,
        "use_fwaves": False,
        "limiter": [_LIMITERS[setup.limiter]] * setup.waves,
        "num_ghost": 2,
        "bc_lower": boundaries,
        "bc_upper": boundaries,
        "restart": False,
        "restart_file": "none",
        "checkpt_style": 0,
    }


def _mesh_settings(setup: Setup) -> dict[str, object]:
    return {
        "memsize": 2**22 - 1,
        "max1d": 60,
        "amr_levels_max": len(setup.ratios) + 1,
        **{f"refinement_ratios_{axis}": setup.ratios for axis in "xyt"},
        "before aux_type": None,
        "aux_type": setup.aux,
        "after aux_type": None,
        "flag_richardson": False,
        "flag_richardson_tol": 1.0,
        "flag2refine": True,
        "flag2refine_tol": setup.jump,
        "regrid_interval": 2,
        "regrid_buffer_width": setup.buffer,
        "clustering_cutoff": 0.7,
        "verbosity_regrid": 0,
        **{f"debugging switch {i}": False for i in range(10)},
    }
