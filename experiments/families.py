"""What the experiments on families of runs share."""

import argparse
from types import ModuleType
from typing import Any

import lrnr_jax as lrnr
from experiments.driver import Experiment


def family_experiment(
    problem: ModuleType, about: str | None, settings: dict[str, Any]
) -> Experiment:
    """The experiment on a family of `experiments.problems`."""

    def load(args: argparse.Namespace) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
        train, test = problem.training(), problem.testing()
        names = problem.PARAMETERS
        return lrnr.Snapshots.from_runs(*train, names=names), lrnr.Snapshots.from_runs(
            *test, names=names
        )

    return Experiment(problem.__name__.rpartition(".")[2], about, load, settings)
