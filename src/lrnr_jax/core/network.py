"""The meta-network (4.5): an LRNR driven by a hypernetwork, in scaled units."""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from lrnr_jax.common.arrays import HostOrDevice
from lrnr_jax.core.factors import Factors, forward
from lrnr_jax.core.hypernetwork import Hypernetwork, with_amplitudes

# A periodic axis becomes a circle of this radius, over which inputs vary about as much as a plain
# coordinate does over [-1, 1].
PERIODIC_RADIUS = 0.6

# One layer of the hypernetwork: a matrix whose last row is the bias, and an activation.
Dense = tuple[HostOrDevice, str]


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

    `periods` has the scaled period of each axis, or 0; it is empty if no axis repeats.

    On a long record the hypernetwork is f(t, a(t); Θ), where a(t) are the data's leading POD
    amplitudes. `amplitudes` then holds their splines, which are not trained.
    """

    params: Params
    gains: Float[Array, " n"]
    hypernetwork: Hypernetwork = struct.field(pytree_node=False)
    activations: tuple[str, ...] = struct.field(pytree_node=False)
    periods: tuple[float, ...] = struct.field(pytree_node=False, default=())
    amplitudes: Float[HostOrDevice, "knots K"] | None = None

    @classmethod
    def build(
        cls,
        factors: Factors,
        activations: Sequence[str],
        dense: Sequence[Dense],
        gains: HostOrDevice | None = None,
        periods: Sequence[float] = (),
        amplitudes: HostOrDevice | None = None,
    ) -> "Network":
        """From factors and the hypernetwork's layers, in the form that `dense` returns."""
        theta = {f"layer{i}": jnp.asarray(matrix) for i, (matrix, _) in enumerate(dense)}
        sizes = tuple(matrix.shape[1] for matrix in theta.values())
        gains = jnp.ones(sizes[-1], theta["layer0"].dtype) if gains is None else jnp.asarray(gains)
        hypernetwork = Hypernetwork(sizes, tuple(name for _, name in dense))
        params = Params(tuple(factors), theta)
        table = None if amplitudes is None else jnp.asarray(amplitudes)
        return cls(params, gains, hypernetwork, tuple(activations), tuple(periods), table)

    @property
    def factors(self) -> Factors:
        """U, V and B by layer."""
        return self.params.factors

    @property
    def amplitude_count(self) -> int:
        """K, the number of POD amplitudes that the hypernetwork takes."""
        return 0 if self.amplitudes is None else self.amplitudes.shape[1]

    def dense(self) -> list[tuple[Array, str]]:
        """The hypernetwork's layers: a matrix whose last row is the bias, and an activation."""
        names = self.hypernetwork.activations
        return [(self.params.theta[f"layer{i}"], name) for i, name in enumerate(names)]

    def with_params(self, params: Params) -> "Network":
        """The same network with other parameters of the same ranks."""
        return replace(self, params=params)

    def rebuilt(
        self,
        *,
        factors: Factors | None = None,
        dense: Sequence[Dense] | None = None,
        gains: HostOrDevice | None = None,
    ) -> "Network":
        """The same network with some parts replaced, which may change its ranks."""
        return Network.build(
            self.factors if factors is None else factors,
            self.activations,
            self.dense() if dense is None else dense,
            self.gains if gains is None else gains,
            self.periods,
            self.amplitudes,
        )

    def features(self, x: Float[HostOrDevice, "*points d"]) -> Float[Array, "*points n_in"]:
        """The first layer's input: the coordinates, with cos and sin for each that repeats."""
        if not self.periods:
            return jnp.asarray(x)
        columns = []
        for axis, period in enumerate(self.periods):
            column = jnp.asarray(x[..., axis])
            if period:
                angle = 2 * math.pi / period * column
                columns += [PERIODIC_RADIUS * jnp.cos(angle), PERIODIC_RADIUS * jnp.sin(angle)]
            else:
                columns.append(column)
        return jnp.stack(columns, axis=-1)

    def coefficients(self, inputs: Float[HostOrDevice, "T k"]) -> Float[Array, "T n"]:
        """The coefficients s for rows of scaled time and physical parameters."""
        rows = with_amplitudes(inputs, self.amplitudes)
        outputs = self.hypernetwork.apply({"params": self.params.theta}, rows)
        return jnp.asarray(outputs) * self.gains[None]

    def evaluate(
        self, s: Float[Array, "T n"], x: Float[HostOrDevice, "T P d"]
    ) -> Float[Array, "T P C"]:
        """The LRNR under row i of `s` at the scaled points `x[i]`."""
        return forward(self.factors, self.activations, s, self.features(x))


def apply(
    network: Network, inputs: Float[HostOrDevice, "T k"], x: Float[HostOrDevice, "T P d"]
) -> Float[Array, "T P C"]:
    """h(x; U, V, B, f(t; Θ)) of (4.5), in scaled units: `inputs[i]` at the points `x[i]`."""
    return network.evaluate(network.coefficients(inputs), x)
