"""What the experiments on families of runs share."""

from types import ModuleType

import lrnr_jax as lrnr
from experiments.driver import Experiment
from lrnr_jax.common.types import Json


def split(problem: ModuleType) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
    """The training runs of a family of `experiments.problems`, and the runs that test it."""
    train, withheld = (
        lrnr.Snapshots.from_runs(*family, names=problem.PARAMETERS)
        for family in (problem.training(), problem.testing())
    )
    return train, withheld


def family_experiment(problem: ModuleType, about: str | None, settings: Json) -> Experiment:
    """The experiment on a family of `experiments.problems`."""
    name = problem.__name__.rpartition(".")[2]
    return Experiment(name, about, lambda args: split(problem), settings)
