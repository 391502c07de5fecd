"""What the families of runs share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from experiments.problems.cache import Cache
from experiments.problems.pyclaw import Problem, cached_runs
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.data.validation import finite_vector


class Family(NamedTuple):
    """Runs of one problem, with one row of parameters per run."""

    runs: list[Snapshots]
    parameters: Float[np.ndarray, "R k"]


def cached_family(
    cache: Cache,
    name: str,
    problem: Callable[[Float[np.ndarray, " k"]], Problem],
    parameters: Float[np.ndarray, "R k"],
) -> Family:
    """The solution of `problem(row)` for each row of `parameters`."""
    return Family(cached_runs(cache, name, [problem(row) for row in parameters]), parameters)


def parameter_vector(parameters: ArrayLike, names: Sequence[str]) -> Float[np.ndarray, " k"]:
    """`parameters` as a finite number for each of `names`."""
    vector = finite_vector(parameters, "parameters")
    if len(vector) != len(names):
        raise ValueError(f"parameters has {len(vector)} entries; pass [{', '.join(names)}]")
    return vector
