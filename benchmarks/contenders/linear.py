"""The contenders that need no training: DMD by PyDMD, and the compressor SZ3 by pysz."""

import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from lrnr_jax import Snapshots
from lrnr_jax.data.remap import Remap
from lrnr_jax.evaluation.baselines import common_mesh
from lrnr_jax.metrics import errors_of


class Uniform:
    """The training frames on one uniform mesh, which both methods need."""

    def __init__(self, train: Snapshots) -> None:
        self.train, self.mesh = train, common_mesh(train)
        frames = (Remap(train.frame(i), train.patches(i)) for i in range(len(train)))
        self.values = np.stack([frame.onto(*self.mesh) for frame in frames], dtype=np.float32)

    def onto(self, values: Float[np.ndarray, "N C"], data: Snapshots, i: int) -> np.ndarray:
        """Values on that mesh, moved to the cells of frame i."""
        frame = self.mesh[0]._replace(values=values.astype(float))
        return Remap(frame, self.mesh[1]).onto(data.frame(i), data.patches(i))


def dmd(uniform: Uniform, tuning: Snapshots) -> tuple[Callable[[Snapshots], Callable], int, int]:
    """The best of five ranks on `tuning`: its predictor, the rank, and the bytes of its modes.

    It works in the snapshots' own span, which gives the same modes for far less work.
    """
    from pydmd import DMD

    times, scale = uniform.train.times, uniform.values.std(axis=(0, 1))
    basis, snapshots = np.linalg.qr((uniform.values / scale).reshape(len(times), -1).T)

    def of_rank(rank: int) -> Callable[[Snapshots], Callable]:
        with warnings.catch_warnings(action="ignore"):
            fitted = DMD(svd_rank=rank, opt=True).fit(snapshots.astype(float))

        def at(time: float) -> np.ndarray:
            growth = fitted.eigs.astype(complex) ** ((time - times[0]) / (times[1] - times[0]))
            state = (fitted.modes @ (fitted.amplitudes * growth)).real.astype(np.float32)
            return (basis @ state).reshape(-1, len(scale)) * scale

        return lambda data: lambda i: uniform.onto(at(data.times[i]), data, i)

    tried = {rank: of_rank(rank) for rank in (10, 20, 40, 60, len(times) - 1)}
    rank = min(tried, key=lambda r: errors_of(tried[r](tuning), tuning).l1.mean())
    return tried[rank], rank, 4 * rank * len(basis)


def sz3_bytes(uniform: Uniform, l1: Float[np.ndarray, " C"]) -> int:
    """The bytes that SZ3 needs for the training frames, at these relative L1 errors."""
    from pysz import sz, szConfig, szErrorBoundMode

    sides = [len(np.unique(axis)) for axis in uniform.mesh[0].points.T]
    total = 0
    for field, allowed in zip(np.moveaxis(uniform.values, -1, 0), l1, strict=True):
        block = np.ascontiguousarray(field.reshape(len(field), *sides))
        low, high = np.log(abs(block).mean() * allowed * np.array([0.5, 200]))
        fewest = block.nbytes
        for _ in range(7):
            config = szConfig()
            config.errorBoundMode = szErrorBoundMode.ABS
            config.absErrorBound = float(np.exp(middle := (low + high) / 2))
            packed = sz.compress(block, config)[0]
            error = abs(sz.decompress(packed, np.float32, block.shape)[0] - block).mean()
            if error <= allowed * abs(block).mean():
                low, fewest = middle, min(fewest, len(packed))
            else:
                high = middle
        total += fewest
    return total
