"""The meta-network (4.5): an LRNR driven by a hypernetwork, in scaled units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from lrnr_jax.network.factors import Factors, forward
from lrnr_jax.network.hypernetwork import Hypernetwork


@struct.dataclass
class Params:
    """What training changes: U, V and B by layer, and the hypernetwork's Θ."""

    factors: Factors
    theta: dict[str, Array]


@struct.dataclass
class Network:
    """Parameters, and the fixed parts that make them a function.

    The coefficients are s = gains ⊙ f(t; Θ). The gains are not trained: they let U, V and B stay
    orthonormal, and the hypernetwork's outputs of order one, at any width and rank.
    """

    params: Params
    gains: Float[Array, " n"]
    hypernetwork: Hypernetwork = struct.field(pytree_node=False)
    activations: tuple[str, ...] = struct.field(pytree_node=False)

    @classmethod
    def build(
        cls,
        factors: Factors,
        activations: Sequence[str],
        dense: Sequence[tuple[Any, str]],
        gains: Any = None,
    ) -> "Network":
        """From factors and the hypernetwork's layers, in the form that `dense` returns."""
        theta = {f"layer{i}": jnp.asarray(matrix) for i, (matrix, _) in enumerate(dense)}
        sizes = tuple(matrix.shape[1] for matrix in theta.values())
        gains = jnp.ones(sizes[-1], theta["layer0"].dtype) if gains is None else jnp.asarray(gains)
        hypernetwork = Hypernetwork(sizes, tuple(name for _, name in dense))
        return cls(Params(tuple(factors), theta), gains, hypernetwork, tuple(activations))

    @property
    def factors(self) -> Factors:
        """U, V and B by layer."""
        return self.params.factors

    def dense(self) -> list[tuple[Array, str]]:
        """The hypernetwork's layers: a matrix whose last row is the bias, and an activation."""
        names = self.hypernetwork.activations
        return [(self.params.theta[f"layer{i}"], name) for i, name in enumerate(names)]

    def with_params(self, params: Params) -> "Network":
        """The same network with other parameters of the same ranks."""
        return replace(self, params=params)

    def coefficients(self, inputs: Float[Array, "T k"]) -> Float[Array, "T n"]:
        """The coefficients s for rows of scaled time and physical parameters."""
        outputs = self.hypernetwork.apply({"params": self.params.theta}, inputs)
        return jnp.asarray(outputs) * self.gains[None]

    def evaluate(self, s: Float[Array, "T n"], x: Float[Array, "T P d"]) -> Float[Array, "T P C"]:
        """The LRNR under row i of `s` at the scaled points `x[i]`."""
        return forward(self.factors, self.activations, s, x)


def apply(
    network: Network, inputs: Float[Array, "T k"], x: Float[Array, "T P d"]
) -> Float[Array, "T P C"]:
    """h(x; U, V, B, f(t; Θ)) of (4.5), in scaled units: `inputs[i]` at the points `x[i]`."""
    return network.evaluate(network.coefficients(inputs), x)
