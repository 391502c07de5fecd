"""Networks that are not LRNRs, in the form that the library's training loop takes."""

from dataclasses import replace
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from lrnr_jax import Batch, Config
from lrnr_jax.core.activations import sine, tanh
from lrnr_jax.training.losses import Terms, data_misfit

# The frequency of a SIREN's sines, as its authors chose it.
OMEGA = 30.0


@struct.dataclass
class Plain:
    """A dense tanh network on (x, t). Each matrix has its bias as a last column."""

    params: list[Array]

    @classmethod
    def of_size(cls, size: int, dimension: int, fields: int, depth: int) -> "Plain":
        """The one of this depth whose number of weights is nearest `size`."""
        rng = np.random.default_rng(0)

        def shapes(width: int) -> list[tuple[int, int]]:
            return list(pairwise([dimension + 1, *[width] * (depth - 1), fields]))

        width = min(range(2, 2000), key=lambda w: abs(sum(b * a + b for a, b in shapes(w)) - size))
        layers = [rng.standard_normal((b, a + 1)) / np.sqrt(a) for a, b in shapes(width)]
        layers[0] *= 4
        for layer in layers[1:]:
            layer[:, -1] *= 0.1
        return cls([jnp.asarray(layer, jnp.float32) for layer in layers])

    def with_params(self, params: list[Array]) -> "Plain":
        """The same network with other weights."""
        return replace(self, params=params)

    def __call__(self, inputs: Float[Array, "T 1"], x: Float[Array, "T P d"]) -> Array:
        t = jnp.broadcast_to(inputs[:, None], (*x.shape[:2], 1))
        z = jnp.concatenate([x, t], axis=-1).reshape(t.size, -1).T
        for i, layer in enumerate(self.params):
            z = layer[:, :-1] @ (tanh(z) if i else z) + layer[:, -1:]
        return z.T.reshape(*x.shape[:2], -1)


@struct.dataclass
class HyperSiren:
    """A SIREN whose every weight comes from a ReLU hypernetwork of time (§4.3.2)."""

    params: list[Array]
    widths: tuple[int, ...] = struct.field(pytree_node=False)

    @classmethod
    def new(cls, dimension: int, fields: int, width: int, hyper_width: int) -> "HyperSiren":
        """Depth 5 for both networks. The head's bias is a SIREN's usual start."""
        rng, widths = np.random.default_rng(0), (dimension, *[width] * 4, fields)
        bounds = np.concatenate(
            [
                np.full((a + 1) * b, np.sqrt(6 / a) / OMEGA if i else 1 / a)
                for i, (a, b) in enumerate(pairwise(widths))
            ]
        )
        sizes = [1, *[hyper_width] * 4, len(bounds)]
        layers = [rng.standard_normal((a + 1, b)) * np.sqrt(2 / a) for a, b in pairwise(sizes)]
        layers[-1] *= 0.01 * bounds
        layers[-1][-1] = rng.uniform(-bounds, bounds)
        return cls([jnp.asarray(layer, jnp.float32) for layer in layers], widths)

    def with_params(self, params: list[Array]) -> "HyperSiren":
        """The same network with other weights."""
        return replace(self, params=params)

    def weights(self, inputs: Float[Array, "T 1"]) -> list[Float[Array, "T n_in+1 n_out"]]:
        """The SIREN's layers at each time, with the bias as a last row."""
        h = inputs
        for i, layer in enumerate(self.params):
            h = (jax.nn.relu(h) if i else h) @ layer[:-1] + layer[-1:]
        shapes = [(a + 1, b) for a, b in pairwise(self.widths)]
        parts = jnp.split(h, np.cumsum([a * b for a, b in shapes])[:-1], axis=1)
        return [part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True)]

    def __call__(self, inputs: Float[Array, "T 1"], x: Float[Array, "T P d"]) -> Array:
        z = x
        for i, layer in enumerate(self.weights(inputs)):
            z = (sine(OMEGA * z) if i else z) @ layer[:, :-1] + layer[:, -1:]
        return z


def objective(
    network: Plain | HyperSiren, batch: Batch, config: Config, alpha: Array
) -> tuple[Array, Terms]:
    """The library's misfit, with no penalties."""
    value, residuals = data_misfit(network(batch.inputs, batch.points), batch, config, alpha)
    return value, Terms(value, jnp.zeros(()), jnp.zeros(()), residuals)
