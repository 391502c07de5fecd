"""A narrow LRNR with a small hypernetwork of its own, and the steps that train it.

It is trained in folded form, which has no redundant factors, and is stored as a `Network`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from lrnr_jax.common.arrays import HostOrDevice
from lrnr_jax.core.factors import Layer
from lrnr_jax.core.network import Network
from lrnr_jax.model.quasirandom import spread
from lrnr_jax.reduction.fast.folding import Folded, FoldedLayer
from lrnr_jax.training.soap import scale_by_soap

# At the start the hypernetwork changes the weights by about this share, and the hidden biases by
# this much. The output starts at this share of the target's size.
_MODULATION = 0.1
_FIRST_OUTPUT = 0.3
# The hypernetwork's neurons start from slow, which suits smooth waves, to fast, which suits shocks.
_TIME_SCALES = (1.0, 8.0)
# How fast the first neurons vary with each parameter, and across a region, at the start.
_PARAMETER_SCALE = 0.5
_SPACE_SCALE = 1.0


class Size(NamedTuple):
    """The width M, the rank r, the hypernetwork's width, and the depth L."""

    width: int
    rank: int
    hyper_width: int
    depth: int


class Lessons(NamedTuple):
    """N samples of what to learn. The samples are the last axis of all but `inputs`.

    Attributes:
        inputs: Scaled time and parameters.
        x: The first layer's input, centred and of unit size; it has no rows at gauges.
        targets: The model's output for each site, centred and of unit size.
        weights: What turns the square of an error into that of a relative error.
    """

    inputs: Float[HostOrDevice, "*steps N k"]
    x: Float[HostOrDevice, "*steps n_in N"]
    targets: Float[HostOrDevice, "*steps G C N"]
    weights: Float[HostOrDevice, "*steps C N"]


class Standardised(NamedTuple):
    """value = mean + deviation × what the student sees or gives."""

    mean: np.ndarray
    deviation: np.ndarray


def untrained(size: Size, lessons: Lessons) -> Folded:
    """A seeded start, whose hypernetwork's neurons turn at times all over the range."""
    rng = np.random.default_rng(0)
    sites, fields, _ = lessons.targets.shape
    columns = size.hyper_width + 1

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape) / math.sqrt(shape[-1])

    def orthonormal(rows: int, count: int) -> np.ndarray:
        q = np.linalg.qr(normal(sites, max(rows, count), min(rows, count))).Q
        return q if rows >= count else q.mT

    def layer(n_in: int, n_out: int, rank: int, gain: float, bias: float) -> FoldedLayer:
        head = _MODULATION * normal(rank, columns)
        head[:, -1] = 1
        u = gain * orthonormal(n_out, rank)
        return FoldedLayer(u, orthonormal(rank, n_in), head, bias * normal(sites, n_out, columns))

    trunk = rng.standard_normal((size.hyper_width, lessons.inputs.shape[1] + 1)) * _PARAMETER_SCALE
    trunk[:, 0] = np.geomspace(*_TIME_SCALES, size.hyper_width)
    trunk[:, -1] = trunk[:, 0] * spread(size.hyper_width, 1)[:, 0]
    # At a gauge the first layer has no input, and is its bias alone.
    n_in = len(lessons.x)
    layers = [layer(n_in, size.width, n_in, _SPACE_SCALE * math.sqrt(size.width / max(n_in, 1)), 1)]
    for _ in range(size.depth - 2):
        gain = math.sqrt(size.width / size.rank)
        layers.append(layer(size.width, size.width, size.rank, gain, _MODULATION))
    layers.append(layer(size.width, fields, size.rank, _FIRST_OUTPUT, _MODULATION))
    student = Folded((trunk,), tuple(layers), ("tanh",), "linear", ("tanh",) * (size.depth - 1))
    return jax.tree.map(lambda array: jnp.asarray(array.astype(lessons.inputs.dtype)), student)


@jax.jit
def answers(
    student: Folded, inputs: Float[HostOrDevice, "N k"], x: Float[HostOrDevice, "n_in N"]
) -> Float[Array, "G C N"]:
    """The student's output for each sample."""
    with jax.default_matmul_precision("highest"):
        return student(inputs, x[None, :, None])[:, :, 0]


@jax.jit
def optimiser_state(student: Folded) -> optax.OptState:
    """The state before the first step."""
    return _soap().init(student)


@jax.jit
def take_steps(
    student: Folded, state: optax.OptState, batches: Lessons, rates: Float[HostOrDevice, " steps"]
) -> tuple[Folded, optax.OptState]:
    """One step of SOAP on the weighted squared error for each batch."""

    def step(
        carry: tuple[Folded, optax.OptState], given: tuple[Lessons, Array]
    ) -> tuple[tuple[Folded, optax.OptState], None]:
        weights, state = carry
        batch, rate = given

        def loss(weights: Folded) -> Array:
            errors = answers(weights, batch.inputs, batch.x) - batch.targets
            return (batch.weights[None] * errors**2).sum()

        updates, state = _soap().update(jax.grad(loss)(weights), state)
        return (jax.tree.map(lambda old, new: old - rate * new, weights, updates), state), None

    with jax.default_matmul_precision("highest"):
        return jax.lax.scan(step, (student, state), (batches, jnp.asarray(rates)))[0]


def as_network(student: Folded, x: Standardised, y: Standardised, like: Network) -> Network:
    """The student as an LRNR that takes the points, and gives the fields, as `like` does.

    Each layer's bias coefficients s₂ are the hypernetwork's hidden state and a 1.
    """
    layers = list(jax.tree.map(lambda array: np.asarray(array, float), student.layers))
    first = layers[0]
    if len(first.H1):
        # Centring the input takes a constant from Vᵀx, and so a term linear in h from the bias.
        vt = first.Vt / x.deviation
        layers[0] = replace(first, Vt=vt, B=first.B - first.U * (vt @ x.mean)[:, None] @ first.H1)
    else:
        layers[0] = replace(first, Vt=np.zeros((len(first.U), 0, len(like.factors[0].V))))
    b = y.deviation * layers[-1].B
    b[..., -1:] += y.mean
    layers[-1] = replace(layers[-1], U=y.deviation * layers[-1].U, B=b)

    (trunk,) = student.trunk
    head = np.hstack([part for layer in layers for part in (layer.H1.T, np.eye(len(trunk) + 1))])
    dtype = like.gains.dtype
    factors = tuple(
        Layer(*(jnp.asarray(part.astype(dtype)) for part in (layer.U, layer.Vt.mT, layer.B)))
        for layer in layers
    )
    dense = [(np.asarray(trunk).T, "tanh"), (head.astype(dtype), "linear")]
    return Network.build(factors, student.activations, dense, None, like.periods, like.amplitudes)


def _soap() -> optax.GradientTransformation:
    """SOAP, with each site's factors as matrices of their own."""
    # Small batches call for a long memory, and the bases then need few renewals.
    soap = scale_by_soap(b1=0.98, nesterov=0.03, refresh=40, observe=4)

    def init(student: Folded) -> optax.OptState:
        if len(student.layers[0].U) == 1:
            return soap.init(student)
        shared, by_site = _apart(student)
        return soap.init(shared), jax.vmap(soap.init)(by_site)

    def update(
        gradient: Folded, state: optax.OptState, params: None = None
    ) -> tuple[Folded, optax.OptState]:
        if len(gradient.layers[0].U) == 1:
            return soap.update(gradient, state)
        shared, by_site = _apart(gradient)
        shared, shared_state = soap.update(shared, state[0])
        by_site, site_state = jax.vmap(soap.update)(by_site, state[1])
        leaves, tree = jax.tree.flatten(gradient)
        merged = [(by_site if leaf.ndim == 3 else shared).pop(0) for leaf in leaves]
        return jax.tree.unflatten(tree, merged), (shared_state, site_state)

    return optax.GradientTransformation(init, update)


def _apart(student: Folded) -> tuple[list[Array], list[Array]]:
    """The matrices that all sites share, and the stacks with a matrix for each."""
    leaves = jax.tree.leaves(student)
    return [leaf for leaf in leaves if leaf.ndim == 2], [leaf for leaf in leaves if leaf.ndim == 3]
