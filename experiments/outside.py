"""The model outside a periodic domain (§7, Fig. 18), against the data's periodic extension."""

from itertools import product
from pathlib import Path

import numpy as np
from jaxtyping import Float
from matplotlib.patches import Rectangle

from experiments.problems.pyclaw import Domain
from lrnr_jax import Model, Snapshots
from lrnr_jax.common.arguments import evenly
from lrnr_jax.common.types import Json
from lrnr_jax.data.frame import grid_points
from lrnr_jax.model.model import predict_frame
from lrnr_jax.report.canvas import new_figure, save_figure

# The edges of the bands around the domain, in units of its side.
EDGES = np.array([0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.25])
_SCORED_FRAMES = 10
_PIXELS = 240
# The eight copies of a square that touch it.
_SHIFTS = [shift for shift in product((-1, 0, 1), repeat=2) if shift != (0, 0)]


def error_by_distance(model: Model, data: Snapshots, domain: Domain) -> dict[str, list[float]]:
    """Relative L1 error of the first field on copies of the cells, in bands around the domain.

    It also scores the simplest guess: the model's value at the nearest point of the domain.
    """
    lower, upper = np.transpose(domain)
    model_error, edge_error, norm = np.zeros((3, len(EDGES) - 1))
    for i, shift in product(evenly(len(data), _SCORED_FRAMES), _SHIFTS):
        points, values, volumes = data.frame(i)
        moved = points + shift * (upper - lower)
        nearest = moved.clip(lower, upper)
        distance = (abs(moved - nearest) / (upper - lower)).max(axis=1)
        near = distance < EDGES[-1]
        if not near.any():
            continue
        truth = values[near, 0]
        continued = predict_frame(model, data.times[i], moved[near])[:, 0]
        at_edge = predict_frame(model, data.times[i], nearest[near])[:, 0]
        model_error += _by_band(distance[near], volumes[near] * abs(continued - truth))
        edge_error += _by_band(distance[near], volumes[near] * abs(at_edge - truth))
        norm += _by_band(distance[near], volumes[near] * abs(truth))
    filled = norm > 0
    return {
        "distance": ((EDGES[1:] + EDGES[:-1]) / 2)[filled].tolist(),
        "l1": (model_error[filled] / norm[filled]).tolist(),
        "l1_of_edge_value": (edge_error[filled] / norm[filled]).tolist(),
    }


def _by_band(
    distance: Float[np.ndarray, " N"], amounts: Float[np.ndarray, " N"]
) -> Float[np.ndarray, " bands"]:
    return np.histogram(distance, EDGES, weights=amounts)[0]


def measure_outside(data: Snapshots, domain: Domain, model: Model, folder: Path) -> Json:
    """Draw `outside.png`, and return `error_by_distance` with a line of text.

    The paper's claim is about the network, so any correction is left out.
    """
    found = error_by_distance(model.uncorrected, data, domain)
    _draw(model.uncorrected, data, domain, found, folder / "outside.png")
    quoted = evenly(len(found["l1"]), 3)
    parts = (f"{100 * found['l1'][k]:.3g}% at {found['distance'][k]:.3g}" for k in quoted)
    caption = "The network beyond the dashed domain, where the true solution repeats."
    return {
        **found,
        "lines": [f"Outside the domain, by distance in sides: {', '.join(parts)}"],
        "captions": {"outside.png": caption},
    }


def _draw(
    model: Model, data: Snapshots, domain: Domain, found: dict[str, list[float]], path: Path
) -> None:
    lower, upper = np.transpose(domain)
    margin = EDGES[-1] * (upper - lower)
    ends = np.transpose([lower - margin, upper + margin])
    pixels = grid_points([np.linspace(first, last, _PIXELS) for first, last in ends])
    shown = evenly(len(data), 5)[1:4]
    figure, ((*maps, curves),) = new_figure(1, len(shown) + 1, panel=(3.4, 2.8))
    for ax, i in zip(maps, shown, strict=True):
        image = predict_frame(model, data.times[i], pixels)[:, 0].reshape(_PIXELS, _PIXELS).T
        inside = data.frame(i).values[:, 0]
        artist = ax.imshow(
            image, origin="lower", extent=ends.ravel(), clim=(inside.min(), inside.max())
        )
        ax.add_patch(Rectangle(lower, *(upper - lower), fill=False, edgecolor="w", ls="--"))
        ax.set(title=f"{data.fields[0]}, t = {data.times[i]:.3g}", xlabel="x", ylabel="y")
        figure.colorbar(artist, ax=ax, shrink=0.8, extend="both")
    for key, label in (("l1", "LRNR"), ("l1_of_edge_value", "value at the edge")):
        curves.semilogy(found["distance"], 100 * np.array(found[key]), "o-", ms=3, label=label)
    curves.set(xlabel="distance / side", ylabel="L1 error, %", title="Against the periodic copy")
    curves.legend(fontsize=8)
    save_figure(figure, path)
