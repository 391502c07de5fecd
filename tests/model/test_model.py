import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

import lrnr_jax as lrnr
from lrnr_jax.common.affine import Affine
from lrnr_jax.model.model import predict_frame
from lrnr_jax.model.units import Units

RANKS = [(3, 2), (4, 0), (0, 3), (2, 5)]
SIGMA = {
    "tanh": np.tanh,
    "relu": lambda y: np.maximum(y, 0),
    "sine": np.sin,
    "gelu": lambda y: y * (1 + erf(y / np.sqrt(2))) / 2,
}


def make(activation="tanh", ranks=((3, 2), (4, 1), (2, 3), (2, 5)), t0=0.0, x0=0.0, **options):
    network = lrnr.init(
        0, widths=[2, 7, 6, 9, 3], ranks=ranks, activations=[activation] * 3, **options
    )
    units = Units(
        Affine.spanning("t", [t0], [t0 + 2]),
        Affine.of([], [], []),
        Affine.spanning("xy", [x0, -3], [x0 + 1, 5]),
        Affine.of("abc", [1, 2, 3], [10, 1, 0.1]),
    )
    return lrnr.Model(network, units)


def dense(model, s, point, sigma):
    """The network of (2.1) with its weights formed, in NumPy."""
    z, s = (point - [0.5, 1]) / [0.5, 4], list(s)
    for i, layer in enumerate(model.network.factors):
        U, V, B = (np.asarray(a, float) for a in (layer.U, layer.V, layer.B))
        s1, s2 = ([s.pop(0) for _ in range(a.shape[1])] for a in (U, B))
        z = (U @ np.diag(s1) @ V.T) @ (sigma(z) if i else z) + B @ np.array(s2)
    return z * [10, 1, 0.1] + [1, 2, 3]


@pytest.mark.parametrize("activation", SIGMA)
@pytest.mark.parametrize("ranks", [RANKS, [(2, 2), (5, 1), (3, 3), (3, 0)]])
def test_evaluate_matches_dense_matrices(activation, ranks):
    model, rng = make(activation, ranks), np.random.default_rng(1)
    s, points = rng.standard_normal((4, np.sum(ranks))), rng.random((5, 2))
    expected = [[dense(model, row, p, SIGMA[activation]) for p in points] for row in s]
    tolerance = 2e-2 if activation == "gelu" else 1e-4  # JAX's GELU is the tanh form
    np.testing.assert_allclose(model.evaluate(s, points), expected, atol=tolerance)


def test_blocks_agree_with_one_pass():
    model, rng = make(), np.random.default_rng(0)
    times, points = np.linspace(0, 2, 3), rng.random((70_001, 2))
    whole = np.asarray(model.predict(times, points))
    some = [0, 29_000, 46_667, 70_000]
    np.testing.assert_allclose(whole[:, some], model.predict(times, points[some]), atol=1e-4)
    np.testing.assert_allclose(whole[1], predict_frame(model, 1.0, points), atol=1e-4)


def test_predict_works_under_jit_vmap_and_grad():
    model, times, points = make(), jnp.array([0.3, 1.1]), jnp.array([[0.2, 1.0], [0.6, -1.0]])
    plain = model.predict(times, points)
    np.testing.assert_allclose(jax.jit(lrnr.Model.predict)(model, times, points), plain, atol=1e-4)
    each = jax.vmap(lambda t: model.predict(t, points)[0])(times)
    np.testing.assert_allclose(each, plain, atol=1e-4)

    def total(t, x):
        return model.predict(t, x).sum()

    dt, dx = jax.jit(jax.grad(total, (0, 1)))(0.3, points[0])
    h = 2e-3
    along_t = total(0.3 + h, [0.2, 1]) - total(0.3 - h, [0.2, 1])
    along_x = total(0.3, [0.2 + h, 1]) - total(0.3, [0.2 - h, 1])
    np.testing.assert_allclose([dt, dx[0]], np.array([along_t, along_x]) / (2 * h), rtol=0.02)


def test_large_offsets_cost_no_digits():
    times, points = np.array([0.125, 1.7]), np.array([[0.01, 0.0], [0.02, 0.0]])
    far = make(t0=1.7e9, x0=5e6).predict(times + 1.7e9, points + np.array([5e6, 0]))
    np.testing.assert_allclose(far, make().predict(times, points), atol=1e-4)


def test_a_relu_head_gives_no_negative_coefficient():
    times = np.linspace(0, 2, 50)
    assert make(head="relu").coefficients(times).min() == 0 > make().coefficients(times).min()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.predict([0], np.zeros((4, 3))), r"\(N, 2\).*\(4, 3\)"),
        (lambda m: m.predict(np.zeros((2, 2)), [[0, 0]]), "times must have shape"),
        (lambda m: m.predict([np.nan], [[0, 0]]), "times holds NaN"),
        (lambda m: m.predict([0], [[0, 0]], parameters=[1]), "one run"),
        (lambda m: m.evaluate(np.ones((2, 1)), [[0, 0]]), r"\(T, 22\)"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(make())
