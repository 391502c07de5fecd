"""Clips: frames of a model and its data, sampled once on pixels, and the pictures made of them.

These need neither the model nor JAX, so that any process can draw them.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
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

Pixels = Float[np.ndarray, "frames pixels fields"]

# A GIF has 256 colours: this many for each of the two colour maps, and the rest for greys.
_LEVELS = 111


class Plane(NamedTuple):
    """A line or a rectangle of evenly spaced pixels.

    Attributes:
        title: Its position on the other axes, such as "z = 0.5"; empty if there are none.
        labels: Its one or two axes, with their units.
        edges: The lower and upper end of each axis.
        shape: The number of pixels along each axis. The last axis varies fastest.
        aspect: The width over the height of its picture.
    """

    title: str
    labels: tuple[str, ...]
    edges: tuple[tuple[float, float], ...]
    shape: tuple[int, ...]
    aspect: float


class Scale(NamedTuple):
    """A colour map, the values at its ends, and whether any pixel lies beyond those."""

    colours: str
    lower: float
    upper: float
    clipped: bool


@dataclass(frozen=True, eq=False)
class Clip:
    """Pictures through time, or along a parameter or a hypermode. NaN is outside the domain.

    Attributes:
        title: What changes from frame to frame.
        planes: Where the pixels are, one plane after the other.
        fields: A label for each field.
        frames: A label for each frame.
        positions: Each frame's time, or the value of whatever else varies along the clip.
        model: The model's values.
        data: The data's values, if there are any to compare with.
        patches: For each frame, the corners of its refined AMR patches.
        parameters: For a family, the parameters of the run that it follows through time.
    """

    title: str
    planes: tuple[Plane, ...]
    fields: Sequence[str]
    frames: Sequence[str]
    positions: Float[np.ndarray, " frames"]
    model: Pixels
    data: Pixels | None = None
    patches: Sequence[Sequence[np.ndarray]] = ()
    parameters: tuple[float, ...] = ()

    def part(self, field: int, frames: Sequence[int] | None = None) -> "Clip":
        """One field, in some of the frames or in all."""
        chosen = list(range(len(self.frames)) if frames is None else frames)
        return replace(
            self,
            fields=[self.fields[field]],
            frames=[self.frames[i] for i in chosen],
            positions=self.positions[chosen],
            model=self.model[chosen, :, field, None],
            data=None if self.data is None else self.data[chosen, :, field, None],
            patches=[self.patches[i] for i in chosen] if self.patches else (),
        )

    def images(self, pixels: Float[np.ndarray, " pixels"]) -> list[np.ndarray]:
        """One frame of one field, as an array of rows for each plane."""
        ends = np.cumsum([np.prod(plane.shape) for plane in self.planes])
        pieces = zip(np.split(pixels, ends[:-1]), self.planes, strict=True)
        return [piece.reshape(plane.shape).T for piece, plane in pieces]

    def scales(self, field: int) -> tuple[Scale, Scale]:
        """One scale for a field's data and model in all frames, and one for the error."""
        model = self.model[..., field]
        data = model if self.data is None else self.data[..., field]
        lower, upper = _limits(data)
        size = max(-lower, upper)
        # A field that reaches well to both sides of zero is drawn as a signed wave.
        if min(-lower, upper) > size / 10:
            values = _scale("RdBu_r", -size, size, data)
        else:
            values = _scale("viridis", lower, upper, data)
        miss = max(map(abs, _limits(model - data)))
        return values, _scale("PuOr_r", -miss, miss, model - data)


def _scale(colours: str, lower: float, upper: float, pixels: np.ndarray) -> Scale:
    if lower == upper:
        margin = abs(upper) / 20 or 1.0
        lower, upper = lower - margin, upper + margin
    return Scale(colours, lower, upper, bool(((pixels < lower) | (pixels > upper)).any()))


def _limits(values: Float[np.ndarray, "*any"]) -> tuple[float, float]:
    """The range of the finite values, without a few outliers if those more than double it."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 1.0
    low, high = np.quantile(finite, [0.002, 0.998])
    if 0 < 2 * (high - low) < np.ptp(finite):
        return float(low), float(high)
    return float(finite.min()), float(finite.max())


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
    # One loop takes about five seconds, unless that is too slow or too fast to follow.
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
