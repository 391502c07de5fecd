"""A tsunami that crosses a rough ocean bed and a shelf, and floods a low coast.

The sea lies to the west, and the shore runs from south to north near x = 270 km. Lengths are in
metres and times in seconds. The bed is our own invention, and the same in every run.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from experiments.problems.cache import Cache
from experiments.problems.geoclaw import Ocean, cached_output

FIELDS = ("h", "hu", "hv", "eta")  # Depth, the two momenta, and the surface above sea level.
KM = 1e3
SIDE = 320 * KM
DOMAIN = ((0.0, SIDE), (0.0, SIDE))
END = 2400.0

OCEAN_DEPTH = 4000.0
# The bed's mean height against the distance inland from the shore: the deep ocean, the
# continental slope, the shelf, a coastal plain low enough to flood, and hills.
PROFILE = (
    (-90 * KM, -OCEAN_DEPTH),
    (-36 * KM, -200.0),
    (-8 * KM, -60.0),
    (0.0, 0.0),
    (14 * KM, 3.0),
    (60 * KM, 200.0),
)
SHORE = 270 * KM
BAY_DEPTH = 8 * KM  # How far the bays and headlands reach from the mean shore.
BAY_SPACING = 160 * KM
ROUGHNESS = 0.1  # The bed's standard deviation about the profile, as a fraction of the depth.
RIDGE_COUNT = 200
RIDGE_WAVELENGTHS = (8 * KM, 120 * KM)

_NODES = 161  # Along each side of the files of bed and surface: one every 2 km.
_WAVE_TOLERANCE = 0.02  # A hundredth of the wave is enough to refine a cell.


class Source(NamedTuple):
    """The sea's displacement by an earthquake: an elliptical Gaussian hump.

    Attributes:
        x: The centre's distance from the western side.
        y: The centre's distance from the southern side.
        height: The hump's height.
        length: The distance along the fault at which it has fallen by a factor e.
        width: The distance across the fault at which it has fallen by a factor e.
        strike: The fault's direction, in degrees clockwise from north.
    """

    x: float = 130 * KM
    y: float = 150 * KM
    height: float = 2.0
    length: float = 50 * KM
    width: float = 18 * KM
    strike: float = 15.0


def shore(y: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points"]:
    """The x at which the bed passes through sea level."""
    return SHORE + BAY_DEPTH * np.cos(2 * np.pi * (y - SIDE / 2) / BAY_SPACING)


def bed(
    x: Float[np.ndarray, "*points"], y: Float[np.ndarray, "*points"]
) -> Float[np.ndarray, "*points"]:
    """The bed's height above sea level: `PROFILE`, roughened by ridges in random directions."""
    rng = np.random.default_rng(0)
    wavelengths = np.geomspace(*RIDGE_WAVELENGTHS, RIDGE_COUNT)
    directions, phases = rng.uniform(0, 2 * np.pi, (2, RIDGE_COUNT))
    # Longer ridges are higher, as on a real sea floor. Their sum has a variance of 1.
    heights = np.sqrt(2 * wavelengths / wavelengths.sum())
    ridges = np.zeros(np.shape(x))
    for wavelength, direction, phase, height in zip(
        wavelengths, directions, phases, heights, strict=True
    ):
        across = x * np.cos(direction) + y * np.sin(direction)
        ridges += height * np.cos(2 * np.pi * across / wavelength + phase)
    distances, mean_heights = np.transpose(PROFILE)
    return np.interp(x - shore(y), distances, mean_heights) * (1 + ROUGHNESS * ridges)


def surface(
    source: Source, x: Float[np.ndarray, "*points"], y: Float[np.ndarray, "*points"]
) -> Float[np.ndarray, "*points"]:
    """The water's height above sea level at time 0."""
    strike = np.radians(source.strike)
    along = (x - source.x) * np.sin(strike) + (y - source.y) * np.cos(strike)
    across = (x - source.x) * np.cos(strike) - (y - source.y) * np.sin(strike)
    return source.height * np.exp(-((along / source.length) ** 2) - (across / source.width) ** 2)


def output(
    cache: Cache = None,
    *,
    source: Source | None = None,
    frames: int = 81,
    cells: int = 40,
    ratios: tuple[int, ...] = (2, 2),
    end: float = END,
) -> Path:
    """The cached output folder; a first call runs GeoClaw.

    Args:
        cache: The cache's folder, if not the usual one.
        source: The earthquake; by default `Source()`.
        frames: The number of equally spaced frames, counting the start.
        cells: The cells along each side of the coarsest grid.
        ratios: The refinement from each level to the next. With `()` there is one uniform grid,
            which at 64 cells is cheap enough for a family of runs.
        end: The time of the last frame.
    """
    source = Source(*map(float, source or Source()))
    if not np.isfinite(source).all() or min(source.length, source.width) <= 0:
        raise ValueError(f"source is {source}; pass finite numbers, and a positive size")
    nodes = np.linspace(0, SIDE, _NODES)
    x, y = np.meshgrid(nodes, nodes, indexing="ij")
    ocean = Ocean(
        x=nodes,
        y=nodes,
        # Rounding keeps the cache's key the same where cosines differ in their last bit.
        bed=bed(x, y).round(3),
        surface=surface(source, x, y).round(6),
        end=float(end),
        frames=frames,
        cells=cells,
        ratios=tuple(ratios),
        wave_tolerance=_WAVE_TOLERANCE,
    )
    return cached_output(ocean, "tsunami", cache)
