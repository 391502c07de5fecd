"""The Woodward-Colella problem: two blast waves in an ideal gas, which collide.

`python -m experiments.problems.blast` rewrites the package's "euler1d" example.
"""

from typing import Literal

import numpy as np

from experiments.problems.pyclaw import Problem, PyClaw, cell_centres, solve_problem
from lrnr_jax.common.arguments import check_whole
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats.examples import write_example

FIELDS = ("density", "momentum", "energy")
DOMAIN = ((0.0, 1.0),)
END = 0.038
GAMMA = 1.4

Boundary = Literal["wall", "periodic"]


def solve(
    *,
    boundary: Boundary = "wall",
    cells: int = 1000,
    frames: int = 161,
    left: float = 1000.0,
    right: float = 100.0,
    pyclaw: PyClaw | None = None,
) -> Snapshots:
    """Solve the Euler equations on [0, 1] up to t = 0.038, from gas of density 1 at rest.

    Args:
        boundary: Reflecting walls, or a periodic domain.
        cells: The number of equal cells.
        frames: The number of equally spaced frames, counting the start.
        left: The starting pressure for x < 0.1.
        right: The starting pressure for x > 0.9. Between the two it is 0.01.
        pyclaw: A running worker to use; by default one is started for this call.
    """
    return solve_problem(problem(boundary, cells, frames, left, right), pyclaw)


def problem(boundary: Boundary, cells: int, frames: int, left: float, right: float) -> Problem:
    """The problem that `solve` solves for these arguments."""
    if boundary not in ("wall", "periodic"):
        raise ValueError(f"boundary is {boundary!r}; choose 'wall' or 'periodic'")
    check_whole(cells, "cells", 10)
    check_whole(frames, "frames", 2)
    for name, value in (("left", left), ("right", right)):
        if not 0 < value < np.inf:
            raise ValueError(f"{name} is {value}, but is a pressure; pass a positive finite number")
    (x,) = cell_centres(DOMAIN, [cells])
    pressure = np.select([x < 0.1, x > 0.9], [left, right], 0.01)
    return Problem(
        riemann="euler_with_efix_1D",
        constants={"gamma": GAMMA},
        domain=DOMAIN,
        boundary=boundary,
        fields=FIELDS,
        start=np.stack([np.ones(cells), np.zeros(cells), pressure / (GAMMA - 1)], axis=-1),
        times=np.linspace(0, END, frames),
    )


if __name__ == "__main__":
    print(f"Wrote {write_example('euler1d', solve())}")
