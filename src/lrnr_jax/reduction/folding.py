"""An LRNR and its hypernetwork's head, multiplied together wherever that is cheaper.

Let h be the hypernetwork's last hidden state with a 1 appended, so that s = Hh. A layer is then

    y = U diag(H₁h) Vᵀz + (B H₂) h,

and at a gauge, where z is a fixed x, the whole first layer is one matrix times h. Once a layer is
narrower than its rank, these products are smaller than their factors, and s is never formed.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from lrnr_jax.common.arrays import HostOrDevice, is_traced, namespace
from lrnr_jax.core.activations import ACTIVATIONS
from lrnr_jax.core.factors import coefficient_slices
from lrnr_jax.core.network import Network, with_amplitudes
from lrnr_jax.model.blocks import states_per_block
from lrnr_jax.model.terms import Location, Sum, Tables
from lrnr_jax.model.units import Units

# Up to this many sites (gauges) are unrolled. More sites go through a loop.
_FEW_SITES = 4
# For up to this many times, `vmap` replaces the loop, whose overhead would exceed the work.
_FEW_TIMES = 16

# The smallest width assumed when sizing a block. The inputs and hypernetwork need about this much.
_NARROWEST = 64


@struct.dataclass
class FoldedLayer:
    """One layer, for each of G sites. The last column of a matrix that acts on h is its bias.

    Attributes:
        U: The LRNR's U, multiplied by the gains.
        Vt: Vᵀ.
        H1: The rows of the head that give s₁.
        B: B, or B H₂ if that is folded.
        H2: The rows of the head that give s₂; None if they are folded into `B`.
    """

    U: Float[HostOrDevice, "G n_out r1"]
    Vt: Float[HostOrDevice, "G r1 n_in"]
    H1: Float[HostOrDevice, "r1 F"]
    B: Float[HostOrDevice, "G n_out _"]
    H2: Float[HostOrDevice, "r2 F"] | None = None


@struct.dataclass
class Folded:
    """The form in which a FastLRNR is evaluated, trained and exported.

    Attributes:
        trunk: The hypernetwork's layers before its head, each with its bias as the last column.
        layers: The LRNR's layers.
        trunk_activations: One for each layer of the trunk.
        head_activation: Only a linear head can be folded.
        activations: One for each hidden layer of the LRNR.
        amplitudes: As in `Network`.
    """

    trunk: tuple[Float[HostOrDevice, "_ _"], ...]
    layers: tuple[FoldedLayer, ...]
    trunk_activations: tuple[str, ...] = struct.field(pytree_node=False)
    head_activation: str = struct.field(pytree_node=False)
    activations: tuple[str, ...] = struct.field(pytree_node=False)
    amplitudes: Float[HostOrDevice, "knots K"] | None = None

    @property
    def width(self) -> int:
        """The most numbers that a layer holds for one input at one point."""
        return max(max(layer.U.shape[1:]) for layer in self.layers)

    @property
    def operations(self) -> int:
        """The multiplications for one input, with one point at each site."""
        return sum(leaf.size for leaf in jax.tree.leaves((self.trunk, self.layers)))

    def __call__(
        self, inputs: Float[HostOrDevice, "T k"], x: Float[HostOrDevice, "#G d Q #T"]
    ) -> Float[Array, "G C Q T"]:
        """The output for scaled inputs, with each site's factors at its own Q points.

        The inputs are the last axis of every array, so that each product is long and contiguous.
        """
        h = with_amplitudes(inputs, self.amplitudes).T
        for matrix, name in zip(self.trunk, self.trunk_activations, strict=True):
            h = ACTIVATIONS[name](_affine(matrix, h))
        head = ACTIVATIONS[self.head_activation]
        s1 = [head(_affine(layer.H1, h)) for layer in self.layers]
        s2 = [None if layer.H2 is None else head(_affine(layer.H2, h)) for layer in self.layers]

        def site(own: tuple[list[tuple[Array, Array, Array]], Array]) -> Array:
            factors, z = own
            shape = (z.shape[1], h.shape[1])
            for i, name in enumerate((*self.activations, "linear")):
                u, vt, b = factors[i]
                bias = s2[i]
                y = (_affine(b, h) if bias is None else b @ bias)[:, None]
                if len(vt):
                    y = y + _matmul(u, s1[i][:, None] * _matmul(vt, z))
                z = ACTIVATIONS[name](y)
            return jnp.broadcast_to(z, (len(z), *shape))

        count = len(self.layers[0].U)
        factors = [(layer.U, layer.Vt, layer.B) for layer in self.layers]
        sites = jax.tree.map(jnp.asarray, (factors, jnp.broadcast_to(x, (count, *x.shape[1:]))))
        # On a CPU, the gradient of a batched product took five times as long as that of plain ones.
        if count <= _FEW_SITES:
            return jnp.stack([site(jax.tree.map(itemgetter(g), sites)) for g in range(count)])
        is_short = isinstance(h.shape[1], int) and h.shape[1] <= _FEW_TIMES
        if is_short or jax.default_backend() != "cpu":
            return jax.vmap(site)(sites)
        return jax.lax.map(jax.checkpoint(site), sites)


def fold(network: Network, gauges: Float[HostOrDevice, "G d"] | None = None) -> Folded:
    """Fold a network whose factors have a leading axis, with one entry per site.

    `gauges` are fixed inputs of the first layer; the result is then valid only there. Weights that
    are not traced are multiplied in float64 on the host.
    """
    dtype = network.gains.dtype
    traced = is_traced((network, gauges))
    if not traced:
        network, gauges = jax.tree.map(lambda array: np.asarray(array, float), (network, gauges))
    *trunk, (head, head_activation) = network.dense()
    linear = head_activation == "linear"
    slices = coefficient_slices(jax.tree.map(lambda array: array[0], network.factors))
    layers = []
    with jax.default_matmul_precision("highest"):
        for own, (s1, s2) in zip(network.factors, slices, strict=True):
            u = own.U * network.gains[None, None, s1]
            b = own.B * network.gains[None, None, s2]
            layers.append(FoldedLayer(u, own.V.mT, head[:, s1].T, b, head[:, s2].T))
        if not traced:
            layers = [_without_idle_terms(layer) for layer in layers]
        if linear and gauges is not None:
            layers[0] = _at_gauges(layers[0], gauges)
        if linear:
            layers = [_with_bias_folded(layer) for layer in layers]
    folded = Folded(
        tuple(matrix.T for matrix, _ in trunk),
        tuple(layers),
        tuple(name for _, name in trunk),
        head_activation,
        network.activations,
        network.amplitudes,
    )
    return folded if traced else jax.tree.map(lambda array: array.astype(dtype), folded)


def _without_idle_terms(layer: FoldedLayer) -> FoldedLayer:
    used = np.asarray(layer.U).any(axis=(0, 1))
    return replace(layer, U=layer.U[:, :, used], Vt=layer.Vt[:, used], H1=layer.H1[used])


def _at_gauges(layer: FoldedLayer, inputs: Float[HostOrDevice, "G d"]) -> FoldedLayer:
    """A first layer whose inputs are fixed: U diag(s₁)Vᵀx is U diag(Vᵀx) s₁, one more bias."""
    xp = namespace(layer.U, inputs)
    b = xp.concatenate([layer.U * (layer.Vt @ inputs[:, :, None]).mT, layer.B], axis=2)
    h2 = xp.concatenate([layer.H1, layer.H2])
    return FoldedLayer(layer.U[:, :, :0], layer.Vt[:, :0], layer.H1[:0], b, h2)


def _with_bias_folded(layer: FoldedLayer) -> FoldedLayer:
    if layer.H2 is None:
        return layer
    sites, width, _ = layer.B.shape
    if sites * width * layer.H2.shape[1] > layer.B.size + layer.H2.size:
        return layer
    return replace(layer, B=layer.B @ layer.H2[None], H2=None)


def _affine(matrix: Float[HostOrDevice, "m F"], h: Float[Array, "_ T"]) -> Float[Array, "m T"]:
    """`matrix` times h with a row of ones below it."""
    return jnp.matmul(matrix[:, :-1], h) + matrix[:, -1:]


def _matmul(matrix: Float[Array, "m n"], z: Float[Array, "n Q T"]) -> Float[Array, "m Q T"]:
    size, points, times = z.shape
    return (matrix @ z.reshape(size, points * times)).reshape(len(matrix), points, times)


@struct.dataclass
class Sites:
    """A `Model` or `FastLRNR` at P points. It is a pytree; `sites_of` makes one.

    Attributes:
        folded: The network.
        x: The first layer's inputs: Q points for each of its G sets of factors.
        tables: The background and correction, with one row per point.
        where: The scaled points.
        units: The model's units.
    """

    folded: Folded
    x: Float[HostOrDevice, "G n_in Q 1"]
    tables: Tables
    where: Location
    units: Units = struct.field(pytree_node=False)

    @property
    def count(self) -> int:
        """P, the number of points."""
        return len(self.where.x)

    def __call__(self, inputs: Float[HostOrDevice, "T k"]) -> Float[Array, "T P C"]:
        """The scaled fields, minus any background, for rows of scaled time and parameters."""
        return _evaluate(Sum.scaled, self, inputs)

    def fields(self, inputs: Float[HostOrDevice, "T k"]) -> Float[Array, "T P C"]:
        """The fields in the user's units."""
        return _evaluate(Sum.fields, self, inputs)

    def terms_and_output(
        self, inputs: Float[HostOrDevice, "T k"]
    ) -> tuple[Sum, Float[Array, "T P C"]]:
        """The background and correction, and the network's output. The fields combine both."""
        with jax.default_matmul_precision("highest"):
            y = self.folded(inputs, self.x).transpose(3, 0, 2, 1)
        terms = self.tables.at(self.units, self.tables.coefficients(inputs), self.where)
        return terms, y.reshape(inputs.shape[0], self.count, len(self.tables.weight))

    def to_scaled(self, values: Float[np.ndarray, "*T P C"]) -> Float[np.ndarray, "*T P C"]:
        """Convert fields from the user's units to the scaled form of `__call__`, in float64."""
        return self.tables.at(self.units, None, self.where).to_scaled(values)

    def from_scaled(self, scaled: Float[np.ndarray, "*T P C"]) -> Float[np.ndarray, "*T P C"]:
        """The inverse of `to_scaled`."""
        return self.tables.at(self.units, None, self.where).from_scaled(scaled)


@partial(jax.jit, static_argnums=0)
def _evaluate(
    result: Callable[[Sum, Array], Array], sites: Sites, inputs: Float[HostOrDevice, "T k"]
) -> Float[Array, "T P C"]:
    """Apply `result` to the terms and the network's output, in equal blocks of times."""

    def block(rows: HostOrDevice) -> Array:
        return result(*sites.terms_and_output(rows))

    numbers = states_per_block() // 2  # The hypernetwork needs memory too.
    most = max(numbers // max(sites.folded.width * sites.x.shape[2], _NARROWEST), 1)
    count = inputs.shape[0]
    # Under `jax.export` the count may be symbolic.
    if not isinstance(count, int) or count <= most:
        return block(inputs)
    blocks = math.ceil(count / most)
    size = math.ceil(count / blocks)
    padded = jnp.pad(inputs, ((0, blocks * size - count), (0, 0)))
    # A gradient computes each block again, which is faster than fetching its states from memory.
    results = jax.lax.map(jax.checkpoint(block), padded.reshape(blocks, size, -1))
    return results.reshape(blocks * size, *results.shape[2:])[:count]
