"""An LRNR and its hypernetwork's head, multiplied together wherever that is cheaper.

With h the hypernetwork's last hidden state and a 1, the coefficients are s = Hh. A layer is then

    y = U diag(H₁h) Vᵀz + (B H₂) h,

and at a gauge, where z is a fixed x, the whole first layer is one matrix times h. Once a layer is
narrower than its rank, these products are smaller than their factors, and s is never formed.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from lrnr_jax.network.activations import ACTIVATIONS
from lrnr_jax.network.factors import coefficient_slices
from lrnr_jax.network.meta import Network
from lrnr_jax.network.stencil import HostOrDevice, namespace
from lrnr_jax.network.units import is_traced


@struct.dataclass
class FoldedLayer:
    """One layer, for each of G sites. Matrices that act on h have its 1 as their last column.

    Attributes:
        U: As in the LRNR, with the gains in it.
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
        layers: Those of the LRNR.
        trunk_activations: One for each layer of the trunk.
        head_activation: Only a linear head can be folded.
        activations: One for each hidden layer of the LRNR.
    """

    trunk: tuple[Float[HostOrDevice, "_ _"], ...]
    layers: tuple[FoldedLayer, ...]
    trunk_activations: tuple[str, ...] = struct.field(pytree_node=False)
    head_activation: str = struct.field(pytree_node=False)
    activations: tuple[str, ...] = struct.field(pytree_node=False)

    @property
    def width(self) -> int:
        """The most numbers that a layer holds for one input, over all sites."""
        return max(len(layer.U) * max(layer.U.shape[1:]) for layer in self.layers)

    @property
    def operations(self) -> int:
        """The multiplications for one input, with one point at each site."""
        return sum(leaf.size for leaf in jax.tree.leaves(self))

    def __call__(
        self, inputs: Float[HostOrDevice, "T k"], x: Float[HostOrDevice, "G d Q #T"]
    ) -> Float[Array, "G C Q T"]:
        """The output for scaled inputs, with each site's factors at its own Q points.

        The inputs are the last axis of every array, so that each product is long and contiguous.
        """
        h = jnp.asarray(inputs).T
        for matrix, name in zip(self.trunk, self.trunk_activations, strict=True):
            h = ACTIVATIONS[name](_affine(matrix, h))
        head = ACTIVATIONS[self.head_activation]
        z = jnp.asarray(x)
        for layer, name in zip(self.layers, (*self.activations, "linear"), strict=True):
            if layer.H2 is None:
                y = _affine(layer.B, h)[:, :, None]
            else:
                y = jnp.tensordot(layer.B, head(_affine(layer.H2, h)), 1)[:, :, None]
            if len(layer.H1):
                s1 = head(_affine(layer.H1, h))
                y = y + _by_site(layer.U, s1[None, :, None] * _by_site(layer.Vt, z))
            z = ACTIVATIONS[name](y)
        return jnp.broadcast_to(z, (*z.shape[:2], x.shape[2], h.shape[1]))


def fold(network: Network, gauges: Float[HostOrDevice, "G d"] | None = None) -> Folded:
    """From a network whose factors have a leading axis, with an entry for each site.

    With `gauges`, the first layer's inputs, the result holds at those alone. Concrete weights are
    multiplied in float64 on the host.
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
    )
    return folded if traced else jax.tree.map(lambda array: array.astype(dtype), folded)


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


def _affine(
    matrix: Float[HostOrDevice, "*rows F"], h: Float[Array, "_ T"]
) -> Float[Array, "*rows T"]:
    """`matrix` times h with a row of ones below it."""
    rows = jnp.asarray(matrix).reshape(-1, matrix.shape[-1])
    return (rows[:, :-1] @ h + rows[:, -1:]).reshape(*matrix.shape[:-1], h.shape[1])


def _by_site(
    matrices: Float[HostOrDevice, "G m n"], z: Float[Array, "G n Q T"]
) -> Float[Array, "G m Q T"]:
    """Each site's matrix times its own states."""
    sites, size, points, times = z.shape
    flat = z.reshape(sites, size, points * times)
    # XLA's plain product is faster than a batch of one.
    product = matrices[0] @ flat[0] if sites == 1 else matrices @ flat
    return product.reshape(sites, matrices.shape[1], points, times)
