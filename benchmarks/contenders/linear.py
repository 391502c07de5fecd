"""The contenders that need no training: PyDMD's DMD and forecasts, and pysz's SZ3."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from benchmarks.contenders.raster import Raster
from lrnr_jax import Snapshots
from lrnr_jax.model.errors import Predictor, errors_of

_DMD_RANKS = (10, 20, 40, 60)  # The full rank is tried too.
# SZ3 bounds the largest error. That bound is sought between these multiples of the mean error.
_BOUND_RANGE = (0.5, 200)
_BISECTIONS = 7  # These narrow that range to 5%.


# PyDMD's `svd_rank`: its own choice, a fraction of the energy, a number of modes, or all of them.
RANKS = (0, 0.9999, 20, -1)
DELAYS = (1, 2, 4, 8)
# Singular values of the snapshots below this fraction of the largest are rounding errors.
_ROUNDING = 1e-7


class Dmd(NamedTuple):
    """A fitted DMD: its predictor on any frames, its rank, and the bytes of its modes."""

    on: Callable[[Snapshots], Predictor]
    rank: int
    bytes: int


def dmd(raster: Raster, tuning: Snapshots) -> Dmd:
    """DMD at the best of five ranks on `tuning`.

    It works in an orthonormal basis of the snapshots, which gives the same modes for far less work.
    """
    from pydmd import DMD

    times = raster.times
    images = raster.images.astype(np.float32)
    scale = images.reshape(-1, images.shape[-1]).std(axis=0)
    basis, snapshots = np.linalg.qr((images / scale).reshape(len(times), -1).T)

    def of_rank(rank: int) -> Dmd:
        with warnings.catch_warnings(action="ignore"):  # It warns of any ill-conditioned data.
            fitted = DMD(svd_rank=rank, opt=True).fit(snapshots.astype(float))

        def on(data: Snapshots) -> Predictor:
            def predict(i: int) -> Float[np.ndarray, "N C"]:
                steps = (data.times[i] - times[0]) / (times[1] - times[0])
                growth = fitted.eigs.astype(complex) ** steps
                state = (fitted.modes @ (fitted.amplitudes * growth)).real.astype(np.float32)
                image = (basis @ state).reshape(images.shape[1:]) * scale
                return raster.onto(image.astype(float), data.frame(i), data.patches(i))

            return predict

        return Dmd(on, rank, rank * basis[:, 0].nbytes)

    tried = [of_rank(rank) for rank in (*_DMD_RANKS, len(times) - 1)]
    return min(tried, key=lambda fitted: errors_of(fitted.on(tuning), tuning).l1.mean())


def sz3_bytes(raster: Raster, l1: Float[np.ndarray, " C"]) -> int:
    """The bytes that SZ3 needs for the training frames, at these relative L1 errors."""
    fields = np.moveaxis(raster.images, -1, 0)
    return sum(
        _fewest_bytes(np.ascontiguousarray(field, np.float32), error * abs(field).mean())
        for field, error in zip(fields, l1, strict=True)
    )


def _fewest_bytes(block: Float[np.ndarray, "T *grid"], mean_error: float) -> int:
    """The size under the loosest bound, found by bisection, at which SZ3 meets `mean_error`."""
    from pysz import sz, szConfig, szErrorBoundMode

    low, high = mean_error * np.array(_BOUND_RANGE)
    fewest = block.nbytes
    for _ in range(_BISECTIONS):
        bound = float(np.sqrt(low * high))
        config = szConfig()
        config.errorBoundMode = szErrorBoundMode.ABS
        config.absErrorBound = bound
        packed = sz.compress(block, config)[0]
        unpacked = sz.decompress(packed, np.float32, block.shape)[0]
        if abs(unpacked - block).mean() <= mean_error:
            low = bound
            fewest = min(fewest, len(packed))
        else:
            high = bound
    return fewest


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
