"""What the experiments on AMR output share."""

import argparse
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING

import lrnr_jax as lrnr
from experiments.driver import Experiment, alternate
from lrnr_jax.common.types import Json

if TYPE_CHECKING:
    from lrnr_jax.run.reporting import Extra


def add_size_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags that make the simulation smaller or larger."""
    parser.add_argument("--frames", type=int, metavar="N", help="frames to save, with the start")
    parser.add_argument("--cells", type=int, metavar="N", help="coarsest cells along each side")


def chosen_size(args: argparse.Namespace) -> dict[str, int]:
    """The flags of `add_size_arguments` that were given, as arguments of a problem's `output`."""
    size = {"frames": args.frames, "cells": args.cells}
    return {name: count for name, count in size.items() if count is not None}


def amr_experiment(
    problem: ModuleType, about: str | None, settings: Json, *, periodic: bool
) -> Experiment:
    """The experiment on an AMRClaw module of `experiments.problems`.

    With `periodic`, it also measures how far the model continues the solution past the domain.
    """

    def load(args: argparse.Namespace) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
        return alternate(lrnr.read(problem.output(**chosen_size(args)), names=problem.FIELDS))

    def extras(train: lrnr.Snapshots, withheld: lrnr.Snapshots) -> "dict[str, Extra]":
        from experiments.outside import measure_outside

        return {"outside": partial(measure_outside, withheld, problem.DOMAIN)} if periodic else {}

    return Experiment(problem.SETUP.name, about, load, settings, add_size_arguments, extras)
