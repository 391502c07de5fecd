"""The meta-network (4.5) in scaled units: an LRNR, its hypernetwork (4.1) and initialisation."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from lrnr_jax.common.arrays import HostOrDevice
from lrnr_jax.core.activations import ACTIVATIONS
from lrnr_jax.core.factors import Factors, Layer, forward

# Row j holds the j-th of the four uniform cubic B-splines on an interval, highest power first.
B_SPLINES = np.array([[-1, 3, -3, 1], [3, -6, 0, 4], [-3, 3, 3, 1], [1, 0, 0, 0]]) / 6
# A periodic axis maps to a circle of this radius, so inputs vary about as much as on [-1, 1].
PERIODIC_RADIUS = 0.6

# One layer of the hypernetwork: a matrix whose last row is the bias, and an activation.
Dense = tuple[HostOrDevice, str]

# The initial bias coefficients after the first layer, whose biases spread neurons over the domain.
_LATER_BIAS = 0.1
# The initial coefficients vary by about this much around a constant.
_VARIATION = 0.15
# The minimum fan-in that scales the head's weights, so that no neuron moves the coefficients far.
_LEAST_FAN_IN = 25


def with_amplitudes(
    inputs: Float[HostOrDevice, "T k"], amplitudes: Float[HostOrDevice, "knots K"] | None
) -> Float[Array, "T _"]:
    """Append the amplitudes a(t) to rows whose first entry is the scaled time t.

    `amplitudes` holds the coefficients of cubic B-splines on `knots - 3` equal intervals of
    [-1, 1]. Beyond that range a(t) is constant.
    """
    rows = jnp.asarray(inputs)
    if amplitudes is None:
        return rows
    table = jnp.asarray(amplitudes, rows.dtype)
    intervals = len(table) - 3
    t = rows[:, :1]
    # Unlike `clip`, this does not halve the derivative at the first and last frame.
    place = (jnp.where(abs(t) > 1, jnp.sign(t), t) + 1) * (intervals / 2)
    start = jnp.minimum(jnp.floor(place), intervals - 1)
    f, first = place - start, start[:, 0].astype(jnp.int32)
    values = sum(
        (((a * f + b) * f + c) * f + d) * table[first + j]
        for j, (a, b, c, d) in enumerate(B_SPLINES.tolist())
    )
    return jnp.concatenate([rows, jnp.asarray(values)], axis=1)


def cubic_pieces(amplitudes: Float[HostOrDevice, "knots K"]) -> Float[np.ndarray, "intervals 4 K"]:
    """a(t) on each interval, as a cubic in the local coordinate in [0, 1], highest power first."""
    windows = np.lib.stride_tricks.sliding_window_view(np.asarray(amplitudes, float), 4, axis=0)
    return (windows @ B_SPLINES).mT


class Hypernetwork(nn.Module):
    """Dense layers over a vector: time first, then any physical parameters or amplitudes.

    Layer i is one matrix `layer{i}` whose last row is the bias, so that an optimiser that works
    on matrices treats the two together.

    Attributes:
        sizes: The width of each layer's output; the last is the number of coefficients.
        activations: One name per layer; the last is the head's, "linear" or "relu".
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


@struct.dataclass
class Params:
    """What training changes: U, V and B by layer, and the hypernetwork's Θ."""

    factors: Factors
    theta: dict[str, Array]


@struct.dataclass
class Network:
    """Parameters, and the fixed parts that make them a function.

    The coefficients are s = gains ⊙ f(t; Θ). The gains are not trained. They let U, V and B stay
    orthonormal and the hypernetwork's outputs stay of order one, at any width and rank.

    `periods` has the scaled period of each axis, or 0. It is empty if no axis is periodic.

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
        """Build a network from its factors and the hypernetwork's layers, as `dense` gives them."""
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
        """The first layer's input: the coordinates, with cos and sin in place of a periodic one."""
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
        """The LRNR with the coefficients `s[i]` at the scaled points `x[i]`."""
        return forward(self.factors, self.activations, s, self.features(x))


def apply(
    network: Network, inputs: Float[HostOrDevice, "T k"], x: Float[HostOrDevice, "T P d"]
) -> Float[Array, "T P C"]:
    """h(x; U, V, B, f(t; Θ)) of (4.5), in scaled units: `inputs[i]` at the points `x[i]`."""
    return network.evaluate(network.coefficients(inputs), x)


def init(
    seed: int,
    *,
    widths: Sequence[int],
    ranks: Sequence[tuple[int, int]],
    activations: Sequence[str],
    inputs: int = 1,
    hyper_widths: Sequence[int] = (25, 25, 25),
    head: str = "linear",
    space_scale: float = 4.0,
    time_scale: float = 4.0,
    parameter_scale: float = 0.05,
) -> Network:
    """A network with orthonormal U, V and B whose hidden states have unit size.

    It uses NumPy's random numbers, so that a seed gives the same network on every device.

    Args:
        seed: The random seed.
        widths: M₀, ..., M_L: the space dimension, the hidden widths, the number of fields.
        ranks: (r₁, r₂) for each of the L layers.
        activations: One for each of the L - 1 hidden layers.
        inputs: The number of hypernetwork inputs: 1 for time, and 1 per physical parameter.
        hyper_widths: The widths of the hypernetwork's hidden layers.
        head: The hypernetwork's last activation, "linear" or "relu".
        space_scale: How fast the first layer varies over the scaled domain.
        time_scale: How fast the hypernetwork's first layer varies over time.
        parameter_scale: How fast that layer varies over each physical parameter.

    >>> init(0, widths=[1, 8, 3], ranks=[(2, 4), (3, 0)], activations=["tanh"]).gains.shape
    (9,)
    """
    if not len(widths) - 1 == len(ranks) == len(activations) + 1:
        raise ValueError(
            f"{len(ranks)} layers of ranks need {len(ranks) + 1} widths and {len(ranks) - 1} "
            f"activations, but got {len(widths)} and {len(activations)}"
        )
    rng = np.random.default_rng(seed)
    factors, gains, start = [], [], []
    for i, (n_in, n_out, (r1, r2)) in enumerate(zip(widths, widths[1:], ranks, strict=False)):
        shapes = ((n_out, r1), (n_in, r1), (n_out, r2))
        factors.append(Layer(*(jnp.asarray(_orthonormal(rng, *shape)) for shape in shapes)))
        # r orthonormal columns spread their input over n_out neurons. The gain restores its size.
        weight_gain = np.sqrt(n_out / max(r1, 1))
        bias_gain = np.sqrt(n_out / max(r2, 1))
        if i == len(ranks) - 1:
            weight_gain = bias_gain = 1.0
        elif i == 0:
            weight_gain = space_scale * np.sqrt(n_out / n_in)
            bias_gain *= space_scale
        gains += [weight_gain] * r1 + [bias_gain] * r2
        start += [1.0] * r1 + [1.0 if i == 0 else _LATER_BIAS] * r2

    scales = np.array([time_scale] + [parameter_scale] * (inputs - 1))
    dense = _hypernetwork(rng, scales, hyper_widths, np.array(start), head)
    network = Network.build(tuple(factors), activations, dense, np.array(gains))
    return jax.tree.map(lambda array: jnp.asarray(np.asarray(array, np.float32)), network)


def _hypernetwork(
    rng: np.random.Generator,
    scales: Float[np.ndarray, " k"],
    widths: Sequence[int],
    start: Float[np.ndarray, " n"],
    head: str,
) -> list[Dense]:
    """Layers whose output stays near `start`, and varies with each input at its scale."""
    dense: list[Dense] = []
    sizes = (len(scales), *widths)
    for i, (n_in, n_out) in enumerate(itertools.pairwise(sizes)):
        kernel = rng.standard_normal((n_in, n_out)) * (scales[:, None] if i == 0 else n_in**-0.5)
        # The first layer's offsets spread its neurons' steps over the range of time.
        offsets = rng.uniform(-0.5, 0.5, n_out) * scales[0] * (i == 0)
        dense.append((np.vstack([kernel, offsets]), "tanh"))
    fan_in = max(sizes[-1], _LEAST_FAN_IN)
    kernel = rng.standard_normal((sizes[-1], len(start))) * _VARIATION / np.sqrt(fan_in)
    return [*dense, (np.vstack([kernel, start]), head)]


def _orthonormal(rng: np.random.Generator, rows: int, columns: int) -> Float[np.ndarray, "m n"]:
    """A random matrix with orthonormal columns, or orthonormal rows if it is wide."""
    q = np.linalg.qr(rng.standard_normal((max(rows, columns), min(rows, columns))))[0]
    return q if rows >= columns else q.T
