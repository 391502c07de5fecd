"""Shallow water in a square basin, set moving by a hump of varying place and height.

The water starts at rest with depth 1 + height exp(-((x - x0)² + (y - y0)²) / WIDTH²), under
gravity 1. The hump collapses into a ring that steepens and reflects from the walls.
"""

import numpy as np
from numpy.typing import ArrayLike

from experiments.problems.cache import Cache
from experiments.problems.family import Family, cached_family, parameter_vector
from experiments.problems.pyclaw import Problem, PyClaw, cell_centres, solve_problem
from lrnr_jax.common.arguments import check_whole
from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.snapshots import Snapshots

FIELDS = ("depth", "x_momentum", "y_momentum")
DOMAIN = ((0.0, 1.0), (0.0, 1.0))
PARAMETERS = ("x0", "y0", "height")
BOUNDS = ((0.3, 0.7), (0.3, 0.7), (0.5, 1.5))
GRID = tuple(np.linspace(*ends, n) for ends, n in zip(BOUNDS, (5, 5, 3), strict=True))
CELLS = 64
FRAMES = 21
END = 0.4
WIDTH = 0.1


def training(cache: Cache = None) -> Family:
    """The 5 by 5 by 3 runs of `GRID`, with the last parameter varying fastest."""
    return cached_family(cache, "shallow2d-training", _problem, grid_points(list(GRID)))


def testing(cache: Cache = None, *, runs: int = 20, seed: int = 0) -> Family:
    """Runs whose parameters are drawn uniformly within `BOUNDS`."""
    check_whole(runs, "runs", 1)
    lower, upper = np.transpose(BOUNDS)
    parameters = np.random.default_rng(seed).uniform(lower, upper, (runs, len(BOUNDS)))
    return cached_family(cache, "shallow2d-testing", _problem, parameters)


def solve(parameters: ArrayLike, *, pyclaw: PyClaw | None = None) -> Snapshots:
    """One run for `[x0, y0, height]`, never cached; many calls can share one `pyclaw` worker."""
    return solve_problem(_problem(parameters), pyclaw)


def _problem(parameters: ArrayLike) -> Problem:
    x0, y0, height = parameter_vector(parameters, PARAMETERS)
    if height <= -1:
        raise ValueError(f"parameters: a height of {height} leaves dry land; pass more than -1")
    x, y = np.meshgrid(*cell_centres(DOMAIN, [CELLS, CELLS]), indexing="ij")
    start = np.zeros((CELLS, CELLS, len(FIELDS)))
    start[..., 0] = 1 + height * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / WIDTH**2)
    return Problem(
        riemann="shallow_roe_with_efix_2D",
        constants={"grav": 1.0},
        domain=DOMAIN,
        boundary="wall",
        fields=FIELDS,
        start=start,
        times=np.linspace(0, END, FRAMES),
    )
