"""The terms of the loss (4.10), and two penalties that keep the coefficients smooth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lrnr_jax.common.arrays import HostOrDevice
from lrnr_jax.core.factors import Factors, coefficient_slices
from lrnr_jax.core.network import Network
from lrnr_jax.runtime.devices import full_precision
from lrnr_jax.training.config import Config

# Keys are of this kind whatever JAX's default is, so that a seed always gives the same fit.
KEY_KIND = "threefry2x32"
# Keeps the rounded corner differentiable where the error is exactly zero.
_LEAST_DELTA = 1e-12

# The difference step in scaled time, which spans 2. It is well below the gap between sparse frames.
_TIME_STEP = 1 / 64
# The step in scaled parameters. With few runs, a stencil then spans the gap between two of them.
_PARAMETER_STEP = 0.5
_LINES = 16  # The random lines on which `parameter_roughness` is measured.
_LEAST_LENGTH = 1e-12  # Avoids division by zero when a direction is normalised.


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
    predicted: Float[HostOrDevice, "*cells C"],
    observed: Float[HostOrDevice, "*cells C"],
    q: int = 1,
    weights: Float[HostOrDevice, "*cells"] | None = None,
) -> Float[Array, ""]:
    """‖ŷ - y‖_q^q / ‖y‖_q^q of (4.6), with a weight per cell; the mean of |ŷ|^q if y is zero."""
    w = jnp.ones_like(observed) if weights is None else weights[..., None]
    error = jnp.asarray(predicted) - observed
    return _relative(jnp.mean(w * abs(error) ** q), jnp.mean(w * jnp.abs(observed) ** q))


def huber_misfit(
    predicted: Float[Array, "T P C"], batch: Batch, fraction: float
) -> Float[Array, ""]:
    """The ℓ1 misfit with √(e² + δ²) - δ for |e|, where δ is `fraction` of the field's mean |e|.

    The ℓ1 gradient has the same size for tiny errors as for large ones, which adds noise. δ
    shrinks with the error, and counts as a constant in derivatives.
    """
    w = batch.weights[..., None]
    error = predicted - batch.values
    mean_error = jnp.mean(w * abs(error), axis=(0, 1), keepdims=True)
    delta = jax.lax.stop_gradient(fraction * mean_error) + _LEAST_DELTA
    rounded = jnp.sqrt(error**2 + delta**2) - delta
    return _relative(jnp.mean(w * rounded), jnp.mean(w * abs(batch.values)))


def _relative(size: Float[Array, ""], norm: Float[Array, ""]) -> Float[Array, ""]:
    return size / jnp.where(norm > 0, norm, 1)


def sparsity(factors: Factors, s: Float[HostOrDevice, "T n"], gamma: float) -> Float[Array, ""]:
    """Σ (γ|s_{j+1}| - |s_j|)₊ of (4.7) within each weight and bias, averaged over T.

    It uses magnitudes, since signed coefficients could avoid the penalty by becoming negative.
    """
    starts = {part.start for pair in coefficient_slices(factors) for part in pair}
    same_part = jnp.array([[j not in starts for j in range(1, s.shape[1])]], s.dtype)
    excess = jax.nn.relu(gamma * jnp.abs(s[:, 1:]) - jnp.abs(s[:, :-1]))
    return (same_part * excess).sum(axis=1).mean()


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
    # AᵀA - I is symmetric, which saves one of the two products that autodiff would make.
    (stack,) = primals
    (change,) = tangents
    size = stack[0].size
    # JAX may trace this rule after `loss` has returned, outside its `full_precision` block.
    with full_precision():
        gap = _gap(stack)
        slope = 4 / size * (stack @ gap)
    return (gap**2).sum() / size, (slope * change).sum()


def _gap(stack: Float[Array, "K m n"]) -> Float[Array, "K n n"]:
    return stack.mT @ stack - jnp.eye(stack.shape[2], dtype=stack.dtype)[None]


def data_misfit(
    predicted: Float[Array, "T P C"], batch: Batch, config: Config, alpha: Array | float
) -> tuple[Float[Array, ""], Float[Array, "T P"]]:
    """The misfit that `config` chooses, mixed by α as in (4.13), and each cell's mean |error|."""
    mse = misfit(predicted, batch.values, 2, batch.weights)
    if config.huber:
        l1 = huber_misfit(predicted, batch, config.huber)
    else:
        l1 = misfit(predicted, batch.values, 1, batch.weights)
    residuals = abs(predicted - batch.values).mean(axis=-1)
    if config.misfit == "switch":
        alpha = jnp.asarray(alpha, l1.dtype)
        return alpha * l1 + (1 - alpha) * mse, residuals
    return mse if config.misfit == "mse" else l1, residuals


def seeded_key(seed: int) -> PRNGKeyArray:
    """The key of a fit with this seed."""
    return jax.random.key(seed, impl=KEY_KIND)


def loss(
    network: Network,
    batch: Batch,
    config: Config,
    alpha: Array | float = 1.0,
    *,
    key: PRNGKeyArray | None = None,
) -> tuple[Float[Array, ""], Terms]:
    """The loss (4.10) of one batch, and its parts.

    Args:
        network: The network to evaluate.
        batch: The cells to evaluate it on.
        config: Gives the kind of misfit, and the weight of each term.
        alpha: α of (4.13), which matters only if the misfit switches.
        key: Chooses where `smoothness` and `parameter_smoothness` are measured. Pass a new one
            at each step; by default the places follow from `config.seed`, and stay the same.
    """
    key = seeded_key(config.seed) if key is None else key
    time_key, parameter_key = jax.random.split(key)
    inputs = jnp.asarray(batch.inputs)
    with full_precision():
        s = network.coefficients(inputs)
        total, residuals = data_misfit(network.evaluate(s, batch.points), batch, config, alpha)
        factors = network.factors
        terms = Terms(total, orthogonality(factors), sparsity(factors, s, config.gamma), residuals)
        if config.orthogonality:
            total += config.orthogonality * terms.orthogonality
        if config.sparsity:
            total += config.sparsity * terms.sparsity
        if config.smoothness:
            total += config.smoothness * curvature(network, inputs, time_key)
        if config.parameter_smoothness and inputs.shape[1] > 1:
            roughness = parameter_roughness(network, inputs, parameter_key)
            total += config.parameter_smoothness * roughness
    return total, terms


def curvature(network: Network, inputs: Float[Array, "T k"], key: PRNGKeyArray) -> Float[Array, ""]:
    """The mean square of d²f/dt², at the parameters of `inputs` and T evenly spread times."""
    count = len(inputs)
    offset = jax.random.uniform(key, dtype=inputs.dtype)
    times = 2 * (jnp.arange(count, dtype=inputs.dtype) + offset) / count - 1
    stencil = [inputs.at[:, 0].set(times + k * _TIME_STEP) for k in (-1, 0, 1)]
    before, at, after = _outputs(network, stencil)
    return jnp.mean(((before - 2 * at + after) / _TIME_STEP**2) ** 2)


def parameter_roughness(
    network: Network, inputs: Float[Array, "T k"], key: PRNGKeyArray
) -> Float[Array, ""]:
    """The mean square of ∂³f/∂μ³, along random lines in μ at random times.

    A quadratic in μ has no penalty, so a few runs along a parameter give the simplest curve.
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
