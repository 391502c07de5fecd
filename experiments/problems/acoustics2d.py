"""Acoustics on a periodic square: a ring of pressure splits, focuses and crosses itself."""

from pathlib import Path

from experiments.problems.amrclaw import Setup, cached_output
from experiments.problems.cache import Cache

FIELDS = ("pressure", "x_velocity", "y_velocity")
DOMAIN = ((-1.0, 1.0), (-1.0, 1.0))

SETUP = Setup(
    name="acoustics2d",
    riemann="acoustics",
    fields=FIELDS,
    domain=DOMAIN,
    waves=2,
    boundaries=("periodic", "periodic"),
    end=0.75,
    speed=2.0,
    limiter="van Leer",
    ratios=(2, 2),
    jump=0.2,
    buffer=2,
)


def output(cache: Cache = None, *, frames: int = 161, cells: int = 50) -> Path:
    """The cached output folder, for a coarsest grid of `cells`²; a first call runs AMRClaw."""
    return cached_output(SETUP, cache, frames, cells)
