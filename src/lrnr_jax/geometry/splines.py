"""The derivatives of cubic splines through all the rows of cells along one axis of a lattice.

With steps b and f to the nodes behind and ahead, and D the second divided difference, a spline's
second derivatives M solve

    (b M₋ + 2 (b + f) M + f M₊) / (3 (b + f)) = D.

Rows end wherever a cell is missing, so no value reaches across land.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# The equations have eigenvalues between 1/3 and 1. Relaxing at Chebyshev's points of that interval
# solves them to 0.2% for any mask or period, and for smooth data much better. The first step alone
# gives fourth order, and reaches only two cells far.
_RELAXATIONS = (3 / (2 + np.cos(np.pi * np.arange(6) / 5))).tolist()
# A parabola through steps more uneven than this would magnify noise, so the spline has a kink.
_MOST_UNEVEN = 8


class Runs(NamedTuple):
    """Each node's neighbours along the axis, or −1, and the steps `back` and `forth` to them."""

    behind: Int[np.ndarray, " nodes"]
    ahead: Int[np.ndarray, " nodes"]
    back: Float[np.ndarray, " nodes"]
    forth: Float[np.ndarray, " nodes"]

    def second_derivatives(
        self, values: Float[np.ndarray, "nodes K"], *, limited: bool
    ) -> Float[np.ndarray, "nodes K"]:
        """M at every node. If `limited`, it is reduced wherever the spline would overshoot."""
        behind, ahead = self.behind, self.ahead
        back, forth = (step.astype(values.dtype)[:, None] for step in (self.back, self.forth))
        uneven = np.maximum(back / forth, forth / back)[:, 0] > _MOST_UNEVEN
        inner = (behind >= 0) & (ahead >= 0) & ~uneven
        before, after = (values - values[behind]) / back, (values[ahead] - values) / forth
        divided = (after - before) * (2 * inner[:, None] / (back + forth))

        # The ends of a row continue the trend of the next two nodes, or copy the next one.
        ends = np.flatnonzero((behind >= 0) != (ahead >= 0))
        inward = np.maximum(behind[ends], ahead[ends])
        further = np.where(ahead[ends] >= 0, ahead[inward], behind[inward])
        further = np.where(inner[inward] & inner[further], further, inward)
        divided[ends] = (2 * divided[inward] - divided[further]) * inner[inward, None]

        # Nodes that are not inner keep their D.
        weight = inner[:, None] / (3 * (back + forth))
        second = divided.copy()
        for relaxation in _RELAXATIONS[: 1 if limited else None]:
            change = divided - second
            for neighbour, step in ((behind, back), (ahead, forth)):
                change -= weight * step * (second.take(neighbour, axis=0) - second)
            second += relaxation * change
        if not limited:
            return second
        # Up to the first bound, a cubic between two nodes is monotone. The second allows a crest
        # where three nodes in a row bend the same way, which they never do beside a step.
        monotone = np.minimum(abs(before) / back, abs(after) / forth)
        crest = abs(_minmod(_minmod(divided[behind], divided[ahead]), divided))
        bound = 2 * np.maximum(monotone, crest) * inner[:, None]
        bound[ends] = np.minimum(bound[inward], 2 * abs(divided[further]))
        return np.clip(second, -bound, bound)

    def slopes(
        self,
        values: Float[np.ndarray, "nodes K"],
        second: Float[np.ndarray, "nodes K"],
        nodes: Int[np.ndarray, " E"],
        *,
        limited: bool,
    ) -> Float[np.ndarray, "E K"]:
        """The first derivatives at some nodes. If `limited`, they do not continue a step."""
        total = np.zeros_like(values[nodes])
        count = np.zeros((len(nodes), 1), values.dtype)
        chords = []
        for neighbour, steps in ((self.behind, -self.back), (self.ahead, self.forth)):
            step, other = steps.astype(values.dtype)[:, None], neighbour[nodes]
            exists = (other >= 0)[:, None]
            chord = (values[other] - values[nodes]) / step[nodes]
            total += exists * (chord - step[nodes] * (2 * second[nodes] + second[other]) / 6)
            count += exists
            beyond = (values[neighbour[other]] - values[other]) / step[other]
            chords += [(chord, exists), (beyond, exists & (neighbour[other] >= 0)[:, None])]
        slopes = total / np.maximum(count, 1)
        if not limited:
            return slopes
        # One chord alone could be a slope or a step.
        safe = slopes * (sum(exists for _, exists in chords) > 1)
        for chord, exists in chords:
            safe = np.where(exists, _minmod(safe, 2 * chord), safe)
        # Near a crest the chords differ in sign, but the limited curvature shows it to be smooth.
        steps = np.where(self.ahead >= 0, self.forth, self.back)[nodes, None].astype(values.dtype)
        room = 2 * steps * abs(second[nodes])
        return np.clip(slopes, safe - room, safe + room)


def _minmod(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The one nearer to 0, or 0 if their signs differ."""
    return np.clip(a, np.minimum(b, 0), np.maximum(b, 0))
