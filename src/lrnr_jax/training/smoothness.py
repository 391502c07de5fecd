"""Penalties that keep the coefficients plain where no frame pins them down.

Both take finite differences of the hypernetwork f at random places, so that no bend can hide
between the places of one step and those of the next.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lrnr_jax.core.network import Network

# In scaled time, which spans 2. It is well under the gap between frames where they are few.
_TIME_STEP = 1 / 64
# In scaled parameters. A stencil then spans the gap between two of a few runs.
_PARAMETER_STEP = 0.5
_LINES = 16
_LEAST_LENGTH = 1e-12


def curvature(network: Network, inputs: Float[Array, "T k"], key: PRNGKeyArray) -> Float[Array, ""]:
    """The mean square of d²f/dt², at the parameters of `inputs` and T evenly spread times."""
    count = len(inputs)
    offset = jax.random.uniform(key, dtype=inputs.dtype)
    times = 2 * (jnp.arange(count, dtype=inputs.dtype) + offset) / count - 1
    stencil = [inputs.at[:, 0].set(times + k * _TIME_STEP) for k in (-1, 0, 1)]
    before, at, after = _outputs(network, stencil)
    return jnp.mean(((before - 2 * at + after) / _TIME_STEP**2) ** 2)


def wander(network: Network, inputs: Float[Array, "T k"], key: PRNGKeyArray) -> Float[Array, ""]:
    """The mean square of f's third derivative by μ, along random lines at random times.

    It costs nothing to be quadratic in μ, so a few runs along a parameter give the plainest curve.
    """
    centres, directions = jax.random.uniform(key, (2, _LINES, inputs.shape[1]), inputs.dtype, -1, 1)
    directions = directions.at[:, 0].set(0)  # Time stays fixed along a line.
    directions /= jnp.linalg.norm(directions, axis=1, keepdims=True) + _LEAST_LENGTH
    stencil = [centres + k * _PARAMETER_STEP * directions for k in (-1.5, -0.5, 0.5, 1.5)]
    first, second, third, fourth = _outputs(network, stencil)
    return jnp.mean(((fourth - 3 * third + 3 * second - first) / _PARAMETER_STEP**3) ** 2)


def _outputs(network: Network, stencil: list[Float[Array, "T k"]]) -> list[Float[Array, "T n"]]:
    """f at each point of a stencil, in one pass of the hypernetwork."""
    outputs = network.coefficients(jnp.concatenate(stencil)) / network.gains[None]
    return jnp.split(outputs, len(stencil))
