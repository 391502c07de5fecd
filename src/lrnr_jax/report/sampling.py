"""Sample a model and its data into clips. It uses only the whole model, not its terms."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.common.arguments import evenly
from lrnr_jax.data.frame import Patch, grid_points
from lrnr_jax.data.snapshots import Snapshots, layout_of
from lrnr_jax.geometry.remap import Remap
from lrnr_jax.model.model import Model, predict_frame
from lrnr_jax.reduction.modes import Hypermodes
from lrnr_jax.report import labels
from lrnr_jax.report.clips import Clip, Plane

# The most pixels of a line, of a single plane, and of each of three planes.
_PIXELS = {1: 1024, 2: 256**2, 3: 128**2}
# The number of values in one clip of data. Each takes about a byte of the page.
CLIP_VALUES = 3_000_000
_SWEEP_FRAMES = 9


class Sampler:
    """Samples a model on a line, on a plane, or on three planes through the middle of a volume.

    Args:
        model: The model. Any static background is subtracted from its values and the data's.
        cells: The centres of a frame's cells. A small uniform grid gets one pixel per cell.
    """

    def __init__(self, model: Model, cells: Float[np.ndarray, "N d"] | None = None) -> None:
        self._model = model
        space = model.units.points
        varying = [axis for axis, scale in enumerate(space.scale) if scale > 0]
        free = varying[:3] if len(varying) > 1 else list(range(len(space.names)))[:2]
        lines = [np.empty(0)] * len(space.names) if cells is None else list(map(np.unique, cells.T))
        cuts = [
            _middle_plane(model, axes, lines, len(free))
            for axes in combinations(free, len(free[:2]))
        ]
        self.planes = tuple(plane for plane, _ in cuts)
        self.pixels = np.concatenate([pixels for _, pixels in cuts])
        self._points = np.empty(0)

    def frame_limit(self, fields: int, values: int) -> int:
        """The number of frames that gives a clip about `values` values."""
        most = 160 if len(self._model.axes) == 1 else 40
        return int(np.clip(values // (len(self.pixels) * fields), 8, most))

    def compare(self, frames: Sequence[Snapshots], fields: Sequence[int], title: str = "") -> Clip:
        """The model beside some single frames of data, which are read one at a time."""
        model = self._model
        layers = np.empty((2, len(frames), len(self.pixels), len(fields)))
        patches = []
        for place, shared in enumerate(frames):
            frame = shared[0]  # A new view, so that a lazy frame is released once it has been read.
            layers[:, place] = self._data_and_model(frame)[..., fields]
            refined = [p for p in frame.patches(0) if p.level > 1 and frame.dimension == 2]
            patches.append(list(map(_corners, refined)))
        steady = labels.is_steady(model)
        return Clip(
            title=title,
            planes=self.planes,
            fields=[labels.field_name(model, field) for field in fields],
            frames=[labels.frame_name(model, frame, 0) for frame in frames],
            positions=np.arange(1.0, len(frames) + 1) if steady else _times(frames),
            model=layers[1],
            data=layers[0],
            patches=patches if any(patches) else (),
            parameters=() if steady else tuple(frames[0].parameters[0]),
        )

    def sweep_inputs(self, time: float, parameters: Float[np.ndarray, " k"], index: int) -> Clip:
        """The model alone, as one input crosses its range. Input 0 is the time."""
        model = self._model
        scaled = np.linspace(-1, 1, _SWEEP_FRAMES if index else 25)[:, None]
        parts = (model.units.time, model.units.parameters)
        steps = np.hstack([part.from_scaled(scaled) for part in parts])[:, index]
        inputs = np.tile([time, *parameters], (len(steps), 1))
        inputs[:, index] = steps
        return self._sweep(
            f"The model along {('time', *model.parameter_names)[index]}",
            steps,
            [labels.input_names(model, row[0], row[1:]) for row in inputs],
            lambda points: np.stack([predict_frame(model, r[0], points, r[1:]) for r in inputs]),
        )

    def sweep_mode(
        self, modes: Hypermodes, mode: int, time: float, parameters: Float[np.ndarray, " k"]
    ) -> Clip:
        """The network after steps along a hypermode, of up to a fifth of its singular value."""
        steps = np.linspace(-0.2, 0.2, _SWEEP_FRAMES) * np.asarray(modes.spectrum)[mode]
        own = modes.model.coefficients(time, parameters=parameters if len(parameters) else None)
        s = np.asarray(own) + np.outer(steps, np.asarray(modes.basis)[:, mode])
        start = labels.input_names(self._model, time, parameters)
        return self._sweep(
            f"The network along hypermode {mode}",
            steps,
            [f"step {step:+.2g} from {start}" for step in steps],
            lambda points: np.asarray(modes.model.evaluate(s, points)),
        )

    def _sweep(
        self,
        title: str,
        steps: Float[np.ndarray, " T"],
        names: list[str],
        evaluate: Callable[[np.ndarray], Float[np.ndarray, "T N C"]],
    ) -> Clip:
        """A clip with no data. To keep the page small, planes have only the leading field."""
        model = self._model
        fields = labels.shown_fields(model)[: None if len(model.axes) == 1 else 1]
        inside = np.asarray(model.covers(self.pixels))
        values = np.full((len(steps), len(self.pixels), len(fields)), np.nan)
        if inside.any():
            points = self.pixels[inside]
            values[:, inside] = labels.as_shown(model, evaluate(points), points)[..., fields]
        field_names = [labels.field_name(model, field) for field in fields]
        return Clip(title, self.planes, field_names, names, steps, values)

    def _data_and_model(self, frame: Snapshots) -> Float[np.ndarray, "2 pixels C"]:
        """The data and the model on the cell under each pixel."""
        model = self._model
        points, values, volumes = frame.frame(0)
        if not (points is self._points or np.array_equal(points, self._points)):
            under, self._covered = nearest_cells(frame, 0, self.pixels)
            self._cells, self._under = np.unique(under, return_inverse=True)
            self._points = points
        points, values, volumes = points[self._cells], values[self._cells], volumes[self._cells]
        predicted = predict_frame(model, frame.times[0], points, frame.parameters[0], volumes)
        predicted = np.where(np.asarray(model.covers(points))[:, None], predicted, np.nan)
        both = labels.as_shown(model, np.stack([values, predicted]), points, volumes)
        if frame.dimension > 1:
            both = both[:, self._under]
        else:  # A curve is linear between cells, but an image is constant in each.
            order = np.argsort(points[:, 0])
            x, known = self.pixels[:, 0], points[order, 0]
            both = np.apply_along_axis(lambda curve: np.interp(x, known, curve[order]), 1, both)
        return np.where(self._covered[:, None], both, np.nan)


def nearest_cells(
    data: Snapshots, index: int, pixels: Float[np.ndarray, "P d"]
) -> tuple[Int[np.ndarray, " P"], Bool[np.ndarray, " P"]]:
    """A cell of the frame for each pixel, and whether it covers the pixel.

    The rule is that of `Model.covers`, but for this frame alone, so that dry cells show too.
    """
    return Remap(data.frame(index), layout_of(data, index)).cells_at(pixels)


def single_frames(data: Snapshots, most: int) -> list[Snapshots]:
    """At most `most` frames, evenly spread, each as a separate `Snapshots`."""
    return [data[i] for i in evenly(len(data), most)]


def _middle_plane(
    model: Model, axes: tuple[int, ...], lines: list[np.ndarray], dimension: int
) -> tuple[Plane, Float[np.ndarray, "P d"]]:
    """The middle plane along `axes`, and its pixels. `lines` has the cells' coordinates by axis."""
    space = model.units.points
    lower, upper = space.bounds
    counts, aspect = [_PIXELS[1]], 2.5
    if len(axes) == 2:
        width, height = (space.scale[axis] for axis in axes)
        # A picture is to scale, unless that would make it a thin strip.
        aspect = width / height if height / 3 < width < 6 * height else 3 if width > height else 0.5
        counts = [round(np.sqrt(_PIXELS[dimension] * aspect**power)) for power in (1, -1)]
    coordinates = [
        line[[abs(line - centre).argmin()]] if len(line) else np.array([centre])
        for line, centre in zip(lines, space.centre, strict=True)
    ]
    edges = []
    for axis, count in zip(axes, counts, strict=True):
        own = np.linspace(lower[axis], upper[axis], len(lines[axis]))
        if 0 < len(own) <= count and (abs(own - lines[axis]) <= np.ptp(own) / len(own) / 4).all():
            count = len(own)
        coordinates[axis] = np.linspace(lower[axis], upper[axis], count)
        half = space.scale[axis] / max(count - 1, 1) or 0.5
        edges.append((float(lower[axis] - half), float(upper[axis] + half)))
    others = [axis for axis in range(len(lines)) if axis not in axes]
    names = [space.names[axis] for axis in axes]
    plane = Plane(
        title=", ".join(labels.stated(model, space.names[i], coordinates[i][0]) for i in others),
        labels=tuple(labels.with_unit(name, model.metadata.unit(name)) for name in names),
        edges=tuple(edges),
        shape=tuple(len(coordinates[axis]) for axis in axes),
        aspect=float(aspect),
    )
    return plane, grid_points(coordinates)


def _times(frames: Sequence[Snapshots]) -> Float[np.ndarray, " T"]:
    return np.array([frame.times[0] for frame in frames])


def _corners(patch: Patch) -> Float[np.ndarray, "4 2"]:
    (left, bottom), (right, top) = patch.lower, patch.upper
    return np.array([(left, bottom), (right, bottom), (right, top), (left, top)])
