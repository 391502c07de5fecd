import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.core.factors import Layer
from lrnr_jax.training.feed import mollify, radius_at
from lrnr_jax.training.losses import curvature, huber_misfit, parameter_roughness

KEY = jax.random.key(0)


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
    assert curvature(network, times, KEY) < 1e-5
    assert curvature(lrnr.init(0, **shape), times, KEY) > 1e-2


def test_wander_is_the_third_derivative_by_the_parameter_alone(monkeypatch):
    network = lrnr.init(0, widths=[1, 4, 1], ranks=[(1, 0)] * 2, activations=["tanh"], inputs=2)

    def polynomial(self, rows):
        t, mu = rows[:, :1], rows[:, 1:]
        return self.gains[None] * (2 * mu**3 + 5 * t * mu**2 + t**5)

    monkeypatch.setattr(type(network), "coefficients", polynomial)
    assert parameter_roughness(network, jnp.ones((3, 2)), KEY) == pytest.approx(12**2, 1e-3)


def test_the_mollifier_turns_a_jump_into_the_exact_ramp():
    x = (np.arange(100) + 0.5) / 100
    smooth = mollify(x, (x > 0.5)[:, None] * 1.0, 0.123)[:, 0]
    np.testing.assert_allclose(smooth, np.clip((x - 0.5 + 0.123) / 0.246, 0, 1), atol=1e-12)


def test_the_radius_vanishes_half_way():
    assert [radius_at(0.8, p) for p in (0, 0.25, 0.5, 0.9)] == [0.8, 0.4, 0, 0]


def test_the_rounded_misfit_pulls_like_l1_far_out_and_like_mse_near_zero():
    values = jnp.ones((1, 4, 1))
    batch = lrnr.Batch(None, None, values, jnp.ones((1, 4)))
    error = np.array([1e-3, -2e-3, 0.0, 3.997])  # The mean size is 1, so δ is the share.
    predicted = values + error.reshape(1, 4, 1)
    value, slope = jax.value_and_grad(huber_misfit)(predicted, batch, 0.1)
    assert value == pytest.approx(np.mean(np.hypot(error, 0.1) - 0.1), 1e-5)
    np.testing.assert_allclose(4 * slope.ravel(), [0.01, -0.02, 0, 1], atol=1e-3)
    assert huber_misfit(predicted, batch, 0.0) == pytest.approx(lrnr.misfit(predicted, values))


def test_each_part_of_the_network_moves_at_its_own_rate():
    """Adam's first step moves every weight by its rate."""
    network = lrnr.init(0, widths=[1, 6, 6, 2], ranks=[(2, 2)] * 3, activations=["tanh"] * 2)
    draw = np.random.default_rng(0).standard_normal
    batch = lrnr.Batch(draw((4, 1)), draw((4, 5, 1)), draw((4, 5, 2)), np.ones((4, 5)))
    rates = {"learning_rate": 0.01, "hyper_rate": 3.0, "outer_rate": 0.5}
    config = lrnr.Config(optimizer="adam", schedule="plateau", **rates)
    step = jax.jit(lambda: lrnr.train_step(lrnr.train_state(network, config), batch, config))
    moved = jax.tree.map(lambda a, b: abs(a - b).max(), step()[0].network.params, network.params)
    found = [*(layer.U for layer in moved.factors), moved.theta["layer1"]]
    np.testing.assert_allclose(found, [0.005, 0.01, 0.005, 0.03], rtol=1e-3)


def test_the_key_moves_the_penalties_and_nothing_else():
    network = lrnr.init(0, widths=[1, 4, 1], ranks=[(2, 1)] * 2, activations=["tanh"], inputs=2)
    batch = lrnr.Batch(*map(jnp.ones, [(3, 2), (3, 5, 1), (3, 5, 1), (3, 5)]))

    @jax.jit
    def losses(key):
        plain = lrnr.Config(parameter_smoothness=0)
        configs = plain, lrnr.Config(smoothness=1, parameter_smoothness=0)
        return jnp.array([lrnr.loss(network, batch, config, key=key)[0] for config in configs])

    first, other = losses(KEY), losses(jax.random.key(1))
    assert (first == other).tolist() == [True, False]
    assert (losses(None) == first).all()
