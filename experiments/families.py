"""What the experiments on families of runs share."""

import argparse
from types import ModuleType

import lrnr_jax as lrnr
from experiments.driver import Experiment
from lrnr_jax.common.types import Json


def family_experiment(problem: ModuleType, about: str | None, settings: Json) -> Experiment:
    """The experiment on a family of `experiments.problems`."""

    def load(args: argparse.Namespace) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
        train, withheld = (
            lrnr.Snapshots.from_runs(family.runs, family.parameters, names=problem.PARAMETERS)
            for family in (problem.training(), problem.testing())
        )
        return train, withheld

    name = problem.__name__.rpartition(".")[2]
    return Experiment(name, about, load, settings)
