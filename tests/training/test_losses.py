import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.network.factors import Layer
from lrnr_jax.training.losses import curvature
from lrnr_jax.training.mollifier import mollify, radius_at


def test_misfit_is_equation_4_6():
    y, guess = jnp.array([[3.0], [-4.0]]), jnp.array([[4.0], [-2.0]])
    assert lrnr.misfit(guess, y, 1) == pytest.approx(3 / 7)
    assert lrnr.misfit(guess, y, 2) == pytest.approx(5 / 25)
    assert lrnr.misfit(guess, y, 1, jnp.array([1.0, 0.0])) == pytest.approx(1 / 3)


def test_sparsity_is_equation_4_7_on_magnitudes():
    factors = (Layer(jnp.ones((5, 3)), jnp.ones((2, 3)), jnp.ones((5, 4))),)
    s = np.random.default_rng(0).standard_normal((6, 7))

    def term(part):
        n = part.shape[1]
        return np.maximum(abs(part) @ (1.3 * np.eye(n - 1, n, 1) - np.eye(n - 1, n)).T, 0).sum(1)

    expected = np.mean(term(s[:, :3]) + term(s[:, 3:]))
    assert lrnr.sparsity(factors, jnp.asarray(s), 1.3) == pytest.approx(expected, 1e-5)


def test_orthogonality_and_its_gradient_are_those_of_equation_4_9():
    draw = np.random.default_rng(0).standard_normal
    layer = Layer(*(jnp.asarray(draw(shape)) for shape in [(5, 3), (2, 3), (5, 3)]))

    def plain(layer):
        tall = (layer.U, layer.V.T, layer.B)
        return sum(((a.T @ a - jnp.eye(a.shape[1])) ** 2).sum() / a.size for a in tall)

    ours = jax.value_and_grad(lambda layer: lrnr.orthogonality((layer,)))(layer)
    for a, b in zip(*map(jax.tree.leaves, (ours, jax.value_and_grad(plain)(layer))), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5)


def test_the_start_is_orthonormal_and_linear_coefficients_have_no_curvature():
    shape = {"widths": [1, 9, 2], "ranks": [(4, 4), (3, 0)], "activations": ["tanh"]}
    network, times = lrnr.init(0, **shape, hyper_widths=()), jnp.linspace(-1, 1, 8)[:, None]
    assert lrnr.orthogonality(network.factors) < 1e-12
    assert curvature(network, times) < 1e-5 < 1e-2 < curvature(lrnr.init(0, **shape), times)


def test_the_mollifier_turns_a_jump_into_the_exact_ramp():
    x = (np.arange(100) + 0.5) / 100
    smooth = mollify(x, (x > 0.5)[:, None] * 1.0, 0.123)[:, 0]
    np.testing.assert_allclose(smooth, np.clip((x - 0.5 + 0.123) / 0.246, 0, 1), atol=1e-12)


def test_the_radius_vanishes_half_way():
    assert [radius_at(0.8, p) for p in (0, 0.25, 0.5, 0.9)] == [0.8, 0.4, 0, 0]
