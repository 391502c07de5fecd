"""Woodward-Colella blast waves between walls, over a range of the two starting pressures."""

import numpy as np
from numpy.typing import ArrayLike

from experiments.problems import blast
from experiments.problems.cache import Cache
from experiments.problems.family import Family, cached_family, parameter_vector
from experiments.problems.pyclaw import Problem, PyClaw, solve_problem
from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.snapshots import Snapshots

FIELDS = blast.FIELDS
DOMAIN = blast.DOMAIN
PARAMETERS = ("left", "right")
BOUNDS = ((700.0, 1300.0), (50.0, 150.0))
GRID = tuple(np.linspace(*ends, 5) for ends in BOUNDS)
CELLS = 500
FRAMES = 41


def training(cache: Cache = None) -> Family:
    """The 5 by 5 runs of `GRID`, the last parameter running fastest."""
    return cached_family(cache, "blast-training", _problem, grid_points(list(GRID)))


def testing(cache: Cache = None) -> Family:
    """The 4 by 4 runs midway between the training runs."""
    midway = [(axis[:-1] + axis[1:]) / 2 for axis in GRID]
    return cached_family(cache, "blast-testing", _problem, grid_points(midway))


def solve(parameters: ArrayLike, *, pyclaw: PyClaw | None = None) -> Snapshots:
    """One run for `[left, right]`, never cached; many calls can share one `pyclaw` worker."""
    return solve_problem(_problem(parameters), pyclaw)


def _problem(parameters: ArrayLike) -> Problem:
    left, right = parameter_vector(parameters, PARAMETERS)
    return blast.problem("wall", CELLS, FRAMES, left, right)
