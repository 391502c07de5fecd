"""Trained FastLRNRs. Fits are cut short, so the tolerances are loose."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.model.accuracy import Accuracy
from lrnr_jax.model.errors import background
from lrnr_jax.reduction import compression, distillation
from lrnr_jax.reduction.compression import auto_tolerance, saving
from tests.reduction.samples import GAUGES, distance, periodic_model, random_model, sea_model

TIMES = np.random.default_rng(0).uniform(0, 2, 200)


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    effort = distillation.Effort(samples=2048, batch=64, rounds=2, first=1)
    monkeypatch.setattr(distillation, "_IN_TIME", effort)
    monkeypatch.setattr(distillation, "_IN_MORE", effort)
    monkeypatch.setattr(distillation, "SIZES", distillation.SIZES[1:2])


def test_a_student_keeps_tol_and_has_coefficients_of_its_own():
    model = random_model()
    fast = lrnr.compress(model, GAUGES, tol=1e-2, method="trained")
    truth = model.predict(TIMES, GAUGES)
    assert fast.met and fast.scope.trained and saving(model, fast) > 5
    assert fast.error.max() == pytest.approx(distance(fast.predict(TIMES), truth), rel=0.3)
    np.testing.assert_allclose(
        fast.evaluate(fast.coefficients(TIMES)), fast.predict(TIMES), atol=1e-5
    )
    with pytest.raises(ValueError, match="coefficients must have shape"):
        fast.evaluate(model.coefficients(TIMES))
    ours = jax.jit(jax.grad(lambda t, f: f.predict(t).sum()))(jnp.asarray(TIMES), fast)
    theirs = jax.jit(jax.grad(lambda t: model.predict(t, GAUGES).sum()))(jnp.asarray(TIMES))
    assert np.linalg.norm(ours - theirs) < 0.1 * np.linalg.norm(theirs)


def test_auto_takes_the_student_only_if_it_keeps_tol(monkeypatch):
    # Selection does well on this model, so training must be made to look worthwhile.
    monkeypatch.setattr(compression, "_ENOUGH_SAVING", 1000)
    monkeypatch.setattr(compression, "_WORTH_TRAINING", 0.1)
    assert lrnr.compress(random_model(), GAUGES, tol=1e-2, method="auto").scope.trained
    tight = lrnr.compress(random_model(), GAUGES, tol=3e-5, method="auto")
    assert tight.met and not tight.scope.trained


def test_a_missed_tolerance_is_announced():
    with pytest.warns(RuntimeWarning, match="tol=1e-06 was not met"):
        fast = lrnr.compress(random_model(), GAUGES, tol=1e-6, method="trained")
    assert not fast.met and fast.error.max() > 1e-6


@pytest.mark.slow
def test_a_family_on_deep_water_keeps_the_tolerance_in_each_run():
    model, gauge = sea_model(parameters=("a",)), np.array([[0.3, 0.4]])
    fast = lrnr.compress(model, gauge, tol=2e-2, method="trained")
    bed = background(model, np.array(gauge))
    for a in (1.0, 2.3, 3.0):
        truth = np.asarray(model.predict(TIMES, gauge, parameters=[a])) - bed
        assert distance(np.asarray(fast.predict(TIMES, parameters={"a": a})) - bed, truth) < 2e-2


@pytest.mark.slow
def test_a_region_across_a_periodic_seam():
    model = periodic_model()
    box = lrnr.compress(model, region=[[0.98, 0.4], [1.02, 0.5]], tol=0.1, method="trained")
    points = np.random.default_rng(1).uniform([-0.02, 0.4], [0.02, 0.5], (50, 2))
    measured = distance(box.predict(TIMES, points), model.predict(TIMES, points))
    assert box.met and box.error.max() == pytest.approx(measured, rel=0.3)


@pytest.mark.parametrize(("tol", "expected"), [(2.0, 0), (0.2, 3), (0.03, 6), (1e-9, 8)])
def test_the_search_ends_at_the_smallest_size_that_keeps_tol(tol, expected):
    sizes = list(range(9))

    class Halving(distillation.Distillation):
        def __init__(self):
            self.effort = distillation.Effort(0, 1, 1, first=4)
            self.sites = 9

        def operations(self, size):
            return 1

        def trained(self, size, rounds):
            return SimpleNamespace(network=size, error=np.array([0.5**size]))

    assert Halving().smallest(tol, sizes).network == expected


def test_the_automatic_tolerance_is_of_what_moves():
    with pytest.warns(UserWarning, match="does not know its own error"):
        assert lrnr.compress(random_model(), GAUGES, tol="auto").scope.tol == 1e-4
    known = replace(random_model(), accuracy=Accuracy((0.0, 0.0), (0.03, 0.06)))
    assert lrnr.compress(known, GAUGES, tol="auto").scope.tol == 0.01
    # An error of 4 mm is a millionth of the depth, and 7% of a wave of 5.6 cm.
    deep = replace(sea_model(), accuracy=Accuracy((0.0, 0.0), (1e-6, 0.5)))
    assert auto_tolerance(deep) == pytest.approx(0.004 / 0.056 / 3, rel=0.1)
