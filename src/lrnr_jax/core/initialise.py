"""The starting point of training."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lrnr_jax.core.factors import Layer
from lrnr_jax.core.network import Dense, Network

# The first layer's biases place its neurons over the domain. Later ones start this small.
_LATER_BIAS = 0.1
# The coefficients start at a constant, and vary about this much around it.
_VARIATION = 0.15
# A narrower hypernetwork varies less, so that no one neuron moves the coefficients far.
_LEAST_FAN_IN = 25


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

    It is drawn in NumPy, so that a seed gives the same start on every device.

    Args:
        seed: Of the random draws.
        widths: M₀, ..., M_L: the space dimension, the hidden widths, the number of fields.
        ranks: (r₁, r₂) for each of the L layers.
        activations: One for each of the L - 1 hidden layers.
        inputs: The hypernetwork's inputs: 1 for time, and 1 for each physical parameter.
        hyper_widths: The widths of its hidden layers.
        head: Its last activation, "linear" or "relu".
        space_scale: How fast the first layer varies over the scaled domain.
        time_scale: How fast the hypernetwork's first layer varies over time.
        parameter_scale: How fast it varies over each physical parameter.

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
        # r orthonormal columns spread their input over n_out neurons, and the gain makes up for it.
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
    """Orthonormal columns, or rows where those are fewer."""
    q = np.linalg.qr(rng.standard_normal((max(rows, columns), min(rows, columns))))[0]
    return q if rows >= columns else q.T
