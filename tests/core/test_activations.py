import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lrnr_jax.core.activations import ACTIVATIONS

# Each function with its first two derivatives.
EXACT = {
    "tanh": (np.tanh, lambda y: np.cosh(y) ** -2, lambda y: -2 * np.tanh(y) / np.cosh(y) ** 2),
    "sine": (np.sin, np.cos, lambda y: -np.sin(y)),
}


@pytest.mark.parametrize("name", EXACT)
def test_values_and_derivatives_are_right_to_a_few_roundings(name):
    y, function = np.linspace(-100, 100, 200_001, dtype=np.float32), ACTIVATIONS[name]
    for exact in EXACT[name]:
        ours = jax.jit(jax.vmap(function))(y)
        np.testing.assert_allclose(ours, exact(y.astype(float)), rtol=0, atol=2e-6)
        function = jax.grad(function)


@pytest.mark.parametrize("name", EXACT)
def test_tiny_arguments_keep_their_digits_huge_ones_stay_bounded_and_nan_stays(name):
    function = jax.jit(ACTIVATIONS[name])
    tiny = np.logspace(-30, -4, 50, dtype=np.float32)
    np.testing.assert_allclose(function(tiny), tiny, rtol=1e-6)
    assert abs(function(jnp.array([-3e38, -1e9, 1e7, 1e20]))).max() < 1 + 1e-6
    assert np.isnan(function(jnp.float32("nan")))


@pytest.mark.parametrize("name", EXACT)
def test_float64_keeps_its_precision(name):
    y = np.linspace(-12, 12, 101)
    with jax.enable_x64():
        np.testing.assert_allclose(ACTIVATIONS[name](jnp.asarray(y)), EXACT[name][0](y), atol=1e-14)


def test_gelu_is_the_one_of_jax():
    y = jnp.linspace(-20, 20, 4001)
    np.testing.assert_allclose(ACTIVATIONS["gelu"](y), jax.nn.gelu(y), atol=1e-5)
