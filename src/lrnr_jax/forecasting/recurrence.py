"""Linear dynamics with delays, which continue a sum of oscillations and a drift.

The changes dᵢ = yᵢ - yᵢ₋₁ of all columns of a series are fitted to one recurrence dᵢ = Σ aⱼ dᵢ₋ⱼ.
That is the companion form of dynamic mode decomposition.
"""

import numpy as np
from jaxtyping import Float

# The recurrence remembers a third of the series, which leaves two thirds to fit it on.
_STEPS_PER_DELAY = 3
# Directions of its least-squares problem below this share of the largest are rounding.
_ROUNDING = 1e-5


def recurrence(series: Float[np.ndarray, "H n"]) -> Float[np.ndarray, "R R"]:
    """The matrix that advances the last R rows of `series` by one step."""
    changes = np.diff(series, axis=0)
    order = max(len(changes) // _STEPS_PER_DELAY, 1)
    roots: np.ndarray = np.empty(0)
    if len(changes) > order:
        delayed = np.stack([changes[order - j : -j].ravel() for j in range(1, order + 1)], axis=1)
        terms = np.linalg.lstsq(delayed, changes[order:].ravel(), rcond=_ROUNDING)[0]
        roots = np.roots([1, *-terms])
    # A mode that grows would swamp a long forecast, so it keeps only its frequency. The root at 1
    # sums the changes.
    polynomial = np.poly([1, *(roots / np.maximum(abs(roots), 1))]).real
    advance = np.eye(len(polynomial) - 1, k=1)
    advance[-1] = -polynomial[:0:-1]
    return advance


def weights_ahead(
    advance: Float[np.ndarray, "R R"], leads: Float[np.ndarray, " T"]
) -> Float[np.ndarray, "T R"]:
    """The weights of the last R rows that give the series any number of steps ahead."""
    weights = []
    for lead in leads:
        # Between whole steps, the cubic through the four nearest.
        first = max(int(lead) - 1, 0)
        nodes = [np.linalg.matrix_power(advance, first + i)[-1] for i in range(4)]
        weights.append(np.polyval(np.polyfit(np.arange(4), np.array(nodes), 3), lead - first))
    return np.array(weights)
