"""Burgers' equation on a periodic square: a square pulse turns into shocks and fans."""

from pathlib import Path

from experiments.problems.amrclaw import Setup, cached_output
from experiments.problems.cache import Cache

FIELDS = ("u",)
DOMAIN = ((0.0, 1.0), (0.0, 1.0))

SETUP = Setup(
    name="burgers2d",
    riemann="burgers",
    fields=FIELDS,
    domain=DOMAIN,
    waves=1,
    boundaries=("periodic", "periodic"),
    end=2.5,
    speed=1.0,
    limiter="van Leer",
    ratios=(2, 2),
    jump=0.05,
    buffer=3,
)


def output(cache: Cache = None, *, frames: int = 161, cells: int = 50) -> Path:
    """The cached output folder, for a coarsest grid of `cells`²; a first call runs AMRClaw."""
    return cached_output(SETUP, cache, frames, cells)
