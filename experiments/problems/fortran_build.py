"""Fetch the Fortran of AMRClaw and GeoClaw, compile each once, and link problems against it."""

import logging
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from experiments.problems.cache import Cache, cached
from lrnr_jax.common.arguments import check_whole

CLAWPACK_VERSION = "5.14.0"
FLAGS = ("-O2", "-cpp", "-w")

_AMRCLAW_FOLDER = Path("amrclaw/src/2d")
_GEOCLAW_FOLDER = Path("geoclaw/src/2d/shallow")
_RIEMANN = Path("riemann/src")
_NEEDED = (
    _AMRCLAW_FOLDER,
    _GEOCLAW_FOLDER,
    _RIEMANN,
    Path("classic/src/utility_module.f90"),
    Path("LICENSE"),
)
_ARCHIVE = "library.a"
_MOST_FRAMES = 10_000  # Clawpack numbers its frames with four digits.
# The end of a compiler's or a solver's output holds the cause of its failure.
SHOWN_CHARACTERS = 2000

logger = logging.getLogger(__name__)


class Solver(NamedTuple):
    """One of Clawpack's Fortran libraries, and the makefile that lists its sources."""

    name: str
    makefile: Path


AMRCLAW = Solver("AMRClaw", _AMRCLAW_FOLDER / "Makefile.amr_2d")
GEOCLAW = Solver("GeoClaw", _GEOCLAW_FOLDER / "Makefile.geoclaw")


def build_key(solver: Solver, riemann: str) -> list[str | bytes]:
    """What a program depends on apart from its own sources; nothing is fetched or compiled."""
    claw = _users_clawpack(solver)
    if claw is None:
        return [*FLAGS, CLAWPACK_VERSION, riemann]
    sources = _library_sources(claw, solver) + _riemann_sources(claw, riemann)
    return [*FLAGS, *(source.read_bytes() for source in sources)]


def build_program(
    cache: Cache, solver: Solver, sources: Sequence[Path], riemann: str, folder: Path
) -> Path:
    """Build `solver` in `folder`, with `sources` in place of its routines of those names.

    `riemann` names a pair of Clawpack's normal and transverse Riemann solvers.
    """
    if shutil.which("gfortran") is None:
        raise RuntimeError(
            f"building {solver.name} needs gfortran, which is not on the PATH; install it (apt "
            "install gfortran, or brew install gcc)"
        )
    download_key = [CLAWPACK_VERSION, *map(str, _NEEDED)]
    claw = _users_clawpack(solver) or cached(cache, "clawpack", download_key, _download)
    library = _library(cache, claw, solver)
    program = folder / solver.name.lower()
    inputs = [*sources, *_riemann_sources(claw, riemann), library / _ARCHIVE]
    command: list[str | Path] = ["gfortran", *FLAGS, "-I", library, *inputs, "-o", program]
    run(command, folder, f"linking {solver.name} failed")
    return program


def run_to_last_frame(program: Path, scratch: Path, frames: int, name: str, output: Path) -> None:
    """Run `program` on the input files in `scratch`, and move its frames to `output`."""
    failure = f"Clawpack stopped before the last frame of {name}"
    printed = run([program], scratch, failure)
    # Fortran's `stop` reports success, so only the frames show that the run ended well.
    if not (scratch / f"fort.t{frames - 1:04d}").exists():
        raise RuntimeError(f"{failure}:\n{printed[-SHOWN_CHARACTERS:]}")
    for path in list(scratch.glob("fort.[tqb][0-9]*")):
        shutil.move(path, output / path.name)


def check_size(frames: int, cells: int) -> None:
    """Refuse a number of frames, or of coarsest cells along a side, that Clawpack cannot run."""
    check_whole(cells, "cells", 4)
    check_whole(frames, "frames", 2)
    if cells % 2:
        raise ValueError(f"cells is {cells}, but Clawpack needs an even number; pass {cells + 1}")
    if frames > _MOST_FRAMES:
        raise ValueError(f"frames is {frames}, but Clawpack can number {_MOST_FRAMES}; pass fewer")


def run(command: Sequence[str | Path], folder: Path, failure: str) -> str:
    """Run `command` in `folder` and return what it printed; on an error, raise with `failure`."""
    done = subprocess.run(
        command,
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if done.returncode:
        raise RuntimeError(f"{failure}:\n{done.stdout[-SHOWN_CHARACTERS:]}")
    return done.stdout


def _users_clawpack(solver: Solver) -> Path | None:
    if not os.environ.get("CLAW"):
        return None
    claw = Path(os.environ["CLAW"]).expanduser().resolve()
    if not (claw / solver.makefile).is_file():
        raise FileNotFoundError(
            f"CLAW is {claw}, which lacks {solver.makefile}; point it at Clawpack's source tree, "
            "or unset it to have the source downloaded"
        )
    return claw


def _download(folder: Path) -> None:
    logger.info("Downloading the source of Clawpack %s", CLAWPACK_VERSION)
    # pip builds a wheel just to read its metadata. Asking Ninja only for its version and packing
    # only the Python files cuts that from minutes to seconds. `pip download` takes such
    # settings only from a requirements file.
    requirement = (
        f"clawpack=={CLAWPACK_VERSION} --config-settings=compile-args=--version "
        "--config-settings=install-args=--tags=python-runtime"
    )
    pip = [sys.executable, "-m", "pip", "download", "--no-deps", "--no-binary=clawpack"]
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "requirements.txt").write_text(requirement)
        failure = "pip could not download Clawpack; set CLAW to a copy of its source tree"
        run([*pip, "--dest=.", "--requirement=requirements.txt"], Path(scratch), failure)
        (archive,) = Path(scratch).glob("*.tar.gz")
        with tarfile.open(archive) as tar:
            for member in tar:
                path = Path(*Path(member.name).parts[1:])
                needed = ".." not in path.parts and any(map(path.is_relative_to, _NEEDED))
                if needed and member.isfile() and (stream := tar.extractfile(member)):
                    (folder / path).parent.mkdir(parents=True, exist_ok=True)
                    (folder / path).write_bytes(stream.read())


def _library(cache: Cache, claw: Path, solver: Solver) -> Path:
    """A folder with the solver's Fortran modules, and a static archive of its routines.

    The linker takes from an archive only the routines that a problem does not define itself.
    """
    sources = _library_sources(claw, solver)

    def fill(folder: Path) -> None:
        logger.info("Compiling %s's library", solver.name)
        failure = f"compiling {solver.name}'s library failed"
        run(["gfortran", *FLAGS, "-c", *sources], folder, failure)
        objects = sorted(folder.glob("*.o"))
        run(["ar", "rcs", _ARCHIVE, *objects], folder, failure)
        for path in objects:
            path.unlink()

    compiler = run(["gfortran", "--version"], claw, "gfortran does not run; reinstall it")
    key: list[str | bytes] = [compiler, *FLAGS, *(source.read_bytes() for source in sources)]
    return cached(cache, f"{solver.name.lower()}-library", key, fill)


def _library_sources(claw: Path, solver: Solver) -> list[Path]:
    """The files that the solver's makefile lists, in its order, which puts the modules first."""
    folders = {"CLAW": claw, "AMRLIB": claw / _AMRCLAW_FOLDER, "GEOLIB": claw / _GEOCLAW_FOLDER}
    makefile = (claw / solver.makefile).read_text()
    listed = re.findall(r"^\s*\$\((\w+)\)/(\S+\.f(?:90)?)\b", makefile, re.MULTILINE)
    paths = [folders[variable] / name for variable, name in listed]
    # The list gives the suffix .f to some files that have .f90.
    return [path if path.exists() else path.with_suffix(".f90") for path in paths]


def _riemann_sources(claw: Path, riemann: str) -> list[Path]:
    if riemann == "geoclaw":
        names = ["rpn2_geoclaw.f", "rpt2_geoclaw.f", "geoclaw_riemann_utils.f"]
    else:
        names = [f"rpn2_{riemann}.f90", f"rpt2_{riemann}.f90"]
    return [claw / _RIEMANN / name for name in names]
