"""The hypernetwork f(t; Θ) of (4.1), which gives the coefficients."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from lrnr_jax.common.arrays import HostOrDevice
from lrnr_jax.core.activations import ACTIVATIONS


class Hypernetwork(nn.Module):
    """Dense layers over a vector: time first, then any physical parameters.

    Layer i is one matrix `layer{i}` whose last row is the bias, so that an optimiser that works
    on matrices treats the two together.

    Attributes:
        sizes: The width of each layer's output; the last is the number of coefficients.
        activations: One name a layer; the last is the head's, "linear" or "relu".
    """

    sizes: tuple[int, ...]
    activations: tuple[str, ...]

    @nn.compact
    def __call__(self, inputs: Float[HostOrDevice, "T k"]) -> Float[Array, "T n"]:
        h = jnp.asarray(inputs)
        for i, (size, name) in enumerate(zip(self.sizes, self.activations, strict=True)):
            matrix = self.param(
                f"layer{i}", nn.initializers.lecun_normal(), (h.shape[-1] + 1, size)
            )
            h = ACTIVATIONS[name](h @ matrix[:-1] + matrix[-1:])
        return h
