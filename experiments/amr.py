"""What the three AMRClaw experiments share."""

import argparse
from functools import partial
from types import ModuleType
from typing import Any

import lrnr_jax as lrnr
from experiments.driver import Experiment, alternate


def amr_experiment(
    problem: ModuleType, about: str | None, settings: dict[str, Any], *, periodic: bool
) -> Experiment:
    """The experiment on a module of `experiments.problems`."""

    def add_arguments(parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--frames", type=int, metavar="N", help="frames to save (default 161)")
        parser.add_argument("--cells", type=int, metavar="N", help="coarsest cells along each side")

    def load(args: argparse.Namespace) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
        size = {key: n for key in ("frames", "cells") if (n := getattr(args, key)) is not None}
        return alternate(lrnr.read(problem.output(**size), names=problem.FIELDS))

    def extras(withheld: lrnr.Snapshots) -> dict[str, Any]:
        from experiments.outside import measure_outside

        return {"outside": partial(measure_outside, withheld, problem.DOMAIN)} if periodic else {}

    return Experiment(problem.SETUP.name, about, load, settings, add_arguments, extras)
