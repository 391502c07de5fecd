"""An early warning: place three gauges offshore, read them, and rebuild the wave at the coast."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from scipy.spatial import KDTree

import lrnr_jax as lrnr
from experiments.problems import tsunami, tsunami_family
from experiments.problems.tsunami import KM
from lrnr_jax.common.types import Json
from lrnr_jax.report.canvas import COLOURS, GREY, new_figure, save_figure

GAUGE_COUNT = 3
# The gauges are read for ten minutes; the wave needs over twenty to reach the coast.
READ_SECONDS = 600.0
NOISE = 0.01  # metres
# The true source, off the middle of every range.
SOURCE = (112 * KM, 175 * KM, 2.4, 8.0)
# The y of three towns on the shore. Each town uses the nearest cell of the sea.
TOWNS = {"South": 110 * KM, "Bay": 160 * KM, "North": 210 * KM}
# The wave has arrived once the surface is this many metres from sea level.
ARRIVED = 0.05

_MINUTE = 60.0


class Scene(NamedTuple):
    """The true tsunami, and what is known of it."""

    times: Float[np.ndarray, " T"]
    points: Float[np.ndarray, "N 2"]
    surface: Float[np.ndarray, "T N"]
    gauges: Int[np.ndarray, " P"]
    towns: Int[np.ndarray, " towns"]
    readings: Float[np.ndarray, "read P"]


def warn_the_coast(model: lrnr.Model, folder: Path) -> Json:
    """Draw `warning.png`, and return the true and the predicted wave at each town."""
    scene = _scene(model)
    read = scene.times[: len(scene.readings)]
    field = lrnr.reconstruct(model, scene.points[scene.gauges], read, scene.readings, noise=NOISE)
    foreseen = np.asarray(field.predict(scene.times, scene.points[scene.towns]))[..., 0]
    lower, upper = (end[..., 0] for end in field.band(scene.times, scene.points[scene.towns]))
    truth = scene.surface[:, scene.towns]
    towns = {
        name: {
            "arrival": float(scene.times[(abs(truth[:, i]) > ARRIVED).argmax()]),
            "crest": float(truth[:, i].max()),
            "foreseen": float(foreseen[:, i].max()),
            "band": [float(lower[:, i].max()), float(upper[:, i].max())],
        }
        for i, name in enumerate(TOWNS)
    }
    _draw(scene, field, folder / "warning.png")
    lines = [f"From {GAUGE_COUNT} gauges, {READ_SECONDS / _MINUTE:.0f} minutes after the quake:"]
    lines += [
        f"  {name}: a crest of {town['foreseen']:.2f} m ({town['band'][0]:.2f} to "
        f"{town['band'][1]:.2f}); it is {town['crest']:.2f} m, and the wave arrives at minute "
        f"{town['arrival'] / _MINUTE:.0f}"
        for name, town in towns.items()
    ]
    caption = (
        "The wave at three towns, foreseen from the offshore readings alone. The true wave should "
        "stay within the band."
    )
    return {
        "source": list(SOURCE),
        "estimate": field.as_dict(),
        "gauges": scene.points[scene.gauges].tolist(),
        "towns": towns,
        "lines": lines,
        "captions": {"warning.png": caption},
    }


def _scene(model: lrnr.Model) -> Scene:
    run = tsunami_family.solve(SOURCE)
    points = run.frame(0).points
    surface = np.stack([run.frame(i).values[:, 0] for i in range(len(run))])
    read = run.times <= READ_SECONDS
    placed = lrnr.place_gauges(
        model, GAUGE_COUNT, region=tsunami_family.OFFSHORE, times=run.times[read], noise=NOISE
    )
    cells = KDTree(points)
    along = np.array(list(TOWNS.values()))
    towns = cells.query(np.column_stack([tsunami.shore(along), along]))[1]
    gauges = cells.query(placed)[1]
    clean = surface[read][:, gauges]
    readings = clean + NOISE * np.random.default_rng(0).standard_normal(clean.shape)
    return Scene(run.times, points, surface, gauges, towns, readings)


def _draw(scene: Scene, field: lrnr.Reconstruction, path: Path) -> None:
    """Above, the true and the rebuilt sea, and the readings. Below, each town."""
    figure, (above, middle, below) = new_figure(3, len(TOWNS), panel=(3.4, 2.4))
    now = len(scene.readings) - 1
    rebuilt = np.asarray(field.predict(scene.times[now], scene.points))[0, :, 0]
    limit = abs(scene.surface[now]).max()
    when = f"at minute {scene.times[now] / _MINUTE:.0f}"
    _draw_sea(above[0], scene, scene.surface[now], limit, f"The true sea {when}")
    _draw_sea(above[1], scene, rebuilt, limit, "The sea rebuilt from the gauges")

    times = np.linspace(scene.times[0], scene.times[-1], 8 * len(scene.times))
    at_gauges = np.asarray(field.predict(times, scene.points[scene.gauges]))[..., 0]
    for i, colour in enumerate(COLOURS[:GAUGE_COUNT]):
        above[2].plot(times / _MINUTE, at_gauges[:, i], color=colour, lw=1, label=f"gauge {i + 1}")
        above[2].plot(scene.times[: now + 1] / _MINUTE, scene.readings[:, i], ".", color=colour)
    above[2].set_title("Readings (dots) and the fit", fontsize=9)
    above[2].legend(fontsize=8)

    towns = scene.points[scene.towns]
    minutes = scene.times / _MINUTE
    foreseen = np.asarray(field.predict(scene.times, towns))[..., 0]
    lower, upper = (end[..., 0] for end in field.band(scene.times, towns))
    for i, name in enumerate(TOWNS):
        truth = scene.surface[:, scene.towns[i]]
        # The band is only millimetres wide, so a second panel shows it relative to the forecast.
        for ax, zero in ((middle[i], 0), (below[i], foreseen[:, i])):
            band = lower[:, i] - zero, upper[:, i] - zero
            ax.fill_between(minutes, *band, alpha=0.3, label="95% band")
            ax.plot(minutes, foreseen[:, i] - zero, lw=1, label="foreseen")
            ax.plot(minutes, truth - zero, "k.", ms=3, label="GeoClaw")
        middle[i].set_title(name, fontsize=9)
        below[i].set_title(f"{name}, minus the prediction", fontsize=9)
    middle[0].legend(fontsize=8, loc="upper left")
    for ax in (above[2], *middle, *below):
        ax.axvspan(0, READ_SECONDS / _MINUTE, color=GREY, alpha=0.3, lw=0)
        ax.set_xlabel("minutes; readings in the shaded span", fontsize=8)
        ax.set_ylabel("surface, m", fontsize=8)
    save_figure(figure, path, dpi=110)


def _draw_sea(
    ax: Axes, scene: Scene, heights: Float[np.ndarray, " N"], limit: float, title: str
) -> None:
    side = tsunami.SIDE / tsunami_family.CELLS
    image = np.full((tsunami_family.CELLS,) * 2, np.nan)
    columns, rows = (scene.points // side).astype(int).T
    image[rows, columns] = heights
    extent = (0, tsunami.SIDE / KM) * 2
    shown = ax.imshow(image, origin="lower", extent=extent, cmap="RdBu_r", clim=(-limit, limit))
    ax.figure.colorbar(shown, ax=ax, label="m", shrink=0.8)
    marks = ((scene.gauges, range(1, GAUGE_COUNT + 1), "k^"), (scene.towns, TOWNS, "ks"))
    for cells, names, marker in marks:
        places = scene.points[cells] / KM
        ax.plot(*places.T, marker, ms=4)
        for name, place in zip(names, places, strict=True):
            ax.annotate(str(name), place, (4, -2), textcoords="offset points", fontsize=7)
    ax.set_facecolor(GREY)
    ax.set_title(title, fontsize=9)
    ax.set_xlabel("km; land is grey", fontsize=8)
