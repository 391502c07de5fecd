"""Hypermodes: the few directions in which the coefficients move (§5.1 to §5.3)."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lrnr_jax.common.arguments import check_fraction, check_whole
from lrnr_jax.common.arrays import sample_count, spread
from lrnr_jax.core.factors import coefficient_slices
from lrnr_jax.core.network import Network
from lrnr_jax.model import blocks
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.model.units import Parameters, varying
from lrnr_jax.reduction.sensitivity import coefficients

# §5 drops the singular values, and the coefficients, below this fraction of the largest.
PAPER_THRESHOLD = 5e-5
# Polynomials are fitted at this many Chebyshev nodes, and need at least two for each degree.
_NODES = 512


@struct.dataclass
class Hypermodes:
    """The leading left singular vectors Φ of a model's coefficient snapshots (5.2).

    The snapshots hold only the network's coefficients, and not those of a correction. `reduced`,
    `perturb` and `extrapolate` keep a correction unchanged.

    Modes count from 0. It is a pytree, and its methods work under `jit`, `vmap` and `grad`.

    Attributes:
        model: The model that the modes belong to.
        basis: Φ, with orthonormal columns; the largest entry of each is positive.
        spectrum: Every singular value, kept or not, scaled to be the root mean square of its
            coordinate, so that it does not depend on the number of snapshots.
    """

    model: Model
    basis: Float[Array, "n r"]
    spectrum: Float[Array, " all"]

    def __len__(self) -> int:
        return self.basis.shape[1]

    @property
    def singular_values(self) -> Float[Array, " r"]:
        """The singular values of the modes kept."""
        return self.spectrum[: len(self)]

    def coordinates(
        self, times: ArrayLike, *, parameters: Parameters = None
    ) -> Float[Array, "T r"]:
        """c(t) = Φᵀ f(t)."""
        s = self.model.coefficients(times, parameters=parameters)
        return _product(s[:, : len(self.basis)], self.basis)

    def coefficients(self, coordinates: ArrayLike) -> Float[Array, "T n"]:
        """s = Φ c, for `Model.evaluate`, which then gives the network without any correction."""
        c = jnp.atleast_2d(jnp.asarray(coordinates, self.basis.dtype))
        if c.shape[1:] != (len(self),):
            raise ValueError(f"coordinates must have shape (T, {len(self)}), not {c.shape}")
        return _product(c, self.basis.T)

    def velocities(self, times: ArrayLike, *, parameters: Parameters = None) -> Float[Array, "T r"]:
        """c′(t), in the user's unit of time."""
        network = self.model.network
        units = self.model.units
        inputs = jnp.asarray(units.scaled_inputs(times, parameters, self.basis.dtype))
        forward = jnp.zeros_like(inputs).at[:, 0].set(1)
        _, rate = jax.jvp(lambda u: blocks.coefficients(network, u), (inputs,), (forward,))
        return _product(rate, self.basis) / (units.time.scale[0] or 1.0)

    def reduced(self) -> Model:
        """The model with the reduced hypernetwork ΦΦᵀf of (5.6). Any correction is kept.

        It has no `accuracy`, since that was measured with all of the modes.
        """
        network = project(self.model.network, np.asarray(self.basis))
        return replace(self.model, network=network, accuracy=None)

    def tensors(self, layer: int) -> tuple[Float[Array, "r n_out n_in"], Float[Array, "r n_out"]]:
        """The dense Wⱼ and bⱼ of (5.3), with which a layer has W = Σ cⱼWⱼ and b = Σ cⱼbⱼ."""
        factors = self.model.network.factors
        check_whole(layer, "layer", 0, len(factors) - 1)
        bases = factors[layer]
        weight, bias = coefficient_slices(factors)[layer]
        weights = jnp.einsum(
            "ij,ai,bi->jab", self.basis[weight], bases.U, bases.V, precision="highest"
        )
        return weights, _product(bases.B, self.basis[bias]).T

    def perturb(
        self,
        mode: int,
        step: ArrayLike,
        times: ArrayLike,
        points: ArrayLike,
        *,
        parameters: Parameters = None,
    ) -> Float[Array, "T ... C"]:
        """The fields at Φc(t) + ηφᵢ (5.7), where η is `step`: one number, or one per time."""
        direction = self.basis[:, check_whole(mode, "mode", 0, len(self) - 1)]
        both = self.model.coefficients(times, parameters=parameters)
        s, amplitudes = jnp.split(both, [len(self.basis)], axis=1)
        s = self.coefficients(_product(s, self.basis)) + _by_time(step, s) * direction[None]
        return self.model.evaluate(jnp.hstack([s, amplitudes]), points)

    def tangent(
        self, mode: int, times: ArrayLike, points: ArrayLike, *, parameters: Parameters = None
    ) -> Float[Array, "T ... C"]:
        """The exact derivative of `perturb` with respect to its step, at step 0."""

        def perturbed(step: Array) -> Array:
            return self.perturb(mode, step, times, points, parameters=parameters)

        zero = jnp.zeros((), self.basis.dtype)
        _, derivative = jax.jvp(perturbed, (zero,), (zero + 1,))
        return derivative

    def extrapolate(
        self,
        mode: int,
        step: ArrayLike,
        times: ArrayLike,
        points: ArrayLike,
        *,
        parameters: Parameters = None,
    ) -> Float[Array, "T ... C"]:
        """The fields at Φc(t) + ηφᵢc′ᵢ(t) (5.8): only mode i advances, by the time η = `step`."""
        check_whole(mode, "mode", 0, len(self) - 1)
        rates = self.velocities(times, parameters=parameters)
        distance = _by_time(step, rates)[:, 0] * rates[:, mode]
        return self.perturb(mode, distance, times, points, parameters=parameters)

    def polynomials(
        self, degree: int, *, parameters: Parameters = None
    ) -> list[np.polynomial.Chebyshev]:
        """The least-squares polynomial of each coordinate cᵢ(t), as a function of time."""
        check_whole(degree, "degree", 0, _NODES // 2 - 1)
        first, last = self.model.time_range
        nodes = np.polynomial.chebyshev.chebpts1(_NODES)
        times = first + (last - first) * (nodes + 1) / 2
        values = np.asarray(self.coordinates(times, parameters=parameters), float)
        series = np.polynomial.chebyshev.chebfit(nodes, values, degree)
        return [np.polynomial.Chebyshev(column, domain=[first, last]) for column in series.T]


def hypermodes(model: Model, *, modes: int | None = None, rtol: float | None = None) -> Hypermodes:
    """The SVD S = ΦDΨᵀ (5.2) of coefficients sampled evenly over all times and parameters.

    Args:
        model: A fitted model.
        modes: Keep at most this many.
        rtol: Keep those whose singular value is at least this fraction of the largest. If
            neither is given, it is the paper's 5e-5.

    >>> from lrnr_jax import Config, example, fit
    >>> model = fit(example("euler1d")[::40], Config(width=8, rank=2, depth=2, steps=1)).model
    >>> hypermodes(model, modes=3).coordinates([0.0, 0.01]).shape
    (2, 3)
    """
    check_model(model)
    if modes is not None:
        check_whole(modes, "modes")
    if rtol is None:
        rtol = PAPER_THRESHOLD if modes is None else 0.0
    check_fraction(rtol, "rtol", zero=True)
    network = model.network
    active = varying(model.units)
    inputs = spread(sample_count(len(active)) // 2, len(active)) * active
    snapshots = coefficients(network, inputs)
    _, values, rows = map(np.asarray, jnp.linalg.svd(snapshots, full_matrices=False))
    # A linear layer cannot raise the rank, so later singular values are rounding errors.
    values = values[: _rank_bound(network)]
    count = max(int((values >= rtol * values[0]).sum()), 1)
    rows = rows[: min(count, modes or count)]
    # The sign of a singular vector is arbitrary; this makes its largest entry positive.
    signs = np.sign(np.take_along_axis(rows, abs(rows).argmax(axis=1)[:, None], axis=1))
    spectrum = values / len(inputs) ** 0.5
    return Hypermodes(model, jnp.asarray((signs * rows).T), jnp.asarray(spectrum))


def project(network: Network, basis: Float[np.ndarray, "n r"]) -> Network:
    """`network` with the hypernetwork ΦΦᵀf of (5.6): layers that give c, then one that is Φ."""
    gains = np.asarray(network.gains, float)
    dense = network.dense()
    # The gains multiply the hypernetwork's output, so they go into Φᵀ and come out of Φ.
    inward = gains[:, None] * basis
    outward = basis.T / np.where(gains == 0, 1, gains)
    layers: list[tuple[Array | np.ndarray, str]]
    if dense[-1][1] == "linear":
        layers = [*dense[:-1], (np.asarray(dense[-1][0]) @ inward, "linear")]
    else:
        layers = [*dense, (np.pad(inward, ((0, 1), (0, 0))), "linear")]
    layers.append((np.pad(outward, ((0, 1), (0, 0))), "linear"))
    layers = [(np.asarray(matrix, network.gains.dtype), name) for matrix, name in layers]
    return network.rebuilt(dense=layers)


def _rank_bound(network: Network) -> int:
    """The most dimensions that the coefficients can span."""
    bound = network.gains.size
    for matrix, name in reversed(network.dense()):
        if name != "linear":
            break
        bound = min(bound, len(matrix))
    return bound


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _by_time(step: ArrayLike, rows: Float[Array, "T _"]) -> Float[Array, "T 1"]:
    step = jnp.asarray(step, rows.dtype)
    if step.shape not in ((), (len(rows),)):
        raise ValueError(f"step must be a number or have shape ({len(rows)},), not {step.shape}")
    return jnp.broadcast_to(step, (len(rows),))[:, None]
