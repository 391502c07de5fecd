"""Woodward-Colella blast waves between walls, over a range of the two starting pressures."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.stats import qmc

from experiments.problems import blast
from experiments.problems.cache import Cache
from experiments.problems.family import Family, cached_family, parameter_vector
from experiments.problems.pyclaw import Problem, PyClaw, cached_runs, solve_problem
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
    """The 5 by 5 runs of `GRID`, with the last parameter varying fastest."""
    return cached_family(cache, "blast-training", _problem, grid_points(list(GRID)))


def testing(cache: Cache = None) -> Family:
    """The 4 by 4 runs midway between the training runs."""
    midway = [(axis[:-1] + axis[1:]) / 2 for axis in GRID]
    return cached_family(cache, "blast-testing", _problem, grid_points(midway))


def at(parameters: Float[np.ndarray, "R 2"], cache: Cache = None) -> Family:
    """A run for each row of `[left, right]`."""
    return cached_family(cache, "blast-members", _problem, parameters)


def outsiders(cache: Cache = None, *, runs: int = 12) -> Family:
    """Runs from outside the family: γ or the starting density differs by 1 to 4%."""
    rng = np.random.default_rng(2)
    parameters = qmc.scale(rng.uniform(0.2, 0.8, (runs, 2)), *np.transpose(BOUNDS))
    problems = []
    for i, member in enumerate(map(_problem, parameters)):
        factor = 1 + (-1) ** (i // 2) * rng.uniform(0.01, 0.04)
        if i % 2:
            problems.append(replace(member, start=member.start * [factor, 1, 1]))
        else:
            problems.append(replace(member, constants={"gamma": factor * blast.GAMMA}))
    return Family(cached_runs(cache, "blast-outsiders", problems), parameters)


def solve(parameters: ArrayLike, *, pyclaw: PyClaw | None = None) -> Snapshots:
    """One run for `[left, right]`, never cached; many calls can share one `pyclaw` worker."""
    return solve_problem(_problem(parameters), pyclaw)


def _problem(parameters: ArrayLike) -> Problem:
    left, right = parameter_vector(parameters, PARAMETERS)
    return blast.problem("wall", CELLS, FRAMES, left, right)
