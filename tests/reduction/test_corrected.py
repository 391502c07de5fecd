"""Reductions of models with a background, a correction, a periodic axis and a floor."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.common.affine import Affine
from lrnr_jax.model.errors import background
from lrnr_jax.model.model import predict_frame
from lrnr_jax.reduction.fast import sites_of
from tests.reduction.samples import (
    data_of,
    distance,
    periodic_model,
    random_model,
    sea_model,
    with_terms,
)

TIMES = np.random.default_rng(0).uniform(0, 2, 200)
GAUGES = np.array([[0.3, 0.4], [0.7, 0.55]])


def exact(model, points, times=TIMES):
    """In float64, since float32 rounds 4 km to a four-hundredth of the wave."""
    return np.stack([predict_frame(model, t, points) for t in times])


def bed(model, points):
    return background(model, np.array(points))


def in_float64(fast, points=None):
    sites = sites_of(fast, points)
    return sites.from_scaled(np.asarray(sites(fast.units.scaled_inputs(TIMES)), float))


@pytest.fixture(scope="module")
def fast():
    return lrnr.compress(sea_model(), GAUGES, tol=1e-3, labels=["pier", "buoy"])


def test_the_tolerance_is_of_the_wave_and_not_of_the_depth(fast):
    model = sea_model()
    still = bed(model, GAUGES)
    measured = distance(in_float64(fast) - still, exact(model, GAUGES) - still)
    assert measured < 1e-3
    assert fast.error.max() == pytest.approx(measured, rel=0.3)
    assert distance(exact(model.uncorrected, GAUGES) - still, exact(model, GAUGES) - still) > 0.05


def test_a_flat_bed_is_taken_off_too():
    model = random_model(dimension=2)
    values = Affine.of(model.fields, [4000, 4000], [0.05, 0.05])
    model = replace(model, units=replace(model.units, values=values))
    found = lrnr.compress(model, GAUGES, tol=1e-3)
    assert distance(in_float64(found) - 4000, exact(model, GAUGES) - 4000) < 1e-3


def test_predict_and_evaluate_follow_the_corrected_model(fast):
    model = sea_model()
    truth = model.predict(TIMES, GAUGES)
    np.testing.assert_allclose(fast.predict(TIMES), truth, atol=3e-3)
    np.testing.assert_allclose(fast.evaluate(model.coefficients(TIMES)), truth, atol=3e-3)
    np.testing.assert_allclose(fast.evaluate(fast.coefficients(TIMES)), truth, atol=3e-3)
    ours = jax.grad(lambda t: fast.predict(t).sum())(jnp.asarray(TIMES))
    theirs = jax.jit(jax.grad(lambda t: model.predict(t, GAUGES).sum()))(jnp.asarray(TIMES))
    assert np.linalg.norm(ours - theirs) < 0.02 * np.linalg.norm(theirs)


def test_it_is_saved_and_pickled_whole_but_without_the_mesh(fast, tmp_path):
    lrnr.save(fast, tmp_path / "fast")
    for copy in (lrnr.load(tmp_path / "fast"), pickle.loads(pickle.dumps(fast))):
        np.testing.assert_array_equal(copy.predict(TIMES), fast.predict(TIMES))
        assert copy.labels == ("pier", "buoy") and copy.scope == fast.scope
    assert fast.terms.nbytes < sea_model().terms.nbytes / 10


def test_a_region_keeps_the_terms_under_jit():
    model = sea_model()
    box = lrnr.compress(model, region=[[0.3, 0.4], [0.35, 0.45]], tol=1e-2)
    points = np.array([[0.31, 0.44], [0.34, 0.41]])
    still = bed(model, points)
    assert distance(in_float64(box, points) - still, exact(model, points) - still) < 1e-2
    traced = jax.jit(box.predict)(TIMES, points)
    np.testing.assert_allclose(traced, box.predict(TIMES, points), atol=3e-3)


@pytest.mark.parametrize("count", [1, 40])
def test_sites_of_a_family_with_pins_match_the_model(count):
    model = with_terms(random_model(dimension=2, parameters=("a",)), pins=True, depth=1.0)
    points = np.random.default_rng(1).uniform(0.1, 0.9, (count, 2))
    sites = sites_of(model, points)
    y = jax.jit(lambda s, u: s(u))(sites, model.units.scaled_inputs(TIMES, [2.5]))
    truth = np.asarray(model.predict(TIMES, points, parameters=[2.5]), float)
    np.testing.assert_allclose(y, sites.to_scaled(truth), atol=2e-5)


def test_a_region_may_cross_the_seam_and_the_floor_holds():
    model = periodic_model()
    box = lrnr.compress(model, region=[[0.95, 0.4], [1.05, 0.5]], tol=1e-3)
    points = np.array([[0.97, 0.45], [0.03, 0.42]])
    values, truth = box.predict(TIMES, points), model.predict(TIMES, points)
    assert distance(values, truth) < 1e-3
    assert values[..., 0].min() == 0 < values[..., 0].max()
    np.testing.assert_allclose(in_float64(box, points), values, atol=1e-5)


def test_truncation_keeps_the_terms_and_the_wave():
    model = sea_model()
    small = lrnr.truncate(model, data_of(model, cells=12), tol=1e-2)
    assert small.network.gains.size < model.network.gains.size and small.terms == model.terms
    points = np.random.default_rng(1).uniform(0.05, 0.95, (64, 2))
    ours, theirs = (exact(m, points, TIMES[:20]) - bed(model, points) for m in (small, model))
    assert distance(ours, theirs) < 1e-2


@pytest.mark.parametrize("make", [sea_model, periodic_model])
def test_hypermodes_are_of_the_network_and_keep_the_rest(make):
    model = make()
    modes = lrnr.hypermodes(model, rtol=0)
    assert len(modes.basis) == model.network.gains.size
    truth = model.predict(TIMES, GAUGES)
    np.testing.assert_allclose(modes.perturb(0, 0.0, TIMES, GAUGES), truth, atol=2e-3)
    np.testing.assert_allclose(modes.reduced().predict(TIMES, GAUGES), truth, atol=2e-3)


def test_truncation_says_where_the_network_has_no_weight():
    model = sea_model()
    correction = replace(model.terms.correction, weight=np.float32([0, 1]))
    model = replace(model, terms=replace(model.terms, correction=correction))
    with pytest.warns(UserWarning, match="no weight in p, so"):
        lrnr.truncate(model, data_of(model, cells=12), tol=1e-2)
