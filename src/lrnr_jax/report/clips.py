"""Clips: frames of a model and its data, sampled once on pixels for every figure and the viewer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Pixels = Float[np.ndarray, "frames pixels fields"]


class Plane(NamedTuple):
    """A line or a rectangle of evenly spaced pixels.

    Attributes:
        title: Where it cuts the other axes, such as "z = 0.5"; empty if there are none.
        labels: Its one or two axes, with their units.
        edges: The lower and upper end of each.
        shape: The number of pixels along each. The last runs fastest.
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
        positions: Each frame's time, or other place along the clip.
        model: The model's values.
        data: The data's, if there is any to compare with.
        patches: For each frame, the corners of its refined AMR patches.
        parameters: The run of a family that it follows through time.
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
