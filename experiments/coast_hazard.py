"""A hazard map: how high and how soon the wave comes, and which source parameter matters where."""

from pathlib import Path

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

import lrnr_jax as lrnr
from experiments.coast_warning import ARRIVED, SOURCE, TOWNS
from experiments.problems import tsunami, tsunami_family
from experiments.problems.tsunami import KM
from lrnr_jax.common.types import Json
from lrnr_jax.report.hazard import draw_hazard

# Small quakes are more common than large ones. All stay within the range of the training runs.
INPUTS = {
    "source_x": (102 * KM, 138 * KM),
    "source_y": (124 * KM, 196 * KM),
    "height": stats.beta(2, 4, loc=1.05, scale=1.9),
    "strike": (-18, 18),
}
HEIGHT = 0.3  # metres
MEMBERS = 256


def map_the_hazard(model: lrnr.Model, folder: Path, members: int = MEMBERS) -> Json:
    """Draw `hazard.png`, and return the chance of a high wave at each town."""
    run = tsunami_family.solve(SOURCE)
    cells = run.frame(0).points
    along = np.array(list(TOWNS.values()))
    towns = cells[KDTree(cells).query(np.column_stack([tsunami.shore(along), along]))[1]]
    # The map has every third cell along each axis.
    side = tsunami.SIDE / tsunami_family.CELLS
    points = cells[(cells // side % 3 == 0).all(axis=1)]

    crest = lrnr.propagate(model, INPUTS, run.times, points, members=members)
    arrival = lrnr.propagate(
        model, INPUTS, run.times, points, "arrival", threshold=ARRIVED, members=members
    )
    at_towns = lrnr.propagate(model, INPUTS, run.times, towns, members=16 * members)

    maps = {
        f"Chance of a crest above {HEIGHT} m": crest.exceedance(HEIGHT),
        "Crest that 5% of the quakes exceed, m": crest.quantile(0.95),
        "Median arrival, minutes": arrival.quantile(0.5) / 60,
    } | {f"Total Sobol index of {name}": index for name, index in crest.sobol_total.items()}
    chances = np.geomspace(1, 1e-3, 100)
    curves = dict(zip(TOWNS, at_towns.quantile(1 - chances)[..., 0].T, strict=True))
    shown = {title: values[:, 0] for title, values in maps.items()}
    draw_hazard(
        folder / "hazard.png", points / KM, ("km", "km"), shown, curves, chances, "crest, m"
    )

    exceeded = dict(zip(TOWNS, at_towns.exceedance(HEIGHT)[:, 0].tolist(), strict=True))
    listed = ", ".join(f"{name} {chance:.0%}" for name, chance in exceeded.items())
    return {
        "exceedance": exceeded,
        "lines": [f"The chance of a crest above {HEIGHT} m: {listed}"],
        "captions": {"hazard.png": "The crest and the arrival time, over uncertain earthquakes."},
    }
