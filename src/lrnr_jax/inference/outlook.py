"""The fields of one run past its last frame, in float64 on the host."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from lrnr_jax.data.frame import Frame
from lrnr_jax.inference.continuation import METHODS, Past, network_values


@dataclass(frozen=True, eq=False)
class Outlook:
    """u(t) = continued network + exp(-lead / memory) × what the network missed of the last frame.

    With an endless memory and coefficients that stand still, that is the last frame itself.

    Attributes:
        past: The run that is continued.
        last: Its last frame; None for a member of a family, which has no data of its own.
    """

    past: Past
    last: Frame | None

    def fields(
        self,
        method: str,
        memories: Float[np.ndarray, " C"],
        leads: Float[np.ndarray, " T"],
        points: Float[np.ndarray, "N d"],
    ) -> Float[np.ndarray, "T N C"]:
        """The forecast at positive leads."""
        return self.joined(
            self.continued(method, leads, points), self.missed(points), memories, leads
        )

    def continued(
        self, method: str, leads: Float[np.ndarray, " T"], points: Float[np.ndarray, "N d"]
    ) -> Float[np.ndarray, "T N C"]:
        """The continued network with its background."""
        model = self.past.model
        plan = METHODS[method](self.past, leads)
        x = self._scaled(points)
        y = network_values(model, plan.coefficients, x)
        if plan.weights is not None:
            y = np.tensordot(plan.weights, y, axes=1)
        values = model.units.values.from_scaled(y)
        return values + model.terms.background_at(x) if model.terms else values

    def missed(self, points: Float[np.ndarray, "N d"]) -> Float[np.ndarray, "N C"]:
        """The last frame less the network, in the cell nearest each point."""
        if self.last is None:
            return np.zeros((len(points), len(self.past.model.fields)))
        cells = self._tree.query(self._scaled(points))[1]
        fitted = self.continued("hypernetwork", np.zeros(1), self.last.points[cells])[0]
        return self.last.values[cells] - fitted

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
