"""Tsunamis over one sea bed, from earthquakes that differ in place, height and direction.

Each run is GeoClaw on one uniform grid. The one field is the sea's surface, which is what an
offshore gauge measures, in the cells that are under water throughout.
"""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.stats import qmc

import lrnr_jax as lrnr
from experiments.problems import tsunami
from experiments.problems.cache import Cache
from experiments.problems.family import Family, parameter_vector
from experiments.problems.tsunami import KM

FIELDS = ("eta",)
DOMAIN = tsunami.DOMAIN
PARAMETERS = ("source_x", "source_y", "height", "strike")
BOUNDS = ((100 * KM, 140 * KM), (120 * KM, 200 * KM), (1.0, 3.0), (-20.0, 20.0))
CELLS = 64
FRAMES = 41
TRAINING_RUNS = 64

# Deep water between the sources and the continental slope, as a lower and an upper corner.
OFFSHORE = ((150 * KM, 20 * KM), (180 * KM, 300 * KM))

# A cell that is this many metres deep never falls dry.
_LEAST_DEPTH = 10.0
# A Sobol design does not reach the ends of its ranges, so test runs stay this fraction inside.
_MARGIN = 0.02


def training(cache: Cache = None, *, runs: int = TRAINING_RUNS) -> Family:
    """Runs at the points of a scrambled Sobol sequence."""
    return _family(cache, qmc.Sobol(len(BOUNDS), seed=0).random(runs))


def testing(cache: Cache = None, *, runs: int = 12, seed: int = 0) -> Family:
    """Runs whose parameters are drawn uniformly."""
    shares = np.random.default_rng(seed).uniform(_MARGIN, 1 - _MARGIN, (runs, len(BOUNDS)))
    return _family(cache, shares)


def outsiders(cache: Cache = None, *, runs: int = 12) -> Family:
    """Runs from outside the family: the fault's length or width differs by 10 to 25%."""
    rng = np.random.default_rng(2)
    parameters = qmc.scale(rng.uniform(0.2, 0.8, (runs, len(BOUNDS))), *np.transpose(BOUNDS))
    solved = []
    for i, row in enumerate(parameters):
        name = ("length", "width")[i % 2]
        factor = 1 + (-1) ** (i // 2) * rng.uniform(0.1, 0.25)
        solved.append(solve(row, cache, **{name: factor * getattr(tsunami.Source(), name)}))
    return Family(solved, parameters)


def solve(parameters: ArrayLike, cache: Cache = None, **shape: float) -> lrnr.Snapshots:
    """One run for `[source_x, source_y, height, strike]`, in metres and degrees.

    `shape` may give the fault another `length` or `width` than the family's.
    """
    x, y, height, strike = parameter_vector(parameters, PARAMETERS)
    source = tsunami.Source(x=x, y=y, height=height, strike=strike, **shape)
    stored = lrnr.read(tsunami.output(cache, source=source, frames=FRAMES, cells=CELLS, ratios=()))
    frames = [stored.frame(i) for i in range(len(stored))]
    points, start, volumes = frames[0]
    depth, surface = (tsunami.FIELDS.index(name) for name in ("h", "eta"))
    sea = start[:, depth] - start[:, surface] > _LEAST_DEPTH
    values = np.stack([frame.values[sea, surface] for frame in frames])
    return lrnr.Snapshots.from_points(
        stored.times, points[sea], values, volumes=volumes[sea], fields=FIELDS
    )


def _family(cache: Cache, shares: Float[np.ndarray, "R k"]) -> Family:
    parameters = qmc.scale(shares, *np.transpose(BOUNDS))
    return Family([solve(row, cache) for row in parameters], parameters)
