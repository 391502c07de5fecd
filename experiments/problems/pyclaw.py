"""Solve problems on uniform grids with PyClaw, in a process of its own.

Importing PyClaw writes `pyclaw.log` and reconfigures logging, and its Fortran ends the process on
an error. A worker in a temporary folder keeps all that away from the caller.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, Self

import numpy as np
from jaxtyping import Float

from experiments.problems.cache import Cache, cached
from lrnr_jax.data.snapshots import Snapshots

Domain = tuple[tuple[float, float], ...]

_WORKER = Path(__file__).with_name("pyclaw_worker.py")


def need_clawpack() -> None:
    """Say what to install if Clawpack's Python package is missing, without importing it."""
    if find_spec("clawpack") is None:
        raise ModuleNotFoundError(
            "solving this problem needs the `clawpack` extra: install gfortran (apt install "
            "gfortran, or brew install gcc), then run pip install 'lrnr-jax[clawpack]'",
            name="clawpack",
        )


def cell_centres(domain: Domain, cells: Sequence[int]) -> list[Float[np.ndarray, " _"]]:
    """The centres of equal cells, as one vector per axis."""
    return [
        lower + (upper - lower) * (np.arange(n) + 0.5) / n
        for (lower, upper), n in zip(domain, cells, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial value problem in 1d or 2d.

    Attributes:
        riemann: The name of a solver in `clawpack.riemann`.
        constants: The physical constants which that solver reads.
        domain: (lower, upper) along each axis.
        boundary: The condition on every side; "extrap" lets waves leave.
        fields: The names of the conserved quantities.
        start: Their values at time 0.
        times: The times of the frames, from 0.
    """

    riemann: str
    constants: Mapping[str, float]
    domain: Domain
    boundary: Literal["wall", "periodic", "extrap"]
    fields: tuple[str, ...]
    start: Float[np.ndarray, "*cells C"]
    times: Float[np.ndarray, " T"]

    def settings(self) -> str:
        """Every attribute except `start`, as one line of JSON."""
        plain = {name: value for name, value in vars(self).items() if name != "start"}
        return json.dumps(plain | {"times": self.times.tolist()})

    def snapshots(self, values: Float[np.ndarray, "T *cells C"]) -> Snapshots:
        """A solution of this problem, with its times, grid and names."""
        centres = cell_centres(self.domain, self.start.shape[:-1])
        return Snapshots.from_grid(self.times, centres, values, fields=self.fields)


class PyClaw:
    """A running PyClaw worker, for use in a `with` block.

    Its first solve pays for the imports; later ones cost only the time stepping. Pass it as the
    `pyclaw` argument of any set-up's `solve`.
    """

    def __enter__(self) -> Self:
        need_clawpack()
        with ExitStack() as stack:
            self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            self._worker = stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-P", _WORKER],  # -P: this package's modules shadow nothing.
                    cwd=self._folder,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=stack.enter_context((self._folder / "worker.log").open("wb")),
                    bufsize=0,
                )
            )
            stack.callback(self._worker.kill)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def evolve(self, problem: Problem) -> Float[np.ndarray, "T *cells C"]:
        """The solution of `problem` at each of its times."""
        worker = self._worker
        if worker.poll() is not None or worker.stdin is None or worker.stdout is None:
            raise RuntimeError("pyclaw has ended; solve inside a new `with PyClaw() as pyclaw`")
        np.save(self._folder / "start.npy", problem.start)
        worker.stdin.write(f"{problem.settings()}\n".encode())
        if not worker.stdout.readline():
            worker.wait()
            log = (self._folder / "worker.log").read_text(errors="replace")
            raise RuntimeError(f"PyClaw stopped before the last frame:\n{log[-2000:]}")
        return np.load(self._folder / "values.npy")


def solve_problem(problem: Problem, pyclaw: PyClaw | None = None) -> Snapshots:
    """Solve `problem` with the worker `pyclaw`, or else with one started for it."""
    with ExitStack() as stack:
        worker = pyclaw or stack.enter_context(PyClaw())
        return problem.snapshots(worker.evolve(problem))


def cached_runs(cache: Cache, name: str, problems: Sequence[Problem]) -> list[Snapshots]:
    """The solutions of `problems`, solved in one worker the first time and cached in float32."""

    def fill(folder: Path) -> None:
        with PyClaw() as pyclaw:
            for i, problem in enumerate(problems):
                np.save(folder / f"run{i}.npy", pyclaw.evolve(problem).astype(np.float32))

    key: list[str | bytes] = [_WORKER.read_bytes()]
    for problem in problems:
        key += [problem.settings(), problem.start.tobytes()]
    folder = cached(cache, name, key, fill)
    return [p.snapshots(np.load(folder / f"run{i}.npy")) for i, p in enumerate(problems)]
