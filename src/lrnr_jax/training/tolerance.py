"""What `Config.tol` bounds: the worst field's relative L1 error on the training frames."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lrnr_jax.core.network import Network
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.errors import model_errors
from lrnr_jax.model.model import Model
from lrnr_jax.runtime.devices import largest_on_hosts, own_frames

# A look at this many frames spares the pass over all of them, if it misses `tol` by this factor.
_SAMPLE_FRAMES = 8
_CLEAR_MISS = 1.5


@dataclass
class ErrorMeter:
    """Measures networks in the place of `model`'s, and keeps the `last` result.

    A result under `tol` always comes from every cell of `data`. In a cluster each host measures
    its own frames, and the largest of their errors counts.
    """

    model: Model
    data: Snapshots
    tol: float
    last: float = math.nan

    def __call__(self, network: Network) -> float:
        """The error of the model with this network."""
        model = replace(self.model, network=network)
        frames = np.array(own_frames(len(self.data)))
        stride = math.ceil(len(frames) / _SAMPLE_FRAMES)
        self.last = self._error(model, frames[stride // 2 :: stride])
        if self.last <= _CLEAR_MISS * self.tol:
            self.last = self._error(model, frames)
        return self.last

    def _error(self, model: Model, frames: np.ndarray) -> float:
        return largest_on_hosts(float(model_errors(model, self.data[frames]).l1.max()))[0]
