import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrnr_jax import scale_by_soap
from lrnr_jax.training.soap import arrange, stack, unstack

SHAPES = st.lists(st.sampled_from([0, 1, 2, 7, 33, 90]), max_size=3).map(tuple)


@given(st.lists(SHAPES, min_size=1, max_size=4), st.sampled_from([5, 80, 256]))
def test_stacking_holds_each_entry_once_and_gives_it_back(shapes, block):
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    entries = np.arange(1, ends[-1] + 1, dtype=np.float32)
    leaves = [a.reshape(s) for a, s in zip(np.split(entries, ends[:-1]), shapes, strict=True)]

    @jax.jit
    def there_and_back(leaves):
        arrangement = arrange(leaves, block)
        stacks = stack(leaves, arrangement)
        return stacks, unstack(stacks, leaves, arrangement)

    stacks, back = there_and_back(leaves)
    held = np.concatenate([[], *map(np.ravel, stacks)])
    np.testing.assert_array_equal(np.sort(held[held != 0]), entries)
    assert all(matrices.shape[1] <= block for matrices in stacks)
    for leaf, again in zip(leaves, back, strict=True):
        np.testing.assert_array_equal(again, leaf, strict=True)


@pytest.fixture
def lenient_for_adam():
    """Optax's Adam raises a float to an integer power."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def test_it_is_adam_until_the_first_new_basis_for_any_shapes(lenient_for_adam):
    rng = np.random.default_rng(0)
    shapes = [(), (5,), (3, 7), (90, 4), (6, 200), (2, 3, 4), (4, 0)]
    soap, adam = scale_by_soap(block=80), optax.scale_by_adam(0.95, 0.99, eps=1e-10)
    states = [o.init([jnp.zeros(s) for s in shapes]) for o in (soap, adam)]
    update = jax.jit(soap.update)
    for _ in range(3):
        g = [jnp.asarray(rng.standard_normal(s)) for s in shapes]
        (ours, a), (theirs, b) = update(g, states[0]), adam.update(g, states[1])
        states = [a, b]
        for x, y in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(x, y, atol=1e-4)


def test_its_basis_becomes_the_singular_vectors_of_a_steady_gradient():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((n, 3)))[0] for n in (6, 3))
    g, soap = jnp.asarray(left * [9, 3, 1] @ right.T), scale_by_soap(refresh=2)
    state = jax.lax.fori_loop(0, 60, lambda _, s: soap.update(g, s)[1], soap.init(g))
    np.testing.assert_allclose(abs(state.stacks[0].left_basis[0].T @ left), np.eye(6, 3), atol=1e-3)


def test_it_beats_adam_on_a_regression_with_correlated_inputs(lenient_for_adam):
    rng = np.random.default_rng(0)
    a = np.logspace(0, -2, 12)[:, None] * np.linalg.qr(rng.standard_normal((12, 12)))[0]
    target, batches = rng.standard_normal((12, 5)), rng.standard_normal((1000, 16, 12)) @ a

    def distance(transformation):
        rate = optax.linear_schedule(0.05, 0, len(batches))
        optimiser = optax.chain(transformation, optax.scale_by_learning_rate(rate))

        def step(carry, x):
            change, state = optimiser.update(x.T @ x @ (carry[0] - target), carry[1])
            return (carry[0] + change, state), None

        w = jnp.zeros((12, 5))
        return np.linalg.norm(jax.lax.scan(step, (w, optimiser.init(w)), batches)[0][0] - target)

    assert distance(scale_by_soap()) < distance(optax.scale_by_adam()) / 5


def test_nesterov_mixes_the_gradient_into_the_mean():
    g = np.random.default_rng(0).standard_normal((2, 4, 3)).astype("f")
    soap = scale_by_soap(0.5, 0.5, nesterov=0.25)
    update = soap.update(g[1], soap.update(g[0], soap.init(g[0]))[1])[0]
    mean, square = (g[0] + 2 * g[1]) / 3, (g[0] ** 2 + 2 * g[1] ** 2) / 3
    np.testing.assert_allclose(update, (0.75 * mean + 0.25 * g[1]) / np.sqrt(square), atol=1e-5)
