"""Which frames to train on, to withhold, and to show."""

import numpy as np
from jaxtyping import Int

from lrnr_jax.data.snapshots import Snapshots

# A forecast needs four training frames, and `split` may withhold one of five.
_FEWEST_EARLIER = 5


def split(data: Snapshots, every: int) -> tuple[Snapshots, Snapshots | None]:
    """Withhold every n-th frame, or run of a family, but none that sets the fitted range."""
    if data.parameter_names:
        inner = _inner_runs(data)
    else:
        inner = [np.array([i]) for i in range(1, len(data) - 1)]
    if not every or not inner:
        return data, None
    # Starting half a period in keeps the first withheld frame away from the initial condition.
    first = min((every - 1) // 2, len(inner) // 2)
    withheld = np.zeros(len(data), bool)
    withheld[np.concatenate(inner[first::every])] = True
    return data[~withheld], data[withheld]


def split_last(data: Snapshots, count: int) -> tuple[Snapshots, Snapshots]:
    """Split off the last `count` frames of each run. Return the earlier frames and the last."""
    runs = data.runs()
    if (shortest := min(map(len, runs))) - count < _FEWEST_EARLIER:
        raise ValueError(
            f"`withhold_last` {count} leaves fewer than {_FEWEST_EARLIER} of a run's {shortest} "
            "frames to continue from; withhold fewer"
        )
    last = np.zeros(len(data), bool)
    last[np.concatenate([frames[-count:] for frames in runs])] = True
    return data[~last], data[last]


def has_new_runs(train: Snapshots, withheld: Snapshots) -> bool:
    """Whether `withheld` has parameters that no run of `train` has."""
    return not set(map(tuple, withheld.parameters)) <= set(map(tuple, train.parameters))


def _inner_runs(family: Snapshots) -> list[Int[np.ndarray, " _"]]:
    """The frames of the runs with the fewest parameters at an end of a range; none if all tie."""
    runs = family.runs()
    mu = family.parameters[[frames[0] for frames in runs]]
    at_end = (mu == mu.min(axis=0)) | (mu == mu.max(axis=0))
    ends = at_end[:, np.ptp(mu, axis=0) > 0].sum(axis=1)
    if ends.min() == ends.max():
        return []
    return [runs[i] for i in np.flatnonzero(ends == ends.min())]
