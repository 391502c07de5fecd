"""Meshes that move: where the vertices are between frames."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float


def between_frames(
    times: Float[np.ndarray, " T"], of_frame: Callable[[int], np.ndarray], time: float
) -> np.ndarray:
    """The vertices at `time`, on the cubic through the four nearest frames.

    Frames with another number of vertices than the nearest one, as after remeshing, are not used.
    Before the first frame and after the last, the mesh stays where it is.

    Args:
        times: Those of the frames, rising.
        of_frame: Gives the vertices of frame i.
        time: The time wanted.

    >>> between_frames(np.arange(4.0), lambda i: np.array([i**2]), 1.5)
    array([2.25])
    """
    time = float(np.clip(time, times[0], times[-1]))
    nearest = int(abs(times - time).argmin())
    origin = np.asarray(of_frame(nearest), float)
    if times[nearest] == time:
        return origin
    first = max(min(int(np.searchsorted(times, time)) - 2, len(times) - 4), 0)
    frames = {i: of_frame(i) for i in range(first, min(first + 4, len(times))) if i != nearest}
    used = [nearest, *(i for i, vertices in frames.items() if vertices.shape == origin.shape)]
    result = origin
    for i in used[1:]:
        others = times[[j for j in used if j != i]]
        result = result + np.prod((time - others) / (times[i] - others)) * (frames[i] - origin)
    return result
