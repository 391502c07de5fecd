"""The runs that a family's model was fitted to, and how far a query lies from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.types import Json

# The most pairs of a query and a run that are compared at once.
_PAIRS = 2**20


@dataclass(frozen=True)
class Design:
    """Where and when a family's runs have data, in scaled units.

    Attributes:
        parameters: A row per run.
        spans: The first and last time of each run.
        interval: The usual time between two frames.
    """

    parameters: tuple[tuple[float, ...], ...]
    spans: tuple[tuple[float, ...], ...]
    interval: float

    @classmethod
    def of(cls, runs: list[Float[np.ndarray, "_ k"]], earlier: "Design | None" = None) -> "Design":
        """From the scaled inputs (t, μ) of each run's frames, and the runs of an earlier fit."""
        spans = dict(zip(earlier.parameters, earlier.spans, strict=True)) if earlier else {}
        spans |= {tuple(run[0, 1:].tolist()): tuple(run[[0, -1], 0].tolist()) for run in runs}
        steps = np.concatenate([np.diff(run[:, 0]) for run in runs])
        interval = float(np.median(steps)) if len(steps) else 2.0
        return cls(tuple(spans), tuple(spans.values()), interval)

    @classmethod
    def from_json(cls, facts: Json) -> "Design":
        """The inverse of `dataclasses.asdict`."""
        parameters, spans = (tuple(map(tuple, facts[name])) for name in ("parameters", "spans"))
        return cls(parameters, spans, facts["interval"])

    def distances(self, inputs: Float[np.ndarray, "*rows k"]) -> Float[np.ndarray, "*rows"]:
        """How far each input (t, μ) lies from the nearest run, in spacings.

        The distance to a run is the largest over the parameters and the time. Time counts only
        outside the run's span, in frames. So it is at most 1/2 within a regular grid of runs.
        """
        from scipy.spatial.distance import cdist  # Only a family pays for this import.

        runs, spans, spacings = self._arrays
        rows = inputs.reshape(-1, inputs.shape[-1])
        parts = []
        for part in np.array_split(rows, len(rows) * len(runs) // _PAIRS + 1):
            # A time beyond the whole family's range has a warning of its own.
            t = np.clip(part[:, :1], spans.min(), spans.max())
            late = np.maximum(spans[:, 0] - t, t - spans[:, 1]) / self.interval
            apart = cdist(part[:, 1:] / spacings, runs / spacings, "chebyshev")
            parts.append(np.maximum(apart, late).min(axis=1))
        return np.concatenate(parts).reshape(inputs.shape[:-1])

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parameters, the spans, and the spacing that evenly spread runs would have."""
        runs = np.array(self.parameters)
        levels = np.array([len(np.unique(column)) for column in runs.T])
        per_side = len(runs) ** (1 / max((levels > 1).sum(), 1))
        return runs, np.array(self.spans), 2 / np.maximum(np.minimum(levels, per_side) - 1, 1)
