"""The script that runs PyClaw for `pyclaw.PyClaw`, in that object's temporary folder.

Each line of standard input holds the settings of one problem, as JSON. The worker reads
`start.npy`, writes `values.npy` and answers with an empty line.
"""

import json
import os
import sys
from typing import Any

import numpy as np
from jaxtyping import Float


def evolve(
    start: Float[np.ndarray, "*cells C"], settings: dict[str, Any]
) -> Float[np.ndarray, "T *cells C"]:
    """The solution at each time, by the classic second-order method with the MC limiter."""
    from clawpack import pyclaw, riemann

    *cells, count = start.shape
    axes = zip(settings["domain"], cells, "xy", strict=False)
    domain = pyclaw.Domain([pyclaw.Dimension(*ends, n, name=name) for ends, n, name in axes])
    state = pyclaw.State(domain, count)
    state.problem_data.update(settings["constants"])
    state.q[...] = np.moveaxis(start, -1, 0)
    solution = pyclaw.Solution(state, domain)

    kind = pyclaw.ClawSolver1D if len(cells) == 1 else pyclaw.ClawSolver2D
    solver = kind(getattr(riemann, settings["riemann"]))
    if len(cells) == 2:
        solver.dimensional_split = False
        solver.transverse_waves = 2
    solver.limiters = pyclaw.limiters.tvd.MC
    solver.all_bcs = getattr(pyclaw.BC, settings["boundary"])
    solver.max_steps = sys.maxsize
    solver.setup(solution)
    solver.dt = solver.dt_initial

    values = [start]
    for time in settings["times"][1:]:
        solver.evolve_to_time(solution, time)
        values.append(np.moveaxis(state.q, 0, -1).copy())
    return np.stack(values)


def main() -> None:
    """Answer requests until standard input closes."""
    # PyClaw and its Fortran print to standard output, so the answers get their own descriptor.
    answers = os.dup(1)
    os.dup2(2, 1)
    for line in sys.stdin:
        np.save("values.npy", evolve(np.load("start.npy"), json.loads(line)))
        os.write(answers, b"\n")


if __name__ == "__main__":
    main()
