"""The network in NumPy, against JAX's own values and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np

import lrnr_jax as lrnr
from lrnr_jax.core.activations import ACTIVATIONS
from lrnr_jax.core.factors import coefficient_slices
from lrnr_jax.reduction.sensitivity import outputs, sensitivities

NETWORK = lrnr.init(
    0,
    widths=[2, *[7] * len(ACTIVATIONS), 3],
    ranks=[(2, 4), *[(3, 2)] * len(ACTIVATIONS)],
    activations=list(ACTIVATIONS),
    hyper_widths=[5],
)
INPUTS, X = np.hsplit(np.float32(np.random.default_rng(0).uniform(-1, 1, (1100, 3))), [1])


def test_every_activation_gives_what_jax_does():
    truth = jax.jit(lrnr.apply)(NETWORK, INPUTS, X[:, None])[:, 0]
    np.testing.assert_allclose(outputs(NETWORK, INPUTS, X[None])[0], truth, atol=1e-5)


def test_the_effect_of_the_bias_terms_is_that_of_their_coefficients():
    def summed(s):
        return NETWORK.evaluate(s, jnp.asarray(X)[:, None]).sum(axis=(0, 1))

    slopes = np.asarray(jax.jit(jax.jacrev(summed))(NETWORK.coefficients(INPUTS)), float)
    found = sensitivities(NETWORK, INPUTS, X, np.ones((1, 3)), weighted=False)
    for layer, (_, bias) in zip(found, coefficient_slices(NETWORK.factors), strict=True):
        truth = np.einsum("cni,cnj->ij", slopes[..., bias], slopes[..., bias]) / len(X)
        ours = (layer.effect @ layer.effect.T)[-len(truth) :, -len(truth) :]
        np.testing.assert_allclose(ours, truth, atol=2e-3 * truth.max())
