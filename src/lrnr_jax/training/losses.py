"""The terms of the loss (4.10)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lrnr_jax.network.factors import Factors, coefficient_slices
from lrnr_jax.network.meta import Network
from lrnr_jax.training.config import Config


class Batch(NamedTuple):
    """P weighted cells from each of T frames, in scaled units."""

    inputs: Float[Array, "T k"]
    points: Float[Array, "T P d"]
    values: Float[Array, "T P C"]
    weights: Float[Array, "T P"]


class Terms(NamedTuple):
    """The parts of one batch's loss, before their weights λ, and each cell's mean |error|."""

    misfit: Float[Array, ""]
    orthogonality: Float[Array, ""]
    sparsity: Float[Array, ""]
    residuals: Float[Array, "T P"]


def misfit(
    predicted: Float[Array, "*cells C"],
    observed: Float[Array, "*cells C"],
    q: int = 1,
    weights: Float[Array, "*cells"] | None = None,
) -> Float[Array, ""]:
    """‖ŷ - y‖_q^q / ‖y‖_q^q of (4.6), with a weight a cell; the mean of |ŷ|^q if y is zero."""
    w = jnp.ones_like(observed) if weights is None else weights[..., None]
    norm = jnp.mean(w * abs(observed) ** q)
    return jnp.mean(w * abs(predicted - observed) ** q) / jnp.where(norm > 0, norm, 1)


def huber_misfit(predicted: Float[Array, "T P C"], batch: Batch, share: float) -> Float[Array, ""]:
    """The ℓ1 misfit with √(e² + δ²) - δ for |e|, where δ is `share` of the mean of |e|.

    Under ℓ1 a cell pulls as hard when it is all but right, which is only noise in the gradient.
    δ shrinks with the error, and counts as a constant in derivatives.
    """
    w, error = batch.weights[..., None], predicted - batch.values
    delta = jax.lax.stop_gradient(share * jnp.mean(w * abs(error))) + 1e-12
    norm = jnp.mean(w * abs(batch.values))
    return jnp.mean(w * (jnp.sqrt(error**2 + delta**2) - delta)) / jnp.where(norm > 0, norm, 1)


def sparsity(factors: Factors, s: Float[Array, "T n"], gamma: float) -> Float[Array, ""]:
    """Σ (γ|s_{j+1}| - |s_j|)₊ of (4.7) within each weight and bias, averaged over T.

    It takes magnitudes, since signed coefficients would evade it by turning negative.
    """
    starts = {part.start for pair in coefficient_slices(factors) for part in pair}
    within = jnp.array([[j not in starts for j in range(1, s.shape[1])]], s.dtype)
    return (within * jax.nn.relu(gamma * abs(s[:, 1:]) - abs(s[:, :-1]))).sum(axis=1).mean()


def orthogonality(factors: Factors) -> Float[Array, ""]:
    """Σ ‖AᵀA - I‖²_F / #A of (4.9) over every U, V and B.

    A factor with more columns than rows uses AAᵀ, which unlike AᵀA can equal I.
    """
    stacks: dict[tuple[int, ...], list[Array]] = {}
    for matrix in jax.tree.leaves(factors):
        if matrix.size:
            tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
            stacks.setdefault(tall.shape, []).append(tall)
    return jnp.array([_defect(jnp.stack(stack)) for stack in stacks.values()]).sum()


@jax.custom_jvp
def _defect(stack: Float[Array, "K m n"]) -> Float[Array, ""]:
    return (_gap(stack) ** 2).sum() / stack[0].size


@_defect.defjvp
def _defect_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The gap is symmetric, which saves one of the two products that autodiff would make.
    (stack,), (change,) = primals, tangents
    gap, size = _gap(stack), stack[0].size
    return (gap**2).sum() / size, (4 / size * (stack @ gap) * change).sum()


def _gap(stack: Float[Array, "K m n"]) -> Float[Array, "K n n"]:
    return stack.mT @ stack - jnp.eye(stack.shape[2], dtype=stack.dtype)[None]


def curvature(network: Network, inputs: Float[Array, "T k"]) -> Float[Array, ""]:
    """The mean square of d²f/dt², by differences at times spread over the whole range.

    The times move with the batch, so that no bend can hide between them.
    """
    count, step = len(inputs), 1 / 64
    offset = (997 * inputs[:, 0].sum() + 31 * network.params.theta["layer0"].sum()) % 1
    times = 2 * (jnp.arange(count, dtype=inputs.dtype) + jax.lax.stop_gradient(offset)) / count - 1
    rows = jnp.concatenate([inputs.at[:, 0].set(times + k * step) for k in (-1, 0, 1)])
    before, at, after = jnp.split(network.coefficients(rows) / network.gains[None], 3)
    return jnp.mean(((before - 2 * at + after) / step**2) ** 2)


def wander(network: Network, inputs: Float[Array, "T k"]) -> Float[Array, ""]:
    """The mean square of f's third derivative by μ, along random lines at random times.

    It costs nothing to be quadratic in μ, so a few runs along a parameter give the plainest curve.
    """
    step, moving = 0.5, inputs[:, 0].sum() + network.params.theta["layer0"].sum()
    key = jax.random.key(jax.lax.stop_gradient(moving).astype(jnp.float32).view(jnp.int32))
    centres, lines = jax.random.uniform(key, (2, 16, inputs.shape[1]), inputs.dtype, -1, 1)
    lines = lines.at[:, 0].set(0)
    lines /= jnp.linalg.norm(lines, axis=1, keepdims=True) + 1e-12
    rows = jnp.concatenate([centres + k * step * lines for k in (-1.5, -0.5, 0.5, 1.5)])
    a, b, c, d = jnp.split(network.coefficients(rows) / network.gains[None], 4)
    return jnp.mean(((d - 3 * c + 3 * b - a) / step**3) ** 2)


def data_misfit(
    predicted: Float[Array, "T P C"], batch: Batch, config: Config, alpha: Array | float
) -> tuple[Float[Array, ""], Float[Array, "T P"]]:
    """The misfit that `config` chooses, mixed by α as in (4.13), and each cell's mean |error|."""
    l1, mse = (misfit(predicted, batch.values, q, batch.weights) for q in (1, 2))
    if config.huber:
        l1 = huber_misfit(predicted, batch, config.huber)
    value = {"l1": l1, "mse": mse, "switch": alpha * l1 + (1 - alpha) * mse}[config.misfit or "l1"]
    return value, abs(predicted - batch.values).mean(axis=-1)


def loss(
    network: Network, batch: Batch, config: Config, alpha: Array | float = 1.0
) -> tuple[Float[Array, ""], Terms]:
    """The loss (4.10) of one batch, and its parts. α matters only if the misfit switches."""
    s = network.coefficients(batch.inputs)
    fit, residuals = data_misfit(network.evaluate(s, batch.points), batch, config, alpha)
    terms = Terms(
        fit, orthogonality(network.factors), sparsity(network.factors, s, config.gamma), residuals
    )
    total = fit
    if config.orthogonality:
        total += config.orthogonality * terms.orthogonality
    if config.sparsity:
        total += config.sparsity * terms.sparsity
    if config.smoothness:
        total += config.smoothness * curvature(network, batch.inputs)
    if config.parameter_smoothness and batch.inputs.shape[1] > 1:
        total += config.parameter_smoothness * wander(network, batch.inputs)
    return total, terms
