"""What the benchmarks on gauge readings share: true runs that no fit saw, and noisy readings."""

import time
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

import lrnr_jax as lrnr
from benchmarks.runs import FAMILIES
from experiments.families import split
from experiments.problems import blast_family, shallow2d, tsunami_family
from experiments.problems.pyclaw import PyClaw

# The noise of each field, as a fraction of its root mean square at the gauges.
NOISE = 0.01
# Three gauges spread evenly, with no regard to any model.
GAUGES = {
    blast_family: [[0.3], [0.6], [0.8]],
    shallow2d: [[0.2, 0.25], [0.8, 0.3], [0.45, 0.8]],
    tsunami_family: [[165e3, 90e3], [165e3, 160e3], [165e3, 230e3]],
}


class Trials(NamedTuple):
    """R runs on one mesh, and the median seconds that one took to solve (or to read)."""

    parameters: Float[np.ndarray, "R k"]
    times: Float[np.ndarray, " T"]
    points: Float[np.ndarray, "N d"]
    values: Float[np.ndarray, "R T N C"]
    seconds: float = 0.0

    @classmethod
    def of(cls, runs: list[lrnr.Snapshots], parameters: np.ndarray) -> "Trials":
        """From the runs of a family."""
        values = np.stack([stacked(run) for run in runs])
        return cls(parameters, runs[0].times, runs[0].frame(0).points, values)

    def cells(self, gauges: ArrayLike) -> Int[np.ndarray, " P"]:
        """The cell nearest each gauge."""
        return np.array([((self.points - at) ** 2).sum(axis=1).argmin() for at in np.array(gauges)])

    def readings(
        self, cells: Int[np.ndarray, " P"], frames: int | None = None, seed: int = 0
    ) -> Float[np.ndarray, "R frames P C"]:
        """The first `frames` values of some cells, with Gaussian noise."""
        clean = self.values[:, :frames, cells]
        sigma = NOISE * np.sqrt((clean**2).mean(axis=(1, 2), keepdims=True))
        return clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)


def stacked(run: lrnr.Snapshots) -> Float[np.ndarray, "T N C"]:
    """All values of a run on one mesh."""
    return np.stack([run.frame(i).values for i in range(len(run))])


def fresh_trials(problem: ModuleType, count: int) -> Trials:
    """Runs at random parameters, apart from the family's training runs and withheld runs."""
    if problem is tsunami_family:
        return Trials.of(*problem.testing(runs=count, seed=1))
    lower, upper = np.transpose(problem.BOUNDS)
    parameters = np.random.default_rng(1).uniform(lower, upper, (count, len(lower)))
    runs, seconds = [], []
    with PyClaw() as worker:
        for row in parameters:
            start = time.perf_counter()
            runs.append(problem.solve(row, pyclaw=worker))
            seconds.append(time.perf_counter() - start)
    return Trials.of(runs, parameters)._replace(seconds=float(np.median(seconds)))


def problem_of(model: lrnr.Model) -> ModuleType:
    """The family that a model was fitted to."""
    for problem in FAMILIES.values():
        if model.parameter_names == problem.PARAMETERS:
            return problem
    raise ValueError(f"the model must be of one of the experiments {', '.join(FAMILIES)}")


def quick_model() -> lrnr.Model:
    """A small, rough model of the blast waves, to check that a benchmark runs."""
    config = lrnr.Config(width=16, rank=6, depth=3, hyper_width=8, hyper_depth=1, steps=300)
    return lrnr.fit(split(blast_family)[0], config).model
