"""The fields of one run past its last frame, in float64 on the host."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from lrnr_jax.data.frame import Frame
from lrnr_jax.forecasting.continuation import METHODS, Fields, Leads, Past, Points


@dataclass(frozen=True, eq=False)
class Outlook:
    """u(t) = continued model + exp(-lead / memory) × what it missed of the last frame.

    With an endless memory and coefficients that stand still, that is the last frame itself.

    Attributes:
        past: The run that is continued.
        last: Its last frame; None for a member of a family, which has no data of its own.
    """

    past: Past
    last: Frame | None

    def fields(
        self, method: str, memories: Float[np.ndarray, " C"], leads: Leads, points: Points
    ) -> Fields:
        """The forecast at positive leads."""
        continued, missed = self.parts(method, leads, points)
        return self.joined(continued, missed, memories, leads)

    def parts(
        self, method: str, leads: Leads, points: Points
    ) -> tuple[Fields, Float[np.ndarray, "N C"]]:
        """The continued model, and the last frame less the model in the cell nearest each point."""
        continued = METHODS[method](self.past, leads, points)
        if self.last is None:
            return continued, np.zeros(continued.shape[1:])
        cells = self._tree.query(self._scaled(points))[1]
        fitted = METHODS[method](self.past, np.zeros(1), self.last.points[cells])[0]
        return continued, self.last.values[cells] - fitted

    def joined(
        self,
        continued: Float[np.ndarray, "T N C"],
        missed: Float[np.ndarray, "N C"],
        memories: Float[np.ndarray, " C"],
        leads: Float[np.ndarray, " T"],
    ) -> Float[np.ndarray, "T N C"]:
        """The sum of the two parts, with the floor of fields that are never negative."""
        kept = np.exp(-leads[:, None, None] / memories)
        return self.past.model.units.floored(continued + kept * missed)

    @cached_property
    def _tree(self) -> KDTree:
        assert self.last is not None
        return KDTree(self._scaled(self.last.points))

    def _scaled(self, points: Float[np.ndarray, "N d"]) -> Float[np.ndarray, "N d"]:
        model = self.past.model
        return np.asarray(model.units.scaled_points(points, model.network.gains.dtype))
