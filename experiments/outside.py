"""The model outside a periodic domain (§7, Fig. 18), against the data's periodic extension."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.patches import Rectangle

from lrnr_jax import Model, Snapshots
from lrnr_jax.data.frame import grid_points
from lrnr_jax.evaluation.holdout import evenly
from lrnr_jax.network.model import predict_frame
from lrnr_jax.report.canvas import new_figure, save_figure

# Distances from the domain, in units of its side.
EDGES = np.array([0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.25])


def error_by_distance(model: Model, data: Snapshots, domain: Any) -> dict[str, list[float]]:
    """Relative L1 error of the first field on copies of the cells, in bands around the domain.

    Beside it stands the simplest guess: the model's value at the nearest point of the domain.
    """
    lower, upper = np.transpose(domain)
    sums = np.zeros((3, len(EDGES) - 1))
    for i in evenly(len(data), 10):
        points, values, volumes = data.frame(i)
        for shift in filter(any, product((-1, 0, 1), repeat=2)):
            moved = points + shift * (upper - lower)
            nearest = moved.clip(lower, upper)
            distance = (abs(moved - nearest) / (upper - lower)).max(axis=1)
            if (near := distance < EDGES[-1]).any():
                truth = values[near, 0]
                guesses = [
                    predict_frame(model, data.times[i], x[near])[:, 0] for x in (moved, nearest)
                ]
                for total, guess in zip(sums, [*guesses, 0], strict=True):
                    sizes = volumes[near] * abs(guess - truth)
                    total += np.histogram(distance[near], EDGES, weights=sizes)[0]
    filled = sums[2] > 0
    return {
        "distance": ((EDGES[1:] + EDGES[:-1]) / 2)[filled].tolist(),
        "l1": (sums[0, filled] / sums[2, filled]).tolist(),
        "l1_of_edge_value": (sums[1, filled] / sums[2, filled]).tolist(),
    }


def measure_outside(data: Snapshots, domain: Any, model: Model, folder: Path) -> dict[str, Any]:
    """Draw `outside.png`, and return `error_by_distance` with a line of text."""
    found = error_by_distance(model, data, domain)
    lower, upper = np.transpose(domain)
    ends = np.transpose([lower - EDGES[-1] * (upper - lower), upper + EDGES[-1] * (upper - lower)])
    pixels = grid_points([np.linspace(a, b, 240) for a, b in ends])
    shown = evenly(len(data), 5)[1:4]
    figure, (axes,) = new_figure(1, len(shown) + 1, panel=(3.4, 2.8))
    for ax, i in zip(axes, shown, strict=False):
        image = predict_frame(model, data.times[i], pixels)[:, 0].reshape(240, 240).T
        inside = data.frame(i).values[:, 0]
        artist = ax.imshow(
            image, origin="lower", extent=ends.ravel(), clim=(inside.min(), inside.max())
        )
        ax.add_patch(Rectangle(lower, *(upper - lower), fill=False, edgecolor="w", ls="--"))
        ax.set(title=f"{data.fields[0]}, t = {data.times[i]:.3g}", xlabel="x", ylabel="y")
        figure.colorbar(artist, ax=ax, shrink=0.8, extend="both")
    for key, label in (("l1", "LRNR"), ("l1_of_edge_value", "value at the edge")):
        axes[-1].semilogy(found["distance"], 100 * np.array(found[key]), "o-", ms=3, label=label)
    axes[-1].set(xlabel="distance / side", ylabel="L1 error, %", title="Against the periodic copy")
    axes[-1].legend(fontsize=8)
    save_figure(figure, folder / "outside.png")
    picks = evenly(len(found["l1"]), 3)
    parts = (f"{100 * found['l1'][k]:.3g}% at {found['distance'][k]:.3g}" for k in picks)
    return {**found, "lines": [f"Outside the domain, by distance in sides: {', '.join(parts)}"]}
