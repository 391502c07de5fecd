"""On an exact family: a front placed by `a`, and a ripple whose phase `b` makes many minima."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.network.factors import Layer
from lrnr_jax.network.meta import Network
from tests.reduction.samples import GAUGES, random_model, units

TIMES = np.linspace(0, 2, 40)


def exact(a, b):
    t, x = TIMES[:, None] - 1, 2 * np.ravel(GAUGES) - 1
    front = np.tanh(20 * (x - t + 0.3 * (a - 2)))
    ripple = np.sin(np.tanh(0.1 * (x + t + b - 2)) * 80)
    return np.stack([1 + 2 * np.sin(front), 0.5 * ripple], axis=-1)


@pytest.fixture(scope="module")
def model():
    eye, none = jnp.eye(2), jnp.zeros((2, 0))
    factors = (Layer(eye, jnp.ones((1, 2)), eye), Layer(eye, eye, none), Layer(eye, eye, none))
    head = np.zeros((4, 8), np.float32)
    head[3] = 20, 0.1, 0, 0, 1, 80, 1, 1
    head[:3, 2:4] = [[-20, 0.1], [6, 0], [0, 0.1]]
    network = Network.build(factors, ["tanh", "sine"], [(head, "linear")])
    return lrnr.Model(network, units(parameters=("a", "b")))


@pytest.fixture(scope="module")
def fast(model):
    return lrnr.compress(model, GAUGES, tol=1e-3)


def test_intervals_cover_the_truth_despite_gaps(fast):
    rng, held = np.random.default_rng(0), []
    for truth in rng.uniform(1.05, 2.95, (40, 2)):
        readings = exact(*truth) + 0.02 * rng.standard_normal((40, 2, 2))
        readings[rng.random(readings.shape) < 0.2] = np.nan
        found = lrnr.estimate(fast, TIMES, readings)
        np.testing.assert_allclose(found.parameters, truth, atol=0.02)
        assert found.undetermined == () and found.deviation.max() < 0.02
        held += list((found.interval[:, 0] < truth) & (truth < found.interval[:, 1]))
    assert np.mean(held) > 0.9


def test_the_allowance_adds_its_share_of_the_range(fast):
    bare, wide = (lrnr.estimate(fast, TIMES, exact(2, 2), allowance=a) for a in (0, 0.03))
    np.testing.assert_allclose(wide.covariance - bare.covariance, 0.06**2 * np.eye(2), atol=1e-9)


def test_full_model_with_known_noise(model):
    found = lrnr.estimate(model, TIMES, exact(1.4, 2.6), gauges=GAUGES, noise=[0.02, 0.01])
    np.testing.assert_allclose(found.parameters, [1.4, 2.6], atol=1e-4)
    np.testing.assert_allclose(found.predicted, exact(1.4, 2.6), atol=1e-3)
    assert json.loads(json.dumps(found.as_dict()))["names"] == ["a", "b"]


def test_an_unobserved_parameter_is_named(fast):
    readings = exact(1.4, 2.6) * [1, np.nan]
    with pytest.warns(UserWarning, match="do not determine b;"):
        found = lrnr.estimate(fast, TIMES, readings)
    assert found.parameters[0] == pytest.approx(1.4, abs=1e-3)
    assert found.undetermined == ("b",) and "not determined" in str(found)


def test_a_truth_beyond_the_range_is_flagged(fast):
    assert lrnr.estimate(fast, TIMES, exact(3.1, 2.0)).at_edge == ("a",)


def test_faulty_arguments_are_named(fast, model):
    good = exact(2, 2)
    for network, readings, options, word in [
        (fast, good[1:], {}, "readings has shape"),
        (fast, good * np.nan, {}, "no value"),
        (fast, good + np.inf, {}, "infinity"),
        (fast, good, {"noise": 0}, "noise must"),
        (fast, good, {"starts": 0}, "starts must"),
        (model, good, {}, "gauges must"),
        (random_model(), good, {}, "no parameters"),
    ]:
        with pytest.raises(ValueError, match=word):
            lrnr.estimate(network, TIMES, readings, **options)
