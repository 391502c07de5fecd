"""The folded network against dense matrices in NumPy."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.reduction import folding
from lrnr_jax.reduction.fast import sites_of
from tests.reduction.samples import GAUGES, distance, in_numpy, random_model

TIMES = np.linspace(0, 2, 7)


@pytest.mark.parametrize("head", ["linear", "relu"])
def test_folding_changes_no_value(head):
    fast = lrnr.compress(random_model(head=head), GAUGES, tol=1e-2)
    truth = in_numpy(fast, TIMES)
    np.testing.assert_allclose(fast.predict(TIMES), truth, atol=2e-5)
    np.testing.assert_allclose(jax.jit(lambda f: f.predict(TIMES))(fast), truth, atol=2e-5)
    assert (fast._folded.operations < fast.size) == (head == "linear")


def test_a_layer_narrower_than_its_rank_sheds_terms_but_takes_all_coefficients():
    model = random_model(ranks=((3, 12), (48, 12), (4, 3)))
    fast = lrnr.compress(model, GAUGES, tol=1e-3)
    assert len(fast._folded.layers[1].H1) < 24
    times = np.random.default_rng(0).uniform(0, 2, 200)
    truth = model.predict(times, GAUGES)
    assert distance(fast.predict(times), truth) < 1e-3
    assert distance(fast.evaluate(model.coefficients(times)), truth) < 1e-3


@pytest.mark.parametrize("count", [3, 40])
def test_many_gauges_each_get_their_own_factors(count):
    two = lrnr.compress(random_model(), GAUGES, tol=1e-2)
    order = np.array([0, 1, 1, 0, 1, 0])
    factors = jax.tree.map(lambda array: np.asarray(array)[order], two.network.factors)
    scope = replace(two.scope, gauges=tuple(two.scope.gauges[i] for i in order))
    six = replace(two, network=two.network.rebuilt(factors=factors), scope=scope)
    times = np.linspace(0, 2, count)
    np.testing.assert_allclose(six.predict(times), in_numpy(two, times)[:, order], atol=2e-5)


def test_blocks_of_times_join_up(monkeypatch):
    monkeypatch.setattr(folding, "states_per_block", lambda: 2**11)
    model, times = random_model(), np.linspace(0, 2, 53)
    sites = sites_of(model, GAUGES)
    y = np.asarray(sites(model.units.scaled_inputs(times)), float)
    np.testing.assert_allclose(sites.from_scaled(y), model.predict(times, GAUGES), atol=1e-5)
