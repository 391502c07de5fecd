"""Advection in a swirl that reverses: a straight front winds up, and is back at t = 2 and 4."""

from pathlib import Path

from experiments.problems.amrclaw import Setup, cached_output
from experiments.problems.cache import Cache

FIELDS = ("tracer",)
DOMAIN = ((0.0, 1.0), (0.0, 1.0))

SETUP = Setup(
    name="advection2d",
    riemann="vc_advection",
    fields=FIELDS,
    domain=DOMAIN,
    waves=1,
    boundaries=("extrap", "periodic"),
    end=4.0,
    speed=1.0,
    limiter="MC",
    ratios=(2, 4),
    jump=0.05,
    buffer=2,
    aux=("xleft", "yleft"),
)


def output(cache: Cache = None, *, frames: int = 161, cells: int = 40) -> Path:
    """The cached output folder, for a coarsest grid of `cells`²; a first call runs AMRClaw."""
    return cached_output(SETUP, cache, frames, cells)
