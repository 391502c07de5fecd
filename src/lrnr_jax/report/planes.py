"""Pictures of a clip. They need neither the model nor JAX, so that any process can draw them."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from PIL import Image

from lrnr_jax.common.atomic import drafted
from lrnr_jax.data.frame import cell_edges
from lrnr_jax.report.canvas import GREY, any_glyphs, literal, new_figure, write_figure
from lrnr_jax.report.clips import Clip, Scale

# A GIF has 256 colours: this many for each of the two colour maps, and the rest for greys.
_LEVELS = 111


def planes_figure(clip: Clip) -> Figure:
    """The data, model and error of a clip's first field, with a row for each frame and plane."""
    return _panels(clip, len(clip.frames))[0]


def write_planes(clip: Clip, path: Path) -> None:
    """Save `planes_figure`."""
    write_figure(planes_figure(clip), path, dpi=110)


def write_animation(clip: Clip, path: Path) -> None:
    """The data, model and error of a clip's first field, as a GIF."""
    figure, rows = _panels(clip, 1)
    figure.set_dpi(90)
    canvas = FigureCanvasAgg(figure)
    # The palette holds exactly the figure's colours, so the colour bars come out smooth.
    levels = [colormaps[scale.colours].resampled(_LEVELS) for scale in clip.scales(0)]
    colours = [level(np.arange(_LEVELS), bytes=True)[:, :3] for level in levels]
    greys = np.linspace(0, 255, 256 - 2 * _LEVELS).round().astype(np.uint8).repeat(3)
    palette = Image.new("P", (1, 1))
    palette.putpalette(b"".join(part.tobytes() for part in (*colours, greys)))
    pictures = []
    with any_glyphs():
        # The axes and labels are drawn once, and each frame only adds what changes.
        titles = [row[0].title for row in rows]
        for title in titles:
            title.set_text("")
        canvas.draw()
        still = canvas.copy_from_bbox(figure.bbox)
        for frame in range(len(clip.frames)):
            canvas.restore_region(still)
            _show(clip, frame, rows)
            for ax in rows.flat:
                for artist in (ax.patch, *ax.images, *ax.collections, *ax.spines.values()):
                    ax.draw_artist(artist)
            for title in titles:
                figure.draw_artist(title)
            picture = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
            pictures.append(picture.quantize(palette=palette, dither=Image.Dither.NONE))
    # The whole takes about five seconds, unless that is too slow or too fast to follow.
    pause = int(np.clip(5000 / len(pictures), 150, 500))
    with drafted(path) as draft:
        more = {"save_all": True, "append_images": pictures[1:], "optimize": False}
        pictures[0].save(draft, "GIF", duration=pause, loop=0, **more)


def write_error_map(clip: Clip, time_label: str, path: Path) -> None:
    """A 1d clip's data and error over space and time."""
    assert clip.data is not None
    (plane,) = clip.planes
    x, times = np.linspace(*plane.edges[0], plane.shape[0] + 1), cell_edges(clip.positions)
    figure, axes = new_figure(2, len(clip.fields), sharex=True, sharey=True)
    for field, (top, bottom) in enumerate(axes.T):
        data = clip.data[..., field]
        largest = abs(np.nan_to_num(data)).max() or 1
        relative = np.maximum(abs(clip.model[..., field] - data) / largest, 1e-5)
        figure.colorbar(top.pcolorfast(x, times, data), ax=top)
        scale = {"norm": LogNorm(1e-5, 1e-1), "cmap": "magma"}
        figure.colorbar(bottom.pcolorfast(x, times, relative, **scale), extend="both")
        top.set_title(literal(textwrap.fill(clip.fields[field], 28)), fontsize=10)
        bottom.set_title("|error| / largest value", fontsize=10)
        bottom.set_xlabel(literal(plane.labels[0]))
    for ax in axes.flat:
        ax.set_facecolor(GREY)
    for ax in axes[:, 0]:
        ax.set_ylabel(time_label)
    write_figure(figure, path, dpi=120)


def _panels(clip: Clip, frames: int) -> tuple[Figure, np.ndarray]:
    """The figure of the first `frames`, and its axes, with a row for each frame and plane.

    It is laid out in inches, because Matplotlib's automatic layout takes longer than the drawing.
    """
    planes = clip.planes * frames
    column, gap, left, top, bottom, side = 3.0, 0.3, 1.1, 0.85, 1.0, 2.7
    heights = [min(column / plane.aspect, side) for plane in planes]
    between = 0.85 if len(clip.planes) > 1 else 0.6
    size = np.array([left + 3 * column + 2 * gap + 0.5, top + sum(heights) + bottom + 0.55])
    size[1] += between * (len(planes) - 1)
    figure = Figure(tuple(size))

    def add_axes(x: float, y: float, width: float, height: float) -> Axes:
        ax = figure.add_axes(tuple(np.array([x, y, width, height]) / np.tile(size, 2)))
        ax.tick_params(labelsize=8)
        return ax

    values, error = clip.scales(0)
    rows = np.empty((len(planes), 3), object)
    y = size[1] - top
    for row, (plane, height) in enumerate(zip(planes, heights, strict=True)):
        y -= height
        width = height * plane.aspect
        for k, scale in enumerate((values, values, error)):
            x = left + k * (column + gap) + (column - width) / 2
            ax = rows[row, k] = add_axes(x, y, width, height)
            _prepare(ax, plane.edges, scale)
            ax.set_title(("", "model", "model − data")[k], fontsize=10, y=1)
            ax.tick_params(labelleft=k == 0)
            ax.yaxis.get_offset_text().set(visible=k == 0, ha="right")
            if len(clip.planes) > 1 or row == len(planes) - 1:
                ax.set_xlabel(literal(plane.labels[0]), fontsize=9)
        cut = f"plane {plane.title}\n" * bool(plane.title)
        rows[row, 0].set_ylabel(literal(cut + plane.labels[1]), fontsize=9)
        rows[row, 0].add_collection(PolyCollection([], fc="none", ec="k", lw=0.3), autolim=False)
        y -= between
    bars = ((0, 2 * column + gap, values, "data and model"), (2, column, error, "error"))
    for k, width, scale, name in bars:
        bar = add_axes(left + k * (column + gap), 0.62, width, 0.14)
        ends = "both" if scale.clipped else "neither"
        figure.colorbar(rows[0, k].images[0], bar, orientation="horizontal", extend=ends)
        bar.locator_params(axis="x", nbins=8 if k == 0 else 4)
        bar.set_xlabel(name, fontsize=9)
    for frame, group in enumerate(np.split(rows, frames)):
        _show(clip, frame, group)
    run = f". {clip.title}" if clip.parameters else ""
    heading = textwrap.shorten(clip.fields[0] + run, 110, placeholder=" …")
    figure.suptitle(literal(heading), y=1 - 0.15 / size[1])
    return figure, rows


def _prepare(ax: Axes, edges: tuple[tuple[float, float], ...], scale: Scale) -> None:
    colours = colormaps[scale.colours].resampled(_LEVELS)
    image = ax.imshow([[0]], colours, aspect="auto", interpolation="nearest", origin="lower")
    image.set(clim=(scale.lower, scale.upper), extent=(*edges[0], *edges[1]))
    ax.set_facecolor(GREY)
    ax.locator_params(nbins=4)
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_offset_text().set_fontsize(8)


def _show(clip: Clip, frame: int, rows: np.ndarray) -> None:
    """Put a frame into the axes of its planes."""
    assert clip.data is not None
    data, model = clip.data[frame, :, 0], clip.model[frame, :, 0]
    for column, pixels in zip(rows.T, (data, model, model - data), strict=True):
        for ax, image in zip(column, clip.images(pixels), strict=True):
            ax.images[0].set_data(image)
    for ax in rows[:, 0]:
        title = textwrap.shorten(f"data, {clip.frames[frame]}", 56, placeholder=" …")
        ax.title.set_text(literal(title))
        ax.collections[0].set_verts(clip.patches[frame] if clip.patches else [])
