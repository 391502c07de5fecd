"""Forecasts by PyDMD, in the settings that a user would try."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

# PyDMD's `svd_rank`: its own choice, a share of the energy, a number of modes, or all of them.
RANKS = (0, 0.9999, 20, -1)
DELAYS = (1, 2, 4, 8)
# Directions of the snapshots below this share of the largest are rounding.
_ROUNDING = 1e-7


def dmd_forecasts(
    frames: Float[np.ndarray, "T N C"], lead: int
) -> Iterator[tuple[str, Float[np.ndarray, "N C"]]]:
    """The frame `lead` steps after the last, by name, for each rank, delay and centring.

    Each starts from the last frame, not from the first as PyDMD's own reconstruction does.
    """
    from pydmd import DMD

    scale = (frames - frames.mean(axis=0)).std(axis=(0, 1))
    scale = np.where(scale > 0, scale, 1)
    for centred in (False, True):
        mean = frames.mean(axis=0) if centred else 0
        snapshots = ((frames - mean) / scale).reshape(len(frames), -1)
        # DMD is the same in the snapshots' own orthonormal basis, and far cheaper.
        basis, sizes, rows = np.linalg.svd(snapshots.T, full_matrices=False)
        kept = sizes > _ROUNDING * sizes[0]
        coordinates = sizes[kept, None] * rows[kept]
        for rank, delays in itertools.product(RANKS, DELAYS):
            if 2 * delays > len(frames):
                continue
            count = len(frames) - delays + 1
            states = np.vstack([coordinates[:, i : i + count] for i in range(delays)])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # It warns of every ill-conditioned input.
                dmd = DMD(svd_rank=rank, exact=True).fit(states)
                amplitudes = np.linalg.lstsq(dmd.modes, states[:, -1])[0]
                state = (dmd.modes @ (dmd.eigs**lead * amplitudes)).real
            values = (basis[:, kept] @ state[-len(coordinates) :]).reshape(frames.shape[1:])
            name = f"svd_rank {rank}, {delays} delays" + (", centred" if centred else "")
            yield name, mean + scale * values
