"""Relative, volume-weighted errors over whole frames."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lrnr_jax.data.compatibility import matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network.model import Model, predict_frame


@dataclass(frozen=True, eq=False)
class Errors:
    """Errors by field, as fractions of the data's own norm over all frames and cells.

    With e the error, u the data and v the cell volume: l1 = Σv|e| / Σv|u|,
    l2 = (Σve² / Σvu²)^½ and max = max|e| / max|u|. For a field that is zero everywhere they
    are absolute: the mean, root mean square and largest error.

    Attributes:
        l1_by_frame: Each frame's Σv|e| over the mean frame's Σv|u|, so its mean is `l1`.
    """

    fields: tuple[str, ...]
    l1: Float[np.ndarray, " C"]
    l2: Float[np.ndarray, " C"]
    max: Float[np.ndarray, " C"]
    l1_by_frame: Float[np.ndarray, "T C"]

    def as_dict(self) -> dict[str, list[float]]:
        """The three norms, ready for JSON."""
        return {"l1": self.l1.tolist(), "l2": self.l2.tolist(), "max": self.max.tolist()}


def errors(model: Model, data: Snapshots) -> Errors:
    """Compare a model with every cell of every frame of `data`, one frame at a time."""
    data = matched(model, data)
    return errors_of(
        lambda i: predict_frame(model, data.times[i], data.frame(i).points, data.parameters[i]),
        data,
    )


def errors_of(predict: Callable[[int], Float[np.ndarray, "N C"]], data: Snapshots) -> Errors:
    """The errors of any method: `predict(i)` gives its values on the cells of frame i."""
    sums, volume = [], 0.0
    for i in range(len(data)):
        _, values, volumes = data.frame(i)
        sizes = abs(np.stack([np.asarray(predict(i), float) - values, values]))
        sums.append([volumes @ sizes, volumes @ sizes**2, sizes.max(axis=1)])
        volume += volumes.sum()
    first, second, peak = np.swapaxes(sums, 0, 1)

    def relative(error: np.ndarray, norm: np.ndarray, otherwise: float) -> np.ndarray:
        return error / np.where(norm > 0, norm, otherwise)

    by_frame = relative(first[:, 0], first[:, 1].mean(axis=0), volume / len(data))
    l2 = np.sqrt(relative(second[:, 0].sum(axis=0), second[:, 1].sum(axis=0), volume))
    largest = relative(peak[:, 0].max(axis=0), peak[:, 1].max(axis=0), 1.0)
    return Errors(data.fields, by_frame.mean(axis=0), l2, largest, by_frame)
