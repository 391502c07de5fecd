"""Fetch AMRClaw's Fortran, compile its library once, and link problems against it."""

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

from experiments.problems.cache import Cache, cached

CLAWPACK_VERSION = "5.14.0"
FLAGS = ("-O2", "-cpp", "-w")

_LIBRARY = Path("amrclaw/src/2d")
_MAKEFILE = _LIBRARY / "Makefile.amr_2d"
_RIEMANN = Path("riemann/src")
_NEEDED = (_LIBRARY, _RIEMANN, Path("classic/src/utility_module.f90"), Path("LICENSE"))

logger = logging.getLogger(__name__)


def build_key(riemann: str) -> list[str | bytes]:
    """What a program depends on apart from its own sources; nothing is fetched or compiled."""
    claw = _users_clawpack()
    if claw is None:
        return [*FLAGS, CLAWPACK_VERSION, riemann]
    sources = _library_sources(claw) + _riemann_sources(claw, riemann)
    return [*FLAGS, *(source.read_bytes() for source in sources)]


def build_program(cache: Cache, sources: Sequence[Path], riemann: str, folder: Path) -> Path:
    """Build AMRClaw in `folder`, with `sources` in place of the library's routines of those names.

    `riemann` names a pair of Clawpack's normal and transverse Riemann solvers.
    """
    if shutil.which("gfortran") is None:
        raise RuntimeError(
            "building AMRClaw needs gfortran, which is not on the PATH; install it (apt install "
            "gfortran, or brew install gcc)"
        )
    claw = _users_clawpack() or cached(cache, "clawpack", [CLAWPACK_VERSION], _download)
    library = _library(cache, claw)
    inputs = [*sources, *_riemann_sources(claw, riemann), library]
    run(["gfortran", *FLAGS, *inputs, "-o", "amrclaw"], folder, "linking AMRClaw failed")
    return folder / "amrclaw"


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
        raise RuntimeError(f"{failure}:\n{done.stdout[-2000:]}")
    return done.stdout


def _users_clawpack() -> Path | None:
    if not os.environ.get("CLAW"):
        return None
    claw = Path(os.environ["CLAW"]).expanduser().resolve()
    if not (claw / _MAKEFILE).is_file():
        raise FileNotFoundError(
            f"CLAW is {claw}, which lacks {_MAKEFILE}; point it at Clawpack's source tree, or "
            "unset it to have the source downloaded"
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


def _library(cache: Cache, claw: Path) -> Path:
    """A static archive, from which the linker takes only the routines that a problem lacks."""
    sources = _library_sources(claw)

    def fill(folder: Path) -> None:
        logger.info("Compiling AMRClaw's library")
        with tempfile.TemporaryDirectory() as name:
            scratch, failure = Path(name), "compiling AMRClaw's library failed"
            run(["gfortran", *FLAGS, "-c", *sources], scratch, failure)
            run(["ar", "rcs", folder / "amrclaw.a", *sorted(scratch.glob("*.o"))], scratch, failure)

    compiler = run(["gfortran", "--version"], claw, "gfortran does not run; reinstall it")
    key: list[str | bytes] = [compiler, *FLAGS, *(source.read_bytes() for source in sources)]
    return cached(cache, "amrclaw", key, fill) / "amrclaw.a"


def _library_sources(claw: Path) -> list[Path]:
    """The files that AMRClaw's makefile lists, in its order, which puts the modules first."""
    folders = {"CLAW": claw, "AMRLIB": claw / _LIBRARY}
    listed = re.findall(
        r"^\s*\$\((CLAW|AMRLIB)\)/(\S+\.f(?:90)?)\b", (claw / _MAKEFILE).read_text(), re.MULTILINE
    )
    paths = [folders[variable] / name for variable, name in listed]
    # The list gives the suffix .f to some files that have .f90.
    return [path if path.exists() else path.with_suffix(".f90") for path in paths]


def _riemann_sources(claw: Path, riemann: str) -> list[Path]:
    return [claw / _RIEMANN / f"{kind}_{riemann}.f90" for kind in ("rpn2", "rpt2")]
